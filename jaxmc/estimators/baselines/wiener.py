"""The classical estimator of a 5G receiver: synchronise, average, and apply a fixed filter."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.base import Estimator, Fields, Names
from jaxmc.estimators.outputs import Estimate, picked
from jaxmc.link.checks import check_positive
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation
from jaxmc.link.pytree import register_pytree
from jaxmc.prox.linalg import eigh, peak, scaled, squared_modulus

# In cycles a symbol: the largest frequency offset that is looked for, and the points of the search.
_LARGEST_OFFSET, _OFFSETS = 0.1, 2001
# Of the filter's largest eigenvalue: under these, a mode is dropped, and it holds only noise.
_NEGLIGIBLE, _NOISE_ONLY = 1e-6, 1e-3
_MOST_MODES = 4096
# Offsets make streams leak into each other, so each is synchronised again without the others.
_PASSES = 2
_TINY = 1e-12

_einsum = functools.partial(jnp.einsum, precision="highest")


@register_pytree
@dataclass(frozen=True, eq=False)
class Wiener(Estimator):
    """For resource grids: each stream's timing and frequency offset, then a Wiener filter.

    Apart from that offset the channel is held constant over the slot. The streams are filtered
    together, which undoes any cover code or cyclic shift. Each antenna's noise is taken from what
    the filter cannot pass.

    Attributes:
        width: The filter presumes delays spread evenly over this many symbols, around the
            stream's timing. The default is half a cyclic prefix: 1.2 microseconds at 30 kHz.
    """

    width: float = 0.036
    _differentiable: ClassVar[bool] = False
    _models_squint: ClassVar[bool] = True  # it presumes no response

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("width", self.width)
        if np.ndim(self.width) or self.width is None or self.width > 1:
            raise ValueError(
                f"width must be one number of symbols, up to 1, not {self.width!r}. Give seconds "
                "times the subcarrier spacing."
            )

    def _geometry(self, observation: AnyObservation) -> Geometry:
        if not is_grid(observation):
            raise ValueError(
                "wiener filters the pilots of a resource grid. Give a GridObservation, simulate a "
                "slot with blocks (--blocks), or use lmmse on other pilots."
            )
        geometry = super()._geometry(observation)
        assert geometry.band is not None
        span = geometry.band.count * geometry.band.step * self.width
        if span * geometry.tx.elements > _MOST_MODES:
            raise ValueError(
                f"wiener solves for at most {_MOST_MODES} delays in all streams, and these need "
                f"{span * geometry.tx.elements:.0f}. Split the band, or give a smaller width."
            )
        return geometry

    def _named(self, observation: Any, geometry: Geometry, names: Names) -> Fields:
        assert geometry.band is not None

        def on_grid(part: Array) -> Array:
            used = jnp.where(observation.mask != 0, part, 0).astype(dtype)
            return geometry.as_stack(used).reshape(*geometry.outer_shape, -1)

        dtype = jnp.result_type(observation.values, jnp.complex64)
        received, pilots = on_grid(observation.values), on_grid(observation.precoder)
        size, strength = (peak(part.reshape(-1, part.shape[-1])) for part in (received, pilots))
        stated = observation.noise_var
        if stated is not None:
            stated = jnp.minimum(jnp.sqrt(stated.mean()) / size, 1e3).astype(size.dtype) ** 2
        width = min(self.width * geometry.band.step, 1)
        modes = jnp.asarray(_modes(geometry.band.count, width), dtype)
        received, pilots = scaled(received, 1 / size), scaled(pilots, 1 / strength)
        channel = jax.lax.fori_loop(
            0,
            min(pilots.shape[-1], _PASSES),
            lambda _, earlier: _filtered(received, pilots, modes, stated, earlier),
            jnp.zeros((*received.shape, pilots.shape[-1]), dtype),
        )
        matrix = scaled(channel.reshape(geometry.matrix_shape), size / strength)
        return picked(Estimate(geometry.as_channel(matrix)), names)


@functools.lru_cache(maxsize=8)
def _modes(tones: int, width: float) -> np.ndarray:
    """U, with U U^T = sinc(width (k - l)): by quadrature over the delays, which spares K x K."""
    nodes, weights = np.polynomial.legendre.leggauss(math.ceil(np.pi * tones * width / 2) + 12)
    phases = np.pi * width * np.outer(np.arange(tones) - (tones - 1) / 2, nodes)
    # The nodes come in opposite pairs, so cosine plus sine has the exponentials' correlation.
    waves = (np.cos(phases) + np.sin(phases)) * np.sqrt(weights / 2)
    basis, sizes, _ = np.linalg.svd(waves, full_matrices=False)
    return (basis * sizes)[:, sizes**2 > _NEGLIGIBLE * sizes[0] ** 2]


def _turns(cycles: Array, count: int) -> Array:
    """(count, len(cycles))."""
    return jnp.exp(2j * np.pi * (jnp.outer(jnp.arange(count, dtype=cycles.dtype), cycles) % 1))


def _filtered(
    received: Array, pilots: Array, modes: Array, stated: Array | None, earlier: Array
) -> Array:
    """One slot's channel, from (symbols, tones, rx) and (symbols, tones, streams)."""
    (symbols, tones, streams), real = pilots.shape, pilots.real.dtype
    heard = (pilots != 0).any(axis=-1)
    unexplained = received - (earlier * pilots[:, :, None]).sum(axis=-1)

    def synchronise(stream: Array) -> tuple[Array, Array, Array]:
        own = pilots[..., stream]
        return _synchronise(unexplained + earlier[..., stream] * own[..., None], pilots, modes, own)

    delays, offsets, powers = jax.lax.map(synchronise, jnp.arange(streams))
    turns = _turns(offsets, symbols)[:, None] * _turns(-delays, tones)[None]
    sent = pilots * turns
    overlaps = _einsum("tks,tkq->sqk", sent.conj(), sent).reshape(-1, tones)
    blocks = jax.lax.map(lambda c: _einsum("kd,ke->de", modes * c[:, None], modes), overlaps)
    gram = blocks.reshape(streams, streams, *blocks.shape[1:]).swapaxes(1, 2)
    gram = gram.reshape(streams * modes.shape[1], -1)
    matched = _einsum("kd,ksr->sdr", modes, _einsum("tks,tkr->ksr", sent.conj(), received))

    def decomposed(weights: Array) -> tuple[Array, Any]:
        """The eigenvalues at these powers, and the channel for a gain on each eigenvector."""
        deviations = jnp.repeat(jnp.sqrt(weights), modes.shape[1])[:, None]
        values, vectors = eigh(scaled(gram, deviations * deviations.T))
        vectors = scaled(vectors, deviations)
        parts = _einsum("ij,ir->jr", vectors.conj(), matched.reshape(len(gram), -1))

        def channel(gains: Array) -> Array:
            found = _einsum("ij,jr->ir", vectors, scaled(parts, gains)).reshape(matched.shape)
            return _einsum("kd,sdr->krs", modes, found)[None] * turns[:, :, None]

        return jnp.maximum(values, 0)[:, None], channel

    energies = squared_modulus(pilots).sum(axis=(0, 1))
    values, channel = decomposed(1 / (energies + _TINY))
    passed = values > _NOISE_ONLY * values.max()
    fitted = (channel(passed / (values + _TINY)) * pilots[:, :, None]).sum(axis=-1)
    left = squared_modulus(received - fitted).sum(axis=(0, 1), where=heard[..., None])
    spare = jnp.maximum(heard.sum() - passed.sum(), 0).astype(real)
    # A stated variance counts as one more sample, which matters only if the filter leaves none.
    noise = left / jnp.maximum(spare, 1) if stated is None else (left + stated) / (spare + 1)

    total = squared_modulus(received).sum() + _TINY
    share = jnp.maximum(1 - noise.sum() * heard.sum().astype(real) / total, _NOISE_ONLY)
    power = share * total / received.shape[-1] * powers / ((powers * energies).sum() + _TINY)
    values, channel = decomposed(power)
    least = 10 * jnp.finfo(real).eps * values.max() + _TINY
    return channel(1 / (values + jnp.maximum(noise, least)[None]))


