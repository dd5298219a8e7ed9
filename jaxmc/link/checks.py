"""Checks on arguments that may be plain numbers or, under `jit`, tracers."""

import math
import operator
from typing import Any

import jax
import numpy as np

_LOWEST_SNR_DB = -300


def is_traced(value: Any) -> bool:
    kinds = set(map(type, jax.tree.leaves(value)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def without_torch(value: Any) -> Any:
    """PyTorch's tensors in NumPy, and anything else as it is.

    NumPy's own conversion refuses a conjugated view, and one that needs gradients or is on a GPU.
    """
    if hasattr(value, "resolve_conj"):
        return value.numpy(force=True)
    if type(value) in (list, tuple) and any(hasattr(item, "resolve_conj") for item in value):
        return list(map(without_torch, value))
    return value


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int, or an error that names it."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if number > most:
        raise ValueError(f"{name} must be at most {most:,}, not {number:,}.")
    return number


def check_size(most: int, remedy: str, **factors: int) -> None:
    """Refuse, before any memory is taken, an array with axes of these lengths."""
    if math.prod(map(int, factors.values())) > most:
        parts = (f"{count:,} {name}" for name, count in factors.items())
        raise ValueError(f"{' times '.join(parts)} is past the limit of {most:,}. {remedy}")


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    """Refuse anything but finite positive real numbers. None and tracers pass."""
    if value is None or is_traced(value):
        return
    numbers = np.asarray(without_torch(value))
    wanted = "zero or positive" if or_zero else "positive"
    if numbers.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be real and {wanted}, not {value!r}.")
    valid = np.isfinite(numbers) & (numbers >= 0 if or_zero else numbers > 0)
    if not valid.all():
        raise ValueError(f"{name} must be finite and {wanted}, not {numbers[~valid].flat[0]}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")


def check_seed(seed: Any) -> None:
    # JAX keeps only 32 bits of a seed, so larger ones would silently repeat smaller ones.
    if whole_number("seed", seed, least=0) >= 2**32:
        raise ValueError(f"seed must be below 2^32, not {seed}.")


def check_snr(snr_db: Any) -> None:
    if is_traced(snr_db):
        return
    snr = np.asarray(snr_db)
    if snr.ndim or snr.dtype.kind not in "iuf" or not snr >= _LOWEST_SNR_DB:
        raise ValueError(
            f"snr_db must be one number from {_LOWEST_SNR_DB} up (inf for no noise), "
            f"not {snr_db!r}."
        )
