"""A resource grid, or a series of whole matrices, as what each beam received."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex

from jaxmc.estimators.evidence import Stated
from jaxmc.estimators.gaussian.beamwise.heard import Heard
from jaxmc.estimators.gaussian.beamwise.noise import Noise, Received, on_each_tone
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray
from jaxmc.link.geometry.axes import Axis, Ports, Unrelated
from jaxmc.link.grid import is_grid
from jaxmc.link.problem import even_noise
from jaxmc.prox.linalg import (
    adjoint,
    eigh,
    energy,
    inverse_factor,
    peak,
    product,
    safe_sqrt,
    scaled,
    squared_modulus,
)

_FEW_ENTRIES = 32  # for which one product with a Kronecker matrix beats two thin ones


class Colour(NamedTuple):
    """What is left of noise that is not white, once the beams and the weights have evened it."""

    # For each group of subcarriers, the matrix that whitens the beams' noise.
    whiteners: Complex[Array, "groups beams beams"] | None
    gains: Array  # the power that a unit of each beam has at the antennas


class Samples(NamedTuple):
    """values = sum over streams of channel * pilots + white noise, both at unit power."""

    values: Complex[Array, "symbols subcarriers beams"]
    pilots: Complex[Array, "symbols subcarriers streams"]
    used: Bool[Array, "symbols subcarriers"]
    times: Array  # of the symbols
    noise_var: Array  # 0 unless it is `known`
    known: Array
    amplitude: Array  # of the observation's values
    scale: Array  # of its channel
    bases: tuple[Array, Array]  # from each end's beams back to its elements
    colour: Colour | None

    @property
    def stated(self) -> Stated:
        return Stated(self.noise_var, self.known)

    def at_antennas(self, power: Array) -> Array:
        """The mean over beams, which are the last axis but one."""
        if self.colour is not None:
            power *= jnp.expand_dims(self.colour.gains, (*range(power.ndim - 2), -1))
        return power.mean(axis=-2, keepdims=True)


def beam_axes(samples: Samples, geometry: Geometry) -> list[tuple[Axis, ...]]:
    """At each end, how the beams lie beside each other. Eigenvectors have no neighbours."""
    ordered = (
        _has_dft_beams(geometry.rx) and samples.colour is None,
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


def samples_of(
    heard: Heard, geometry: Geometry, noise: Noise | None = None, coloured: bool = False
) -> Samples:
    """A series has one stream. The covariance of a grid's `noise` counts if `coloured`."""
    observation, known, link = heard.observation, heard.known, heard.link(geometry)
    grid, (rx, tx) = is_grid(observation), geometry
    values, pilots, used, unit = Received.of(heard, geometry)
    dtype, real = values.dtype, values.real.dtype
    stated = link.as_stack(jnp.asarray(observation.noise_var), None)
    noise_var, trust = even_noise(stated, used.ravel(), link.matrices, real)
    assert noise_var is not None
    deviation, weights = safe_sqrt(noise_var) / unit, trust.reshape(used.shape)
    shape, local = getattr(observation, "noise_shape", None), None
    if coloured:
        assert noise is not None
        shape, levels, local = _separated(noise, used)
        deviation, weights, known = jnp.ones_like(unit), levels[None] ** -0.5, jnp.asarray(True)
    elif shape is not None:
        shape = jnp.asarray(shape, dtype).reshape(-1, rx.elements, rx.elements).mean(axis=0)
    if noise is not None:
        used, weights = used & (noise.weights > 0), weights * jnp.sqrt(noise.weights)
    if shape is not None:
        # At a harmonic mean of 1, white noise keeps its power.
        whitener, colour = _roots(shape)
        level = 1 / squared_modulus(whitener).sum(axis=1).mean()
        whitener, colour = scaled(whitener, level**0.5), scaled(colour, level**-0.5)
        deviation *= level**0.5
        values = product(whitener[None, None], values)

    # Without the scrambling, most blocks of a grid have the same pilots.
    first = jnp.take_along_axis(pilots, jnp.argmax(pilots != 0, axis=2)[..., None], 2)
    first = jax.lax.stop_gradient(first)
    turn = scaled(first.conj(), (used * weights)[..., None] / (jnp.abs(first) + 1e-37))
    values, amplitude = _at_unit_power(values * turn[..., None], used.sum() * values[0, 0].size)
    pilots, strength = _at_unit_power(pilots * turn, used.sum())

    values = values.reshape(-1, *values.shape[2:])
    bases = _basis(rx, values.mT, dtype), _basis(tx, None if grid else values, dtype)
    back, left = adjoint(bases[0]), None
    if shape is not None:
        # Whitened twice, an interferer's direction is the weakest, and gets a beam of its own.
        bases = _eigenvectors(product(whitener[None], values).mT), bases[1]
        back = product(adjoint(bases[0]), colour.T)
        if local is not None:
            local = product(jax.vmap(inverse_factor)(local), scaled(back.T, level**0.5)[None])
        gains = squared_modulus(back).sum(axis=1)
        left = Colour(local, jnp.repeat(gains, 1 if grid else tx.elements))
    if grid:
        pilots = product(pilots, bases[1].conj()[None])
    values = _turned(values, bases[0], jnp.ones((1, 1), dtype) if grid else bases[1])
    return Samples(
        values.reshape(*used.shape, -1),
        pilots,
        used,
        heard.times,
        known * jnp.minimum(deviation / jnp.where(amplitude > 0, amplitude, 1), 1e3) ** 2,
        known,
        amplitude * unit,
        amplitude * unit / jnp.where(strength > 0, strength, 1),
        (back, adjoint(bases[1])),
        left,
    )


