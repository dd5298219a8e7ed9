"""Channels of every kind that a receiver meets, on which the posterior's update is trained.

Each draw has statistics of its own, from wide ranges. None comes from a standard's table.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.link.geometry import Geometry
from jaxmc.link.paths import path_channel
from jaxmc.prox.linalg import product, scaled
from jaxmc.simulation import channels
from jaxmc.simulation.mixture import Stage

_CLUSTERS, _RAYS = 24, channels.RAYS_PER_CLUSTER


class _Dice:
    """Independent draws. Single numbers come from one call, since each takes long to compile."""

    def __init__(self, key: Array) -> None:
        self._keys = iter(jax.random.split(key, 12))
        self._numbers = iter(jax.random.uniform(self.key(), (48,), jnp.float32))

    def key(self) -> Array:
        return next(self._keys)

    def uniform(self, low: float, high: float, *shape: int) -> Array:
        unit = jax.random.uniform(self.key(), shape, jnp.float32) if shape else next(self._numbers)
        return low + (high - low) * unit

    def log_uniform(self, low: float, high: float) -> Array:
        return jnp.exp(self.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> Array:
        return self.uniform(0, 1) < probability

    def phases(self, *shape: int) -> Array:
        return jnp.exp(1j * self.uniform(0, 2 * math.pi, *shape))


def draw_varied(key: Array, stage: Stage) -> Array:
    """One channel of about unit power. `stage.doppler` is the largest that its shifts may be."""
    dice, geometry = _Dice(key), stage.geometry
    clusters = _clusters(dice, stage)  # (clusters, snapshots, rx, tx)
    if geometry.band is None:
        channel = clusters.sum(axis=0)[:, None]
    else:
        channel = _over_band(dice, clusters, geometry.band.count, stage.slot)
    if stage.slot:
        offset = dice.chance(0.2) * 0.05 * dice.uniform(-1, 1) ** 3
        level = 10 ** (dice.chance(0.3) * dice.uniform(-0.5, 0.5))
        turns = jnp.exp(2j * math.pi * offset * jnp.arange(len(channel), dtype=jnp.float32))
        channel *= level * turns[:, None, None, None]
    else:
        independent = channels.complex_normal(dice.key(), channel.shape)
        channel = jnp.where(dice.chance(0.05), independent, channel)
    size = dice.chance(0.2 if geometry.outer else 0.04) * dice.uniform(0, 2) ** 2
    rx, tx = (
        channels.draw_element_gains(dice.key(), a.elements, 100 * size, jnp.minimum(3 * size, 3))
        for a in geometry
    )
    return (channel * jnp.outer(rx, tx)[None, None]).reshape(geometry.channel_shape)


def _clusters(dice: _Dice, stage: Stage) -> Array:
    """Each cluster's matrices, and last those of the line of sight. Narrow ones are single rays."""
    geometry = stage.geometry
    still = Geometry(
        geometry.rx, geometry.tx, outer=() if geometry.time is None else (geometry.time,)
    )
    spread = jnp.stack([dice.log_uniform(0.5, 25) for _ in geometry]) * ~dice.chance(0.2)
    k_factor = dice.chance(0.3) * 10 ** dice.uniform(-0.3, 1.8)
    # Antennas far apart, or among rich scatterers, fade independently.
    unrelated = dice.chance(0.45 if stage.slot else 0.1 if geometry.outer else 0)
    spread = jnp.where(unrelated & dice.chance(0.7), 60, spread)
    scattering = channels.Scattering(
        clusters=jnp.floor(dice.uniform(1, math.sqrt(_CLUSTERS + 1)) ** 2),
        ray_spread=(spread[0], spread[1]),
        line_of_sight_share=k_factor / (1 + k_factor),
        power_std_db=dice.uniform(2, 11),
        cluster_spread=(dice.log_uniform(8, 90), dice.log_uniform(8, 90)),
        centre=(dice.uniform(-60, 60), dice.uniform(-60, 60)),
    )
    doppler = stage.doppler * dice.log_uniform(0.01, 1) ** dice.uniform(0.4, 1)
    paths = channels.draw_clusters(dice.key(), still, scattering, _CLUSTERS)
    paths = channels.on_link(dice.key(), paths, still, 0, doppler, _RAYS)
    if paths.dopplers is not None:
        # The end that moves may see a cluster from many sides, however narrow it is at the other.
        own = doppler * jnp.cos(dice.uniform(0, 2 * math.pi, len(paths.gains)))
        share = spread.any() * dice.uniform(-0.6, 1.3).clip(0, 1)
        paths = paths._replace(dopplers=share * own + (1 - share) * paths.dopplers)

    def by_cluster(part: Array) -> Array:
        padded = jnp.pad(part, [(0, _RAYS - 1)] + [(0, 0)] * (part.ndim - 1))
        return padded.reshape(_CLUSTERS + 1, _RAYS, *part.shape[1:])

    each = jax.vmap(lambda one: path_channel(one, still))(jax.tree.map(by_cluster, paths))
    each = each.reshape(len(each), -1, *each.shape[-2:])
    return each * jnp.where(unrelated, dice.phases(len(each), 1, *each.shape[2:]), 1)


def _over_band(dice: _Dice, clusters: Array, subcarriers: int, slot: bool) -> Array:
    """Later clusters are weaker. A receiver times itself on the first or the strongest, or late."""
    # In a slot, a band of more cells than a cyclic prefix has room for keeps to short delays.
    longest = min(0.03, 6 / subcarriers) if slot else 0.25
    spread = dice.log_uniform(0.0004 if slot else 0.002, longest)
    late = jax.random.exponential(dice.key(), (len(clusters),), jnp.float32).clip(max=5)
    late = late.at[jnp.array([0, -1])].set(0)
    power = (clusters.real**2 + clusters.imag**2).mean(axis=(1, 2, 3))
    kept = jnp.exp(-dice.uniform(0, 1.3) * late)
    kept *= power.sum() / (kept * power).sum()
    timing = dice.chance(0.4) * spread * late[jnp.argmax(kept * power)]
    timing -= (
        dice.chance(0.4) * dice.uniform(-0.5, 1) * (0.015 if slot else 0.2) * dice.uniform(0, 1)
    )
    turns = jnp.outer(jnp.arange(subcarriers, dtype=jnp.float32), spread * late - timing)
    taps = scaled(jnp.exp(-2j * math.pi * turns), jnp.sqrt(kept)[None])
    summed = product(taps, clusters.reshape(len(clusters), -1))
    return summed.reshape(subcarriers, *clusters.shape[1:]).swapaxes(0, 1)
