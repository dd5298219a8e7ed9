"""Writing a file so that it is either whole or untouched."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from jaxmc.files.errors import FileError, FilePath, naming

_unfinished: set[Path] = set()


@contextlib.contextmanager
def atomic_write(path: FilePath, suffix: str = "") -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it once the block succeeds."""
    # Through a symbolic link, as a plain write would go.
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"{os.fspath(path)} is not a regular file. Choose another name.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{secrets.token_hex(6)}.part{suffix}")
    _unfinished.add(temporary)
    try:
        yield temporary
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
        _unfinished.discard(temporary)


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
