"""Running a method over a batch, in the way that suits its kind."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.api.methods import Callback
from jaxmc.estimators.auto.auto import Auto, quick_exits
from jaxmc.estimators.auto.faults import evident_faults
from jaxmc.estimators.base import FOR_REVIEW, Estimator, Names, run
from jaxmc.estimators.outputs import Outputs, Repairs
from jaxmc.estimators.stages import with_kept_trace
from jaxmc.link.checks import without_torch
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import GridBeams
from jaxmc.link.observation import AnyObservation
from jaxmc.runtime.chunks import map_chunks, map_matrices, map_staged
from jaxmc.runtime.cores import core_count, run_on_cores
from jaxmc.runtime.devices import on_cpu, working_devices
from jaxmc.runtime.mappings import first_use

Take = Callable[[np.ndarray], AnyObservation]

_CALLBACK_ENTRIES = 2**17
# Returning to Python costs a small channel as much as its stages do. From this many channels,
# `auto`'s two shortcuts are worth a program of their own, which loops through the batch.
_LONG_BATCH = 32
_copies: dict[int, jax.Array] = {}


def run_estimator(
    estimator: Estimator, take: Take, count: int, geometry: Geometry, names: Names
) -> Outputs:
    """The pilots as they were described, and then other readings of those that fit badly."""
    names = tuple(sorted({*names, *FOR_REVIEW})) if estimator._staged else names
    outputs = _as_described(estimator, take, count, geometry, names)
    if (repairs := outputs.repairs) is None:
        return outputs
    each = zip(outputs.estimate, zip(*repairs, strict=True), strict=True)
    doubtful = np.flatnonzero(
        [estimator._doubts(Outputs(x, repairs=Repairs(*own)), geometry) for x, own in each]
    )
    if not doubtful.size:
        return outputs
    leaves, estimator = jax.tree.leaves(outputs), jax.tree.map(_on_device, estimator)

    def review(place: int) -> None:
        number = doubtful[place]
        one = jax.tree.map(lambda part: part[0], take(doubtful[place : place + 1]))
        given = jax.tree.map(lambda part: part[number, ...], outputs)
        if (found := estimator._reviewed(one, geometry, names, given)) is not given:
            for whole, part in zip(leaves, jax.tree.leaves(found), strict=True):
                whole[number] = part

    run_on_cores(review, doubtful.size, core_count())
    return outputs


def _as_described(
    estimator: Estimator, take: Take, count: int, geometry: Geometry, names: Names
) -> Outputs:
    first = jax.tree.map(lambda part: part[0], take(np.zeros(1, int)))
    kind = jax.tree.structure((estimator, first)), first.values.dtype, jnp.result_type(float)
    with first_use((kind, geometry, first.values.shape, names, count == 1)):
        if not estimator._staged:
            return map_matrices(_outputs, estimator, take, count, geometry.entries, (names,))
        # On the device once, and not at each stage of each channel.
        if len(working_devices()) == 1:
            estimator = jax.tree.map(_on_device, estimator)

        def in_stages(numbers: np.ndarray) -> Outputs:
            solve = functools.partial(estimator._estimate, geometry=geometry, names=names)
            return map_staged(
                solve, lambda some: take(numbers[some]), len(numbers), geometry.entries
            )

        short = isinstance(estimator, Auto) and geometry.uniform and not geometry.outer
        if not short or count < _LONG_BATCH or not on_cpu():
            return in_stages(np.arange(count))
        static = geometry, names
        outputs, done = map_matrices(_shortcuts, estimator, take, count, geometry.entries, static)
    if (rest := np.flatnonzero(~done)).size:
        for whole, part in zip(*map(jax.tree.leaves, (outputs, in_stages(rest))), strict=True):
            whole[rest] = part
    return outputs


def _shortcuts(auto: Auto, chunk: Any, geometry: Geometry, names: Names) -> tuple[Outputs, Any]:
    solve = with_kept_trace(_shortcut)
    return jax.lax.map(lambda one: solve(auto, one, geometry, names=names), chunk)


def _shortcut(
    auto: Auto, one: AnyObservation, geometry: Geometry, *, names: Names
) -> tuple[Outputs, Any]:
    result, done = quick_exits(auto._routes(one, geometry, names), evident_faults(one, geometry))
    return result.reported().only(names), done


def _outputs(estimator: Estimator, observation: Any, names: Names) -> Outputs:
    return Outputs(**run(estimator, observation, names))


def _on_device(array: Any) -> Any:
    """Stored weights cannot change, so each is copied only once."""
    if not isinstance(array, np.ndarray) or array.flags.writeable or array.dtype != np.float32:
        return jax.device_put(array)
    if id(array) not in _copies:
        _copies[id(array)] = jax.device_put(array.copy())
        weakref.finalize(array, _copies.pop, id(array), None)
    return _copies[id(array)]


def call_in_chunks(
    function: Callback, take: Take, count: int, geometry: Geometry, first_only: bool = False
) -> np.ndarray:
    """A user's callable, as it is and on one thread: it may be neither pure nor thread-safe."""
    chunk = min(count, max(1, _CALLBACK_ENTRIES // geometry.entries))

    def call(indices: np.ndarray) -> np.ndarray:
        observation = jax.tree.map(jnp.asarray, take(np.resize(indices, chunk)))
        given: Any = observation.as_grid() if isinstance(observation, GridBeams) else observation
        estimates = np.asarray(without_torch(function(given)))
        shape = chunk, *geometry.channel_shape
        if estimates.shape != shape or estimates.dtype.kind not in "iufc":
            raise ValueError(
                f"The method returned {estimates.dtype}{estimates.shape} for channels of shape "
                f"{shape}. It must return one matrix for each channel."
            )
        return estimates.astype(observation.values.dtype, copy=False)

    return map_chunks(call, chunk if first_only else count, chunk, workers=1)
