"""Doppler shifts for drawn channels, and Rayleigh fading, with Jakes's spectrum."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from jaxmc.link.checks import check_positive, is_traced, whole_number
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.axes import Subcarriers
from jaxmc.link.paths import Paths
from jaxmc.prox.linalg import product

DEFAULT_DOPPLER = 0.02
_MOST_SNAPSHOTS = 4096
_MOTION_STREAM = 0xFFFF_0012
_SPARE_NODES, _TAPS = 8, 32


def check_motion(snapshots: int | None, doppler: Any) -> None:
    if snapshots is None:
        if doppler is not None:
            raise ValueError("A moving link needs snapshots (--snapshots) beside doppler, say 16.")
        return
    whole_number("snapshots", snapshots, most=_MOST_SNAPSHOTS)
    check_positive("doppler", doppler, or_zero=True)
    if np.ndim(doppler) or not (doppler is None or is_traced(doppler) or doppler <= 0.5):
        raise ValueError(
            f"doppler must be one number of cycles per snapshot, up to 0.5, not {doppler!r}. Give "
            "the shift in Hz times the seconds between snapshots: 280 Hz at 0.125 ms is 0.035."
        )


def draw_dopplers(key: Array, paths: Paths, doppler: ArrayLike, rays: int) -> Array:
    """`doppler` times the cosine of each path's angle to the receiver's motion.

    That angle is uniform for each run of `rays` paths, which differ by their angles of arrival.
    """
    key, count = jax.random.fold_in(key, _MOTION_STREAM), len(paths.gains)
    headings = jax.random.uniform(key, (-(-count // rays),), jnp.float32, maxval=2 * math.pi)
    angles = jnp.repeat(headings, rays)[:count] + paths.rx_angles[:, :1].sum(axis=1)
    return jnp.asarray(doppler, jnp.float32) * jnp.cos(angles)


def draw_rayleigh(key: Array, geometry: Geometry, doppler: ArrayLike) -> Array:
    """Independent Gaussian entries. Over time each has the correlation J0(2 pi doppler lag)."""
    shape = geometry.channel_shape
    if geometry.time is None:
        return jax.random.normal(key, shape, jnp.complex64)
    # Gauss-Chebyshev nodes, enough of them to give J0 at every lag for a shift of 0.5.
    nodes = math.ceil(math.pi * shape[0] / 2) + _SPARE_NODES
    cosines = jnp.asarray(np.cos(np.pi * (np.arange(nodes, dtype=np.float32) + 0.5) / nodes))
    turns = jnp.outer(jnp.arange(shape[0], dtype=jnp.float32), cosines) * jnp.float32(doppler)
    gains = jax.random.normal(key, (nodes, math.prod(shape[1:])), jnp.complex64)
    return product(jnp.exp(2j * math.pi * turns), gains).reshape(shape) / math.sqrt(nodes)


def draw_taps(
    key: Array, geometry: Geometry, doppler: ArrayLike, delays: ArrayLike, powers: np.ndarray
) -> Array:
    """A tapped delay line, whose taps fade as in `draw_rayleigh`. Delays are in symbols."""
    time = () if geometry.time is None else (geometry.time,)
    line = Geometry(geometry.rx, geometry.tx, outer=(*time, Subcarriers(len(powers))))
    taps = draw_rayleigh(key, line, doppler)
    tones = jnp.arange(geometry.subcarriers or 1, dtype=jnp.float32)
    turns = jnp.exp(-2j * math.pi * jnp.outer(tones, jnp.asarray(delays, jnp.float32)))
    spread = turns * np.sqrt(powers, dtype=np.float32)[None]
    channel = jnp.einsum("kl,...lrt->...krt", spread, taps, precision="highest")
    return channel.reshape(geometry.channel_shape)


def draw_rich(key: Array, geometry: Geometry, doppler: ArrayLike, delay_spread: float) -> Array:
    """Independent antennas, whose power falls exponentially with the delay."""
    delays = -delay_spread * np.log1p(-(np.arange(_TAPS) + 0.5) / _TAPS)
    return draw_taps(key, geometry, doppler, delays, np.full(_TAPS, 1 / _TAPS))
