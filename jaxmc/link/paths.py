"""Propagation paths, and the channel that they add up to."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.checks import check_choice
from jaxmc.link.directions import azimuth_and_elevation
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import ArraySize, as_array
from jaxmc.link.geometry.axes import split_by
from jaxmc.prox.linalg import adjoint, product


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Paths:
    """H = sum of gain exp(-2 pi j subcarrier delay) a_R(rx_angle) a_T(tx_angle)^H.

    A moving path also turns by exp(+2 pi j snapshot doppler).

    It unpacks as (gains, rx_angles, tx_angles). Attributes that do not apply are None.

    Attributes:
        gains: Complex, shape (..., paths); with a dual-polarised array, (..., paths, rx
            polarisations, tx polarisations). Zero marks an unused slot.
        rx_angles: Radians from broadside, shape (..., paths, axes): one axis for a line, and one
            for each entry of a plane's shape. The phase step is -2 pi spacing sin(angle). Arrays
            from positions have three, whose sines are the direction's x, y and z. Arrays from
            responses have a fractional column number.
        tx_angles: The same at the transmitter.
        delays: Of a wideband link, shape (..., paths), in symbols: 1 / subcarrier spacing.
        dopplers: Of a time-varying link, shape (..., paths), in cycles per snapshot.
        rx_ranges, tx_ranges: At an array in the near field, shape (..., paths), in wavelengths
            from its centre; infinite where no curvature shows. See docs/arrays.md.
        delays_s, rx_ranges_m, tx_ranges_m: Of a fit, the same in seconds and metres, if the band
            has its spacing or its carrier.
        gain_std, rx_angle_std, tx_angle_std, delay_std, doppler_std, rx_range_std, tx_range_std:
            Of a fit, the standard deviations.
        aliased: Of a fit, True where another direction or delay explains the pilots as well.
    """

    gains: Array
    rx_angles: Array
    tx_angles: Array
    _: KW_ONLY
    delays: Any = None
    gain_std: Any = None
    rx_angle_std: Any = None
    tx_angle_std: Any = None
    delay_std: Any = None
    aliased: Any = None
    dopplers: Any = None
    doppler_std: Any = None
    rx_ranges: Any = None
    tx_ranges: Any = None
    rx_range_std: Any = None
    tx_range_std: Any = None
    delays_s: Any = None
    rx_ranges_m: Any = None
    tx_ranges_m: Any = None
    _arrays: Geometry | None = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.gains, self.rx_angles, self.tx_angles))

    def _replace(self, **changes: Any) -> "Paths":
        return replace(self, **changes)

    def directions(self, end: str, array: ArraySize | None = None) -> tuple[Array, Array]:
        """(azimuth, elevation) in radians at "rx" or "tx", each of shape (..., paths).

        They follow the tool that the array's `order` names: see docs/arrays.md. Give the `array`
        only for paths that you built yourself.
        """
        check_choice("end", end, ("rx", "tx"))
        angles = jnp.asarray(getattr(self, f"{end}_angles"))
        if array is None and self._arrays is None:
            raise ValueError(
                f"These paths do not know their arrays. Give directions the {end} one."
            )
        array = getattr(self._arrays, end) if array is None else as_array("array", array)
        return azimuth_and_elevation(angles, array, end)

    def _between(self, geometry: Geometry) -> "Paths":
        return self._replace(_arrays=Geometry(geometry.rx, geometry.tx))

    @property
    def found(self) -> Array:
        """The number of paths in use, per channel."""
        used = self.gains != 0
        return (used.any(axis=(-2, -1)) if used.ndim > self.rx_angles.ndim else used).sum(axis=-1)


def gain_shape(geometry: Geometry) -> tuple[int, ...]:
    """Of one path's gains, as users see them."""
    counts = geometry.rows.polarizations, geometry.columns.polarizations
    return counts if geometry.polarizations > 1 else ()


def angle_counts(geometry: Geometry) -> tuple[int, int]:
    rx, tx = (sum(axis.angle_count for axis in array._axes) for array in geometry)
    return rx, tx


