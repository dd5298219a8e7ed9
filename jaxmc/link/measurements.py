"""What a receiver reports of each stream, from its estimate on the symbols that hold pilots."""

from typing import NamedTuple

import numpy as np

from jaxmc.link.geometry.axes import Subcarriers
from jaxmc.link.grid import BLOCK

_OVERSAMPLING = 4


class Measurements(NamedTuple):
    frequency_offset: np.ndarray  # in cycles a symbol
    timing: np.ndarray  # in symbols
    signal_power: np.ndarray


def measured(
    estimate: np.ndarray, error_var: np.ndarray | None, sent: np.ndarray, band: Subcarriers
) -> Measurements:
    """Of one slot. `sent` is (symbols, subcarriers, streams): True at each pilot."""
    if not sent.any():
        return Measurements(*np.full((3, sent.shape[2]), np.nan, estimate.real.dtype))
    times, rows = np.flatnonzero(sent.any(axis=(1, 2))), np.array(band.rows or range(band.count))
    blocks = np.zeros((len(times), -(-band.count // BLOCK) * BLOCK, sent.shape[2]), bool)
    blocks[:, rows] = sent[times]
    used = blocks.reshape(len(times), -1, BLOCK, sent.shape[2]).max(axis=2)[:, rows // BLOCK]
    size = np.abs(estimate[times]).max(initial=0) or 1
    channel, count = estimate[times] / size * used[:, :, None], used.sum(axis=(0, 1))
    power = (np.abs(channel) ** 2).mean(axis=2).sum(axis=(0, 1)) * np.square(size, dtype=float)
    if error_var is not None:
        errors = np.broadcast_to(error_var, estimate.shape)[times].mean(axis=2)
        power += (errors * used).sum(axis=(0, 1))

    # The turn from one symbol to the next, between the first and the last pilots on a subcarrier.
    first = np.where(used, times[:, None, None], len(estimate)).min(axis=0, initial=len(estimate))
    last = np.where(used, times[:, None, None], -1).max(axis=0, initial=-1)
    symbols, some = (
        np.arange(len(estimate) - 1)[:, None, None],
        slice(None, None, -(-len(rows) // 256)),
    )
    between = ((symbols >= first) & (symbols < last) & (last - first > 1))[:, some]
    steps = ((estimate[1:, some] / size) * (estimate[:-1, some].conj() / size)).sum(axis=2)
    turn = (steps * between).sum(axis=(0, 1))

    strongest = np.argsort(-used.sum(axis=(1, 2)), kind="stable")[:2]
    cells = 1 << (_OVERSAMPLING * band.count - 1).bit_length()
    taps = np.zeros((len(strongest), *channel.shape[2:], cells), channel.dtype)
    taps[..., rows] = np.moveaxis(channel[strongest], 1, -1)
    profile = (np.abs(np.fft.ifft(taps)) ** 2).sum(axis=(0, 1))
    peaks = profile.argmax(axis=1)
    before, top, after = (profile[np.arange(len(peaks)), (peaks + n) % cells] for n in (-1, 0, 1))
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        delays = (peaks + (after - before) / (2 * (2 * top - before - after))) / cells
        figures = (
            np.where(turn != 0, np.angle(turn) / (2 * np.pi), np.nan),
            ((delays + 0.5) % 1 - 0.5) / band.step,
            power / count,
        )
        return Measurements(*(figure.astype(estimate.real.dtype) for figure in figures))
