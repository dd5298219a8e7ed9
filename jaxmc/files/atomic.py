"""Writing a file so that it is either whole or untouched."""

import contextlib
import ctypes
import errno
import os
import secrets
import signal
import threading
from collections.abc import Iterator
from pathlib import Path

from jaxmc.files.errors import FileError, FilePath, naming

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_unfinished: set[Path] = set()


@contextlib.contextmanager
def atomic_write(path: FilePath, suffix: str = "") -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it once the block succeeds."""
    # Through a symbolic link, as a plain write would go.
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"{os.fspath(path)} is not a regular file. Choose another name.")
    temporary = target.with_name(f".{secrets.token_hex(6)}.part{suffix}")
    _unfinished.add(temporary)
    with tidy_termination():
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as stream:
                os.fsync(stream.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            temporary.replace(target)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            cause = f"No room to write in {target.parent} ({os.strerror(error.errno)})"
            raise OSError(f"{cause}. Free some space, or choose another place.") from error
        finally:
            temporary.unlink(missing_ok=True)
            _unfinished.discard(temporary)


@contextlib.contextmanager
def tidy_termination() -> Iterator[list[int]]:
    """Let the signals that would end the process delete its unfinished files first.

    Yields those that were taken over. A program's own handlers stay, and so do the signals that it
    ignores.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in _TERMINATING if is_main and signal.getsignal(n) is signal.SIG_DFL]
    for number in taken:
        signal.signal(number, terminate)
    try:
        yield taken
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def terminate(number: int, *_: object) -> None:
    """End the process as this signal does, from any thread."""
    try:
        discard_unfinished()
    finally:
        # Only the main thread may call signal.signal, and it can be inside XLA for a long time.
        ctypes.pythonapi.PyOS_setsig(int(number), ctypes.c_void_p(signal.SIG_DFL))
        os.kill(os.getpid(), number)


def discard_unfinished() -> None:
    """Delete the temporary files of the writes under way, for a process that is about to end."""
    for temporary in _unfinished.copy():
        temporary.unlink(missing_ok=True)


def refuse_overwriting(output: FilePath, *inputs: FilePath | None) -> None:
    """Raise ValueError if `output` is one of `inputs` under any name. None is skipped."""
    for source in inputs:
        if source is not None and _same_file(output, source):
            with naming(output):
                raise FileError(
                    f"writing here would overwrite the input {os.fspath(source)}. "
                    "Choose another name for the output."
                )


def _same_file(first: FilePath, second: FilePath) -> bool:
    first, second = os.path.realpath(first), os.path.realpath(second)
    try:
        return os.path.samefile(first, second)
    except OSError:
        return first == second
