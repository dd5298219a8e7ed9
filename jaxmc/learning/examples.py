"""Training and validation draws, and the gradient of the loss on each."""

import functools
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc.estimators.admm.operating_point import Range
from jaxmc.estimators.base import delivered
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.files.channels import ChannelSet, read_channels
from jaxmc.files.errors import FileError
from jaxmc.learning.loss import Loss
from jaxmc.learning.model import Architecture
from jaxmc.learning.pilot_loss import at_unit_signal, judged
from jaxmc.learning.posterior_loss import SolverShape, posterior_penalty, posterior_run
from jaxmc.learning.recipe import FOR_PILOTS, Recipe
from jaxmc.link.geometry import Geometry
from jaxmc.link.metrics import decibels, nmse
from jaxmc.link.observation import AnyObservation
from jaxmc.link.power import to_unit_power
from jaxmc.link.problem import Problem, at_unit_power, problem_of
from jaxmc.runtime.chunks import chunk_size, map_compiled, taker
from jaxmc.runtime.processes import map_processes
from jaxmc.simulation.scenario import Scenario, draw_channel, geometry_of, observe_as, with_errors

# Folded into the seed. Far above any realization number, so that tests never meet these draws.
TRAINING, VALIDATION = 0xFFFF_0001, 0xFFFF_0002
_BLIND_SHARE = 0.3
_VALIDATION_SHARE = 0.2
_MOST_GAPS = 0.2  # of true channels' entries, which a coarse converter may round to zero
_NMSE_FLOOR = 1e-10
_LAYER_HARM = 4.0  # of a layer's loss, for each dB by which it is worse than zero


class Source(NamedTuple):
    """Where channels of one size come from: a scenario, a user's matrices in it, or pilots."""

    geometry: Geometry
    weight: float
    sampling: Range
    snr_db: Range
    scenario: Any  # None where `channels` are only their observations
    channels: dict[int, Any]  # by stream; the two share no channel
    notes: tuple[str, ...] = ()

    def pattern(self) -> SolverShape:
        scenario, time = self.scenario, self.geometry.time
        if scenario is None:
            return SolverShape.of(list(self.channels.values()))
        symbols = time.count if time and scenario._has_entries and self.sampling[0] == 1 else 0
        if slot := scenario._slot:
            symbols = int(slot.pilots().any(axis=(1, 2)).sum())
        return SolverShape(round(self.sampling[1] * scenario._slots), symbols)

    def fingerprint(self) -> str:
        given = list(self.channels.values())
        if self.scenario is None:  # another machine may find the noise a little different
            given = [pilots._replace(noise_var=None) for pilots in given]
        return hashlib.sha256(b"".join(map(np.ndarray.tobytes, jax.tree.leaves(given)))).hexdigest()


class Gradients(NamedTuple):
    """One row for each example."""

    loss: Any
    nmse_db: Any
    slopes: Any
    saturated: Any  # whether a tracked subspace was too small to be exact


class Task(NamedTuple):
    """What is computed on each example."""

    architecture: Architecture
    loss: Loss | None  # None for the NMSE in dB
    remat: bool
    layer_weight: float
    differentiate: bool = True
    pattern: SolverShape | None = None

    def gradients(
        self, weights: Weights, recipe: Recipe, source: Source, stream: int, step: int, count: int
    ) -> Gradients:
        """The loss and its gradient on `count` examples, the same on any number of devices."""
        places = np.array([(stream, step, number) for number in range(count)], np.uint32)
        channels = source.channels.get(stream)
        if channels is not None:
            rng, size = (
                np.random.default_rng([recipe.seed, step]),
                len(jax.tree.leaves(channels)[0]),
            )
            channels = taker(channels)(np.resize(rng.permutation(size), count))
        ranges = (np.array(pair, np.float32) for pair in (source.sampling, source.snr_db))
        shared = weights, np.uint32(recipe.seed), source.scenario, *ranges
        pattern = source.pattern() if self.architecture.kind == "posterior" else None
        static = self._replace(pattern=pattern), source.geometry
        on_cpu = jax.default_backend() == "cpu"
        chunk = 1 if on_cpu else min(recipe.batch, chunk_size(source.geometry.entries))

        def compute(mine: np.ndarray) -> Gradients:
            def take(indices: np.ndarray) -> Any:
                return taker((places, channels))(mine[indices])

            return map_compiled(_chunk_gradients, shared, take, len(mine), chunk, static)

        return map_processes(compute, count)


