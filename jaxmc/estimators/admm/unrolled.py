"""The paper's step with a learned rho, tau_H and tau_S in each layer."""

import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.admm.paper import PAPER_RHO, Schedule, paper_tau_s, run_schedule
from jaxmc.estimators.base import Outputs, known_noise
from jaxmc.estimators.controller import Layout, Weights, slot
from jaxmc.link.arrays import Geometry
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import Observation
from jaxmc.prox.linalg import spectral_norm

Range = tuple[float, float]
_TERMS = 5
# Noiseless data would otherwise get tau_S = 0, which no multiplier can lift.
HIGHEST_SNR_DB = 60.0


def _position(value: Array, low: Array | float, high: Array | float) -> Array:
    """Where a value lies in the trained range, from -1 to 1; 0 if that is a single point."""
    return (2 * jnp.clip(value, low, high) - low - high) / jnp.maximum(high - low, 1e-3)


class UnrolledNetwork:
    """Positive multipliers on the paper's values, which start at 1.

    Their logarithms are polynomials in the SNR and the log sampling ratio, held constant outside
    the trained ranges. With `tied`, all layers share one triple.
    """

    def __init__(
        self, weights: Weights, layers: int, snr_db: Range, sampling: Range, rank: int | None
    ) -> None:
        self.layers, self.snr_db, self.sampling, self.rank = layers, snr_db, sampling, rank
        self.coefficients = jnp.asarray(weights["shared"]) + weights.get("per_layer", 0)

    @staticmethod
    def layout(layers: int, tied: bool) -> Layout:
        shared = {"shared": slot(1, 3, _TERMS)}
        return shared if tied else shared | {"per_layer": slot(layers, 3, _TERMS)}

    def multipliers(self, snr_db: Array, sampling: Array) -> Schedule:
        """Each layer's parameters over the paper's."""
        snr = _position(snr_db, *self.snr_db)
        low, high = jnp.log(jnp.asarray(self.sampling, sampling.dtype))
        ratio = _position(jnp.log(sampling), low, high)
        terms = jnp.stack([jnp.ones_like(snr), snr / 2, ratio / 2, snr * ratio / 3, snr**2 / 3])
        logs = jnp.broadcast_to(self.coefficients.astype(terms.dtype) @ terms, (self.layers, 3))
        # The step depends on tau / rho, so those ratios are the coordinates that are learned.
        rho, low_rank, sparse = jnp.exp(logs).T
        return Schedule(rho, rho * low_rank, rho * sparse)

    def __call__(
        self, observation: Observation, geometry: Geometry, remat: bool = False
    ) -> Outputs:
        noise_var = known_noise(observation, "An unrolled model")
        snr_db = -decibels(jnp.maximum(noise_var, 10 ** (-HIGHEST_SNR_DB / 10)))
        rho, tau_h, tau_s = self.multipliers(snr_db, observation.mask.mean())
        schedule = Schedule(
            rho * PAPER_RHO,
            tau_h * PAPER_RHO * spectral_norm(observation.values),
            tau_s * paper_tau_s(snr_db),
        )
        return run_schedule(observation, geometry, schedule, self.rank, remat) | {
            "schedule": schedule
        }
