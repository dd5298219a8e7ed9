"""Cutting a band into blocks that are small enough to solve exactly.

A block is projected on the few dimensions that its delays span, which loses nothing. So the shorter
the delays, the wider it can be. Widths and places are numbers, and need no program of their own.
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
from jaxmc.estimators.gaussian.beamwise.synchronisation import Supports
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import BLOCK
from jaxmc.link.sensing.base import fixed_signs
from jaxmc.prox.linalg import adjoint, one_at_a_time, product

# The solve is cubic in a block's samples: the count to aim for, the most, and what costs nothing.
_SAMPLES, _MOST_SAMPLES, _FEW_SAMPLES = 256, 768, 64
_LEAST_RANK, MOST_RANK, _RANK_PER_STREAM = 8, 48, 4
_SPARE_RANK = 2  # per stream, since a window of delays leaks past its own cells
_WIDEST, _WIDTH_PER_RANK = 32 * BLOCK, 16
_LEAST_WINDOW = 0.05  # in cycles: noise may hide the delays that lie in it
_DOPPLERS_PER_CELL = 5


class Plan(NamedTuple):
    """The sizes that a program is compiled for."""

    symbols: int  # snapshots with pilots
    rank: int  # samples that a block keeps of each
    width: int  # the most subcarriers of a block
    narrowest: int
    grid: bool

    @property
    def unit(self) -> int:
        """Blocks start at multiples of this, so that their pilots are alike."""
        return BLOCK if self.grid and self.narrowest % BLOCK == 0 else 1

    def stride(self, width: Array) -> Array:
        return width - self.unit * ((width + 5 * self.unit) // (6 * self.unit)) * (
            width > self.unit
        )

    def most_blocks(self, tones: int) -> int:
        """Each hop and each precoding group may add one."""
        pieces = max(self.symbols, tones // (2 * BLOCK) + 2) if self.grid else 1
        if tones <= self.narrowest:
            return min(pieces, tones)
        return tones // self.stride(self.narrowest) + pieces  # type: ignore[arg-type,return-value]

    def delay_count(self, streams: int) -> int:
        """Two for each cell that a stream can resolve. Cover codes in time resolve more."""
        return (
            max(2 * self.rank // streams, min(self.rank, MOST_RANK) // 2) if self.width > 1 else 1
        )

    def width_for(self, window: Array, streams: int) -> Array:
        """Of a block that holds this window of delays."""
        fitting = (self.rank / streams - _SPARE_RANK) / jnp.maximum(window, 1e-6) + 0.01
        width = jnp.minimum(fitting, self.width + self.unit).astype(jnp.int32)
        return (width // self.unit * self.unit).clip(self.narrowest, self.width)


def plans_for(geometry: Geometry, grid: bool, rank: int = MOST_RANK) -> list[Plan]:
    """By their symbols. The DM-RS of a slot takes two or four."""
    snapshots, tones = geometry.outer_shape[0], geometry.subcarriers or 1
    capacities = [2**n for n in range(1, max(snapshots - 1, 1).bit_length() + 1)]
    least, plans = 2 * BLOCK if grid else _LEAST_RANK, []
    for capacity in capacities:
        own = min(max(_SAMPLES // capacity, least), rank)
        own = min(max(own, _RANK_PER_STREAM * geometry.tx.elements * grid), tones)
        symbols, last = min(capacity, snapshots), capacity == capacities[-1]
        wanted = last or (capacity in (2, 4, 16) if grid else 2 * capacity * own > _FEW_SAMPLES)
        if wanted and symbols * own <= _MOST_SAMPLES:
            width = min(max(min(_WIDTH_PER_RANK * own, _WIDEST), own), tones)
            plans.append(Plan(symbols, own, width, own, grid))
    return plans


class Atoms(NamedTuple):
    delays: Array  # in cycles per subcarrier
    dopplers: Array  # in cycles per snapshot


class Blocks(NamedTuple):
    starts: Array
    lengths: Array  # 0 beyond the `total`
    total: Array
    width: Array  # the most subcarriers that a block has between its pilots


class Pieces(NamedTuple):
    """For each subcarrier, the part of the band over which its channel is smooth."""

    start: Array
    stop: Array
    first: Array  # the same for the part of that which holds pilots
    end: Array

    @classmethod
    def of(cls, samples: Samples, plan: Plan, groups: Array) -> "Pieces":
        """Hops lie apart, and so do precoding `groups`: their size, and where one starts."""
        used, count = samples.used.any(axis=0), samples.used.shape[1]
        tones = jnp.arange(count, dtype=jnp.int32)
        cuts = (tones == 0) | ((groups[0] > 0) & ((tones - groups[1]) % groups[0].clip(1) == 0))
        if plan.grid:
            starts, stops = (x[:, 0] for x in Supports.of(samples.used[..., None]))
            below = jnp.where(stops[None] <= starts[:, None], stops[None], 0).max(axis=1)
            bridged = ((starts[None] < starts[:, None]) & (stops[None] > starts[:, None])).any(1)
            places = jnp.maximum(starts // plan.unit * plan.unit, below)
            cuts = cuts.at[jnp.where((below > 0) & ~bridged & (stops > 0), places, 0)].set(True)
        piece, unit = jnp.cumsum(cuts) - 1, plan.unit

        def extent(chosen: Array) -> tuple[Array, Array]:
            lowest = jax.ops.segment_min(jnp.where(chosen, tones, count), piece, count)
            highest = jax.ops.segment_max(jnp.where(chosen, tones + 1, 0), piece, count)
            return lowest[piece], highest[piece]

        (start, stop), (first, end) = extent(tones >= 0), extent(used)
        first, end = first // unit * unit, -(-end // unit) * unit
        return cls(start, stop, jnp.maximum(first, start), jnp.minimum(end, stop))

    def blocks(self, width: Array, atoms: Atoms, plan: Plan) -> Blocks:
        tones, stride = jnp.arange(len(self.start), dtype=jnp.int32), plan.stride(width).clip(1)
        since = tones - self.first
        starting = (since >= 0) & (tones < self.end) & (since % stride == 0)
        starting &= (since == 0) | (tones - stride + width < self.end)
        most, count = plan.most_blocks(len(tones)), starting.sum(dtype=jnp.int32)
        starts = jnp.nonzero(starting, size=most)[0].astype(jnp.int32)
        start, stop, first, end = (part[starts] for part in self)
        starts, lengths = jnp.minimum(starts, end - width).clip(first), (end - first).clip(0, width)
        # A lone block also extrapolates, as far as the grid of delays does not repeat.
        spacing = jnp.ptp(atoms.delays) / max(len(atoms.delays) - 1, 1)
        reach = jnp.minimum(0.5 / (spacing + 1e-9), plan.width).astype(jnp.int32)
        more = (end - first <= width) * (jnp.minimum(reach, stop - start) - lengths).clip(0)
        starts = (starts - more // 2).clip(start, stop - lengths - more)
        return Blocks(starts, (lengths + more) * (jnp.arange(most) < count), count, lengths.max())


def atoms_for(
    plan: Plan, survey: Survey, pieces: Pieces, streams: int, geometry: Geometry
) -> tuple[Atoms, Array]:
    """Over the delays shown, and as many more as the blocks have room for; and their width."""
    assert geometry.time is not None
    shown, count = survey.last - survey.first, plan.delay_count(streams)
    width = plan.width_for(jnp.maximum(shown, _LEAST_WINDOW), streams)
    filled = jnp.minimum(width, (pieces.end - pieces.first).max()).clip(1).astype(shown.dtype)
    span = jnp.where(filled > plan.rank, plan.rank / streams - _SPARE_RANK, count / 2) / filled
    span = jnp.minimum(span, survey.period)
    first = (survey.first - EARLY * (span - shown).clip(0)).clip(
        survey.start, survey.start + survey.period - span
    )
    each_way = math.ceil(geometry.time.fastest * geometry.time.count * _DOPPLERS_PER_CELL) + 1
    atoms = Atoms(
        first + span * jnp.asarray((np.arange(count) + 0.5) / count, span.dtype),
        survey.fastest * jnp.asarray(np.linspace(-1, 1, 2 * each_way + 1), span.dtype),
    )
    return atoms, width


def turns(places: Array | np.ndarray, frequencies: Array) -> Array:
    """exp(2 pi j place frequency), as (places, frequencies)."""
    phase = 2 * np.pi * jnp.outer(jnp.asarray(places, frequencies.dtype), frequencies)
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))


class Pattern(NamedTuple):
    """A block's pilots. Blocks that have the same ones share all but their values."""

    pilots: Complex[Array, "symbols width streams"]
    basis: Complex[Array, "symbols width rank"] | None  # None where nothing is projected
    responses: Complex[Array, "symbols rank atoms"]

    @classmethod
    def of(cls, pilots: Array, along: Array, rank: int, exact: bool = False) -> "Pattern":
        """A random range finder (Halko, Martinsson and Tropp), with a power step if `exact`."""
        responses = (pilots[..., None] * along[None, :, None]).reshape(*pilots.shape[:2], -1)
        if len(along) <= rank:
            return cls(pilots, None, responses)
        held = jax.lax.stop_gradient(responses)
        mixtures = fixed_signs(0, (1, held.shape[2], rank), pilots)
        basis = jax.vmap(_orthonormal)(product(held, mixtures))
        if exact:
            basis = jax.vmap(_orthonormal)(product(held, product(adjoint(held), basis)))
        return cls(pilots, basis, product(adjoint(basis), responses))

    @property
    def heard(self) -> Array:
        return (self.pilots != 0).any(axis=2).sum()

    def projected(self, whole: Array) -> Array:
        """From (symbols, width, beams, columns) to (beams, symbols x rank, columns)."""
        rows = whole.reshape(*whole.shape[:2], -1)
        rows = rows if self.basis is None else product(adjoint(self.basis), rows)
        return rows.reshape(-1, *whole.shape[2:]).swapaxes(0, 1)

    def lifted(self, samples: Array) -> Array:
        """The adjoint of `projected`."""
        beams, _, columns = samples.shape
        rows = samples.swapaxes(0, 1).reshape(len(self.pilots), -1, beams * columns)
        rows = rows if self.basis is None else product(self.basis, rows)
        return rows.reshape(*rows.shape[:2], beams, columns)


@one_at_a_time
def _orthonormal(columns: Array) -> Array:
    return jnp.linalg.qr(columns)[0]


def cut(padded: Array, start: Array, length: Array, width: int) -> Array:
    """A block of (symbols, subcarriers, ...), with zeros beyond its length."""
    inside = (jnp.arange(width) < length).reshape(1, -1, *(1,) * (padded.ndim - 2))
    return jnp.where(inside, jax.lax.dynamic_slice_in_dim(padded, start, width, axis=1), 0)
