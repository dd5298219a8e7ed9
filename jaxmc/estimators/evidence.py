"""The one measure by which models of the same pilots are compared: their evidence, in nats.

It is the logarithm of the pilots' probability under a model, with the model's parameters
integrated out (MacKay, Neural Computation, 1992), over their probability as noise alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.stages import stage
from jaxmc.prox.linalg import energy, peak, scaled

# What a model pays for a noise variance other than the stated one, and more for each factor of e.
_MISSTATED, _FARTHER, _TENFOLD = 6.0, 2.0, 2.3
# Each evidence is an approximation, so only this many nats make one model e times as likely.
_ROUGHNESS = 2.0
_CLEARLY = 1.4  # a ratio of predicted errors beyond their own scatter
_USEFUL = 0.55  # an NMSE that the posterior does not foresee on noise alone


class Stated(NamedTuple):
    """The user's noise variance, at unit power. It is a hint, which the pilots may overrule."""

    noise_var: Array
    known: Array


def evidence_of(log_likelihood: Array, noise_var: Array, pilots: Array, stated: Stated) -> Array:
    """From a model's log-likelihood over that of white noise, and the noise that it takes."""

    def price(taken: Array | float, farthest: float) -> Array:
        ratio = (taken + 1e-9) / (stated.noise_var + 1e-9)
        slip = _MISSTATED + _FARTHER * jnp.minimum(abs(jnp.log(ratio)), farthest)
        return stated.known * jnp.minimum(pilots * (ratio - 1 - jnp.log(ratio)), slip)

    # A model that shows the noise can expose any slip. Noise alone must not, or it would haunt the
    # prediction of every rich channel.
    evidence = log_likelihood - price(noise_var, _TENFOLD) + price(1.0, jnp.inf)
    return jnp.where(jnp.isfinite(evidence), evidence, -jnp.inf)


def fitted_likelihood(noise_var: Array, occam: Array, pilots: Array) -> Array:
    """Laplace's approximation. `occam` sums the parameters' log(prior / posterior variance)."""
    return -pilots * jnp.log(noise_var + 1e-30) - occam


class Verdict(NamedTuple):
    best: Array  # the number of the model with the most evidence
    kept: Array  # 1, or 0 if the pilots are taken for noise
    error: Array  # the NMSE of its estimate times that, over all the models that may be right


@stage
def weighed(estimates: list[Array], errors: list[Array], evidence: list[Array]) -> Verdict:
    """Choose among models, from the estimate and the predicted NMSE of each.

    The first suits any channel. Another has nothing to offer if it foresees clearly more error.
    """
    estimates, errors, evidence = jax.lax.stop_gradient((estimates, errors, evidence))
    worse = jnp.stack(errors) > _CLEARLY * errors[0]
    nats = jnp.append(jnp.where(worse, -jnp.inf, jnp.stack(evidence)), 0)
    evident = nats[:-1].max() > _ROUGHNESS
    best = jnp.where(evident, jnp.argmax(nats[:-1]), 0)
    kept = (evident | (errors[0] < _USEFUL)).astype(nats.dtype)
    chosen = scaled(jnp.stack(estimates)[best], kept)
    each = (nmse_under(*model, chosen) for model in zip(estimates, errors, strict=True))
    # If all is noise, an estimate errs by as much as it claims to have found.
    under = jnp.stack([*each, 1 + kept * (1 - jnp.stack(errors)[best]).clip(0)])
    weights = jax.nn.softmax(nats / _ROUGHNESS)
    return Verdict(best, kept, jnp.where(weights > 0, weights * under, 0).sum().clip(1 - kept))


def nmse_under(mean: Array, error: Array, estimate: Array) -> Array:
    """The NMSE of any estimate, if a model with this mean and this NMSE is right."""
    unit = 1 / jnp.maximum(peak(mean.reshape(1, -1)), peak(estimate.reshape(1, -1)))
    mean, estimate = scaled(mean, unit), scaled(estimate, unit)
    apart = energy(estimate - mean) * jnp.maximum(1 - error, 0.01) / (energy(mean) + 1e-20)
    return error + jnp.minimum(apart, 2) * (energy(mean) > 0)
