"""The learned posterior of one channel, by the solver that suits its pilots."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.evidence import Stated, evidence_of
from jaxmc.estimators.findings import NOTHING, Finding, flags_of
from jaxmc.estimators.gaussian.beamwise import quick
from jaxmc.estimators.gaussian.beamwise.blocks import MOST_RANK, Plan, plans_for
from jaxmc.estimators.gaussian.beamwise.heard import (
    Heard,
    PilotSymbols,
    heard_of,
    may_be_whole,
    symbols_of,
)
from jaxmc.estimators.gaussian.beamwise.noise import Explained, Noise, Received, first_noise
from jaxmc.estimators.gaussian.beamwise.samples import at_elements, samples_of
from jaxmc.estimators.gaussian.beamwise.solver import NO_GROUPS, Beamwise
from jaxmc.estimators.gaussian.beamwise.survey import Pilots, survey_of
from jaxmc.estimators.gaussian.beamwise.tracking import tracked, unseen_motion
from jaxmc.estimators.gaussian.joint import Joint, capacities_for, grid_for
from jaxmc.estimators.gaussian.loop import Inference, inferred
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.setting import Candidate, Setting, deliver, prepare, with_noise_flag
from jaxmc.estimators.stages import namespace, one_of, stage, when
from jaxmc.link.checks import is_traced
from jaxmc.link.coverage import Gaps, resemblance
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid, strongest
from jaxmc.link.grid import is_grid
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import AnyObservation
from jaxmc.link.pytree import register_pytree
from jaxmc.link.sensing.base import FAINT
from jaxmc.prox.linalg import adjoint, energy, mean_of, product, scaled, squared_modulus, totals

# A series whose blocks would fill less of their samples than this is better solved jointly.
_LEAST_FILLED = 0.25
# Shares of a stream's energy that the others can mimic, and of the power that lies late.
INSEPARABLE, _MOST_LATE = 0.98, 0.01
# A beam whose fit takes more of its pilots than this holds no channel of two symbols, but noise.
_MOST_TAKEN = 0.7
_ENOUGH_CELLS = 16  # of delay in a period, for a channel to leave some of them empty
_Result = TypeVar("_Result")


class Choice(NamedTuple):
    """Of the solver: beam by beam with the plan of this number, or jointly if there is none."""

    observation: Any = None
    known: Any = None
    symbols: Any = None
    number: Any = 0
    plans: tuple[Plan, ...] = ()
    apart: Any = np.False_  # whether there is one

    @classmethod
    def of(
        cls, observation: AnyObservation, known: Array, geometry: Geometry, rank: int = MOST_RANK
    ) -> "Choice":
        grid = is_grid(observation)
        if not may_be_whole(observation, geometry) or not (
            plans := plans_for(geometry, grid, rank)
        ):
            return cls()
        symbols: PilotSymbols = symbols_of(observation, geometry)
        count, xp = symbols.full.sum(), namespace(symbols)
        number = (count > xp.array([plan.symbols for plan in plans])).sum()
        apart = symbols.whole & (number < len(plans))
        if not is_traced(number):
            # Few programs serve all of a slot's patterns, but padding many symbols would be dear.
            if apart and (count > 4 or not grid):
                plans[number] = plans[number]._replace(symbols=max(int(count), 1))
        elif grid and plans[-1].symbols == len(symbols.full):
            apart = np.True_
            if len(plans) > 2 and plans[0].rank == plans[1].rank:
                plans, number = plans[1:], jnp.maximum(number - 1, 0)  # one program less
        choice = cls(observation, known, symbols, number, tuple(plans), apart)
        if grid or geometry.band is None:
            return choice

        def filled(heard: Heard, plan: Plan) -> Array:
            survey = surveyed(heard, geometry).survey
            width = plan.width_for(survey.last - survey.first, 1)
            return symbols.density * width >= _LEAST_FILLED * plan.rank

        sparse = apart & (symbols.density < _LEAST_FILLED)
        return choice._replace(apart=when(sparse, lambda: choice.by_plan(filled), lambda: apart))

    def by_plan(self, solve: Callable[[Heard, Plan], _Result]) -> _Result:
        def with_plan(plan: Plan) -> _Result:
            return solve(
                heard_of(self.observation, self.known, self.symbols.full, plan.symbols), plan
            )

        return one_of(self.number, [functools.partial(with_plan, plan) for plan in self.plans])

    def tracked(self, outputs: Outputs) -> Outputs:
        """With the phase of each symbol, if some have pilots for that."""
        if not is_grid(self.observation):
            return outputs
        figures = outputs.only(("estimate", "predicted_nmse_db", "error_var"))
        terms = figures, self.observation, self.symbols.tracking
        found = when(self.symbols.tracking.any(), lambda: tracked(*terms), lambda: figures)
        return outputs._replace(**{k: x for k, x in found._asdict().items() if x is not None})


@stage
def surveyed(heard: Heard, geometry: Geometry) -> Pilots:
    samples = samples_of(heard, geometry)
    return Pilots(samples, survey_of(samples, geometry, is_grid(heard.observation)))


def posterior_of(
    weights: Weights | None, observation: AnyObservation, geometry: Geometry
) -> Outputs:
    """Without `weights`, a grid's posterior at its cheapest."""

    def by_joint() -> Outputs:
        if weights is None:
            raise ValueError(
                "fast takes a grid with at most 32 symbols of pilots, and with one noise_cov for "
                "all symbols. Use auto."
            )
        setting = prepare(observation, geometry)
        outputs = deliver(jointly(weights, setting, geometry)[0], setting, geometry)
        return without_error_map(outputs, observation, geometry)._replace(findings=NOTHING)

    def by_plan(heard: Heard, plan: Plan) -> Outputs:
        coloured = plan.grid and heard.observation.noise_shape is not None  # type: ignore[union-attr]
        wanted = coloured or (plan.grid and weights is not None)
        noise = first_noise(heard, geometry, np.False_) if wanted else None
        terms = weights, heard, noise, NO_GROUPS, geometry
        return by_beams(*terms, plan=plan, coloured=coloured).outputs

    rank = quick.RANK if weights is None else MOST_RANK
    choice = Choice.of(*with_noise_flag(observation, geometry), geometry, rank)
    return when(choice.apart, lambda: choice.tracked(choice.by_plan(by_plan)), by_joint)


