"""A quick look at an estimate for curvature or squint that its geometry left out.

It runs in NumPy on a slice of the channel, so that links without either compile nothing for it.
Clusters pass it now and then, so what it finds must be confirmed on the pilots.
"""

import functools
import math

import numpy as np
import scipy  # which imports its slow `fft` only on first use

from jaxmc.link.geometry.aperture import Aperture
from jaxmc.link.geometry.axes import Uniform
from jaxmc.link.geometry.chirps import centred
from jaxmc.link.geometry.geometry import Geometry
from jaxmc.link.geometry.rings import rings

_FEWEST_ELEMENTS, _FEWEST_SUBCARRIERS, _MOST_VALUES = 32, 8, 2**22
_WAVES, _WIDEST_BAND = 3, 0.3  # the bandwidth over the carrier
# Bent waves must hold this many times the energy at the strongest, or leave this many times less.
_BETTER = 2.5
_WORTH_A_LOOK = 1.3  # the same for one wave, which is quick to find


def in_near_field(estimate: np.ndarray, geometry: Geometry) -> Geometry | None:
    """The link with spherical waves at the ends that show them, if any does."""
    ends = [shows_curvature(estimate, geometry, receive) for receive in (True, False)]
    # Squint can pass for curvature.
    if not any(ends) or bandwidth_shown(estimate, geometry):
        return None
    rx, tx = (x._in_near_field() if near else x for x, near in zip(geometry, ends, strict=True))
    return link if (link := Geometry(rx, tx, outer=geometry.outer)).scannable else None


def shows_curvature(estimate: np.ndarray, geometry: Geometry, receive: bool) -> bool:
    """At one end of one channel."""
    array = geometry.rx if receive else geometry.tx
    if array.near_field or (part := _slice(estimate, geometry, receive, False)) is None:
        return False
    lines = tuple(axis for axis in array._axes if isinstance(axis, Uniform))
    masks = _chirps(Aperture(part.size, lines)).reshape(-1, *part.shape)
    return _may_bend(part, masks) and _bends(part, masks)[0]


def _may_bend(values: np.ndarray, masks: np.ndarray) -> bool:
    if values.size * len(masks) * 4**values.ndim > _MOST_VALUES or not values.any():
        return False
    values = values / np.abs(values).max()
    spectra = scipy.fft.fftn(values * masks, [4 * n for n in values.shape], range(1, masks.ndim))
    peaks = np.abs(spectra).reshape(len(masks), -1).max(axis=1)
    shares = (peaks / np.linalg.norm(values)) ** 2 / values.size
    flat, bent = shares[0], shares.max()
    return bool(bent > _WORTH_A_LOOK * flat or 1 - flat > _WORTH_A_LOOK * (1 - bent) + 0.01)


def bandwidth_shown(estimate: np.ndarray, geometry: Geometry) -> float | None:
    """The share of the carrier that the band would span, if the larger array shows squint."""
    if geometry.band is None or geometry.squints or geometry.band.count < _FEWEST_SUBCARRIERS:
        return None
    receive = geometry.rx.elements >= geometry.tx.elements
    if (part := _slice(estimate, geometry, receive, True)) is None:
        return None
    # The phase that squint adds, for a phase step of 1 and a band as wide as the carrier.
    phases = np.outer(centred(len(part)) / len(part), centred(part.shape[1]))
    steps = math.ceil(np.pi * _WIDEST_BAND * phases.std() / 0.5)
    twists = np.linspace(-1, 1, 2 * steps + 1) * np.pi * _WIDEST_BAND
    twists = twists[np.argsort(np.abs(twists))]
    bent, waves = _bends(part, np.exp(1j * twists[:, None, None] * phases).astype(np.complex64))
    if not bent:
        return None
    # Squint twists each wave in proportion to its phase step.
    energies, masks, turns = np.array(waves).T
    slopes = -2 * np.pi * turns
    share = (energies * slopes * twists[masks.astype(int)]).sum() / (energies * slopes**2).sum()
    return float(share) if 0 < share < 1.5 * _WIDEST_BAND else None


