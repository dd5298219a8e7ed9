"""The two untrained methods of Gao et al.'s comparison, with the settings of their program.

Each subcarrier has a dictionary of its own, so both model squint. Neither uses the delays.
"""

import numpy as np

from benchmarks.common.large_arrays import GAO_ELEMENTS, GAO_SCALES, GAO_WAVELENGTH, line

_SINES = 2 * GAO_ELEMENTS
_COHERENCE, _NEAREST_M = 1.2, 3.0
_OMP_ATOMS, _SBL_ITERATIONS = 6, 100


def dictionaries(polar: bool) -> np.ndarray:
    """(subcarriers, elements, atoms): plane waves, and with `polar` Cui and Dai's rings too."""
    places, sines = line(GAO_ELEMENTS)[:, None, None], (2 * np.arange(_SINES) + 1) / _SINES - 1
    furthest = (GAO_ELEMENTS / 2) ** 2 / (2 * _COHERENCE**2)
    curvatures = np.arange(1 + polar * int(furthest * GAO_WAVELENGTH / _NEAREST_M)) / furthest
    paths = (places**2 * curvatures[:, None] / 2 - places * sines).reshape(GAO_ELEMENTS, -1)
    atoms = [np.exp(-2j * np.pi * scale * paths).astype(np.complex64) for scale in GAO_SCALES]
    return np.stack(atoms) / np.float32(GAO_ELEMENTS**0.5)


def simultaneous_omp(values: np.ndarray, measured: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """One support for the band. `values` is (subcarriers, beams, 1), and `measured` W^T atoms."""
    energies, residual, support = (np.abs(measured) ** 2).sum(axis=1), values, []
    for _ in range(_OMP_ATOMS):
        matches = np.abs(residual.conj().mT @ measured)[:, 0] ** 2 / energies
        support.append(matches.sum(axis=0).argmax())
        gains = np.linalg.pinv(measured[:, :, support]) @ values
        residual = values - measured[:, :, support] @ gains
    return atoms[:, :, support] @ gains


def sparse_bayes(
    values: np.ndarray, measured: np.ndarray, atoms: np.ndarray, noise_var: float
) -> np.ndarray:
    """EM on each subcarrier, with the means' energies averaged over the band."""
    adjoints, powers = measured.conj().mT.copy(), np.ones(measured[:, :1].shape, np.float32)
    noise = np.float32(noise_var) * np.eye(values.shape[1], dtype=np.float32)
    for _ in range(_SBL_ITERATIONS):
        weighted = measured * powers
        whitener = np.linalg.inv(np.linalg.cholesky(weighted @ adjoints + noise))
        white = whitener @ weighted
        means = (whitener @ values).conj().mT @ white  # conjugated
        squares = np.einsum("kma,kma->ka", *[white.view(np.float32)] * 2)
        variances = powers - (squares[:, ::2] + squares[:, 1::2])[:, None]
        powers = (np.abs(means) ** 2).mean(axis=0) + np.maximum(variances, 0)
    return atoms @ means.conj().mT
