"""The maps that estimators are written against."""

import abc
import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.pytree import TRACED
from jaxmc.prox.linalg import (
    adjoint,
    computed_once,
    hermitian_product,
    product,
    safe_sqrt,
    scaled,
    squared_modulus,
    total,
    totals,
)

_MOST_STEPS = 60
# Directions that are measured this weakly, against the mean, count half as seen.
FAINT = 0.03


@dataclass(frozen=True, eq=False)
class Sensing(abc.ABC):
    """samples = S H + white noise, for one channel as a (subcarriers x rx, tx) matrix.

    Each sample is weight * u^H H v for a pair of vectors, and the mean sample has the power of one
    entry. Samples form a matrix, and are zero where their weight is.
    """

    weights: Array = field(metadata=TRACED)
    # Whether S only weights each entry, so that the samples lie as the channel does.
    entrywise: ClassVar[bool] = False

    @abc.abstractmethod
    def forward(self, matrix: Array) -> Array:
        """S."""

    @abc.abstractmethod
    def adjoint(self, samples: Array) -> Array:
        """The adjoint of S."""

    def forward_product(self, rows: Array, columns: Array) -> Array:
        """S of rows columns^H, which beams can take without forming it."""
        return self.forward(product(rows, adjoint(columns)))

    @abc.abstractmethod
    def forward_paths(self, rx: Array, tx: Array) -> Array:
        """S of each rx[:, p] tx[:, p]^H, along a last axis.

        Under squint `tx` has a block of rows for each matrix, as `rx` has.
        """

    @abc.abstractmethod
    def atom_energies(self, grid: AngleGrid) -> Array:
        """||S a||^2 for every atom, or one figure for all."""

    @abc.abstractmethod
    def through(self, rx_gains: Array, tx_gains: Array) -> Self:
        """The sensing of H by arrays that give diag(rx_gains) H diag(tx_gains)^H.

        Each is (subcarriers or 1, elements), or one row of that.
        """

    @abc.abstractmethod
    def mixed(self, rx: Array, tx: Array) -> "Sensing":
        """The sensing of H where the narrowband channel is rx H tx^H, for unitary rx and tx."""

    @property
    @abc.abstractmethod
    def energies(self) -> Array:
        """The diagonal of S S^H."""

    @property
    @abc.abstractmethod
    def diagonal(self) -> bool:
        """Whether S S^H has nothing else."""

    @property
    def all_pairs(self) -> bool:
        """Whether every receive beam meets every transmit beam, so the weights have rank one."""
        return False

    def end_gram(self, vectors: Array, receive: bool) -> Array:
        """Of one end's responses, as they are `heard`.

        The inner products of matrices of rank one are conj(the receiver's) times the
        transmitter's: exactly for `all_pairs`, and on average over masks for entries.
        """
        mask = squared_modulus(self.weights)
        shares = totals(mask, (1,)) if receive else totals(mask, (0,)) / (total(mask) + 1e-30)
        heard = scaled(self.heard(vectors, receive), safe_sqrt(shares)[None])
        return hermitian_product(heard, heard)

    def heard(self, vectors: Array, receive: bool) -> Array:
        """One end's responses (count, elements) in the samples' rows or columns, unweighted."""
        assert self.entrywise
        return vectors

    @property
    def observed(self) -> Array:
        return (self.weights != 0).astype(self.weights.real.dtype)

    @property
    def size(self) -> Array:
        return total(self.observed)

    def keeping(self, kept: Array) -> Self:
        return replace(self, weights=jnp.where(kept, self.weights, 0))

    def inverse(self, samples: Array, ridge: Array | float, start: Array | None = None) -> Array:
        """(S S^H + ridge)^-1 samples."""

        def apply(x: Array) -> Array:
            return self.forward(self.adjoint(x)) + scaled(x, ridge)

        factors = jax.lax.stop_gradient(1 / (self.energies + ridge))
        if self.diagonal:
            # Only as an equation does the solve have the right derivative in the beams.
            def divide(_: object, x: Array) -> Array:
                return scaled(x, factors)

            return jax.lax.custom_linear_solve(apply, samples, divide, divide)
        tolerance = float(jnp.finfo(factors.dtype).eps) ** 0.75
        return jax.scipy.sparse.linalg.cg(
            apply,
            samples,
            start,
            tol=tolerance,
            maxiter=_MOST_STEPS,
            M=lambda x: scaled(x, factors),
        )[0]

    def solve(self, values: Array, pull: Array, ridge: Array, last: Array) -> Array:
        """(S^H S + ridge)^-1 (S^H values + pull). `last` is a matrix near the answer."""
        centre = scaled(pull, 1 / ridge)
        start = None if self.diagonal else scaled(values - self.forward(last), 1 / ridge)
        return centre + self.adjoint(self.inverse(values - self.forward(centre), ridge, start))

    def back_project(self, samples: Array) -> Array:
        """The least matrix that gives these samples, but for faintly measured directions."""
        return scaled(self.adjoint(self.inverse(samples, FAINT)), 1 + FAINT)

    def dimensions(self) -> Array:
        """How many directions are measured: the rank of S, with faint ones counted in part."""
        if self.diagonal:
            return (1 + FAINT) * (self.energies / (self.energies + FAINT)).sum()
        probe = self.probe(0)
        return jnp.vdot(probe, self.forward(self.back_project(probe))).real

    def probe(self, seed: int) -> Array:
        """Fixed samples of modulus 1 and scattered phases, for estimating traces."""
        return scaled(fixed_phases(seed, self.weights.shape, self.weights.dtype), self.observed)


def fixed_phases(seed: Array | int, shape: tuple[int, ...], like: np.dtype) -> Array:
    """The same for every channel, so that no estimate depends on a key or on its batch."""
    key = jax.random.key(seed, impl="threefry2x32")
    turns = jax.random.uniform(key, shape, jnp.float32).astype(jnp.finfo(like).dtype)
    return jnp.exp(2j * np.pi * turns)


def fixed_signs(seed: Array | int, shape: tuple[int, ...], like: Array) -> Array:
    """As `fixed_phases`, but QPSK symbols, of which one word of the generator gives 16."""
    count, key = math.prod(shape), jax.random.key(seed, impl="threefry2x32")
    words = computed_once(jax.random.bits(key, (1, -(-count // 16)), jnp.uint32))
    bits = words >> jnp.arange(0, 32, 2, jnp.uint32)[:, None]
    parts = (jnp.where(bits & bit, 0.5**0.5, -(0.5**0.5)).astype(like.real.dtype) for bit in (1, 2))
    return jax.lax.complex(*parts).ravel()[:count].reshape(shape)


def grid_energies(grid: AngleGrid, per_direction: Array) -> Array:
    """From (rx atoms, tx atoms) to the whole grid: every delay is measured alike."""
    return jnp.tile(per_direction.ravel(), grid.size // per_direction.size)
