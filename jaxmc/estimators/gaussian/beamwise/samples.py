"""A resource grid, or a series of whole matrices, as what each beam received."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex

from jaxmc.estimators.evidence import Stated
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray
from jaxmc.link.geometry.axes import Axis, Ports, Unrelated
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation, Observation
from jaxmc.link.problem import even_noise
from jaxmc.prox.linalg import (
    adjoint,
    eigh,
    energy,
    peak,
    product,
    safe_sqrt,
    scaled,
    squared_modulus,
)


class Samples(NamedTuple):
    """values = sum over streams of channel * pilots + white noise, both at unit power."""

    values: Complex[Array, "snapshots subcarriers beams"]
    pilots: Complex[Array, "snapshots subcarriers streams"]
    used: Bool[Array, "snapshots subcarriers"]
    whole: Array  # whether each matrix was measured whole or not at all
    noise_var: Array  # 0 unless it is `known`
    known: Array
    amplitude: Array  # of the observation's values
    scale: Array  # of its channel
    bases: tuple[Array, Array]  # from each end's beams back to its elements
    # Under noise that was not white, the power that a unit of each beam has at the antennas.
    beam_gains: Array | None

    @property
    def stated(self) -> Stated:
        return Stated(self.noise_var, self.known)

    def at_antennas(self, power: Array) -> Array:
        """The mean over beams, which are the last axis but one."""
        if self.beam_gains is not None:
            power *= jnp.expand_dims(self.beam_gains, (*range(power.ndim - 2), -1))
        return power.mean(axis=-2, keepdims=True)


def may_be_whole(observation: AnyObservation, geometry: Geometry) -> bool:
    """Whether this kind of pilots can leave the beams apart."""
    if geometry.time is None or isinstance(observation, Observation):
        return geometry.time is not None
    digital = observation.combiner is None and not observation.paired
    steady = math.prod(np.shape(observation.noise_shape)[-2 - len(geometry.outer) : -2]) == 1
    return digital and steady and (is_grid(observation) or observation.precoder is None)


def beam_axes(samples: Samples, geometry: Geometry) -> list[tuple[Axis, ...]]:
    """At each end, how the beams lie beside each other. Eigenvectors have no neighbours."""
    ordered = (
        _has_dft_beams(geometry.rx) and samples.beam_gains is None,
        _has_dft_beams(geometry.tx),
    )
    return [
        a._axes if dft else (Ports(a.elements),) for a, dft in zip(geometry, ordered, strict=True)
    ]


def _has_dft_beams(array: AntennaArray) -> bool:
    regular = all(axis.uniform or isinstance(axis, Unrelated) for axis in array._axes)
    return regular and array.gains is None


def _basis(array: AntennaArray, heard: Array | None, dtype: np.dtype) -> Array:
    """DFT beams, or else the eigenvectors of what the elements `heard`, if they did."""
    if _has_dft_beams(array):
        factors: Iterator[np.ndarray] = (
            np.fft.fft(np.eye(a.count), norm="ortho") if a.uniform else np.eye(a.count)
            for a in array._axes
        )
        return jnp.asarray(functools.reduce(lambda a, b: np.kron(a, b), factors), dtype)
    return jnp.eye(array.elements, dtype=dtype) if heard is None else _eigenvectors(heard)


def _eigenvectors(heard: Array) -> Array:
    rows = jax.lax.stop_gradient(heard).reshape(-1, heard.shape[-1])
    return eigh(product(adjoint(rows), rows))[1]


def _roots(covariance: Array) -> tuple[Array, Array]:
    """To the powers -1/2 and 1/2."""
    levels, vectors = eigh(jax.lax.stop_gradient(covariance))
    whitener, colour = (scaled(vectors, levels[None] ** power) for power in (-0.5, 0.5))
    return product(whitener, adjoint(vectors)), product(colour, adjoint(vectors))


def _at_unit_power(part: Array, count: Array) -> tuple[Array, Array]:
    largest = peak(part.reshape(1, -1))
    size = largest * safe_sqrt(energy(scaled(part, 1 / largest)) / jnp.maximum(count, 1))
    return scaled(part, 1 / jnp.where(size > 0, size, 1)), size


def samples_of(observation: AnyObservation, known: Array, geometry: Geometry) -> Samples:
    """One channel of an aligned observation that has a noise variance. A series has one stream."""
    grid, (rx, tx) = is_grid(observation), geometry
    dtype = jnp.result_type(observation.values, jnp.complex64)
    mask = jnp.ones((1,) * observation.values.ndim, bool)
    mask = mask if observation.mask is None else jnp.asarray(observation.mask) != 0
    values = geometry.as_stack(jnp.where(mask, observation.values, 0).astype(dtype))
    mask = geometry.as_stack(mask)
    pilots = jnp.ones((1, 1), dtype)
    if grid:
        pilots = geometry.as_stack(observation.precoder, None)[..., 0].astype(dtype)  # type: ignore[union-attr]
    used = mask.any(axis=(1, 2)) & (pilots != 0).any(axis=1) & jnp.ones(len(values), bool)
    if (noise_shape := getattr(observation, "noise_shape", None)) is not None:
        whitener, colour = _roots(jnp.asarray(noise_shape, dtype).reshape(rx.elements, -1))
        values = product(whitener[None], values)
    stated = geometry.as_stack(jnp.asarray(observation.noise_var), None)
    noise_var, trust = even_noise(stated, used, geometry.matrices, values.real.dtype)
    assert noise_var is not None
    weights = used * trust
    values, amplitude = _at_unit_power(
        scaled(values, weights[:, None, None]), used.sum() * values[0].size
    )
    pilots, strength = _at_unit_power(scaled(pilots, weights[:, None]), used.sum())

    bases = _basis(rx, values.mT, dtype), _basis(tx, None if grid else values, dtype)
    back, beam_gains = adjoint(bases[0]), None
    if noise_shape is not None:
        # Whitened twice, an interferer's direction is the weakest, and gets a beam of its own.
        bases = _eigenvectors(product(whitener[None], values).mT), bases[1]
        back = product(adjoint(bases[0]), colour.T)
        beam_gains = jnp.repeat(squared_modulus(back).sum(axis=1), 1 if grid else tx.elements)
    if grid:
        pilots = product(pilots, bases[1].conj())
    values = _turned(values, bases[0], jnp.ones((1, 1), dtype) if grid else bases[1])
    shape = geometry.outer_shape[0], geometry.subcarriers or 1
    divisor = jnp.where(amplitude > 0, amplitude, 1)
    return Samples(
        values.reshape(*shape, -1),
        pilots.reshape(*shape, -1),
        used.reshape(shape),
        (mask.all(axis=(1, 2)) == mask.any(axis=(1, 2))).all(),
        # Through the standard deviation, since the squared amplitude may leave the number range.
        known * jnp.minimum(safe_sqrt(noise_var) / divisor, 1e3) ** 2,
        known,
        amplitude,
        amplitude / jnp.where(strength > 0, strength, 1),
        (back, adjoint(bases[1])),
        beam_gains,
    )


def _turned(matrices: Array, rx: Array, tx: Array) -> Array:
    """rx^T matrix tx, for a stack of matrices."""
    rows, columns = matrices.shape[1:]
    matrices = product(matrices.reshape(-1, columns), tx).reshape(-1, rows, columns)
    return product(matrices.mT.reshape(-1, rows), rx).reshape(-1, columns, rows).mT


def at_elements(beams: Array, samples: Samples, geometry: Geometry) -> Array:
    """From (snapshots, subcarriers, beams, streams) to the channel as users hold it."""
    matrices = _turned(beams.reshape(-1, *geometry.channel_shape[-2:]), *samples.bases)
    return geometry.as_channel(scaled(matrices.reshape(geometry.matrix_shape), samples.scale))


def _as_matrices(samples: Samples, geometry: Geometry) -> tuple[Array, Array]:
    """The values as a stack, and the basis of their columns: on a grid they have only one."""
    matrices = samples.values.reshape(geometry.matrices, geometry.rx.elements, -1)
    return matrices, samples.bases[1] if matrices.shape[2] > 1 else jnp.ones((1, 1), matrices.dtype)


def end_covariances(samples: Samples, geometry: Geometry) -> tuple[Array, Array]:
    """Of the values at each end's elements. Their eigenvectors suit `in_bases`."""
    matrices, columns = _as_matrices(samples, geometry)
    matrices = _turned(matrices, samples.bases[0], columns)
    rx, tx = (part.reshape(-1, part.shape[2]) for part in (matrices.mT, matrices))
    return product(adjoint(rx), rx), product(adjoint(tx), tx)


def in_bases(samples: Samples, bases: tuple[Array, ...], geometry: Geometry) -> Samples:
    """The same samples of white noise, in other beams. A grid's streams stay as they are."""
    matrices, columns = _as_matrices(samples, geometry)
    rx, tx = (basis.astype(matrices.dtype) for basis in bases)
    values = _turned(matrices, product(samples.bases[0], rx), product(columns, tx))
    back = adjoint(rx), adjoint(tx) if len(tx) > 1 else samples.bases[1]
    return samples._replace(values=values.reshape(samples.values.shape), bases=back)
