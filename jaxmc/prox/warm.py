"""Singular value thresholding of a slowly changing matrix, from the last one's singular vectors.

The old vectors nearly diagonalise the new Gram matrix. One rotation brings them closer, and the
Daleckii-Krein formula covers what is left to first order. That takes ten matrix products, which
cost about half of a decomposition. Its error is estimated in every call, and the decomposition is
made after all unless what will remain of that error is near single precision's rounding.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from jaxmc.prox.linalg import (
    adjoint,
    energy,
    hermitian_product,
    one_at_a_time,
    product,
    scaled,
    squared_modulus,
)
from jaxmc.prox.singular import Spectrum, divided_differences, shrink_spectrum, spectrum_of

_TOLERANCE = 1e-5
# Keeps each angle below a tenth, since all pairs of vectors turn at once.
_DAMPING = 25
# The first iterates change too much to be worth a try.
_FIRST_TRY, _LONGEST_WAIT = 5, 8
# In nats a call: a little less than the rate at which the paper's iteration forgets an error.
_FORGETTING, _MOST_SLACK = 0.05, 5.0
# Outside these limits the products save nothing: large matrices have crowded singular values.
_FEWEST_CALLS, _SHORTEST_SIDE, _LONGEST_SIDE = 40, 32, 80


class WarmStart(NamedTuple):
    """Singular vectors on the short side, and how many calls should pass before they are tried."""

    vectors: Array
    wait: Array
    slack: Array  # the logarithm of the factor by which an error may pass the tolerance


def first_start(like: Array, calls: int, forgets: Array | bool = False) -> WarmStart | None:
    """For a sequence of this many matrices; None where warm starts do not pay.

    An iteration that `forgets` its early errors may make larger ones there.
    """
    short, long = sorted(like.shape)
    pays = calls >= _FEWEST_CALLS and short >= _SHORTEST_SIDE and long <= _LONGEST_SIDE
    if not pays or like.dtype != jnp.complex64 or jax.default_backend() != "cpu":
        return None
    slack = forgets * min(_FORGETTING * calls, _MOST_SLACK)
    figures = (jnp.asarray(figure, like.real.dtype) for figure in (_FIRST_TRY, slack))
    return WarmStart(jnp.eye(short, dtype=like.dtype), *figures)


def shrink_from(
    start: WarmStart | None, matrix: Array, threshold: ArrayLike
) -> tuple[Array, WarmStart | None]:
    """`svt(matrix, threshold)`, and the start for the next matrix."""
    if start is None:
        return shrink_spectrum(matrix, threshold)[0], None
    if matrix.shape[0] > matrix.shape[1]:
        shrunk, start = shrink_from(start, matrix.T, threshold)
        return shrunk.T, start
    return _shrink_wide(start, matrix, jnp.asarray(threshold, matrix.real.dtype))


@jax.custom_jvp
@one_at_a_time  # under vmap, every matrix would otherwise take both branches
def _shrink_wide(start: WarmStart, matrix: Array, threshold: Array) -> tuple[Array, WarmStart]:
    def skip() -> tuple[Array, Array, Array]:
        return matrix, start.vectors, jnp.full_like(threshold, jnp.inf)

    def decompose() -> tuple[Array, Array]:
        spectrum = spectrum_of(matrix, threshold, jnp.zeros_like(threshold))
        return product(spectrum.filter(), matrix), spectrum.vectors

    due = start.wait <= 0
    shrunk, vectors, error = jax.lax.cond(
        due, lambda: extrapolate(start.vectors, matrix, threshold), skip
    )
    miss = error / (_TOLERANCE * jnp.exp(start.slack))
    shrunk, vectors = jax.lax.cond(miss < 1, lambda: (shrunk, vectors), decompose)
    # The wider the miss, the longer the iteration needs to settle.
    pause = jnp.fmin(jnp.maximum(2 * jnp.log2(miss) - 2, 0), _LONGEST_WAIT)
    slack = jnp.maximum(start.slack - _FORGETTING, 0)
    return shrunk, WarmStart(vectors, jnp.where(due, pause, start.wait - 1), slack)


@_shrink_wide.defjvp
def _shrink_wide_jvp(
    primals: tuple[WarmStart, Array, Array], tangents: tuple[WarmStart, Array, Array]
) -> tuple[tuple[Array, WarmStart], tuple[Array, WarmStart]]:
    # The derivative needs the decomposition anyway, and the start has no effect on the result.
    shrunk, change = jax.jvp(lambda *given: shrink_spectrum(*given)[0], primals[1:], tangents[1:])
    return (shrunk, primals[0]), (change, jax.tree.map(jnp.zeros_like, primals[0]))


class _Rotated(NamedTuple):
    """Row vectors times the matrix, with the diagonal and the rest of its Gram matrix."""

    rows: Array
    squares: Array
    coupling: Array

    @classmethod
    def of(cls, vectors: Array, matrix: Array) -> "_Rotated":
        rows = product(vectors, matrix)
        gram = hermitian_product(rows, rows)
        return cls(rows, jnp.diag(gram).real, jnp.where(jnp.eye(len(gram), dtype=bool), 0, gram))

    @property
    def gaps(self) -> Array:
        return self.squares[None, :] - self.squares[:, None]


def extrapolate(vectors: Array, matrix: Array, threshold: Array) -> tuple[Array, Array, Array]:
    """The shrunk matrix, better vectors, and the relative error, which is NaN out of range."""
    unit = scaled(matrix, 1 / threshold)
    turned, skew = _turn(adjoint(vectors), _Rotated.of(adjoint(vectors), unit))
    vectors, rotated = adjoint(turned), _Rotated.of(turned, unit)

    one = jnp.ones_like(threshold)
    sigma = jnp.sqrt(jnp.maximum(rotated.squares, jnp.finfo(one.dtype).eps))
    ratio = jnp.minimum(1 / sigma, 1)
    slopes = divided_differences(Spectrum(one, vectors, sigma, one, ratio, 1 - ratio), 0 * one)
    inner = product(scaled(rotated.coupling, slopes) + jnp.diag(1 - ratio), rotated.rows)
    error = _remainder(rotated) / (energy(inner) + 1e-30) + skew
    return scaled(product(vectors, inner), threshold), vectors, jnp.sqrt(error)


def _turn(vectors: Array, rotated: _Rotated) -> tuple[Array, Array]:
    """Jacobi rotations of all pairs of rows at once. Also a bound on their squared skewness."""
    gaps, identity = rotated.gaps, jnp.eye(len(vectors), dtype=vectors.dtype)
    spread = gaps**2 + _DAMPING * squared_modulus(rotated.coupling)
    angles = scaled(rotated.coupling, gaps / (spread + 1e-30))
    vectors = product(identity - angles - scaled(hermitian_product(angles, angles), 0.5), vectors)
    # A Newton-Schulz step, which squares the defect.
    defect = identity - hermitian_product(vectors, vectors)
    return product(identity + scaled(defect, 0.5), vectors), energy(defect) ** 2 / 16


def _remainder(rotated: _Rotated) -> Array:
    """The squared size of what the first order leaves out, at a threshold of 1."""
    coupled = squared_modulus(rotated.coupling)
    above = rotated.squares > 1
    nearness = jax.lax.rsqrt(rotated.gaps**2 + coupled + 1e-30)
    # Second divided differences of the gain: large across its kink, small above, zero below.
    smooth = jnp.where(above, 3 / 8 / jnp.maximum(rotated.squares, 1) ** 2, 0)
    across = above[:, None] != above[None, :]
    curvature = jnp.where(across, nearness / 2, jnp.maximum(smooth[:, None], smooth[None, :]))
    # Faster than a reduction, and these matrices are symmetric.
    sums = functools.partial(jnp.matmul, jnp.ones_like(smooth), precision="highest")
    second_order = (sums(curvature**2 * coupled) * sums(coupled)).sum()
    # The coupling can carry an eigenvalue over the kink although its diagonal entry stays put.
    overshoot = sums(coupled * nearness) - jnp.abs(rotated.squares - 1)
    return second_order + (jnp.maximum(overshoot, 0) ** 2).sum() / 4
