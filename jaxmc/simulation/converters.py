"""Converters of few bits: uniform quantisers on I and Q."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.prox.linalg import safe_sqrt, squared_modulus

MOST_BITS = 16


@functools.cache
def best_step(bits: int) -> float:
    """The step of least squared error for a standard normal input (Max, 1960)."""
    from scipy.optimize import brentq  # slow to import
    from scipy.special import ndtr

    cells = np.arange(2 ** (bits - 1))

    def slope(step: float) -> float:
        """Of the error in the step, but for a factor."""
        edges, levels = np.append(cells * step, np.inf), cells + 0.5
        mass, moment = -np.diff(ndtr(-edges)), -np.diff(np.exp(-(edges**2) / 2))
        return float(levels @ (levels * step * mass - moment / math.sqrt(2 * math.pi)))

    return float(brentq(slope, 1 / len(cells), 8 / len(cells)))


def quantised(values: Array, observed: ArrayLike, bits: int) -> Array:
    """With no level at zero, and the best step for the mean power of the observed values."""
    power = squared_modulus(values).mean(where=jnp.broadcast_to(observed, values.shape))
    step, top = best_step(bits) * safe_sqrt(power / 2), 2 ** (bits - 1)

    def level(part: Array) -> Array:
        return (
            jnp.clip(jnp.floor(part / jnp.where(step > 0, step, 1)), -top, top - 1) + 0.5
        ) * step

    return jax.lax.complex(level(values.real), level(values.imag))
