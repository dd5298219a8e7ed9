"""The delays and Doppler shifts that the pilots can tell apart, and those that they show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.samples import Samples
from jaxmc.link.coverage import first_alias, unaliased_doppler
from jaxmc.link.geometry import Geometry
from jaxmc.prox.linalg import adjoint, eigh, product, scaled, squared_modulus

# The share of a window of delays that lies before the receiver's timing.
EARLY, _EARLIEST = 1 / 8, 0.4
_QUIET = 0.1  # of the strongest delay's power: what is weaker is no reason to start earlier
# In standard deviations: how far a delay must stand above the periodogram's floor to count.
_DETECTED = 6.0
# The share of a period by which a synchronised receiver's delays have died away.
_LATE = 0.6
# Of a Hann window: the main lobe's cells to each side, and the share of power beyond them.
_MAIN_LOBE, _SIDE_LOBES = 2, 1e-3


class Survey(NamedTuple):
    """Delays are in cycles per subcarrier. None of it has a derivative."""

    symbols: Array  # how many snapshots hold pilots
    density: Array  # the share of their subcarriers that do
    period: Array  # the least delay at which a stream looks like itself or like another
    start: Array  # of the one period that is used
    first: Array  # the delays in it between which the pilots show energy
    last: Array
    fastest: Array  # the largest Doppler shift that has no slower alias
    floor: Array  # of the periodogram, which the noise cannot be far above
    late: Array  # the power so near the end of the period that more will lie beyond it
    overlap: Array  # 1 if some mixture of the streams sends nothing, and 0 if they are orthogonal


class Pilots(NamedTuple):
    samples: Samples
    survey: Survey


def survey_of(samples: Samples, geometry: Geometry) -> Survey:
    samples = jax.lax.stop_gradient(samples)
    values, pilots, used = samples[:3]
    assert geometry.time is not None
    symbols, real = used.any(axis=1).sum(), values.real.dtype
    heard = squared_modulus(pilots).sum(axis=(1, 2))
    # One snapshot shows no motion, so the channel is held.
    fastest = (symbols > 1) * jnp.minimum(unaliased_doppler(heard), geometry.time.fastest)
    period, overlap = _ambiguity(pilots)
    level = _periodogram(values, pilots)
    start = _quiet_start(level, period)
    first, last, floor, late = _delays_shown(samples, level, start, period, symbols)
    density = (used.sum() / (jnp.maximum(symbols, 1) * used.shape[1])).astype(real)
    return Survey(symbols, density, period, start, first, last, fastest, floor, late, overlap)


def _ambiguity(pilots: Array) -> tuple[Array, Array]:
    """A comb repeats a stream in delay, and a cover code or cyclic shift turns it into another."""
    energies = squared_modulus(pilots).sum(axis=(0, 1))
    pilots = scaled(pilots, jax.lax.rsqrt(energies + 1e-30)[None, None]).swapaxes(0, 1)
    pairs, cells = product(adjoint(pilots), pilots), 4 * len(pilots)

    def likeness(to_all: Array) -> Array:
        return squared_modulus(jnp.fft.fft(to_all, cells)).sum(axis=0)

    likest = jax.lax.map(likeness, pairs.transpose(1, 2, 0)).max(axis=0)
    return first_alias(likest / (likest[0] + 1e-30)), 1 - eigh(pairs.sum(axis=0))[0][0]


def _periodogram(values: Array, pilots: Array) -> Array:
    """Over the delays, through each stream's matched filter. White noise gives its variance."""
    count, real = values.shape[1], values.real.dtype
    tapered = scaled(pilots.conj(), jnp.asarray(np.hanning(count + 2)[None, 1:-1, None], real))

    def of_snapshot(snapshot: tuple[Array, Array]) -> Array:
        heard, sent = snapshot

        def of_pilots() -> Array:
            matched = heard.T[:, None] * sent.T[None]
            return squared_modulus(jnp.fft.ifft(matched, norm="forward")).mean(axis=0).sum(axis=0)

        return jax.lax.cond(sent.any(), of_pilots, lambda: jnp.zeros(count, real))

    level = jax.lax.map(of_snapshot, (values, tapered)).sum(axis=0)
    return level / (squared_modulus(tapered).sum() + 1e-30)


def _quiet_start(level: Array, period: Array) -> Array:
    """A period starts a little before the receiver's timing, and earlier if paths arrive there."""
    shares = jnp.asarray(np.linspace(EARLY, _EARLIEST, 8), level.dtype)
    cells = jnp.arange(len(level) + 1, dtype=level.dtype)
    heard = jnp.interp(len(level) * (1 - shares * period), cells, jnp.append(level, level[0]))
    cost = jnp.log(heard / (level.max() + 1e-30) + _QUIET) + shares
    # The first path's own main lobe reaches into a short period, and is no reason to move.
    resolved = EARLY * period * len(level) >= _MAIN_LOBE / 2
    return -period * shares[jnp.argmin(cost) * resolved]


def _delays_shown(
    samples: Samples, level: Array, start: Array, period: Array, symbols: Array
) -> tuple[Array, ...]:
    count = len(level)
    delays = (jnp.arange(count, dtype=level.dtype) / count - start) % 1 + start
    inside = delays <= start + period
    deviation = jax.lax.rsqrt(jnp.maximum(symbols, 1).astype(level.dtype) * samples.values.shape[2])
    # The lowest eighth of the noise's cells end here, by Wilson and Hilferty's approximation.
    eighth = (1 - deviation**2 / 9 - 1.15 * deviation / 3) ** 3
    floor = jnp.sort(jnp.where(inside, level, jnp.inf))[inside.sum() // 8] / eighth
    shown = inside & (level > floor * (1 + _DETECTED * deviation))
    shown = jnp.where(shown.any(), shown, inside)

    # Delays that fill the period raise the floor itself, which only a stated noise can show.
    noise = jnp.where(samples.known, jnp.minimum(10 * samples.noise_var, floor), floor)
    signal = jnp.where(inside & (level > noise * (1 + _DETECTED * deviation)), level - noise, 0)
    lobe, since = _MAIN_LOBE / count, delays - start - EARLY * period
    early_enough = jnp.maximum(_LATE * period, 0.75 * _LATE * period + lobe)
    is_late = (since > early_enough) & (since < period - lobe) & (period < 1)
    share = jnp.maximum((signal * is_late).sum() / (signal.sum() + 1e-30) - _SIDE_LOBES, 0)
    first, last = jnp.where(shown, delays, 1).min(), jnp.where(shown, delays, -1).max()
    return first, last, floor, share * jnp.maximum(1 - noise, 0)
