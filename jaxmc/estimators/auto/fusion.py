"""How `auto` combines estimates: into the mixture that best predicts held-out pilots."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.evidence import Evidence, evidence_for, unseen_error, whole_error
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.prox.linalg import adjoint, energy, product, scaled, squared_modulus

_SWEEPS = 12


class Candidates(NamedTuple):
    """One that did not run is zero, which is itself an estimate."""

    zero: Any
    paths: Any
    blind_network: Any
    network: Any
    posterior: Any
    calibrated_paths: Any
    calibrated_network: Any
    low_rank: Any


_AT = Candidates(*range(len(Candidates._fields)))
_NETWORKS = np.isin(_AT, (_AT.blind_network, _AT.network))
_ON_STATED_ARRAYS = _NETWORKS | np.isin(_AT, (_AT.paths, _AT.posterior))


class Fusion(NamedTuple):
    candidate: Candidate
    held_out: Array  # the estimate as it would be at each pilot without that pilot
    level: Array  # the power of its residual
    share_of_paths: Array


@stage
def fuse(candidates: Candidates, setting: Setting, guessed: Array) -> Fusion:
    """The mixture, moved towards the pilots as far as their precision warrants, and its error.

    Without a known noise variance, that of the candidates stands in. `guessed` says that the
    setting's own is such a figure.
    """
    values, sensing, _ = setting.problem
    each = _usable(candidates, setting)
    evidence = jax.vmap(evidence_for, (0, None, 0))(each, setting, _NETWORKS)
    weights, ran = _stacking_weights(each, evidence, setting), each.freedom > 0

    def mixed(parts: Array, shares: Array = weights) -> Array:
        return scaled(parts, shares.reshape(-1, *(1,) * (parts.ndim - 1))).sum(axis=0)

    matrix, residual = mixed(each.matrix), mixed(evidence.residual)
    whole = Evidence(residual, energy(residual) / setting.pilots, mixed(evidence.load))
    # An estimate of zero says nothing of the noise. If it wins, the network's guess stands.
    voices = (weights * ran).at[_AT.blind_network].add(1e-3)
    own_noise = jnp.exp(mixed(jnp.log(each.noise_var + 1e-30), voices / voices.sum()))
    taken = jnp.where(setting.known, setting.noise_var, own_noise)
    noise_var = jnp.minimum(taken, whole.level)

    def leaving(share: Array | float) -> Array:
        """The estimate whose residual is this share of the held-out one."""
        change = values - scaled(residual, share) - sensing.forward(matrix)
        ridge = jnp.clip(share / (1.001 - share), 1e-6, 1)
        return matrix + scaled(sensing.adjoint(sensing.inverse(change, ridge)), 1 + ridge)

    share = jnp.minimum(noise_var / (whole.level * (1 - setting.pilots**-0.5) + 1e-30), 1)
    # A guess at noise that does not show is an upper bound, so the pilots get the benefit of it.
    estimate = leaving(share * jnp.where(guessed, jnp.minimum(share / limits.VISIBLE_NOISE, 1), 1))

    # Candidates that agree on held-out pilots and differ elsewhere show how far the pilots reach.
    voices = ran * (weights + 0.02 * whole.level / evidence.level)
    seen_apart = mixed(squared_modulus(evidence.residual - residual[None]), voices).sum()
    reach = mixed(_distances(each, matrix, setting), voices) * setting.pilots / (seen_apart + 1e-30)
    unseen = unseen_error(whole, noise_var, setting)
    error = whole_error(unseen, noise_var, setting, jnp.maximum(reach, 1)) + 1e-30
    error /= squared_modulus(estimate).mean() + error
    error = jnp.maximum(error, _error_by_models(each, weights, setting))
    candidate = Candidate(estimate, error, taken, whole.load * setting.pilots)
    return Fusion(candidate, leaving(1.0), whole.level, weights[_AT.paths])


def _usable(candidates: Candidates, setting: Setting) -> Candidate:
    """All candidates stacked, with zero in the place of those that cannot be judged."""
    each = jax.tree.map(lambda *parts: jnp.stack(parts), *candidates)
    usable = jnp.isfinite(each.matrix).all(axis=(1, 2)) & jnp.isfinite(each.freedom + each.error)
    # A network that returns the pilots as they are leaves no residual to judge it by.
    usable &= ~_NETWORKS | (each.freedom < 0.98 * setting.pilots)
    return jax.tree.map(lambda x: jnp.where(usable.reshape(-1, *(1,) * (x.ndim - 1)), x, 0), each)


def _distances(each: Candidate, matrix: Array, setting: Setting) -> Array:
    wanted = setting.coverage.wanted[None]
    return (squared_modulus(each.matrix - matrix[None]) * wanted).sum(axis=(1, 2)) / wanted.sum()


def _stacking_weights(each: Candidate, evidence: Evidence, setting: Setting) -> Array:
    """Least squares over the simplex. Another candidate joins the best only beyond chance."""
    # Off random entries, held-out pilots say little of the directions that none measures.
    unmeasured = ~setting.random * (1 - setting.coverage.sampling)
    levels = evidence.level * (1 + 2 * jnp.sqrt(evidence.load / setting.pilots))
    best = jnp.argmin(levels + unmeasured * _errors_elsewhere(each, evidence.level, setting))
    # As differences from the best, whose residual may be a millionth of the others'.
    residuals = evidence.residual.reshape(len(levels), -1)
    steps = residuals - residuals[best][None]
    gram = product(steps, adjoint(steps)).real
    slopes = product(steps, residuals[best].conj()[:, None])[:, 0].real
    slopes += 0.6 * jnp.sqrt(evidence.level[best] * jnp.diag(gram))
    unseen = _distances(each, each.matrix[best], setting) * setting.pilots - jnp.diag(gram)
    # A gain on the pilots holds in the measured directions, and a distance costs in all others.
    odds = jnp.maximum(1 / setting.coverage.sampling - 1, 1)
    gram += jnp.diag(~setting.random * odds * jnp.maximum(unseen, 0))

    def improve(turn: Array, weights: Array) -> Array:
        k = turn % len(weights)
        least = weights[k] - (slopes[k] + (gram[k] * weights).sum()) / (gram[k, k] + 1e-30)
        return weights.at[k].set(jnp.clip(least, 0, 1 - weights.sum() + weights[k]))

    weights = jax.lax.fori_loop(0, _SWEEPS * len(slopes), improve, jnp.zeros_like(slopes))
    return weights.at[best].add(1 - weights.sum())


def _errors_elsewhere(each: Candidate, levels: Array, setting: Setting) -> Array:
    """Each candidate's own prediction, and no less than its distance from the posterior implies.

    The networks learned to predict on entries, so they are not credited with beating it. Paths are,
    as far as they have fewer parameters. A fit of other arrays is exempt if it explains far more.
    """
    ran = each.freedom > 0
    own = jnp.where(ran, each.error, 1) * (1 - jnp.minimum(setting.noise_var, 1))
    least = 2 * _distances(each, each.matrix[_AT.posterior], setting)
    sparsity = 1 - 4 * each.freedom[_AT.paths] / (each.freedom[_AT.posterior] + 1e-30)
    credit = (
        jnp.where(_NETWORKS, -1, jnp.ones_like(own)).at[_AT.paths].set(jnp.maximum(sparsity, -1))
    )
    judged = _ON_STATED_ARRAYS | (levels > levels[_AT.posterior] / 2)
    return jnp.maximum(
        own, (least - credit * own[_AT.posterior]) * (ran & judged & ran[_AT.posterior])
    )


def _error_by_models(each: Candidate, weights: Array, setting: Setting) -> Array:
    """What no pilot shows and only a model foresees: faint paths, and unmeasured directions."""
    unmeasured = 1 - setting.coverage.sampling
    posterior = 0.7 * each.error[_AT.posterior] * unmeasured / (unmeasured + 0.05)
    by_spectrum = (weights * _ON_STATED_ARRAYS).sum() - weights[_AT.paths]
    return weights[_AT.paths] * each.error[_AT.paths] + by_spectrum * posterior
