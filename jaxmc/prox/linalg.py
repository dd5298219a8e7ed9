"""Dense linear algebra, arranged for XLA's CPU back end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

# Below this inner size, splitting into real parts costs more than the faster kernel saves.
_SMALLEST_REAL_PRODUCT = 32
# In multiplications. A thin product with more is faster as one real product of twice the size.
_LARGEST_COMPLEX_PRODUCT = 2**15
_LARGEST_PLAIN_SUM, _LANES = 128, 32


def adjoint(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def squared_modulus(x: Array) -> Array:
    """|x|^2, with a finite derivative at zero."""
    return x.real**2 + x.imag**2


def total(x: Array) -> Array:
    """The sum of a real array, as a product with ones.

    On a matrix with short rows, LLVM writes XLA's own sum out entry by entry. That runs slowly,
    and with AVX2 each such sum takes seconds to compile.
    """
    if x.size <= _LARGEST_PLAIN_SUM:
        return x.sum()
    rows = x.reshape(-1, x.shape[-1] if x.size % _LANES else _LANES)
    return _plain_product(jnp.ones(len(rows), x.dtype), rows).sum()


def mean_of(x: Array) -> Array:
    return total(x) / x.size


def totals(x: Array, axes: tuple[int, ...]) -> Array:
    """`total` over some axes, of a real or complex array."""
    if x.size <= _LARGEST_PLAIN_SUM:
        return x.sum(axes)
    if jnp.iscomplexobj(x):
        return jax.lax.complex(totals(x.real, axes), totals(x.imag, axes))
    ones = jnp.ones([x.shape[axis] for axis in axes], x.dtype)
    return jnp.tensordot(x, ones, (axes, tuple(range(len(axes)))), precision="highest")


def count_of(flags: Array) -> Array:
    """How many are True, by `total`."""
    return total(flags.astype(jnp.float32))


def largest(x: Array, axes: int | None = None) -> Array:
    """The maximum over all axes, or over so many last ones.

    The first step keeps XLA from undoing the flattening: see `total`.
    """
    flat = x.reshape(*x.shape[: -axes if axes else 0], -1)
    if (count := flat.shape[-1]) > _LARGEST_PLAIN_SUM:
        flat = jnp.maximum(flat[..., : (count + 1) // 2], flat[..., count // 2 :])
    return flat.max(axis=-1)


def energy(x: Array) -> Array:
    """The squared Frobenius norm."""
    return total(squared_modulus(x))


def scaled(x: Array, factor: Array | float) -> Array:
    """x times a real factor, without promoting the factor to complex."""
    if not jnp.iscomplexobj(x):
        return x * factor
    return jax.lax.complex(x.real * factor, x.imag * factor)


def computed_once(x: Array) -> Array:
    """x, kept in memory. XLA would else repeat the work behind it for each element that it reaches.

    Fusion passes through `optimization_barrier` on the CPU, but not through a branch.
    """
    return jax.lax.cond(jnp.isnan(x.ravel()[0]), lambda: x + 0 * x, lambda: x) if x.size else x


def peak(matrix: Array) -> Array:
    """A scale that keeps squares of the last two axes in range; 1 for a zero matrix."""
    parts = jnp.maximum(jnp.abs(matrix.real), jnp.abs(matrix.imag))
    size = largest(jax.lax.stop_gradient(parts), 2)
    return jnp.where(size > 0, size, 1)


def _plain_product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


class Planes(NamedTuple):
    """A complex matrix as its two parts and their sum, with which a product is three real ones."""

    real: Array
    imag: Array
    both: Array

    @classmethod
    def of(cls, real: Array, imag: Array) -> "Planes":
        return cls(real, imag, real + imag)

    @classmethod
    def split(cls, matrix: Array) -> "Planes":
        return cls.of(matrix.real, matrix.imag)

    def joined(self) -> Array:
        return jax.lax.complex(self.real, self.imag)

    def conj(self) -> "Planes":
        return self.of(self.real, -self.imag)

    def transposed(self) -> "Planes":
        return Planes(*(plane.mT for plane in self))

    def __matmul__(self, other: "Planes") -> "Planes":
        real, imag, both = map(_plain_product, self, other)
        return Planes(real - imag, both - real - imag, both - 2 * imag)

    def gram(self) -> "Planes":
        """self @ self^H, from two real products."""
        mixed = _plain_product(self.imag, self.real.mT)
        mirrored = computed_once(mixed.mT)
        return self.of(_plain_product(self.both, self.both.mT) - mixed - mirrored, mixed - mirrored)


def product(left: Array, right: Array) -> Array:
    """left @ right at full precision. Large complex products run as real ones."""
    (rows, inner), columns = left.shape[-2:], right.shape[-1]
    if not (jnp.iscomplexobj(left) and jnp.iscomplexobj(right)):
        return _plain_product(left, right)
    if min(rows, inner, columns) >= _SMALLEST_REAL_PRODUCT:
        return (Planes.split(left) @ Planes.split(right)).joined()
    if rows * inner * columns <= _LARGEST_COMPLEX_PRODUCT or min(rows, inner, columns) < 8:
        return _plain_product(left, right)
    stacked = jnp.concatenate([left.real, left.imag], axis=-2)
    blocks = _plain_product(stacked, jnp.concatenate([right.real, right.imag], axis=-1))
    (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=-1) for half in jnp.split(blocks, 2, axis=-2))
    return jax.lax.complex(rr - ii, ri + ir)


def hermitian_product(left: Array, right: Array) -> Array:
    """left @ right^H where that is Hermitian, as two real products in one."""
    if min(left.shape[-2:]) < _SMALLEST_REAL_PRODUCT or not jnp.iscomplexobj(left):
        return product(left, adjoint(right))
    # The real part is symmetric and the imaginary part is skew, so their sum holds both.
    both = jnp.matmul(
        jnp.concatenate([left.real, left.imag], axis=-1),
        jnp.concatenate([right.real - right.imag, right.real + right.imag], axis=-1).mT,
        precision="highest",
    )
    return jax.lax.complex((both + both.mT) / 2, (both - both.mT) / 2)


def one_at_a_time(decompose: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` loop over a LAPACK call on the CPU.

    jaxlib spreads a batched call over XLA's thread pool and blocks on it, from a thread of that
    same pool. Two such calls at once can deadlock it; single matrices never enter the pool.
    """
    looped = sequential_vmap(decompose)

    def call(*arrays: Any) -> Any:
        return (looped if jax.default_backend() == "cpu" else decompose)(*arrays)

    return call


