"""Azimuth and elevation, as the tool that numbered an array's elements would give them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.geometry.arrays import AntennaArray
from jaxmc.link.geometry.axes import times
from jaxmc.link.geometry.manifolds import Positions

_LEFT, _UP, _DOWN = (0, 1, 0), (0, 0, 1), (0, 0, -1)
# A panel faces +x. The way in which its index rises along each entry of its shape.
_PANELS = {
    "jaxmc": (_UP, _LEFT),
    "sionna": (_DOWN, _LEFT),
    "matlab": (_DOWN, _LEFT),
    "quadriga": (_UP, _LEFT),
    "deepmimo": (_LEFT, _UP),
}


def _ways(array: AntennaArray) -> np.ndarray:
    return np.array(_PANELS[array.order] if len(array.shape) == 2 else [_LEFT], float)


def angles_towards(directions: Array, array: AntennaArray) -> Array:
    """The angles of `Paths` that give the response exp(-2 pi j r.d), for unit vectors d."""
    placed = isinstance(array._manifold, Positions)
    return jnp.arcsin(jnp.clip(directions if placed else times(directions, _ways(array).T), -1, 1))


def azimuth_and_elevation(angles: Array, array: AntennaArray, end: str) -> tuple[Array, Array]:
    """From the angles of `Paths`. What the array cannot see is put in front of it, and level."""
    if array.responses is not None or array._independent:
        raise ValueError(
            f"The {end} array, {array}, has no geometry, so its paths have no directions. "
            "Describe it by its shape or its positions."
        )
    expected = sum(axis.angle_count for axis in array._axes)
    if angles.shape[-1] != expected:
        raise ValueError(
            f"These paths have {angles.shape[-1]} {end} angles each, and {array} has {expected}. "
            "Give the array that they were found with."
        )
    # The tools have exp(+j r.d) at both ends. Here the receiver has exp(-j r.d), and the
    # transmitter its conjugate.
    sines = jnp.sin(angles) * (-1 if end == "rx" and array.order != "jaxmc" else 1)
    if isinstance(array._manifold, Positions):
        x, y, z = jnp.moveaxis(array._manifold.facing_front(sines), -1, 0)
    else:
        seen = times(sines, _ways(array) * (np.array(array.shape) > 1)[:, None])
        y, z = seen[..., 1], seen[..., 2]
        x = jnp.sqrt(jnp.maximum(1 - y**2 - z**2, 0))
    return jnp.arctan2(y, x), jnp.arctan2(z, jnp.hypot(x, y))
