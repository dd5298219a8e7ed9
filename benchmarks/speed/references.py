"""The paper's algorithm as it would be written without this library, for timing against."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

RHO = 0.005


def _step(xp: Any, state: Any, values: Any, mask: Any, tau_h: Any, tau_s: Any) -> tuple[Any, ...]:
    _, y, x, c, z1, z2 = state
    left, sigma, right = xp.linalg.svd(y - z1 / RHO, full_matrices=False)
    h = (left * xp.maximum(sigma - tau_h / RHO, 0)[..., None, :]) @ right
    y = (values + z1 - z2 + RHO * (h + c + x)) / (mask + 2 * RHO)
    beams = xp.fft.ifft(y - c + z2 / RHO, axis=-2, norm="ortho")
    beams = xp.fft.fft(beams, axis=-1, norm="ortho")
    real, imag = (p - xp.clip(p, -tau_s / RHO, tau_s / RHO) for p in (beams.real, beams.imag))
    x = xp.fft.ifft(xp.fft.fft(real + 1j * imag, axis=-2, norm="ortho"), axis=-1, norm="ortho")
    c = RHO / (RHO + 1) * (y - x + z2 / RHO)
    return h, y, x, c, z1 + RHO * (h - y), z2 + RHO * (y - x - c)


def numpy_admm(
    values: np.ndarray, mask: np.ndarray, rho: float, tau_h: np.ndarray, tau_s: float
) -> np.ndarray:
    """100 iterations on a batch, in double precision with FFTs."""
    assert rho == RHO
    state = (np.zeros(values.shape, complex),) * 6
    for _ in range(100):
        state = _step(np, state, values, mask, tau_h[:, None], tau_s)
    return state[0]


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def plain_jax_admm(values: jax.Array, mask: jax.Array, tau_s: float) -> jax.Array:
    """jit(vmap(scan)) over jnp.linalg.svd, in single precision."""
    tau_h = RHO * jnp.linalg.norm(values, 2)

    def iterate(state: Any, _: None) -> tuple[Any, None]:
        return _step(jnp, state, values, mask, tau_h, tau_s), None

    return jax.lax.scan(iterate, (jnp.zeros_like(values),) * 6, length=100)[0][0]
