"""Values that a converter clipped or quantised. Each says only in which interval it lies.

Expectation propagation (Minka, 2001) turns the intervals into values in Gaussian noise, about what
the last fit expected. The next fit then runs on those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.stages import stage
from jaxmc.link.observation import AnyObservation
from jaxmc.prox.linalg import largest, scaled, squared_modulus, total

_TIE = 1 - 1e-5
_LEAST_TIED, _FEWEST_TIED = 0.02, 4
_NEXT_LEVEL = 0.3  # of the limit. Two bits have a third, and what stands further out is an outlier.
_JUNK = 1e-6  # the chance of a value that has nothing to do with the fit
_DEVIATIONS = np.logspace(-3, 0, 31)  # of a part about its fit, over the limit
_GUESSED = 0.12  # the NMSE of clipped clusters over the share that was clipped, as simulated
_RATES = 0.4, 0.8  # the least and the most by which one step is taken to follow another
_SCALE_DOUBT = (1 - 2 / np.pi) ** 2  # one bit shows no scale, and has this gain


class Limits(NamedTuple):
    tied: Any  # whether many values share the largest part or modulus, as noise never lets them
    polar: Any  # whether that is the modulus


def limits_of(values: Any, count: Any, xp: Any) -> Limits:
    """`values` are zero where they were not observed."""
    top, add = (np.max, np.count_nonzero) if xp is np else (largest, lambda x: total(1.0 * x))
    real, imag = xp.abs(values.real), xp.abs(values.imag)
    least, found = xp.maximum(_LEAST_TIED * count, _FEWEST_TIED), []
    for sizes in xp.maximum(real, imag), xp.abs(values):
        limit = _TIE * top(sizes)
        ties = add(sizes > limit)
        near = (ties == count) | (top(sizes * (sizes <= limit)) > _NEXT_LEVEL * limit)
        found.append((ties >= least) & near)
    in_parts = found[0] & (
        xp.minimum(top(real), top(imag)) > _TIE * xp.maximum(top(real), top(imag))
    )
    return Limits(in_parts | (found[1] & (ties < count)), ~in_parts)


class Imputed(NamedTuple):
    values: Array
    noise_var: Array  # that they have beyond the noise itself
    clipped: Array  # True at the values that met the limit, unless all are quantised
    quantised: Array
    left_out: Array  # whether the next fit must do without the clipped values
    fit: Array  # the values that they were drawn towards
    moved: Array  # the share of its energy by which that differs from the one before, if any
    unsettled: Array  # and by which the next one will still differ from the last
    doubt: Array  # an NMSE that no fit shows
    guess: Array  # and one more if the model is flexible, since it follows what was imputed

    def widened(self, error: Array, flexible: Array | bool) -> Array:
        """The NMSE of a fit that took these values for measured ones, from its own prediction."""
        doubt = self.doubt + self.unsettled + flexible * (self.guess - error).clip(0)
        return error + jnp.minimum(doubt, 1 - error).clip(0)


@stage
def imputed(
    observation: AnyObservation,
    usable: Array,
    expected: Array,
    figures: Outputs,
    last: Imputed,
    polar: Array,
) -> Imputed:
    """From the values that a fit to the `last` ones expected, with its noise and its error."""
    observation, expected, figures = jax.lax.stop_gradient((observation, expected, figures))
    values = jnp.where(usable, observation.values, 0).astype(expected.dtype)
    # A limit on the modulus is one on the real part, seen from each value's own phase.
    turn = jnp.where(polar, jnp.exp(1j * jnp.angle(values)), 1)
    seen, fit = (jnp.stack([x.real, x.imag]) for x in (values / turn, expected / turn))
    limit, weights = largest(jnp.abs(seen)), jnp.broadcast_to(usable, seen.shape).astype(seen.dtype)
    seen, fit, count = seen / limit, fit / limit, total(weights)
    at_limit = jnp.abs(seen) > _TIE
    step = 1 - largest(jnp.where(at_limit | (weights == 0), -1, jnp.abs(seen)))
    cells = (1 - seen) / step
    quantised = (
        ~polar & (largest(weights * jnp.abs(cells - jnp.round(cells))) < 1e-3) & (step > 0.01)
    )
    half, bounded = quantised * step / 2, at_limit | quantised
    lower = jnp.where(at_limit & (seen < 0), -1e3, seen - half) - fit
    upper = jnp.where(at_limit & (seen > 0), 1e3, seen + half) - fit

    def chances(deviation: Array) -> tuple[Array, Array, Array]:
        a, b = lower / deviation, upper / deviation
        inside = jnp.where(a > 0, _below(-a) - _below(-b), _below(b) - _below(a))
        return jnp.where(bounded, inside, _density(a) / deviation) + _JUNK, a, b

    deviations = jnp.asarray(_DEVIATIONS, seen.dtype)
    likelihoods = jax.lax.map(lambda x: total(weights * jnp.log(chances(x)[0])), deviations)
    # A fit hides some of the noise, which the stated variance restores unless the fit overruled it.
    own_noise = (figures.noise_var - last.noise_var).clip(0)
    noise_var = jnp.minimum(observation.noise_var.mean(), own_noise)
    stated = jnp.sqrt(noise_var / 2).astype(seen.dtype) / limit
    deviation = jnp.maximum(deviations[jnp.argmax(likelihoods)], stated * (stated < 1))
    chance, a, b = chances(deviation)
    slope = (_density(a) - _density(b)) / chance
    curvature = slope**2 + (b * _density(b) - a * _density(a)) / chance
    sound = 1 - _JUNK / chance
    slope, curvature = jnp.where(bounded, slope, sound * a), jnp.where(bounded, curvature, sound)
    information = (total(weights * curvature) / count).clip(0.02, 1)
    parts = limit * (fit + deviation * slope / information)
    found = scaled(jax.lax.complex(*parts) * turn, weights[0])
    clipped = at_limit.any(axis=0) & ~quantised
    guess = _GUESSED * total(weights * at_limit) * ~quantised / count
    first = total(squared_modulus(scaled(last.fit, 1 / limit))) == 0
    step_taken = squared_modulus(scaled(expected - last.fit, weights[0] / limit))
    moved = ~first * total(step_taken) / (total(weights * fit**2) + 1e-30)
    # The steps shrink as a geometric series.
    rate = jnp.sqrt(moved / jnp.where(last.moved > 0, last.moved, 1)).clip(*_RATES)
    # A fit to the values as they came has followed the limit, and would confirm itself for long.
    left_out = first & ~quantised & has_own_mask(observation)
    # The clipped values cannot leave a fit worse than it was without them.
    without = jnp.where(last.left_out, 10 ** (figures.predicted_nmse_db / 10), last.guess)
    guess = jnp.minimum(guess, without) if has_own_mask(observation) else guess
    return Imputed(
        jnp.where(left_out, values, found),
        2 * squared_modulus(limit * deviation) * (1 / information - 1) * ~left_out,
        clipped,
        quantised,
        left_out,
        expected,
        moved,
        moved * (rate**2 / (1 - rate)) ** 2,
        (_SCALE_DOUBT * (step > 1.5)).astype(seen.dtype),
        guess,
    )


def has_own_mask(observation: AnyObservation) -> bool:
    """Whether each value can be left out on its own."""
    return observation.mask is not None and observation.mask.shape == observation.values.shape


def _below(x: Array) -> Array:
    return jax.lax.erfc(-x * 0.5**0.5) / 2


def _density(x: Array) -> Array:
    return jnp.exp(-x * x / 2) * (2 * np.pi) ** -0.5
