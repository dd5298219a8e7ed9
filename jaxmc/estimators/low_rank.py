"""Completion by low rank alone, for arrays that have no beamspace.

H = U V^H by variational Bayes. Entry (i, k) of a factor has the variance of its element times that
of its mode, and both are learned, so spare modes die out and weak elements stay weak.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.evidence import evidence_of, fitted_likelihood
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.prox.linalg import adjoint, eigh, product, scaled, squared_modulus

_MOST_MODES, _ITERATIONS = 12, 90


class _Factor(NamedTuple):
    mean: Array  # (elements, modes)
    covariance: Array  # E[u^H u] about the mean, for each row u
    powers: Array  # of the elements

    @property
    def moments(self) -> Array:
        return self.covariance + self.mean.conj()[:, :, None] * self.mean[:, None]

    @property
    def variances(self) -> Array:
        return jnp.diagonal(self.covariance, axis1=1, axis2=2).real

    @property
    def energies(self) -> Array:
        return self.variances + squared_modulus(self.mean)


def _inverses(matrices: Array) -> Array:
    """Of many small positive definite matrices, by sweeps: LAPACK would take them one by one."""

    def sweep(k: Array, work: Array) -> Array:
        here = jnp.arange(work.shape[1]) == k
        pivot = 1 / jnp.maximum(work[:, k, k].real, 1e-20)
        row = scaled(jnp.where(here[None], 1, work[:, k]), pivot[:, None])
        rest = jnp.where(here[None, None], 0, work) - work[:, :, k][:, :, None] * row[:, None]
        return jnp.where(here[None, :, None], row[:, None], rest)

    return jax.lax.fori_loop(0, matrices.shape[1], sweep, matrices)


def _update(
    own: _Factor, other: _Factor, image: Array, weights: Array, modes: Array, noise_var: Array
) -> _Factor:
    moments = other.moments.reshape(len(other.mean), -1)
    gram = jax.lax.complex(product(weights, moments.real), product(weights, moments.imag))
    prior = noise_var / (own.powers[:, None] * modes[None])
    inverse = _inverses(gram.reshape(own.covariance.shape) + jax.vmap(jnp.diag)(prior))
    mean = (product(image, other.mean)[:, :, None] * inverse).sum(axis=1)
    new = _Factor(mean, scaled(inverse, noise_var), own.powers)
    # Two imagined modes of average strength keep an element with few pilots from dying out.
    powers = ((new.energies / modes[None]).sum(axis=1) + 2) / (len(modes) + 2)
    return new._replace(powers=powers / powers.mean())


@stage
def low_rank_estimate(setting: Setting, geometry: Geometry) -> Candidate:
    """For pilots that are entries."""
    values, sensing, _ = setting.problem
    shape, real = geometry.rank_shape, setting.scale.dtype
    image, weights = sensing.adjoint(values).reshape(shape), sensing.energies.reshape(shape)
    if flipped := shape[0] < shape[1]:
        image, weights = adjoint(image), weights.T
    count = min(_MOST_MODES, *shape)
    strengths, vectors = (
        x[..., -count:] for x in eigh(jax.lax.stop_gradient(product(adjoint(image), image)))
    )
    modes = jnp.sqrt(
        jnp.maximum(strengths, 1e-6 * strengths[-1] + 1e-20) / (strengths.sum() + 1e-20)
    )

    def certain(mean: Array) -> _Factor:
        return _Factor(
            mean, jnp.zeros((len(mean), count, count), mean.dtype), jnp.ones(len(mean), real)
        )

    def iterate(
        number: Array, state: tuple[_Factor, _Factor, Array, Array]
    ) -> tuple[_Factor, _Factor, Array, Array]:
        left, right, modes, noise_var = state
        left = _update(left, right, image, weights, modes, noise_var)
        right = _update(right, left, adjoint(image), weights.T, modes, noise_var)
        energy = jnp.add(*((f.energies / f.powers[:, None]).sum(axis=0) for f in (left, right)))
        # The noise falls slowly, so that modes settle in order of strength and spare ones die.
        lowest = jnp.maximum(0.1 * 0.9**number, jnp.maximum(setting.noise_var, 1e-5))
        measured = assess(left, right)[1]
        return (
            left,
            right,
            energy / sum(shape) + 1e-8,
            jnp.maximum(lowest, jnp.minimum(measured, 0.85 * noise_var + 0.1 * measured)),
        )

    def assess(left: _Factor, right: _Factor) -> tuple[Array, Array]:
        matrix = product(left.mean, adjoint(right.mean))
        matrix = (adjoint(matrix) if flipped else matrix).reshape(geometry.matrix_shape)
        return matrix, setting.problem.misfit(matrix)

    right = certain(scaled(vectors, jnp.sqrt(modes * len(vectors))[None]))
    left = certain(jnp.zeros((len(image), count), image.dtype))
    start = left, right, modes, jnp.asarray(0.1, real)
    left, right, modes, _ = jax.lax.fori_loop(0, _ITERATIONS, iterate, start)
    variances = jnp.concatenate([f.variances / f.powers[:, None] for f in (left, right)])
    undecided = jnp.clip(variances / modes[None], 1e-12, 1)
    matrix, misfit = assess(left, right)
    load = jnp.minimum((1 - undecided).sum() / setting.pilots, 0.9)
    noise_var = misfit / (1 - load) + 1e-10
    # Any mixing of the modes gives the same matrix, so their count squared is not paid for.
    mixing = (1 - undecided).mean(axis=0).sum() / sum(shape)
    occam = -jnp.log(undecided).sum() * (1 - mixing)
    likelihood = fitted_likelihood(noise_var, occam, setting.pilots)
    evidence = evidence_of(likelihood, noise_var, setting.pilots, setting.stated)
    return Candidate(matrix, noise_var * load / (1 - load), noise_var, evidence)
