"""The network that weighs the path fit against the adaptive estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.base import Outputs
from jaxmc.estimators.controller import Perceptron, Weights, log_feature
from jaxmc.link.observation import Observation
from jaxmc.prox.linalg import scaled, squared_modulus

_INPUTS, _WIDTH = 32, 64


class Verdict(NamedTuple):
    """The estimate is B + trust mask * (values - B), for B = the weighted sum of the two."""

    adaptive: Array
    gridless: Array
    trust: Array
    nmse_db: Array
    noise_db: Array  # over the observed power


JUDGE_LAYOUT = Perceptron.layout(_INPUTS, _WIDTH, len(Verdict._fields))


def gather_evidence(observation: Observation, adaptive: Outputs, gridless: Outputs) -> Array:
    """What each estimator says of itself and how they differ, for an observation at unit power."""
    values, mask, noise_var = observation
    quality, network, paths = gridless["quality"], adaptive["estimate"], gridless["estimate"]
    pilots = jnp.maximum(mask.sum(), 1)

    def observed_power(matrix: Array) -> Array:
        return (mask * squared_modulus(matrix)).sum() / pilots + 1e-12

    gap = squared_modulus(network - paths).mean() + 1e-12
    explained = jnp.vdot(scaled(network - paths, mask), values - paths).real / pilots
    noise = quality.residual_var if noise_var is None else noise_var + 1e-12
    evidence = [
        gridless["predicted_nmse_db"] / 20 + 1,
        adaptive["predicted_nmse_db"] / 20 + 1,
        adaptive["noise_db"] / 20 + 1,
        jnp.log1p(quality.paths) - 2,
        log_feature(quality.load + 1e-3) * 2 + 1,
        log_feature(quality.residual_var) + 1,
        log_feature(quality.residual_var / noise) * 2,
        jnp.arcsinh(jnp.clip(quality.excess, -10, 1e3)) / 3,
        log_feature(quality.weakest + 0.1) * 2,
        log_feature(gap) + 1,
        log_feature(gap / quality.residual_var, 1e-4) * 2,
        log_feature(observed_power(network - paths) / gap, 1e-2) * 4,
        log_feature(observed_power(values - network) / quality.residual_var, 1e-2) * 4,
        jnp.tanh(explained / observed_power(network - paths) - 1),
        log_feature(squared_modulus(network).mean(), 1e-2) * 4,
        log_feature(squared_modulus(paths).mean(), 1e-2) * 4,
        jnp.log(jnp.minimum(pilots, 2e4) / 300) / 2,
    ]
    return jnp.concatenate([jnp.stack(evidence), adaptive["features"]])


def judge(weights: Weights, evidence: Array) -> Verdict:
    preference, doubt, trust, error, noise = Perceptron(weights)(evidence)
    kept = jax.nn.sigmoid(6 - 2 * doubt)
    share = jax.nn.sigmoid(2 * preference)
    return Verdict(
        kept * (1 - share),
        kept * share,
        jax.nn.sigmoid(2 * trust - 5),
        # Corrections to what the two estimators predict.
        jnp.minimum(20 * (share * evidence[0] + (1 - share) * evidence[1] - 1) + 3 * error, 0),
        jnp.minimum(20 * (evidence[2] - 1) + 3 * noise, 0),
    )
