"""The learned posterior of one channel, by the solver that suits its pilots."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.evidence import Stated, evidence_of
from jaxmc.estimators.gaussian.beamwise.blocks import Plan, fits, plans_for
from jaxmc.estimators.gaussian.beamwise.samples import at_elements, may_be_whole, samples_of
from jaxmc.estimators.gaussian.beamwise.solver import Beamwise
from jaxmc.estimators.gaussian.beamwise.survey import Pilots, survey_of
from jaxmc.estimators.gaussian.joint import Joint, capacities_for, grid_for
from jaxmc.estimators.gaussian.loop import Inference, inferred
from jaxmc.estimators.networks.perceptron import Weights, mean_power
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.setting import Candidate, Setting, deliver, prepare, with_noise_flag
from jaxmc.estimators.stages import one_of, stage, when
from jaxmc.link.checks import is_traced
from jaxmc.link.coverage import Gaps, resemblance
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid, strongest
from jaxmc.link.grid import is_grid
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import AnyObservation
from jaxmc.link.sensing.base import FAINT
from jaxmc.prox.linalg import energy, scaled, squared_modulus

# A series whose blocks would fill less of their samples than this is better solved jointly.
_LEAST_FILLED = 0.25
_Result = TypeVar("_Result")


class Choice(NamedTuple):
    """Of the solver: beam by beam with the plan of this number, or jointly if there is none."""

    pilots: Pilots | None = None
    number: Any = 0
    plans: tuple[Plan, ...] = ()
    apart: Any = np.False_  # whether there is one

    @classmethod
    def of(cls, observation: AnyObservation, known: Array, geometry: Geometry) -> "Choice":
        if not may_be_whole(observation, geometry):
            return cls()
        number: Any
        pilots, number = surveyed(observation, known, geometry)
        plans = plans_for(pilots.samples)
        if not is_traced(number):
            number, symbols = int(number), max(int(pilots.survey.symbols), 1)
            plans = [plan._replace(symbols=symbols) for plan in plans]
        elif not plans or (is_grid(observation) and plans[-1].symbols == len(pilots.samples.used)):
            return cls(pilots, number, tuple(plans), np.bool_(bool(plans)))
        return cls(pilots, number, tuple(plans), np.int32(len(plans)) > number)

    def by_plan(self, solve: Callable[[Any, Plan], _Result]) -> _Result:
        return one_of(self.number, [functools.partial(solve, self.pilots, x) for x in self.plans])


@stage
def surveyed(observation: AnyObservation, known: Array, geometry: Geometry) -> tuple[Pilots, Array]:
    """One channel's pilots, and the number of their plan: one past the last if none suits."""
    samples = samples_of(observation, known, geometry)
    survey, suitable = survey_of(samples, geometry), []
    for plan in plans_for(samples):
        filled = is_grid(observation) or survey.density * plan.width >= _LEAST_FILLED * plan.rank
        suitable.append(fits(plan, survey, samples.pilots.shape[2]) & samples.whole & filled)
    return Pilots(samples, survey), jnp.argmax(jnp.array([*suitable, True]))


def posterior_of(weights: Weights, observation: AnyObservation, geometry: Geometry) -> Outputs:
    def by_joint() -> Outputs:
        setting = prepare(observation, geometry)
        outputs = deliver(jointly(weights, setting, geometry)[0], setting, geometry)
        return without_error_map(outputs, observation, geometry)

    def by_plan(pilots: Pilots, plan: Plan) -> Outputs:
        return by_beams(weights, pilots, geometry, plan=plan).outputs

    choice = Choice.of(*with_noise_flag(observation, geometry), geometry)
    return when(choice.apart, lambda: choice.by_plan(by_plan), by_joint)


def jointly(weights: Weights, setting: Setting, geometry: Geometry) -> tuple[Candidate, Array]:
    """The posterior, and its mean as it would be at each pilot without that pilot."""
    capacities = capacities_for(setting.problem.sensing, grid_for(geometry))
    return _jointly(weights, setting, geometry, capacities=capacities)


@stage
def _jointly(
    weights: Weights, setting: Setting, geometry: Geometry, *, capacities: tuple[int, ...] = ()
) -> tuple[Candidate, Array]:
    (values, sensing, _), grid = setting.problem, grid_for(geometry)
    inference = inferred(weights, Joint(setting, grid, capacities), setting.stated)
    found = as_candidate(inference, setting.stated)
    # A pilot that is left out misses by z over the diagonal of K^-1.
    z, (*_, residual, spare, pilots) = inference.memory[0], inference.tally
    missed = scaled(z, jnp.sqrt(residual / (energy(z) + 1e-30)) * pilots / (spare + 1e-12))
    held_out = found.matrix + sensing.back_project(values - sensing.forward(found.matrix) - missed)
    return _allowing_for_aliases(found, inference.prior.spectrum, setting, grid), held_out


