"""Channels of large arrays, written out in NumPy from the exact distances."""

from typing import Any

import numpy as np

import jaxmc
from jaxmc.link.paths import Paths

GAO_ELEMENTS, GAO_CARRIER_HZ, GAO_SPACING_HZ, GAO_SUBCARRIERS = 256, 100e9, 312.5e6, 32
GAO_BAND = jaxmc.Band(spacing_hz=GAO_SPACING_HZ, carrier_hz=GAO_CARRIER_HZ)
GAO_SCALES = 1 + (np.arange(GAO_SUBCARRIERS) - 15.5) * GAO_SPACING_HZ / GAO_CARRIER_HZ
GAO_WAVELENGTH = 3e8 / GAO_CARRIER_HZ


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def line(elements: int) -> np.ndarray:
    """In wavelengths from the centre."""
    return (np.arange(elements) - (elements - 1) / 2) / 2


def gao_channel(rng: np.random.Generator) -> np.ndarray:
    """Three clusters of ten rays, as (subcarriers, elements, 1)."""

    def rays(centres: np.ndarray, deviation: float) -> np.ndarray:
        offsets = np.clip(rng.laplace(0, 0.5**0.5, (3, 10)), -2, 2)
        return (centres[:, None] + deviation * offsets).ravel()

    angles = rays(rng.uniform(0, 2 * np.pi, 3), np.deg2rad(4))
    ranges = rays(rng.uniform(5, 30, 3), 1.0) / GAO_WAVELENGTH
    places = line(GAO_ELEMENTS)[:, None]
    distances = np.sqrt(ranges**2 + places**2 - 2 * ranges * places * np.sin(angles))
    waves = np.exp(-2j * np.pi * GAO_SCALES[:, None, None] * distances)
    return waves @ complex_normal(rng, 30, 1) / np.sqrt(30)


def gao_pilots(
    rng: np.random.Generator, channels: np.ndarray, beams: int, snr_db: float
) -> jaxmc.BeamObservation:
    combiner = rng.choice([-1.0, 1.0], (GAO_ELEMENTS, beams)) / np.sqrt(GAO_ELEMENTS)
    values, noise_var = combiner.T @ channels, 10 ** (-snr_db / 10)
    values = values + np.sqrt(noise_var) * complex_normal(rng, *values.shape)
    return jaxmc.BeamObservation(values, combiner, None, noise_var)


def few_paths(
    rng: np.random.Generator,
    count: int,
    rx: tuple[int, ...],
    rx_ranges: tuple[float, float] = (np.inf, np.inf),
    tx: tuple[int, ...] = (1,),
    tx_ranges: tuple[float, float] = (np.inf, np.inf),
    subcarriers: int | None = None,
    bandwidth: float = 0.0,
) -> tuple[np.ndarray, Paths]:
    """Three paths between half-wavelength arrays, from within 60 degrees of broadside.

    Ranges are uniform between two figures in wavelengths. `bandwidth` is a share of the carrier.
    """
    numbers = np.arange(subcarriers or 1)
    scales = 1 + (numbers - numbers.mean()) * bandwidth / len(numbers)

    def end(shape: tuple[int, ...], limits: tuple[float, float], sign: int) -> tuple[Any, ...]:
        places = np.stack(np.meshgrid(*map(line, shape), indexing="ij"), -1).reshape(-1, len(shape))
        sines = rng.uniform(-1, 1, (count, 3, len(shape))) * (0.75 / len(shape)) ** 0.5
        ranges = rng.uniform(*np.minimum(limits, 1e9), (count, 3, 1))
        squares = ranges**2 + (places**2).sum(axis=1) + 2 * sign * ranges * (sines @ places.T)
        phases = 2 * np.pi * scales[:, None, None, None] * (np.sqrt(squares) - ranges)
        # A gain holds at the first element.
        waves = np.exp(-1j * phases + 2j * np.pi * sign * (sines @ places[:1].T))
        return waves, np.arcsin(sines), ranges[..., 0] if np.isfinite(limits[0]) else None

    (left, *rx_paths), (right, *tx_paths) = end(rx, rx_ranges, 1), end(tx, tx_ranges, -1)
    gains, delays = complex_normal(rng, count, 3) / np.sqrt(3), rng.uniform(0, 0.3, (count, 3))
    turned = gains * np.exp(-2j * np.pi * numbers[:, None, None] * delays)
    channels = np.einsum("kcp,kcpr,kcpt->ckrt", turned, left, right)
    sizes = np.sqrt((np.abs(channels) ** 2).mean(axis=(1, 2, 3), keepdims=True))
    paths = Paths(
        gains / sizes[:, :, 0, 0],
        rx_paths[0],
        tx_paths[0],
        rx_ranges=rx_paths[1],
        tx_ranges=tx_paths[1],
        delays=delays if subcarriers else None,
    )
    return (channels / sizes)[:, slice(None) if subcarriers else 0], paths


def some_entries(
    rng: np.random.Generator, channels: np.ndarray, share: float, snr_db: float = 20.0
) -> jaxmc.Observation:
    order = rng.random((len(channels), channels[0].size)).argsort(axis=1).reshape(channels.shape)
    mask, noise_var = order < round(share * channels[0].size), 10 ** (-snr_db / 10)
    noisy = channels + np.sqrt(noise_var) * complex_normal(rng, *channels.shape)
    return jaxmc.Observation(noisy * mask, mask, noise_var)


def error_ratios(estimates: Any, channels: np.ndarray) -> np.ndarray:
    errors, powers = (
        (np.abs(part).reshape(len(channels), -1) ** 2).sum(axis=1)
        for part in (np.asarray(estimates) - channels, channels)
    )
    return errors / powers


def range_scores(found: Paths, true: Paths) -> np.ndarray:
    """Each finite range's error over its reported deviation, where the count of paths is right."""
    right, count = np.asarray(found.found) == true.gains.shape[1], true.gains.shape[1]
    angles, ranges, deviations = (
        np.asarray(part)[right, :count]
        for part in (found.rx_angles, found.rx_ranges, found.rx_range_std)
    )
    apart = np.linalg.norm(angles[:, :, None] - true.rx_angles[right, None], axis=-1)
    errors = ranges - np.take_along_axis(true.rx_ranges[right], apart.argmin(axis=2), 1)
    return errors[np.isfinite(ranges)] / deviations[np.isfinite(ranges)]
