"""Conditioning blocks with the same pilots on their values, one beam at a time.

A beam's spectrum gives the variance of each (Doppler shift, stream, delay). All streams share the
pilots' covariance K, so the solve separates them, and nothing is despread first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.blocks import Atoms, Pattern, turns
from jaxmc.estimators.gaussian.model import Tally
from jaxmc.link.sensing.base import fixed_signs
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
    totals,
)

# Learning needs the inverse of K itself, which rounding spoils sooner than a solve.
_LEARNING_MARGIN = 8
_STEPS = 16  # of conjugate gradients, where the noise couples the beams


class Waves(NamedTuple):
    """Each atom's phases."""

    along: Array  # (subcarriers of a block, delays)
    by_lag: Array  # (lags from 1 - snapshots to snapshots - 1, shifts)
    lags: Array  # (symbols, symbols): the row of `by_lag` from one pilot symbol to another
    at_pilots: Array  # (symbols, shifts)

    @classmethod
    def of(cls, times: Array, atoms: Atoms, snapshots: int, width: int) -> "Waves":
        by_lag = turns(np.arange(1 - snapshots, snapshots), atoms.dopplers)
        lags, fine = times[None] - times[:, None] + snapshots - 1, min(width, 16)
        # A product of two short tables spares most of the sines.
        steps = (turns(-x, atoms.delays) for x in (np.arange(0, width, fine), np.arange(fine)))
        along = (next(steps)[:, None] * next(steps)[None]).reshape(-1, len(atoms.delays))
        return cls(along[:width], by_lag, lags, by_lag[times + snapshots - 1])

    @property
    def in_time(self) -> Array:
        return self.by_lag[len(self.by_lag) // 2 :]

    def fitted(self, gains: Array, pilots: Array) -> Array:
        """From (..., shifts, columns, streams x delays) to (..., symbols, columns, width)."""
        *others, shifts, columns, atoms = gains.shape
        by_symbol = product(self.at_pilots[None], gains.reshape(-1, shifts, columns * atoms))
        tones = product(by_symbol.reshape(-1, self.along.shape[1]), self.along.T)
        tones = tones.reshape(-1, len(pilots), columns, *pilots.mT.shape[1:])
        return (
            (tones * pilots.mT[None, :, None]).sum(axis=3).reshape(*others, *tones.shape[1:3], -1)
        )


def _each_beam(function: Callable[..., Any], *parts: Array) -> Any:
    if len(parts[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(*(part[0] for part in parts)))
    # One beam's matrices stay in the CPU's cache.
    together = None if jax.default_backend() == "cpu" else 32
    return jax.lax.map(lambda one: jax.checkpoint(function)(*one), parts, batch_size=together)


def _whitener(
    spectrum: Array, noise_var: Array, responses: Array, waves: Waves, margin: float
) -> tuple[Array, Array]:
    """The inverse factor of K, and the noise in K, which is enough to outweigh its rounding."""
    symbols, rank, _ = responses.shape
    size = symbols * rank
    correlations = product(waves.by_lag, spectrum + 0j)[waves.lags]
    weighted = (correlations[:, :, None] * responses[None]).reshape(symbols, size, -1)
    signal = product(weighted, adjoint(responses)).swapaxes(0, 1).reshape(size, size)
    rounding = margin * max(size, 100) * jnp.finfo(noise_var.dtype).eps
    noise_var += rounding * (jax.lax.stop_gradient(jnp.diagonal(signal).real.max()) + 1e-6)
    return inverse_factor(signal + noise_var * jnp.eye(size, dtype=noise_var.dtype)), noise_var


def _correlate(solutions: Array, responses: Array, waves: Waves) -> Array:
    """From (symbols x rank, n) to (shifts, n, streams x delays)."""
    symbols, rank, atoms = responses.shape
    by_symbol = product(solutions.reshape(symbols, rank, -1).mT, responses.conj())
    image = product(adjoint(waves.at_pilots), by_symbol.reshape(symbols, -1))
    return image.reshape(len(image), -1, atoms)


def tally_of(
    spectrum: Array, noise_var: Array, whole: Array, blocks: Array, pattern: Pattern, waves: Waves
) -> Tally:
    """`whole` is (symbols, width, beams, columns), and so many `blocks` of those are not zero."""
    responses, count = pattern.responses, pattern.heard
    symbols, rank, _ = responses.shape

    def of_beam(spectrum: Array, values: Array, whole: Array) -> Tally:
        whitener, level = _whitener(spectrum, noise_var, responses, waves, _LEARNING_MARGIN)
        inverse = hermitian_product(adjoint(whitener), adjoint(whitener))
        solutions = product(adjoint(whitener), product(whitener, values))
        through = product(inverse.reshape(-1, symbols, rank).swapaxes(0, 1), responses)
        pairs = (through.reshape(symbols, *responses.shape) * responses.conj()[None]).sum(axis=2)
        expected = product(adjoint(waves.by_lag[waves.lags.ravel()]), pairs.reshape(symbols**2, -1))
        images = _correlate(solutions, responses, waves)
        residual = energy(whole - waves.fitted(scaled(images, spectrum[:, None]), pattern.pilots))
        # A beam whose rounding hides the noise says little about that.
        weight = jax.lax.stop_gradient((noise_var + 1e-8) / (level + 1e-8)) ** 2
        tally = Tally(
            spectrum * squared_modulus(images).sum(axis=1),
            blocks * spectrum * jnp.abs(expected.real),
            weight * residual,
            blocks * weight * (count - symbols * rank + level * jnp.trace(inverse).real),
            blocks * weight * count,
        )
        return jax.tree.map(lambda part: jnp.where(jnp.isfinite(tally.spare), part, 0), tally)

    flat, shape = spectrum.reshape(*spectrum.shape[:2], -1), spectrum.shape
    each = flat, pattern.projected(whole), whole.transpose(2, 0, 3, 1)
    found, expected, *sums = _each_beam(of_beam, *each)
    return Tally(found.reshape(shape), expected.reshape(shape), *map(jnp.sum, sums))


class Conditioned(NamedTuple):
    """Gains are (beams, shifts, columns, streams x delays)."""

    means: Array
    errors: Array  # of channels that were drawn from the prior, and estimated in the same way
    spread: Array  # log det K of one block, over the beams
    misfit: Array  # values^H K^-1 values, over the beams and the blocks
    noise_alone: Array  # the same if the channel is zero, at a noise variance of 1


def conditioned(
    spectrum: Array,
    noise_var: Array,
    whole: Array,
    pattern: Pattern,
    waves: Waves,
    whiteners: Array | None,
    draws: int,
) -> Conditioned:
    """A `spectrum` that has one beam serves them all. `whiteners` are (width, beams, beams)."""
    responses, (symbols, width, beams, columns) = pattern.responses, whole.shape
    if shared := len(spectrum) < beams:
        whole = whole.reshape(symbols, width, 1, -1)
    spectrum = spectrum.reshape(*spectrum.shape[:2], -1)
    gains = fixed_signs(1, (*spectrum.shape[:2], draws, spectrum.shape[2]), whole)
    gains = scaled(gains, safe_sqrt(spectrum)[:, :, None])
    at_pilots = product(waves.at_pilots[None], gains.reshape(*gains.shape[:2], -1))
    drawn = product(responses[None], at_pilots.reshape(len(gains), symbols, draws, -1).mT)
    terms = spectrum, noise_var, whole, drawn.reshape(len(gains), -1, draws), pattern, waves
    solutions, fitted, levels, spread = _apart(*terms)
    if whiteners is not None:
        solutions, levels, spread = _coupled(*terms, whiteners, (solutions, fitted))
    images = jax.vmap(_correlate, (0, None, None))(solutions, responses, waves)
    means = scaled(images, spectrum[:, :, None])
    means, errors = means[:, :, :-draws], means[:, :, -draws:] - gains
    residual = whole - waves.fitted(means, pattern.pilots).transpose(1, 3, 0, 2)
    if whiteners is not None:
        residual, whole = (product(whiteners[None], part) for part in (residual, whole))
    misfit = total(totals(squared_modulus(residual), (0, 1, 3)) / levels)
    misfit += total(spectrum[:, :, None] * squared_modulus(images[:, :, :-draws]))
    if shared:
        means = jnp.moveaxis(means[0].reshape(len(means[0]), beams, columns, -1), 1, 0)
    return Conditioned(means, errors, spread * (beams if shared else 1), misfit, energy(whole))


def _spread(whitener: Array, level: Array) -> Array:
    """log det K, over that of the noise."""
    return -total(jnp.log(level * jnp.diagonal(whitener).real ** 2))


def _apart(
    spectrum: Array, noise_var: Array, whole: Array, drawn: Array, pattern: Pattern, waves: Waves
) -> tuple[Array, Array, Array, Array]:
    """In white noise: K^-1 values of the blocks and draws; their fit; each noise; log det K."""

    def of_beam(spectrum: Array, values: Array, drawn: Array, noise: Array) -> tuple[Array, ...]:
        whitener, level = _whitener(spectrum, noise_var, pattern.responses, waves, 1)
        targets = jnp.hstack([values, drawn + scaled(noise, jnp.sqrt(level))])
        spread = pattern.heard * jnp.log(level) + _spread(whitener, level)
        solutions = product(adjoint(whitener), product(whitener, targets))
        return solutions, targets - scaled(solutions, level), level, spread

    noise = fixed_signs(2, drawn.shape, drawn)
    solutions, fitted, levels, spread = _each_beam(
        of_beam, spectrum, pattern.projected(whole), drawn, noise
    )
    return solutions, fitted, levels, spread.sum()


def _coupled(
    spectrum: Array,
    noise_var: Array,
    whole: Array,
    drawn: Array,
    pattern: Pattern,
    waves: Waves,
    whiteners: Array,
    apart: tuple[Array, Array],
) -> tuple[Array, Array, Array]:
    """The same in noise with a covariance of its own on each subcarrier.

    Conjugate gradients solve for the channel at the pilots, x = S z, preconditioned by each beam's
    own solve. They carry z beside x, and so never invert S (Derber and Rosati, 1989). They converge
    slowly in an interferer's directions, so they start from the solution in the mean covariance.
    """
    used = (pattern.pilots != 0).any(axis=2).astype(noise_var.dtype)
    whiteners = scaled(whiteners[None], used[..., None, None] * jax.lax.rsqrt(noise_var))
    precision = product(adjoint(whiteners), whiteners)
    own = totals(jnp.diagonal(precision, axis1=2, axis2=3).real, (0, 1)) / used.sum().clip(1)

    def of_beam(spectrum: Array, level: Array) -> tuple[Array, ...]:
        whitener, level = _whitener(spectrum, level, pattern.responses, waves, 1)
        return whitener, level, _spread(whitener, level)

    factors, levels, spread = _each_beam(of_beam, spectrum, 1 / (own + 1e-6))

    def weighed(x: Array) -> Array:
        return pattern.projected(product(precision, pattern.lifted(x)))

    def inner(left: Array, right: Array) -> Array:
        return totals((left.conj() * right).real, (0, 1))[None, None]

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        z, left, towards_z, towards_x, before = state
        change = scaled(product(adjoint(factors), product(factors, left)), levels[:, None, None])
        change_x = scaled(left - change, levels[:, None, None])
        size = inner(left, change_x).clip(0)
        towards_z = change + scaled(towards_z, size / (before + 1e-20))
        towards_x = change_x + scaled(towards_x, size / (before + 1e-20))
        image = towards_z + weighed(towards_x)
        length = size / (jnp.abs(inner(towards_x, image)) + 1e-20)
        z, left = z + scaled(towards_z, length), left - scaled(image, length)
        return (z, left, towards_z, towards_x, size), None

    noise = fixed_signs(2, (*whole.shape[:3], drawn.shape[2]), drawn)
    drawn = weighed(drawn) + pattern.projected(product(adjoint(whiteners), noise))
    left = jnp.concatenate([pattern.projected(product(precision, whole)), drawn], axis=2)
    zero = jnp.zeros_like(left)
    start: Any = apart[0], left - apart[0] - weighed(apart[1]), zero, zero, inner(zero, zero) + 1
    solutions = jax.lax.scan(step, start, length=_STEPS)[0][0]
    spread = spread.sum() + len(levels) * pattern.heard * jnp.log(noise_var)
    return solutions, jnp.full_like(levels, noise_var), spread