def _simulated(link: Recipe, weight: float) -> Source:
    scenario = link.scenario()
    geometry = geometry_of(scenario)
    return Source(geometry, weight, link.sampling_range(geometry), link.snr_range(), scenario, {})


def sources_of(recipe: Recipe) -> list[Source]:
    if recipe.channels is None:
        return [_simulated(link, weight) for link, weight in recipe.links()]
    wideband, time_varying = bool(recipe.wideband), bool(recipe.time_varying)
    if isinstance(recipe.channels, str):
        name, found = recipe.channels, _read(recipe)
    elif (recipe.var, recipe.axes) == (None, None):
        name, found = "The array", ChannelSet(recipe.channels, [])
        held = recipe.channels != 0
        lines = held.any(axis=-1, keepdims=True) & held.any(axis=-2, keepdims=True)
        if (lines & ~held).sum() > _MOST_GAPS * lines.sum():
            raise ValueError(f"{name} has exact zeros, like the gaps between pilots. {FOR_PILOTS}")
    else:
        raise ValueError("var and axes describe a file. Give the array as (..., rx, tx) instead.")
    channels = to_unit_power(found.channels)
    channels = channels[channels.reshape(len(channels), -1).any(axis=1)]
    if len(channels) < 2:
        raise ValueError(
            f"{name} has {len(channels)} channels that are not all zero. "
            "Training needs at least 2, to validate on one that it has not seen."
        )
    rx, tx = recipe.rx or found.rx_shape, recipe.tx or found.tx_shape
    geometry = Geometry.of(channels.shape, rx, tx, wideband, time_varying)
    places, note = split_for_validation(len(channels), recipe.seed)
    split = {stream: channels[own] for stream, own in places.items()}
    ranges = recipe.sampling_range(geometry), recipe.snr_range()
    scenario = recipe.scenario(geometry)
    return [Source(geometry_of(scenario), 1, *ranges, scenario, split, (*found.notes, note))]


def _read(recipe: Recipe) -> ChannelSet:
    outer = {"wideband": bool(recipe.wideband), "time_varying": bool(recipe.time_varying)}
    try:
        return read_channels(recipe.channels, var=recipe.var, axes=recipe.axes, **outer)
    except FileError as error:
        if "measured pilots" not in str(error):
            raise
        raise FileError(f"{error} {FOR_PILOTS}") from None


def split_for_validation(count: int, seed: int) -> tuple[dict[int, np.ndarray], str]:
    """The channels of each stream, and a note that counts them."""
    order = np.random.default_rng(seed).permutation(count)
    held_out, kept = np.split(order, [max(1, round(_VALIDATION_SHARE * count))])
    note = f"Training on {len(kept)} channels and validating on {len(held_out)} others."
    return {TRAINING: kept, VALIDATION: held_out}, note


def draw_example(
    key: Array, scenario: Scenario, channel: Array | None, sampling: Array, snr_db: Array
) -> tuple[Array, AnyObservation, Array]:
    """A channel, its observation at a random sampling ratio and SNR, and whether to hide that."""
    channel_key, pilot_key, setting_key = jax.random.split(key, 3)
    if channel is None:
        channel = draw_channel(channel_key, scenario)
    density, quality, chance = jax.random.uniform(setting_key, (3,), jnp.float32)
    share = sampling[0] * (sampling[1] / sampling[0]) ** density
    pilots = None if scenario.pilots is None else jnp.maximum(jnp.round(share * scenario._slots), 1)
    snr = snr_db[0] + (snr_db[1] - snr_db[0]) * quality
    channel = with_errors(channel_key, channel, scenario)
    return channel, observe_as(pilot_key, channel, scenario, pilots, snr), chance < _BLIND_SHARE


def example_key(seed: Array, place: Array) -> Array:
    """The key of one (stream, step, number)."""
    return functools.reduce(jax.random.fold_in, place, jax.random.key(seed))


