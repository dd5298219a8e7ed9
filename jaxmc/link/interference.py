"""Noise that is not white across the antennas."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.link.batch import check_leading
from jaxmc.link.checks import is_traced
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation, BeamObservation, Observation, channel_shape

# Single precision cannot factor a covariance whose eigenvalues span much more.
_SPAN = 1e6


def with_noise_cov(observation: AnyObservation, noise_cov: Any, outer: int) -> AnyObservation:
    """A checked observation, whose noise at the antennas has this covariance and no other part."""
    if noise_cov is None:
        return observation
    xp: Any = jnp if is_traced(noise_cov) else np
    covariance, rx = xp.asarray(noise_cov), channel_shape(observation)[-2]
    if covariance.shape[-2:] != (rx, rx) or covariance.dtype.kind not in "iufc":
        raise ValueError(
            f"noise_cov must be numbers of shape (..., {rx}, {rx}), a row and a column for each "
            f"receive antenna, not {covariance.dtype}{covariance.shape}. It holds before any "
            "combiner. For variances alone, give np.diag(variances)."
        )
    by_tone = is_grid(observation) and covariance.ndim == observation.values.ndim - 1
    if by_tone and covariance.shape[-3] in (1, observation.values.shape[-3]):
        covariance = covariance[..., None, :, :, :]  # as `details.noise_cov` has them
    check_leading(observation, "noise_cov", covariance.shape, outer)
    if xp is np:
        covariance = _valid(covariance)
    size = xp.abs(covariance).max(axis=(-2, -1), keepdims=True)
    covariance = covariance / size + 0j
    largest = xp.linalg.eigvalsh(covariance)[..., -1:, None]
    covariance += xp.broadcast_to(xp.eye(rx), covariance.shape) * largest / _SPAN
    # The harmonic mean of the eigenvalues is about the noise without the interferers.
    level = 1 / (1 / xp.linalg.eigvalsh(covariance)).mean(axis=-1)
    if isinstance(observation, Observation):
        observation = BeamObservation(observation.values, None, None, mask=observation.mask)
    return observation._replace(
        noise_var=level * size[..., 0, 0],
        noise_shape=covariance / level[..., None, None],
        noise_before_combining=True,
    )


def _valid(covariance: np.ndarray) -> np.ndarray:
    rounding = 10 * np.finfo(np.result_type(covariance, np.complex64)).eps
    covariance = covariance.astype(complex)
    if not np.isfinite(covariance).all():
        raise ValueError("noise_cov must be finite.")
    mirrored, size = covariance.conj().mT, np.abs(covariance).max(axis=(-2, -1), keepdims=True)
    if (np.abs(covariance - mirrored) > 1e-3 * size).any():
        raise ValueError("noise_cov must be Hermitian: the mean of n n^H, with the conjugate.")
    covariance = (covariance + mirrored) / 2
    if (np.linalg.eigvalsh(covariance)[..., 0] <= rounding * size[..., 0, 0]).any():
        raise ValueError(
            "noise_cov must be positive definite. It holds the noise as well as the interference, "
            "so add noise_var times the identity, or average it over more samples than antennas."
        )
    return covariance
