"""The routes of `auto`. All return the same structure, so that `jit` can choose among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import calibration, limits
from jaxmc.estimators.auto.checks import misfit_of, misfit_of_beams
from jaxmc.estimators.auto.diagnosis import Diagnosis, assess, diagnose, suits_network
from jaxmc.estimators.auto.faults import Faults, find_faults, flagged, setting_without
from jaxmc.estimators.auto.gate import Network, consult, network_route
from jaxmc.estimators.auto.result import (
    FIGURES,
    Result,
    Source,
    as_judged,
    most_evident,
    source_kept,
)
from jaxmc.estimators.evidence import nmse_under, weighed
from jaxmc.estimators.gaussian.beamwise.samples import may_be_whole
from jaxmc.estimators.gaussian.gaussian import Beams, Choice, by_beams, jointly, without_error_map
from jaxmc.estimators.gaussian.joint import grid_for
from jaxmc.estimators.low_rank import low_rank_estimate
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.estimators.outputs import Outputs, Route
from jaxmc.estimators.paths import gridless
from jaxmc.estimators.paths.description import Description, describe, no_paths
from jaxmc.estimators.paths.element_gains import Gains
from jaxmc.estimators.paths.factors import as_factors, behind
from jaxmc.estimators.paths.search import MOST_PATHS, PathFit, all_paths, slot_counts
from jaxmc.estimators.setting import Candidate, Setting, deliver
from jaxmc.estimators.stages import at_hand, first_of, one_of, stage, when
from jaxmc.link.checks import is_traced
from jaxmc.link.coverage import UNSEEN
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation
from jaxmc.prox.linalg import scaled


class _Rival(NamedTuple):
    candidate: Candidate
    gains: Gains
    held_out: Array  # its estimate as it would be at each pilot without that pilot
    source: Any


class Routes(NamedTuple):
    """For one channel."""

    network: Network
    gate: Weights
    posterior: Weights
    observation: AnyObservation
    known: Any  # whether the observation states its noise
    geometry: Geometry
    with_paths: bool
    # A site needs an evidence to compare its own with, which the network does not give.
    with_network: bool = True

    def solver(self, faults: Faults) -> Choice:
        observation = self.observation
        if not may_be_whole(observation, self.geometry):
            return Choice()
        mask = True if observation.mask is None else observation.mask != 0
        # On a grid a silent antenna stays in, since leaving it out would mix the beams.
        grid = is_grid(observation)
        mask = mask & ~(faults.tones[None, :, None, None] if grid else flagged(faults, observation))
        return Choice.of(observation._replace(mask=mask), self.known, self.geometry)

    def diagnosis(self, faults: Faults, search: bool = False) -> Diagnosis:
        search = search or not self.with_network
        return diagnose(self.observation, self.known, faults, self.geometry, np.bool_(search))

    def may_use_network(self, diagnosis: Diagnosis) -> Any:
        return self._suits_network and diagnosis.coarse

    def by_network(self, diagnosis: Diagnosis) -> tuple[Result, Any]:
        """One run of the network, and whether it stands."""
        setting, faults = diagnosis.setting, diagnosis.faults
        found, stands, _ = network_route(
            self.network, self.gate, self.observation, diagnosis, self.geometry
        )
        result = self.result(found, setting, faults, Route.NETWORK, Source.NETWORK)
        return self.with_its_paths(result), stands

    def with_its_paths(self, result: Result) -> Result:
        """A result that needed no path fit, with one if the caller asked for paths."""
        if not self.with_paths:
            return result
        diagnosis = self.diagnosis(result.faults, search=True)
        return self._with_paths(result, self._described(diagnosis.fit, diagnosis.setting))

    def by_paths(self, diagnosis: Diagnosis) -> tuple[Result, Any]:
        """The paths stand alone if they leave only noise, and the pilots no other reading."""
        found, open_ended, described = self._paths(diagnosis)
        result = self.result(found, diagnosis.setting, diagnosis.faults, Route.PATHS, Source.PATHS)
        return self._with_paths(result, described), at_hand(diagnosis.clean) & ~open_ended

    def by_evidence(self, solver: Choice, faults: Faults) -> Result:
        """The posterior, or another model with more evidence, or zero."""
        return when(
            solver.apart, lambda: self._apart(solver, faults), lambda: self._jointly(faults)
        )

    def result(
        self, found: Candidate, setting: Setting, faults: Faults, route: Route, source: Any
    ) -> Result:
        outputs, ratio = _delivered(found, setting, faults.shortfall, faults.padding, self.geometry)
        outputs = without_error_map(outputs, self.observation, self.geometry)
        source = np.int32(source) if isinstance(source, Source) else source
        return Result(
            outputs, found.evidence, np.int32(route), source, self._no_gains, faults, ratio
        )

    def followed(self, result: Result) -> Array:
        """The estimate of a result's model, with a derivative in the observation."""
        geometry, solver = self.geometry, self.solver(result.faults)

        def by_source() -> Array:
            setting = setting_without(result.faults, self.observation, self.known, geometry)
            seen = behind(setting, as_factors(result.gains), geometry)
            ways = {
                Source.POSTERIOR: lambda: jointly(self.posterior, seen, geometry)[0],
                Source.PATHS: lambda: gridless.by_paths(seen, geometry, followed=True).candidate,
            }
            if solver.apart is np.True_:
                del ways[Source.POSTERIOR]
            if self._suits_network:
                ways[Source.NETWORK] = lambda: consult(self.network, setting, geometry)[0]
            if setting.on_entries:
                ways[Source.LOW_RANK] = lambda: low_rank_estimate(setting, geometry)
            found = one_of(jnp.argmax(np.array([*ways]) == result.source), [*ways.values()])
            found = found._replace(matrix=result.gains.applied(found.matrix))
            return self.result(found, setting, result.faults, Route.PATHS, 0).outputs.estimate

        def by_posterior() -> Array:
            return self._by_beams(solver).outputs.estimate

        apart = solver.apart
        if not self._paths_are_dear:
            apart = apart if apart is np.False_ else apart & (result.source != Source.PATHS)
        return scaled(when(apart, by_posterior, by_source), result.source != Source.ZERO)

    def _jointly(self, faults: Faults) -> Result:
        geometry, first = self.geometry, self.diagnosis(faults, search=True)
        setting, diagnosis = first.setting, first._replace(faults=faults)
        if is_traced(first) or first.fit.quality.unfinished:
            fit = all_paths(setting, geometry, first.fit)
            found, tests, clean = assess(fit, setting, geometry)
            diagnosis = diagnosis._replace(fit=fit, candidate=found, tests=tests, clean=clean)
        paths, open_ended, described = self._paths(diagnosis)
        clean = at_hand(diagnosis.clean)

        def weigh() -> Result:
            posterior, held_out = jointly(self.posterior, setting, geometry)
            own = _Rival(posterior, self._no_gains, held_out, np.int32(Source.POSTERIOR))
            # An alias explains the pilots as well as the truth. Only the posterior allows for it.
            sure = ~(clean | at_hand(setting.gaps).serious)
            models, uneven = self._other_models(first, paths, sure)
            out = own._replace(
                candidate=posterior._replace(evidence=at_hand(posterior.error) - np.inf)
            )
            rivals = [own, *(when(wanted, model, lambda: out) for wanted, model in models)]
            matrices, errors, _, evidence = map(
                list, zip(*(x.candidate for x in rivals), strict=True)
            )
            verdict = weighed(matrices, errors, evidence)
            best = one_of(verdict.best, [lambda rival=rival: rival for rival in rivals])  # type: ignore[misc]
            found, misfit = misfit_of(
                as_judged(best.candidate, verdict), best.held_out, setting, geometry
            )
            more = find_faults(self.observation, best.held_out, setting, faults, geometry, uneven)
            result = self.result(
                found, setting, more, Route.POSTERIOR, source_kept(best.source, verdict)
            )
            return result._replace(gains=best.gains, misfit=misfit)

        def otherwise() -> Result:
            if not (self._suits_network and grid_for(geometry).size > limits.LARGEST_POSTERIOR):
                return weigh()
            plain = self._replace(with_paths=False)
            return when(
                setting.random, lambda: plain.by_network(first._replace(faults=faults))[0], weigh
            )

        def alone() -> Result:
            return self.result(paths, setting, faults, Route.PATHS, Source.PATHS)

        return self._with_paths(when(clean & ~open_ended, alone, otherwise), described)

    def _other_models(
        self, diagnosis: Diagnosis, paths: Candidate, sure: Any
    ) -> tuple[list[tuple[Any, Callable[[], _Rival]]], Any]:
        """Each with whether to run it, and whether the arrays follow no beamspace."""
        setting, geometry = diagnosis.setting, self.geometry
        start, uneven, low_rank = at_hand(calibration.signs_of_element_errors(diagnosis, geometry))

        def fitted(source: Source, found: Candidate, gains: Gains = self._no_gains) -> _Rival:
            return _Rival(found, gains, found.matrix, np.int32(source))

        def clusters_and_gains() -> _Rival:
            seen, fit = calibration.gains_of_clusters(self.network, setting, geometry.far_field())
            found = calibration.with_gains(*jointly(self.posterior, seen, geometry), fit)
            return _Rival(*found, np.int32(Source.POSTERIOR))

        models = [
            (sure, lambda: fitted(Source.PATHS, paths)),
            (
                sure & uneven,
                lambda: fitted(
                    Source.PATHS, *calibration.paths_and_gains(setting, start, geometry)
                ),
            ),
            (sure & uneven & ~low_rank, clusters_and_gains),
            (
                setting.on_entries and sure & low_rank,
                lambda: fitted(Source.LOW_RANK, low_rank_estimate(setting, geometry)),
            ),
        ]
        return models, low_rank

    def _apart(self, solver: Choice, faults: Faults) -> Result:
        beams, geometry, pilots = self._by_beams(solver), self.geometry, solver.pilots
        assert pilots is not None
        if is_grid(self.observation):
            faults = faults._replace(rows=faults.rows & False, columns=faults.columns & False)
        ratio, misfit, few_modes = misfit_of_beams(beams, pilots)
        outputs, route, source = (
            beams.outputs,
            np.int32(Route.POSTERIOR),
            np.int32(Source.POSTERIOR),
        )
        if self.with_paths:
            outputs = outputs._replace(paths=no_paths(pilots.samples.scale, geometry))
        own = Result(
            outputs, beams.candidate.evidence, route, source, self._no_gains, faults, ratio, misfit
        )

        def by_paths() -> tuple[Result, Any]:
            diagnosis = self.diagnosis(faults, search=True)
            found, setting = _on_this_comb(
                diagnosis.candidate, diagnosis.setting, pilots.survey.late
            )
            paths = self.result(found, setting, faults, Route.PATHS, Source.PATHS)
            paths = paths._replace(outputs=paths.outputs._replace(gaps=outputs.gaps))
            if self.with_paths:
                paths = self._with_paths(paths, self._described(diagnosis.fit, diagnosis.setting))
            return most_evident(own, paths), _agrees(outputs.only(FIGURES), paths.outputs.estimate)

        # Under squint one path is many modes, and beside an interferer the error hides some.
        unclear = geometry.squints or pilots.samples.beam_gains is not None
        promising = not self._paths_are_dear and (unclear or at_hand(few_modes))
        return first_of(promising, by_paths, lambda: most_evident(own))

    def _by_beams(self, solver: Choice) -> Beams:
        return solver.by_plan(
            lambda pilots, plan: by_beams(self.posterior, pilots, self.geometry, plan=plan)
        )

    def _paths(self, diagnosis: Diagnosis) -> tuple[Candidate, Any, Description | None]:
        """The fit as a candidate on any pilots, and whether they leave it open."""
        setting, fit, candidate = diagnosis[:3]
        described = self._described(fit, setting) if self.with_paths else None

        def on_any_pilots() -> tuple[Candidate, Any]:
            (matrix, error, *_), ambiguous = (described or self._described(fit, setting))[1:]
            found = candidate._replace(matrix=matrix, error=jnp.maximum(error, candidate.error))
            return found, at_hand(ambiguous) | (at_hand(setting.hidden) > UNSEEN)

        return *when(setting.random, lambda: (candidate, np.False_), on_any_pilots), described

    def _described(self, fit: PathFit, setting: Setting) -> Description:
        # What exceeds the stated noise is taken for noise here, and weighed by the evidence.
        quality = fit.quality._replace(excess=-np.inf)  # type: ignore[arg-type]
        slots = slot_counts(self.geometry, MOST_PATHS)[-1]
        return describe(fit.search.best, quality, setting, self.geometry, slots=slots)

    def _with_paths(self, result: Result, described: Description | None) -> Result:
        return result._replace(outputs=result.outputs._replace(paths=described and described.paths))

    @property
    def _no_gains(self) -> Gains:
        dtype = np.result_type(self.observation.values.dtype, np.complex64)
        ones: list[Any] = [np.ones(array.elements, dtype) for array in self.geometry]
        return Gains(*ones)

    @property
    def _suits_network(self) -> bool:
        return self.with_network and suits_network(self.observation, self.geometry)

    @property
    def _paths_are_dear(self) -> bool:
        work = self.geometry.entries * self.geometry.polarizations
        return work > limits.LARGEST_PATH_SEARCH or not self.geometry.scannable


@stage
def _delivered(
    found: Candidate, setting: Setting, shortfall: Array, padding: Array, geometry: Geometry
) -> tuple[Outputs, Array]:
    outputs = deliver(found._replace(error=found.error + shortfall), setting, geometry)
    if padding.size:  # an antenna that is not there has no channel
        absent = jnp.broadcast_to(padding, outputs.estimate.shape)
        outputs = outputs._replace(estimate=jnp.where(absent, 0, outputs.estimate))
    return outputs, found.noise_var / (setting.noise_var + 1e-30)


@stage
def _on_this_comb(found: Candidate, setting: Setting, late: Array) -> tuple[Candidate, Setting]:
    """The survey has judged the comb's aliases, so `deliver` must not do so again."""
    coverage = setting.coverage._replace(period=jnp.ones_like(late))
    return found._replace(error=found.error + late), setting._replace(coverage=coverage)


@stage
def _agrees(posterior: Outputs, estimate: Array) -> Array:
    """Whether an estimate lies near the posterior's mean, and so has chosen the same aliases."""
    error = 10 ** (posterior.predicted_nmse_db / 10)
    return nmse_under(posterior.estimate, error, estimate) < limits.APART * (
        error + limits.PRECISION
    )
