"""The routes of `auto`. All return the same structure, so that `jit` can choose among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import candidates, limits
from jaxmc.estimators.auto.candidates import Network
from jaxmc.estimators.auto.diagnosis import (
    Diagnosis,
    Tests,
    assess,
    diagnose,
    has_angles,
    suits_network,
)
from jaxmc.estimators.auto.faults import Faults, find_faults
from jaxmc.estimators.auto.fusion import Candidates, fuse
from jaxmc.estimators.auto.gate import network_route
from jaxmc.estimators.auto.noise import at_most_noise_of, noise_shown
from jaxmc.estimators.gaussian.gaussian import ROUNDS, WARM_ROUNDS, gaussian_estimate
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.estimators.outputs import Misfit, Outputs, Route
from jaxmc.estimators.paths.description import Description, describe
from jaxmc.estimators.paths.search import (
    MOST_PATHS,
    PathFit,
    Quality,
    all_paths,
    is_large,
    slot_counts,
)
from jaxmc.estimators.setting import Candidate, Setting, deliver
from jaxmc.estimators.stages import at_hand, stage, when
from jaxmc.link.checks import is_traced
from jaxmc.link.coverage import UNSEEN
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation
from jaxmc.link.paths import Paths


class Result(NamedTuple):
    setting: Setting
    candidate: Candidate
    route: Any
    faults: Faults
    paths: Paths | None
    misfit: Any = np.int32(Misfit.NONE)

    def outputs(self, geometry: Geometry) -> Outputs:
        faults = self.faults
        outputs, ratio = _delivered(
            self.candidate, self.setting, self.misfit, faults.shortfall, faults.padding, geometry
        )
        findings = faults.findings(ratio, self.route, self.misfit)
        return outputs._replace(paths=self.paths, findings=findings)


@stage
def _delivered(
    found: Candidate,
    setting: Setting,
    misfit: Array,
    shortfall: Array,
    padding: Array,
    geometry: Geometry,
) -> tuple[Outputs, Array]:
    # If what passed for rich scattering was noise, the estimate is worse than none.
    least = (misfit == Misfit.NOISE_OR_SCATTERING) * limits.UNEXPLAINED
    # A distortion was taken for noise, but it may be part of the channel.
    least += (misfit == Misfit.DISTORTED) * (found.noise_var - setting.noise_var)
    found = found._replace(error=jnp.maximum(found.error, least) + shortfall)
    outputs = without_padding(deliver(found, setting, geometry), padding)
    return outputs, found.noise_var / (setting.noise_var + 1e-30)


def without_padding(outputs: Outputs, padding: Array) -> Outputs:
    """An antenna that is not there has no channel."""
    if not padding.size:
        return outputs
    absent = jnp.broadcast_to(padding, outputs.estimate.shape)
    return outputs._replace(estimate=jnp.where(absent, 0, outputs.estimate))


class Routes(NamedTuple):
    """For one channel."""

    network: Network
    cluster_network: Network
    gate: Weights
    observation: AnyObservation
    known: Any  # whether the observation states its noise
    geometry: Geometry
    with_paths: bool

    def diagnosis(self, faults: Faults, search: bool = False) -> Diagnosis:
        return diagnose(self.observation, self.known, faults, self.geometry, np.bool_(search))

    def may_use_network(self, diagnosis: Diagnosis) -> Any:
        return suits_network(self.observation, self.geometry) and diagnosis.coarse

    def by_network(self, diagnosis: Diagnosis) -> tuple[Result, Any]:
        """One run of the network, and whether it stands."""
        setting, faults = diagnosis.setting, diagnosis.faults.settled()
        candidate, stands, _ = network_route(
            self.cluster_network, self.gate, self.observation, diagnosis, self.geometry
        )
        paths = self.paths(self._searched(diagnosis).fit, setting) if self.with_paths else None
        return Result(setting, candidate, np.int32(Route.NETWORK), faults, paths), stands

    def by_paths_or_fusion(self, diagnosis: Diagnosis) -> Result:
        diagnosis = self._searched(diagnosis)
        setting, fit, candidate, tests, clean = diagnosis[:5]
        if is_traced(clean) or fit.quality.unfinished:
            fit = all_paths(setting, self.geometry, fit)
            candidate, tests, clean = assess(fit, setting, self.geometry)
        result, stands = self.by_paths(
            diagnosis._replace(fit=fit, candidate=candidate, clean=clean)
        )

        def fused() -> Result:
            gaps = at_hand(clean) | at_hand(setting.gaps).serious
            return self._by_fusion(result, diagnosis, (fit.quality, tests), gaps)

        return when(stands, lambda: result, fused)

    def by_paths(self, diagnosis: Diagnosis) -> tuple[Result, Any]:
        """The paths stand alone if they leave only noise, and the pilots no other reading."""
        setting, fit, candidate, _, clean = diagnosis[:5]
        described = self._described(fit, setting) if self.with_paths else None

        def on_any_pilots() -> tuple[Candidate, Any]:
            (matrix, error, *_), ambiguous = (described or self._described(fit, setting))[1:]
            found = candidate._replace(matrix=matrix, error=jnp.maximum(error, candidate.error))
            return found, at_hand(ambiguous) | (at_hand(setting.hidden) > UNSEEN)

        found, open_ended = when(setting.random, lambda: (candidate, np.False_), on_any_pilots)
        faults, paths = diagnosis.faults.settled(), described.paths if described else None
        result = Result(setting, found, np.int32(Route.PATHS), faults, paths)
        return result, at_hand(clean) & ~open_ended

    def paths(self, fit: PathFit, setting: Setting) -> Paths | None:
        return self._described(fit, setting).paths if self.with_paths else None

    def _by_fusion(
        self, by_paths: Result, diagnosis: Diagnosis, left: tuple[Quality, Tests], gaps: Any
    ) -> Result:
        """First without the stated noise, to learn the true one, and then with that.

        With `gaps`, aliases predict held-out pilots equally well, so the posterior stands alone.
        """
        stated, geometry, network = by_paths.setting, self.geometry, self.network
        plain = geometry.far_field()  # the networks know only plane waves
        zero = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), by_paths.candidate)

        def maybe(
            condition: Any, run: Callable[..., Candidate], *arguments: Any, on: Geometry = geometry
        ) -> Candidate:
            return when(condition, lambda: run(*arguments, on), lambda: zero)

        gains, uneven, low_rank = at_hand(candidates.signs_of_element_errors(diagnosis, geometry))
        found = Candidates(
            zero=zero,
            paths=by_paths.candidate,
            blind_network=candidates.by_network(network, stated.blind(), plain),
            network=zero,
            posterior=zero,
            calibrated_paths=maybe(uneven & ~gaps, candidates.by_paths_and_gains, stated, gains),
            calibrated_network=maybe(
                uneven & ~low_rank & ~gaps,
                candidates.by_network_and_gains,
                network,
                stated,
                on=plain,
            ),
            low_rank=maybe(stated.on_entries and low_rank & ~gaps, candidates.by_low_rank, stated),
        )
        # Elsewhere than on what the networks were trained for, their word counts for less.
        trained = suits_network(self.observation, geometry) & at_hand(stated.random) & ~gaps
        stated = stated._replace(random=trained)
        blind = fuse(found, stated.blind(), np.True_)
        setting, guessed, imprecise, rays, misfit = noise_shown(stated, blind, *left)

        # Where the networks' own precision is the limit, their guess at the noise is too high.
        unheard = ~at_hand(stated.known) & at_hand(imprecise)

        def by_posterior(geometry: Geometry) -> Candidate:
            warm, cold = (blind.held_out, np.int32(WARM_ROUNDS)), (zero.matrix, np.int32(ROUNDS))
            by_angle = has_angles(geometry) or not stated.on_entries
            start = when(trained & ~unheard, lambda: warm, lambda: cold)
            own = setting._replace(known=~unheard)
            return gaussian_estimate(own, geometry, *start, by_angle=by_angle)

        wanted = ~trained | at_hand(imprecise)
        if is_large(geometry):  # where it costs a hundred path searches
            unresolved = at_hand(left[0].residual_var) > limits.RESOLVED
            wanted &= gaps | (~at_hand(rays) & unresolved)
        posterior = maybe(wanted, by_posterior)
        setting = at_most_noise_of(posterior, setting, unheard)

        def fused() -> Result:
            told = maybe(
                at_hand(stated.known) & ~at_hand(rays),
                candidates.by_network,
                network,
                setting,
                on=plain,
            )
            last = fuse(found._replace(network=told, posterior=posterior), setting, guessed)
            faults = find_faults(
                self.observation, last.held_out, stated, by_paths.faults, geometry, low_rank
            )
            return Result(
                stated, last.candidate, np.int32(Route.FUSION), faults, by_paths.paths, misfit
            )

        alone = by_paths._replace(candidate=posterior, route=np.int32(Route.POSTERIOR))
        return when(gaps, lambda: alone, fused)

    def _searched(self, diagnosis: Diagnosis) -> Diagnosis:
        coarse = self.may_use_network(diagnosis)
        return when(coarse, lambda: self.diagnosis(diagnosis.faults, True), lambda: diagnosis)

    def _described(self, fit: PathFit, setting: Setting) -> Description:
        # What exceeds the stated noise is taken for noise here, and weighed by the fusion.
        quality = fit.quality._replace(excess=-np.inf)  # type: ignore[arg-type]
        slots = slot_counts(self.geometry, MOST_PATHS)[-1]
        return describe(fit.search.best, quality, setting, self.geometry, slots=slots)
