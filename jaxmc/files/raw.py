"""Complex samples with no header, as GNU Radio's file sink and UHD write them."""

import math
from pathlib import Path

import numpy as np

from jaxmc.files.axes import AXES_OPTION, SHAPE_OPTION, antenna_names, words
from jaxmc.files.errors import FileError, size_text
from jaxmc.files.layout import Request
from jaxmc.files.variables import LONE_NAME, Contents, Variable

# The type of each part, by the suffixes that name one.
_PARTS = {".fc32": "<f4", ".cf32": "<f4", ".cfile": "<f4", ".c64": "<f4"}
_PARTS |= {".fc64": "<f8", ".cf64": "<f8", ".sc16": "<i2", ".cs16": "<i2"}
_VAGUE_SUFFIXES = ".bin", ".dat", ".raw", ".iq", ""
# Other data read as floats has exponents from all over their range.
_WIDEST_RANGE, _STRAYS = 1e15, 0.02


def matches(path: Path) -> bool:
    return path.suffix.lower() in _PARTS


def may_match(path: Path, request: Request) -> bool:
    """For a binary file of no known format."""
    return path.suffix.lower() in _VAGUE_SUFFIXES and request.shape is not None


def read_contents(path: Path, request: Request) -> Contents:
    part = np.dtype(_PARTS.get(path.suffix.lower(), "<f4"))
    count, left_over = divmod(path.stat().st_size, 2 * part.itemsize)
    kind = f"pairs of {part.name}"
    if left_over:
        raise FileError(f"the file is cut short, or does not hold {kind}. Save or copy it again.")
    shape = _shape(count, request)

    def read() -> np.ndarray:
        parts = np.fromfile(path, part)
        if part.kind == "f":
            _check_plausible(parts, kind)
        wide = part.itemsize == 8
        return parts.astype(float if wide else np.float32, copy=False).view(f"c{16 if wide else 8}")

    outer = [axis.name for axis in request.outer_axes]
    axes = (*["batch"] * (len(shape) - 2 - len(outer)), *outer, "rx", "tx")
    variable = Variable(LONE_NAME, shape, "c", read, axes=axes * (len(axes) == len(shape)))
    return Contents([variable], [f"Read {count:,} raw samples, as {kind}."], named=False)


def _shape(count: int, request: Request) -> tuple[int, ...]:
    """The sizes given, and one more for the rest of the file if it needs that."""
    if request.shape is None:
        raise FileError(
            f"the file holds {count:,} raw samples, and does not say their shape. Give it with "
            f"{SHAPE_OPTION}, the slowest axis first: as in 64x4x8 for subcarriers, rx and tx."
        )
    given = request.sizes or request.shape
    rest, left_over = divmod(count, math.prod(given))
    if left_over:
        raise FileError(
            f"its {count:,} samples are no whole number of {size_text(given)} arrays. Correct "
            f"{SHAPE_OPTION}, or cut off the last {left_over:,} if the recording stopped early."
        )
    names = antenna_names(words(request.axes))
    if not request.sizes and {"rx", "tx"} <= set(names) and len(names) <= 3:
        sizes = dict(zip(("rx", "tx"), given, strict=True))
        if len(names) == 3 or rest == 1:
            return tuple(sizes.get(name, rest) for name in names)
    shape = (rest,) * (rest > 1 or len(names) > len(given)) + given
    if len(names) > len(shape) and "..." not in names:
        raise FileError(
            f"{AXES_OPTION} names {len(names)} axes, and raw samples do not say their sizes. "
            f"Give those with {SHAPE_OPTION}, as in 64x4x8; the first may be left out."
        )
    return shape


def _check_plausible(parts: np.ndarray, kind: str) -> None:
    sizes = np.abs(parts[: 2**16])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)].astype(float)
    if sizes.size:
        low, high = np.quantile(sizes, [_STRAYS, 1 - _STRAYS])
        if high > _WIDEST_RANGE * low or high < np.finfo(parts.dtype).tiny:
            raise FileError(
                f"read as {kind}, its samples are of any size from {low:.0e} to {high:.0e}. End "
                "its name in .fc32, .fc64 or .sc16, for the little-endian type that it holds."
            )
