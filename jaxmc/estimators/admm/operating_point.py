"""The paper's step with learned factors on its values, all fixed before the iteration starts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.admm import paper
from jaxmc.estimators.admm.paper import PAPER_RHO, PaperRun, Schedule, paper_tau_s, pilot_norm
from jaxmc.estimators.base import known_noise
from jaxmc.estimators.networks.perceptron import Layout, Weights, slot
from jaxmc.link.geometry import Geometry
from jaxmc.link.metrics import decibels
from jaxmc.link.problem import Problem

Range = tuple[float, float]
_TERMS = 5
_SNR_NODES, _SAMPLING_NODES = 4, 3
# Noiseless data would otherwise get tau_S = 0, which no multiplier can lift.
HIGHEST_SNR_DB = 60.0


def _position(value: Array, low: Array | float, high: Array | float) -> Array:
    """Where a value lies in the trained range, from -1 to 1; 0 if that is a single point."""
    return (2 * jnp.clip(value, low, high) - low - high) / jnp.maximum(high - low, 1e-3)


def table_nodes(snr_db: Range, sampling: Range) -> list[tuple[float, float]]:
    """The (SNR, sampling ratio) of each entry of a table."""
    axes = np.linspace(*snr_db, _SNR_NODES), np.linspace(*sampling, _SAMPLING_NODES)
    return list(itertools.product(*(axis.tolist() for axis in axes)))


def nominal_snr_db(problem: Problem) -> Array:
    """The SNR if the channel has unit power per entry."""
    noise_var = known_noise(problem, "An unrolled model")
    return -decibels(jnp.maximum(noise_var, 10 ** (-HIGHEST_SNR_DB / 10)))


class PolynomialNetwork:
    """Positive multipliers on the paper's values, which start at 1.

    Their logarithms are polynomials in the SNR and the log sampling ratio, held constant outside
    the trained ranges. With `tied`, all layers share one triple. Only stored models have this form.
    """

    def __init__(
        self, weights: Weights, layers: int, snr_db: Range, sampling: Range, rank: int | None
    ) -> None:
        self.layers, self.snr_db, self.sampling, self.rank = layers, snr_db, sampling, rank
        self.weights = weights

    @staticmethod
    def layout(layers: int, tied: bool) -> Layout:
        shared = {"shared": slot(1, 3, _TERMS)}
        return shared if tied else shared | {"per_layer": slot(layers, 3, _TERMS)}

    def _terms(self, snr_db: Array, sampling: Array) -> Array:
        snr = _position(snr_db, *self.snr_db)
        low, high = jnp.log(jnp.asarray(self.sampling, sampling.dtype))
        ratio = _position(jnp.log(sampling), low, high)
        return jnp.stack([jnp.ones_like(snr), snr / 2, ratio / 2, snr * ratio / 3, snr**2 / 3])

    def _logs(self, snr_db: Array, sampling: Array) -> Array:
        coefficients = jnp.asarray(self.weights["shared"]) + self.weights.get("per_layer", 0)
        terms = self._terms(snr_db, sampling)
        return jnp.broadcast_to(coefficients.astype(terms.dtype) @ terms, (self.layers, 3))

    def multipliers(self, snr_db: Array, sampling: Array) -> Schedule:
        """Each layer's parameters over the paper's."""
        # The step depends on tau / rho, so those ratios are the coordinates that are learned.
        rho, low_rank, sparse = jnp.exp(self._logs(snr_db, sampling)).T
        return Schedule(rho, rho * low_rank, rho * sparse)

    def __call__(self, problem: Problem, geometry: Geometry, remat: bool = False) -> PaperRun:
        snr_db = nominal_snr_db(problem)
        sampling = problem.sensing.dimensions() / geometry.entries
        rho, tau_h, tau_s = self.multipliers(snr_db, sampling)
        schedule = Schedule(
            rho * PAPER_RHO,
            tau_h * PAPER_RHO * pilot_norm(problem, geometry),
            tau_s * paper_tau_s(snr_db),
        )
        return paper.run_schedule(problem, geometry, schedule, self.rank, remat)


class TableNetwork(PolynomialNetwork):
    """One triple for all layers: that of the nearest node in a table.

    The best triples of neighbouring nodes can lie in different valleys, with poor ones between.
    """

    @staticmethod
    def layout(layers: int, tied: bool) -> Layout:
        return {"shared": slot(1, 3, _SNR_NODES * _SAMPLING_NODES)}

    def _terms(self, snr_db: Array, sampling: Array) -> Array:
        def nearest(value: Array, ends: Range, nodes: int) -> Array:
            return jnp.floor((_position(value, *ends) + 1) * (nodes - 1) / 2 + 0.501).astype(int)

        row = nearest(snr_db, self.snr_db, _SNR_NODES)
        entry = row * _SAMPLING_NODES + nearest(sampling, self.sampling, _SAMPLING_NODES)
        return jax.nn.one_hot(entry, _SNR_NODES * _SAMPLING_NODES, dtype=snr_db.dtype)


class ScheduleNetwork(PolynomialNetwork):
    """A triple for each layer, the same at every SNR and sampling ratio."""

    @staticmethod
    def layout(layers: int, tied: bool) -> Layout:
        return {"per_layer": slot(layers, 3)}

    def _logs(self, snr_db: Array, sampling: Array) -> Array:
        return jnp.asarray(self.weights["per_layer"], snr_db.dtype)
