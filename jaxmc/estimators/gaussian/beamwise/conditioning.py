"""Conditioning one block on its pilots, one beam at a time.

A beam's spectrum gives the variance of each (Doppler shift, stream, delay). All streams share the
pilots' covariance K, so the solve separates them, and nothing is despread first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.blocks import Atoms, Block, turns
from jaxmc.estimators.gaussian.model import Tally
from jaxmc.link.sensing.base import fixed_phases
from jaxmc.prox.linalg import (
    adjoint,
    energy,
    hermitian_product,
    inverse_factor,
    product,
    safe_sqrt,
    scaled,
    squared_modulus,
    total,
)

# The error is measured on channels drawn from the prior: about this many beams of them in all.
_DRAWN_BEAMS, _FEWEST_DRAWS, _MOST_DRAWS = 128, 4, 32
# Learning needs the inverse of K itself, which rounding spoils sooner than a solve.
_LEARNING_MARGIN = 8


class Motion(NamedTuple):
    """Each Doppler shift's phase."""

    by_lag: Array  # (lags from 1 - snapshots to snapshots - 1, shifts)
    lags: Array  # (symbols, symbols): the row of `by_lag` from one pilot symbol to another
    at_pilots: Array  # (symbols, shifts)

    @classmethod
    def of(cls, times: Array, atoms: Atoms, snapshots: int) -> "Motion":
        by_lag = turns(np.arange(1 - snapshots, snapshots), atoms.dopplers)
        return cls(
            by_lag, times[None] - times[:, None] + snapshots - 1, by_lag[times + snapshots - 1]
        )


def _each_beam(function: Callable[..., Any], *parts: Array) -> Any:
    # One beam's matrices stay in the CPU's cache.
    together = None if jax.default_backend() == "cpu" else 32
    return jax.lax.map(lambda one: jax.checkpoint(function)(*one), parts, batch_size=together)


def _whitener(
    spectrum: Array, noise_var: Array, responses: Array, motion: Motion, margin: float
) -> tuple[Array, Array]:
    """The inverse factor of K, and the noise in K, which is enough to outweigh its rounding."""
    symbols, rank, _ = responses.shape
    size = symbols * rank
    correlations = product(motion.by_lag, spectrum + 0j)[motion.lags]
    weighted = (correlations[:, :, None] * responses[None]).reshape(symbols, size, -1)
    signal = product(weighted, adjoint(responses)).swapaxes(0, 1).reshape(size, size)
    rounding = margin * max(size, 100) * jnp.finfo(noise_var.dtype).eps
    noise_var += rounding * (jax.lax.stop_gradient(jnp.diagonal(signal).real.max()) + 1e-6)
    return inverse_factor(signal + noise_var * jnp.eye(size, dtype=noise_var.dtype)), noise_var


def _correlate(solutions: Array, responses: Array, motion: Motion) -> Array:
    """From (symbols x rank, n) to (shifts, n, streams x delays)."""
    symbols, rank, atoms = responses.shape
    by_symbol = product(solutions.reshape(symbols, rank, -1).mT, responses.conj())
    image = product(adjoint(motion.at_pilots), by_symbol.reshape(symbols, -1))
    return image.reshape(len(image), -1, atoms)


def _residual(gains: Array, whole_values: Array, block: Block, motion: Motion) -> Array:
    fitted = (block.whole_responses * product(motion.at_pilots, gains)[:, None]).sum(axis=2)
    return energy(whole_values - fitted)


