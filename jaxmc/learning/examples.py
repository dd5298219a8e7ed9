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
from jaxmc.learning.loss import Loss
from jaxmc.learning.model import Architecture
from jaxmc.learning.recipe import Recipe
from jaxmc.link.geometry import Geometry
from jaxmc.link.metrics import decibels, nmse
from jaxmc.link.observation import AnyObservation
from jaxmc.link.power import to_unit_power
from jaxmc.link.problem import Problem, at_unit_power, problem_of
from jaxmc.runtime.chunks import chunk_size, map_compiled
from jaxmc.runtime.processes import map_processes
from jaxmc.simulation.scenario import Scenario, draw_channel, geometry_of, observe_as, with_errors

# Folded into the seed. Far above any realization number, so that tests never meet these draws.
TRAINING, VALIDATION = 0xFFFF_0001, 0xFFFF_0002
_BLIND_SHARE = 0.3
_VALIDATION_SHARE = 0.2
_NMSE_FLOOR = 1e-10


class Source(NamedTuple):
    """Where channels of one size come from: a scenario, or a user's matrices in it."""

    geometry: Geometry
    weight: float
    sampling: Range
    snr_db: Range
    scenario: Scenario
    channels: dict[int, np.ndarray]  # by stream; the two share no channel
    notes: tuple[str, ...] = ()

    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(map(np.ndarray.tobytes, self.channels.values()))).hexdigest()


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
    differentiate: bool = True

    def gradients(
        self, weights: Weights, recipe: Recipe, source: Source, stream: int, step: int, count: int
    ) -> Gradients:
        """The loss and its gradient on `count` examples, the same on any number of devices."""
        places = np.array([(stream, step, number) for number in range(count)], np.uint32)
        channels = source.channels.get(stream)
        if channels is not None:
            shuffled = np.random.default_rng([recipe.seed, step]).permutation(len(channels))
            channels = channels[np.resize(shuffled, count)]
        ranges = (np.array(pair, np.float32) for pair in (source.sampling, source.snr_db))
        shared = weights, np.uint32(recipe.seed), source.scenario, *ranges
        static = self, source.geometry
        on_cpu = jax.default_backend() == "cpu"
        chunk = 1 if on_cpu else min(recipe.batch, chunk_size(source.geometry.entries))

        def compute(mine: np.ndarray) -> Gradients:
            def take(indices: np.ndarray) -> Any:
                return places[mine[indices]], None if channels is None else channels[mine[indices]]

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
        name = recipe.channels
        found = read_channels(
            name, var=recipe.var, axes=recipe.axes, wideband=wideband, time_varying=time_varying
        )
    elif (recipe.var, recipe.axes) == (None, None):
        name, found = "The array", ChannelSet(recipe.channels, [])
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
    order = np.random.default_rng(recipe.seed).permutation(len(channels))
    held_out, kept = np.split(order, [max(1, round(_VALIDATION_SHARE * len(order)))])
    note = f"Training on {len(kept)} channels and validating on {len(held_out)} others."
    split = {TRAINING: channels[kept], VALIDATION: channels[held_out]}
    ranges = recipe.sampling_range(geometry), recipe.snr_range()
    scenario = recipe.scenario(geometry)
    return [Source(geometry_of(scenario), 1, *ranges, scenario, split, (*found.notes, note))]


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


def _loss(
    weights: Weights, example: Any, task: Task, geometry: Geometry
) -> tuple[Array, Gradients]:
    channel, observation, blind = example
    adaptive = task.architecture.kind == "adaptive"
    options = {"blind": blind} if adaptive else {}
    problem, noise_unit = problem_of(observation, geometry)
    outputs = task.architecture.network(weights)(problem, geometry, task.remat, **options)
    estimate = delivered(outputs, noise_unit, geometry).estimate
    error = nmse(*(part.reshape(geometry.matrix_shape) for part in (estimate, channel)))
    loss = error_db = decibels(error + _NMSE_FLOOR)
    if task.loss is not None:
        loss = jnp.reshape(task.loss(estimate[None], channel[None]), ())
    saturated = outputs.saturated if adaptive else ~outputs.rank_sufficient
    report = Gradients(loss, error_db, None, saturated)
    if not adaptive:
        return loss, report
    # The assessor has weights of its own, so these terms do not pull on the estimate.
    misjudged = jnp.abs(outputs.predicted_nmse_db - jax.lax.stop_gradient(error_db))
    misjudged += blind * jnp.abs(outputs.noise_db - relative_noise_db(problem))
    return loss + 0.02 * misjudged, report


def _chunk_gradients(shared: Any, chunk: Any, task: Task, geometry: Geometry) -> Gradients:
    weights, seed, scenario, sampling, snr_db = shared

    def one(place: Array, channel: Array | None) -> Gradients:
        example = draw_example(example_key(seed, place), scenario, channel, sampling, snr_db)
        if not task.differentiate:
            return _loss(weights, example, task, geometry)[1]
        gradient, report = jax.grad(_loss, has_aux=True)(weights, example, task, geometry)
        return report._replace(slopes=ravel_pytree(gradient)[0])

    if len(chunk[0]) > 1:
        return jax.vmap(one)(*chunk)
    return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], chunk)))
