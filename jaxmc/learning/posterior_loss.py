"""What the posterior's update is trained for: its estimate, its noise and its predicted error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.evidence import Stated
from jaxmc.estimators.gaussian.beamwise.blocks import plans_for
from jaxmc.estimators.gaussian.beamwise.heard import heard_of, symbols_of
from jaxmc.estimators.gaussian.beamwise.samples import at_elements, samples_of
from jaxmc.estimators.gaussian.beamwise.solver import Beamwise
from jaxmc.estimators.gaussian.beamwise.survey import Pilots, survey_of
from jaxmc.estimators.gaussian.joint import Joint, capacities_for, grid_for
from jaxmc.estimators.gaussian.loop import inferred
from jaxmc.estimators.networks.perceptron import Weights, mean_power
from jaxmc.estimators.setting import setting_of
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.link.metrics import decibels
from jaxmc.link.paths import with_element_gains
from jaxmc.prox.linalg import scaled

# The shares of the draws whose noise is stated up to tenfold off, and far too high.
_CARELESS, _WILD = 0.18, 0.03
# Of the loss, for each dB by which an estimate is worse than zero, and the noise is misjudged.
_HARM, _NOISE_WEIGHT = 2.0, 0.1


class SolverShape(NamedTuple):
    """The most that a link's draws hold, which sets the sizes of its solver."""

    pilots: int
    symbols: int  # snapshots that are measured whole, or 0 if the beams cannot be solved apart

    @classmethod
    def of(cls, batches: list[Any]) -> "SolverShape":
        pilots, symbols = 0, 0
        for batch in batches:
            mask = np.broadcast_to(True if batch.mask is None else batch.mask, batch.values.shape)
            pilots = max(pilots, int(np.count_nonzero(mask.reshape(len(mask), -1), axis=1).max()))
            if is_grid(batch):
                sent = np.any(batch.precoder, axis=(-3, -2, -1))
                symbols = max(symbols, int(sent.sum(axis=-1).max()))
        return cls(pilots, symbols)


class PosteriorRun(NamedTuple):
    estimate: Array
    scale: Array  # of the channel, in which unit the next two are
    power: Array  # of the estimate
    error: Array  # as predicted
    noise_error_db: Array
    iterates: None = None

    @property
    def predicted_nmse_db(self) -> Array:
        return decibels(self.error / (jax.lax.stop_gradient(self.power) + self.error))


def _misstated(key: Array) -> Array:
    """The stated noise over the true one."""
    chance, size = jax.random.uniform(key, (2,), jnp.float32)
    wild, careless = 10 ** (1 + 3 * size), 10 ** (2 * size - 1)
    return jnp.select([chance < _WILD, chance < _WILD + _CARELESS], [wild, careless], 1)


def posterior_run(
    weights: Weights, key: Array, example: Any, geometry: Geometry, pattern: SolverShape
) -> PosteriorRun:
    """With the noise variance stated as users do: rightly, wrongly, or not at all."""
    _, observation, blind = example
    factor, known = _misstated(key), ~blind
    told = observation._replace(noise_var=observation.noise_var * factor)
    if pattern.symbols:
        heard = heard_of(told, jnp.asarray(True), symbols_of(told, geometry).full, pattern.symbols)
        samples, slot = samples_of(heard, geometry), is_grid(told)
        noise_var, scale = samples.noise_var, samples.scale
        samples = samples._replace(known=known, noise_var=known * noise_var)
        plan = next(x for x in plans_for(geometry, slot) if x.symbols >= pattern.symbols)
        pilots = Pilots(samples, survey_of(samples, geometry, slot))
        solver: Any = Beamwise.of(pilots, geometry, plan._replace(symbols=pattern.symbols))
    else:
        setting, grid = setting_of(told, known, geometry), grid_for(geometry)
        noise_var, scale = setting.problem.noise_var, setting.scale
        solver = Joint(setting, grid, capacities_for(setting.problem.sensing, grid, pattern.pilots))
    found = inferred(weights, solver, Stated(known * noise_var, known))
    mean, predicted = found.posterior.mean, found.posterior.error.mean()
    if pattern.symbols:
        estimate = at_elements(mean, samples, geometry)
    else:
        estimate = geometry.as_channel(with_element_gains(scaled(mean, scale), geometry))
    noise_error_db = decibels(found.own_noise_var / (noise_var / factor + 1e-8))
    return PosteriorRun(estimate, scale, mean_power(mean), predicted, noise_error_db)


def posterior_penalty(run: PosteriorRun, channel: Array | None) -> Array:
    """The terms that the loss has beside the estimate's error."""
    misjudged = _NOISE_WEIGHT * jnp.sqrt(0.25 + run.noise_error_db**2)
    if channel is None:
        return misjudged
    error, power = (mean_power(scaled(x, 1 / run.scale)) for x in (run.estimate - channel, channel))
    harm = jax.nn.relu(decibels(error / power))
    error, nmse, own = jax.lax.stop_gradient((error, error / power, run.power))
    surprise = _surprise(error / run.error) + _surprise(nmse * (1 + own / run.error))
    return _HARM * harm + misjudged + surprise


def _surprise(ratio: Array) -> Array:
    """Least where a prediction is the mean, so too good a one costs more. It ends in a line."""
    excess = jnp.log(ratio + 1e-12)
    return jnp.exp(jnp.minimum(excess, 1.5)) * (1 + jax.nn.relu(excess - 1.5)) - excess
