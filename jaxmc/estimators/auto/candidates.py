"""The estimators that `auto` runs, each returning a candidate with its degrees of freedom."""

import functools
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.diagnosis import Diagnosis
from jaxmc.estimators.evidence import probed
from jaxmc.estimators.low_rank import low_rank_estimate
from jaxmc.estimators.networks.adaptive import AdaptiveRun
from jaxmc.estimators.paths.element_gains import Gains, unit_gains
from jaxmc.estimators.paths.factors import Factors, as_factors, as_gains, behind, fitted_factors
from jaxmc.estimators.paths.self_calibration import rank_one_fit, self_calibrate
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.coverage import are_few
from jaxmc.link.geometry import Geometry
from jaxmc.link.problem import Problem

_ALTERNATIONS = 5


class Network(Protocol):
    def _consult(self, problem: Problem, geometry: Geometry, blind: Array) -> AdaptiveRun: ...


def consult(
    network: Network, setting: Setting, geometry: Geometry
) -> tuple[Candidate, AdaptiveRun]:
    run = network._consult(setting.problem, geometry, ~setting.known)
    error, noise_var = (
        jnp.minimum(10 ** (x / 10), 1) for x in (run.predicted_nmse_db, run.noise_db)
    )
    return Candidate(run.estimate, error, noise_var, jnp.zeros_like(error)), run


@functools.partial(stage, network=True)
def by_network(network: Network, setting: Setting, geometry: Geometry) -> Candidate:
    return probed(lambda moved: consult(network, moved, geometry)[0], setting)


@stage
def by_low_rank(setting: Setting, geometry: Geometry) -> Candidate:
    return probed(lambda moved: low_rank_estimate(moved, geometry), setting)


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
def by_paths_and_gains(setting: Setting, start: Gains, geometry: Geometry) -> Candidate:
    fitted, matrix, freedom = self_calibrate(setting, geometry, as_factors(start))
    matrix, load = (
        as_gains(fitted.factors).applied(matrix),
        jnp.minimum(freedom / setting.pilots, 0.9),
    )
    noise_var = setting.problem.misfit(matrix) / (1 - load)
    return Candidate(matrix, noise_var * load / (1 - load), noise_var, freedom)


@stage
def by_network_and_gains(network: Network, setting: Setting, geometry: Geometry) -> Candidate:
    def estimator(moved: Setting) -> Candidate:
        def alternate(gains: Factors, _: None) -> tuple[Factors, Candidate]:
            found, run = consult(network, behind(moved, gains, geometry).blind(), geometry)
            # The beamspace part alone, since the low-rank part takes up the gains' errors.
            better = fitted_factors(moved, run.iterates[-2], gains, 0.3 * moved.pilots, geometry)[0]
            return better, found._replace(matrix=as_gains(gains).applied(found.matrix))

        first = as_factors(unit_gains(geometry, moved.problem.values))
        history = jax.lax.scan(alternate, first, length=_ALTERNATIONS)[1]
        return jax.tree.map(lambda each: each[-1], history)

    return probed(estimator, setting)