def path_frequencies(paths: Paths, geometry: Geometry) -> Array:
    """(paths, frequencies), those of the rows first."""
    parts = [getattr(paths, axis.parameter)[:, None] for axis in geometry.outer]
    for array, angles in zip(geometry, (paths.rx_angles, paths.tx_angles), strict=True):
        parts.append(angles[:, ::-1] if array._reversed else angles)
    each = split_by(jnp.concatenate(parts, axis=1), [axis.angle_count for axis in geometry.axes])
    pairs = zip(geometry.axes, each, strict=True)
    frequencies = jnp.concatenate([axis.to_frequencies(part) for axis, part in pairs], axis=-1)
    for end, column in geometry.curvatures.items():
        if (ranges := getattr(paths, f"{end}_ranges")) is not None:
            # The unused slots of a fit hold zeros.
            frequencies = frequencies.at[:, column].set(jnp.where(ranges == 0, 0, 1 / ranges))
    return frequencies


def by_end(
    geometry: Geometry, convert: Callable[..., Array], *frequencies: Array
) -> dict[str, Any]:
    """`convert(axis, its columns of each array)`, gathered under the names that `Paths` has."""
    widths = geometry.rows.widths + geometry.columns.widths
    columns = zip(geometry.axes, *(split_by(part, widths) for part in frequencies), strict=True)
    converted = [convert(*arguments) for arguments in columns]
    outer = {axis.parameter: converted.pop(0)[:, 0] for axis in geometry.outer}
    split = len(geometry.rows.axes) - len(geometry.outer)
    rx, tx = (
        jnp.concatenate(parts, axis=-1)[:, :: -1 if array._reversed else 1]
        for array, parts in zip(geometry, (converted[:split], converted[split:]), strict=True)
    )
    return {"rx_angles": rx, "tx_angles": tx} | outer


def gains_at_first_element(paths: Paths, geometry: Geometry) -> Array:
    """(paths, polarizations). Users' gains hold at subcarrier 0, which need not be the first."""
    gains = paths.gains.reshape(len(paths.gains), -1)
    return gains * origin_phase(geometry, paths.delays).conj()


def origin_phase(geometry: Geometry, delays: Array | None) -> Any:
    """The factor that takes a gain from the band's first subcarrier to subcarrier 0."""
    if geometry.band is None or not geometry.band.first or delays is None:
        return np.int8(1)
    return jnp.exp(2j * np.pi * geometry.band.first * delays)[:, None]


def sum_of_paths(geometry: Geometry, gains: Array, rx: Array, tx: Array) -> Array:
    """From gains (paths, polarizations) and responses (elements, paths) to the matrix."""
    if geometry.columns.stacked:
        one = functools.partial(sum_of_paths, geometry.narrowband(), gains)
        blocks = (part.reshape(geometry.matrices, -1, len(gains)) for part in (rx, tx))
        return jax.vmap(one)(*blocks).reshape(geometry.matrix_shape)
    rows, columns = path_factors(geometry, gains, rx, tx)
    return product(rows, adjoint(columns))


def path_factors(geometry: Geometry, gains: Array, rx: Array, tx: Array) -> tuple[Array, Array]:
    """`sum_of_paths` as rows columns^H, where all matrices share the transmit responses."""
    if geometry.polarizations == 1:
        return rx * gains.T, tx
    on_rx, on_tx = (jnp.asarray(side.selector, gains.dtype) for side in geometry.sides)
    pairs = gains.reshape(len(gains), on_rx.shape[1], on_tx.shape[1])
    left = rx[:, :, None] * jnp.einsum("ep,npq->enq", on_rx, pairs, precision="highest")
    right = tx[:, :, None] * on_tx[:, None, :]
    return left.reshape(len(rx), -1), right.reshape(len(tx), -1)


def with_element_gains(matrices: Array, geometry: Geometry) -> Array:
    """What the arrays give, where perfect ones would give `matrices`."""
    batch = (1,) * (matrices.ndim - 2)
    if geometry.rx.gains is not None:
        gains = jnp.tile(jnp.asarray(geometry.rx.gains, matrices.dtype), geometry.matrices)
        matrices = matrices * gains.reshape(*batch, -1, 1)
    if geometry.tx.gains is not None:
        gains = jnp.asarray(geometry.tx.gains.conj(), matrices.dtype)
        matrices = matrices * gains.reshape(*batch, 1, -1)
    return matrices


def path_channel(paths: Paths, geometry: Geometry) -> Array:
    """One channel, as users hold it."""
    frequencies = jnp.split(path_frequencies(paths, geometry), [sum(geometry.rows.widths)], axis=1)
    rx, tx = (side.respond(f, False) for side, f in zip(geometry.sides, frequencies, strict=True))
    matrix = sum_of_paths(geometry, gains_at_first_element(paths, geometry), rx, tx)
    return geometry.as_channel(with_element_gains(matrix, geometry))