def as_candidate(inference: Inference, stated: Stated) -> Candidate:
    (mean, error, log_likelihood, _), noise_var = inference.posterior, inference.prior.noise_var
    evidence = evidence_of(log_likelihood, noise_var, inference.tally.pilots, stated)
    nmse = error.mean() / (mean_power(mean) + error.mean())
    sound = jnp.isfinite(nmse)  # or rounding has made K indefinite
    return Candidate(jnp.where(sound, mean, 0), jnp.where(sound, nmse, 1), noise_var, evidence)


def _allowing_for_aliases(
    found: Candidate, spectrum: Array, setting: Setting, grid: AngleGrid
) -> Candidate:
    """The spectrum settles on whichever look-alike suits its grid, which proves nothing."""
    problem, coverage = setting.problem, setting.coverage
    path = grid.matrix(strongest(spectrum.ravel()), problem.values.dtype)
    fine = grid.geometry.dimensions <= 2
    scan = AngleGrid(grid.geometry, 4 if fine else 2)
    seen, own = resemblance(path, problem.sensing, coverage, scan, FAINT)
    # A main lobe that is merely wide still lets the pilots speak of their surroundings.
    wide, doubt = (
        jnp.clip(((seen * others).max() - (0.65 if fine else 0.55)) / 0.2, 0, 1)
        for others in (~own, ~own & scan.peaks(seen))
    )
    measured = problem.sensing.back_project(problem.sensing.forward(found.matrix))
    unmeasured = 1 - coverage.sampling / (coverage.period * 2 * coverage.fastest)
    least = jnp.maximum(jnp.maximum(doubt, wide / 3) * unmeasured, setting.hidden / 4)
    # Look-alikes that differ at all can be told apart by strong pilots.
    alike = jnp.clip(((seen * (~own & scan.peaks(seen))).max() - 0.8) / 0.15, 0, 1)
    matrix = found.matrix - scaled(found.matrix - measured, alike * (least > 0.05))
    return found._replace(matrix=matrix, error=jnp.maximum(found.error, least))


class Beams(NamedTuple):
    """A posterior that was solved beam by beam."""

    outputs: Outputs
    candidate: Candidate  # its matrix is (snapshots, subcarriers, beams, streams)
    unexplained: Array  # the residual's power beyond white noise: channel that no atom reaches
    residual_var: Array


@stage
def by_beams(weights: Weights, pilots: Pilots, geometry: Geometry, *, plan: Any = None) -> Beams:
    solver = Beamwise.of(*pilots, geometry, plan)
    return as_beams(inferred(weights, solver, pilots.samples.stated), solver)


def as_beams(inference: Inference, solver: Beamwise) -> Beams:
    """In the observation's units, with the error that the pilots cannot rule out."""
    samples, survey, _, geometry, _ = solver
    found, own = as_candidate(inference, samples.stated), inference.posterior.error
    residual_var = jnp.minimum(inference.tally.noise_var, 1)
    unexplained = jnp.maximum(residual_var - 2 * survey.floor, 0)
    error = own + unexplained + survey.late
    if error.shape[3] > 1 and not geometry.tx._independent:
        error = jnp.broadcast_to(error.mean(axis=3, keepdims=True), error.shape)
    power = samples.at_antennas(squared_modulus(found.matrix)).mean() + own.mean()
    error, nothing = geometry.as_channel(error.reshape(-1, error.shape[3])), jnp.zeros_like(power)
    outputs = Outputs(
        at_elements(found.matrix, samples, geometry),
        decibels(jnp.clip(error.mean() / (power + 1e-30), 1e-30, 2)),
        found.noise_var * samples.amplitude * samples.amplitude,
        gaps=Gaps(jnp.asarray(True), jnp.asarray(False), nothing, nothing + 1),
        error_var=error * samples.scale * samples.scale,
    )
    return Beams(outputs, found, unexplained, residual_var)


def without_error_map(outputs: Outputs, observation: AnyObservation, geometry: Geometry) -> Outputs:
    """Other outputs in the structure of `as_beams`'s. NaN leaves the map open."""
    if not may_be_whole(observation, geometry):
        return outputs
    shape = *geometry.channel_shape[:-2], 1, geometry.tx.elements if is_grid(observation) else 1
    return outputs._replace(error_var=np.full(shape, np.nan, outputs.noise_var.dtype))
