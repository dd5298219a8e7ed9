"""A link as a list of axes: time and a band, if it has them, and then those of the two arrays.

Inside the library a channel is a matrix of (outer axes x rx) rows and tx columns.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.geometry.aperture import Aperture
from jaxmc.link.geometry.arrays import AntennaArray, ArraySize, Shape, as_array
from jaxmc.link.geometry.axes import Axis, Snapshots, Subcarriers, split_by
from jaxmc.link.geometry.band import Band
from jaxmc.prox.linalg import computed_once, scaled

_REMEDY = "Correct the shape or the axis order."
MOST_COEFFICIENTS, MOST_POLAR_ATOMS = 2**25, 2**26
# In radians, over the elements and the band at endfire. Less squint changes a path by -50 dB.
_LEAST_SQUINT = 3e-3
# In cycles per OFDM symbol, about a stream's frequency offset. A wider spread of Doppler shifts
# would mix the subcarriers, and leave no grid.
_SPREAD_ON_A_GRID = 0.055


class Link(NamedTuple):
    """What a user says of a link, beside its pilots."""

    rx_shape: ArraySize | None = None
    tx_shape: ArraySize | None = None
    wideband: bool | Band = False
    time_varying: bool = False

    @property
    def outer(self) -> int:
        """How many axes of a channel stand before its matrices."""
        return bool(self.wideband) + bool(self.time_varying)

    @property
    def axis_names(self) -> str:
        """Of one channel, for messages."""
        outer = "snapshots, " * bool(self.time_varying) + "subcarriers, " * bool(self.wideband)
        return f"{outer}rx, tx"

    def own_axes(self, shape: Shape) -> int:
        """How many of the last axes of channels of this shape belong to one channel."""
        if len(shape) < 2 + self.outer:
            raise ValueError(f"channels must have shape (..., {self.axis_names}), not {shape}.")
        return 2 + self.outer


class Side(NamedTuple):
    """The axes along a matrix's rows (`receive`) or columns, slowest first.

    Under squint an array responds to each subcarrier in its own way. `stacked` is then the shape
    of the outer axes, and a response of the columns has a block for each matrix, as the rows have.
    """

    axes: tuple[Axis, ...]
    receive: bool
    stacked: Shape = ()

    @property
    def counts(self) -> Shape:
        return tuple(axis.count for axis in self.axes)

    @property
    def widths(self) -> list[int]:
        """How many frequencies a path has on each axis."""
        return [axis.places.shape[1] for axis in self.axes]

    @property
    def polarizations(self) -> int:
        return math.prod(axis.polarizations for axis in self.axes)

    @property
    def indices(self) -> np.ndarray:
        """Each element's index along each axis: (axes, elements)."""
        return np.indices(self.counts).reshape(len(self.axes), -1)

    @property
    def places(self) -> np.ndarray:
        pairs = zip(self.axes, self.indices, strict=True)
        return np.concatenate([axis.places[index] for axis, index in pairs], axis=1)

    @property
    def selector(self) -> np.ndarray:
        """Which of a path's gains each element has: (elements, polarizations) of 0 and 1."""
        parts = (
            np.eye(a.count) if a.polarizations > 1 else np.ones((a.count, 1)) for a in self.axes
        )
        return functools.reduce(lambda a, b: np.kron(a, b), parts)

    def respond(self, frequencies: Array, centred: bool = True) -> Array:
        """From (paths, frequencies) to (elements, paths)."""
        pairs = zip(self.axes, split_by(frequencies, self.widths), strict=True)
        factors = [axis.respond(own, centred) for axis, own in pairs]
        if not self.stacked:
            return _kronecker(factors)
        spread = (self._spread(computed_once(x), n) for n, x in enumerate(factors))
        whole = functools.reduce(jnp.multiply, spread)
        return jnp.broadcast_to(whole, (*self._shape, len(frequencies))).reshape(
            -1, len(frequencies)
        )

    @property
    def _shape(self) -> Shape:
        """Of a response, with each axis apart."""
        return self.counts if self.receive else self.stacked + self.counts

    def _spread(self, factor: Array, number: int) -> Array:
        """One axis's (elements, paths), or (subcarriers, elements, paths), to fit `_shape`."""
        shape = [1] * len(self._shape) + [factor.shape[-1]]
        shape[number - len(self.axes) - 1] = factor.shape[-2]
        if factor.ndim == 3:
            shape[len(self.stacked) - 1] = len(factor)
        return factor.reshape(shape)

    def derive(self, frequencies: Array, response: Array) -> list[Array]:
        """The derivative in each frequency of `response`, which is `respond`'s."""
        pairs = list(zip(self.axes, split_by(frequencies, self.widths), strict=True))
        if any(isinstance(axis, Aperture) for axis in self.axes):
            whole = response.reshape(*self._shape, -1)
            turned = jax.lax.complex(whole.imag, -whole.real)
            return [
                scaled(turned, self._spread(slope, number)).reshape(response.shape)
                for number, (axis, own) in enumerate(pairs)
                for slope in axis.log_slopes(own)
            ]
        plain = [axis.respond(own, True) for axis, own in pairs]
        return [
            _kronecker([*plain[:number], slope, *plain[number + 1 :]])
            for number, (axis, own) in enumerate(pairs)
            for slope in axis.derive(own)
        ]


