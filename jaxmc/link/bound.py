"""The Cramer-Rao bound on the error of a channel made of a few paths."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmc.link.arrays import ArraySize, Geometry
from jaxmc.link.fisher import PathModel, centre_phase
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import Observation, check_shapes, flatten_batch
from jaxmc.link.paths import Paths
from jaxmc.prox.linalg import eigh, product, scaled, squared_modulus


def cramer_rao_bound_db(
    paths: Paths,
    observation: Observation,
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
) -> Float[Array, "*batch"]:
    """The least expected NMSE of an unbiased estimator that knows only the number of paths.

    One figure in dB per channel, for its own paths, mask and noise variance. It is infinite where
    the mask leaves a parameter undetermined.
    """
    check_shapes(observation)
    shape = np.shape(observation.values)
    geometry = Geometry.of(shape, rx_shape, tx_shape)
    if observation.noise_var is None:
        raise ValueError("The bound needs the noise variance. Give the observation a noise_var.")
    expected = [(*shape[:-2], paths.gains.shape[-1], len(array)) for array in geometry]
    if [paths.rx_angles.shape, paths.tx_angles.shape] != expected:
        raise ValueError(
            f"The paths' angles have shapes {paths.rx_angles.shape} and {paths.tx_angles.shape}, "
            f"not {expected[0]} and {expected[1]}. For planar arrays give rx_shape and tx_shape."
        )
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) - 2 :]), paths)
    return _bounds(flat, flatten_batch(observation), geometry).reshape(shape[:-2])


@functools.partial(jax.jit, static_argnums=2)
def _bounds(paths: Paths, observation: Observation, geometry: Geometry) -> Array:
    return jax.lax.map(lambda pair: _bound(pair[0], pair[1], geometry), (paths, observation))


def _bound(paths: Paths, observation: Observation, geometry: Geometry) -> Array:
    _, mask, noise_var = observation
    angles = jnp.concatenate([paths.rx_angles, paths.tx_angles], axis=-1).astype(mask.dtype)
    frequencies = jnp.pi * jnp.sin(angles)
    model = PathModel.at(geometry, paths.gains * centre_phase(geometry, frequencies), frequencies)
    whole, seen = model.gram(jnp.ones_like(mask)), model.gram(mask)

    # Parameters that do not move the channel (unused slots, coincident paths) are dropped by
    # working in an orthonormal basis of the directions in which it can move.
    used = jnp.tile(paths.gains != 0, len(whole) // len(paths.gains)) & (jnp.diag(whole) > 0)
    unit = jnp.where(used, jax.lax.rsqrt(jnp.diag(whole)), 0)
    sizes, directions = eigh(whole * jnp.outer(unit, unit))
    tolerance = 100 * jnp.finfo(mask.dtype).eps
    free = sizes > tolerance
    basis = scaled(unit[:, None] * directions, jnp.where(free, jax.lax.rsqrt(sizes), 0)[None, :])
    shares = eigh(product(basis.T, product(seen, basis)) - jnp.diag(1.0 - free))[0]
    # The dropped directions sit at -1 and come first, in both decompositions.
    variances = jnp.where(shares > tolerance, 1 / shares, jnp.inf)
    error = noise_var / 2 * jnp.where(free, variances, 0).sum()
    return decibels(error / squared_modulus(model.matrix()).sum())
