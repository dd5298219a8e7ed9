"""Codebooks, and measuring channels through them."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Complex

from jaxmc.link.batch import aligned, checked
from jaxmc.link.checks import check_choice, check_size, check_snr, whole_number, without_torch
from jaxmc.link.geometry.arrays import AntennaArray, ArraySize, as_array
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.geometry.manifolds import Manifold
from jaxmc.link.observation import BeamObservation, through_beams
from jaxmc.prox.linalg import adjoint, product, scaled
from jaxmc.simulation.channels import complex_normal
from jaxmc.simulation.pilots import realization_keys, variance_at

CODEBOOKS = ("dft", "random", "switch")
_MOST_BEAMS, _MOST_BITS, _MOST_WEIGHTS = 2**16, 24, 2**26


def check_codebook(kind: str, array: AntennaArray, beams: int, bits: int | None) -> None:
    check_choice("The codebook", kind, CODEBOOKS)
    if whole_number("The number of beams", beams) > _MOST_BEAMS:
        raise ValueError(f"There can be at most {_MOST_BEAMS:,} beams, not {beams:,}.")
    whole_number("The number of elements", array.elements, most=math.isqrt(_MOST_WEIGHTS))
    check_size(_MOST_WEIGHTS, "Ask for fewer beams.", elements=array.elements, beams=beams)
    if bits is not None and whole_number("The phase shifters' bits", bits) > _MOST_BITS:
        raise ValueError(f"Give at most {_MOST_BITS} bits, or none for exact phases; not {bits}.")
    if kind == "switch" and beams > array.elements:
        raise ValueError(
            f"Switches give at most one beam an element: {array.elements}, not {beams}."
        )


def codebook(
    kind: str, array: ArraySize, beams: int, *, key: Array | None = None, bits: int | None = None
) -> Complex[Array, "elements beams"]:
    """Beams of unit norm, as columns.

    Args:
        kind: "dft" for narrow beams spread evenly over all directions, "random" for constant
            modulus with random phases, or "switch" for one element each.
        array: A count, (rows, columns) or an `AntennaArray`.
        key: Draws the phases of "random". For "switch" it draws the elements, which are
            otherwise spread evenly.
        bits: Round each phase to one of 2^bits.
    """
    array = as_array("array", array)
    check_codebook(kind, array, beams, bits)
    count = array.elements
    if kind == "switch":
        even = np.arange(beams) * count // beams
        chosen = even if key is None else jax.random.permutation(key, count)[:beams]
        return jnp.eye(count, dtype=jnp.complex64)[:, chosen]
    if kind == "dft":
        narrow = narrow_beams(array, beams)
        turns, moduli = jnp.asarray(np.angle(narrow) / (2 * np.pi), jnp.float32), np.abs(narrow)
    elif key is None:
        raise ValueError('A "random" codebook needs a key, such as key=jax.random.key(0).')
    else:
        turns, moduli = jax.random.uniform(key, (count, beams), jnp.float32), np.ones((count, 1))
    if bits is not None:
        turns = jnp.round(turns * 2**bits) / 2**bits
    unit = jnp.asarray(moduli / np.linalg.norm(moduli, axis=0), jnp.float32)
    return scaled(jnp.exp(2j * jnp.pi * turns), unit)


def narrow_beams(array: AntennaArray, beams: int) -> np.ndarray:
    """An even choice from the least oversampled DFT, or dictionary, that has enough columns."""
    factors: list[np.ndarray] = []
    for oversampling in range(1, beams + 1):
        factors = [
            axis.dictionary(oversampling)
            if isinstance(axis, Manifold)
            else np.exp(-1j * axis.places @ axis.grid(oversampling, False).T)
            if axis.polarizations == 1
            else np.exp(-2j * np.pi * np.outer(range(axis.count), range(axis.count)) / axis.count)
            for axis in array._axes
        ]
        if math.prod(factor.shape[1] for factor in factors) >= beams or oversampling > 64:
            break
    columns = functools.reduce(np.kron, factors)
    return columns[:, np.arange(beams) * columns.shape[1] // beams]


def observe_through(
    key: Array, channel: Array, beams: BeamObservation, snr_db: ArrayLike
) -> BeamObservation:
    """One channel, or band, through `beams`, whose values are ignored."""
    clean = through_beams(channel, beams)
    noise_var = variance_at(snr_db, channel)
    if beams.noise_before_combining and beams.combiner is not None:
        noise = complex_normal(key, (*channel.shape[:-1], clean.shape[-1]))
        combiner = jnp.broadcast_to(beams.combiner, (*noise.shape[:-1], beams.combiner.shape[-1]))
        if beams.paired:
            noise = (combiner.conj() * noise).sum(axis=-2)
        else:
            noise = product(adjoint(combiner), noise)
    else:
        noise = complex_normal(key, clean.shape)
    values = clean + scaled(noise.astype(clean.dtype), jnp.sqrt(noise_var))
    if beams.mask is not None:
        values = jnp.where(beams.mask != 0, values, 0)
    return beams._replace(values=values, noise_var=noise_var)


def observe_beams(
    key: Array,
    channels: ArrayLike,
    combiner: ArrayLike | None,
    precoder: ArrayLike | None,
    snr_db: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    paired: bool = False,
    noise_before_combining: bool = False,
    first: ArrayLike = 0,
    wideband: bool | Band = False,
    time_varying: bool = False,
) -> BeamObservation:
    """Measure channels through beams, in noise of variance 10^(-snr_db / 10).

    Nothing is rescaled, so `snr_db` is a value's mean SNR for beams of unit norm and channels of
    unit power per entry. The other arguments are those of `BeamObservation` and `observe`.
    Gradients flow to the beams.
    """
    channels = jnp.asarray(without_torch(channels))
    channels = channels.astype(jnp.result_type(channels, jnp.complex64))
    link = Link(wideband=wideband, time_varying=time_varying)
    batch = channels.shape[: -link.own_axes(channels.shape)]
    check_snr(snr_db)
    counts = []
    ends = ("combiner", combiner, channels.shape[-2]), ("precoder", precoder, channels.shape[-1])
    for name, matrix, elements in ends:
        shape = (elements, elements) if matrix is None else np.shape(matrix)
        if len(shape) < 2 or shape[-2] != elements:
            hint = " It looks transposed." if shape[-1:] == (elements,) else ""
            raise ValueError(
                f"{name} must have shape ({elements} antennas, beams), not {shape}.{hint}"
            )
        counts.append(shape[-1])
    if paired and counts[0] != counts[1]:
        raise ValueError(f"Paired beams need as many combiners as precoders, not {counts}.")
    blank = jnp.zeros((*channels.shape[:-2], *counts[paired:]), channels.dtype)
    flags = {"paired": paired, "noise_before_combining": noise_before_combining}
    given: Any = BeamObservation(blank, combiner, precoder, None, mask, **flags)
    given = checked(given, link.outer)
    parts = channels, aligned(given, link.outer, jnp)
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), parts)
    found = _observe_all(realization_keys(key, first, len(flat[0])), *flat, snr_db)
    # The variance comes back once for each snapshot and subcarrier.
    values, noise_var = found.values.reshape(blank.shape), found.noise_var.reshape(*batch, -1)
    return given._replace(values=values, noise_var=noise_var[..., 0])


_observe_all = jax.jit(jax.vmap(observe_through, (0, 0, 0, None)))
