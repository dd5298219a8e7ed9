"""One single-threaded worker a core, which beats threaded BLAS on matrices this small."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads the LAPACK that jaxlib calls, for threadpoolctl to find)
from threadpoolctl import ThreadpoolController

from jaxmc.runtime.devices import this_threads_settings


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, quota_in_cores()))


class _BlasLimit:
    """BLAS threads are a process-wide setting, which only the thread that limited can restore.

    So one caller at a time holds the limit, and when it leaves another takes over.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held = False

    @functools.cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[Callable[[], None]]:
        """Yields a function that takes the limit over if it is free, for this thread to call."""
        restore = contextlib.ExitStack()

        def hold() -> None:
            with self._lock:
                if not self._held:
                    for library in self._controller.select(internal_api="mkl").lib_controllers:
                        restore.enter_context(_one_mkl_thread(library))
                    restore.enter_context(self._controller.limit(limits=1, user_api="blas"))
                    restore.callback(setattr, self, "_held", False)
                    self._held = True

        try:
            hold()
            yield hold
        finally:
            with self._lock:
                restore.close()


@contextlib.contextmanager
def _one_mkl_thread(library: Any) -> Iterator[None]:
    """threadpoolctl limits MKL only in the calling thread, and not in the workers or XLA's own."""
    own = library.dynlib.MKL_Set_Num_Threads_Local(0)  # 0 is to follow the process's setting
    shared = library.num_threads
    library.dynlib.MKL_Set_Num_Threads(1)
    try:
        yield
    finally:
        library.dynlib.MKL_Set_Num_Threads(shared)
        library.dynlib.MKL_Set_Num_Threads_Local(own)


one_blas_thread = _BlasLimit()


def run_on_cores(task: Callable[[int], None], count: int, workers: int) -> None:
    """Call `task` on 0 .. count - 1. An error or an interrupt stops the remaining tasks."""
    callers_settings = this_threads_settings()

    def work(number: int) -> None:
        with callers_settings():
            task(number)

    pool = ThreadPoolExecutor(workers, "jaxmc")
    # A lone worker is the caller, whose thread a user's method may depend on.
    run_each = pool.map if min(workers, count) > 1 else map
    with one_blas_thread() as hold_limit:
        try:
            for _ in run_each(work, range(count)):
                hold_limit()
        finally:
            pool.shutdown(cancel_futures=True)


@functools.cache
def quota_in_cores(root: Path = Path("/")) -> float:
    """The processor time that Linux's control groups allow, as in a container.

    It is the tightest quota on this process's groups and their ancestors; infinite without one.
    """
    return min(map(_quota, _groups(root)), default=math.inf)


def _groups(root: Path) -> Iterator[Path]:
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        # Version 2 has one hierarchy, which lists no controllers.
        if not controllers or "cpu" in controllers.split(","):
            group = Path(name.lstrip("/"))
            # A container may see its own group as the top of the hierarchy.
            for level in group, *group.parents:
                yield root / "sys/fs/cgroup" / controllers / level


def _quota(group: Path) -> float:
    words = _text(group / "cpu.max").split() or [
        _text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")
    ]
    try:
        quota, period = map(int, words)
    except ValueError:  # "max", or no such files
        return math.inf
    return quota / period if quota > 0 and period > 0 else math.inf


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""
