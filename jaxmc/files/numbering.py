"""Where a file's subcarriers and snapshots lie, from the numbers that it gives them."""

import numpy as np

from jaxmc.files import selection
from jaxmc.files.axes import squeezed
from jaxmc.files.errors import FileError, listing
from jaxmc.files.outer_axes import BAND, TIME, OuterAxis
from jaxmc.files.variables import Contents, Variable
from jaxmc.link.geometry.band import Band

MOST_POSITIONS = 2**16
# A grid may be this many times finer than the closest two numbers.
_FINEST_GRID = 12
_OFF_GRID = 0.01
# Of a step. At the highest Doppler shift, this much moves a phase by 18 degrees.
_JITTER = 0.1
_SAVE_NUMBERS = (
    f"Save one variable named {BAND.name} with a whole number for each row, or give the numbers "
    "with --subcarrier-numbers (wideband=jaxmc.Band(numbers))."
)


def grid_positions(numbers: np.ndarray, source: str, remedy: str) -> np.ndarray:
    """The places of rising numbers on the coarsest even grid that holds them all."""
    with np.errstate(all="ignore"):
        offsets = numbers - numbers[0]
        if offsets[-1] < MOST_POSITIONS and not (offsets % 1).any():
            whole = offsets.astype(int)
            return whole // max(np.gcd.reduce(whole), 1)
        gaps = np.diff(numbers)
        for fineness in range(1, _FINEST_GRID + 1):
            # Gap by gap, so that the rounding of printed frequencies does not add up.
            positions = np.append(0, np.round(gaps / gaps.min() * fineness).cumsum())
            errors = np.abs(offsets / offsets[-1] * positions[-1] - positions)
            if positions[-1] < MOST_POSITIONS and errors.max() < _OFF_GRID:
                return positions.astype(int)
    raise FileError(
        f"the numbers in {source} ({_some(numbers)}) lie on no evenly spaced grid of up to "
        f"{MOST_POSITIONS:,}. {remedy}"
    )


def _coordinates(contents: Contents, axis: OuterAxis) -> list[Variable]:
    """The real vectors whose names say that they number this axis. Initials could be anything."""
    vectors = [
        v
        for v in contents.variables
        if v.kind == "f" and len(squeezed(v.shape)) == 1 and all(v.shape) and len(v.leaf) > 2
    ]
    return [vectors[at] for at in axis.find([v.leaf for v in vectors])]


def coordinate(contents: Contents, values: Variable, axis: OuterAxis) -> Variable | None:
    named = _coordinates(contents, axis)
    return selection.companion(named, values, [v.leaf for v in named])


def band_of(stored: Variable, count: int | None = None) -> Band:
    """From subcarrier numbers, or from frequencies, for values of `count` subcarriers."""
    numbers = stored.load().ravel().astype(float)
    distinct, rank = np.unique(numbers, return_inverse=True)
    if count not in (None, len(numbers)):
        raise FileError(f"{stored} does not number {count:,} subcarriers. {_SAVE_NUMBERS}")
    if len(distinct) < len(numbers) or not np.isfinite(numbers).all():
        raise FileError(f"{stored} repeats a number, or holds NaN or Inf. {_SAVE_NUMBERS}")
    if not (numbers % 1).any() and np.abs(numbers).max() < MOST_POSITIONS:
        return Band(numbers)
    return Band(grid_positions(distinct, str(stored), _SAVE_NUMBERS)[rank])


def only_band(contents: Contents) -> Band:
    if len(named := _coordinates(contents, BAND)) != 1:
        fault = f"{listing([*map(str, named)])} all number" if named else "no variable numbers"
        raise FileError(f"{fault} the subcarriers. {_SAVE_NUMBERS}")
    return band_of(named[0])


def is_even(band: Band) -> bool:
    """Whether the rows rise in equal steps, so that the estimate needs no numbers."""
    steps = set(np.diff(band.numbers or (0,)).tolist())
    return len(steps) < 2 and min(steps, default=1) > 0


def check_times(contents: Contents, values: Variable, count: int) -> None:
    stored, fault = coordinate(contents, values, TIME), ""
    if stored and squeezed(stored.shape) == (count,):
        times = stored.load().ravel().astype(float)
        with np.errstate(all="ignore"):
            places = (times - times[0]) / (times[-1] - times[0]) * (count - 1)
        if times[-1] <= times[0] or not (np.abs(places - np.arange(count)) < _JITTER).all():
            fault = f"'{stored.name}' ({_some(times)}) does not rise in equal steps"
    if values.skipped and values.skipped[0] <= values.shape[-1]:
        fault = f"cell {values.skipped[0]} is empty"
    if fault:
        raise FileError(
            f"snapshots must be equally spaced, but {fault}. Put them in order, with a snapshot of "
            f"NaN for each that is missing, or leave out {TIME.option} to estimate each alone."
        )


def _some(numbers: np.ndarray) -> str:
    return listing([f"{number:.12g}" for number in numbers], 6)