@functools.lru_cache(maxsize=256)
def _array_axes(array: AntennaArray, receive: bool, band: Subcarriers | None) -> tuple[Axis, ...]:
    """The array's own, with the spatial ones as one `Aperture` where they do not separate."""
    axes = array._axes
    spatial = [number for number, axis in enumerate(axes) if axis.places.shape[1]]
    count, near = array.elements // array.polarizations, array.near_field
    if count == 1 or not array._has_places or (band is None and not near):
        return axes
    parts = tuple(axes[number] for number in spatial)
    aperture = Aperture(count, parts, near * (1 if receive else -1))
    if band is not None and squint_of(aperture, band) > _LEAST_SQUINT:
        aperture = dataclasses.replace(aperture, scales=tuple(band.scales.tolist()))
    elif not near:
        return axes
    return *axes[: spatial[0]], aperture, *axes[spatial[-1] + 1 :]


def squint_of(aperture: Aperture, band: Subcarriers) -> float:
    """The root mean square of the phase that squint adds at endfire, in radians."""
    return 2 * np.pi * float(np.sqrt(aperture.positions.var(axis=0).sum()) * band.scales.std())


def _kronecker(factors: list[Array]) -> Array:
    def pair(slow: Array, fast: Array) -> Array:
        return (slow[:, None] * fast[None]).reshape(len(slow) * len(fast), slow.shape[1])

    return functools.reduce(pair, map(computed_once, factors)) if factors[1:] else factors[0]


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Geometry:
    """Unpacks as (rx, tx). `outer` holds the axes in front of the receive array, slowest first."""

    rx: AntennaArray
    tx: AntennaArray
    outer: tuple[Axis, ...]

    def __init__(
        self,
        rx: ArraySize,
        tx: ArraySize,
        subcarriers: int | None = None,
        outer: tuple[Axis, ...] = (),
    ) -> None:
        """`subcarriers` is short for one more outer axis, of that many."""
        band = () if subcarriers is None else (Subcarriers(subcarriers),)
        vars(self).update(rx=as_array("rx", rx), tx=as_array("tx", tx), outer=outer + band)

    def __iter__(self) -> Iterator[AntennaArray]:
        return iter((self.rx, self.tx))

    @classmethod
    def of(
        cls,
        shape: Shape,
        rx: ArraySize | None,
        tx: ArraySize | None,
        wideband: bool | Band = False,
        time_varying: bool = False,
        *,
        grid: bool = False,
    ) -> "Geometry":
        """The link behind channels of this shape: lines, unless told otherwise.

        The snapshots of a `grid` are OFDM symbols, and its streams are independent by default.
        """
        arrays = []
        if grid and tx is None:
            tx = AntennaArray.independent(shape[-1])
        for name, size, count in ("rx", rx, shape[-2]), ("tx", tx, shape[-1]):
            array = as_array(f"{name}_shape", count if size is None else size)
            if array.elements != count:
                transposed = array.responses is not None and array.responses.shape[1] == count
                raise ValueError(
                    f"{name}_shape, {array}, has {array.elements} elements, but the matrices "
                    f"have {count} on the {name} axis. "
                    + ("Transpose the responses." if transposed else _REMEDY)
                )
            arrays.append(array)
        if isinstance(wideband, str) or np.shape(np.asarray(wideband)):
            raise ValueError(
                "wideband must be True or a Band. Give subcarrier numbers as Band(numbers)."
            )
        if len(shape) < 2 + bool(wideband) + bool(time_varying):
            kind = " ".join(["time-varying"] * bool(time_varying) + ["wideband"] * bool(wideband))
            axes = Link(rx, tx, wideband, time_varying).axis_names
            raise ValueError(
                f"A {kind} channel has shape (..., {axes}), not {shape}. Add the missing "
                f"axis, or leave out {'time_varying' if time_varying else 'wideband'}."
            )
        outer: tuple[Axis, ...] = ()
        if wideband:
            outer = ((wideband if isinstance(wideband, Band) else Band())._axis(shape[-3]),)
        if time_varying:
            fastest = _SPREAD_ON_A_GRID if grid else 0.5
            outer = Snapshots(shape[-3 - len(outer)], fastest=fastest), *outer
        geometry = cls(arrays[0], arrays[1], outer=outer)
        check_squint(geometry)
        if not grid:  # which is solved in blocks
            check_band_size(geometry)
        return geometry

    @property
    def rows(self) -> Side:
        return self._side(self.rx, True)

    @property
    def columns(self) -> Side:
        return self._side(self.tx, False)

    def _side(self, array: AntennaArray, receive: bool) -> Side:
        axes = _array_axes(array, receive, self.band)
        squints = any(isinstance(axis, Aperture) and axis.scales for axis in axes)
        return Side(self.outer * receive + axes, receive, self.outer_shape * squints)

    @property
    def apertures(self) -> tuple[Aperture | None, Aperture | None]:
        """At each end, the axis that has curvature or squint, if one has."""
        rx, tx = (next((a for a in s.axes if isinstance(a, Aperture)), None) for s in self.sides)
        return rx, tx

    @property
    def curvatures(self) -> dict[str, int]:
        """For "rx" and "tx", where it is in the near field: which frequency is its curvature."""
        lasts = np.cumsum([sum(side.widths) for side in self.sides]) - 1
        ends = zip(("rx", "tx"), self.apertures, lasts.tolist(), strict=True)
        return {end: last for end, aperture, last in ends if aperture and aperture.curving}

    @property
    def squints(self) -> bool:
        return any(side.stacked for side in self.sides)

    @property
    def separable(self) -> bool:
        """Whether a path is a Kronecker product of plane waves: no near field and no squint."""
        return not any(self.apertures)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.columns

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.rows.axes + self.columns.axes

    @property
    def uniform(self) -> bool:
        return all(axis.uniform for axis in self.axes)

    @property
    def shift_invariant(self) -> bool:
        return all(axis.shift_invariant for axis in self.axes)

    @property
    def matrices(self) -> int:
        """How many (rx, tx) matrices one channel has."""
        return math.prod(axis.count for axis in self.outer)

    @property
    def band(self) -> Subcarriers | None:
        return next((axis for axis in self.outer if isinstance(axis, Subcarriers)), None)

    @property
    def time(self) -> Snapshots | None:
        return next((axis for axis in self.outer if isinstance(axis, Snapshots)), None)

    @property
    def subcarriers(self) -> int | None:
        """With those between the user's. None for a narrowband link."""
        return None if self.band is None else self.band.count

    @property
    def wideband(self) -> bool:
        """Whether paths have delays."""
        return self.band is not None

    @property
    def link(self) -> Link:
        wideband = self.band is not None and Band._of(self.band)
        return Link(self.rx, self.tx, wideband, self.time is not None)

    @property
    def outer_shape(self) -> Shape:
        return tuple(axis.count for axis in self.outer)

    @property
    def channel_shape(self) -> Shape:
        """As users hold a channel."""
        outer = self.outer_shape
        if self.band is not None and self.band.rows is not None:
            outer = *outer[:-1], len(self.band.rows)
        return *outer, self.rx.elements, self.tx.elements

    def as_channel(self, matrix: Any) -> Any:
        """From the library's matrix, with any batch axes, to the channel as users hold it."""
        whole = matrix.reshape(*matrix.shape[:-2], *self.outer_shape, -1, matrix.shape[-1])
        rows = self.band and self.band.rows
        return whole if rows is None else whole[..., np.array(rows), :, :]

    def as_stack(self, part: Any, fill: float | None = 0) -> Any:
        """Something given for each of one channel's matrices, along one axis for the library's.

        What all matrices share keeps a length of 1. Subcarriers between the user's get `fill`,
        or without one a copy of another subcarrier.
        """
        outer, own = part.shape[: len(self.outer)], part.shape[len(self.outer) :]
        if self.band is not None and (rows := self.band.rows) is not None:
            if fill is None and math.prod(outer) == 1:
                return part.reshape(1, *own)
            places = np.full(self.band.count, len(rows))
            places[list(rows)] = range(len(rows))
            part = jnp.broadcast_to(part, self.channel_shape[:-2] + own)
            mode: Any = {"mode": "clip"} if fill is None else {"fill_value": fill}
            part = jnp.take(part, places, axis=len(outer) - 1, **mode)
        elif 1 < math.prod(outer) < self.matrices:
            part = jnp.broadcast_to(part, self.outer_shape + own)
        return part.reshape(-1, *own)

    @property
    def matrix_shape(self) -> tuple[int, int]:
        return self.matrices * self.rx.elements, self.tx.elements

    @property
    def rank_shape(self) -> tuple[int, int]:
        """The unfolding in which few paths mean a low rank. One column would have no rank."""
        if self.matrices > 1 and self.tx.elements == 1:
            return self.matrices, self.rx.elements
        return self.matrix_shape

    @property
    def entries(self) -> int:
        return math.prod(self.matrix_shape)

    @property
    def polarizations(self) -> int:
        """The gains of one path."""
        return self.rows.polarizations * self.columns.polarizations

    @property
    def frequencies(self) -> int:
        """The real parameters of one path, beside its gains."""
        return sum(self.rows.widths + self.columns.widths)

    @property
    def dimensions(self) -> int:
        """Those of them that change the path: an axis of one element has no angle."""
        return sum(axis.dimensions for axis in self.axes)

    @property
    def scannable(self) -> bool:
        """Whether a grid of all paths, at an oversampling of 2, stays within the limits."""
        if self.separable:
            return not self.outer or self.entries * 2**self.dimensions <= MOST_COEFFICIENTS
        return math.prod(axis.atoms(2) for axis in self.axes) <= MOST_POLAR_ATOMS

    def narrowband(self) -> "Geometry":
        return Geometry(self.rx, self.tx)

    def without_squint(self) -> "Geometry":
        if self.band is None or not self.squints:
            return self
        band = dataclasses.replace(self.band, carrier_hz=None)
        return Geometry(self.rx, self.tx, outer=(*self.outer[:-1], band))

    def far_field(self) -> "Geometry":
        """The separable link that is most like this one."""
        if self.separable:
            return self
        rx, tx = (array._in_near_field(False) for array in self)
        return Geometry(rx, tx, outer=self.without_squint().outer)

    def perfect(self) -> "Geometry":
        """Without element gains."""
        return Geometry(self.rx.with_gains(None), self.tx.with_gains(None), outer=self.outer)


