"""Running a compiled parser in another process.

On damaged bytes, SciPy's MAT reader and the NetCDF library can crash, hang or take any memory.
"""

import atexit
import contextlib
import faulthandler
import json
import os
import pkgutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

import numpy as np

from jaxmc.files.errors import FileError, damaged, parsing
from jaxmc.files.limits import MAX_UNPACKED_BYTES, Budget
from jaxmc.files.variables import Variable

# For the interpreter, and for sparse matrices as dense ones.
_SPARE_BYTES = 2**30
# What zlib packs at best, with room for a second copy.
_MOST_EXPANSION = 2048
_SPARE_SECONDS, _SLOWEST_BYTES_A_SECOND = 60, 10**6
_FIELDS = "name", "shape", "kind", "from_matlab", "axes", "skipped"

# Starting one takes longer than most reads. By their parent's id, since a fork must not share them.
_idle: defaultdict[int, list[subprocess.Popen[bytes]]] = defaultdict(list)


def read(parser: Callable[..., Iterable[Variable]], path: Path, *more: str) -> list[Variable]:
    """The variables of `parser(path, *more)`, loaded."""
    job = [f"{parser.__module__}:{parser.__name__}", os.path.abspath(path), *more]
    worker = _worker()
    assert worker.stdin and worker.stdout
    try:
        os.write(worker.stdin.fileno(), f"{json.dumps(job)}\n".encode())
        lines = iter(worker.stdout.readline, b"\n")
        variables = [_received(line, worker.stdout) for line in lines]
    except BaseException:
        _end([worker])
        raise
    _idle[os.getpid()].append(worker)
    return variables


def _worker() -> subprocess.Popen[bytes]:
    with contextlib.suppress(IndexError):
        while (worker := _idle[os.getpid()].pop()).poll() is not None:
            _end([worker])
        return worker
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    settings["HDF5_USE_FILE_LOCKING"] = "FALSE"  # The caller may have the file open.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | settings,
    )


@atexit.register
def _end(workers: list[subprocess.Popen[bytes]] | None = None) -> None:
    for worker in workers or _idle[os.getpid()]:
        with worker:
            worker.kill()


def _received(line: bytes, stream: IO[bytes]) -> Variable:
    if not line:
        raise damaged("its parser stopped")
    header = json.loads(line)
    header |= {k: tuple(v) for k, v in header.items() if isinstance(v, list)}
    fault, dtype = header.pop("fault", ""), header.pop("dtype", "")
    if not header:
        raise FileError(fault)
    array = np.empty(0 if fault else header["shape"], dtype or None)
    stream.readinto(array.reshape(-1).view(np.uint8))  # type: ignore[attr-defined]

    def stored() -> np.ndarray:
        if fault:
            raise FileError(fault)
        return array

    return Variable(**header, read=stored)


def _send(header: dict[str, object], array: np.ndarray | None = None) -> None:
    sys.stdout.buffer.write(f"{json.dumps(header)}\n".encode())
    sys.stdout.buffer.write(b"" if array is None else array.ravel().view(np.uint8).data)


def _serve(parser: str, path: str, *more: str) -> None:
    size, budget = os.path.getsize(path), Budget()
    faulthandler.dump_traceback_later(_SPARE_SECONDS + size / _SLOWEST_BYTES_A_SECOND, exit=True)
    with contextlib.suppress(ImportError, ValueError):  # Not every system has these limits.
        import resource

        most = _SPARE_BYTES + min(_MOST_EXPANSION * size, MAX_UNPACKED_BYTES)
        resource.setrlimit(resource.RLIMIT_DATA, (most, resource.RLIM_INFINITY))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for variable in pkgutil.resolve_name(parser)(path, *more):
        header = {field: getattr(variable, field) for field in _FIELDS}
        try:
            array = variable.load()
        except FileError as error:  # which counts only if this variable is needed
            _send(header | {"fault": str(error)})
        else:
            budget.unpack(array.nbytes)
            _send(header | {"dtype": array.dtype.str}, array)
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    for job in sys.stdin:
        try:
            with parsing():
                _serve(*json.loads(job))
        except FileError as error:
            _send({"fault": str(error)})
        except MemoryError:
            _send({"fault": "the file is damaged, or unpacks past the limit. Save smaller arrays."})
        sys.stdout.buffer.write(b"\n")
        sys.stdout.buffer.flush()