def _separated(noise: Noise, used: Array) -> tuple[Array, Array, Array]:
    """One shape and a level for each subcarrier, and each group's covariance over its level."""
    covariance, tones = jax.lax.stop_gradient(noise.covariance), used.shape[1]
    groups = on_each_tone(np.arange(len(covariance)), tones)
    shares = jax.ops.segment_sum(used.sum(axis=0), groups, len(covariance)) + 1e-6
    shares = (shares / shares.sum()).astype(covariance.real.dtype)
    levels = jnp.diagonal(covariance, axis1=1, axis2=2).real.mean(axis=1)
    for _ in range(2):
        shape = scaled(covariance, (shares / levels)[:, None, None]).sum(axis=0)
        whitener = inverse_factor(shape)
        inverse = product(adjoint(whitener), whitener)
        levels = (covariance * inverse.T[None]).real.sum(axis=(1, 2)) / len(shape)
    # The quietest subcarriers have most of the weight, and set the unit.
    typical = 1 / (shares / levels).sum()
    levels /= typical
    return scaled(shape, typical), levels[groups], scaled(covariance, 1 / levels[:, None, None])


def _turned(matrices: Array, rx: Array, tx: Array) -> Array:
    """rx^T matrix tx, for a stack of matrices."""
    rows, columns = matrices.shape[1:]
    if rows * columns <= _FEW_ENTRIES:
        return product(matrices.reshape(len(matrices), -1), jnp.kron(rx, tx)).reshape(
            matrices.shape
        )
    matrices = product(matrices.reshape(-1, columns), tx).reshape(-1, rows, columns)
    return product(matrices.mT.reshape(-1, rows), rx).reshape(-1, columns, rows).mT


def at_elements(beams: Array, samples: Samples, geometry: Geometry) -> Array:
    """From (snapshots, subcarriers, beams, streams) to the channel as users hold it."""
    matrices = beams.reshape(-1, *geometry.channel_shape[-2:])
    matrices = _turned(matrices, scaled(samples.bases[0], samples.scale), samples.bases[1])
    return geometry.as_channel(matrices.reshape(geometry.matrix_shape))


def _as_matrices(samples: Samples, geometry: Geometry) -> tuple[Array, Array]:
    """The values as a stack, and the basis of their columns: on a grid they have only one."""
    matrices = samples.values.reshape(samples.used.size, geometry.rx.elements, -1)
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
