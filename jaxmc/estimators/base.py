"""What all estimators share: batch axes, arrays, kinds of pilot and named outputs."""

import functools
import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from jaxmc.estimators.forward import differentiated_as, forward_only
from jaxmc.estimators.interpolation import interpolated
from jaxmc.estimators.outputs import Outputs, Record, picked
from jaxmc.estimators.stages import at_hand, compiling_for, under_trace
from jaxmc.link.batch import aligned, checked
from jaxmc.link.coverage import gaps_of
from jaxmc.link.geometry.arrays import ArraySize, Shape, array_shape
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Geometry, Link
from jaxmc.link.grid import is_grid, link_for
from jaxmc.link.interference import with_noise_cov
from jaxmc.link.observation import AnyObservation, BeamObservation, channel_shape
from jaxmc.link.paths import with_element_gains
from jaxmc.link.ports import by_port, rejoined, separate_ports
from jaxmc.link.problem import Problem, problem_of
from jaxmc.link.pytree import TRACED

Names = tuple[str, ...]
Fields = dict[str, Any]
FOR_REVIEW = "estimate", "predicted_nmse_db", "noise_var", "repairs", "findings"


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimator:
    """A pure callable, observation -> estimates, and a pytree of its parameters."""

    rx_shape: ArraySize | None = None
    tx_shape: ArraySize | None = None
    wideband: bool | Band = False
    time_varying: bool = False
    noise_cov: Any = field(default=None, repr=False, metadata=TRACED)
    # Set on the named methods that would fall behind `ls` on a resource grid.
    _refuses_grids: bool = field(default=False, repr=False)

    # Estimators that stop early loop over a batch; under vmap all would wait for the slowest.
    _stops_early: ClassVar[bool] = False
    # Whether `_estimate` is written in stages, and so runs best on concrete values.
    _staged: ClassVar[bool] = False
    _takes_beams: ClassVar[bool] = True
    # Whether independent ports are estimated one by one. Not if it holds their joint statistics.
    _ports_apart: ClassVar[bool] = True
    _differentiable: ClassVar[bool] = True
    # Whether it copes with a response that changes across the band. The others get the carrier's.
    _models_squint: ClassVar[bool] = False
    _models_curvature: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in "rx_shape", "tx_shape":
            if getattr(self, name) is not None:
                object.__setattr__(self, name, array_shape(name, getattr(self, name)))

    def __call__(self, observation: AnyObservation) -> Complex[Array, "*batch rx tx"]:
        estimate = run(self, observation, ("estimate",))["estimate"]
        if message := self._unmodelled(estimate.shape, observation):
            warnings.warn(message, stacklevel=2)
        return estimate

    @property
    def _name(self) -> str:
        return type(self).__name__.lower()

    @property
    def _presumes_unit_power(self) -> bool:
        return False

    @property
    def _scale_free(self) -> bool:
        """Whether scaling the observation only scales the estimate."""
        return not self._presumes_unit_power

    @property
    def _knows_motion(self) -> bool:
        """Whether `_solve` itself estimates the snapshots that have no pilot."""
        return False

    def _check_parameters(self) -> None:
        """The traced fields are checked at use, since JAX also fills them with their gradients."""

    def _link_for(self, observation: object) -> Link:
        return link_for(observation, Link(*(getattr(self, name) for name in Link._fields)))

    def _geometry(self, observation: AnyObservation) -> Geometry:
        """The link of a checked observation, if this method can serve it."""
        self._check_parameters()
        if isinstance(observation, BeamObservation) and not self._takes_beams:
            raise ValueError(
                f"{self._name} completes a matrix from its entries, so it cannot take beam pilots "
                "or a resource grid. Use auto, adaptive, fast, gridless, gaussian, omp or ls."
            )
        link, grid = self._link_for(observation), is_grid(observation)
        geometry = Geometry.of(channel_shape(observation), *link, grid=grid)
        if not self._models_curvature:
            return geometry.far_field()
        return geometry if self._models_squint else geometry.without_squint()

    def _apart(
        self, observation: AnyObservation, geometry: Geometry
    ) -> "tuple[Estimator, int] | None":
        """For independent ports, the method for one of them, and their axis in a matrix."""
        if not self._ports_apart or (ports := separate_ports(observation, geometry)) is None:
            return None
        return self._for_one_port(ports[0]), ports[1]

    def _for_one_port(self, end: str) -> "Estimator":
        changes: dict[str, Any] = {end: None, "noise_cov": None}
        return replace(self, **changes)

    def _unmodelled(self, shape: Shape, observation: object, name: str = "") -> str | None:
        """A warning, if channels of this shape have an effect that this method leaves out."""
        link = self._link_for(observation)
        if self._models_squint or (self._models_curvature and not isinstance(link.wideband, Band)):
            return None
        geometry = Geometry.of(shape, *link, grid=is_grid(observation))
        effects = ["the near field"] * (not self._models_curvature and bool(geometry.curvatures))
        if not (effects := effects + ["beam squint"] * geometry.squints):
            return None
        return (
            f"{name or self._name} cannot model {' or '.join(effects)}, and estimates as if there "
            "were none. Use auto, gridless, gaussian or omp."
        )

    def _named(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Fields:
        """One channel of an aligned observation, in the user's shapes and units."""
        if self._staged:
            return picked(self._estimate(observation, geometry, names), names)
        problem, noise_unit = problem_of(observation, geometry)
        record: Any = self._solve(problem, geometry)
        if geometry.time is not None and not self._knows_motion:
            whole = interpolated(record.estimate, problem, geometry, is_grid(observation))
            record = record._replace(estimate=whole)
        found = picked(delivered(record, noise_unit, geometry), names)
        return found | ({"gaps": gaps_of(problem, geometry)} if "gaps" in names else {})

    def _solve(self, problem: Problem, geometry: Geometry) -> Record:
        """Estimate one channel. Staged estimators override `_estimate` instead."""
        raise NotImplementedError

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        """Estimate one channel in stages, and return it in the user's shapes and units."""
        raise NotImplementedError

    def _doubts(self, outputs: Outputs, geometry: Geometry) -> bool:
        """From one channel's concrete estimate and `repairs`: whether to review them."""
        return outputs.repairs is not None and bool(outputs.repairs.doubtful)

    def _reviewed(
        self, observation: AnyObservation, geometry: Geometry, names: Names, outputs: Outputs
    ) -> Outputs:
        """The same outputs, or those of a better reading."""
        return outputs

    def _on_grids(self) -> "Estimator":
        """The method that serves under this one's name on a resource grid."""
        if self._refuses_grids:
            raise ValueError(
                "On a resource grid this method is often worse than ls, so its name does not serve "
                "there. Use auto, fast or wiener. To study it all the same, pass the estimator "
                "itself, such as jaxmc.ADMM(), jaxmc.load_model(name) or jaxmc.baselines.LMMSE()."
            )
        return self

    def _followed(self, observation: AnyObservation, geometry: Geometry) -> Array:
        """The estimate of `_estimate`, in a form that `grad` can follow: its choices are held."""
        raise NotImplementedError


def delivered(record: Any, noise_unit: Array, geometry: Geometry) -> Any:
    """A problem's record, as the observation that it came from means it."""
    changed = {
        name: geometry.as_channel(with_element_gains(part, geometry))
        for name, part in picked(record, ("estimate", "iterates")).items()
    }
    if getattr(record, "noise_var", None) is not None:
        changed["noise_var"] = record.noise_var * noise_unit * noise_unit
    return record._replace(**changed)


def run(estimator: Estimator, observation: Any, names: Names) -> Fields:
    """Those of the named fields that the estimator's record has, for any batch axes."""
    estimator = estimator._on_grids() if is_grid(observation) else estimator
    outer = estimator._link_for(observation).outer
    observation = with_noise_cov(checked(observation, outer), estimator.noise_cov, outer)
    geometry = estimator._geometry(observation)
    batch = channel_shape(observation)[: -len(geometry.channel_shape)]
    traced = under_trace(estimator, observation)
    observation = aligned(observation, len(geometry.outer), jnp if traced else np)
    if names == ("estimate",) and (ports := estimator._apart(observation, geometry)):
        apart = by_port(observation, ports[1], outer, jnp if traced else np)
        return {"estimate": rejoined(run(ports[0], apart, names)["estimate"], ports[1], outer)}
    if estimator._staged and not traced:
        places = np.ndindex(batch)
        with compiling_for(math.prod(batch), geometry.entries):
            each = [_one(estimator, _pick(observation, at), geometry, names) for at in places]
        return jax.tree.map(lambda *xs: jnp.asarray(np.reshape(xs, batch + xs[0].shape)), *each)
    solve: Any = functools.partial(_run, geometry=geometry, names=names, batch=batch)
    if not estimator._differentiable:
        solve = forward_only(solve, estimator._name)
    elif estimator._staged and names != ("estimate",):
        solve = forward_only(solve, f"the details of {estimator._name}")
    elif estimator._staged:
        solve = differentiated_as(solve, functools.partial(solve, followed=True))
    return solve(estimator, observation)


def _one(estimator: Estimator, one: AnyObservation, geometry: Geometry, names: Names) -> Fields:
    wanted = *names, *FOR_REVIEW
    outputs = estimator._estimate(one, geometry, wanted)
    if estimator._doubts(outputs := at_hand(outputs), geometry):
        outputs = estimator._reviewed(one, geometry, wanted, outputs)
    return picked(outputs, names)


def _pick(observation: AnyObservation, place: tuple[int, ...]) -> AnyObservation:
    return jax.tree.map(lambda part: part[place], observation)


@functools.partial(jax.jit, static_argnames=("names", "batch", "followed"))
def _run(
    estimator: Estimator,
    observation: AnyObservation,
    geometry: Geometry,
    names: Names,
    batch: tuple[int, ...],
    followed: bool = False,
) -> Fields:
    def solve(one: AnyObservation) -> Fields:
        if followed:
            return {"estimate": estimator._followed(one, geometry)}
        return estimator._named(one, geometry, names)

    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), observation)
    if math.prod(batch) == 1:
        outputs = jax.tree.map(lambda x: x[None], solve(_pick(flat, (0,))))
    else:
        outputs = jax.lax.map(solve, flat) if estimator._stops_early else jax.vmap(solve)(flat)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), outputs)


def known_noise(problem: Problem, purpose: str) -> Array:
    if problem.noise_var is None:
        raise ValueError(
            f"{purpose} needs the noise variance. Give noise_var (--noise-var or --snr-db), "
            "or use auto, adaptive or gridless, which estimate it."
        )
    return problem.noise_var
