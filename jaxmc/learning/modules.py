"""Flax NNX modules as models: a module's code beside a dictionary of real weights."""

import functools
import uuid
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.networks.perceptron import Layout, Weights, slot
from jaxmc.estimators.outputs import Estimate
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.grid import GridBeams
from jaxmc.link.linear_model import LinearModel
from jaxmc.link.observation import AnyObservation, divided
from jaxmc.link.problem import Problem, at_unit_power, problem_of
from jaxmc.prox.linalg import scaled

SPARSE_CODERS = ("lista", "lamp")


class Skeleton:
    """A module without its weights, which are all of its real and complex arrays.

    Only its `nnx.Param`s get a gradient. A complex weight has a last axis for its two parts.
    """

    def __init__(self, module: Any) -> None:
        from flax import nnx  # slow to import

        if not isinstance(module, nnx.Module):
            raise ValueError(f"Give an instance of a Flax NNX module, not {module!r}.")
        self.name, self._mark = type(module).__name__, uuid.uuid4().hex
        self._graph, *states = nnx.split(module, nnx.Param, ...)
        found, self._tree = jax.tree.flatten_with_path(states)
        self._leaves = [leaf for _, leaf in found]
        self._places, self.weights, self.trainable = {}, {}, set()
        for place, ((state, *path), leaf) in enumerate(found):
            if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
                name = jax.tree_util.keystr(tuple(path), simple=True, separator="/")
                name, leaf = f"module/{name.removesuffix('/value')}", np.asarray(leaf)
                parts = np.stack([leaf.real, leaf.imag], -1) if np.iscomplexobj(leaf) else leaf
                self._places[name], self.weights[name] = place, parts.astype(np.float32)
                if state.idx == 0:
                    self.trainable.add(name)

    def __repr__(self) -> str:
        """Never that of another, since nothing here shows whether the code has changed."""
        return f"{self.name} {self._mark}"

    def layout(self) -> Layout:
        return {name: slot(*weight.shape) for name, weight in self.weights.items()}

    def filled(self, weights: Weights) -> Any:
        from flax import nnx

        leaves = list(self._leaves)
        for name, place in self._places.items():
            weight = jnp.asarray(weights[name])
            if name not in self.trainable:
                weight = jax.lax.stop_gradient(weight)
            if jnp.iscomplexobj(leaves[place]):
                weight = jax.lax.complex(weight[..., 0], weight[..., 1])
            leaves[place] = weight.astype(jnp.result_type(leaves[place]))
        return nnx.merge(self._graph, *jax.tree.unflatten(self._tree, leaves))

    def run(self, weights: Weights, observation: AnyObservation, geometry: Geometry) -> Estimate:
        """On one channel. The module sees pilots of unit power, and zeros where there are none."""
        scale = at_unit_power(problem_of(observation, geometry)[0])[1]
        unit = divided(observation, jnp.where(scale > 0, scale, 1))
        found = self.filled(weights)(unit.as_grid() if isinstance(unit, GridBeams) else unit)
        found, shape = jnp.asarray(found, unit.values.dtype), geometry.channel_shape
        if shape not in (found.shape, found.shape[1:]):
            raise ValueError(
                f"{self.name} must map one channel's observation to an estimate of shape {shape}, "
                f"or to one for each layer along a first axis. It gave {found.shape}."
            )
        found = jnp.where(scale > 0, scaled(found, scale), 0)
        return Estimate(found) if found.shape == shape else Estimate(found[-1], found)


@functools.cache
def sparse_coder(kind: str, layers: int, oversampling: int) -> Skeleton:
    from jaxmc.estimators.networks import sparse_coding

    with jax.ensure_compile_time_eval():
        return Skeleton(getattr(sparse_coding, kind.upper())(layers, oversampling))


def sparse_code(module: Any, problem: Problem, geometry: Geometry, remat: bool = False) -> Estimate:
    """As a network, which knows the link that a module on its own would have to be told."""
    unit, scale = at_unit_power(problem)
    iterates: Array = module.iterates(LinearModel(unit, Frame(geometry, module.oversampling)))
    return Estimate(scaled(iterates[-1], scale), scaled(iterates, scale))
