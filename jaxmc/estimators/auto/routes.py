"""The routes of `auto`. All return the same structure, so that `jit` can choose among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import calibration, limits
from jaxmc.estimators.auto.checks import has_few_modes, misfit_of, misfit_of_beams, wrong_noise
from jaxmc.estimators.auto.diagnosis import (
    Diagnosis,
    assess,
    diagnose,
    may_skip_search,
    suits_network,
)
from jaxmc.estimators.auto.faults import Faults, find_faults, flagged, setting_without, unclipped
from jaxmc.estimators.auto.gate import Network, consult, network_route
from jaxmc.estimators.auto.result import (
    FIGURES,
    Chosen,
    Result,
    as_judged,
    less_sure,
    most_evident,
    source_kept,
)
from jaxmc.estimators.auto.slots import followed_slot, slot_of
from jaxmc.estimators.evidence import nmse_under, weighed
from jaxmc.estimators.findings import Finding, flags_of
from jaxmc.estimators.gaussian.beamwise.blocks import Plan
from jaxmc.estimators.gaussian.beamwise.heard import Heard, may_be_whole
from jaxmc.estimators.gaussian.beamwise.solver import NO_GROUPS
from jaxmc.estimators.gaussian.gaussian import (
    BeamPosterior,
    Choice,
    by_beams,
    jointly,
    without_error_map,
)
from jaxmc.estimators.gaussian.joint import grid_for
from jaxmc.estimators.low_rank import low_rank_estimate
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.estimators.outputs import Outputs, Route
from jaxmc.estimators.paths import gridless
from jaxmc.estimators.paths.description import Description, describe, no_paths
from jaxmc.estimators.paths.element_gains import Gains
from jaxmc.estimators.paths.factors import as_factors, behind
from jaxmc.estimators.paths.search import MOST_PATHS, PathFit, all_paths, is_large, slot_counts
from jaxmc.estimators.readings.interference import MOSTLY_MEASURED
from jaxmc.estimators.setting import Candidate, Setting, deliver
from jaxmc.estimators.stages import at_hand, first_of, namespace, one_of, stage, when
from jaxmc.link.checks import is_traced
from jaxmc.link.coverage import UNSEEN
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation, Observation, through_beams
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
    with_noise: bool = False  # whether to report its covariance
    groups: Any = NO_GROUPS  # of subcarriers that share a precoder, as in `Pieces.of`
    # A site needs an evidence to compare its own with, which the network does not give.
    with_network: bool = True

    def solver(self, faults: Faults) -> Choice:
        if not may_be_whole(self.observation, self.geometry):
            return Choice()
        observation = unclipped(self.observation, faults)
        if not is_grid(observation):
            mask = True if observation.mask is None else observation.mask != 0
            observation = observation._replace(mask=mask & ~flagged(faults, observation))
        return Choice.of(observation, self.known, self.geometry)

    def diagnosis(self, faults: Faults, search: bool = False) -> Diagnosis:
        # Intervals need a fit that does not follow each value, which the network's does.
        wanted = at_hand(faults.limits.tied) | np.bool_(search or not self.with_network)
        return diagnose(self.observation, self.known, faults, self.geometry, wanted)

    def may_use_network(self, diagnosis: Diagnosis) -> Any:
        may = self.with_network and may_skip_search(self.observation, self.geometry)
        return may and diagnosis.coarse

    def by_network(self, diagnosis: Diagnosis) -> tuple[Result, Any]:
        """One run of the network, and whether it stands."""
        setting, faults = diagnosis.setting, diagnosis.faults
        found, stands, _ = network_route(
            self.network, self.gate, self.observation, diagnosis, self.geometry
        )
        result = self.result(found, setting, faults, Route.NETWORK, Chosen.NETWORK)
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
        result = self.result(found, diagnosis.setting, diagnosis.faults, Route.PATHS, Chosen.PATHS)
        many = at_hand(diagnosis.fit.quality.paths) > limits.FEW_MODES  # may imitate a fault
        result = result._replace(doubtful=self._has_readings & many)
        return self._with_paths(result, described), at_hand(diagnosis.clean) & ~open_ended

    def by_evidence(self, solver: Choice, faults: Faults) -> Result:
        """The posterior, or another model with more evidence, or zero."""
        return when(
            solver.apart, lambda: self._apart(solver, faults), lambda: self._jointly(faults)
        )

    def result(
        self, found: Candidate, setting: Setting, faults: Faults, route: Route, source: Any
    ) -> Result:
        source = np.int32(source) if isinstance(source, Chosen) else source
        known = faults._replace(stand_ins=None)  # type: ignore[arg-type]
        outputs, flags = _delivered(found, source, setting, known, self.geometry)
        outputs = without_error_map(outputs, self.observation, self.geometry)
        if self.with_noise and is_grid(self.observation):
            outputs = outputs._replace(noise_shape=self._stated_shape)
        rest = (
            flags,
            found.evidence,
            self._has_readings & (route in (Route.NETWORK, Route.POSTERIOR)),
        )
        return Result(
            outputs, found.evidence, np.int32(route), source, self._no_gains, faults, *rest
        )

    def followed(self, result: Result) -> Array:
        """The estimate of a result's model, with a derivative in the observation."""
        geometry, solver = self.geometry, self.solver(result.faults)

        def by_source() -> Array:
            setting = setting_without(result.faults, self.observation, self.known, geometry)
            seen = behind(setting, as_factors(result.gains), geometry)
            ways = {
                Chosen.POSTERIOR: lambda: jointly(self.posterior, seen, geometry)[0],
                Chosen.PATHS: lambda: gridless.by_paths(seen, geometry, followed=True).candidate,
            }
            if solver.apart is np.True_:
                del ways[Chosen.POSTERIOR]
            if self._suits_network:
                ways[Chosen.NETWORK] = lambda: consult(self.network, setting, geometry)[0]
            if setting.on_entries:
                ways[Chosen.LOW_RANK] = lambda: low_rank_estimate(setting, geometry)
            found = one_of(jnp.argmax(np.array([*ways]) == result.source), [*ways.values()])
            found = found._replace(matrix=result.gains.applied(found.matrix))
            return self.result(found, setting, result.faults, Route.PATHS, 0).outputs.estimate

        def by_posterior() -> Array:
            terms = self.posterior, self.groups, self.geometry
            found = solver.by_plan(lambda heard, plan: followed_slot(heard, plan, *terms))
            return solver.tracked(found).estimate

        apart = solver.apart
        if not self._paths_are_dear:
            apart = apart if apart is np.False_ else apart & (result.source != Chosen.PATHS)
        return scaled(when(apart, by_posterior, by_source), result.source != Chosen.ZERO)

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
            own = _Rival(posterior, self._no_gains, held_out, np.int32(Chosen.POSTERIOR))
            # An alias explains the pilots as well as the truth. Only the posterior allows for it.
            sure = ~(clean | at_hand(setting.gaps).serious)
            models, uneven = self._other_models(first, paths, sure, sure & ~open_ended)
            out = own._replace(
                candidate=posterior._replace(evidence=at_hand(posterior.error) - np.inf)
            )
            rivals = [own, *(when(wanted, model, lambda: out) for wanted, model in models)]
            matrices, errors, _, evidence = map(
                list, zip(*(x.candidate for x in rivals), strict=True)
            )
            verdict = weighed(matrices, errors, evidence)
            best = one_of(verdict.best, [lambda rival=rival: rival for rival in rivals])  # type: ignore[misc]
            judged = as_judged(best.candidate, verdict)
            found, misfit = misfit_of(judged, best.held_out, setting, geometry, faults.intervals)
            more = find_faults(self.observation, best.held_out, setting, faults, geometry, uneven)
            result = self.result(
                found, setting, more, Route.POSTERIOR, source_kept(best.source, verdict)
            )
            flags, misfit = at_hand((result.flags, misfit))
            # A distortion explains the noise that was found.
            flags = flags & ~flags_of({Finding.WRONG_NOISE: misfit[Finding.DISTORTED.place]})
            return result._replace(gains=best.gains, flags=flags | misfit)

        def otherwise() -> Result:
            if not (self._suits_network and grid_for(geometry).size > limits.LARGEST_POSTERIOR):
                return weigh()
            plain = self._replace(with_paths=False)
            return when(
                setting.random, lambda: plain.by_network(first._replace(faults=faults))[0], weigh
            )

        def alone() -> Result:
            result = self.result(paths, setting, faults, Route.PATHS, Chosen.PATHS)
            return result._replace(doubtful=self._has_readings)

        # On a large link the posterior takes a hundred times as long, which no trial is worth.
        stands = (clean & ~open_ended) | (is_large(geometry) and not self.with_network)
        return self._with_paths(when(stands, alone, otherwise), described)

    def _other_models(
        self, diagnosis: Diagnosis, paths: Candidate, sure: Any, unique: Any
    ) -> tuple[list[tuple[Any, Callable[[], _Rival]]], Any]:
        """Each with whether to run it, and whether the arrays follow no beamspace."""
        setting, geometry = diagnosis.setting, self.geometry
        start, uneven, low_rank = at_hand(calibration.signs_of_element_errors(diagnosis, geometry))

        def fitted(source: Chosen, found: Candidate, gains: Gains = self._no_gains) -> _Rival:
            return _Rival(found, gains, found.matrix, np.int32(source))

        def clusters_and_gains() -> _Rival:
            seen, fit = calibration.gains_of_clusters(self.network, setting, geometry.far_field())
            found = calibration.with_gains(*jointly(self.posterior, seen, geometry), fit)
            return _Rival(*found, np.int32(Chosen.POSTERIOR))

        models = [
            (unique, lambda: fitted(Chosen.PATHS, paths)),
            (
                sure & uneven,
                lambda: fitted(
                    Chosen.PATHS, *calibration.paths_and_gains(setting, start, geometry)
                ),
            ),
            (sure & uneven & ~low_rank, clusters_and_gains),
            (
                setting.on_entries and sure & low_rank,
                lambda: fitted(Chosen.LOW_RANK, low_rank_estimate(setting, geometry)),
            ),
        ]
        return models, low_rank

    def _apart(self, solver: Choice, faults: Faults) -> Result:
        geometry, grid = self.geometry, is_grid(self.observation)
        solve = self._slot if grid else self._series
        own, beams = solver.by_plan(lambda heard, plan: solve(heard, plan, faults))
        outputs = solver.tracked(own.outputs)
        if self.with_paths:
            outputs = outputs._replace(paths=no_paths(outputs.noise_var, geometry))
        plainly = own._replace(outputs=outputs)

        def with_intervals() -> Result:
            stand_ins = _expected(outputs.estimate, self.observation)
            return less_sure(plainly._replace(faults=plainly.faults._replace(stand_ins=stand_ins)))

        own = when(faults.limits.tied, with_intervals, lambda: plainly)

        def by_paths() -> tuple[Result, Any]:
            diagnosis = self.diagnosis(own.faults, search=True)
            found, setting = _on_this_comb(diagnosis.candidate, diagnosis.setting, beams.late)
            paths = self.result(found, setting, own.faults, Route.PATHS, Chosen.PATHS)
            kept = {"gaps": outputs.gaps, "noise_shape": outputs.noise_shape}
            paths = paths._replace(outputs=paths.outputs._replace(**kept), flags=own.flags)
            if self.with_paths:
                paths = self._with_paths(paths, self._described(diagnosis.fit, diagnosis.setting))
            return most_evident(own, paths), _agrees(outputs.only(FIGURES), paths.outputs.estimate)

        def few_modes() -> Any:
            return has_few_modes(outputs.estimate, beams.nmse, geometry)

        def or_zero() -> Result:
            beyond_doubt = at_hand(own.evidence) > limits.BEYOND_DOUBT
            return when(beyond_doubt, lambda: own, lambda: most_evident(own))

        if self._paths_are_dear:
            return or_zero()
        # Under squint one path is many modes, and beside an interferer the error hides some.
        unclear = geometry.squints or getattr(self.observation, "noise_shape", None) is not None
        plain = beams.plain & ~solver.symbols.tracking.any()
        clear = plain & (beams.nmse < limits.SCATTERING_SHOWS)
        promising = plain if unclear else when(clear, few_modes, lambda: np.False_)
        return first_of(promising, by_paths, or_zero)

    def _series(self, heard: Heard, plan: Plan, faults: Faults) -> tuple[Result, BeamPosterior]:
        beams = by_beams(self.posterior, heard, None, NO_GROUPS, self.geometry, plan=plan)
        own, beams = self._from_beams(beams, faults)
        return own._replace(flags=own.flags | at_hand(faults).flags()), beams

    def _slot(self, heard: Heard, plan: Plan, faults: Faults) -> tuple[Result, BeamPosterior]:
        slot = slot_of(self.posterior, heard, self.groups, self.geometry, plan, self.with_noise)
        flags, dead, tones = at_hand((slot.flags, slot.dead, slot.null_tones))
        converter = at_hand(faults._replace(outliers=False, tones=tones, stand_ins=None)).flags()  # type: ignore[arg-type]
        faults = faults._replace(outliers=slot.outliers, rows=dead, tones=tones)
        own, beams = self._from_beams(slot.beams, faults)
        # What the noise's own model has found explains the rest.
        vague = Finding.WRONG_NOISE, Finding.UNEXPLAINED, Finding.NOISE_OR_SCATTERING, Finding.LATE
        explained = flags_of(dict.fromkeys((*vague, Finding.BEYOND_REACH), flags.any()))
        own = own._replace(
            outputs=own.outputs._replace(noise_shape=slot.noise_shape),
            flags=flags | converter | (own.flags & ~explained),
            plain_evidence=slot.first_evidence,
        )
        return own, beams._replace(plain=beams.plain & ~flags.any())

    def _from_beams(self, beams: BeamPosterior, faults: Faults) -> tuple[Result, BeamPosterior]:
        """And the beams' figures, without their arrays."""
        outputs, beams = beams.outputs, at_hand(beams._replace(outputs=None, fit=None))  # type: ignore[arg-type]
        flags = at_hand(outputs.findings) | misfit_of_beams(beams)
        how = np.int32(Route.POSTERIOR), np.int32(Chosen.POSTERIOR), self._no_gains
        outputs = outputs._replace(findings=None)
        return Result(outputs, beams.evidence, *how, faults, flags, beams.evidence, np.True_), beams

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
    def _has_readings(self) -> Any:
        """Scattered entries of one matrix can be read in only one way."""
        if self.geometry.outer or not isinstance(self.observation, Observation):
            return np.True_
        return namespace(self.observation).mean(self.observation.mask != 0) > MOSTLY_MEASURED

    @property
    def _no_gains(self) -> Gains:
        dtype = np.result_type(self.observation.values.dtype, np.complex64)
        ones: list[Any] = [np.ones(array.elements, dtype) for array in self.geometry]
        return Gains(*ones)

    @property
    def _stated_shape(self) -> Any:
        """The noise's covariance on each subcarrier of a grid, over its variance."""
        xp, (_, rows, rx, _) = namespace(self.observation), self.geometry.channel_shape
        shape, dtype = self.observation.noise_shape, self._no_gains.rx.dtype  # type: ignore[union-attr]
        shape = xp.eye(rx) if shape is None else shape.mean(axis=0)
        return xp.broadcast_to(shape.astype(dtype), (rows, rx, rx))

    @property
    def _suits_network(self) -> bool:
        return self.with_network and suits_network(self.observation, self.geometry)

    @property
    def _paths_are_dear(self) -> bool:
        work = self.geometry.entries * self.geometry.polarizations
        return work > limits.LARGEST_PATH_SEARCH or not self.geometry.scannable


@stage
def _delivered(
    found: Candidate, source: Array, setting: Setting, faults: Faults, geometry: Geometry
) -> tuple[Outputs, Array]:
    widened = faults.imputed.widened(found.error, source != Chosen.PATHS)
    outputs = deliver(found._replace(error=widened), setting, geometry)
    if faults.padding.size:  # an antenna that is not there has no channel
        absent = jnp.broadcast_to(faults.padding, outputs.estimate.shape)
        outputs = outputs._replace(estimate=jnp.where(absent, 0, outputs.estimate))
    # Noise that hardly exceeds the model's own error may be scattering that it missed.
    error = jnp.where(4 * found.error > found.noise_var, 1, found.error)
    wrong = wrong_noise(found.noise_var / (setting.noise_var + 1e-30), error, setting.stated)
    return outputs, faults.flags() | flags_of({Finding.WRONG_NOISE: wrong & ~faults.intervals})


@stage
def _expected(estimate: Array, observation: AnyObservation) -> Array:
    return through_beams(estimate, observation)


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
