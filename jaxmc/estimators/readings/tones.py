"""Rows that are not the subcarriers they were taken for.

Tones in FFT order, a missing DC tone and a rotated sub-band all break the band at a known place.
The estimate gives the covariance of neighbouring tones away from that place, and the pilots on
both sides of it say how they are joined.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmc.estimators.findings import Finding
from jaxmc.estimators.readings.reading import Proposal, Reading, View, on_rows
from jaxmc.link.geometry import Geometry

FEWEST_TONES, _WIDEST_SIDE, _MOST_SERIES, _MOST_WINDOWS = 16, 10, 32, 48
_GAPS = 1, 3  # the tones that LTE and Wi-Fi leave out at DC
# Worth a trial: so many nats, and this share of all that one side tells of the other.
_PROMISING, _SHARE = 10.0, 0.1
_PRICE_OF_A_PHASE = 4.0
# A quarter of the rows has this many times the power of the rest, and one row of the mean.
_TAPS, _STRONGEST_TAP = 10.0, 8.0


class _Series(NamedTuple):
    """The values over the tones, at unit power: (series, tones)."""

    values: np.ndarray
    usable: np.ndarray
    smooth: np.ndarray  # the estimate's
    noise_var: np.ndarray  # for each series


def looks_like_taps(view: View) -> bool:
    counts = view.usable.sum(axis=(0, 2, 3))
    if np.count_nonzero(counts) < FEWEST_TONES or not view.same_beams:
        return False
    power = (np.abs(view.values) ** 2).sum(axis=(0, 2, 3))[counts > 0] / counts[counts > 0]
    width = len(power) // 4
    inside = np.convolve(np.append(power, power[:width]), np.ones(width), "valid").max()
    outside = (power.sum() - inside) / (len(power) - width)
    spiky = power.max() > min(_STRONGEST_TAP, len(power) / 3) * power.mean()
    return bool(spiky and inside / width > _TAPS * outside)


def in_fft_order(reading: Reading) -> Reading:
    axis = len(reading.geometry.outer) - 1
    shift = reading.observation.values.shape[axis] // 2
    rolled = on_rows(reading.observation, axis, lambda x: np.roll(x, shift, axis))
    return reading._replace(observation=rolled, shift=shift).naming(Finding.FFT_ORDER)


def _with_gap(reading: Reading, place: int, gap: int) -> Reading:
    *earlier, band = reading.geometry.outer
    rows = (*range(place), *range(place + gap, band.count + gap))
    band = dataclasses.replace(band, count=band.count + gap, rows=rows)  # type: ignore[type-var]
    geometry = Geometry(reading.geometry.rx, reading.geometry.tx, outer=(*earlier, band))
    return reading._replace(geometry=geometry).naming(Finding.MISSING_DC, missing=gap)


def _rotated(reading: Reading, place: int, angle: float) -> Reading:
    band, values = reading.geometry.band, reading.observation.values
    assert band is not None
    tones = np.array(band.rows or range(band.count))
    turns = np.exp(1j * angle * (tones >= place)).astype(np.result_type(values, np.complex64))
    observation = reading.observation._replace(values=values * turns.conj()[:, None, None])
    turns = turns if reading.turns is None else turns * reading.turns
    return reading._replace(observation=observation, turns=turns).naming(
        Finding.ROTATED,
        price=_PRICE_OF_A_PHASE,
        row=band.first + band.step * place,
        angle=np.rad2deg(angle),
    )


def breaks(view: View, numbered: bool) -> Iterator[Proposal]:
    """The two most promising. The order of `numbered` tones is believed."""
    reading, band = view.reading, view.reading.geometry.band
    if band is None or band.count < FEWEST_TONES or not view.same_beams:
        return
    count, series, side = band.count, _as_series(view), min(_WIDEST_SIDE, band.count // 6)
    middle = -band.first // band.step
    middle = middle if side <= middle <= count - side else count - count // 2
    # Wi-Fi turns its 20 MHz sub-bands, which are quarters of the FFT.
    quarter, found = 2 ** int(np.ceil(np.log2(count - 1))) // 4, list[Any]()
    for place in middle, middle - quarter, middle + quarter:
        open_order = place == middle and not numbered and band.rows is None
        covariance = _covariance(series, place, 2 * side + open_order * max(_GAPS))
        if covariance is None or not side <= place < count - side:
            continue
        given, cross = _joint(series, covariance, place, side)
        turns = [(place, given, cross)]
        if place == middle and given < 0:  # the DC tone may belong to either side
            turns.append((place + 1, *_joint(series, covariance, place + 1, side)))
        ways: list[Any] = [
            (nats + 2 * (abs(x) - x.real) - _PRICE_OF_A_PHASE, _rotated, (at, np.angle(x)))
            for at, nats, x in turns
        ]
        if open_order:
            ways += [
                (_joint(series, covariance, place, side, n)[0], _with_gap, (place, n))
                for n in _GAPS
            ]
        if open_order and given < 0 and not reading.shift:
            ways.append((_joint(series, covariance, 0, side)[0], in_fft_order, ()))
        least = max(given + _PROMISING, 0)
        found += [(nats - given, *way) for nats, *way in ways if (1 - _SHARE) * nats > least]
    for _, make, terms in sorted(found, key=lambda way: -way[0])[:2]:
        yield Proposal(make(reading, *terms))


def _as_series(view: View) -> _Series:
    band = view.reading.geometry.band
    assert band is not None
    parts = view.values, view.usable, view.expected(view.estimate)
    values, usable, smooth = (np.moveaxis(x, 1, -1).reshape(-1, x.shape[1]) for x in parts)
    heard = np.flatnonzero(usable.any(axis=1))
    chosen = heard[np.linspace(0, len(heard) - 1, min(len(heard), _MOST_SERIES)).astype(int)]
    noise_var = float(view.outputs.noise_var) / view.size / view.size
    power = (np.abs(smooth[chosen]) ** 2).mean(axis=1, keepdims=True) + noise_var + 1e-30

    def on_all_tones(part: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(part), band.count), part.dtype)
        whole[:, np.array(band.rows or range(band.count))] = part
        return whole

    values, smooth = (on_all_tones(x[chosen] / np.sqrt(power)) for x in (values, smooth))
    return _Series(values, on_all_tones(usable[chosen]), smooth, noise_var / power)


def _covariance(series: _Series, place: int, size: int) -> np.ndarray | None:
    """Of `size` tones in a row, from stretches that keep clear of `place`."""
    live = (series.smooth != 0).max(axis=0)
    live[max(place - 1, 0) : place + 2] = False
    # Short stretches between the breaks cannot show long lags, so only whole windows count.
    starts = np.flatnonzero(sliding_window_view(live, size).all(axis=1))
    if not starts.size:
        return None
    starts = starts[:: -(-len(starts) // _MOST_WINDOWS)]
    windows = sliding_window_view(series.smooth, size, axis=1)[:, starts].reshape(-1, size)
    covariance = windows.T @ windows.conj() / len(windows)
    covariance = (covariance + covariance[::-1, ::-1].conj()) / 2
    # The delays are blurred a little, since a few stretches show only some of their mixtures.
    lags = np.arange(size)[:, None] - np.arange(size)
    return covariance * np.exp(-0.5 * (lags / (4 * size)) ** 2)


def _joint(
    series: _Series, covariance: np.ndarray, first: int, side: int, gap: int = 0
) -> tuple[float, complex]:
    """The log-likelihood of two sides, over that of two that have nothing in common, and `cross`.

    Turning the second side back by phi adds 2 Re(cross (exp(-j phi) - 1)).
    """
    tones = np.arange(first - side, first + side) % series.values.shape[1]
    second = np.arange(2 * side) >= side
    places = np.arange(2 * side) + gap * second
    values, usable = series.values[:, tones], series.usable[:, tones]
    joined = covariance[np.ix_(places, places)] * (usable[:, :, None] & usable[:, None])
    joined += np.eye(2 * side) * np.where(usable, series.noise_var + 1e-3, 1)[:, None]

    def fitted(matrices: np.ndarray, columns: np.ndarray) -> tuple[float, np.ndarray]:
        products = (columns.conj().mT @ np.linalg.solve(matrices, columns)).sum(axis=0)
        return -products.sum().real - np.linalg.slogdet(matrices)[1].sum(), products

    together, products = fitted(joined, np.stack([values * ~second, values * second], axis=-1))
    halves = slice(side), slice(side, None)
    apart = sum(fitted(joined[:, own, own], values[:, own, None])[0] for own in halves)
    return together - apart, -products[0, 1]
