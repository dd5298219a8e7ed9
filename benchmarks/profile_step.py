"""Where one iteration of the paper's algorithm spends its time on one core, at 64 x 64."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from timing import seconds

import jaxmc
from jaxmc.link.arrays import Geometry
from jaxmc.prox.linalg import adjoint, eigh, hermitian_product, product
from jaxmc.prox.warm import extrapolate
from jaxmc.runtime.cores import jit_for_worker, one_blas_thread

_SIDE, _REPEATS = 64, 100
_COLD = 39  # too few iterations for warm starts, so that each one decomposes


def _microseconds(step: Callable[[jax.Array], jax.Array], start: jax.Array) -> float:
    def repeated(matrix: jax.Array) -> jax.Array:
        # Each repeat depends on the last, so that XLA cannot hoist the work out of the loop.
        return jax.lax.fori_loop(0, _REPEATS, lambda _, x: start + 1e-3 * step(x), matrix)

    return _timed(repeated, start)


def _timed(function: Callable[[Any], Any], argument: Any, repeats: int = _REPEATS) -> float:
    compiled = jit_for_worker(function)
    with one_blas_thread():
        compiled(argument).block_until_ready()
        return round(seconds(lambda: compiled(argument), 0.5)[0] * 1e6 / repeats, 1)


def profile_iteration() -> dict[str, float]:
    _, batch = jaxmc.simulate(jax.random.key(0), jaxmc.Scenario(snr_db=20), 1)
    matrix, geometry = batch.values[0] / 16, Geometry((_SIDE,), (_SIDE,))
    whole = _timed(jaxmc.ADMM(iterations=_COLD), batch, _COLD)
    vectors = eigh(matrix @ adjoint(matrix))[1]

    def warm_step(x: jax.Array) -> jax.Array:
        shrunk, turned, error = extrapolate(x, matrix, jnp.float32(1))
        return 1e-3 * (shrunk + turned + error)

    def three_products(x: jax.Array) -> jax.Array:
        gram = hermitian_product(x, x)
        return product(hermitian_product(gram, gram), x)

    parts = {
        "eigendecomposition_us": _microseconds(lambda x: eigh(x)[1], matrix @ adjoint(matrix)),
        "three_products_us": _microseconds(three_products, matrix),
        "two_ffts_us": _microseconds(lambda x: geometry.ifft(1 + geometry.fft(x)), matrix),
    }
    large = jnp.ones((512, 512), jnp.float32) / 512
    return {
        "iteration_us": whole,
        **parts,
        "rest_us": round(whole - sum(parts.values()), 1),
        "warm_start_us": _microseconds(warm_step, vectors),
        # Seven real products: two in each Hermitian one, and three in the last.
        "products_gflops": round(7 * 2 * _SIDE**3 / parts["three_products_us"] / 1e3, 1),
        "machine_gflops": round(2 * 512**3 / _microseconds(lambda x: x @ x, large) / 1e3, 1),
    }
