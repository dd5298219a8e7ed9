"""The broad mixture of channels that general-purpose models are trained on."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.link.arrays import Geometry
from jaxmc.link.paths import path_channel
from jaxmc.simulation.channels import (
    Scattering,
    complex_normal,
    draw_clusters,
    draw_paths,
)

# Few clean paths, many rays of very unequal power, clusters, independent entries.
_SHARES = (0.3, 0.12, 0.54, 0.04)
_MOST_CLEAN_PATHS = 10
_MOST_RAYS = 64
_MOST_CLUSTERS = 24


def log_uniform(key: Array, low: float, high: float, shape: tuple[int, ...] = ()) -> Array:
    return jnp.exp(jax.random.uniform(key, shape, jnp.float32, math.log(low), math.log(high)))


def draw_mixed(key: Array, geometry: Geometry) -> Array:
    """One channel of a random kind, with unit expected power per entry."""
    kind_key, key = jax.random.split(key)
    kind = jax.random.categorical(kind_key, jnp.log(jnp.array(_SHARES, jnp.float32)))
    return jax.lax.switch(
        kind,
        [
            lambda: _rays(key, geometry, 1, _MOST_CLEAN_PATHS, 0.0),
            lambda: _rays(key, geometry, 3, _MOST_RAYS, 14.0),
            lambda: _clusters(key, geometry),
            lambda: complex_normal(key, geometry.matrix_shape),
        ],
    )


def _rays(key: Array, geometry: Geometry, fewest: int, most: int, power_std_db: float) -> Array:
    path_key, count_key, power_key, spread_key = jax.random.split(key, 4)
    paths = draw_paths(path_key, geometry, most)
    used = jnp.arange(1, most + 1) <= log_uniform(count_key, fewest, most + 1)
    std_db = power_std_db * jax.random.uniform(spread_key, (), jnp.float32, 0.3, 1.0)
    powers = used * 10 ** (std_db * jax.random.normal(power_key, (most,), jnp.float32) / 10)
    gains = paths.gains * jnp.sqrt(2 * powers / powers.sum())
    return path_channel(paths._replace(gains=gains), geometry)


def _clusters(key: Array, geometry: Geometry) -> Array:
    keys = iter(jax.random.split(key, 8))

    def uniform(low: float, high: float, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.uniform(next(keys), shape, jnp.float32, low, high)

    ray_spread = log_uniform(next(keys), 0.5, 25, (2,))
    cluster_spread = log_uniform(next(keys), 8, 90, (2,))
    centre = uniform(-60, 60, (2,))
    k_factor = 10 ** (uniform(-3, 18) / 10)
    scattering = Scattering(
        clusters=jnp.floor(uniform(1, math.sqrt(_MOST_CLUSTERS + 1)) ** 2),
        ray_spread=(ray_spread[0], ray_spread[1]),
        line_of_sight_share=(uniform(0, 1) < 0.35) * k_factor / (1 + k_factor),
        power_std_db=uniform(2, 11),
        cluster_spread=(cluster_spread[0], cluster_spread[1]),
        centre=(centre[0], centre[1]),
    )
    return path_channel(draw_clusters(next(keys), geometry, scattering, _MOST_CLUSTERS), geometry)
