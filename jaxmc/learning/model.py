"""A trained estimator: an architecture, its weights and the record of how it was made."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.estimators.admm.operating_point import (
    PolynomialNetwork,
    Range,
    ScheduleNetwork,
    TableNetwork,
)
from jaxmc.estimators.admm.paper import Schedule, at_any_scale
from jaxmc.estimators.admm.unrolled import UnrolledNetwork
from jaxmc.estimators.base import Estimator, Fields, Names, run
from jaxmc.estimators.gaussian import update
from jaxmc.estimators.gaussian.gaussian import QuickPosterior, posterior_of
from jaxmc.estimators.networks.adaptive import AdaptiveNetwork, AdaptiveRun, Extensions
from jaxmc.estimators.networks.perceptron import Layout, Weights, initial_weights
from jaxmc.estimators.networks.thresholds import AngleThresholds, DelayThresholds, ThresholdNetwork
from jaxmc.estimators.outputs import Outputs, Record, picked
from jaxmc.learning.modules import SPARSE_CODERS, Skeleton, sparse_code, sparse_coder
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation
from jaxmc.link.problem import Problem
from jaxmc.link.pytree import TRACED, register_pytree

KINDS = ("unrolled", "schedule", "constant", "adaptive", "posterior", *SPARSE_CODERS)
OWN = "module"  # the kind of a user's own
SINCE_FORMAT_3 = ("alternating", "staggered")


class Architecture(NamedTuple):
    """All that fixes the computation, short of the weights. Fields are as in `Recipe`."""

    kind: str
    layers: int
    rank: int | None
    width: int
    oversampling: int
    garrote: bool
    context: bool | str
    controller: bool
    snr_db: Range
    sampling: Range
    alternating: bool = False
    staggered: bool = False
    polynomial: bool = False  # the weights are coefficients, as in `PolynomialNetwork`
    reads_delays: bool = False  # of a band or a series, to set its thresholds
    module: Skeleton | None = None  # a user's own, whose code is never stored

    def stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*RECIPE_FIELDS, *FORM)}

    @property
    def skeleton(self) -> Skeleton | None:
        if self.kind in SPARSE_CODERS:
            return sparse_coder(self.kind, self.layers, self.oversampling)
        return self.module

    @property
    def has_schedules(self) -> bool:
        return self.kind in ("unrolled", "schedule", "constant")

    @property
    def steered(self) -> bool:
        return self.kind == "unrolled" and not self.polynomial

    @property
    def threshold_network(self) -> type[ThresholdNetwork] | None:
        """The network that sets its thresholds from maps of energies."""
        if self.context == "deep":
            return AngleThresholds
        return DelayThresholds if self.reads_delays else None

    @property
    def _open_loop(self) -> type[PolynomialNetwork]:
        if self.kind == "schedule":
            return ScheduleNetwork
        return PolynomialNetwork if self.polynomial else TableNetwork

    def layout(self) -> Layout:
        if self.kind == "posterior":
            return update.layout(self.layers, self.width)
        if self.kind == "adaptive":
            return AdaptiveNetwork.layout(self.layers, self.width, self.threshold_network)
        if self.skeleton:
            return self.skeleton.layout()
        if self.steered:
            return UnrolledNetwork.layout(self.layers, self.width)
        return self._open_loop.layout(self.layers, tied=self.kind == "constant")

    def initial_weights(self, seed: int) -> Weights:
        if self.skeleton:
            return dict(self.skeleton.weights)
        draw = UnrolledNetwork.initial_weights if self.steered else initial_weights
        return draw(self.layout(), seed)

    def network(self, weights: Weights) -> Any:
        if self.kind == "adaptive":
            extensions = Extensions(*(getattr(self, name) for name in Extensions._fields))
            return AdaptiveNetwork(weights, self.rank, extensions)
        if self.skeleton:
            return functools.partial(sparse_code, self.skeleton.filled(weights))
        if self.steered:
            return UnrolledNetwork(weights, self.rank)
        return self._open_loop(weights, self.layers, self.snr_db, self.sampling, self.rank)


FORM = "polynomial", "reads_delays"  # the fields that no recipe states
RECIPE_FIELDS = tuple(name for name in Architecture._fields if name not in (*FORM, "module"))


def _fingerprint(weights: Weights) -> str | None:
    """None for weights that are being traced."""
    arrays = jax.tree.leaves(weights)
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return None
    return hashlib.sha256(b"".join(np.asarray(a, np.float32).tobytes() for a in arrays)).hexdigest()


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Model(Estimator):
    """An estimator from `train`, `load_model` or `untrained`. Like `ADMM`, a pure callable.

    For planar arrays, pass `rx_shape` and `tx_shape` to `estimate`.
    """

    _architecture: Architecture
    weights: Weights = field(metadata=TRACED)
    _record: str = "{}"  # JSON, because a pytree's constants must be hashable
    _recorded_weights: str | None = None  # the fingerprint of those that the record describes
    _any_scale: bool = False
    _quick_on_grids: bool = False  # as the method `fast`, which is the quick posterior there

    @classmethod
    def _trained(
        cls, architecture: Architecture, weights: Weights, record: dict[str, Any]
    ) -> "Model":
        return cls(architecture, weights, json.dumps(record), _fingerprint(weights))

    @property
    def _provenance(self) -> dict[str, Any]:
        # Weights also change through `jax.tree.map` and optimisers, which keep the record.
        unchanged = _fingerprint(self.weights) in (self._recorded_weights, None)
        return json.loads(self._record) if unchanged else {}

    @property
    def recipe(self) -> dict[str, Any]:
        """The options that trained these weights; empty if `train` did not make them."""
        return self._provenance.get("recipe", {})

    @property
    def history(self) -> list[dict[str, Any]]:
        """At each validation: `step`, `training_nmse_db` and `validation_nmse_db`."""
        return self._provenance.get("history", [])

    @property
    def module(self) -> Any:
        """Of a model that was trained from a Flax module: a new one, with these weights."""
        if (skeleton := self._architecture.skeleton) is None:
            raise ValueError(f"{self!r} is not one Flax module. Use its weights.")
        return skeleton.filled(self.weights)

    def with_weights(self, weights: Weights) -> "Model":
        """The same model with other weights, shaped as `self.weights`. Works under `grad`."""
        layout = self._architecture.layout()
        if not isinstance(weights, Mapping) or set(weights) != set(layout):
            raise ValueError(
                f"weights must be a dictionary like model.weights, with the keys {sorted(layout)}."
            )
        for name, like in layout.items():
            if np.shape(weights[name]) != like.shape or np.iscomplexobj(weights[name]):
                raise ValueError(
                    f"The weight {name!r} must be real and of shape {like.shape}, as in "
                    f"model.weights; it has shape {np.shape(weights[name])}."
                )
        return dataclasses.replace(self, weights=dict(weights))

    def schedules(self, observation: AnyObservation) -> Schedule:
        """The (rho, tau_h, tau_s) used on each channel, each of shape (..., layers).

        They are in `ADMM`'s units: `ADMM(rho, tau_h, tau_s, iterations=layers)` replays the model
        on that channel.
        """
        if not self._architecture.has_schedules:
            raise ValueError(
                f"{self!r} extends the paper's step or has another, so no (rho, tau_h, tau_s) "
                "describes it. Use an unrolled or a constant model, or a schedule."
            )
        return run(self, observation, ("schedule",))["schedule"]

    def __repr__(self) -> str:
        if self._architecture.module:
            return f"Model({self._architecture.module.name})"
        return f"Model({self._architecture.kind}, {self._architecture.layers} layers)"

    @property
    def _name(self) -> str:
        return f"this {self._architecture.kind} model"

    @property
    def _presumes_unit_power(self) -> bool:
        if self._architecture.steered:
            relative = self.weights["relative"]
            return isinstance(relative, jax.core.Tracer) or bool(relative < 1)
        return self._architecture.has_schedules and not self._any_scale

    def _on_grids(self) -> Estimator:
        if not self._quick_on_grids:
            return super()._on_grids()
        return QuickPosterior(
            **{x.name: getattr(self, x.name) for x in dataclasses.fields(Estimator)}
        )

    def _apart(self, observation: AnyObservation, geometry: Geometry) -> Any:
        """A module may hold weights for each antenna."""
        return None if self._architecture.module else super()._apart(observation, geometry)

    def _named(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Fields:
        if module := self._architecture.module:
            return picked(module.run(self.weights, observation, geometry), names)
        return super()._named(observation, geometry, names)

    @property
    def _staged(self) -> bool:  # type: ignore[override]
        return self._architecture.kind == "posterior"

    _stops_early = _models_squint = _staged  # type: ignore[assignment]

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        return posterior_of(self.weights, observation, geometry).only(names)

    def _followed(self, observation: AnyObservation, geometry: Geometry) -> jax.Array:
        return posterior_of(self.weights, observation, geometry).estimate

    def _solve(self, problem: Problem, geometry: Geometry) -> Record:
        solve = self._architecture.network(self.weights)
        return (
            at_any_scale(solve, problem, geometry) if self._any_scale else solve(problem, geometry)
        )

    def _consult(self, problem: Problem, geometry: Geometry, blind: jax.Array) -> AdaptiveRun:
        return self._architecture.network(self.weights)(problem, geometry, blind=blind)
