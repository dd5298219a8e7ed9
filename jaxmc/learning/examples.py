"""Training and validation draws, and the gradient of the loss on each."""

import functools
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc.estimators.admm.unrolled import Range
from jaxmc.estimators.controller import Weights
from jaxmc.files.channels import read_channels
from jaxmc.learning.model import Architecture
from jaxmc.learning.recipe import Recipe
from jaxmc.link.arrays import Geometry
from jaxmc.link.metrics import decibels, nmse
from jaxmc.link.observation import Observation, at_unit_power
from jaxmc.link.power import to_unit_power
from jaxmc.runtime.chunks import chunk_size, map_compiled
from jaxmc.runtime.processes import map_processes
from jaxmc.simulation.pilots import observe_one
from jaxmc.simulation.scenario import Scenario, draw_channel, geometry_of

# Folded into the seed. Far above any realization number, so that tests never meet these draws.
TRAINING, VALIDATION = 0xFFFF_0001, 0xFFFF_0002
_BLIND_SHARE = 0.3
_VALIDATION_SHARE = 0.2
_NMSE_FLOOR = 1e-10


class Source(NamedTuple):
    """Where channels of one size come from: a scenario, or else a user's matrices."""

    geometry: Geometry
    weight: float
    sampling: Range
    scenario: Scenario | None
    channels: dict[int, np.ndarray]  # by stream; the two share no channel
    notes: tuple[str, ...] = ()

    def fingerprint(self) -> str:
        return hashlib.sha256(b"".join(map(np.ndarray.tobytes, self.channels.values()))).hexdigest()


class Gradients(NamedTuple):
    """One row for each example."""

    nmse_db: Any
    slopes: Any
    saturated: Any  # whether a tracked subspace was too small to be exact


def sources_of(recipe: Recipe) -> list[Source]:
    if recipe.channels is None:
        links = [(geometry_of(scenario), scenario, weight) for scenario, weight in recipe.links()]
        return [Source(g, weight, recipe.sampling_range(g), link, {}) for g, link, weight in links]
    found = read_channels(recipe.channels, var=recipe.var, axes=recipe.axes)
    channels = to_unit_power(found.channels)
    channels = channels[channels.any(axis=(1, 2))]
    if len(channels) < 2:
        raise ValueError(
            f"{recipe.channels} has {len(channels)} channels that are not all zero. "
            "Training needs at least 2, to validate on one that it has not seen."
        )
    geometry = Geometry.of(channels.shape, recipe.rx or found.rx_shape, recipe.tx or found.tx_shape)
    order = np.random.default_rng(recipe.seed).permutation(len(channels))
    held_out, kept = np.split(order, [max(1, round(_VALIDATION_SHARE * len(order)))])
    note = f"Training on {len(kept)} channels and validating on {len(held_out)} others."
    split = {TRAINING: channels[kept], VALIDATION: channels[held_out]}
    return [Source(geometry, 1, recipe.sampling_range(geometry), None, split, (*found.notes, note))]


def draw_example(
    key: Array, scenario: Scenario | None, channel: Array | None, sampling: Array, snr_db: Array
) -> tuple[Array, Observation, Array]:
    """A channel, its observation at a random sampling ratio and SNR, and whether to hide that."""
    channel_key, pilot_key, setting_key = jax.random.split(key, 3)
    if channel is None:
        assert scenario is not None
        channel = draw_channel(channel_key, scenario)
    density, quality, chance = jax.random.uniform(setting_key, (3,), jnp.float32)
    share = sampling[0] * (sampling[1] / sampling[0]) ** density
    pilots = jnp.maximum(jnp.round(share * channel.size), 1)
    snr = snr_db[0] + (snr_db[1] - snr_db[0]) * quality
    values, mask, noise_var = observe_one(pilot_key, channel, pilots, snr)
    return channel, Observation(values, mask.astype(jnp.float32), noise_var), chance < _BLIND_SHARE


def example_key(seed: Array, place: Array) -> Array:
    """The key of one (stream, step, number)."""
    return functools.reduce(jax.random.fold_in, place, jax.random.key(seed))


def relative_noise_db(observation: Observation) -> Array:
    """The noise variance over the observed power, which networks learn to estimate."""
    return decibels(jnp.maximum(at_unit_power(observation)[0].noise_var, 1e-6))


def _loss(
    weights: Weights, example: Any, architecture: Architecture, geometry: Geometry, remat: bool
) -> tuple[Array, tuple[Array, Array]]:
    channel, observation, blind = example
    adaptive = architecture.kind == "adaptive"
    options = {"blind": blind} if adaptive else {}
    outputs = architecture.network(weights)(observation, geometry, remat, **options)
    error_db = decibels(nmse(outputs["estimate"], channel) + _NMSE_FLOOR)
    report = error_db, outputs["saturated"]
    if not adaptive:
        return error_db, report
    # The assessor has weights of its own, so these terms do not pull on the estimate.
    misjudged = jnp.abs(outputs["predicted_nmse_db"] - jax.lax.stop_gradient(error_db))
    misjudged += blind * jnp.abs(outputs["noise_db"] - relative_noise_db(observation))
    return error_db + 0.02 * misjudged, report


def _chunk_gradients(
    shared: Any, chunk: Any, architecture: Architecture, geometry: Geometry, remat: bool
) -> Gradients:
    weights, seed, scenario, sampling, snr_db = shared

    def one(place: Array, channel: Array | None) -> Gradients:
        example = draw_example(example_key(seed, place), scenario, channel, sampling, snr_db)
        gradient, (error_db, saturated) = jax.grad(_loss, has_aux=True)(
            weights, example, architecture, geometry, remat
        )
        return Gradients(error_db, ravel_pytree(gradient)[0], saturated)

    if len(chunk[0]) > 1:
        return jax.vmap(one)(*chunk)
    return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], chunk)))


def gradients(
    weights: Weights,
    architecture: Architecture,
    recipe: Recipe,
    source: Source,
    stream: int,
    step: int,
    count: int,
) -> Gradients:
    """The loss and its gradient on `count` examples, the same on any number of devices."""
    places = np.array([(stream, step, number) for number in range(count)], np.uint32)
    channels = source.channels.get(stream)
    if channels is not None:
        shuffled = np.random.default_rng([recipe.seed, step]).permutation(len(channels))
        channels = channels[np.resize(shuffled, count)]
    ranges = (np.array(pair, np.float32) for pair in (source.sampling, recipe.snr_range()))
    shared = weights, np.uint32(recipe.seed), source.scenario, *ranges
    static = architecture, source.geometry, recipe.rematerialises()
    on_cpu = jax.default_backend() == "cpu"
    chunk = 1 if on_cpu else min(recipe.batch, chunk_size(source.geometry.entries))

    def compute(mine: np.ndarray) -> Gradients:
        def take(indices: np.ndarray) -> Any:
            return places[mine[indices]], None if channels is None else channels[mine[indices]]

        return map_compiled(_chunk_gradients, shared, take, len(mine), chunk, static)

    return map_processes(compute, count)