@register_pytree
@dataclass(frozen=True, eq=False)
class QuickPosterior(Estimator):
    """`fast` on a resource grid."""

    _stops_early: ClassVar[bool] = True
    _staged: ClassVar[bool] = True
    _models_squint: ClassVar[bool] = True

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        return posterior_of(None, observation, geometry).only(names)

    def _followed(self, observation: AnyObservation, geometry: Geometry) -> Array:
        return posterior_of(None, observation, geometry).estimate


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
    (mean, _, log_likelihood, *_), noise_var = inference.posterior, inference.prior.noise_var
    evidence = evidence_of(log_likelihood, noise_var, inference.tally.pilots, stated)
    nmse = inference.posterior.nmse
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


class BeamPosterior(NamedTuple):
    """A posterior that was solved beam by beam. Powers are shares of the pilots'."""

    outputs: Outputs
    evidence: Array
    nmse: Array  # of its own model
    noise_ratio: Array  # the noise that it took, over the stated one
    stated: Stated
    residual_var: Array
    unexplained: Array  # what that has beyond white noise: channel that no atom reaches
    late: Array
    drowned: Array  # whether much of the power is white over the delays, and is not its noise
    plain: Array  # whether its pilots span the band, and show the motion
    freedom: Array  # of a beam in a block
    fit: Explained | None


@functools.partial(stage, kind="large")
def by_beams(
    weights: Weights | None,
    heard: Heard,
    noise: Noise | None,
    groups: Array,
    geometry: Geometry,
    *,
    plan: Any = None,
    coloured: bool = False,
) -> BeamPosterior:
    samples = samples_of(heard, geometry, noise, coloured)
    survey = survey_of(samples, geometry, plan.grid)
    # An interferer, or a jump between groups, fills the delays without being a late path.
    spread_out = (groups[0] > 0) | (noise is not None and noise.learned)
    survey = survey._replace(late=survey.late * ~spread_out)
    solver = Beamwise.of(Pilots(samples, survey), geometry, plan, groups)
    inference = (
        quick.quickly(solver, noise is not None and not coloured)
        if weights is None
        else inferred(weights, solver, samples.stated)
    )
    if noise is None:
        return as_beams(inference, solver)
    posterior = inference.posterior._replace(error=inference.posterior.error * noise.loss)
    beams = as_beams(inference._replace(posterior=posterior), solver)
    return beams._replace(fit=_fit_of(inference, solver, heard))