@one_at_a_time
def eigh(hermitian: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors as columns. Not differentiable."""
    vectors, values = jax.lax.linalg.eigh(hermitian, symmetrize_input=False)
    return values, vectors


@jax.custom_jvp
@one_at_a_time
def solve_positive(matrix: Array, right_side: Array) -> Array:
    """Solve with a positive definite matrix; NaN if it is not."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right_side)


@solve_positive.defjvp
def _(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    solution, whitener = solve_positive(*primals), inverse_factor(primals[0])
    left = _plain_product(whitener, changes[1] - _plain_product(changes[0], solution))
    return solution, _plain_product(adjoint(whitener), left)


@jax.custom_jvp
@one_at_a_time
def inverse_factor(matrix: Array) -> Array:
    """L^-1 for a positive definite matrix L L^H; NaN if it is not."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True)


@inverse_factor.defjvp
def _(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    whitener = inverse_factor(*primals)
    white = product(product(whitener, changes[0]), adjoint(whitener))
    # L^-1 dL is the triangle that makes `white` with its own adjoint.
    triangle = jnp.tri(len(white), dtype=white.dtype) - jnp.eye(len(white), dtype=white.dtype) / 2
    return whitener, -product(white * triangle, whitener)


def spectral_norm(matrix: Array) -> Array:
    """The largest singular value of one matrix, with a finite derivative everywhere."""
    wide = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    scale = peak(wide)
    wide = scaled(wide, 1 / scale)
    _, vectors = eigh(jax.lax.stop_gradient(product(wide, adjoint(wide))))
    # The norm is stationary in its own singular vector, which therefore needs no derivative.
    return scale * safe_sqrt(energy(product(adjoint(vectors[:, -1:]), wide)))


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
