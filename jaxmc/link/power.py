"""The power of users' matrices, in NumPy, whose double precision holds any scale."""

import numpy as np

from jaxmc.link.checks import check_snr

_BLOCK = 256


def rms(matrices: np.ndarray) -> np.ndarray:
    """The root mean square entry of each matrix in a batch."""
    moduli = np.abs(matrices).astype(np.float64)
    largest = moduli.max(axis=(-2, -1), keepdims=True)
    relative = moduli / np.where(largest > 0, largest, 1)
    return largest[..., 0, 0] * np.sqrt((relative**2).mean(axis=(-2, -1)))


def to_unit_power(channels: np.ndarray) -> np.ndarray:
    """A (count, rx, tx) batch in single precision at unit power per entry. Zero stays zero."""
    unit = np.empty(channels.shape, np.complex64)
    for start in range(0, len(channels), _BLOCK):
        block = channels[start : start + _BLOCK]
        scale = rms(block)
        unit[start : start + _BLOCK] = block / np.where(scale > 0, scale, 1)[:, None, None]
    return unit


def noise_at_snr(values: np.ndarray, mask: np.ndarray, snr_db: float) -> np.ndarray:
    """Each channel's noise variance, if its observed power is signal and noise in this ratio."""
    check_snr(snr_db)
    energy = np.zeros(values.shape[:-2])
    for part in values.real, values.imag:
        energy += np.einsum("...ij,...ij->...", part, part, dtype=float)
    power = energy / np.maximum(mask.sum(axis=(-2, -1)), 1)
    return power / (1 + 10 ** (min(snr_db, 3000) / 10))
