"""One kind of error, one line long, for everything that can be wrong with a file."""

import contextlib
import os
from collections.abc import Iterator, Sequence

from jaxmc.files.cells import printable

FilePath = str | os.PathLike[str]


class FileError(ValueError):
    """A file, or an option that describes it, cannot be used. Gives the cause and the remedy."""


def damaged(detail: str) -> FileError:
    return FileError(f"the file is damaged or cut short ({detail}). Save or copy it again.")


@contextlib.contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of errors."""
    try:
        yield
    except FileError as error:
        raise FileError(printable(f"{os.fspath(path)}: {error}")) from error.__cause__
    except MemoryError as error:
        message = f"{os.fspath(path)}: not enough free memory. Split it into smaller files."
        raise FileError(printable(message)) from error


@contextlib.contextmanager
def taking_only(*options: str) -> Iterator[None]:
    """For a file that has fewer options than one of pilots, whose advice the readers give."""
    try:
        yield
    except FileError as error:
        advised = (
            o for o in ("--var", "--mask-var", "--axes", "--shape") if f" {o} " in str(error)
        )
        if lacking := " or ".join(option for option in advised if option not in options):
            raise FileError(
                f"{error} Only a file of pilots takes {lacking}: save this as one array in .npy."
            ) from None
        raise


@contextlib.contextmanager
def parsing() -> Iterator[None]:
    """Report a parser's failure as damage, since no parser lists all it can raise on bad bytes."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except StopIteration as error:
        raise damaged("a variable ends too soon") from error
    except Exception as error:
        raise damaged(shortened(str(error), 120) or type(error).__name__) from error


def shortened(text: str, length: int = 40) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def listing(items: Sequence[str], most: int = 10) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(shortened(item, 100) for item in items[:most]) + rest


def size_text(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape)) or "scalar"
