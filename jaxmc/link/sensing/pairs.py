"""Pilots through pairs from two sets of beams: all pairs, or some."""

from dataclasses import dataclass, field, replace

import jax.numpy as jnp
from jax import Array

from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.link.sensing.base import Sensing, grid_energies
from jaxmc.prox.linalg import adjoint, product, scaled, squared_modulus


@register_pytree
@dataclass(frozen=True, eq=False)
class Pairs(Sensing):
    """S H = weights * (left^H H right), on each subcarrier.

    Attributes:
        left, right: (subcarriers or 1, elements, beams).
        orthogonal: The beams of each set are, so that the solve goes entry by entry.
    """

    left: Array = field(metadata=TRACED)
    right: Array = field(metadata=TRACED)
    orthogonal: bool

    def _by_band(self, matrix: Array, rows: int) -> Array:
        return matrix.reshape(-1, rows, matrix.shape[-1])

    def forward(self, matrix: Array) -> Array:
        channels = self._by_band(matrix, self.left.shape[1])
        samples = _sandwich(adjoint(self.left), channels, self.right)
        return scaled(samples, self.weights)

    def forward_product(self, rows: Array, columns: Array) -> Array:
        if len(self.right) > 1 or rows.shape[1] > self.right.shape[2]:
            return super().forward_product(rows, columns)
        rows = product(adjoint(self.left), self._by_band(rows, self.left.shape[1]))
        samples = product(rows.reshape(-1, rows.shape[2]), product(adjoint(columns), self.right[0]))
        return scaled(samples, self.weights)

    def adjoint(self, samples: Array) -> Array:
        weighted = self._by_band(scaled(samples, self.weights), self.left.shape[2])
        return _sandwich(self.left, weighted, adjoint(self.right))

    def forward_paths(self, rx: Array, tx: Array) -> Array:
        rows = product(adjoint(self.left), self._by_band(rx, self.left.shape[1]))
        columns = product(adjoint(self.right), self._by_band(tx, self.right.shape[1]))
        samples = rows[:, :, None] * columns.conj()[:, None]
        return scaled(samples.reshape(*self.weights.shape, -1), self.weights[:, :, None])

    def atom_energies(self, grid: AngleGrid) -> Array:
        rx = squared_modulus(grid.patterns(self.left.mT, True))
        tx = squared_modulus(grid.patterns(self.right.mT, False))
        weights = self._by_band(self.weights**2, self.left.shape[2])
        if len(rx) == len(tx) == 1:
            weights = weights.sum(axis=0, keepdims=True)
        return grid_energies(grid, product(rx.mT, product(weights, tx)).sum(axis=0))

    def through(self, rx_gains: Array, tx_gains: Array) -> "Pairs":
        rx, tx = jnp.atleast_2d(rx_gains, tx_gains)
        left, right = self.left * rx.conj()[:, :, None], self.right * tx.conj()[:, :, None]
        return replace(self, left=left, right=right, orthogonal=False)

    def mixed(self, rx: Array, tx: Array) -> "Pairs":
        left, right = product(adjoint(rx)[None], self.left), product(adjoint(tx)[None], self.right)
        return replace(self, left=left, right=right)

    @property
    def energies(self) -> Array:
        rows, columns = (squared_modulus(beams).sum(axis=1) for beams in (self.left, self.right))
        weights = self._by_band(self.weights**2, rows.shape[1])
        return (weights * rows[:, :, None] * columns[:, None]).reshape(self.weights.shape)

    @property
    def diagonal(self) -> bool:
        return self.orthogonal

    @property
    def all_pairs(self) -> bool:
        return self.orthogonal and len(self.left) == len(self.right) == 1

    def heard(self, vectors: Array, receive: bool) -> Array:
        (beams,) = self.left if receive else self.right
        return product(vectors.reshape(-1, len(beams)), beams.conj()).reshape(len(vectors), -1)


def _sandwich(left: Array, middle: Array, right: Array) -> Array:
    """left @ middle @ right on each subcarrier, with the results stacked as rows."""
    if len(middle) == 1:
        return product(product(left[0], middle[0]), right[0])
    if len(right) == 1:
        return product(product(left, middle).reshape(-1, middle.shape[2]), right[0])
    return product(product(left, middle), right).reshape(-1, right.shape[2])
