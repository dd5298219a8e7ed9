"""What happens between and beyond a grid's pilot symbols."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.solver import Beamwise
from jaxmc.estimators.gaussian.beamwise.synchronisation import Supports
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.stages import stage
from jaxmc.link.grid import BLOCK
from jaxmc.link.metrics import decibels
from jaxmc.prox.linalg import inverse_factor, peak, scaled, squared_modulus, totals

# In cycles a symbol, the deviation of the Doppler shifts: about 60 km/h at 3.5 GHz and 30 kHz.
UNKNOWN_SPEED = 0.005
_STEPS = np.logspace(-7, 0, 15)  # variances of the phase's step from one symbol to the next


def unseen_motion(solver: Beamwise) -> Array:
    """The NMSE that it adds where a channel is held: (snapshots, subcarriers, 1, streams)."""
    samples, real = solver.samples, solver.samples.scale.dtype
    starts, stops = (part[:, None] for part in Supports.of(samples.pilots))
    tones = jnp.arange(samples.used.shape[1])[None, :, None]
    near = (tones >= starts - BLOCK) & (tones < stops + BLOCK) & (stops > 0)
    lags = (jnp.arange(solver.geometry.outer_shape[0])[:, None] - samples.times[None]).astype(real)
    apart = -2 * jnp.expm1(-2 * (np.pi * UNKNOWN_SPEED * lags) ** 2)
    nearest = jnp.where(near[None], apart[:, :, None, None], apart.max()).min(axis=1)
    return (nearest * ~solver.survey.sync.moves[None, None])[:, :, None]


@stage
def tracked(outputs: Outputs, observation: Any, tracking: Array) -> Outputs:
    """With a phase on each symbol and stream: a random walk, seen on the `tracking` symbols."""
    estimate, used = outputs.estimate, observation.mask != 0
    unit = 1 / peak(estimate.reshape(1, -1))
    values = scaled(jnp.where(used, observation.values, 0).astype(estimate.dtype), unit)
    parts = scaled(estimate, unit) * jnp.where(used, observation.precoder.mT, 0).astype(
        values.dtype
    )
    own = values - parts.sum(axis=3, keepdims=True) + parts
    matches, energies = (totals(x, (1, 2)) for x in (own * parts.conj(), squared_modulus(parts)))
    phases = jnp.angle(matches + 1e-30)
    left = values - (parts * jnp.exp(1j * phases)[:, None, None]).sum(axis=3, keepdims=True)
    spare = used.sum() * estimate.shape[2] - (energies > 0).sum() / 2
    noise_var = totals(squared_modulus(left), (0, 1, 2, 3)) / spare.clip(1) + 1e-8
    precisions = jax.lax.stop_gradient(jnp.minimum(2 * energies / noise_var, 1e6))

    def unwrap(last: Array, symbol: tuple[Array, Array]) -> tuple[Array, Array]:
        phase = symbol[0] - 2 * np.pi * jnp.round((symbol[0] - last) / (2 * np.pi))
        return jnp.where(symbol[1] > 1, phase, last), phase

    phases = jax.lax.scan(unwrap, jnp.zeros_like(phases[0]), (phases, precisions))[1]
    steps = np.diff(np.eye(len(phases)), axis=0).astype(phases.dtype)

    def smoothed(phases: Array, precisions: Array, variance: Array) -> tuple[Array, ...]:
        factor = inverse_factor(steps.T @ steps / variance + jnp.diag(precisions + 1e-6 / variance))
        mean = factor.T @ (factor @ (precisions * phases))
        cost = precisions @ (phases - mean) ** 2 + ((steps @ mean) ** 2).sum() / variance
        cost += len(steps) * jnp.log(variance) - 2 * jnp.log(jnp.diagonal(factor)).sum()
        return mean, (factor**2).sum(axis=0), jnp.nan_to_num(cost, nan=jnp.inf)

    each = jax.vmap(jax.vmap(smoothed, (None, None, 0)), (1, 1, None))
    means, doubts, costs = each(phases, precisions, jnp.asarray(_STEPS, phases.dtype))
    best, has = jnp.argmin(costs, axis=1), (tracking[:, None] & (energies > 0)).any(axis=0)
    # A stream without such pilots may well share its oscillator with one that has them.
    best = jnp.where(has, best, (best * has).max())
    mean, doubt = (part[jnp.arange(len(best)), best].T for part in (means, doubts))
    doubt = jnp.minimum(doubt, 2)
    error_var = outputs.error_var + doubt[:, None, None] * squared_modulus(estimate)
    return outputs._replace(
        estimate=estimate * jnp.exp(1j * mean)[:, None, None],
        predicted_nmse_db=decibels(10 ** (outputs.predicted_nmse_db / 10) + doubt.mean()),
        error_var=error_var,
    )
