"""Unknown gains along one axis of the pilots, given the channel that would be seen without them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import Shape
from jaxmc.link.problem import Problem
from jaxmc.link.sensing.base import Sensing
from jaxmc.prox.linalg import energy, scaled, squared_modulus, totals

_STEPS = 8
# The axes of (snapshots, subcarriers, rows, columns) along which each kind of gain changes.
AXES = {"rx": (2,), "tx": (3,), "snapshot": (0,), "symbol": (0, 3)}
TONES = 1


class Gains(NamedTuple):
    """H = diag(rx) M diag(tx)^H."""

    rx: Array
    tx: Array

    def applied(self, matrix: Array) -> Array:
        return matrix * jnp.outer(jnp.tile(self.rx, len(matrix) // len(self.rx)), self.tx.conj())


def unfolded(matrix: Array, geometry: Geometry) -> Array:
    """A channel's matrix, or its samples, as (snapshots, subcarriers, rows, columns)."""
    tones = geometry.subcarriers or 1
    return matrix.reshape(geometry.matrices // tones, tones, -1, matrix.shape[-1])


class Along(NamedTuple):
    """The pilots as a linear map of the gains along some axes, with all else held fixed."""

    sensing: Sensing
    matrix: Array  # unfolded
    axes: tuple[int, ...]

    @classmethod
    def of(
        cls, sensing: Sensing, matrix: Array, gains: Gains, geometry: Geometry, end: str
    ) -> "Along":
        """Of one array's gains. Those of the transmitter come without their conjugate."""
        others = gains._replace(**{end: jnp.ones_like(getattr(gains, end))})
        return cls(sensing, unfolded(others.applied(matrix), geometry), AXES[end])

    @property
    def shape(self) -> Shape:
        return tuple(n if axis in self.axes else 1 for axis, n in enumerate(self.matrix.shape))

    def forward(self, gains: Array) -> Array:
        matrix = self.matrix * gains.reshape(self.shape)
        return self.sensing.forward(matrix.reshape(-1, matrix.shape[-1]))

    def adjoint(self, samples: Array) -> Array:
        image = self.sensing.adjoint(samples).reshape(self.matrix.shape)
        return self._sums(image * self.matrix.conj())

    def energies(self) -> Array:
        """The diagonal of the normal equations: exact on entries, and its mean through beams."""
        power = squared_modulus(self.matrix)
        if self.sensing.entrywise:
            return self._sums(power * self.sensing.energies.reshape(power.shape))
        matrices = math.prod(power.shape[:2])
        heard = self.sensing.observed.reshape(matrices, -1).sum(axis=1) * (matrices / power.size)
        return self._sums(power * heard.reshape(*power.shape[:2], 1, 1))

    def solve(self, residual: Array, pull: Array, ridge: Array) -> Array:
        """The change c that minimises ||residual - forward(c)||^2 + ridge ||c - pull||^2."""
        target = self.adjoint(residual) + scaled(pull, ridge)
        factors = 1 / (self.energies() + ridge)
        if self.sensing.entrywise:
            return scaled(target, factors)
        normal = self._normal()
        return jax.scipy.sparse.linalg.cg(
            lambda change: normal(change) + scaled(change, ridge),
            target,
            maxiter=_STEPS,
            M=lambda x: scaled(x, factors),
        )[0]

    def _normal(self) -> Callable[[Array], Array]:
        """`adjoint` of `forward`. Where an element's part has rank one, that is a small matrix."""
        one_matrix = self.matrix.shape[:2] == (1, 1) and self.axes in (AXES["rx"], AXES["tx"])
        if not (self.sensing.all_pairs and one_matrix):
            return lambda gains: self.adjoint(self.forward(gains))
        matrix, own = self.matrix[0, 0], jnp.eye(math.prod(self.shape), dtype=self.matrix.dtype)
        rx, tx = (own, matrix.conj()) if self.axes == AXES["rx"] else (matrix.T, own)
        gram = self.sensing.end_gram(rx, True).conj() * self.sensing.end_gram(tx, False)
        return lambda gains: totals(gram * gains[None], (1,))

    def _sums(self, terms: Array) -> Array:
        others = tuple(axis for axis in range(4) if axis not in self.axes)
        return totals(terms, others).ravel()


def unit_gains(geometry: Geometry, like: Array) -> Gains:
    return Gains(*(jnp.ones(array.elements, like.dtype) for array in geometry))


def gain_errors_shown(problem: Problem, matrix: Array, geometry: Geometry) -> Array:
    """The residual's energy that element gains would explain, in deviations beyond chance."""
    sensing, gains = problem.sensing, unit_gains(geometry, matrix)
    residual = problem.values - sensing.forward(matrix)
    level = energy(residual) / jnp.maximum(sensing.size, 1) + 1e-30
    excess, freedom = jnp.zeros_like(level), 0
    for end, own in gains._asdict().items():
        along = Along(sensing, unfolded(matrix, geometry), AXES[end])
        change = along.solve(residual, jnp.zeros_like(own), level + 1e-12)
        # A cluster's spread changes the gains smoothly along the array, and element errors do not.
        smooth = jnp.abs(jnp.vdot(change[1:], change[:-1])) / (
            squared_modulus(change).sum() + 1e-30
        )
        rough = jnp.clip(1.6 - 2 * smooth, 0, 1)
        excess += rough * (jnp.vdot(along.adjoint(residual), change).real - len(own) * level)
        freedom += len(own)
    return excess / level / freedom**0.5
