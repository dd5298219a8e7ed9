"""Sparse Bayesian learning (Tipping, Journal of Machine Learning Research, 2001), unrolled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.evidence import Stated
from jaxmc.estimators.gaussian.model import Posterior, Prior, Solver, Tally
from jaxmc.estimators.gaussian.update import error_factor, updated
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.prox.linalg import total

# A learned noise variance within this factor of the stated one is the stated one.
_SAME_NOISE = 1.4
# No estimate is far better than its own model says, but the network extrapolates so at 60 dB.
_LEAST_FACTOR = 0.6
# Fitted on simulated links, so that the evidence best foretells which model errs less.
_NATS_EACH, _MORE_FOR_FEW, _FEW = 1.4, 1.0, 5.0

# From the number of a round, the prior and its tally, to the next prior and any notes.
Update = Callable[[Array, Prior, Tally], tuple[Prior, Any]]


class Rounds(NamedTuple):
    prior: Prior
    memory: Any
    tally: Tally  # of the last round
    notes: Any  # of its update
    first_freedom: Array  # `expected` of the first round


class Inference(NamedTuple):
    """Of pilots at unit power."""

    posterior: Posterior  # with the error that the network predicts
    prior: Prior
    tally: Tally
    memory: Any
    own_noise_var: Array  # as learned, even where the stated one was then taken


def unrolled(solver: Solver, prior: Prior, memory: Any, update: Update, rounds: int) -> Rounds:
    """Each round conditions the prior on the pilots, and updates it from what they show."""

    def one_round(state: tuple[Prior, Any], number: Array) -> tuple[tuple[Prior, Any], Any]:
        tally, memory = solver.tally(*state, number)
        prior, notes = update(number, state[0], tally)
        return (prior, memory), (tally, notes)

    state, history = jax.lax.scan(one_round, (prior, memory), jnp.arange(rounds))
    tally, notes = jax.tree.map(lambda each: each[-1], history)
    return Rounds(state[0], state[1], tally, notes, history[0].expected[0])


def inferred(weights: Weights, solver: Solver, stated: Stated) -> Inference:
    """Learn the spectrum and the noise from one channel's pilots, and take the posterior."""
    prior, memory = solver.start()
    weights = {name: jnp.asarray(x, prior.spectrum.dtype) for name, x in weights.items()}

    def update(number: Array, prior: Prior, tally: Tally) -> tuple[Prior, Array]:
        return updated(weights, number, prior, tally, stated, solver.space)

    learned, memory, tally, summary, first = unrolled(
        solver, prior, memory, update, len(weights["rounds"])
    )
    own, hint = learned.noise_var, jnp.maximum(stated.noise_var, 1e-8)
    agrees = stated.known & (own < _SAME_NOISE * hint) & (hint < _SAME_NOISE * own)
    prior = learned._replace(noise_var=jnp.where(agrees, stated.noise_var, own))
    posterior = solver.posterior(prior, memory)
    error = jax.lax.stop_gradient(posterior.error)
    factor = error_factor(weights, summary, posterior.nmse, prior, posterior.surprise)
    error *= jnp.maximum(factor, _LEAST_FACTOR)
    # The family holds a flat spectrum too, which looks like noise and pays nothing.
    log_likelihood = (posterior.log_likelihood - _spectrum_occam(tally.expected, first)).clip(0)
    return Inference(
        posterior._replace(error=error, log_likelihood=log_likelihood), prior, tally, memory, own
    )


def _spectrum_occam(freedom: Array, first: Array) -> Array:
    """What the evidence pays for a spectrum that was learned from the same pilots.

    As in Akaike's criterion, that is a price for each degree of freedom, but only as far as
    learning has moved them away from where the first prior had them. Many share their powers,
    so each pays less.
    """
    freedom, first = jax.lax.stop_gradient((freedom + 1e-12, first + 1e-12))
    share = freedom / total(freedom)
    divergence = total(share * jnp.log(share * total(first) / first))
    moved = total(freedom) * jnp.tanh(divergence).clip(0)
    return moved * (_NATS_EACH + _MORE_FOR_FEW / (1 + moved / _FEW))
