"""`auto` on a resource grid, or on a series of whole matrices: the posterior, or a few paths."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.derivative import followed_paths
from jaxmc.estimators.auto.faults import Faults, evident_faults, flagged
from jaxmc.estimators.auto.routes import Result, Routes
from jaxmc.estimators.gaussian.beamwise.beamwise import (
    Beams,
    Pilots,
    beamwise_or,
    deliver_beams,
    learned,
    unexplained,
    without_error_map,
)
from jaxmc.estimators.gaussian.beamwise.blocks import Plan
from jaxmc.estimators.gaussian.beamwise.samples import may_be_whole
from jaxmc.estimators.gaussian.beamwise.survey import Survey
from jaxmc.estimators.outputs import Misfit, Outputs, Route
from jaxmc.estimators.paths.description import no_paths
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import at_hand, first_of, stage, when
from jaxmc.link.checks import is_traced
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.prox.linalg import eigh, hermitian_product, scaled, squared_modulus

_Result = TypeVar("_Result")


def whole_or(
    routes: Routes,
    solve: Callable[[Routes, Faults, Pilots, Plan], _Result],
    otherwise: Callable[[], _Result],
) -> _Result:
    """`solve` if the pilots, without their null tones, leave the beams apart."""
    observation, geometry = routes.observation, routes.geometry
    if not may_be_whole(observation, geometry):
        return otherwise()
    held = jax.lax.stop_gradient(observation) if is_traced(observation) else observation
    faults = evident_faults(held, geometry)
    mask = True if observation.mask is None else observation.mask != 0
    if is_grid(observation):
        # A silent antenna is estimated as it is, since leaving it out would mix the beams.
        faults = faults._replace(rows=faults.rows & False, columns=faults.columns & False)
        mask = mask & ~faults.tones[None, :, None, None]
    else:
        mask = mask & ~flagged(faults, observation)
    sound = observation._replace(mask=mask), routes.known
    return beamwise_or(*sound, geometry, functools.partial(solve, routes, faults), otherwise)


def doubting(pilots: Pilots) -> Pilots:
    """With the stated noise as a hint."""
    return pilots._replace(doubt=np.asarray(limits.MISSTATED, pilots.doubt.dtype))  # type: ignore[arg-type]


def by_beams(routes: Routes, faults: Faults, pilots: Pilots, plan: Plan) -> Outputs:
    """The posterior, unless it looks like a few paths and those leave only noise."""
    observation, geometry = routes.observation, routes.geometry
    pilots = doubting(pilots)
    found = learned(pilots, geometry, plan=plan)
    route: Any = np.int32(Route.POSTERIOR)
    posterior, (ratio, misfit) = deliver_beams(found, pilots, geometry), _checks(found, pilots)
    posterior = posterior._replace(findings=faults.findings(ratio, route, misfit))
    if routes.with_paths:
        posterior = posterior._replace(paths=no_paths(pilots.samples.scale, geometry))
    if _paths_are_dear(geometry):
        return posterior

    def by_paths() -> tuple[Outputs, Any]:
        diagnosis = routes.diagnosis(faults)
        setting, candidate = _on_this_comb(diagnosis.setting, diagnosis.candidate, pilots.survey)
        paths = routes.paths(diagnosis.fit, diagnosis.setting)
        result = Result(setting, candidate, np.int32(Route.PATHS), faults, paths)
        outputs = without_error_map(result.outputs(geometry), observation, geometry)
        agrees = _agrees(outputs.estimate, posterior, pilots.samples.scale)
        return outputs._replace(gaps=posterior.gaps), at_hand(diagnosis.clean) & at_hand(agrees)

    # Under squint one path is many modes, and beside an interferer the error hides some.
    unclear = geometry.squints or pilots.samples.beam_gains is not None
    return first_of(unclear or at_hand(_has_few_modes(found)), by_paths, lambda: posterior)


def followed_beams(routes: Routes, faults: Faults, pilots: Pilots, plan: Plan) -> Array:
    """The estimate of `by_beams`, with the derivative of the route that it took."""
    geometry, pilots = routes.geometry, doubting(pilots)
    held = jax.lax.stop_gradient(routes[:5])
    outputs = by_beams(Routes(*held, geometry, False), faults, jax.lax.stop_gradient(pilots), plan)
    assert outputs.findings is not None

    def by_posterior() -> Array:
        return deliver_beams(learned(pilots, geometry, plan=plan), pilots, geometry).estimate

    if _paths_are_dear(geometry):
        return by_posterior()
    moved = when(
        outputs.findings.route == Route.PATHS, lambda: followed_paths(routes), by_posterior
    )
    return outputs.estimate + (moved - jax.lax.stop_gradient(moved))


def _paths_are_dear(geometry: Geometry) -> bool:
    work = geometry.entries * geometry.polarizations
    return work > limits.LARGEST_PATH_SEARCH or not geometry.scannable


@stage
def _checks(found: Beams, pilots: Pilots) -> tuple[Array, Array]:
    """The noise taken over the stated one, and the misfit."""
    samples, survey, _ = pilots
    ratio = (found.noise_var + 3 * limits.PRECISION) / (samples.noise_var + 3 * limits.PRECISION)
    beyond = unexplained(found, survey) > jnp.maximum(found.residual_var / 2, 10 * limits.PRECISION)
    lost = (found.residual_var > limits.UNEXPLAINED) & (samples.noise_var < 1 - limits.UNEXPLAINED)
    cases = {Misfit.BEYOND_REACH: beyond, Misfit.UNEXPLAINED: lost & (samples.noise_var > 0)}
    misfit = jnp.select([*cases.values()], [*map(jnp.int32, cases)], jnp.int32(Misfit.NONE))
    return ratio, misfit


@stage
def _has_few_modes(found: Beams) -> Array:
    """Whether a few paths may be all there is.

    Over the beams and some shifts along the band, or else in time, a path is one mode. Scattering
    has modes of every strength, down to the estimate's error.
    """
    mean = jax.lax.stop_gradient(found.mean)
    mean = mean.swapaxes(0, 1) if mean.shape[1] > 1 else mean
    count, _, beams, _ = mean.shape
    shifts = np.linspace(0, count // 2, max(2, 5 * limits.FEW_MODES // beams)).astype(int)
    parts = [mean[shift : shift + count - count // 2] for shift in np.unique(shifts)]
    rows = jnp.concatenate(parts, axis=2).mT.reshape(-1, len(parts) * beams)
    short = rows if len(rows) < rows.shape[1] else rows.T
    modes = eigh(hermitian_product(short, short))[0] / rows.size
    modes /= found.error.mean() + limits.PRECISION
    few = modes[: -limits.FEW_MODES].sum() < limits.FAINT_MODES
    return few & (modes.sum() > 1 / limits.SCATTERING_SHOWS)


@stage
def _on_this_comb(setting: Setting, found: Candidate, survey: Survey) -> tuple[Setting, Candidate]:
    """The survey has judged the comb's aliases, so `deliver` must not do so again."""
    coverage = setting.coverage._replace(period=jnp.ones_like(survey.period))
    return setting._replace(coverage=coverage), found._replace(error=found.error + survey.late)


@stage
def _agrees(estimate: Array, posterior: Outputs, scale: Array) -> Array:
    """Whether an estimate lies near the posterior's mean, and so has chosen the same aliases."""
    unit = 1 / jnp.where(scale > 0, scale, 1)
    apart = squared_modulus(scaled(estimate - posterior.estimate, unit)).mean()
    power = squared_modulus(scaled(estimate, unit)).mean()
    return apart < limits.APART * power * (
        10 ** (posterior.predicted_nmse_db / 10) + limits.PRECISION
    )
