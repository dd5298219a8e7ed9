"""Levenberg-Marquardt on the gains and frequencies of all paths at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.link.arrays import Geometry
from jaxmc.link.fisher import PathModel
from jaxmc.link.observation import Observation
from jaxmc.prox.linalg import scaled, solve_positive, squared_modulus

# Stop once a step gains less than this many noise variances.
_TOLERANCE = 0.1


class Fit(NamedTuple):
    """Paths in a fixed number of slots; a zero gain marks a free one."""

    gains: Array
    frequencies: Array
    # The responses are carried, or XLA would recompute their sines for every pair of paths.
    rx: Array
    tx: Array
    residual: Array

    @property
    def paths(self) -> Array:
        return (self.gains != 0).sum().astype(self.frequencies.dtype)

    @property
    def misfit(self) -> Array:
        return squared_modulus(self.residual).sum()

    def model(self, geometry: Geometry) -> PathModel:
        return PathModel(geometry, self.gains, self.rx, self.tx)

    def with_slots(self, slots: int) -> "Fit":
        extra, none = (0, slots - len(self.gains)), (0, 0)
        rx, tx = (jnp.pad(responses, (none, extra)) for responses in (self.rx, self.tx))
        frequencies = jnp.pad(self.frequencies, (extra, none))
        return Fit(jnp.pad(self.gains, extra), frequencies, rx, tx, self.residual)


def fit_of(gains: Array, frequencies: Array, observation: Observation, geometry: Geometry) -> Fit:
    model = PathModel.at(geometry, gains, frequencies)
    residual = observation.values - scaled(model.matrix(), observation.mask)
    return Fit(gains, frequencies, model.rx, model.tx, residual)


def select(condition: Array, chosen: Fit, other: Fit) -> Fit:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def refine(fit: Fit, observation: Observation, geometry: Geometry, most_steps: int) -> Fit:
    """Lower the misfit of an observation at unit power, whose noise_var is a positive floor."""
    slots, axes = fit.frequencies.shape
    real = fit.frequencies.dtype
    used = jnp.tile(fit.gains != 0, 2 + axes).astype(real)
    is_gain = (jnp.arange(len(used)) < 2 * slots).astype(real)
    pilots = jnp.maximum(observation.mask.sum(), 1)

    def step(state: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        fit, damping, steps, _ = state
        # A unit-variance prior on the gains keeps close paths from growing huge and cancelling.
        ridge = fit.misfit / pilots

        def cost(fit: Fit) -> Array:
            return fit.misfit + ridge * squared_modulus(fit.gains).sum()

        model = fit.model(geometry)
        pull = jnp.concatenate([fit.gains.real, fit.gains.imag, jnp.zeros(slots * axes, real)])
        slope = model.project(fit.residual) - ridge * pull
        curvature = model.gram(observation.mask) + jnp.diag(ridge * is_gain)
        diagonal = jnp.diag(curvature)
        unit = used * jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
        system = curvature * jnp.outer(unit, unit) + damping * jnp.eye(len(unit), dtype=real)
        change = (unit * solve_positive(system, unit * slope)).reshape(-1, slots)
        gains = fit.gains + jax.lax.complex(change[0], change[1])
        trial = fit_of(gains, fit.frequencies + change[2:].T, observation, geometry)

        better = cost(trial) < cost(fit)
        enough = _TOLERANCE * jnp.maximum(ridge, observation.noise_var)
        settled = change.ravel() @ slope < enough
        damping = jnp.where(better, jnp.maximum(damping / 8, 1e-6), damping * 16)
        return select(better, trial, fit), damping, steps + 1, settled

    start = fit, jnp.asarray(3e-3, real), jnp.zeros((), jnp.int32), jnp.asarray(False)
    return jax.lax.while_loop(lambda s: (s[2] < most_steps) & ~s[3], step, start)[0]
