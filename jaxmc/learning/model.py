"""A trained estimator: an architecture, its weights and the record of how it was made."""

import functools
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flax import nnx

from jaxmc.estimators.admm.adaptive import AdaptiveNetwork, Extensions
from jaxmc.estimators.admm.unrolled import Range, UnrolledNetwork
from jaxmc.estimators.base import Estimator, Outputs
from jaxmc.estimators.controller import Weights, with_weights
from jaxmc.link.arrays import Geometry
from jaxmc.link.observation import Observation
from jaxmc.link.pytree import TRACED, register_pytree

KINDS = ("unrolled", "constant", "adaptive")


class Architecture(NamedTuple):
    """All that fixes the computation, short of the weights. Fields are as in `Recipe`."""

    kind: str
    layers: int
    rank: int | None
    width: int
    oversampling: int
    garrote: bool
    context: bool
    controller: bool
    snr_db: Range
    sampling: Range

    def build(self, seed: int = 0) -> nnx.Module:
        if self.kind != "adaptive":
            tied = self.kind == "constant"
            return UnrolledNetwork(self.layers, self.snr_db, self.sampling, tied, self.rank)
        extensions = Extensions(self.oversampling, self.garrote, self.context, self.controller)
        return AdaptiveNetwork(self.layers, self.width, self.rank, extensions, nnx.Rngs(seed))

    def network(self, weights: Weights) -> Any:
        return with_weights(blueprint(self), weights)


@functools.cache
def blueprint(architecture: Architecture) -> nnx.Module:
    """The network with shapes in place of weights."""
    return nnx.eval_shape(architecture.build)


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Model(Estimator):
    """A trained estimator, from `train` or `load_model`. Like `ADMM`, a pure callable.

    For planar arrays, pass `rx_shape` and `tx_shape` to `estimate`.
    """

    _architecture: Architecture
    weights: Weights = field(metadata=TRACED)
    _record: str = "{}"  # JSON, because a pytree's constants must be hashable

    @property
    def recipe(self) -> dict[str, Any]:
        """The options that trained this model."""
        return json.loads(self._record).get("recipe", {})

    @property
    def history(self) -> list[dict[str, Any]]:
        """At each validation: `step`, `training_nmse_db` and `validation_nmse_db`."""
        return json.loads(self._record).get("history", [])

    def __repr__(self) -> str:
        return f"Model({self._architecture.kind}, {self._architecture.layers} layers)"

    @property
    def _presumes_unit_power(self) -> bool:
        return self._architecture.kind != "adaptive"

    def _solve(self, observation: Observation, geometry: Geometry) -> Outputs:
        return self._architecture.network(self.weights)(observation, geometry)
