"""Matrix completion by singular value thresholding (Cai, Candes and Shen, 2010)."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.base import Estimator
from jaxmc.estimators.outputs import Estimate
from jaxmc.link.checks import check_positive, whole_number
from jaxmc.link.geometry import Geometry
from jaxmc.link.problem import Problem, at_unit_power
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.prox.linalg import scaled, spectral_norm, squared_modulus
from jaxmc.prox.singular import shrink_spectrum
from jaxmc.prox.warm import first_start, shrink_from

# Convergence is proved for steps below 2, and becomes slow as they approach it.
_SAFE_STEP = 1.9


def _entries(problem: Problem) -> tuple[Array, Array]:
    return problem.sensing.back_project(problem.values), problem.sensing.observed


@register_pytree
@dataclass(frozen=True, eq=False)
class SVT(Estimator):
    """H = svt(Y, rho ||values||_2), then Y += rho mask * (values - H), as the paper runs it.

    rho is 3 T / (rx tx). As a step it is held at 1.9 on dense masks, where it would diverge.
    """

    iterations: int = 100
    _takes_beams: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("iterations", self.iterations)

    def _solve(self, problem: Problem, geometry: Geometry) -> Estimate:
        values, mask = _entries(problem)
        rho = 3 * mask.mean()
        threshold, step = rho * spectral_norm(values), jnp.minimum(rho, _SAFE_STEP)

        def iterate(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Array]:
            y, _, warm = carry
            h, warm = shrink_from(warm, y, threshold)
            return (y + scaled(values - scaled(h, mask), step), h, warm), h

        zero = jnp.zeros_like(values)
        start: tuple[Any, ...] = zero, zero, first_start(values, self.iterations)
        (_, h, _), iterates = jax.lax.scan(iterate, start, length=self.iterations)
        return Estimate(h, iterates=iterates)


@register_pytree
@dataclass(frozen=True, eq=False)
class TunedSVT(SVT):
    """The same iteration as its own authors run it: a high threshold and long steps.

    It skips the first iterations, which are zero, and stops at the noise level. The step shrinks
    whenever the residual grows. The defaults come from training/tune_svt.py.

    Attributes:
        threshold: In units of the channel's Frobenius norm, as the observed power gives it.
        step: In units of rx tx / T.
    """

    threshold: Any = field(default=8.0, metadata=TRACED)
    step: Any = field(default=2.0, metadata=TRACED)
    _stops_early: ClassVar[bool] = True

    @property
    def _name(self) -> str:
        return "svt-tuned"

    def _check_parameters(self) -> None:
        check_positive("threshold", self.threshold)
        check_positive("step", self.step)

    def _solve(self, problem: Problem, geometry: Geometry) -> Estimate:
        unit, scale = at_unit_power(problem)
        (values, mask), noise_var = _entries(unit), unit.noise_var
        threshold = jnp.asarray(self.threshold, mask.dtype) * geometry.entries**0.5
        noise_energy = 0 if noise_var is None else noise_var * mask.sum()

        def iterate(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
            y, step, before, best, least = carry

            def advance() -> tuple[Array, ...]:
                h = shrink_spectrum(y, threshold)[0]
                residual = values - scaled(h, mask)
                misfit = squared_modulus(residual).sum()
                shorter = jnp.where(misfit > 1.05 * before, jnp.maximum(0.7 * step, 1), step)
                kept = jnp.where(misfit < least, h, best)
                moved = y + scaled(residual, shorter)
                return moved, shorter, misfit, kept, jnp.minimum(misfit, least)

            carry = jax.lax.cond(least > noise_energy, advance, lambda: carry)
            return carry, scaled(carry[3], scale)

        step = jnp.asarray(self.step, mask.dtype) / jnp.maximum(mask.mean(), 1 / mask.size)
        y = scaled(values, threshold / jnp.maximum(spectral_norm(values), 1) + step / 2)
        never = jnp.asarray(jnp.inf, mask.dtype)
        start: tuple[Array, ...] = y, step, never, jnp.zeros_like(values), never
        last, iterates = jax.lax.scan(iterate, start, length=self.iterations)
        return Estimate(scaled(last[3], scale), iterates=iterates)
