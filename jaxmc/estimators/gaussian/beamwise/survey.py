"""The delays and Doppler shifts that the pilots can tell apart, and those that they show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.samples import Samples
from jaxmc.estimators.gaussian.beamwise.synchronisation import (
    Supports,
    Synchronisation,
    periodogram,
    synchronised,
)
from jaxmc.link.coverage import first_alias, unaliased_doppler
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import BLOCK
from jaxmc.prox.linalg import adjoint, eigh, product, scaled, squared_modulus, total

# The share of a window of delays that lies before the receiver's timing.
EARLY, _EARLIEST = 1 / 8, 0.4
_QUIET = 0.1  # of the strongest delay's power: what is weaker is no reason to start earlier
# In standard deviations: how far a delay must stand above the periodogram's floor to count.
_DETECTED = 4.8
# The share of a period by which a synchronised receiver's delays have died away.
_LATE = 0.6
# Of a Hann window: the main lobe's cells to each side, and the share of power beyond them.
_MAIN_LOBE, _SIDE_LOBES = 2, 1e-3
_FLOOR_CELLS = 512


class Survey(NamedTuple):
    """Delays are in cycles per subcarrier, from each stream's timing. Nothing has a derivative."""

    period: Array  # the least delay at which a stream looks like itself or like another
    start: Array  # of the one period that is used
    first: Array  # the delays in it between which the pilots show energy
    last: Array
    fastest: Array  # the largest Doppler shift that has no slower alias
    floor: Array  # of the periodogram, which the noise cannot be far above
    late: Array  # the power so near the end of the period that more will lie beyond it
    overlap: Array  # 1 if some mixture of the streams sends nothing, and 0 if they are orthogonal
    sync: Synchronisation


class Pilots(NamedTuple):
    samples: Samples
    survey: Survey


def survey_of(samples: Samples, geometry: Geometry, grid: bool) -> Survey:
    samples = jax.lax.stop_gradient(samples)
    values, pilots, used = samples[:3]
    assert geometry.time is not None
    heard = squared_modulus(pilots).sum(axis=(1, 2))
    heard = jnp.zeros(geometry.time.count, heard.dtype).at[samples.times].set(heard)
    fastest = jnp.minimum(unaliased_doppler(heard), geometry.time.fastest)
    period, overlap = _ambiguity(pilots)
    supports = Supports.of(pilots)
    lobe = _MAIN_LOBE / jnp.maximum(supports.stops - supports.starts, 1).max().astype(heard.dtype)
    if grid:
        sync, level, looks = synchronised(samples, supports, period)
    else:
        level, looks = periodogram(values, pilots, supports), used.any(axis=1).sum()
        zero = jnp.zeros(1, level.dtype)
        steady = zero + 1, zero, zero, jnp.zeros((1, 2), int)
        sync = Synchronisation(zero, zero, (looks > 1)[None], level[None], *steady)
    start = _quiet_start(level, period, lobe)
    first, last, *rest = _delays_shown(
        samples, level, start, period, looks, lobe, _holes(pilots, supports)
    )
    if grid:  # whose receiver is synchronised, even where noise hides every path
        first, last = jnp.minimum(first, 0), jnp.maximum(last, 0)
    else:
        first, last = (
            jnp.where(last < first, *x) for x in ((start, first), (start + period, last))
        )
    return Survey(period, start, first, last, fastest, *rest, overlap, sync)  # type: ignore[call-arg,arg-type]


def _ambiguity(pilots: Array) -> tuple[Array, Array]:
    """A comb repeats a stream in delay, and a cover code or cyclic shift turns it into another."""
    energies = squared_modulus(pilots).sum(axis=(0, 1))
    pilots = scaled(pilots, jax.lax.rsqrt(energies + 1e-30)[None, None]).swapaxes(0, 1)
    pairs, cells = product(adjoint(pilots), pilots), 1 << (3 * len(pilots) - 1).bit_length()

    def likeness(to_all: Array) -> Array:
        return squared_modulus(jnp.fft.fft(to_all, cells)).sum(axis=0)

    likest = jax.lax.map(likeness, pairs.transpose(1, 2, 0)).max(axis=0)
    return first_alias(likest / (likest[0] + 1e-30)), 1 - eigh(pairs.sum(axis=0))[0][0]


def _holes(pilots: Array, supports: Supports) -> Array:
    """The share of a stream's pilots that are missing, as those a block further on show."""
    sent, tones = pilots != 0, jnp.arange(BLOCK, pilots.shape[1])[None, :, None]
    within = (tones - BLOCK >= supports.starts[:, None]) & (tones < supports.stops[:, None])
    missing = within & (sent[:, BLOCK:] != sent[:, : max(pilots.shape[1] - BLOCK, 0)])
    return missing.sum() / (2 * sent.sum()).clip(1).astype(pilots.real.dtype)


def _quiet_start(level: Array, period: Array, lobe: Array) -> Array:
    """A period starts a little before the receiver's timing, and earlier if paths arrive there."""
    shares = jnp.asarray(np.linspace(EARLY, _EARLIEST, 8), level.dtype)
    cells = jnp.round(len(level) * (1 - shares * period)).astype(int) % len(level)
    cost = jnp.log(level[cells] / (level.max() + 1e-30) + _QUIET) + shares
    # The first path's own main lobe reaches into a short period, and is no reason to move.
    return -period * shares[jnp.argmin(cost) * (EARLY * period >= lobe / 2)]


def _delays_shown(
    samples: Samples,
    level: Array,
    start: Array,
    period: Array,
    symbols: Array,
    lobe: Array,
    holes: Array,
) -> tuple[Array, ...]:
    """The first and the last, which are 1 and -1 if there are none; the floor; the late power."""
    count = len(level)
    delays = (jnp.arange(count, dtype=level.dtype) / count - start) % 1 + start
    inside = delays <= start + period
    deviation = jax.lax.rsqrt(jnp.maximum(symbols, 1).astype(level.dtype) * samples.values.shape[2])

    def quantile(deviations: float) -> Array:
        """Of the noise's cells, by Wilson and Hilferty's approximation."""
        return (1 - deviation**2 / 9 + deviations * deviation / 3) ** 3

    some = slice(None, None, -(-count // _FLOOR_CELLS))
    lowest = jnp.sort(jnp.where(inside, level, jnp.inf)[some])[inside[some].sum() // 8]
    floor = lowest / quantile(-1.15)
    shown = inside & (level > floor * quantile(_DETECTED))

    # Delays that fill the period raise the floor itself, which only a stated noise can show.
    # Each pilot that is missing raises it too.
    noise = jnp.where(samples.known, jnp.minimum(10 * (samples.noise_var + holes), floor), floor)
    signal = jnp.where(inside & (level > noise * quantile(_DETECTED)), level - noise, 0)
    since = delays - start - EARLY * period
    early_enough = jnp.maximum(_LATE * period, 0.75 * _LATE * period + lobe)
    is_late = (since > early_enough) & (since < period - lobe) & (period < 1)
    share = jnp.maximum(total(signal * is_late) / (total(signal) + 1e-30) - _SIDE_LOBES, 0)
    first, last = jnp.where(shown, delays, 1).min(), jnp.where(shown, delays, -1).max()
    return first, last, floor, share * jnp.maximum(1 - noise, 0)