def tally_of(spectrum: Array, noise_var: Array, block: Block, motion: Motion) -> Tally:
    responses = block.responses
    symbols, rank, _ = responses.shape

    def of_beam(spectrum: Array, values: Array, whole_values: Array) -> Tally:
        whitener, level = _whitener(spectrum, noise_var, responses, motion, _LEARNING_MARGIN)
        inverse = hermitian_product(adjoint(whitener), adjoint(whitener))
        solution = product(adjoint(whitener), product(whitener, values.reshape(-1, 1)))
        through = product(inverse.reshape(-1, symbols, rank).swapaxes(0, 1), responses)
        pairs = (through.reshape(symbols, *responses.shape) * responses.conj()[None]).sum(axis=2)
        by_lag = jax.ops.segment_sum(
            pairs.reshape(symbols**2, -1), motion.lags.ravel(), len(motion.by_lag)
        )
        image = _correlate(solution, responses, motion)[:, 0]
        residual = _residual(scaled(image, spectrum), whole_values, block, motion)
        # A beam whose rounding hides the noise says little about that.
        weight = jax.lax.stop_gradient((noise_var + 1e-8) / (level + 1e-8)) ** 2
        tally = Tally(
            spectrum * squared_modulus(image),
            spectrum * jnp.abs(product(adjoint(motion.by_lag), by_lag).real),
            weight * residual,
            weight * (block.pilots - symbols * rank + level * jnp.trace(inverse).real),
            weight * block.pilots,
        )
        return jax.tree.map(lambda part: jnp.where(jnp.isfinite(tally.spare), part, 0), tally)

    flat = spectrum.reshape(*spectrum.shape[:2], -1)
    found, expected, *sums = _each_beam(of_beam, flat, block.values, block.whole_values)
    shape = spectrum.shape
    return Tally(found.reshape(shape), expected.reshape(shape), *map(jnp.sum, sums))


def posterior_of(
    spectrum: Array, noise_var: Array, block: Block, motion: Motion, atoms: Atoms
) -> tuple[Array, ...]:
    """The mean and its error, as (subcarriers, snapshots, beams, streams).

    Then, summed over the beams, log det K and pilots^H K^-1 pilots.
    """
    beams, shifts, streams, delays = spectrum.shape
    responses, dtype = block.responses, block.values.dtype
    (symbols, rank, _), width = responses.shape, block.whole_values.shape[2]
    draws = min(max(_DRAWN_BEAMS // beams, _FEWEST_DRAWS), _MOST_DRAWS)
    in_time = motion.by_lag[len(motion.by_lag) // 2 :]
    along = turns(-np.arange(width), atoms.delays).T

    def of_beam(
        spectrum: Array, values: Array, whole_values: Array, phases: Array, noise: Array
    ) -> tuple[Array, ...]:
        whitener, level = _whitener(spectrum, noise_var, responses, motion, 1)
        gains = scaled(phases, safe_sqrt(spectrum)[:, None])
        at_pilots = product(motion.at_pilots, gains.reshape(shifts, -1))
        drawn = product(responses, at_pilots.reshape(symbols, draws, -1).mT).reshape(-1, draws)
        targets = jnp.hstack([values.reshape(-1, 1), drawn + scaled(noise, jnp.sqrt(level))])
        solutions = product(adjoint(whitener), product(whitener, targets))
        images = _correlate(solutions, responses, motion)
        means = scaled(images, spectrum[:, None])
        misfit = _residual(means[:, 0], whole_values, block, motion) / level
        misfit += total(spectrum * squared_modulus(images[:, 0]))
        spread = block.pilots * jnp.log(level) - total(
            jnp.log(level * jnp.diagonal(whitener).real ** 2)
        )
        means = means.at[:, 1:].add(-gains)
        by_delay = product(in_time, means.reshape(shifts, -1)).reshape(-1, delays)
        channels = product(by_delay, along).reshape(len(in_time), 1 + draws, streams, width)
        return channels[:, 0], squared_modulus(channels[:, 1:]).mean(axis=1), spread, misfit

    means, errors, *sums = _each_beam(
        of_beam,
        spectrum.reshape(beams, shifts, -1),
        block.values,
        block.whole_values,
        fixed_phases(1, (beams, shifts, draws, streams * delays), dtype),
        fixed_phases(2, (beams, symbols * rank, draws), dtype),
    )
    return means.transpose(3, 1, 0, 2), errors.transpose(3, 1, 0, 2), *map(jnp.sum, sums)
