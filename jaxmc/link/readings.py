"""Noticing that an array's elements are numbered for another shape than the one given.

Each reading of the element count fits a few paths greedily, with about as many free parameters.
This is NumPy, so that no reading costs a compilation.
"""

import functools
import math

import numpy as np

from jaxmc.link.arrays import AntennaArray
from jaxmc.link.axes import Uniform, Unrelated
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import Observation

_MOST_CHANNELS, _MOST_ENTRIES, _MOST_SUBCARRIERS = 24, 2**13, 8
_CHANNELS_FOR_ONE_PATH = 8
_FREEDOM = 14  # complex parameters that a fit may spend
# Another reading must leave this much less unexplained, in nats, and by this many deviations.
_LEAST_GAIN, _LEAST_SCORE = 0.1, 2.2
_LARGE_GAIN, _SCORE_OF_LARGE_GAIN, _CHANNELS_FOR_LARGE_GAIN = 0.3, 1.5, 6
_TIE = 0.04  # in which one polarisation wins


def channels_to_read(geometry: Geometry) -> int:
    entries = geometry.entries // geometry.bands * min(geometry.bands, _MOST_SUBCARRIERS)
    return int(np.clip(_MOST_ENTRIES // entries, 3, _MOST_CHANNELS))


def better_readings(observation: Observation, geometry: Geometry) -> dict[str, AntennaArray]:
    """By end, the array that a batch's entries fit far better than the one given."""
    plain = all(isinstance(axis, Uniform | Unrelated) for axis in geometry.axes)
    if not plain or geometry != geometry.perfect() or geometry.narrowband().entries > _MOST_ENTRIES:
        return {}
    values, mask, bands = observation.values, observation.mask, geometry.subcarriers
    if bands is not None:
        first = min(int(mask.any(axis=(0, 2, 3)).argmax()), max(bands - _MOST_SUBCARRIERS, 0))
        values, mask = (x[:, first : first + _MOST_SUBCARRIERS] for x in (values, mask))
        bands = values.shape[1]
    if mask.sum() < 3 * _FREEDOM * len(mask):
        return {}
    arrays, found = {"rx": geometry.rx, "tx": geometry.tx}, {}
    for end in sorted(arrays, key=lambda end: -arrays[end].elements):

        def left(array: AntennaArray, freedom: float, end: str = end) -> np.ndarray:
            link = Geometry(**arrays | {end: array}, subcarriers=bands)
            used = slice(None if freedom else _CHANNELS_FOR_ONE_PATH)
            return _unexplained(values[used], mask[used], link, freedom)

        given = arrays[end]
        # One path for each reading picks the finalists.
        first_path = {a: left(a, 0).mean() for a in (*_readings(given.elements), given)}
        leaders = sorted(
            (a for a in first_path if first_path[a] < first_path[given] - 0.005),
            key=first_path.__getitem__,
        )
        finalists = [
            a for copies in (1, 2) for a in [a for a in leaders if a.polarizations == copies][:2]
        ]
        if not finalists:
            continue
        own = left(given, _FREEDOM)
        gains = {array: own - left(array, _FREEDOM) for array in finalists}
        best = max(gains, key=lambda array: gains[array].mean() - _TIE * array.polarizations)
        doubt = max(gains[best].std(), 0.2) / math.sqrt(len(own))
        needed = max(_LEAST_GAIN, _LEAST_SCORE * doubt)
        if len(own) >= _CHANNELS_FOR_LARGE_GAIN:
            # The true reading's gain varies widely between channels, which is no reason for doubt.
            needed = min(needed, max(_LARGE_GAIN, _SCORE_OF_LARGE_GAIN * doubt))
        if gains[best].mean() > needed:
            arrays[end] = found[end] = best
    return found


@functools.cache
def _readings(count: int) -> list[AntennaArray]:
    def planes(elements: int) -> list[tuple[int, int]]:
        return [(a, elements // a) for a in range(2, elements // 2 + 1) if elements % a == 0]

    found = [AntennaArray(count), *map(AntennaArray, planes(count))]
    if count % 2 == 0 and count > 2:
        for shape in (1, count // 2), *planes(count // 2):
            found += [AntennaArray(shape, polarizations=2, order=o) for o in ("sionna", "jaxmc")]
    return found


def _unexplained(
    values: np.ndarray, mask: np.ndarray, link: Geometry, freedom: float
) -> np.ndarray:
    """Per channel, the logarithm of the energy that matching pursuit leaves. At least one path."""
    import scipy.fft  # slow to import, and clean channels never come here

    axes = [axis for axis in link.axes if axis.count > 1]
    shape = len(values), *(axis.count for axis in axes)
    residual, mask = values.reshape(shape).astype(np.complex64), mask.reshape(shape)
    uniform = tuple(n for n, axis in enumerate(axes, 1) if axis.copies == 1)
    copied = tuple(n for n, axis in enumerate(axes, 1) if axis.copies > 1)
    sizes = [2 * shape[n] for n in uniform]
    pilots = np.maximum(mask.sum(axis=uniform, keepdims=True), 1).astype(np.float32)
    paths = max(freedom / (link.copies + link.dimensions / 2), 1)
    levels = []
    for _ in range(int(paths) + (paths > int(paths))):
        energy = (np.abs(scipy.fft.fftn(residual, sizes, uniform)) ** 2 / pilots).sum(axis=copied)
        peaks = np.unravel_index(energy.reshape(len(energy), -1).argmax(axis=1), sizes)
        atom = mask.astype(np.complex64)
        for n, peak, size in zip(uniform, peaks, sizes, strict=True):
            steps = np.exp(2j * np.pi * np.outer(peak, np.arange(shape[n])) / size)
            atom *= np.expand_dims(steps, [k for k in range(1, len(shape)) if k != n])
        residual -= atom * ((residual * atom.conj()).sum(axis=uniform, keepdims=True) / pilots)
        levels.append(np.log((np.abs(residual) ** 2).reshape(len(values), -1).sum(axis=1) + 1e-6))
    share = paths - int(paths)
    return levels[int(paths) - 1] * (1 - share) + levels[-1] * share
