"""Random channel matrices."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray
from jaxmc.link.geometry.axes import split_by
from jaxmc.link.paths import Paths, angle_counts, gain_shape, path_channel
from jaxmc.prox.linalg import scaled
from jaxmc.simulation.motion import draw_dopplers
from jaxmc.simulation.ranges import draw_ranges

ANGLE_STD_DEG = 50.0
RAYS_PER_CLUSTER = 20
CLUSTER_POWER_STD_DB = 6.0
CROSS_POLAR_DB = 8.0
_LINK_STREAM = 0xFFFF_0010
_MOST_RESPONSES = 2**24


def complex_normal(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(key, shape, jnp.complex64)


def _laplace(key: Array, shape: tuple[int, ...], std_deg: ArrayLike) -> Array:
    std = jnp.deg2rad(jnp.asarray(std_deg, jnp.float32))
    return jax.random.laplace(key, shape, jnp.float32) * std / math.sqrt(2)


def draw_paths(key: Array, geometry: Geometry, count: int) -> Paths:
    """The paper's model: CN(0, 1/2) gains and Laplace angles."""
    gain_key, rx_key, tx_key = jax.random.split(key, 3)
    return Paths(
        complex_normal(gain_key, (count,)) * math.sqrt(0.5),
        _laplace(rx_key, (count, angle_counts(geometry)[0]), ANGLE_STD_DEG),
        _laplace(tx_key, (count, angle_counts(geometry)[1]), ANGLE_STD_DEG),
    )


def draw_authors_paths(key: Array, geometry: Geometry, count: int) -> Paths:
    """The model in the authors' program, whose gains are unequal and angles not Laplace."""
    gain_key, rx_key, tx_key = jax.random.split(key, 3)
    floor = math.exp(-math.sqrt(2) * math.pi / ANGLE_STD_DEG)

    def angles(key: Array, axes: int) -> Array:
        return (floor - jnp.cosh(jax.random.uniform(key, (count, axes), jnp.float32))) / (1 - floor)

    weights = jnp.arange(count, 0, -1, dtype=jnp.float32) / math.sqrt(count)
    gains = scaled(complex_normal(gain_key, (count,)), weights)
    rx_axes, tx_axes = angle_counts(geometry)
    return Paths(gains, angles(rx_key, rx_axes), angles(tx_key, tx_axes))


class Scattering(NamedTuple):
    """The statistics of a clustered channel. Pairs are (receiver, transmitter), in degrees."""

    clusters: ArrayLike
    ray_spread: tuple[ArrayLike, ArrayLike]
    line_of_sight_share: ArrayLike = 0.0
    power_std_db: ArrayLike = CLUSTER_POWER_STD_DB
    cluster_spread: tuple[ArrayLike, ArrayLike] = (ANGLE_STD_DEG, ANGLE_STD_DEG)
    centre: tuple[ArrayLike, ArrayLike] = (0.0, 0.0)


def draw_clusters(key: Array, geometry: Geometry, scattering: Scattering, slots: int) -> Paths:
    """Clusters of equal-power rays and a line of sight, with unit expected power in all.

    Cluster powers are log-normal. The line of sight leaves from the first cluster's centre.
    `slots` is a static upper limit on `scattering.clusters`.
    """
    power_key, phase_key, *side_keys = jax.random.split(key, 4)
    power_db = scattering.power_std_db * jax.random.normal(power_key, (slots,), jnp.float32)
    powers = jnp.where(jnp.arange(slots) < scattering.clusters, 10 ** (power_db / 10), 0)
    direct = jnp.asarray(scattering.line_of_sight_share, jnp.float32)
    powers = jnp.repeat((1 - direct) * powers / powers.sum() / RAYS_PER_CLUSTER, RAYS_PER_CLUSTER)
    powers = jnp.append(powers, direct)
    phases = jax.random.uniform(phase_key, powers.shape, jnp.float32, maxval=2 * math.pi)

    def angles(side: int) -> Array:
        centre_key, ray_key = jax.random.split(side_keys[side])
        axes = angle_counts(geometry)[side]
        centres = _laplace(centre_key, (slots, 1, axes), scattering.cluster_spread[side])
        centres += jnp.deg2rad(jnp.asarray(scattering.centre[side], jnp.float32))
        offsets = _laplace(ray_key, (slots, RAYS_PER_CLUSTER, axes), scattering.ray_spread[side])
        return jnp.concatenate([(centres + offsets).reshape(-1, axes), centres[0]])

    return Paths(scaled(jnp.exp(1j * phases), jnp.sqrt(powers)), angles(0), angles(1))


