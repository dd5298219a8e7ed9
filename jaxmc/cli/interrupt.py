"""Ctrl-C ends a command at once.

A KeyboardInterrupt would not: it is dropped when it lands in JAX's garbage-collection callback,
and it waits for a compilation or for the other processes. Finished work is already on disk.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

from jaxmc.files.atomic import discard_unfinished

_INTERRUPTED = 128 + signal.SIGINT
_SHOW_CURSOR = b"\x1b[?25h\n"  # the progress bar hides it


def _stop(*_: object) -> None:
    try:
        discard_unfinished()
        if os.isatty(2):
            os.write(2, _SHOW_CURSOR)
    finally:
        os._exit(_INTERRUPTED)


def _watch(signals: socket.socket) -> None:
    with signals:
        while number := signals.recv(1):
            if number[0] == signal.SIGINT:
                _stop()


@contextlib.contextmanager
def prompt_interrupts() -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # a background job, or a program with its own handler
        return
    # Python runs handlers on the main thread only, which may be inside XLA for a long time.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    threading.Thread(target=_watch, args=(receiver,), daemon=True).start()
    signal.signal(signal.SIGINT, _stop)
    earlier = signal.set_wakeup_fd(sender.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sender.close()
