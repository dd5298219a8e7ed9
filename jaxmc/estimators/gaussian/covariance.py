"""K = S A diag(spectrum) A^H S^H as a dense matrix over chosen samples, and the way back.

The way back takes a matrix M over those samples to a^H S^H M S a for every atom a.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.sensing.base import Sensing
from jaxmc.link.sensing.pairs import Pairs
from jaxmc.prox.linalg import Planes, adjoint, hermitian_product, product, scaled, squared_modulus

MOST_SAMPLES = 1024
_LARGEST_DICTIONARY = 2**22


class Gram(NamedTuple):
    """`build(spectrum, chosen)` is K. `information(W, chosen)` is the way back for W^H W."""

    build: Callable[[Array, Array], Array]
    information: Callable[[Array, Array], Array]


def gram_for(sensing: Sensing, grid: AngleGrid) -> Gram:
    return _way(sensing, grid)(sensing, grid)


def most_samples(sensing: Sensing, grid: AngleGrid) -> int:
    if _way(sensing, grid) is not _by_maps:
        return MOST_SAMPLES
    return min(MOST_SAMPLES, _LARGEST_DICTIONARY // max(grid.size, sensing.weights.size))


def _way(sensing: Sensing, grid: AngleGrid) -> Callable[..., Gram]:
    if sensing.entrywise and grid.geometry.shift_invariant:
        return by_lags
    small = grid.geometry.matrices == 1 and sensing.weights.size <= MOST_SAMPLES
    return _by_ends if small and isinstance(sensing, Pairs) else _by_maps


def by_lags(sensing: Sensing, grid: AngleGrid, turned: bool = False) -> Gram:
    """On uniform axes two entries' covariance depends on their distance alone.

    If `turned`, the atoms are the sum and the difference of two polarisations: a DFT of length 2.
    """
    axes, weights = grid.geometry.axes, sensing.weights.ravel()
    paired = [number for number, axis in enumerate(axes) if turned and axis.polarizations > 1]
    cyclic = paired + [number for number, axis in enumerate(axes) if axis.uniform]

    def lags(chosen: Array) -> tuple[Array, Array]:
        places = jnp.unravel_index(chosen, [axis.count for axis in axes])
        index: Any
        index, factor = 0, jnp.outer(weights[chosen], weights[chosen].conj() / 2 ** len(paired))
        for number, (place, size) in enumerate(zip(places, grid.shape, strict=True)):
            lag = place[:, None] - place[None]
            if number in cyclic:
                index = index * size + jnp.where(lag < 0, lag + size, lag)
            else:
                index, factor = index * size + place[:, None], jnp.where(lag == 0, factor, 0)
        return jnp.broadcast_to(index, factor.shape), factor

    def transform(table: Array, fft: Callable[..., Array], norm: str) -> Array:
        table = table.reshape(grid.shape)
        for number in cyclic:
            table = fft(table, axis=number, norm=norm)
        return table.ravel()

    def build(spectrum: Array, chosen: Array) -> Array:
        index, factor = lags(chosen)
        return transform(spectrum + 0j, jnp.fft.ifft, "forward")[index] * factor

    def information(whitener: Array, chosen: Array) -> Array:
        index, factor = lags(chosen)
        matrix = hermitian_product(adjoint(whitener), adjoint(whitener))
        sums = jnp.zeros(grid.size, matrix.dtype).at[index].add(matrix * factor.conj())
        return transform(sums, jnp.fft.fft, "backward").real

    return Gram(build, information)


def _by_ends(sensing: Pairs, grid: AngleGrid) -> Gram:
    """Through two sets of beams, the sum over atoms splits into one for each end."""
    (rows, columns), weights = sensing.weights.shape, sensing.weights.ravel()
    heard = grid.patterns(sensing.left[0].T, True)
    rx, tx = (
        (seen[:, None] * seen.conj()[None]).reshape(len(seen) ** 2, -1)
        for seen in (heard, grid.patterns(sensing.right[0].T, False).conj())
    )

    def build(spectrum: Array, chosen: Array) -> Array:
        halfway = product(spectrum.reshape(rx.shape[1], -1).astype(tx.dtype), tx.T)
        pairs = product(rx, halfway).reshape(rows, rows, columns, columns).swapaxes(1, 2)
        whole = scaled(pairs.reshape(len(weights), -1), jnp.outer(weights, weights))
        return whole if len(chosen) == len(weights) else whole[chosen][:, chosen]

    def information(whitener: Array, chosen: Array) -> Array:
        whole = whitener.T
        if len(chosen) < len(weights):
            whole = jnp.zeros((len(weights), len(whitener)), whole.dtype).at[chosen].set(whole)
        by_row = Planes.split(scaled(whole, weights[:, None]).reshape(rows, -1))
        halfway = (Planes.split(heard.T) @ by_row).joined().reshape(-1, columns, len(whitener))
        pairs = (Planes.split(halfway) @ Planes.split(adjoint(halfway))).joined()
        return product(pairs.reshape(len(pairs), -1), tx).real.ravel()

    return Gram(build, information)


def _by_maps(sensing: Sensing, grid: AngleGrid) -> Gram:
    """Any link, through the forward maps and their adjoints, one sample at a time."""
    shape = sensing.weights.shape

    def images(samples: Array, chosen: Array) -> Array:
        whole = (
            jnp.zeros((len(samples), math.prod(shape)), samples.dtype).at[:, chosen].set(samples)
        )
        return jax.vmap(lambda row: grid.correlate(sensing.adjoint(row.reshape(shape))))(whole)

    def build(spectrum: Array, chosen: Array) -> Array:
        units = jnp.eye(len(chosen), dtype=jnp.result_type(spectrum, np.complex64))
        gains = scaled(images(units, chosen), spectrum[None])
        return jax.vmap(lambda row: sensing.forward(grid.combine(row)).ravel()[chosen])(gains).T

    def information(whitener: Array, chosen: Array) -> Array:
        return squared_modulus(images(whitener.conj(), chosen)).sum(axis=0)

    return Gram(build, information)
