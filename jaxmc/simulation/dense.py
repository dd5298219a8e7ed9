"""Drawing the dense pilots that the paper gives OMP and VAMP."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from jaxmc.link.checks import check_choice, check_snr, whole_number
from jaxmc.link.dense import DenseObservation, DensePilots
from jaxmc.prox.linalg import adjoint, eigh, product, scaled, squared_modulus
from jaxmc.simulation.channels import complex_normal
from jaxmc.simulation.pilots import realization_keys, variance_at

ALPHABETS = {"binary": (0, 1), "phase": (1, -1, 1j, -1j)}
MOST_DENSE_PILOTS, _MOST_ELEMENTS = 8192, 4096


def draw_dense_pilots(
    key: Array, rx: int, tx: int, count: int, alphabet: str = "binary", *, unit_norm: bool = False
) -> DensePilots:
    """Random switch vectors with entries from {0, 1} ("binary") or {1, -1, j, -j} ("phase").

    As in the paper, every active antenna has unit amplitude and the noise is added once, so a
    sample carries rx tx times an entry's power with "phase". `unit_norm` removes that gain.
    """
    check_choice("alphabet", alphabet, tuple(ALPHABETS))
    whole_number("The count of dense pilots", count, most=MOST_DENSE_PILOTS)
    for name, elements in ("rx", rx), ("tx", tx):
        whole_number(name, elements, most=_MOST_ELEMENTS)
    symbols = jnp.array(ALPHABETS[alphabet], jnp.complex64)

    def vectors(key: Array, elements: int) -> Array:
        drawn = jax.random.choice(key, symbols, (count, elements))
        energy = squared_modulus(drawn).sum(axis=1, keepdims=True)
        return scaled(drawn, jax.lax.rsqrt(jnp.maximum(energy, 1))) if unit_norm else drawn

    rx_key, tx_key = jax.random.split(key)
    w, f = vectors(rx_key, rx), vectors(tx_key, tx)
    broadside = [math.sqrt(v.shape[1] + 1) if alphabet == "binary" else 1.0 for v in (w, f)]
    even_w, even_f = (
        v - (1 - 1 / gain) * v.mean(axis=1, keepdims=True)
        for v, gain in zip((w, f), broadside, strict=True)
    )
    # Each measurement has rank one, so their Gram matrix is a product entry by entry.
    gram = product(even_w, adjoint(even_w)) * product(even_f, adjoint(even_f))
    values, basis = eigh(gram.real if alphabet == "binary" else gram)
    return DensePilots(w, f, jnp.array(broadside, values.dtype), jnp.maximum(values, 0), basis)


def observe_dense(
    key: Array, channels: ArrayLike, pilots: DensePilots, snr_db: ArrayLike, *, first: ArrayLike = 0
) -> DenseObservation:
    """Measure channels of shape (..., rx, tx) in noise of variance 10^(-snr_db / 10)."""
    channels = jnp.asarray(channels)
    sides = pilots.combiners.shape[1], pilots.precoders.shape[1]
    if channels.shape[-2:] != sides:
        raise ValueError(f"The pilots are for {sides} channels, not for {channels.shape}.")
    check_snr(snr_db)
    flat = channels.reshape(-1, *sides)
    noise_var = variance_at(snr_db, pilots.eigenvalues)

    def one(key: Array, channel: Array) -> Array:
        noise = complex_normal(key, pilots.eigenvalues.shape)
        return pilots.measure(channel) + scaled(noise, jnp.sqrt(noise_var))

    values = jax.vmap(one)(realization_keys(key, first, len(flat)), flat)
    return DenseObservation(values.reshape(*channels.shape[:-2], -1), pilots, noise_var)