def on_link(
    key: Array,
    paths: Paths,
    geometry: Geometry,
    delay_spread: ArrayLike,
    doppler: ArrayLike,
    rays: int = 1,
    distance: ArrayLike | None = None,
) -> Paths:
    """Paths drawn for one matrix between plain arrays, with what this link needs beyond that.

    Each run of `rays` paths is a cluster with one delay. A path left over is the line of sight.
    """
    delay_key, polarisation_key = jax.random.split(jax.random.fold_in(key, _LINK_STREAM))
    gains, count = paths.gains, len(paths.gains)

    def aimed(array: AntennaArray, drawn: Array) -> Array:
        parts = split_by(drawn, [axis.angle_count for axis in array._axes])
        return jnp.concatenate([a.aim(p) for a, p in zip(array._axes, parts, strict=True)], -1)

    if geometry.polarizations > 1:
        gains = gains[:, None, None] * _polarisation(polarisation_key, count, gain_shape(geometry))
    delays = None
    if geometry.wideband:
        delays = jax.random.exponential(delay_key, (count // rays,), jnp.float32) * delay_spread
        delays = jnp.pad(jnp.repeat(delays, rays), (0, count % rays))
    dopplers = None if geometry.time is None else draw_dopplers(key, paths, doppler, rays)
    ranges = draw_ranges(key, count, rays, geometry, distance)
    return Paths(
        gains,
        aimed(geometry.rx, paths.rx_angles),
        aimed(geometry.tx, paths.tx_angles),
        delays=delays,
        dopplers=dopplers,
        **ranges,
    )


def summed(paths: Paths, geometry: Geometry) -> Array:
    """`path_channel`, a snapshot at a time where many rays on a wide band would fill the memory."""
    responses = geometry.matrix_shape[0] * len(paths.gains)
    if len(geometry.outer) < 2 or responses <= _MOST_RESPONSES:
        return path_channel(paths, geometry)
    still = Geometry(geometry.rx, geometry.tx, outer=geometry.outer[1:])
    dopplers = paths.dopplers.reshape(-1, *(1,) * (paths.gains.ndim - 1))

    def snapshot(number: Array) -> Array:
        gains = paths.gains * jnp.exp(2j * math.pi * number * dopplers)
        return path_channel(paths._replace(gains=gains), still)

    return jax.lax.map(snapshot, jnp.arange(geometry.outer_shape[0], dtype=dopplers.dtype))


def _polarisation(key: Array, count: int, shape: tuple[int, ...]) -> Array:
    """Random phases, with less power across polarisations than along them and 1 on average."""
    powers = np.where(np.eye(shape[0], shape[1]), 1, 10 ** (-CROSS_POLAR_DB / 10))
    phases = jax.random.uniform(key, (count, *shape), jnp.float32, maxval=2 * math.pi)
    moduli = np.sqrt(powers / powers.mean())[None]
    return scaled(jnp.exp(1j * phases), jnp.asarray(moduli, jnp.float32))


def draw_element_gains(key: Array, count: int, phase_deg: ArrayLike, gain_db: ArrayLike) -> Array:
    """Normal errors in phase and in dB. From 360 degrees up, any phase is as likely as another."""
    phase, level = jax.random.normal(key, (2, count), jnp.float32)
    turned = jnp.exp(1j * phase * jnp.deg2rad(jnp.minimum(phase_deg, 360)).astype(jnp.float32))
    return scaled(turned, 10 ** (level * jnp.asarray(gain_db, jnp.float32) / 20))
