"""Other readings of a resource grid: its order, its precoding groups, and its conjugate."""

from collections.abc import Iterator

import numpy as np

from jaxmc.estimators.findings import Finding
from jaxmc.estimators.readings.reading import Proposal, View
from jaxmc.estimators.readings.tones import in_fft_order
from jaxmc.link.grid import BLOCK

_GROUPS = 2 * BLOCK, 4 * BLOCK  # TS 38.214, 5.1.2.3
_REACH = 3  # subcarriers to each side of a break, over which an estimate smears it
_ROUGHER, BLURRED_DB = 2.0, -10.0


def of_grid(view: View, numbered: bool) -> Iterator[Proposal]:
    reading, band = view.reading, view.reading.geometry.band
    assert band is not None
    if view.outputs.findings[Finding.MISMATCH.place]:
        observation = reading.observation._replace(values=reading.observation.values.conj())
        yield Proposal(reading._replace(observation=observation).naming(Finding.CONJUGATED_GRID))
    if band.rows is not None or reading.groups[0] == _GROUPS[0] or band.count < 2 * BLOCK:
        return
    middle, edges = band.count - band.count // 2, np.arange(BLOCK, band.count - _REACH, BLOCK)
    # The last subcarrier is joined to the first at place 0.
    places = np.r_[0, middle, edges]
    steps, before, after = _steps(view, places + BLOCK // 2 * np.array([[0], [-1], [1]]))
    inside = np.where((before > 0) & (after > 0), (before + after) / 2, before + after)
    shown = (steps > 0) & (inside > 0)
    if not shown.any():
        return
    rough = np.where(
        shown, steps / np.sqrt(inside * np.median(inside[shown]) + 1e-300) / _ROUGHER, 1
    )
    # A break that was taken for strong noise leaves an estimate too smooth to show it.
    blurred = view.outputs.findings.any() and view.outputs.predicted_nmse_db > BLURRED_DB
    broken = blurred or steps[1] > steps[0] or rough[1] > 1
    if broken and steps[0] > 0 and not (numbered or reading.shift):
        yield Proposal(in_fft_order(reading))
    ways = [
        (np.log(rough[2:][edges % size == start]).sum(), size, start)
        for size in _GROUPS
        for start in range(0, size, BLOCK)
        # Groups that were adopted may yet be halved.
        if not reading.groups[0] or (size < reading.groups[0] and start == reading.groups[1] % size)
    ]
    for promise, size, start in sorted(ways)[-2:]:
        if promise > max(max(ways)[0] / 2, 0):
            grouped = reading._replace(groups=(size, start))
            yield Proposal(grouped.naming(Finding.PRECODING_GROUPS, group=size // BLOCK))


def _steps(view: View, places: np.ndarray) -> np.ndarray:
    """How far the estimate jumps before these subcarriers; 0 unless pilots lie on both sides."""
    estimate, used = view.outputs.estimate, view.reading.observation.mask[..., 0, 0] != 0
    times, tones = np.flatnonzero(used.any(axis=1)), used.shape[1]
    near = np.any([np.roll(used[times], n, axis=1) for n in range(-_REACH, _REACH)], axis=0)
    sides = (places.ravel() - _REACH - 1) % tones, (places.ravel() + _REACH) % tones
    both = (near[:, sides[0]] & near[:, sides[1]])[..., None, None]
    below, above = (estimate[times].take(side, axis=1).astype(complex) * both for side in sides)
    turn = np.exp(1j * np.angle(np.einsum("tkrs,tkrs->s", above, below.conj())))
    jumps = (above - turn * below).view(float)
    return np.einsum("tkrs,tkrs->k", jumps, jumps).reshape(places.shape)
