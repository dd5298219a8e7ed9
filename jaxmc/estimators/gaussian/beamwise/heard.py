"""The snapshots of a channel that hold pilots. The others never enter a solve."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.stages import namespace
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import BLOCK, is_grid
from jaxmc.link.observation import AnyObservation, Observation

# A symbol with this many times fewer pilots than a stream's others only tracks the phase.
_SPARSER = 3


class Heard(NamedTuple):
    observation: AnyObservation  # of those snapshots, filled up with masked ones
    times: Array
    known: Array  # whether it states its noise

    def link(self, geometry: Geometry) -> Geometry:
        """The geometry of these snapshots alone."""
        time = dataclasses.replace(geometry.outer[0], count=len(self.times))  # type: ignore[type-var]
        return Geometry(geometry.rx, geometry.tx, outer=(time, *geometry.outer[1:]))

    def on_tones(self, part: Array, geometry: Geometry, fill: float | None = 0) -> Array:
        """Something given for each matrix, as (symbols, subcarriers, ...)."""
        link = self.link(geometry)
        stack = link.as_stack(jnp.asarray(part), fill)
        stack = jnp.broadcast_to(stack, (link.matrices, *stack.shape[1:]))
        return stack.reshape(len(self.times), -1, *stack.shape[1:])


class PilotSymbols(NamedTuple):
    full: Any  # for each snapshot, whether it enters the solve
    tracking: Any  # whether it holds only a few pilots that track the phase, as PT-RS does
    whole: Any  # whether each matrix was measured whole or not at all
    density: Any  # the share of the full snapshots' matrices that were


def may_be_whole(observation: AnyObservation, geometry: Geometry) -> bool:
    """Whether this kind of pilots can leave the beams apart."""
    if geometry.time is None or isinstance(observation, Observation):
        return geometry.time is not None
    digital = observation.combiner is None and not observation.paired
    varying = np.shape(observation.noise_shape)[-2 - len(geometry.outer) : -2]
    if is_grid(observation):
        return math.prod(varying[:1]) == 1
    return digital and math.prod(varying) == 1 and observation.precoder is None


def symbols_of(observation: Any, geometry: Geometry) -> PilotSymbols:
    """Of one channel of an aligned observation. On concrete values it compiles nothing."""
    xp, outer = namespace(observation), geometry.channel_shape[:-2]
    mask = xp.ones((1,) * observation.values.ndim) if observation.mask is None else observation.mask
    mask = xp.asarray(mask) != 0
    used = xp.broadcast_to(mask.any(axis=(-2, -1)), outer).reshape(outer[0], -1)
    full = held = used.any(axis=1)
    if is_grid(observation):
        sent = xp.moveaxis(xp.asarray(observation.precoder)[..., 0] != 0, 2, 0) & used[None]
        counts = sent.sum(axis=2)
        extents = sent.shape[2] - sent.argmax(axis=2) - sent[..., ::-1].argmax(axis=2)
        few, thin = (
            _SPARSER * x <= x.max(axis=1, keepdims=True)
            for x in (counts, counts / xp.maximum(extents, 2 * BLOCK))
        )
        full, held = ~(few & thin).all(axis=0), counts.any(axis=0)
    whole = (mask.all(axis=(-2, -1)) == mask.any(axis=(-2, -1))).all()
    density = used.sum() / xp.maximum(full.sum() * (geometry.subcarriers or 1), 1)
    return PilotSymbols(full, held & ~full, whole, density)


def heard_of(observation: AnyObservation, known: Any, full: Any, count: int) -> Heard:
    xp = namespace((observation, full))
    times = xp.argsort(~full, stable=True)[:count].astype(np.int32)
    kept = jax.tree.map(lambda x: xp.asarray(x)[times] if len(x) > 1 else x, observation)
    mask = full[times].reshape(-1, *(1,) * (kept.values.ndim - 1))
    return Heard(
        kept._replace(mask=mask if kept.mask is None else mask & (kept.mask != 0)), times, known
    )
