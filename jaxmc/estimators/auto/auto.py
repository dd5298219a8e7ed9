"""The default estimator: a few paths, else the network, else what has the most evidence."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.faults import Faults, evident_faults, flagged
from jaxmc.estimators.auto.gate import Network
from jaxmc.estimators.auto.intervals import imputed
from jaxmc.estimators.auto.result import Result
from jaxmc.estimators.auto.routes import Routes
from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.readings.reading import Reading
from jaxmc.estimators.readings.trial import nearer, reread
from jaxmc.estimators.setting import with_noise_flag
from jaxmc.estimators.stages import at_hand, first_of, repeat, when
from jaxmc.link.checks import is_traced
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation
from jaxmc.link.pytree import TRACED, register_pytree


def unfinished(result: Result) -> Any:
    """Whether a converter has left intervals, which the fit has yet to take as such."""
    tied, intervals = at_hand((result.faults.limits.tied, result.faults.intervals))
    if not (is_traced(tied) or tied):
        return tied
    return tied & ~intervals & (at_hand(result.outputs.predicted_nmse_db) > limits.EXACT_DB)


def unsettled(result: Result) -> Any:
    """Whether another fit of a converter's intervals would gain."""
    intervals, last = at_hand(result.faults.intervals), result.faults.imputed
    if not (is_traced(intervals) or intervals):
        return intervals
    moved, to_come, error_db = at_hand(
        (last.moved, last.unsettled, result.outputs.predicted_nmse_db)
    )
    return intervals & ((moved == 0) | (to_come > limits.SETTLED * 10 ** (error_db / 10)))


def quick_exits(routes: Routes, faults: Faults) -> tuple[Result, Any]:
    """A few paths, or the network if a rough fit shows scattering, and whether that stands."""
    diagnosis = routes.diagnosis(faults)
    result, stands = when(
        routes.may_use_network(diagnosis),
        lambda: routes.by_network(diagnosis),
        lambda: routes.by_paths(diagnosis),
    )
    return result, at_hand(stands) & ~at_hand(result.faults.new) & ~unfinished(result)


def best_result(routes: Routes) -> Result:
    """The cheapest route that stands. It starts again if the residual shows new faults."""

    def attempt(state: tuple[Faults, Any]) -> tuple[Result, Any]:
        faults, repairs = state
        solver = routes.solver(faults)

        def quickly() -> tuple[Result, Any]:
            result, stands = quick_exits(routes, faults)
            again = (at_hand(result.faults.new) | unfinished(result)) & (
                repairs < limits.MOST_REPAIRS
            )
            return result, stands | again

        # Where the beams are solved apart, the posterior costs less than a search for paths.
        return first_of(~solver.apart, quickly, lambda: routes.by_evidence(solver, faults)), repairs

    def following(last: tuple[Result, Any]) -> tuple[Any, tuple[Faults, Any]]:
        result, repairs = last
        faults, observation = result.faults, routes.observation

        def with_intervals() -> Faults:
            usable = ~flagged(faults, observation)
            usable = usable if observation.mask is None else usable & (observation.mask != 0)
            figures = result.outputs.only(("noise_var", "predicted_nmse_db"))
            found = imputed(
                observation, usable, faults.stand_ins, figures, faults.imputed, faults.limits.polar
            )
            return faults._replace(imputed=found, intervals=np.True_)  # type: ignore[arg-type]

        again = unfinished(result) | unsettled(result)
        more = when(again, with_intervals, lambda: faults)
        return again | at_hand(faults.new), (more.settled(), repairs + 1)

    first = evident_faults(routes.observation, routes.geometry), np.int32(0)
    return repeat(attempt, first, following, limits.MOST_REPAIRS)[0]


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Auto(Estimator):
    """Choose, for each channel, the model that its pilots bear out.

    Its derivative is that of the chosen model, with the choice and the faults held fixed.
    """

    cluster_network: Network = field(metadata=TRACED)
    band_network: Network = field(metadata=TRACED)
    gate: Weights = field(metadata=TRACED)
    posterior: Weights = field(metadata=TRACED)
    # For the trial of a reading: no route without an evidence, and any precoding groups.
    _on_trial: bool = False
    _groups: tuple[int, int] = (0, 0)
    _stops_early: ClassVar[bool] = True
    _staged: ClassVar[bool] = True
    _models_squint: ClassVar[bool] = True

    def __repr__(self) -> str:
        return "Auto()"

    def _routes(self, observation: AnyObservation, geometry: Geometry, names: Names = ()) -> Routes:
        network = self.cluster_network if geometry.matrices == 1 else self.band_network
        stated = with_noise_flag(observation, geometry)
        wanted = "paths" in names, "noise_shape" in names
        reading = np.array(self._groups, np.int32), not self._on_trial
        return Routes(network, self.gate, self.posterior, *stated, geometry, *wanted, *reading)

    def _for_trial(self, groups: tuple[int, int]) -> "Auto":
        return replace(self, _on_trial=True, _groups=groups)

    def _doubts(self, outputs: Outputs, geometry: Geometry) -> bool:
        return super()._doubts(outputs, geometry) or nearer(outputs, geometry) is not None

    def _reviewed(
        self, observation: AnyObservation, geometry: Geometry, names: Names, outputs: Outputs
    ) -> Outputs:
        return reread(self._for_trial, Reading(observation, geometry), outputs, names)

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        return best_result(self._routes(observation, geometry, names)).reported().only(names)

    def _followed(self, observation: AnyObservation, geometry: Geometry) -> Array:
        held, pilots = jax.lax.stop_gradient((self, observation))
        result = best_result(held._routes(pilots, geometry))
        moved = self._routes(observation, geometry).followed(result)
        return result.outputs.estimate + (moved - jax.lax.stop_gradient(moved))
