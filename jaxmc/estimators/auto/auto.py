"""The default estimator: a first look, and then only the estimators that the look calls for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxmc.estimators.auto import candidates
from jaxmc.estimators.auto.candidates import Network, blended, consult
from jaxmc.estimators.auto.faults import Faults, no_faults
from jaxmc.estimators.auto.judge import judged
from jaxmc.estimators.auto.scout import scouted
from jaxmc.estimators.auto.screening import Look, look_at, screened
from jaxmc.estimators.auto.shortcut import Shortcut, glance, has_shortcut, shortcut
from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.controller import Weights
from jaxmc.estimators.gaussian.gaussian import gaussian_estimate
from jaxmc.estimators.low_rank import low_rank_estimate
from jaxmc.estimators.outputs import Findings, Outputs
from jaxmc.estimators.paths.description import describe
from jaxmc.estimators.paths.search import MOST_PATHS, PathFit, find_paths, more_paths, slot_counts
from jaxmc.estimators.paths.self_calibration import behind, self_calibrate
from jaxmc.estimators.setting import Candidate, Setting, deliver
from jaxmc.estimators.stages import at_hand, attempt, when
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation
from jaxmc.link.paths import Paths
from jaxmc.link.pytree import TRACED, register_pytree


class _Choice(NamedTuple):
    candidate: Candidate
    paths: Paths | None
    clean: Any = np.False_
    calibrated: Any = np.False_
    structureless: Any = np.False_


class Decision(NamedTuple):
    setting: Setting
    choice: _Choice
    faults: Faults
    noise_overruled: Any = np.int32(0)

    def outputs(self, candidate: Candidate, geometry: Geometry) -> Outputs:
        findings = Findings(*self.faults, self.noise_overruled, *self.choice[2:])
        outputs = deliver(candidate, self.setting, geometry)
        return outputs._replace(paths=self.choice.paths, findings=findings)


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Auto(Estimator):
    """Choose among the estimators, and blend them, from the observation alone."""

    network: Network = field(metadata=TRACED)
    scatter_network: Network = field(metadata=TRACED)
    band_network: Network = field(metadata=TRACED)
    judge: Weights = field(metadata=TRACED)
    scout: Weights = field(metadata=TRACED)
    triage: Weights = field(metadata=TRACED)
    _stops_early: ClassVar[bool] = True
    _staged: ClassVar[bool] = True
    _differentiable: ClassVar[bool] = False

    def __repr__(self) -> str:
        return "Auto()"

    def _estimate(
        self,
        observation: AnyObservation,
        geometry: Geometry,
        names: Names,
        improve: Callable[[Candidate, Setting], Candidate] = lambda own, _: own,
    ) -> Outputs:
        decision = self._decide(observation, geometry, "paths" in names)
        candidate = improve(decision.choice.candidate, decision.setting)
        return decision.outputs(candidate, geometry).only(names)

    def _takes_two_passes(
        self, observation: AnyObservation, geometry: Geometry, names: Names
    ) -> bool:
        """Whether `first_pass` and then `_second_pass` on the rest can stand in for `_estimate`."""
        on_cpu = jax.default_backend() == "cpu"
        return on_cpu and has_shortcut(observation, geometry) and "paths" not in names

    def _second_pass(
        self, observation: AnyObservation, geometry: Geometry, names: Names
    ) -> Outputs:
        decision = self._long_way(observation, geometry, False)
        return decision.outputs(decision.choice.candidate, geometry).only(names)

    def _decide(
        self, observation: AnyObservation, geometry: Geometry, with_paths: bool
    ) -> Decision:
        plan = _Plan(self, geometry, with_paths)
        if not has_shortcut(observation, geometry):
            return self._long_way(observation, geometry, with_paths)

        def short_way(found: Shortcut) -> Decision:
            choice = _Choice(found.candidate, plan.first_paths(found.setting))
            return Decision(found.setting, choice, no_faults(observation, geometry))

        sketch = glance(observation, geometry)
        return attempt(
            sketch.scattered,
            lambda: shortcut(*self._shortcut_networks(geometry), observation, geometry, sketch),
            short_way,
            lambda: self._long_way(observation, geometry, with_paths),
        )

    def _shortcut_networks(self, geometry: Geometry) -> tuple[Network, Weights]:
        return self.scatter_network if geometry.bands == 1 else self.band_network, self.triage

    def _long_way(
        self, observation: AnyObservation, geometry: Geometry, with_paths: bool
    ) -> Decision:
        plan = _Plan(self, geometry, with_paths)
        first = screened(observation, geometry)
        too_low = when(
            first.signs.noise_may_be_low, lambda: plan.noise_is_higher(first), lambda: np.False_
        )
        look = when(
            too_low,
            lambda: look_at(observation, geometry, first.faults, first.expected, np.True_),
            lambda: first,
        )
        overruled = np.int32(1) * first.signs.noise_too_high - np.int32(1) * too_low
        return Decision(look.setting, plan.choose(look), look.faults, overruled)

    def _rehearse(self, observation: AnyObservation, geometry: Geometry, names: Names) -> None:
        plan, look = _Plan(self, geometry, "paths" in names), screened(observation, geometry)
        setting, fit = look.setting, look.fit
        learned = consult(plan.network, setting, geometry)
        for slots in slot_counts(geometry, MOST_PATHS):
            if slots > len(fit.search.fit.gains):
                fit = find_paths(setting, geometry, fit.search, 0, slots=slots)
            plan.paths_of(fit, setting)
        scouted(self.scout, setting, geometry, learned, fit.matrix, fit.quality)
        judged(self.judge, setting, learned, fit.matrix, fit.quality)
        deliver(look.candidate, setting, geometry)
        in_passes = self._takes_two_passes(observation, geometry, names)
        if has_shortcut(observation, geometry) and not in_passes:
            sketch = glance(observation, geometry)
            shortcut(*self._shortcut_networks(geometry), observation, geometry, sketch)
            plan.first_paths(setting)


class _Plan(NamedTuple):
    """Each method returns the same structure from every branch, so that it can be traced."""

    auto: Auto
    geometry: Geometry
    with_paths: bool

    @property
    def network(self) -> Network:
        return self.auto.network if self.geometry.bands == 1 else self.auto.band_network

    def noise_is_higher(self, look: Look) -> Any:
        learned = consult(self.network, look.setting.blind(), self.geometry)
        return at_hand(candidates.noise_is_higher(learned, look.setting, look.signs.stalled))

    def paths_of(self, fit: PathFit, setting: Setting) -> Paths | None:
        return self.described(fit, setting).paths if self.with_paths else None

    def first_paths(self, setting: Setting) -> Paths | None:
        if not self.with_paths:
            return None
        slots = slot_counts(self.geometry, MOST_PATHS)[0]
        return self.paths_of(find_paths(setting, self.geometry, slots=slots), setting)

    def described(self, fit: PathFit, setting: Setting) -> Any:
        slots = slot_counts(self.geometry, MOST_PATHS)[-1]
        return describe(fit.search.best, fit.quality, setting, self.geometry, slots=slots)

    def choose(self, look: Look) -> _Choice:
        setting, signs = look.setting, look.signs

        def plain() -> _Choice:
            return _Choice(look.candidate, self.paths_of(look.fit, setting), np.True_)

        def on_any_pilots() -> _Choice:
            found = self.described(look.fit, setting)
            paths = found.paths if self.with_paths else None
            return when(
                signs.clean & ~found.ambiguous & ~signs.hidden,
                lambda: _Choice(found.candidate, paths, np.True_),
                lambda: when(
                    signs.gaps | (signs.clean & found.ambiguous),
                    lambda: _Choice(gaussian_estimate(setting, self.geometry), paths),
                    lambda: self.imperfect(look),
                ),
            )

        return when(
            signs.plain,
            lambda: when(signs.clean, plain, lambda: self.imperfect(look)),
            on_any_pilots,
        )

    def imperfect(self, look: Look) -> _Choice:
        """A few paths on perfect arrays do not explain the pilots."""
        setting, signs = look.setting, look.signs

        def with_gains() -> _Choice:
            found = self_calibrate(setting, self.geometry, look.start)
            candidate, clean = at_hand(candidates.calibrated(found, setting))
            paths = self.paths_of(found.fit, behind(setting, found.gains))
            own = _Choice(candidate, paths, calibrated=np.True_)
            return when(clean, lambda: own, lambda: weighed(own))

        def weighed(own: _Choice) -> _Choice:
            other = self.scattered(look)
            best, share = at_hand(blended(other.candidate, own.candidate))
            choice = other._replace(candidate=best, calibrated=share > 0.5)
            if not setting.on_entries:
                return choice
            return when(signs.low_rank, lambda: with_low_rank(choice), lambda: choice)

        def with_low_rank(choice: _Choice) -> _Choice:
            low_rank = low_rank_estimate(setting, self.geometry)
            best, share = at_hand(blended(choice.candidate, low_rank))
            calibrated = choice.calibrated & (share <= 0.5)
            return choice._replace(candidate=best, calibrated=calibrated, structureless=share > 0.5)

        return when(signs.element_errors | signs.low_rank, with_gains, lambda: self.scattered(look))

    def scattered(self, look: Look) -> _Choice:
        """The network, with more paths where they promise to beat it."""
        setting, fit, geometry = look.setting, look.fit, self.geometry
        learned = consult(self.network, setting, geometry)
        alone, promising = at_hand(
            scouted(self.auto.scout, setting, geometry, learned, fit.matrix, fit.quality)
        )
        for slots in slot_counts(geometry, MOST_PATHS)[1:]:
            fit = more_paths(
                fit, promising & at_hand(fit.quality.unfinished), setting, geometry, slots
            )
        best = when(
            promising,
            lambda: judged(self.auto.judge, setting, learned, fit.matrix, fit.quality),
            lambda: alone,
        )

        paths = self.paths_of(fit, setting)

        def with_gaussian() -> _Choice:
            by_angle = not (candidates.is_lone_array(geometry) and setting.on_entries)
            posterior = gaussian_estimate(setting, geometry, by_angle=by_angle)
            return _Choice(candidates.with_posterior(best, posterior, setting, by_angle), paths)

        def unfamiliar() -> _Choice:
            found = self.described(fit, setting)
            clean = at_hand(candidates.is_settled(fit.quality, found.ambiguous, setting))
            return when(clean, lambda: _Choice(found.candidate, paths, np.True_), with_gaussian)

        familiar = look.signs.plain & candidates.is_familiar(geometry)
        return when(familiar, lambda: _Choice(best, paths), unfamiliar)
