"""Measuring a channel at randomly chosen entries."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Inexact

from jaxmc.link.checks import check_snr, is_traced, whole_number, without_torch
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.observation import Observation
from jaxmc.prox.linalg import scaled
from jaxmc.simulation.channels import complex_normal


def check_pilots(pilots: Any, entries: int) -> None:
    if not is_traced(pilots) and whole_number("pilots", pilots) > entries:
        raise ValueError(f"{pilots} pilots exceed the channel's {entries} entries. Ask for fewer.")


def realization_keys(key: Array, first: ArrayLike, count: int) -> Array:
    """One key per realization, which depends on its number and not on the batch."""
    numbers = jnp.asarray(first, jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)


def variance_at(snr_db: ArrayLike, like: Array) -> Array:
    return 10 ** (-jnp.asarray(snr_db, like.real.dtype) / 10)


def draw_mask(key: Array, shape: tuple[int, ...], pilots: ArrayLike) -> Array:
    """Exactly `pilots` entries, chosen uniformly. More pilots only add entries."""
    tickets = jax.random.bits(key, (math.prod(shape),), jnp.uint32)

    # Bisection finds the last winning ticket several times faster than XLA sorts.
    def refine(bit: Array, cut: Array) -> Array:
        trial = cut | (jnp.uint32(1 << 31) >> bit.astype(jnp.uint32))
        return jnp.where((tickets < trial).sum() < pilots, trial, cut)

    cut = jax.lax.fori_loop(0, 32, refine, jnp.uint32(0))
    below, tied = tickets < cut, tickets == cut
    return (below | (tied & (below.sum() + tied.cumsum() <= pilots))).reshape(shape)


def observe_one(key: Array, channel: Array, pilots: ArrayLike, snr_db: ArrayLike) -> Observation:
    mask_key, noise_key = jax.random.split(key)
    mask = draw_mask(mask_key, channel.shape, pilots)
    noise_var = variance_at(snr_db, channel)
    noise = complex_normal(noise_key, channel.shape).astype(channel.dtype)
    values = jnp.where(mask, channel + scaled(noise, jnp.sqrt(noise_var)), 0)
    return Observation(values, mask, noise_var)


def observe(
    key: Array,
    channels: Inexact[ArrayLike, "*batch rx tx"],
    pilots: ArrayLike,
    snr_db: ArrayLike,
    *,
    first: ArrayLike = 0,
    wideband: bool | Band = False,
    time_varying: bool = False,
) -> Observation:
    """Measure `pilots` entries of each channel in noise of variance 10^(-snr_db / 10).

    The channels are not rescaled, so `snr_db` is the true SNR at unit power per entry. `first`
    numbers the first channel, so that a batch observed in pieces gets the same draws. With
    `time_varying` or `wideband`, the pilots are drawn over all snapshots or subcarriers.
    """
    channels = jnp.asarray(without_torch(channels))
    axes = Link(wideband=wideband, time_varying=time_varying).own_axes(channels.shape)
    check_pilots(pilots, math.prod(channels.shape[-axes:]))
    check_snr(snr_db)
    return _observe(key, channels, pilots, snr_db, first, axes)


@functools.partial(jax.jit, static_argnums=5)
def _observe(
    key: Array, channels: Array, pilots: ArrayLike, snr_db: ArrayLike, first: ArrayLike, axes: int
) -> Observation:
    batch = channels.shape[:-axes]
    flat = channels.reshape(-1, *channels.shape[-axes:])
    flat = flat.astype(jnp.result_type(flat, jnp.complex64))
    keys = realization_keys(key, first, len(flat))
    observation = jax.vmap(observe_one, (0, 0, None, None))(keys, flat, pilots, snr_db)
    return jax.tree.map(lambda part: part.reshape(batch + part.shape[1:]), observation)
