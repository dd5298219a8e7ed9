"""The default estimator: diagnose, route, run, fuse, check."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.candidates import Network
from jaxmc.estimators.auto.derivative import followed
from jaxmc.estimators.auto.faults import Faults, evident_faults
from jaxmc.estimators.auto.routes import Result, Routes
from jaxmc.estimators.auto.whole_matrices import by_beams, followed_beams, whole_or
from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.gaussian.beamwise.beamwise import without_error_map
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.setting import with_noise_flag
from jaxmc.estimators.stages import first_of, repeat, when
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation
from jaxmc.link.pytree import TRACED, register_pytree


def best_result(routes: Routes) -> Result:
    """Take the cheapest route that stands, and start again if its residual shows new faults."""

    def attempt(faults: Faults) -> Result:
        diagnosis = _until_no_new_faults(routes.diagnosis, faults)
        return first_of(
            routes.may_use_network(diagnosis),
            lambda: routes.by_network(diagnosis),
            lambda: routes.by_paths_or_fusion(diagnosis),
        )

    return _until_no_new_faults(attempt, evident_faults(routes.observation, routes.geometry))


def by_any_route(routes: Routes) -> Outputs:
    outputs = best_result(routes).outputs(routes.geometry)
    return without_error_map(outputs, routes.observation, routes.geometry)


def by_shortcuts(routes: Routes) -> tuple[Result, Any]:
    """`best_result` if the first diagnosis leads to the network or to a few paths, and whether."""
    diagnosis = routes.diagnosis(evident_faults(routes.observation, routes.geometry))

    def few() -> tuple[Result, Any]:
        result, stands = routes.by_paths(diagnosis)
        return result, stands & ~diagnosis.fit.quality.unfinished

    result, stands = when(
        routes.may_use_network(diagnosis), lambda: routes.by_network(diagnosis), few
    )
    return result, stands & ~diagnosis.faults.new


def _until_no_new_faults(attempt: Callable[[Faults], Any], faults: Faults) -> Any:
    return repeat(
        attempt, faults, lambda found: (found.faults.new, found.faults), limits.MOST_REPAIRS
    )


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Auto(Estimator):
    """Run the estimators that the pilots call for, and fuse them by how well they predict those.

    Its derivative holds the route and the faults fixed. On the fusion route it is approximate: see
    `derivative.followed`.
    """

    network: Network = field(metadata=TRACED)
    cluster_network: Network = field(metadata=TRACED)
    band_network: Network = field(metadata=TRACED)
    gate: Weights = field(metadata=TRACED)
    _stops_early: ClassVar[bool] = True
    _staged: ClassVar[bool] = True
    _models_squint: ClassVar[bool] = True

    def __repr__(self) -> str:
        return "Auto()"

    def _routes(self, observation: AnyObservation, geometry: Geometry, names: Names = ()) -> Routes:
        narrow = self.network, self.cluster_network
        networks = narrow if geometry.matrices == 1 else (self.band_network, self.band_network)
        flagged = with_noise_flag(observation, geometry)
        return Routes(*networks, self.gate, *flagged, geometry, "paths" in names)

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        routes = self._routes(observation, geometry, names)
        return whole_or(routes, by_beams, lambda: by_any_route(routes)).only(names)

    def _followed(self, observation: AnyObservation, geometry: Geometry) -> Array:
        routes = self._routes(observation, geometry)

        def by_held_route() -> Array:
            held, pilots = jax.lax.stop_gradient((self, observation))
            return followed(routes, best_result(held._routes(pilots, geometry)))

        return whole_or(routes, followed_beams, by_held_route)
