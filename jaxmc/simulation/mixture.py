"""The broad mixture of channels that general-purpose models are trained on."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import CYCLIC_PREFIX
from jaxmc.link.paths import Paths
from jaxmc.simulation import channels
from jaxmc.simulation.motion import draw_rayleigh, draw_rich
from jaxmc.simulation.slots import SLOT_DELAY_SPREAD

# Few clean paths, many rays of very unequal power, clusters, independent entries.
_SHARES = (0.3, 0.12, 0.54, 0.04)
_MOST_CLEAN_PATHS = 10
_MOST_RAYS = 64
_FEWEST_SCATTERED, _MOST_CLUSTERS = 6, 24
_UNCALIBRATED_SHARE = 0.15
_BAND_STREAM = 0xFFFF_0011
# In symbols: the range of delay spreads, and the largest timing offset.
_ON_A_BAND, _IN_A_SLOT = (0.002, 0.25, 1.0), (0.0003, 0.015, 0.005)


class Stage(NamedTuple):
    """Where a channel is drawn. In a slot its delays stay within the cyclic prefix."""

    geometry: Geometry
    doppler: ArrayLike
    slot: bool

    @property
    def delays(self) -> tuple[float, float, float]:
        return _IN_A_SLOT if self.slot else _ON_A_BAND


def log_uniform(key: Array, low: float, high: float, shape: tuple[int, ...] = ()) -> Array:
    return jnp.exp(jax.random.uniform(key, shape, jnp.float32, math.log(low), math.log(high)))


def draw_mixed(key: Array, stage: Stage) -> Array:
    """One channel of a random kind, with unit expected power per entry."""
    kind_key, key = jax.random.split(key)
    kind = jax.random.categorical(kind_key, jnp.log(jnp.array(_SHARES, jnp.float32)))
    kinds = [
        lambda: _rays(key, stage, 1, _MOST_CLEAN_PATHS, 0.0),
        lambda: _rays(key, stage, 3, _MOST_RAYS, 14.0),
        lambda: _clusters(key, stage),
        lambda: draw_independent(key, stage, SLOT_DELAY_SPREAD),
    ]
    return _as_received(key, jax.lax.switch(kind, kinds), stage)


def draw_independent(key: Array, stage: Stage, delay_spread: float) -> Array:
    """Independent entries. In a slot, whose delays are short, only the antennas are independent."""
    if stage.slot:
        return draw_rich(key, stage.geometry, stage.doppler, delay_spread)
    return draw_rayleigh(key, stage.geometry, stage.doppler)


def draw_scattered(key: Array, stage: Stage) -> Array:
    """Of the mixture's clustered channels, those with several clusters."""
    return _as_received(key, _clusters(key, stage, _FEWEST_SCATTERED), stage)


def _as_received(key: Array, channel: Array, stage: Stage) -> Array:
    """A band with a timing offset and, now and then, arrays that are far from calibrated."""
    if stage.geometry.subcarriers is None:
        return channel
    offset_key, chance_key, *end_keys = jax.random.split(jax.random.fold_in(key, _BAND_STREAM), 4)
    offset = stage.delays[2] * jax.random.uniform(offset_key, (), jnp.float32)
    turns = offset * jnp.arange(channel.shape[-3], dtype=jnp.float32)
    channel = channel * jnp.broadcast_to(
        jnp.exp(-2j * jnp.pi * turns)[:, None, None], channel.shape
    )
    chance, size = jax.random.uniform(chance_key, (2,), jnp.float32)
    size = jnp.where(chance < _UNCALIBRATED_SHARE, 2 * size, 0) ** 2
    rx, tx = (
        channels.draw_element_gains(key, count, 100 * size, jnp.minimum(3 * size, 3))
        for key, count in zip(end_keys, channel.shape[-2:], strict=True)
    )
    return channel * jnp.broadcast_to(jnp.outer(rx, tx), channel.shape)


def _delayed(key: Array, paths: Paths, stage: Stage, rays: int) -> Array:
    """The channel of these paths. On a band, the later ones are the weaker."""
    geometry, doppler, (shortest, longest, latest) = stage.geometry, stage.doppler, stage.delays
    if geometry.subcarriers is None:
        return channels.summed(channels.on_link(key, paths, geometry, 0, doppler, rays), geometry)
    spread_key, decay_key = jax.random.split(jax.random.fold_in(key, _BAND_STREAM + 1))
    spread = log_uniform(spread_key, shortest, longest)
    paths = channels.on_link(key, paths, geometry, spread, doppler, rays)
    if stage.slot:
        paths = paths._replace(delays=paths.delays % (CYCLIC_PREFIX - latest))
    decay = jnp.exp(-jax.random.uniform(decay_key, (), jnp.float32) * paths.delays / spread / 2)
    gains = paths.gains * decay.reshape(-1, *(1,) * (paths.gains.ndim - 1))
    gains *= jnp.linalg.norm(paths.gains) / jnp.linalg.norm(gains)
    return channels.summed(paths._replace(gains=gains), geometry)


def _rays(key: Array, stage: Stage, fewest: int, most: int, power_std_db: float) -> Array:
    path_key, count_key, power_key, spread_key = jax.random.split(key, 4)
    paths = channels.draw_paths(path_key, stage.geometry, most)
    used = jnp.arange(1, most + 1) <= log_uniform(count_key, fewest, most + 1)
    std_db = power_std_db * jax.random.uniform(spread_key, (), jnp.float32, 0.3, 1.0)
    powers = used * 10 ** (std_db * jax.random.normal(power_key, (most,), jnp.float32) / 10)
    gains = paths.gains * jnp.sqrt(2 * powers / powers.sum())
    return _delayed(key, paths._replace(gains=gains), stage, 1)


def _clusters(key: Array, stage: Stage, fewest: int = 1) -> Array:
    keys = iter(jax.random.split(key, 8))

    def uniform(low: float, high: float, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.uniform(next(keys), shape, jnp.float32, low, high)

    ray_spread = log_uniform(next(keys), 0.5, 25, (2,))
    cluster_spread = log_uniform(next(keys), 8, 90, (2,))
    centre = uniform(-60, 60, (2,))
    k_factor = 10 ** (uniform(-3, 18) / 10)
    scattering = channels.Scattering(
        clusters=jnp.floor(uniform(math.sqrt(fewest), math.sqrt(_MOST_CLUSTERS + 1)) ** 2),
        ray_spread=(ray_spread[0], ray_spread[1]),
        line_of_sight_share=(uniform(0, 1) < 0.35) * k_factor / (1 + k_factor),
        power_std_db=uniform(2, 11),
        cluster_spread=(cluster_spread[0], cluster_spread[1]),
        centre=(centre[0], centre[1]),
    )
    paths = channels.draw_clusters(next(keys), stage.geometry, scattering, _MOST_CLUSTERS)
    return _delayed(key, paths, stage, channels.RAYS_PER_CLUSTER)
