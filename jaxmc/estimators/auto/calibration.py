"""The models that `auto` adds where the elements of an array seem to have gains of their own."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.diagnosis import Diagnosis
from jaxmc.estimators.auto.gate import Network, consult
from jaxmc.estimators.paths.element_gains import Along, Gains, unit_gains
from jaxmc.estimators.paths.factors import (
    Fitted,
    as_factors,
    as_gains,
    behind,
    fitted_factors,
    gain_occam,
)
from jaxmc.estimators.paths.self_calibration import rank_one_fit, self_calibrate
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.coverage import are_few
from jaxmc.link.geometry import Geometry
from jaxmc.link.sensing.base import fixed_phases
from jaxmc.prox.linalg import energy, scaled

_ALTERNATIONS = 5


@stage
def signs_of_element_errors(diagnosis: Diagnosis, geometry: Geometry) -> tuple[Gains, Array, Array]:
    """Gains to calibrate from, whether to, and whether one mode of any shape beats the paths."""
    setting, quality = diagnosis.setting, diagnosis.fit.quality
    phases, error = rank_one_fit(setting.problem, geometry)
    level = quality.residual_var / (1 - quality.load)
    low_rank = (error * (1 + 2 / jnp.sqrt(setting.pilots)) < level) & (level > 1e-5)
    large = low_rank | (quality.residual_var > limits.MOSTLY_EXPLAINED)
    start = Gains(*(jnp.where(large, part, 1) for part in phases))
    share = limits.EXPLAINED_BY_GAINS * setting.pilots / sum(a.elements for a in geometry) ** 0.5
    least = jnp.maximum(limits.ELEMENT_ERRORS, share * setting.on_entries)
    shown = low_rank | (diagnosis.tests.element_errors > least)
    # Through few beams, gains can imitate any channel.
    return start, shown & (setting.on_entries | ~are_few(setting.coverage, geometry)), low_rank


@stage
def paths_and_gains(setting: Setting, start: Gains, geometry: Geometry) -> tuple[Candidate, Gains]:
    fitted, matrix, freedom, evidence = self_calibrate(setting, geometry, as_factors(start))
    gains, load = as_gains(fitted.factors), jnp.minimum(freedom / setting.pilots, 0.9)
    noise_var = setting.problem.misfit(gains.applied(matrix)) / (1 - load)
    error = noise_var * load / (1 - load) / jnp.maximum(1 - noise_var, 0.01)
    error = jnp.maximum(error, _gain_error(setting, matrix, gains, noise_var, geometry))
    return Candidate(gains.applied(matrix), error, noise_var, evidence), gains


def _gain_error(
    setting: Setting, matrix: Array, gains: Gains, noise_var: Array, geometry: Geometry
) -> Array:
    """What a fit misses of made-up gains. Through beams, some patterns of them hardly show."""
    sensing, error = setting.problem.sensing, jnp.zeros_like(noise_var)
    noise = fixed_phases(0, sensing.observed.shape, matrix.dtype)
    noise = scaled(noise, jnp.sqrt(noise_var) * sensing.observed)
    for end, own in gains._asdict().items():
        along, spread = Along.of(sensing, matrix, gains, geometry, end), own.var() + 1e-9
        made_up = scaled(fixed_phases(1, own.shape, matrix.dtype), jnp.sqrt(spread))
        found = along.solve(along.forward(made_up) + noise, 0 * own, noise_var / spread)
        error += energy(found - made_up) / energy(own)
    return error


@functools.partial(stage, kind="network")
def gains_of_clusters(
    network: Network, setting: Setting, geometry: Geometry
) -> tuple[Setting, Fitted]:
    """The pilots behind gains that were fitted in turn with the network, and that fit."""

    def alternate(_: Array, last: Fitted) -> Fitted:
        run = consult(network, behind(setting, last.factors, geometry).blind(), geometry)[1]
        # The beamspace part alone, since the low-rank part takes up the gains' errors.
        return fitted_factors(
            setting, run.iterates[-2], last.factors, 0.3 * setting.pilots, geometry
        )

    zero, ones = jnp.zeros_like(setting.scale), unit_gains(geometry, setting.problem.values)
    fitted = jax.lax.fori_loop(0, _ALTERNATIONS, alternate, Fitted(as_factors(ones), zero, zero))
    return behind(setting, fitted.factors, geometry), fitted


@stage
def with_gains(found: Candidate, held_out: Array, fitted: Fitted) -> tuple[Candidate, Gains, Array]:
    """A posterior behind gains, as an estimate of the channel that the arrays have."""
    gains, evidence = as_gains(fitted.factors), found.evidence - gain_occam(fitted)
    whole = Candidate(
        gains.applied(found.matrix), found.error + fitted.doubt, found.noise_var, evidence
    )
    return whole, gains, gains.applied(held_out)
