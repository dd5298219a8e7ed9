"""Singular value thresholding, with its own derivative rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Inexact

from jaxmc.prox.entries import shrinkage_gain
from jaxmc.prox.linalg import adjoint, eigh, hermitian_product, peak, product, scaled


def svt(
    matrix: Inexact[ArrayLike, "*batch rows columns"], threshold: ArrayLike
) -> Inexact[Array, "*batch rows columns"]:
    """Minimise threshold ||H||_* + ||H - matrix||^2 / 2 over H.

    The first derivative is finite everywhere and exact at zero and repeated singular values.
    At a singular value equal to the threshold it is the mean of the two one-sided slopes.
    `threshold` is a non-negative scalar, or one per matrix.
    """
    matrix = jnp.asarray(matrix)
    matrix = matrix.astype(jnp.result_type(matrix, jnp.float32))
    each = jnp.vectorize(lambda a, t: shrink_spectrum(a, t)[0], signature="(m,n),()->(m,n)")
    return each(matrix, threshold)


def shrink_spectrum(
    matrix: Array, threshold: ArrayLike, garrote: ArrayLike = 0.0
) -> tuple[Array, Array]:
    """Shrink one matrix's singular values. Also gives the factor on each, without derivative."""
    if matrix.shape[0] > matrix.shape[1]:
        shrunk, gains = shrink_spectrum(matrix.T, threshold, garrote)
        return shrunk.T, gains
    real = matrix.real.dtype
    return _shrink_wide(matrix, jnp.asarray(threshold, real), jnp.asarray(garrote, real))


class Spectrum(NamedTuple):
    """The left singular system of matrix / scale, from the Gram matrix on the short side."""

    scale: Array
    vectors: Array
    sigma: Array
    threshold: Array
    ratio: Array  # threshold / sigma, at most 1
    gains: Array

    def filter(self) -> Array:
        return hermitian_product(scaled(self.vectors, self.gains[None, :]), self.vectors)


def spectrum_of(matrix: Array, threshold: Array, garrote: Array) -> Spectrum:
    scale = peak(matrix)
    unit = scaled(matrix, 1 / scale)
    squares, vectors = eigh(hermitian_product(unit, unit))
    # The floor makes a zero threshold keep zero singular values, as the identity map must.
    sigma = jnp.sqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).eps ** 2))
    threshold = threshold / scale
    ratio = jnp.minimum(threshold / sigma, 1)
    return Spectrum(scale, vectors, sigma, threshold, ratio, shrinkage_gain(ratio, garrote))


@jax.custom_jvp
def _shrink_wide(matrix: Array, threshold: Array, garrote: Array) -> tuple[Array, Array]:
    spectrum = spectrum_of(matrix, threshold, garrote)
    return product(spectrum.filter(), matrix), spectrum.gains


def _share_above(high: Array, low: Array, threshold: Array) -> Array:
    """How much of the interval [low, high] lies above the threshold."""
    width = high - low
    share = jnp.clip((high - threshold) / jnp.where(width > 0, width, 1), 0, 1)
    return jnp.where(width > 0, share, jnp.heaviside(high - threshold, 0.5))


def divided_differences(spectrum: Spectrum, garrote: Array) -> Array:
    """(gain_i - gain_j) / (sigma_i^2 - sigma_j^2), in a form that never cancels."""
    sigma, ratio = spectrum.sigma, spectrum.ratio
    high = jnp.maximum(sigma[:, None], sigma[None, :])
    low = jnp.minimum(sigma[:, None], sigma[None, :])
    slope = 1 - garrote + garrote * (ratio[:, None] + ratio[None, :])
    larger_ratio = jnp.maximum(ratio[:, None], ratio[None, :])
    share = _share_above(high, low, spectrum.threshold)
    return share * slope * larger_ratio / (high * (high + low))


@_shrink_wide.defjvp
def _shrink_wide_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # The result is g(A A^H) A, so the Daleckii-Krein formula differentiates it without ever
    # dividing by a gap between singular values.
    matrix, threshold, garrote = primals
    d_matrix, d_threshold, d_garrote = tangents
    spectrum = spectrum_of(matrix, threshold, garrote)
    scale, vectors, sigma, unit_threshold, ratio, gains = spectrum

    rotated = product(adjoint(vectors), matrix)
    unit = scaled(rotated, 1 / scale)
    d_rotated = product(adjoint(vectors), d_matrix)
    half_d_gram = product(d_rotated, adjoint(unit))
    d_filter = scaled(half_d_gram + adjoint(half_d_gram), divided_differences(spectrum, garrote))

    kept = jnp.heaviside(sigma - unit_threshold, 0.5)
    d_gains = (
        -kept * (1 - garrote + 2 * garrote * ratio) / sigma * d_threshold
        + ratio * (1 - ratio) * scale * d_garrote
    )
    d_inner = (
        product(d_filter, unit) + scaled(unit, d_gains[:, None]) + scaled(d_rotated, gains[:, None])
    )
    shrunk = product(vectors, scaled(rotated, gains[:, None]))
    return (shrunk, gains), (product(vectors, d_inner), jnp.zeros_like(gains))
