"""Propagation paths, and the channel that they add up to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.link.arrays import Geometry, positions, responses
from jaxmc.prox.linalg import adjoint, product


class Paths(NamedTuple):
    """Propagation paths: H = sum of gain a_R(rx_angle) a_T(tx_angle)^H.

    Attributes:
        gains: Complex, shape (..., paths). Zero marks an unused slot.
        rx_angles: Radians from broadside, shape (..., paths, axes): one axis for a line, two
            (along rows, along columns) for a plane. The phase step is -pi sin(angle).
        tx_angles: The same at the transmitter.
    """

    gains: Array
    rx_angles: Array
    tx_angles: Array

    @property
    def found(self) -> Array:
        """The number of paths in use, per channel."""
        return (self.gains != 0).sum(axis=-1)


def path_responses(paths: Paths, geometry: Geometry) -> tuple[Array, Array]:
    return (
        responses(positions(geometry.rx), jnp.pi * jnp.sin(paths.rx_angles)),
        responses(positions(geometry.tx), jnp.pi * jnp.sin(paths.tx_angles)),
    )


def path_channel(paths: Paths, geometry: Geometry) -> Array:
    rx, tx = path_responses(paths, geometry)
    return product(rx * paths.gains[None, :], adjoint(tx))
