"""An estimate's error, judged by noisy pilots alone.

Pilots that are hidden from the model show its error where it has none. Where it has them, the
misfit understates the error, by as much as the estimate follows the noise: Stein's unbiased risk
estimate measures that with a little more noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation, BeamObservation, divided, through_beams
from jaxmc.link.problem import at_unit_power, problem_of
from jaxmc.prox.linalg import scaled, squared_modulus
from jaxmc.simulation.beams import observe_through

_HIDDEN_SHARE = 0.1
_NUDGE = 0.1  # of the noise's deviation
_LEAST_SIGNAL = 0.1  # of the pilots' power, however much noise is stated


class Judged(NamedTuple):
    """Figures are relative to the pilots' power."""

    outputs: Any  # what the model made of the pilots that it saw
    errors: Array  # of its last estimates, with the noise added, which keeps them above zero
    noise: Array


def at_unit_signal(observation: AnyObservation, geometry: Geometry) -> AnyObservation:
    """As if from a channel of unit power per entry."""
    unit, scale = at_unit_power(problem_of(observation, geometry)[0])
    return divided(observation, scale * jnp.sqrt(jnp.maximum(1 - unit.noise_var, _LEAST_SIGNAL)))


def judged(
    solve: Callable[[AnyObservation], tuple[Any, Array]],
    key: Array,
    observation: AnyObservation,
    geometry: Geometry,
) -> Judged:
    """`solve` gives a model's outputs, and estimates along a first axis."""
    hiding_key, noise_key = jax.random.split(key)
    values = observation.values
    sampling = problem_of(observation, geometry)[0].sensing.dimensions() / geometry.entries
    sampling = jnp.minimum(sampling, 1)
    shown, hidden = _split(hiding_key, observation, _HIDDEN_SHARE * (sampling < 0.99))
    seen = _measured(observation) & ~hidden
    noise, variances = _noise(noise_key, observation, geometry)

    def nudged(size: Array) -> tuple[Any, Array]:
        outputs, estimates = solve(shown._replace(values=shown.values + scaled(noise, size * seen)))
        return outputs, jax.vmap(through_beams, (0, None))(estimates, observation)

    outputs, (fits, moved) = jax.lax.map(nudged, jnp.array([0, _NUDGE], variances.dtype))
    misfit = squared_modulus(values[None] - fits)
    followed = 2 / _NUDGE * (noise.conj()[None] * (moved - fits)).real

    def mean(figures: Array, among: Array) -> Array:
        return jnp.where(among[None], figures, 0).reshape(len(figures), -1).sum(1) / among.sum()

    novelty = _novelty(jax.random.fold_in(key, 2), observation, shown, hidden, geometry)
    share = jnp.where(hidden.any(), jnp.minimum((1 - sampling) / novelty, 1), 0)
    errors = (1 - share) * mean(misfit + followed, seen)
    # Behind a combiner, hidden values share their noise with those that are seen.
    misfit += followed if _shares_noise(observation) else 0
    errors += share * mean(misfit, jnp.where(hidden.any(), hidden, seen))
    power, floor = mean(jnp.stack([squared_modulus(values), variances]), seen | hidden)
    outputs = jax.tree.map(lambda x: x[0], outputs)
    return Judged(outputs, jnp.maximum(errors, floor / 10) / power, floor / power)


def _novelty(key: Array, whole: Any, shown: Any, hidden: Array, geometry: Geometry) -> Any:
    """The share of the hidden values that lies outside all that is shown, as beams may overlap."""
    if not isinstance(whole, BeamObservation) or is_grid(whole):
        return 1.0
    sensing = problem_of(shown, geometry)[0].sensing
    white = jax.random.normal(key, geometry.matrix_shape, whole.values.dtype)
    left, full = (
        (hidden * squared_modulus(through_beams(geometry.as_channel(matrix), whole))).sum()
        for matrix in (white - sensing.back_project(sensing.forward(white)), white)
    )
    return (left + 1e-12) / (full + 1e-12)


def _shares_noise(observation: Any) -> bool:
    before = getattr(observation, "noise_before_combining", False)
    return before and observation.combiner is not None


def _measured(observation: AnyObservation) -> Array:
    mask = True if observation.mask is None else observation.mask
    return jnp.broadcast_to(mask, observation.values.shape) != 0


def _split(key: Array, observation: Any, share: Array) -> tuple[AnyObservation, Array]:
    """The observation without about this share of its values, and where those were."""
    measured, mask, grid = _measured(observation), observation.mask, is_grid(observation)
    sweep = isinstance(observation, BeamObservation) and not grid and not observation.paired
    if sweep and (mask is None or mask.shape[-2:] == (1, 1)):
        observation, hidden = _without_beams(key, observation, share)
    else:
        # A grid's mask has one entry for all antennas, so it loses whole resource elements.
        mask = measured if mask is None else mask != 0
        hidden = _chosen(key, mask, share)
        observation = observation._replace(mask=mask & ~hidden)
    if grid:
        observation = observation._replace(precoder=jnp.where(hidden, 0, observation.precoder))
    return observation._replace(values=jnp.where(hidden, 0, observation.values)), hidden & measured


def _chosen(key: Array, among: Array, share: Array) -> Array:
    """At least one if the share is above zero, and never all."""
    count = jnp.clip(jnp.round(share * among.sum()), share > 0, among.sum() - 1).astype(int)
    lots = jnp.where(among, jax.random.uniform(key, among.shape, jnp.float32), 2)
    return lots < jnp.sort(lots.ravel())[count]


def _without_beams(key: Array, sweep: BeamObservation, share: Array) -> tuple[Any, Array]:
    """Whole beams at one end, since a single pair says little of directions that no beam has."""
    ends = {"combiner": (-1, 1), "precoder": (1, -1)}
    ends = {name: shape for name, shape in ends.items() if getattr(sweep, name) is not None}
    end = jax.random.randint(key, (), 0, len(ends))
    hidden = jnp.zeros(sweep.values.shape[-2:], bool)
    for number, (name, shape) in enumerate(ends.items()):
        beams, own = getattr(sweep, name), jax.random.fold_in(key, number)
        chosen = _chosen(own, jnp.ones(beams.shape[-1], bool), share * (end == number))
        sweep = sweep._replace(**{name: jnp.where(chosen, 0, beams)})
        hidden |= chosen.reshape(shape)
    return sweep, jnp.broadcast_to(hidden, sweep.values.shape)


def _noise(key: Array, observation: Any, geometry: Geometry) -> tuple[Array, Array]:
    """A new draw of the observation's noise, and the variance of each value."""
    values, variances = observation.values, observation.noise_var
    variances = variances.reshape(variances.shape + (1,) * (values.ndim - variances.ndim))
    noise, gains = jax.random.normal(key, values.shape, values.dtype), jnp.ones(())
    if _shares_noise(observation):
        nothing = jnp.zeros(geometry.channel_shape, values.dtype)
        noise = observe_through(key, nothing, observation, 0).values
        gains = squared_modulus(observation.combiner).sum(axis=-2)
        gains = gains if observation.paired else gains[..., None]
    return scaled(noise, jnp.sqrt(variances)), jnp.broadcast_to(variances * gains, values.shape)
