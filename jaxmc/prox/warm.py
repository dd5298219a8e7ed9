"""Singular value thresholding of a slowly changing matrix, from the last one's singular vectors.

The old vectors nearly diagonalise the new Gram matrix, and the Daleckii-Krein formula covers what
is left to first order. If that would leave too much, a few rotations bring them closer. The
error is estimated in every call, and the decomposition is made after all unless what will remain of
that error is near single precision's rounding.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from jaxmc.prox.linalg import Planes, adjoint, computed_once, one_at_a_time, product, scaled, total
from jaxmc.prox.singular import Spectrum, divided_differences, shrink_spectrum, spectrum_of

_State = TypeVar("_State")

_TOLERANCE = 1e-5
# Calls without a rotation are many, and their errors add up, so each gets this share of it.
_SHARE_UNTURNED = 0.25
# Keeps each angle below a seventh, since all pairs of vectors turn at once.
_DAMPING = 12
# A slow drift is steady, so a turn that overshoots by this share serves for more calls.
_LEAD = 1 / 3
# A decomposition costs four turns, and a turn seldom cuts the error by more than this.
_MOST_TURNS, _REACH = 4, 4.0
# The first iterates change too much to be worth a try.
_FIRST_TRY, _LONGEST_WAIT = 5, 8
_MOST_SLACK = 100
# Outside these limits the products save nothing: large matrices have crowded singular values.
_FEWEST_CALLS, _SHORTEST_SIDE, _LONGEST_SIDE = 40, 32, 80


class Basis(NamedTuple):
    """Left singular vectors as rows W, which are orthonormal but for the defect I - W W^H."""

    rows: Planes
    defect: tuple[Array, Array]  # its real and imaginary parts

    @classmethod
    def exact(cls, columns: Array) -> "Basis":
        # Flat, or LAPACK's layout would spread to the loop, at several transposes in each call.
        rows = computed_once(adjoint(columns).ravel()).reshape(columns.shape)
        return cls(Planes.split(rows), (jnp.zeros(rows.shape, rows.real.dtype),) * 2)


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
    def attempt(state: tuple[Array, Basis, Array]) -> tuple[Array, Basis, Array]:
        shrunk, basis, error = extrapolate(state[1], state[0], threshold, tolerance)
        return jnp.where(error / tolerance < 1, shrunk, state[0]), basis, error / tolerance

    def decompose(state: tuple[Array, Basis]) -> tuple[Array, Basis]:
        spectrum = spectrum_of(state[0], threshold, jnp.zeros_like(threshold))
        return product(spectrum.filter(), state[0]), Basis.exact(spectrum.vectors)

    due = start.wait <= 0
    tolerance = _TOLERANCE * jnp.minimum(1 + start.slack, _MOST_SLACK)
    untried = matrix, start.basis, jnp.full_like(threshold, jnp.inf)
    matrix, basis, miss = _only_if(due, attempt, untried)
    shrunk, basis = _only_if(~(miss < 1), decompose, (matrix, basis))
    # The wider the miss, the longer the iteration needs to settle.
    pause = jnp.fmin(jnp.maximum(2 * jnp.log2(miss) - 2, 0), _LONGEST_WAIT)
    wait, slack = jnp.where(due, pause, start.wait - 1), start.slack - start.forgetting
    return shrunk, WarmStart(basis, wait, jnp.maximum(slack, 0), start.forgetting)


def _only_if(condition: Array, change: Callable[[_State], _State], state: _State) -> _State:
    """A loop of at most one round works in place, where a branch copies what it passes on."""

    def once(pair: tuple[Array, _State]) -> tuple[Array, _State]:
        return ~pair[0], change(pair[1])

    return jax.lax.while_loop(lambda pair: pair[0], once, (condition, state))[1]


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

    rows: Planes
    squares: Array
    coupling: tuple[Array, Array]

    @classmethod
    def of(cls, basis: Basis, matrix: Planes) -> "_Rotated":
        rows = basis.rows @ matrix
        gram, (real, imag) = rows.gram(), basis.defect
        squares = jnp.diag(gram.real) * (1 + jnp.diag(real))
        means, on_diagonal = _means(squares), np.eye(len(squares), dtype=bool)
        real = jnp.where(on_diagonal, 0, gram.real + real * means)
        return cls(rows, squares, (real, gram.imag + imag * means))

    @property
    def gaps(self) -> Array:
        return self.squares[None, :] - self.squares[:, None]

    @property
    def error(self) -> Array:
        """Of the first order, at a threshold of 1, relative to the shrunk matrix."""
        kept = jnp.maximum(jnp.sqrt(self.squares) - 1, 0)
        return jnp.sqrt(_remainder(self) / ((kept**2).sum() + 1e-30))


def _squared(parts: tuple[Array, Array]) -> Array:
    return parts[0] ** 2 + parts[1] ** 2


def _sums(symmetric: Array) -> Array:
    """Of the rows. A product is faster than a reduction."""
    return jnp.matmul(jnp.ones(len(symmetric), symmetric.dtype), symmetric, precision="highest")


def _means(values: Array) -> Array:
    return (values[:, None] + values[None, :]) / 2


def extrapolate(
    basis: Basis, matrix: Array, threshold: Array, tolerance: Array
) -> tuple[Array, Basis, Array]:
    """The shrunk matrix, its basis, and the relative error, which is NaN out of range."""
    unit = Planes.split(scaled(matrix, 1 / threshold))

    def goes_on(state: tuple[Basis, _Rotated, Array, Array]) -> Array:
        _, _, error, turns = state
        wanted = tolerance * jnp.where(turns == 0, _SHARE_UNTURNED, 1)
        within_reach = (turns == 0) | (error < tolerance * _REACH ** (_MOST_TURNS - turns))
        return (error > wanted) & within_reach

    def turn(state: tuple[Basis, _Rotated, Array, Array]) -> tuple[Basis, _Rotated, Array, Array]:
        _, _, error, turns = state
        steady = (turns == 0) & (error < tolerance)
        better = _turn(*state[:2], _LEAD * steady.astype(error.dtype))
        rotated = _Rotated.of(better, unit)
        error = rotated.error + total(_squared(better.defect)) / 4
        return better, rotated, error, turns + 1

    first = _Rotated.of(basis, unit)
    start = basis, first, first.error, jnp.zeros_like(threshold)
    basis, rotated, error, _ = jax.lax.while_loop(goes_on, turn, start)
    one = jnp.ones_like(threshold)
    sigma = jnp.sqrt(jnp.maximum(rotated.squares, jnp.finfo(one.dtype).eps))
    ratio = jnp.minimum(1 / sigma, 1)
    slopes = divided_differences(Spectrum(one, matrix, sigma, one, ratio, 1 - ratio), 0 * one)
    real, imag = (
        coupling * slopes + defect * _means(1 - ratio)
        for coupling, defect in zip(rotated.coupling, basis.defect, strict=True)
    )
    inner = Planes.of(real + jnp.diag(1 - ratio), imag) @ rotated.rows
    shrunk = (basis.rows.transposed() @ inner.conj()).conj().joined()
    return scaled(shrunk, threshold), basis, error


def _turn(basis: Basis, rotated: _Rotated, lead: Array) -> Basis:
    """Jacobi rotations of all pairs of rows at once, which also make up for the last defect."""
    gaps, damping = rotated.gaps, _DAMPING * (1 + lead) ** 2
    slopes = (1 + lead) * gaps / (gaps**2 + damping * _squared(rotated.coupling) + 1e-30)
    angles = Planes.of(*(part * slopes for part in rotated.coupling))
    square, identity = angles.gram(), np.eye(len(gaps), dtype=gaps.dtype)
    real, imag = ((basis.defect[n] - square[n]) / 2 - angles[n] for n in range(2))
    rows = Planes.of(real + identity, imag) @ basis.rows
    gram = rows.gram()
    return Basis(rows, (identity - gram.real, -gram.imag))


def _remainder(rotated: _Rotated) -> Array:
    """The squared size of what the first order leaves out, at a threshold of 1."""
    coupled = _squared(rotated.coupling)
    above = rotated.squares > 1
    nearness = jax.lax.rsqrt(rotated.gaps**2 + coupled + 1e-30)
    # Second divided differences of the gain: large across its kink, small above, zero below.
    smooth = jnp.where(above, 3 / 8 / jnp.maximum(rotated.squares, 1) ** 2, 0)
    across = above[:, None] != above[None, :]
    curvature = jnp.where(across, nearness / 2, jnp.maximum(smooth[:, None], smooth[None, :]))
    second_order = (_sums(curvature**2 * coupled) * _sums(coupled)).sum()
    # The coupling can carry an eigenvalue over the kink although its diagonal entry stays put.
    overshoot = _sums(coupled * nearness) - jnp.abs(rotated.squares - 1)
    return second_order + (jnp.maximum(overshoot, 0) ** 2).sum() / 4