def _fit_of(inference: Inference, solver: Beamwise, heard: Heard) -> Explained:
    samples, link, lessons = solver.samples, heard.link(solver.geometry), solver.lessons
    assert inference.posterior.at_pilots is not None
    channel = heard.on_tones(
        at_elements(inference.posterior.at_pilots, samples, link), solver.geometry
    )
    values = (channel * Received.of(heard, solver.geometry).pilots[:, :, None]).sum(axis=3)
    pilots = (lessons.patterns.pilots != 0).any(axis=3).sum(axis=(1, 2)) @ lessons.runs.sum(axis=1)
    taken = solver.by_beam(inference.tally.expected).sum(axis=(1, 2, 3)) / pilots.clip(1)
    spare = (1 - (taken if samples.colour is None else taken.mean(keepdims=True))).clip(0.01)
    # The residual has lost that share of the noise. A pilot that was held out would show it all.
    absorbed = jnp.where(solver.survey.sync.moves.all(), (1 - _MOST_TAKEN) / spare, 1).clip(1)
    gains, back = jnp.sqrt(absorbed / spare).astype(samples.scale.dtype), samples.bases[0]
    if samples.colour is None:
        return Explained(values, product(adjoint(back), scaled(back, gains[:, None])))
    return Explained(values, scaled(jnp.eye(len(back), dtype=back.dtype), gains[:, None]))


def as_beams(inference: Inference, solver: Beamwise) -> BeamPosterior:
    """In the observation's units, with the error that the pilots cannot rule out."""
    samples, survey, geometry, grid = *solver[:2], solver.geometry, solver.plan.grid
    found, (_, own, *_, wanted, _) = as_candidate(inference, samples.stated), inference.posterior
    residual_var = jnp.minimum(inference.tally.noise_var, 1)
    unexplained = jnp.maximum(residual_var - 2 * survey.floor, 0)

    def by_stream(part: Array) -> Array:
        return totals(part * wanted, (0, 1, 2)) * part.shape[3] / part.size

    signal = samples.at_antennas(totals(squared_modulus(found.matrix) * wanted, (0, 1))[None, None])
    signal, missed = signal[0, 0, 0] / (own.shape[0] * own.shape[1]), by_stream(own)
    error, findings = own + unexplained + survey.late, NOTHING
    if grid:
        error += (
            unseen_motion(solver)
            * (signal / (wanted.mean(axis=(0, 1, 2)) + 1e-20))[None, None, None]
        )
        silent = (signal < missed).any() & (signal > 10 * missed).any() & geometry.tx._independent
        separable = survey.overlap <= INSEPARABLE
        findings = flags_of(
            {
                Finding.INSEPARABLE: ~separable,
                Finding.LATE: separable & (survey.late > _MOST_LATE),
                Finding.SILENT_STREAM: separable & silent,
            }
        )
    nmse = mean_of(error * wanted) / ((signal + missed).mean() + 1e-30)
    if error.shape[3] > 1 and not geometry.tx._independent:
        error = error.mean(axis=3, keepdims=True)
    error = jnp.broadcast_to(error, (*error.shape[:2], *_error_shape(geometry, grid)))
    error = geometry.as_channel(error.reshape(-1, error.shape[3]))
    nothing, extent = jnp.zeros_like(nmse), solver.allocated.sum(axis=0).max().clip(1)
    outputs = Outputs(
        at_elements(found.matrix, samples, geometry),
        decibels(jnp.clip(nmse, 1e-30, 2)),
        found.noise_var * samples.amplitude * samples.amplitude,
        findings=findings,
        gaps=Gaps(jnp.asarray(True), jnp.asarray(False), nothing, nothing + 1),
        error_var=error * samples.scale * samples.scale,
    )
    moves = survey.sync.moves.all() | (samples.used.any(axis=1).sum() == len(own))
    return BeamPosterior(
        outputs,
        found.evidence,
        found.error,
        found.noise_var / (samples.noise_var + 1e-30),
        samples.stated,
        residual_var,
        unexplained,
        survey.late,
        (survey.floor > jnp.maximum(quick.MUCH, 4 * found.noise_var))
        & (survey.period * extent > _ENOUGH_CELLS),
        ~jnp.asarray(grid) | (moves & (2 * extent > own.shape[1])),
        inference.tally.expected.sum() / (samples.values.shape[2] * solver.space.looks),
        None,
    )


def _error_shape(geometry: Geometry, grid: bool) -> tuple[int, ...]:
    return geometry.channel_shape[-2:] if grid else (1, 1)


def without_error_map(outputs: Outputs, observation: AnyObservation, geometry: Geometry) -> Outputs:
    """Other outputs in the structure of `as_beams`'s. NaN leaves the map open."""
    if not may_be_whole(observation, geometry):
        return outputs
    shape = *geometry.channel_shape[:-2], *_error_shape(geometry, is_grid(observation))
    return outputs._replace(error_var=np.full(shape, np.nan, outputs.noise_var.dtype))