def relative_noise_db(problem: Problem) -> Array:
    """The noise variance over the observed power, which networks learn to estimate."""
    return decibels(jnp.maximum(at_unit_power(problem)[0].noise_var, 1e-6))


def _outputs(weights: Weights, key: Array, example: Any, task: Task, geometry: Geometry) -> Any:
    """The model's record, in the channel's shape."""
    (_, observation, blind), architecture = example, task.architecture
    if task.pattern:
        return posterior_run(weights, key, example, geometry, task.pattern)
    if architecture.module:
        return architecture.module.run(weights, observation, geometry)
    options = {"blind": blind} if architecture.kind == "adaptive" else {}
    problem, noise_unit = problem_of(observation, geometry)
    outputs = architecture.network(weights)(problem, geometry, task.remat, **options)
    return delivered(outputs, noise_unit, geometry)


def _loss(
    weights: Weights, key: Array, example: Any, task: Task, geometry: Geometry
) -> tuple[Array, Gradients]:
    channel, observation, blind = example

    def solve(shown: AnyObservation) -> tuple[Any, Array]:
        outputs = _outputs(weights, key, (channel, shown, blind), task, geometry)
        if not task.layer_weight or outputs.iterates is None:
            return outputs, outputs.estimate[None]
        return outputs, outputs.iterates.at[-1].set(outputs.estimate)

    if channel is None:
        outputs, errors, noise = judged(solve, key, observation, geometry)
    else:
        (outputs, estimates), noise = solve(observation), None
        matrices = estimates.reshape(-1, *geometry.matrix_shape)
        errors = jax.vmap(nmse, (0, None))(matrices, channel.reshape(geometry.matrix_shape))
    losses = errors_db = decibels(errors + _NMSE_FLOOR)
    harm = _LAYER_HARM * jax.nn.relu(errors_db) * (task.loss is None)
    if (own := task.loss) is not None:
        losses = jax.vmap(lambda one: jnp.reshape(own(one[None], channel[None]), ()))(estimates)
    loss = losses[-1]
    if len(losses) > 1:
        loss += task.layer_weight * (losses + harm).mean()
    error_db = jax.lax.stop_gradient(errors_db[-1])
    if task.pattern and channel is None:
        loss += 0.02 * _misjudged(outputs.predicted_nmse_db, error_db, noise)
    if task.pattern:
        loss += posterior_penalty(outputs, channel)
    if task.architecture.kind != "adaptive":
        saturated = ~getattr(outputs, "rank_sufficient", jnp.asarray(True))
        return loss, Gradients(loss, errors_db[-1], None, saturated)
    # The assessor has weights of its own, so these terms do not pull on the estimate.
    misjudged = _misjudged(outputs.predicted_nmse_db, error_db, noise)
    problem = problem_of(observation, geometry)[0]
    misjudged += blind * jnp.abs(outputs.noise_db - relative_noise_db(problem))
    return loss + 0.02 * misjudged, Gradients(loss, errors_db[-1], None, outputs.saturated)


def _misjudged(predicted_db: Array, error_db: Array, noise: Array | None) -> Array:
    """An error that was judged by pilots holds their `noise`, as a share of their power."""
    if noise is not None:
        predicted_db = decibels(10 ** (predicted_db / 10) * jnp.maximum(1 - noise, 0.1) + noise)
    return jnp.abs(predicted_db - error_db)


def _chunk_gradients(shared: Any, chunk: Any, task: Task, geometry: Geometry) -> Gradients:
    weights, seed, scenario, sampling, snr_db = shared

    def one(place: Array, given: Any) -> Gradients:
        key = example_key(seed, place)
        if scenario is None:
            blind = jax.random.bernoulli(key, _BLIND_SHARE)
            example: Any = None, at_unit_signal(given, geometry), blind
        else:
            example = draw_example(key, scenario, given, sampling, snr_db)
        arguments = weights, jax.random.fold_in(key, TRAINING), example, task, geometry
        if not task.differentiate:
            return _loss(*arguments)[1]
        gradient, report = jax.grad(_loss, has_aux=True)(*arguments)
        return report._replace(slopes=ravel_pytree(gradient)[0])

    if len(chunk[0]) > 1:
        return jax.vmap(one)(*chunk)
    return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], chunk)))
