"""Offsets that were not declared.

Their fit is dear, so it is tried only on a sign. A sign is an imbalance: what a few paths leave of
a true channel changes moduli as much as phases.
"""

from collections.abc import Iterator

import numpy as np

from jaxmc.estimators.findings import Finding
from jaxmc.estimators.readings.reading import Proposal, View
from jaxmc.link.offsets import offset_names

_LEAST_SHARE = 0.08  # of the residual, that offsets must explain for a sign
_NATS_EACH = 3.0  # the price of an offset's parameter
_FEWEST_TONES = 8


def undeclared(view: View) -> Iterator[Proposal]:
    reading, (snapshots, tones, rows, columns) = view.reading, view.values.shape

    def declaring(name: str, finding: Finding, parameters: int) -> Proposal:
        declared = reading._replace(offsets=offset_names((*reading.offsets, name)))
        return Proposal(declared.naming(finding, price=_NATS_EACH * parameters))

    if reading.offsets:
        return  # the signs take the pilots as steady
    if reading.geometry.time is not None:
        if _jumps_between_snapshots(view):
            yield declaring("snapshot", Finding.SNAPSHOT_OFFSETS, 3 * snapshots)
        return
    if tones >= _FEWEST_TONES and any(_has_delays(view, end) for end in (2, 3)):
        yield declaring("antenna", Finding.ANTENNA_DELAYS, 3 * sum(view.estimate.shape[2:]))
    # On entries these phases are element errors, which `auto` fits anyway.
    if (
        view.beams[1] is not None
        and tones * rows > 1
        and (_has_phases(view) or _only_moduli_fit(view))
    ):
        yield declaring("symbol", Finding.SYMBOL_PHASES, columns)


def _lopsided(view: View, one_way: float, other: float, members: int) -> bool:
    """Whether one change explains much of the residual, and more than chance adds to another."""
    left, chance = np.linalg.norm(view.residual(view.rough[0])) ** 2, members / view.usable.sum()
    return bool(one_way > max((_LEAST_SHARE + 2 * chance) * left, (1.5 + 6 / members**0.5) * other))


def _has_phases(view: View) -> bool:
    expected = view.expected(view.rough[0]) * view.usable
    sums, sizes = (
        (x * expected.conj()).sum(axis=(0, 1, 2)) for x in (view.values - expected, expected)
    )
    changes = sums / np.sqrt(sizes.real + 1e-30)
    return _lopsided(view, (changes.imag**2).sum(), (changes.real**2).sum(), len(changes))


def _only_moduli_fit(view: View) -> bool:
    """Whether what the strongest path brings in each symbol follows a direction only in size."""
    combiner, precoder = view.beams
    if precoder.shape[1] > 1:
        return False
    seen = (view.rough[1] if combiner is None else combiner.conj().mT @ view.rough[1]) * view.usable
    heard, sizes = ((x * seen.conj()).sum(axis=(0, 1, 2)) for x in (view.values, seen))
    heard, patterns = heard / np.sqrt(sizes.real + 1e-30), view.directions * np.sqrt(sizes.real)
    scale = (np.abs(patterns) ** 2).sum(axis=1) * np.vdot(heard, heard).real + 1e-30
    coherent, moduli = (
        1 - (np.abs(a @ b.conj()) ** 2 / scale).max()
        for a, b in ((patterns, heard), (np.abs(patterns), np.abs(heard)))
    )
    # Unrelated moduli leave 0.38, and the best of many directions somewhat less.
    return bool(moduli < 0.38 - 1.15 / np.sqrt(len(heard)) and coherent > max(5 * moduli, 0.2))


def _has_delays(view: View, end: int) -> bool:
    """Whether a delay on each antenna of one end explains more than a tilt across the band."""
    band, channel, (combiner, precoder) = view.reading.geometry.band, view.rough[0], view.beams
    assert band is not None
    if (members := channel.shape[end]) == 1:
        return False
    image, weights = view.residual(channel), view.usable.astype(float)
    if combiner is not None:
        image, weights = combiner @ image, np.abs(combiner) ** 2 @ weights
    if precoder is not None:
        image, weights = image @ precoder.conj().mT, weights @ np.abs(precoder.mT) ** 2
    heard = (image * channel.conj()).sum(axis=(0, 5 - end))
    energies = (weights * np.abs(channel) ** 2).sum(axis=(0, 5 - end)) + 1e-30
    rows, total = np.array(band.rows or range(band.count)), energies.sum(axis=0)
    tones = rows[:, None] - rows @ energies / total
    slopes = (heard * tones).sum(axis=0) / np.sqrt((energies * tones**2).sum(axis=0) + 1e-30)
    slopes *= np.exp(-1j * np.angle((heard + energies).sum(axis=0)))
    profile = np.zeros((4 * band.count, members), complex)
    profile[rows] = heard + energies
    profile = np.abs(np.fft.fft(profile, axis=0)) ** 2 / total
    gained = np.maximum(slopes.imag**2, profile.max(axis=0) - profile[0]).sum()
    # Behind fewer beams, several antennas explain the same part of the residual.
    share = min(view.values.shape[end] / members, 1)
    return _lopsided(view, share * gained, share * (slopes.real**2).sum(), members)


def _jumps_between_snapshots(view: View) -> bool:
    """Whether the strongest path's phase is far rougher over time than its modulus."""
    heard, band = np.flatnonzero(view.usable.any(axis=(1, 2, 3)))[:64], view.reading.geometry.band
    if len(heard) < 6 or not view.same_beams:
        return False
    values = view.values[heard]
    if band is not None and band.rows:
        values = np.zeros((len(heard), band.count, *values.shape[2:]), complex)
        values[:, np.array(band.rows)] = view.values[heard]
    cells = np.fft.fftn(values, axes=(1, 2, 3)).reshape(*values.shape[:2], -1)
    power = np.abs(cells) ** 2
    beam = power.max(axis=1).sum(axis=0).argmax()
    series = cells[:, power[:, :, beam].sum(axis=0).argmax(), beam]
    own = cells[np.arange(len(cells)), power[:, :, beam].argmax(axis=1), beam]
    series = series if np.abs(series).sum() > 0.6 * np.abs(own).sum() else own
    series = series / view.usable[heard].sum(axis=(1, 2, 3)) + 1e-30
    bends = np.log(series[2:] * series[:-2] / series[1:-1] ** 2)[np.diff(heard, 2) == 0]
    if len(bends) < 4:
        return False
    phase, modulus = np.median(np.abs(bends.imag)), np.median(np.abs(bends.real))
    return bool(phase > 0.1 and phase > (2 + 6 / np.sqrt(len(bends))) * modulus)
