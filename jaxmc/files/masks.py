"""Which entries were observed: by a stored mask, or by the marks in the values."""

from dataclasses import replace

import numpy as np

from jaxmc.files.errors import FileError
from jaxmc.files.layout import Matrices
from jaxmc.files.selection import FINITE, MASK_OPTION, NONZERO
from jaxmc.files.variables import Contents, Variable
from jaxmc.link.checks import broadcasts

_NOTABLE_ZEROS = 0.02
_IF_GAPS = f"If zeros and NaN mark the gaps, give --mask-var {NONZERO} (mask_var=)"


def observed_entries(
    contents: Contents, found: Matrices, stored: Variable | None, wanted: str | None, beams: bool
) -> tuple[np.ndarray, str]:
    """A boolean mask of the values' shape, and a note on where it came from.

    `wanted` is the user's word on it. Through `beams`, a zero is never a gap.
    """
    values = found.values
    if stored is not None:
        mask = load_mask(stored, found)
        _check_mask(stored.name, mask, values, zeros_are_measured=beams or wanted is not None)
        return mask, f"Observed entries are given by the mask '{stored.name}'."
    # An Inf in either part is a fault even beside a NaN, which is what 1j * inf gives.
    present = ~np.isnan(values) | np.isinf(values)
    zeros_are_gaps = wanted == NONZERO or (
        present.all() and not (wanted or beams or contents.log_axes)
    )
    mask = present & (values != 0) if zeros_are_gaps else present
    for other in contents.variables if wanted is None else ():
        is_like = other.kind == "b" and other.shape == found.stored.shape
        if is_like and (load_mask(other, found) != mask).any():
            raise FileError(
                f"{other} may mark the observed entries. If so, give --mask-var {other.name} "
                f"(mask_var=); if not, give --mask-var {NONZERO if zeros_are_gaps else FINITE}."
            )
    if not (wanted or beams) and (zeros := notable_zeros(values, mask)):
        raise FileError(
            f"{zeros:,} exact zeros may be gaps or measurements, beside "
            f"{np.count_nonzero(~present):,} entries that are NaN or absent. {_IF_GAPS}; "
            f"if the zeros were measured, give --mask-var {FINITE}."
        )
    return (
        mask,
        f"Entries that are {'zero, ' if zeros_are_gaps else ''}NaN or absent are unobserved.",
    )


def notable_zeros(values: np.ndarray, among: np.ndarray, share: float = _NOTABLE_ZEROS) -> int:
    """The count of exact zeros on antennas that have a signal, or 0 if they are only a few."""
    if values.all():
        return 0
    signal = among & (values != 0)
    live = among & signal.any(axis=-1, keepdims=True) & signal.any(axis=-2, keepdims=True)
    zeros = np.count_nonzero(live & ~signal)
    return int(zeros) if zeros > max(1, share * np.count_nonzero(live)) else 0


def _check_mask(name: str, mask: np.ndarray, values: np.ndarray, zeros_are_measured: bool) -> None:
    """Refuse a mask that disagrees with the values' own gaps."""
    signal = np.isfinite(values) & (values != 0)
    if not (mask & ~signal).any():
        return
    outside, is_square = (signal & ~mask).any(), mask.shape[-1] == mask.shape[-2]
    if outside and not (signal & mask).any():
        fault = "is inverted: it is 1 only where the values are zero or NaN"
    elif outside and is_square and not (signal & ~mask.mT).any():
        fault = "is transposed: the values lie where its transpose is 1"
    elif not zeros_are_measured and (zeros := notable_zeros(values, mask, share=0.25)):
        raise FileError(
            f"{zeros:,} entries inside the mask '{name}' are exactly zero, so it may belong to "
            f"other values. {_IF_GAPS}; if the mask is right, give --mask-var {name}."
        )
    else:
        return
    raise FileError(f"the mask '{name}' {fault}. {_IF_GAPS}; otherwise correct the mask.")


def load_mask(mask: Variable, found: Matrices) -> np.ndarray:
    """A stored mask, which channels may share, as booleans of shape (..., rx, tx)."""
    mask.check_numeric()
    layout, full = found.layout, found.folding.shape
    if (named := mask.along(found.stored)) is not mask and broadcasts(named.shape, full):
        mask = replace(named, shape=full, read=lambda: np.broadcast_to(named.load(), full))
    unfolded = found.folding.unfold_mask(mask)
    shared = tuple(size if axis in layout.antenna_axes else 1 for axis, size in enumerate(full))
    sizes = layout.padded(unfolded.shape)
    if unfolded.shape == tuple(full[axis] for axis in sorted(layout.antenna_axes)):
        sizes = shared
    if len(sizes) != len(full) or any(
        size not in allowed for size, *allowed in zip(sizes, shared, full, strict=True)
    ):
        raise FileError(
            f"the mask {mask} has another shape than the values {found.stored}. Save a mask of "
            "the same shape, or one (rx, tx) mask for all channels, or name one with "
            f"{MASK_OPTION}."
        )
    observed = as_flags(unfolded.load().reshape(sizes), mask)
    return np.array(layout.from_file(np.broadcast_to(observed, full)), order="C")


def as_flags(stored: np.ndarray, mask: Variable) -> np.ndarray:
    if stored.dtype == bool:
        return stored
    with np.errstate(invalid="ignore"):
        observed = stored != 0
        stray = observed & (stored != 1)
    if stray.any():
        raise FileError(
            f"the mask '{mask.name}' holds {stored[stray][0]}. Save a mask of only 0 and 1, "
            f"or name another with {MASK_OPTION}."
        )
    return observed