def check_squint(geometry: Geometry) -> None:
    if geometry.band is None or not np.ptp(geometry.band.scales):
        return
    for name, array in zip(("rx_shape", "tx_shape"), geometry, strict=True):
        if array.responses is not None:
            raise ValueError(
                f"Measured responses hold at one frequency, so {name} cannot squint. Give the "
                "elements' positions, or leave out carrier_hz."
            )


def check_band_size(geometry: Geometry) -> None:
    """Refuse, before any memory is taken, a band whose oversampled frame is too large."""
    if geometry.scannable:
        return
    if not geometry.separable:
        atoms = math.prod(axis.atoms(2) for axis in geometry.axes)
        raise ValueError(
            f"This link has {atoms:,} directions, ranges and delays to scan, and the limit is "
            f"{MOST_POLAR_ATOMS:,}. Split the band or the series into parts along a batch axis, "
            "or give near_field to the larger array alone."
        )
    axis, size = geometry.outer[-1], geometry.entries * 2**geometry.dimensions
    if size > MOST_COEFFICIENTS * axis.count:
        raise ValueError(
            f"A channel of shape {geometry.channel_shape} is too large to estimate as one. Use "
            "fewer antennas or snapshots, or split it into parts along a batch axis."
        )
    name, whole = ("subcarriers", "band") if geometry.wideband else ("snapshots", "series")
    raise ValueError(
        f"{axis.count:,} {name} are too many to estimate together on these arrays: the limit "
        f"is {MOST_COEFFICIENTS * axis.count // size:,}. Split the {whole} into parts, along a "
        "batch axis."
    )
