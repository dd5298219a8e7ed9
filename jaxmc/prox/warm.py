"""Singular value thresholding of a slowly changing matrix, from the last one's singular vectors.

The old vectors nearly diagonalise the new Gram matrix, and the Daleckii-Krein formula covers what
is left to first order. If that would leave too much, a few rotations bring them closer. The
error is estimated in every call, and the decomposition is made after all unless what will remain of
that error is near single precision's rounding.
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
# Calls without a rotation are many, and their errors add up, so each gets this share of it.
_SHARE_UNTURNED = 0.25
# Keeps each angle below a seventh, since all pairs of vectors turn at once.
_DAMPING = 12
# A decomposition costs four turns, and a turn seldom cuts the error by more than this.
_MOST_TURNS, _REACH = 4, 4.0
# The first iterates change too much to be worth a try.
_FIRST_TRY, _LONGEST_WAIT = 5, 8
_MOST_SLACK = 100
# Outside these limits the products save nothing: large matrices have crowded singular values.
_FEWEST_CALLS, _SHORTEST_SIDE, _LONGEST_SIDE = 40, 32, 80


class Basis(NamedTuple):
    """Left singular vectors as rows W, which are orthonormal but for the defect I - W W^H."""

    rows: Array
    defect: Array

    @classmethod
    def exact(cls, columns: Array) -> "Basis":
        return cls(adjoint(columns), jnp.zeros_like(columns))


class WarmStart(NamedTuple):
    """Singular vectors on the short side, and how many calls should pass before they are tried."""

    basis: Basis
    wait: Array
    slack: Array  # the tolerances by which this call's error may pass the tolerance
    forgetting: Array  # what the slack loses in each call


def first_start(like: Array, calls: int, forgetting: Array | float = 0.0) -> WarmStart | None:
    """For a sequence of this many matrices; None where warm starts do not pay.

    An iteration may make larger errors early if n more calls shrink them by 1 + `forgetting` n.
    """
    short, long = sorted(like.shape)
    pays = calls >= _FEWEST_CALLS and short >= _SHORTEST_SIDE and long <= _LONGEST_SIDE
    if not pays or like.dtype != jnp.complex64 or jax.default_backend() != "cpu":
        return None
    slack = forgetting * (calls - 1)
    figures = (jnp.asarray(figure, like.real.dtype) for figure in (_FIRST_TRY, slack, forgetting))
    return WarmStart(Basis.exact(jnp.eye(short, dtype=like.dtype)), *figures)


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
    def skip() -> tuple[Array, Basis, Array]:
        return matrix, start.basis, jnp.full_like(threshold, jnp.inf)

    def decompose() -> tuple[Array, Basis]:
        spectrum = spectrum_of(matrix, threshold, jnp.zeros_like(threshold))
        return product(spectrum.filter(), matrix), Basis.exact(spectrum.vectors)

    due = start.wait <= 0
    tolerance = _TOLERANCE * jnp.minimum(1 + start.slack, _MOST_SLACK)
    shrunk, basis, error = jax.lax.cond(
        due, lambda: extrapolate(start.basis, matrix, threshold, tolerance), skip
    )
    miss = error / tolerance
    shrunk, basis = jax.lax.cond(miss < 1, lambda: (shrunk, basis), decompose)
    # The wider the miss, the longer the iteration needs to settle.
    pause = jnp.fmin(jnp.maximum(2 * jnp.log2(miss) - 2, 0), _LONGEST_WAIT)
    wait, slack = jnp.where(due, pause, start.wait - 1), start.slack - start.forgetting
    return shrunk, WarmStart(basis, wait, jnp.maximum(slack, 0), start.forgetting)


@_shrink_wide.defjvp
def _shrink_wide_jvp(
    primals: tuple[WarmStart, Array, Array], tangents: tuple[WarmStart, Array, Array]
) -> tuple[tuple[Array, WarmStart], tuple[Array, WarmStart]]:
    # The derivative needs the decomposition anyway, and the start has no effect on the result.
    shrunk, change = jax.jvp(lambda *given: shrink_spectrum(*given)[0], primals[1:], tangents[1:])
    return (shrunk, primals[0]), (change, jax.tree.map(jnp.zeros_like, primals[0]))


class _Rotated(NamedTuple):
    """A basis times the matrix, with the diagonal and the rest of its Gram matrix.

    Those two are of the orthonormal basis (I + defect / 2) W, to first order.
    """

    rows: Array
    squares: Array
    coupling: Array

    @classmethod
    def of(cls, basis: Basis, matrix: Array) -> "_Rotated":
        rows = product(basis.rows, matrix)
        gram = hermitian_product(rows, rows)
        squares = jnp.diag(gram).real * (1 + jnp.diag(basis.defect).real)
        gram += scaled(basis.defect, _means(squares))
        return cls(rows, squares, jnp.where(jnp.eye(len(gram), dtype=bool), 0, gram))

    @property
    def gaps(self) -> Array:
        return self.squares[None, :] - self.squares[:, None]

    @property
    def error(self) -> Array:
        """Of the first order, at a threshold of 1, relative to the shrunk matrix."""
        kept = jnp.maximum(jnp.sqrt(self.squares) - 1, 0)
        return jnp.sqrt(_remainder(self) / ((kept**2).sum() + 1e-30))


def _means(values: Array) -> Array:
    return (values[:, None] + values[None, :]) / 2


def extrapolate(
    basis: Basis, matrix: Array, threshold: Array, tolerance: Array
) -> tuple[Array, Basis, Array]:
    """The shrunk matrix, its basis, and the relative error, which is NaN out of range."""
    unit = scaled(matrix, 1 / threshold)

    def goes_on(state: tuple[Basis, _Rotated, Array, Array]) -> Array:
        _, _, error, turns = state
        wanted = tolerance * jnp.where(turns == 0, _SHARE_UNTURNED, 1)
        within_reach = (turns == 0) | (error < tolerance * _REACH ** (_MOST_TURNS - turns))
        return (error > wanted) & within_reach

    def turn(state: tuple[Basis, _Rotated, Array, Array]) -> tuple[Basis, _Rotated, Array, Array]:
        better = _turn(*state[:2])
        rotated = _Rotated.of(better, unit)
        return better, rotated, rotated.error + energy(better.defect) / 4, state[3] + 1

    first = _Rotated.of(basis, unit)
    start = basis, first, first.error, jnp.zeros_like(threshold)
    basis, rotated, error, _ = jax.lax.while_loop(goes_on, turn, start)
    one = jnp.ones_like(threshold)
    sigma = jnp.sqrt(jnp.maximum(rotated.squares, jnp.finfo(one.dtype).eps))
    ratio = jnp.minimum(1 / sigma, 1)
    slopes = divided_differences(Spectrum(one, basis.rows, sigma, one, ratio, 1 - ratio), 0 * one)
    gains = scaled(rotated.coupling, slopes) + scaled(basis.defect, _means(1 - ratio))
    inner = product(gains + jnp.diag(1 - ratio), rotated.rows)
    return scaled(product(adjoint(basis.rows), inner), threshold), basis, error


def _turn(basis: Basis, rotated: _Rotated) -> Basis:
    """Jacobi rotations of all pairs of rows at once, which also make up for the last defect."""
    gaps, identity = rotated.gaps, jnp.eye(len(basis.rows), dtype=basis.rows.dtype)
    spread = gaps**2 + _DAMPING * squared_modulus(rotated.coupling)
    angles = scaled(rotated.coupling, gaps / (spread + 1e-30))
    second_order = scaled(basis.defect - hermitian_product(angles, angles), 0.5)
    rows = product(identity - angles + second_order, basis.rows)
    return Basis(rows, identity - hermitian_product(rows, rows))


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
