"""One fit for element errors and a radio's offsets: a gain, and perhaps a delay, along an axis."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.paths.element_gains import AXES, TONES, Along, Gains, unfolded
from jaxmc.estimators.setting import Setting
from jaxmc.link.geometry import Geometry
from jaxmc.link.problem import Problem
from jaxmc.link.sensing.entries import Entries
from jaxmc.prox.linalg import energy, scaled, squared_modulus

# These act on the values. The others act on the channel, behind any beams.
ON_VALUES = "snapshot", "symbol"
_OVERSAMPLING, _JUMP = 4, 2.0  # of the scan over delays, and the nats that another peak must gain


class Factor(NamedTuple):
    """gains exp(-j slopes (subcarrier - the band's middle)), for each member of an axis."""

    gains: Array  # (snapshots, 1, rows, columns), with 1 along the axes on which it is constant
    slopes: Array | None = None  # in the same shape, in radians per subcarrier

    def ramp(self, geometry: Geometry) -> Array:
        if self.slopes is None:
            return jnp.ones_like(self.gains)
        return jnp.exp(-1j * (self.slopes * _tones(geometry, self.slopes)))


Factors = dict[str, Factor]  # by the names of `AXES`


class Fitted(NamedTuple):
    factors: Factors
    spent: Array  # complex degrees of freedom
    doubt: Array  # the NMSE that the factors' own errors would add to an estimate


def gain_occam(fitted: Fitted) -> Array:
    """What the evidence pays for them, from the share of each gain that the pilots decided."""
    count = sum(factor.gains.size - 1 for factor in fitted.factors.values())
    return -count * jnp.log1p(-jnp.minimum(fitted.spent / max(count, 1), 1 - 1e-5))


def _tones(geometry: Geometry, like: Array) -> Array:
    count = geometry.subcarriers or 1
    return jnp.asarray(np.arange(count) - (count - 1) / 2, like.real.dtype).reshape(1, -1, 1, 1)


def wrapped(slopes: Array) -> Array:
    return (slopes + np.pi) % (2 * np.pi) - np.pi


def as_factors(gains: Gains) -> Factors:
    rx, tx = gains.rx.reshape(1, 1, -1, 1), gains.tx.conj().reshape(1, 1, 1, -1)
    return {"rx": Factor(rx), "tx": Factor(tx)}


def as_gains(factors: Factors) -> Gains:
    return Gains(factors["rx"].gains.ravel(), factors["tx"].gains.ravel().conj())


def product_of(factors: Factors, names: tuple[str, ...], geometry: Geometry) -> Array:
    """Of those of the named factors that there are, unfolded."""
    whole = jnp.ones((1,) * 4, next(iter(factors.values())).gains.dtype)
    for name in names:
        if name in factors:
            whole = whole * factors[name].gains * factors[name].ramp(geometry)
    return whole


def applied(factors: Factors, matrix: Array, geometry: Geometry, names: tuple[str, ...]) -> Array:
    return (unfolded(matrix, geometry) * product_of(factors, names, geometry)).reshape(matrix.shape)


def _steadied(problem: Problem, factors: Factors, geometry: Geometry) -> Problem:
    """Without the factors that act on the values. Their moduli become weights."""
    if not factors.keys() & ON_VALUES:
        return problem
    values, sensing, noise_var = problem
    whole = applied(factors, jnp.ones_like(values), geometry, ON_VALUES) + 1e-12
    sizes = jnp.abs(whole)
    sensing = replace(sensing, weights=scaled(sensing.weights, sizes))
    return Problem(values * scaled(whole.conj(), 1 / sizes), sensing, noise_var)


def behind(setting: Setting, factors: Factors, geometry: Geometry) -> Setting:
    """The same pilots, as a measurement of the channel that a perfect radio would see."""
    problem = _steadied(setting.problem, factors, geometry)
    if factors.keys() - ON_VALUES:
        rx, tx = (product_of(factors, (end,), geometry) for end in ("rx", "tx"))
        outer = unfolded(problem.values, geometry).shape[:2]
        rx, tx = (
            (part if part.shape[TONES] == 1 else jnp.broadcast_to(part, outer + part.shape[2:]))
            for part in (rx, tx.conj())
        )
        ends = rx.reshape(-1, rx.shape[2]), tx.reshape(-1, tx.shape[3])
        problem = problem._replace(sensing=problem.sensing.through(*ends))
    return setting._replace(problem=problem)


def fitted_factors(
    setting: Setting, matrix: Array, factors: Factors, spent: Array, geometry: Geometry
) -> Fitted:
    """Each in turn, drawn towards its mean as far as its spread over the noise warrants."""
    misfit = energy(_residual(setting.problem, matrix, factors, geometry))
    size = setting.problem.sensing.size
    noise_var = jnp.maximum(misfit / jnp.maximum(size - spent, 0.2 * size + 1e-3), 1e-10)
    spent, doubt = jnp.zeros_like(spent), jnp.zeros_like(spent)
    for name in (name for name in AXES if name in factors):
        others = factors | {name: Factor(jnp.ones_like(factors[name].gains))}
        values, along = _along(setting.problem, matrix, others, name, geometry)
        factor, taken, variance = _fitted(factors[name], values, along, noise_var, geometry)
        if name == "symbol":
            factor, taken = Factor(jnp.exp(1j * jnp.angle(factor.gains))), taken / 2
        else:
            doubt += variance
        factors, spent = factors | {name: factor}, spent + taken
    return Fitted(factors, jnp.clip(spent, 0, size), doubt)


def _residual(problem: Problem, matrix: Array, factors: Factors, geometry: Geometry) -> Array:
    values, sensing, _ = _steadied(problem, factors, geometry)
    return values - sensing.forward(applied(factors, matrix, geometry, ("rx", "tx")))


def misfit_with(problem: Problem, matrix: Array, factors: Factors, geometry: Geometry) -> Array:
    residual = _residual(problem, matrix, factors, geometry)
    return energy(residual) / jnp.maximum(problem.sensing.size, 1)


def _along(
    problem: Problem, matrix: Array, others: Factors, name: str, geometry: Geometry
) -> tuple[Array, Along]:
    matrix = applied(others, matrix, geometry, ("rx", "tx"))
    if name in ON_VALUES:
        matrix = applied(others, problem.sensing.forward(matrix), geometry, ON_VALUES)
        problem = problem._replace(sensing=Entries(problem.sensing.observed))
    else:
        problem = _steadied(problem, others, geometry)
    return problem.values, Along(problem.sensing, unfolded(matrix, geometry), AXES[name])


def _fitted(
    factor: Factor, values: Array, along: Along, noise_var: Array, geometry: Geometry
) -> tuple[Factor, Array, Array]:
    """The factor, the degrees of freedom that it takes, and its relative variance."""

    def shrunk(along: Along, residual: Array, own: Array) -> tuple[Array, Array, Array]:
        real = not jnp.iscomplexobj(own)

        def moved(pull: Array, ridge: Array) -> Array:
            change = along.solve(residual, pull.astype(values.dtype), ridge)
            return own + (change.real if real else change)

        energies = along.energies() + 1e-12
        free = moved(jnp.zeros_like(own), 0.1 * noise_var)
        centre, spread = gain_prior(free, energies / noise_var * (1 + real))
        ridge = noise_var / spread / (1 + real)
        taken = ((energies / (energies + ridge)).sum() - 1) / (1 + real)
        return (
            moved(centre - own, ridge),
            taken,
            (noise_var / (energies + ridge)).mean() / (1 + real),
        )

    def delayed(factor: Factor) -> Along:
        return along._replace(matrix=along.matrix * factor.ramp(geometry))

    if factor.slopes is not None:
        factor = _jumped(factor, values, delayed(factor), noise_var)
    own, at_delays = factor.gains.ravel(), along if factor.slopes is None else delayed(factor)
    gains, taken, variance = shrunk(at_delays, values - at_delays.forward(own), own)
    variance /= squared_modulus(gains).mean() + variance
    if factor.slopes is None:
        return Factor(gains.reshape(along.shape)), taken, variance
    # A Gauss-Newton step, in which the derivative in a slope takes the place of the channel.
    tones, old = _tones(geometry, gains), factor.slopes.ravel()
    turned = scaled(-1j * at_delays.matrix * gains.reshape(along.shape), tones)
    residual = values - at_delays.forward(gains)
    slopes, more, loose = shrunk(along._replace(matrix=turned), residual, old)
    slopes = old + jnp.clip(slopes - old, -np.pi / tones.size, np.pi / tones.size)
    variance += jnp.minimum(loose * (tones**2).mean(), 1)
    return Factor(gains.reshape(along.shape), slopes.reshape(along.shape)), taken + more, variance


def _jumped(factor: Factor, values: Array, along: Along, noise_var: Array) -> Factor:
    """Move each delay to a peak that fits clearly better, wherever that lies."""
    assert factor.slopes is not None
    gains, slopes = factor.gains.ravel(), factor.slopes.ravel()
    by_tone = along._replace(axes=tuple(sorted((TONES, *along.axes))))

    def each_tone(sums: Array) -> Array:
        return jnp.moveaxis(sums.reshape(by_tone.shape), TONES, -1).reshape(len(gains), -1)

    energies = each_tone(by_tone.energies())
    heard = each_tone(by_tone.adjoint(values - along.forward(gains)))
    heard += scaled(gains[:, None], energies)
    cells = _OVERSAMPLING * heard.shape[1]
    steps = jnp.asarray(-2 * np.pi * np.fft.fftfreq(cells), slopes.dtype)
    scores = squared_modulus(jnp.fft.fft(heard, cells))
    scores /= (energies.sum(axis=1, keepdims=True) + 1e-12) * noise_var
    # A prior with long tails keeps a member with few pilots from an alias far from all the rest.
    centre = jnp.median(slopes)
    width = 1.5 * jnp.median(jnp.abs(slopes - centre)) + 2 * np.pi / heard.shape[1]
    apart = wrapped(slopes[:, None] + steps[None] - centre)
    scores -= 1.5 * jnp.log1p((apart / width) ** 2)
    best = jnp.argmax(scores, axis=1)
    jumps = (scores.max(axis=1) > scores[:, 0] + _JUMP) & (best > 1) & (best < cells - 1)
    landed = centre + jnp.take_along_axis(apart, best[:, None], 1)[:, 0]
    return factor._replace(slopes=jnp.where(jumps, landed, slopes).reshape(along.shape))


def gain_prior(measured: Array, precisions: Array) -> tuple[Array, Array]:
    """The mean and the variance of the true gains, from estimates with these precisions."""
    shares = jnp.minimum(precisions, precisions.mean())
    shares /= shares.sum()
    centre = scaled(measured, shares).sum()
    spread = (shares * (squared_modulus(measured - centre) - 1 / precisions)).sum()
    return centre, jnp.maximum(spread, 0.02 / precisions.mean())
