"""Vector approximate message passing, with a Bernoulli-Gaussian prior on the beamspace."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.base import known_noise
from jaxmc.estimators.rivals.sparse import Sensing, SparseRecovery
from jaxmc.link.arrays import Geometry
from jaxmc.link.checks import check_positive, whole_number
from jaxmc.link.observation import Observation
from jaxmc.link.pytree import register_pytree
from jaxmc.prox.linalg import scaled, squared_modulus

# Stop once an iteration moves the estimate by less than this share of its own uncertainty.
_TOLERANCE = 1e-3


class _Prior(NamedTuple):
    rate: Array
    variance: Array  # of an active beam


class _Messages(NamedTuple):
    iteration: Array
    mean: Array  # of the message to the linear stage
    variance: Array
    prior: _Prior
    estimate: Array
    settled: Array
    best: Array
    least_noise: Array


def _denoise(noisy: Array, noise: Array, prior: _Prior) -> tuple[Array, Array, _Prior]:
    """The posterior mean of each beam, its mean slope in `noisy`, and the EM update."""
    energy = squared_modulus(noisy)
    wiener = prior.variance / (prior.variance + noise)
    odds = jax.scipy.special.logit(prior.rate) - jnp.log1p(prior.variance / noise)
    evidence = energy * wiener / noise
    active = jax.nn.sigmoid(odds + evidence)
    slope = (wiener * (active + active * (1 - active) * evidence)).mean()
    second_moment = (active * (wiener**2 * energy + wiener * noise)).mean()
    rate = jnp.clip(active.mean(), 0.5 / noisy.size, 1 - 1e-4)
    return scaled(noisy, active * wiener), slope, _Prior(rate, second_moment / rate)


@register_pytree
@dataclass(frozen=True, eq=False)
class VAMP(SparseRecovery):
    """Alternate a linear MMSE stage with a Bernoulli-Gaussian denoiser.

    Variances are measured from the residual instead of propagated, and the iterate with the least
    effective noise is returned. That keeps it stable on channels that do not follow the prior.

    Attributes:
        sparsity: The expected number of active beams. Left out, EM learns it.
        iterations: At most this many.
        damping: The weight of each new message, above 0 and at most 1.
    """

    iterations: int = 100
    damping: float = 0.8
    _batches_dense: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("iterations", self.iterations)
        check_positive("damping", self.damping)
        if self.damping > 1:
            raise ValueError(f"damping must be at most 1, not {self.damping}.")

    def _recover(
        self, sensing: Sensing, samples: Array, noise_var: Array | None, geometry: Geometry
    ) -> Array:
        gains, entries = sensing.eigenvalues, geometry.entries
        floor = float(30 * jnp.finfo(gains.dtype).eps) ** 2
        noise = jnp.maximum(known_noise(Observation(samples, None, noise_var), "VAMP"), floor)
        # Messages are about beams times these gains, since VAMP needs columns of equal strength.
        balance = sensing.beam_gains()
        power = jnp.maximum(sensing.size, 1) / jnp.maximum(gains.sum(), floor)

        def measured_variance(misfit: Array, guess: Array) -> Array:
            # One step of Fisher scoring, since a few strong directions would swamp a plain mean.
            total = gains * guess + noise
            weights = gains * (total.max() / total) ** 2
            weights /= jnp.maximum(weights.max(), floor)
            found = (
                weights @ (squared_modulus(misfit) - noise) / jnp.maximum(weights @ gains, floor)
            )
            return jnp.maximum(found, jnp.maximum(guess / 10, floor * power))

        def iterate(old: _Messages) -> _Messages:
            predicted = sensing.measure(geometry.ifft(scaled(old.mean, 1 / balance)))
            misfit = sensing.rotate(samples - predicted)
            variance = measured_variance(misfit, old.variance)
            precisions = 1 / (gains * variance + noise)
            information = jnp.maximum((gains * precisions).sum() / entries, floor)
            correction = sensing.spread(sensing.unrotate(scaled(misfit, precisions / information)))
            noisy = old.mean + scaled(geometry.fft(correction), 1 / balance)
            effective = jnp.maximum(1 / information - variance, 1e-6 * variance)
            effective = jnp.maximum(effective, noise * entries / jnp.maximum(gains.sum(), floor))

            estimate, slope, learned = _denoise(
                scaled(noisy, 1 / balance), effective / balance**2, old.prior
            )
            slope = jnp.minimum(slope, 0.95)
            mean = scaled(scaled(estimate, balance) - scaled(noisy, slope), 1 / (1 - slope))
            moved = squared_modulus(estimate - old.estimate).mean()
            # Later iterates have the better prior, so they win a near tie.
            keep = (effective < 1.2 * old.least_noise) & jnp.isfinite(moved)
            return _Messages(
                old.iteration + 1,
                scaled(mean, self.damping) + scaled(old.mean, 1 - self.damping),
                variance,
                learned if self.sparsity is None else learned._replace(rate=old.prior.rate),
                estimate,
                ~(moved > _TOLERANCE * slope * effective) & (old.iteration >= 10),
                jnp.where(keep, estimate, old.best),
                jnp.where(keep, jnp.minimum(effective, old.least_noise), old.least_noise),
            )

        beams = sensing.size / 20 if self.sparsity is None else self.sparsity
        rate = jnp.clip(jnp.asarray(beams / entries, gains.dtype), 0.5 / entries, 1 - 1e-4)
        zero = jnp.zeros(geometry.matrix_shape, samples.dtype)
        start = _Messages(
            jnp.zeros((), jnp.int32),
            zero,
            power,
            _Prior(rate, power / (balance**2).mean() / rate),
            zero,
            jnp.asarray(False),
            zero,
            jnp.asarray(jnp.inf, gains.dtype),
        )
        last = jax.lax.while_loop(
            lambda state: (state.iteration < self.iterations) & ~state.settled, iterate, start
        )
        return geometry.ifft(last.best)
