"""The default estimator: a path fit, an adaptive network, and a judge between them."""

from dataclasses import dataclass, field
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.auto.judge import gather_evidence, judge
from jaxmc.estimators.base import Estimator, Outputs
from jaxmc.estimators.controller import Weights
from jaxmc.estimators.paths.gridless import Gridless, Quality
from jaxmc.link.arrays import Geometry
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import Observation, at_unit_power
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.prox.linalg import scaled


def is_clean(quality: Quality) -> Array:
    """A few paths, all far above the detection threshold, and only noise beside them.

    Scattering would leave paths of every strength down to the threshold.
    """
    return (quality.weakest > 8) & (quality.excess < 3) & (quality.load < 0.1)


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Auto(Estimator):
    """Blend `Gridless` with an adaptive model, in shares chosen from the observation alone."""

    network: Estimator = field(metadata=TRACED)
    judge: Weights = field(metadata=TRACED)
    _stops_early: ClassVar[bool] = True

    def __repr__(self) -> str:
        return "Auto()"

    def _solve(self, observation: Observation, geometry: Geometry) -> Outputs:
        unit, scale = at_unit_power(observation)
        fit = Gridless()._solve(unit, geometry)
        quality = fit["quality"]

        def blended() -> tuple[Array, Array, Array]:
            learned = self.network._solve(unit, geometry)
            verdict = judge(self.judge, gather_evidence(unit, learned, fit))
            blend = scaled(learned["estimate"], verdict.adaptive)
            blend += scaled(fit["estimate"], verdict.gridless)
            blend += scaled(unit.values - blend, verdict.trust * unit.mask)
            noise_var = 10 ** (verdict.noise_db / 10) if unit.noise_var is None else unit.noise_var
            # Keeping the pilots as they are would do this well, which matters on full masks.
            ceiling = decibels(1 - unit.mask.mean() * (1 - noise_var) + 1e-10)
            return blend, jnp.minimum(verdict.nmse_db, ceiling), noise_var

        estimate, nmse_db, noise_var = jax.lax.cond(
            is_clean(quality) | (scale == 0),
            lambda: (fit["estimate"], quality.nmse_db, quality.residual_var),
            blended,
        )
        if unit.noise_var is not None:
            noise_var = unit.noise_var
        paths = fit["paths"]
        return {
            "estimate": scaled(estimate, scale),
            "paths": paths._replace(gains=scaled(paths.gains, scale)),
            "predicted_nmse_db": nmse_db,
            "noise_var": jnp.asarray(noise_var) * scale * scale,
        }
