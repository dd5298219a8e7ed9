"""The pilots of a 5G uplink slot: DM-RS and SRS, from 3GPP TS 38.211, clause 6.4.1."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxmc.link.checks import check_choice, whole_number

SYMBOLS = 14
# The configuration type, and the adjacent symbols at each position.
_DMRS = {"dmrs1": (1, 1), "dmrs2": (2, 1), "dmrs1-double": (1, 2), "dmrs2-double": (2, 2)}
# The comb, its cyclic shifts, and how many of those a user's four ports take.
_SRS = {"srs2": (2, 8, 4), "srs4": (4, 12, 4), "srs8": (8, 6, 2)}
PATTERNS = (*_DMRS, *_SRS)
_GOLD_OFFSET = 1600


def pilot_grid(
    tones: int,
    streams: int | Sequence[int] = 1,
    kind: str = "dmrs1",
    symbols: Sequence[int] | None = None,
    length: int = SYMBOLS,
) -> np.ndarray:
    """Pilots of modulus 1, as (length, tones, streams), and zero where a stream sends none.

    Args:
        streams: A count, which takes the ports from 0 up, or a list of ports.
        kind: One of `PATTERNS`. The digit is the type of a DM-RS, and the comb of an SRS.
        symbols: Those that hold pilots, from 0; of a double DM-RS, the first of each pair. Left
            out, they are 2 and 11, the pairs at 2 and 10, or the last symbol for an SRS.
    """
    check_choice("pattern", kind, PATTERNS)
    ports = np.arange(streams) if isinstance(streams, int | np.integer) else np.array(streams)
    held = _pilot_symbols(kind, symbols, length)
    most = 2 * (_DMRS[kind][0] + 1) * _DMRS[kind][1] if kind in _DMRS else math.prod(_SRS[kind][:2])
    if ports.max() >= most:
        raise ValueError(
            f"The pattern {kind} has ports for {most} streams, not {ports.max() + 1}. Ask for "
            "fewer streams, or for dmrs1-double (8), dmrs2-double (12) or srs4 (48)."
        )
    grid = np.zeros((length, tones, len(ports)), np.complex64)
    for place, symbol in np.ndenumerate(held):
        if kind in _DMRS:
            grid[symbol] = _dmrs(tones, ports, _DMRS[kind][0], int(symbol), place[1])
        else:
            grid[symbol] = _srs(tones, int(ports.max()) + 1, *_SRS[kind])[:, ports]
    return grid


def _pilot_symbols(kind: str, symbols: Sequence[int] | None, length: int) -> np.ndarray:
    """(positions, adjacent symbols)."""
    span = _DMRS[kind][1] if kind in _DMRS else 1
    if symbols is None:
        symbols = (2, 12 - span) if kind in _DMRS else (length - 1,)
    firsts = [whole_number("Each of pilot_symbols", symbol, least=0) for symbol in symbols]
    held = np.array(firsts, int)[:, None] + np.arange(span)
    if not firsts or held.max() >= length or len(np.unique(held)) < held.size:
        pairs = ", each the first of a pair" * (span > 1)
        raise ValueError(
            f"pilot_symbols must be distinct symbols from 0 to {length - span}{pairs}, "
            f"not {firsts}."
        )
    return held


def _dmrs(tones: int, ports: np.ndarray, kind: int, symbol: int, second: int) -> np.ndarray:
    """Two ports share their subcarriers by a cover code, and two more by one in time."""
    k, groups = np.arange(tones)[:, None], kind + 1
    if kind == 1:
        group, index = k % 2, k // 2
    else:
        group, index = k // 2 % 3, k // 6 * 2 + k % 2
    # In slot 0 of a cell whose scrambling identity is 0.
    real, imag = 1 - 2 * _gold(2**17 * (symbol + 1), 2 * int(index.max()) + 2).reshape(-1, 2).T
    cover = (-1) ** (ports % 2 * index + ports // (2 * groups) * second)
    return (group == ports // 2 % groups) * cover * (real + 1j * imag)[index] / math.sqrt(2)


@functools.lru_cache(maxsize=256)
def _gold(seed: int, count: int) -> np.ndarray:
    """The pseudo-random bits of clause 5.2.1."""
    bits, first, second = [], 1, seed
    for _ in range(_GOLD_OFFSET + count):
        bits.append((first ^ second) & 1)
        first = first >> 1 | ((first & 0b1001).bit_count() & 1) << 30
        second = second >> 1 | ((second & 0b1111).bit_count() & 1) << 30
    return np.array(bits[_GOLD_OFFSET:])


def _srs(tones: int, streams: int, comb: int, shifts: int, usual: int) -> np.ndarray:
    """Streams share a comb by cyclic shifts, as a user's ports do, and then take further combs."""
    sharing = max(min(streams, usual), -(-streams // comb))
    if sharing > (count := tones // comb):
        raise ValueError(
            f"{sharing} streams share a comb of {count} subcarriers, which cannot separate them. "
            "Give more blocks, or fewer streams."
        )
    (index, offset), stream = np.divmod(np.arange(tones)[:, None], comb), np.arange(streams)
    own = offset == stream // sharing * comb // -(-streams // sharing)
    shift = stream % sharing * shifts // sharing / shifts
    # Zadoff-Chu, in sequence group 0. Under 36 pilots it stands in for the standard's tables.
    primes = (n for n in range(count - 1, 1, -1) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    prime = next(primes, 1)
    root, m = max(round(prime / 31), 1), index % prime
    return own * np.exp(1j * np.pi * (2 * shift * index - root * m * (m + 1) / prime))
