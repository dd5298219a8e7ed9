"""Sizes past which a file is refused, before memory is taken for it."""

import math
from collections.abc import Sequence
from pathlib import Path

from jaxmc.files.errors import FileError, damaged, size_text

MAX_ENTRIES = 2**27
MAX_ANTENNAS = 4096
MAX_ENTRIES_A_PILOT = 2**14
MAX_FILE_BYTES = 8 * 2**30
MAX_UNPACKED_BYTES = 4 * 2**30
MAX_TEXT_BYTES = 2**29
MAX_VARIABLES = 10**6
MAX_NESTING = 32

_SPLIT = "Split the data into smaller files."


def check_entries(shape: Sequence[int]) -> None:
    if min(shape, default=0) < 0:
        raise damaged("an array has a negative size")
    if math.prod(max(size, 1) for size in shape) > MAX_ENTRIES:
        raise FileError(
            f"an array of {size_text(shape)} is too large: "
            f"the limit is {MAX_ENTRIES:,} entries. {_SPLIT}"
        )


def check_antennas(rx: int, tx: int, remedy: str) -> None:
    if max(rx, tx) > MAX_ANTENNAS:
        raise FileError(
            f"a {rx}x{tx} channel is too large: "
            f"the limit is {MAX_ANTENNAS} antennas a side. {remedy}"
        )


def check_sparsity(shape: Sequence[int], pilots: int) -> None:
    """A few pilots can describe vast channels, which take minutes to estimate as nearly zero."""
    if math.prod(shape) > MAX_ENTRIES_A_PILOT * pilots:
        raise FileError(
            f"{pilots:,} pilots are too few for channels of {size_text(shape)}: the limit is "
            f"{MAX_ENTRIES_A_PILOT:,} entries for each pilot. Check the indices and the sizes."
        )


def check_bytes(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise FileError(
            f"{what} is too large: {size / 2**20:,.0f} MiB, "
            f"past the limit of {limit / 2**20:,.0f} MiB. {_SPLIT}"
        )


def check_file(path: Path) -> bytes:
    """The first bytes of a readable, regular file within the limit. A pipe could block forever."""
    try:
        if path.exists() and not path.is_file():
            kind = "a directory" if path.is_dir() else "a pipe or a device"
            raise FileError(f"this is {kind}. Give the path of a file.")
        with path.open("rb") as stream:
            head = stream.read(2**16)
    except FileNotFoundError:
        raise FileError("no such file. Check the path.") from None
    except OSError as error:
        raise FileError(f"cannot be opened ({error.strerror}). Check its rights.") from None
    if not head:
        raise FileError("the file is empty. Save or copy it again.")
    check_bytes("the file", path.stat().st_size, MAX_FILE_BYTES)
    return head


class Budget:
    """What one container has used so far, so that many small parts cannot add up unchecked."""

    def __init__(self, max_bytes: int = MAX_UNPACKED_BYTES) -> None:
        self._max_bytes = max_bytes
        self._bytes = 0
        self._variables = 0

    def unpack(self, size: int) -> None:
        self._bytes += size
        check_bytes("the unpacked data", self._bytes, self._max_bytes)

    def visit(self, name: str, depth: int = 0) -> None:
        self._variables += 1
        if self._variables > MAX_VARIABLES or depth > MAX_NESTING:
            raise FileError(
                f"'{name[:60]}' is past the limit of {MAX_VARIABLES:,} variables, nested "
                f"{MAX_NESTING} deep. Save the array that you need in a file of its own."
            )
