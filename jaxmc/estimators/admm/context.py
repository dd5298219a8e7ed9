"""Letting a beam's surroundings vouch for it, since scattered energy arrives in clusters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.controller import Layout, Weights, slot
from jaxmc.link.axes import times
from jaxmc.link.frame import Frame, sum_offsets

# Blur widths, in beams, of the neighbourhoods that shrinkage consults.
_NEAR, _WIDE, _ALONG_ONE_END = 0.9, 3.0, 1.2
_VIEWS, _HIDDEN = 12, 8
_TYPICAL_LEVEL = 0.7


class Attention(NamedTuple):
    """How far a layer heeds each neighbourhood. All are zero at the start of training."""

    pooling: Array
    near: Array
    wide: Array
    marginal: Array


class DelayReader:
    """A small network, the same for every cell, that reads a delay-angle map of energies.

    It sees the map averaged along each choice of axes, so it can pool over an axis that shows no
    structure and stay sharp on one that does. It starts as the zero function.
    """

    def __init__(self, weights: Weights, features: Array, depth: Array) -> None:
        first, last = weights["reader/first/kernel"], weights["reader/last/kernel"]
        state = jnp.concatenate([features, jnp.stack([jnp.ones_like(depth), 2 * depth - 1])])
        bias = jnp.matmul(state, weights["reader/bias"], precision="highest")
        # Built by rows, since XLA would fold a transpose into a slower kind of product.
        self.first = jnp.column_stack([first.T, bias - _TYPICAL_LEVEL * first.sum(axis=0)])
        self.last = jnp.stack(list(last.T))

    @staticmethod
    def layout(features: int) -> Layout:
        return {
            "reader/first/kernel": slot(_VIEWS, _HIDDEN),
            "reader/last/kernel": slot(_HIDDEN, 3),
            "reader/bias": slot(features + 2, _HIDDEN),
        }

    def __call__(self, energy: Array, near: Array, wide: Array, frame: Frame) -> Array:
        """Three corrections, each (delay offsets, rows, columns), from the logarithms of views."""
        geometry, rows = frame.geometry, len(frame.geometry.rows.axes)
        offsets = frame.oversampling if geometry.bands > 1 else 1
        groups = energy.reshape(offsets, -1, *energy.shape[1:])
        fine = _mean_along(groups.reshape(offsets, groups.shape[1], -1), 1).reshape(
            offsets, *energy.shape[1:]
        )
        along_rx = frame.blur(fine, _ALONG_ONE_END, lambda axis: 0 < axis < rows)
        along_tx, both = (
            frame.blur(x, _ALONG_ONE_END, lambda a: a >= rows) for x in (fine, along_rx)
        )
        shape = offsets, geometry.bands, -1, energy.shape[2]
        cube = fine.reshape(shape)
        no_rx, no_tx, no_delay = (cube.mean(axis, keepdims=True) for axis in (2, 3, (0, 1)))
        maps = [
            cube,
            *(x.reshape(shape) for x in (along_rx, along_tx, both)),
            no_rx,
            no_tx,
            no_delay,
        ]
        maps += [no_rx.mean(3, keepdims=True), *(no_delay.mean(a, keepdims=True) for a in (2, 3))]
        views = [_level(x) for x in maps] + [x.reshape(1, *shape[1:]) for x in (near, wide)]
        views.append(jnp.ones((), energy.dtype))
        stacked = jnp.stack([jnp.broadcast_to(view, cube.shape).ravel() for view in views])
        hidden = jnp.matmul(self.first, stacked, precision="highest")
        outputs = jnp.matmul(self.last, jax.nn.relu(hidden), precision="highest")
        return jnp.clip(outputs, -6, 6).reshape(3, *fine.shape)


def _level(energy: Array) -> Array:
    return jnp.log(1 + energy)  # twice as fast as log1p, and only absolute errors matter


def _mean_along(array: Array, axis: int) -> Array:
    """As a product: XLA's reductions are slower, and on large maps slow what follows them too."""
    return times(array, np.full((array.shape[axis], 1), 1 / array.shape[axis]), axis)


def consult_neighbours(
    energy: Array, threshold: Array, frame: Frame, attention: Attention, reader: DelayReader | None
) -> Array:
    """Each coefficient's threshold over its modulus, both in view of its surroundings."""
    beams = sum_offsets(energy) / len(energy)
    near, wide = frame.blur(beams, _NEAR), frame.blur(beams, _WIDE)
    levels, near_levels, wide_levels = map(_level, (beams, near, wide))
    of_columns, of_rows = _mean_along(levels, 0), _mean_along(levels, 1)
    evidence = (
        attention.near * near_levels / 4
        + attention.wide * wide_levels / 4
        + attention.marginal * (of_columns + of_rows - 2 * _mean_along(of_columns, 1))
    )[None]
    pooling, near = jnp.reshape(2 * attention.pooling - 3, (1, 1, 1)), near[None]
    if reader is not None:
        more_evidence, more_pooling, lift = reader(energy, near_levels, wide_levels, frame)
        evidence, pooling = evidence + more_evidence / 2, pooling + 2 * more_pooling
        near = near * jnp.exp(lift)
    share = jax.nn.sigmoid(pooling)[:, None]
    groups = energy.reshape(len(evidence), -1, *energy.shape[1:])
    pooled = (1 - share) * groups + share * near[:, None]
    ratio = (threshold * jnp.exp(-evidence))[:, None] * jax.lax.rsqrt(pooled + 1e-6)
    return ratio.reshape(energy.shape)