def _slice(
    estimate: np.ndarray, geometry: Geometry, receive: bool, with_band: bool
) -> np.ndarray | None:
    """The strongest beam along all axes but one end's lines, or its longest line and the band."""
    ends = [array._axes for array in geometry]
    axes, first = geometry.outer + ends[0] + ends[1], len(geometry.outer)
    start = first + len(ends[0]) * (not receive)
    kept = [n for n, axis in enumerate(ends[not receive], start) if isinstance(axis, Uniform)]
    if with_band:
        kept = sorted(kept, key=lambda number: axes[number].count)[-1:]
    fewest = _FEWEST_ELEMENTS // (1 + with_band)
    if math.prod(axes[number].count for number in kept) < fewest:
        return None
    whole = estimate.astype(np.complex64)
    if geometry.band is not None and geometry.band.rows is not None:
        whole = np.zeros((*geometry.outer_shape, *estimate.shape[-2:]), np.complex64)
        whole[..., geometry.band.rows, :, :] = estimate
    whole = whole.reshape([axis.count for axis in axes])
    if geometry.squints:
        whole = whole.take([axes[first - 1].count // 2], first - 1)
    kept = [first - 1] * with_band + kept
    others = [number for number in range(len(axes)) if number not in kept]
    beams = scipy.fft.fftn(whole, axes=others).transpose(others + kept)
    beams = beams.reshape(-1, *beams.shape[len(others) :])
    return beams[(np.abs(beams) ** 2).reshape(len(beams), -1).sum(axis=1).argmax()]


@functools.lru_cache(maxsize=8)
def _chirps(aperture: Aperture) -> np.ndarray:
    return np.exp(1j * rings(aperture.positions, 3)).astype(np.complex64)


def _bends(values: np.ndarray, masks: np.ndarray) -> tuple[bool, list[tuple[float, int, float]]]:
    """Whether waves under these masks, of which the first is flat, beat plane ones; and those."""
    if values.size * len(masks) * 2**values.ndim > _MOST_VALUES or not values.any():
        return False, []
    values = values / np.abs(values).max()
    bent, bent_left = _pursuit(values, masks, _WAVES)
    flat, flat_left = _pursuit(values, masks[:1], _WAVES + 1)
    return bent[0][0] > _BETTER * flat[0][0] or flat_left > _BETTER * bent_left + 0.01, bent


def _pursuit(
    values: np.ndarray, masks: np.ndarray, count: int
) -> tuple[list[tuple[float, int, float]], float]:
    """Each wave's energy, mask and turns an element along the last axis; and the share left."""
    waves, atoms, left = [], [], values
    sizes, axes = [2 * length for length in values.shape], range(1, values.ndim + 1)
    for _ in range(count):
        spectra = np.abs(scipy.fft.fftn(left * masks, sizes, axes))
        mask, *cell = np.unravel_index(spectra.argmax(), spectra.shape)
        dechirped, lines, turn = left * masks[mask], [], 0.0
        for place, size in zip(cell, sizes, strict=True):
            lines.append(np.exp(-2j * np.pi * place / size * np.arange(size // 2)))
        # Between the cells, along each axis in turn.
        for number, (place, size) in enumerate(zip(cell, sizes, strict=True)):
            turns = (place + np.linspace(-0.5, 0.5, 9)) / size
            trials = np.exp(-2j * np.pi * np.outer(turns, np.arange(size // 2)))
            along = np.moveaxis(dechirped, number, 0)
            for line in reversed(lines[:number] + lines[number + 1 :]):
                along = along @ line
            best = np.abs(trials @ along).argmax()
            lines[number], turn = trials[best], (turns[best] + 0.5) % 1 - 0.5
        atoms.append((functools.reduce(np.multiply.outer, lines) * masks[mask]).conj().ravel())
        waves.append((abs(np.vdot(atoms[-1], left)) ** 2, int(mask), turn))
        matrix = np.array(atoms).T
        fitted = matrix @ np.linalg.lstsq(matrix, values.ravel(), rcond=None)[0]
        left = (values - fitted.reshape(values.shape)).astype(np.complex64)
    return waves, float(np.linalg.norm(left) / np.linalg.norm(values)) ** 2
