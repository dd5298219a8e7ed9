"""Each stream's timing and frequency offset, about which its prior is centred."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.samples import Samples
from jaxmc.link.grid import BLOCK
from jaxmc.prox.linalg import adjoint, energy, product, scaled, squared_modulus, total, totals

# In symbols: where a synchronised receiver has its strongest path. The learned prior covers that.
EARLIEST, LATEST = -0.012, 0.04
_MOVED = 4.0  # how many times stronger a path elsewhere must be
# In cycles a symbol: the deviation of the offsets that are only motion, and the scale of the rest.
_SLIGHT, _LARGE, _SHARE_LARGE = 0.003, 0.04, 0.2
_OFFSETS = 4096
_FEWEST_CELLS = 512


class Supports(NamedTuple):
    """The subcarriers from which, and up to which, each stream has pilots: (symbols, streams)."""

    starts: Array
    stops: Array

    @classmethod
    def of(cls, pilots: Array) -> "Supports":
        tones = jnp.arange(pilots.shape[1], dtype=jnp.int32)[None, :, None]
        starts = jnp.where(pilots != 0, tones, pilots.shape[1]).min(axis=1)
        return cls(starts, jnp.where(pilots != 0, tones + 1, 0).max(axis=1))

    def tapered(self, pilots: Array) -> Array:
        """The matched filter, under a Hann window over each allocation."""
        tones = jnp.arange(1, pilots.shape[1] + 1, dtype=jnp.int32)[None, :, None]
        places = (tones - self.starts[:, None]) / (abs(self.stops - self.starts)[:, None] + 1)
        return scaled(pilots.conj(), jnp.sin(np.pi * places.astype(pilots.real.dtype)) ** 2)


class Synchronisation(NamedTuple):
    timing: Array  # for each stream, in cycles a subcarrier
    offset: Array  # in cycles a symbol
    moves: Array  # whether its pilots can show motion
    profiles: Array  # (streams, delays): the periodogram about its timing, over one cycle
    densities: Array  # the area that a path of unit power has in that
    spread: Array  # of the Doppler shifts about the offset, roughly
    jump: Array  # of the phase, in cycles, between hops that share some subcarriers
    hop: Array  # the last symbol of pilots before it, and the first after it: (streams, 2)

    def phases(self, times: Array | np.ndarray, snapshots: int) -> Array:
        """(times, streams). A slot hops in its middle (TS 38.214, 6.3.1), if its pilots allow."""
        hopped = (
            times[:, None] >= jnp.clip(snapshots // 2, self.hop[:, 0] + 1, self.hop[:, 1])[None]
        )
        cycles = (
            jnp.outer(jnp.asarray(times, self.offset.dtype), self.offset) + hopped * self.jump[None]
        )
        return jnp.exp(2j * np.pi * cycles)


def periodogram(values: Array, pilots: Array, supports: Supports) -> Array:
    """Of one stream, over the delays. White noise gives its variance."""
    tapered = supports.tapered(pilots)[..., 0]

    def of_symbol(symbol: tuple[Array, Array]) -> Array:
        matched = symbol[0].T * symbol[1][None]
        return squared_modulus(jnp.fft.ifft(matched, norm="forward")).mean(axis=0)

    level = jax.lax.map(of_symbol, (values, tapered)).sum(axis=0)
    return level / (total(squared_modulus(tapered)) + 1e-30)


def synchronised(
    samples: Samples, supports: Supports, period: Array
) -> tuple[Synchronisation, Array, Array]:
    """Then the periodogram of all streams, and the count of symbols that it sums for each."""
    (values, pilots, used, times), real = samples[:4], samples.scale.dtype
    tones, positions = used.shape[1], _positions(samples)
    cells = 1 << (max(tones, min(4 * tones, _FEWEST_CELLS)) - 1).bit_length()
    delays = (jnp.arange(cells, dtype=real) / cells + 0.4 * period) % 1 - 0.4 * period
    inside, punctual = delays < 0.6 * period, (delays >= EARLIEST) & (delays <= LATEST)
    by_beam, leading = values.transpose(0, 2, 1), positions.any(axis=1)

    def of_stream(stream: tuple[Array, Array, Array]) -> tuple[Array, ...]:
        tapered, starts, stops = stream
        matched = (by_beam * tapered[:, None]).reshape(len(times), -1)
        matched = product(positions.astype(matched.dtype), matched).reshape(by_beam.shape)
        taps = jnp.fft.ifft(jnp.pad(matched, [(0, 0), (0, 0), (0, cells - tones)]), norm="forward")
        energies = totals(squared_modulus(taps), (0,))
        level = totals(energies, (0,)) / len(energies)
        best = jnp.argmax(level * inside)
        # What is far weaker than the strongest of all is the tail of a stream that shares the comb.
        moved = level[best] > _MOVED * jnp.maximum((level * punctual).max(), level.max() / 400)
        timing = delays[best] * moved

        # Cells count as far as they hold the channel, and not noise or another stream.
        since = (delays - timing + 0.5) % 1 - 0.5
        near = (since > -0.2 * period) & (since < 0.4 * period)
        noise = jnp.exp(total(inside * jnp.log(level + 1e-30)) / inside.sum())
        weights = near[None] * (1 - noise / (energies + 1e-30)).clip(0) ** 2
        weights *= (1 - noise / (level[None] + 1e-30)).clip(0)
        rows = scaled(taps, jnp.sqrt(weights)[None]).reshape(len(times), -1)
        shared = jnp.minimum(stops[:, None], stops[None]) > jnp.maximum(
            starts[:, None], starts[None]
        )
        shared &= jnp.outer(leading, leading) & (times[:, None] > times[None])
        first, heard = jnp.argmax(stops > 0), stops > 0
        moved_by = (starts - starts[first]) * (stops - stops[first])
        second = heard & (moved_by > (BLOCK // 2) ** 2)
        across, shared = (
            shared & (second[:, None] > second[None]),
            shared & (second[:, None] == second[None]),
        )
        strengths = weights * energies / (level.max() + 1e-30)
        fineness = 2 * cells / jnp.maximum(stops - starts, 1).max()
        looks = jnp.maximum(total(strengths) ** 2 / (total(strengths**2) + 1e-30) / fineness, 1)
        correlation = product(rows, adjoint(rows))
        offset, moves = _offset(correlation, shared, times, looks.astype(real))
        stated = jnp.where(samples.known, samples.noise_var * energy(tapered), jnp.inf)
        own = jnp.minimum(noise, stated) * total(weights) / leading.sum().clip(1)
        spread = _spread(correlation, own, shared, times, offset)
        lags = (times[:, None] - times[None]).astype(real)
        jump = jnp.angle(
            (across * correlation * jnp.exp(-2j * np.pi * offset * lags)).sum() + 1e-30
        )
        hop = jnp.stack([(times * (heard & ~second)).max(), jnp.where(second, times, 2**30).min()])
        rest = spread, jump / (2 * np.pi), hop
        return timing, offset, moves | across.any(), jnp.roll(level, -best * moved), *rest

    tapered = jnp.moveaxis(supports.tapered(pilots), 2, 0)
    timing, offset, moves, levels, *rest = jax.lax.map(
        of_stream, (tapered, supports.starts.T, supports.stops.T)
    )
    energies = totals(squared_modulus(tapered), (1, 2)) + 1e-30
    extents = ((supports.stops - supports.starts).clip(0) * leading[:, None]).sum(axis=0)
    densities = totals(squared_modulus(pilots), (0, 1)) / extents.clip(1) + 1e-20
    sync = Synchronisation(timing, offset, moves, levels / energies[:, None], densities, *rest)
    return sync, levels.sum(axis=0) / energies.sum(), leading.sum()


def _positions(samples: Samples) -> Array:
    """(symbols, symbols): the sums that part the streams. A cover code in time joins two."""
    pilots, times, heard = samples.pilots, samples.times, samples.used.any(axis=1)
    pairs = squared_modulus(product(adjoint(pilots), pilots))
    own = jnp.diagonal(pairs, axis1=1, axis2=2) ** 0.5
    covered = ((pairs > own[:, None] * own[:, :, None] / 2).sum(axis=2) > 1).any()
    number = jnp.arange(len(times))
    follows = covered & jnp.append(False, jnp.diff(times) == 1)
    into_run = number - jax.lax.cummax(jnp.where(follows, 0, number))
    return heard[None] & (number[:, None] == (number - into_run % 2)[None])


def _offset(correlation: Array, shared: Array, times: Array, looks: Array) -> tuple[Array, Array]:
    """The posterior mean about the likeliest offset, and whether any two symbols lie apart.

    Motion decorrelates the symbols too, so the likelihood counts paths and not pilots.
    """
    lags, sizes = times[:, None] - times[None], jnp.sqrt(jnp.diagonal(correlation).real)
    by_lag = jnp.zeros(_OFFSETS, correlation.dtype).at[lags].add(shared * correlation)
    coherence = jnp.fft.fft(by_lag).real / ((shared * jnp.outer(sizes, sizes)).sum() + 1e-30)
    offsets: Any = np.fft.fftfreq(_OFFSETS)
    slight = np.exp(-0.5 * (offsets / _SLIGHT) ** 2) / (_SLIGHT * np.sqrt(2 * np.pi))
    large = 1 / (np.pi * _LARGE * (1 + (offsets / _LARGE) ** 2))
    prior = np.log((1 - _SHARE_LARGE) * slight + _SHARE_LARGE * large)
    offsets, prior = (jnp.asarray(x, sizes.dtype) for x in (offsets, prior))
    nats = prior - looks * shared.any(axis=1).sum() * jnp.log(1.001 - coherence)
    longest = (shared * lags).max()
    near = jnp.abs(offsets - offsets[jnp.argmax(nats)]) * jnp.maximum(longest, 1) < 0.25
    mean = jax.nn.softmax(jnp.where(near, nats, -jnp.inf)) @ offsets
    # The learned prior covers slight offsets. Adjacent symbols show only one that no motion gives.
    shown = (longest > 0) & (jnp.abs(mean) > jnp.where(longest > 1, _SLIGHT, 4 * _SLIGHT))
    return shown * jnp.round(mean * _OFFSETS) / _OFFSETS, longest > 1


def _spread(correlation: Array, noise: Array, shared: Array, times: Array, offset: Array) -> Array:
    """The deviation of Gaussian Doppler shifts that would decorrelate the symbols as much."""
    lags = (times[:, None] - times[None]).astype(offset.dtype)
    sizes = jnp.sqrt((jnp.diagonal(correlation).real - noise).clip(0))
    most = shared * jnp.outer(sizes, sizes) + 1e-30
    alike = (shared * correlation * jnp.exp(-2j * np.pi * offset * lags)).real.sum() / most.sum()
    squares = (most * lags**2).sum() / most.sum()
    return jnp.sqrt(-jnp.log(alike.clip(0.05, 1)) / (2 * np.pi**2 * squares + 1e-9))