def _synchronise(
    received: Array, pilots: Array, modes: Array, own: Array
) -> tuple[Array, Array, Array]:
    """One stream's mean delay, its frequency offset, and its power beside the other streams'."""
    tones, real = own.shape[1], own.real.dtype
    positions = _positions(own)
    raw = _einsum("pt,tkr->pkr", positions.astype(own.dtype), received * own.conj()[..., None])

    # What the streams leave in `raw` repeats after `lag` tones, so delays alias at 1 / lag.
    leaks = jnp.fft.fft(_einsum("tks,tk->ks", pilots, own.conj()), 2 * tones, axis=0)
    repeats = jnp.fft.ifft(squared_modulus(leaks).sum(axis=1)).real
    lag = (1 + repeats[1 : tones + 1].argmax()).astype(real)
    delays = jnp.asarray(-np.fft.fftfreq(4 * tones), real)
    profile = squared_modulus(jnp.fft.fft(raw, len(delays), axis=1)).sum(axis=(0, 2))
    profile *= jnp.clip((0.5 / lag - jnp.abs(delays)) * len(delays) + 0.5, 0, 1)
    delay = jnp.angle((profile * jnp.exp(2j * np.pi * lag * delays)).sum()) / (2 * np.pi * lag)

    smooth = _einsum("kd,pkr->pdr", modes * _turns(delay[None], tones), raw)
    weights = _einsum("pt,tk->pk", positions.astype(real), squared_modulus(own))
    # Hops on different tones show no offset.
    shared = _einsum("pk,qk->pq", weights, weights) > 0
    offset = _frequency_offset(_einsum("pdr,qdr->pq", smooth, smooth.conj()) * shared)
    return delay, offset, profile.sum() * lag / (weights.sum(axis=1) ** 2 + _TINY).sum()


def _positions(own: Array) -> Array:
    """(first symbol, symbol): adjacent symbols go in pairs, since they may hold a cover code.

    Symbols of few pilots, such as those that only track the phase, are left out.
    """
    counts, number = (own != 0).sum(axis=1), jnp.arange(len(own))
    full = 2 * counts > counts.max()
    into_run = number - jax.lax.cummax(jnp.where(full, -1, number)) - 1
    return full[None] & (number[:, None] == (number - into_run % 2)[None])


def _frequency_offset(correlation: Array) -> Array:
    """The likeliest of the offsets that these symbols tell apart; zero if they show none."""
    across, real = jnp.triu(correlation, 1), correlation.real.dtype
    steps = jnp.arange(1, len(across) + 1)
    gaps = jnp.where(across != 0, steps[None] - steps[:, None], 0)
    divides = jax.lax.map(lambda step: (gaps % step == 0).all(), steps)
    step = jnp.where(divides, steps, 1).max()
    top = jnp.minimum(_LARGEST_OFFSET, 0.5 / step.astype(real))
    offsets = top * jnp.linspace(-1, 1, _OFFSETS, dtype=real)
    turns = _turns(offsets, len(across))
    fits = _einsum("pg,pq,qg->g", turns.conj(), across, turns).real
    return jnp.where(gaps.any(), offsets[fits.argmax()], 0)
