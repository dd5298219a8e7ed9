"""What users say of their subcarriers, and the axis that follows from it."""

import functools
import math
import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxmc.link.checks import check_positive
from jaxmc.link.geometry.axes import Subcarriers

_LOWEST_CARRIER_HZ, _FINEST_SPACING_HZ = 1e4, 1e2
# The estimate fills in the subcarriers between the given ones, which costs as measuring them does.
_MOST_FILLED, _SMALL_BAND = 16, 4096


@dataclass(frozen=True)
class Band:
    """The subcarriers of a wideband link. Accepted wherever `wideband=True` is.

    Args:
        numbers: Each row's subcarrier number: whole numbers in any order, with any gaps. Left out,
            the rows count from 0. Estimates come back on these rows.
        spacing_hz: The frequency from one number to the next.
        carrier_hz: The frequency at the middle of the band. With both frequencies the arrays
            squint, and their spacing in wavelengths holds at the carrier.
    """

    numbers: Any = None
    _: KW_ONLY
    spacing_hz: float | None = None
    carrier_hz: float | None = None

    def __post_init__(self) -> None:
        if self.numbers is not None:
            object.__setattr__(self, "numbers", _whole_numbers(self.numbers))
        for name, least in ("spacing_hz", _FINEST_SPACING_HZ), ("carrier_hz", _LOWEST_CARRIER_HZ):
            if (value := getattr(self, name)) is None:
                continue
            if np.ndim(value):
                raise ValueError(f"{name} must be one number, not {value!r}.")
            check_positive(name, value)
            object.__setattr__(self, name, float(value))
            if value < least:
                warnings.warn(
                    f"{name} is in Hz, and {value:g} looks like GHz, MHz or kHz. "
                    "Write 28 GHz as 28e9, and 120 kHz as 120e3.",
                    stacklevel=3,
                )

    def _axis(self, count: int) -> Subcarriers:
        """For a channel with this many rows."""
        return _axis_of(self, count)

    def _new_axis(self, count: int) -> Subcarriers:
        numbers = np.arange(count) if self.numbers is None else np.array(self.numbers)
        if len(numbers) != count:
            raise ValueError(
                f"The band numbers {len(numbers)} subcarriers, but the channels have {count}. "
                "Give one number for each row, and check the axis order."
            )
        first, width = int(numbers.min()), int(np.ptp(numbers))
        step = math.gcd(*(numbers - first).tolist()) or 1
        rows, span = (numbers - first) // step, width // step + 1
        if span > max(_MOST_FILLED * count, _SMALL_BAND):
            raise ValueError(
                f"These {count} subcarriers are spread over {span:,} numbers, which is too many to "
                "fill in. Give subcarrier numbers, not frequencies, or split the band."
            )
        if self.spacing_hz and self.carrier_hz and self.carrier_hz < (width + 1) * self.spacing_hz:
            raise ValueError(
                f"The carrier, {self.carrier_hz:g} Hz, lies below the bandwidth, "
                f"{(width + 1) * self.spacing_hz:g} Hz. Give both frequencies in Hz."
            )
        return Subcarriers(
            span,
            rows=None if np.array_equal(rows, np.arange(span)) else tuple(rows.tolist()),
            first=first,
            step=step,
            spacing_hz=self.spacing_hz,
            carrier_hz=self.carrier_hz,
        )

    @classmethod
    def _of(cls, axis: Subcarriers) -> "Band | bool":
        """The shortest description of an axis: True wherever that says all."""
        numbers = axis.first + axis.step * np.array(axis.rows or range(axis.count))
        counted = np.array_equal(numbers, np.arange(axis.count))
        band = cls(
            None if counted else numbers, spacing_hz=axis.spacing_hz, carrier_hz=axis.carrier_hz
        )
        return band == cls() or band


_axis_of = functools.lru_cache(maxsize=16)(Band._new_axis)  # a receiver asks for each slot


def _whole_numbers(given: Any) -> tuple[int, ...]:
    numbers = np.asarray(given)
    if numbers.dtype.kind not in "iuf" or not numbers.ndim or numbers.size not in numbers.shape:
        raise ValueError(f"A band's numbers must be a list of subcarrier numbers, not {given!r}.")
    numbers = numbers.ravel().astype(float)
    if not numbers.size or not (np.isfinite(numbers) & (numbers == numbers.round())).all():
        raise ValueError(
            "A band's numbers must be whole: each subcarrier's frequency, less that of subcarrier "
            "0, over the spacing."
        )
    distinct, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"The band names subcarrier {distinct[counts.argmax()]:.0f} twice.")
    return tuple(map(int, numbers))
