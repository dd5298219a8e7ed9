"""Cutting a band into blocks that are small enough to solve exactly.

Only snapshots with pilots enter a block. Where the delays are short, a wide block is projected on
the few dimensions that they span, which loses nothing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from jaxmc.estimators.gaussian.beamwise.samples import Samples
from jaxmc.estimators.gaussian.beamwise.survey import EARLY, Survey
from jaxmc.link.geometry import Geometry
from jaxmc.link.sensing.base import fixed_phases
from jaxmc.prox.linalg import adjoint, one_at_a_time, product, scaled

# The solve is cubic in a block's samples: the count to aim for, the most, and what costs nothing.
_SAMPLES, _MOST_SAMPLES, _FEW_SAMPLES = 256, 768, 64
_LEAST_RANK, _MOST_RANK, _RANK_PER_STREAM = 8, 48, 4
_SPARE_RANK = 2  # per stream, since a window of delays leaks past its own cells
_OVERLAP = 1 / 6
_DOPPLERS_PER_CELL = 5


class Plan(NamedTuple):
    """The sizes that a program is compiled for."""

    symbols: int  # snapshots with pilots
    rank: int  # samples that a block keeps of each
    width: int  # subcarriers of a block

    def starts(self, subcarriers: int) -> np.ndarray:
        count = 1 + math.ceil((subcarriers - self.width) / (self.width * (1 - _OVERLAP)))
        return np.linspace(0, subcarriers - self.width, count).round().astype(np.int32)

    def delay_count(self, streams: int) -> int:
        """Two for each cell that a stream can resolve. Cover codes in time resolve more."""
        return (
            max(2 * self.rank // streams, min(self.rank, _MOST_RANK) // 2) if self.width > 1 else 1
        )


class Atoms(NamedTuple):
    delays: Array  # in cycles per subcarrier
    dopplers: Array  # in cycles per snapshot


class Block(NamedTuple):
    values: Complex[Array, "beams symbols rank"]
    responses: Complex[Array, "symbols rank streams*delays"]
    whole_values: Complex[Array, "beams symbols width"]  # before the projection
    whole_responses: Complex[Array, "symbols width streams*delays"]
    pilots: Array  # their number


def plans_for(samples: Samples) -> list[Plan]:
    """In order of preference: few symbols first, and of those the widest."""
    snapshots, subcarriers, streams = samples.pilots.shape
    plans = []
    for capacity in (2**n for n in range(1, max(snapshots - 1, 1).bit_length() + 1)):
        rank = min(max(_SAMPLES // capacity, _LEAST_RANK), _MOST_RANK)
        rank, symbols = (
            min(max(rank, _RANK_PER_STREAM * streams), subcarriers),
            min(capacity, snapshots),
        )
        if symbols * rank > _MOST_SAMPLES or (
            capacity < snapshots and 2 * capacity * rank <= _FEW_SAMPLES
        ):
            continue
        widths = {min(rank * 4**n, subcarriers) for n in range(8)}
        plans += [Plan(symbols, rank, width) for width in sorted(widths, reverse=True)]
    return plans


def widest_window(plan: Plan, streams: int) -> float:
    if plan.width > plan.rank:
        return (plan.rank / streams - _SPARE_RANK) / plan.width
    return plan.delay_count(streams) / (2 * plan.width)


def fits(plan: Plan, survey: Survey, streams: int) -> Array:
    short = survey.last - survey.first <= widest_window(plan, streams)
    return (survey.symbols <= plan.symbols) & (short | (plan.width == plan.rank))


def atoms_for(plan: Plan, survey: Survey, samples: Samples, geometry: Geometry) -> Atoms:
    """Evenly over one period of the pilots, or for a projected block over the delays shown."""
    assert geometry.time is not None
    streams = samples.pilots.shape[2]
    span = jnp.minimum(widest_window(plan, streams), survey.period)
    first = jnp.minimum(survey.start + EARLY * (survey.period - span), -EARLY * span)
    if plan.width > plan.rank:
        spare = jnp.maximum(span - (survey.last - survey.first), 0)
        first = (survey.first - EARLY * spare).clip(
            survey.start, survey.start + survey.period - span
        )
    count = plan.delay_count(streams)
    each_way = math.ceil(geometry.time.fastest * geometry.time.count * _DOPPLERS_PER_CELL) + 1
    return Atoms(
        first + span * jnp.asarray((np.arange(count) + 0.5) / count, span.dtype),
        survey.fastest * jnp.asarray(np.linspace(-1, 1, 2 * each_way + 1), span.dtype),
    )


def turns(places: Array | np.ndarray, frequencies: Array) -> Array:
    """exp(2 pi j place frequency), as (places, frequencies)."""
    phase = 2 * np.pi * jnp.outer(jnp.asarray(places, frequencies.dtype), frequencies)
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))


def pilot_symbols(samples: Samples, plan: Plan) -> tuple[Array, Samples]:
    """The snapshots with pilots, filled up with empty ones, and their samples."""
    times = jnp.argsort(~samples.used.any(axis=1))[: plan.symbols]
    values, pilots, used = (part[times] for part in samples[:3])
    return times, samples._replace(values=values, pilots=pilots, used=used)


def block_at(start: Array, samples: Samples, atoms: Atoms, plan: Plan) -> Block:
    values, pilots, used = (
        jax.lax.dynamic_slice_in_dim(part, start, plan.width, axis=1) for part in samples[:3]
    )
    along = turns(-np.arange(plan.width), atoms.delays)
    responses = (pilots[..., None] * along[None, :, None]).reshape(*used.shape, -1)
    whole = values.transpose(2, 0, 1), responses
    if plan.width > plan.rank:
        mixtures = fixed_phases(0, (1, responses.shape[2], plan.rank), values.dtype)
        span = jax.vmap(_orthonormal)(product(jax.lax.stop_gradient(responses), mixtures))
        values, responses = (product(adjoint(span), part) for part in (values, responses))
    return Block(values.transpose(2, 0, 1), responses, *whole, used.sum())


@one_at_a_time
def _orthonormal(columns: Array) -> Array:
    return jnp.linalg.qr(columns)[0]


def joined(
    means: Array, errors: Array, starts: np.ndarray, subcarriers: int
) -> tuple[Array, Array]:
    """Blocks of shape (subcarriers, ...) as one band. Where they overlap, the surer one leads."""
    if len(starts) == 1:
        return means[0], errors[0]
    places = (starts[:, None] + np.arange(means.shape[1])).ravel()

    def summed(parts: Array) -> Array:
        return jax.ops.segment_sum(parts.reshape(-1, *parts.shape[2:]), places, subcarriers)

    weights = (1e-4 / (errors + 1e-9)) ** 2
    weights /= summed(weights)[places].reshape(weights.shape)
    return summed(scaled(means, weights)), summed(errors * weights)
