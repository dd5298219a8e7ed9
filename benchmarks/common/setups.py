"""Links beyond the paper's, in plain NumPy, so that they do not lean on jaxmc's own simulation."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import jaxmc
from jaxmc import AntennaArray, BeamObservation, Observation

Rng = np.random.Generator
ERROR_LEVELS = (3, 0.3), (10, 1), (30, 2), (np.inf, 2)  # degrees, dB


def sionna_panel(rows: int, columns: int) -> AntennaArray:
    return AntennaArray((rows, columns), polarizations=2, order="sionna")


def normal(rng: Rng, *shape: int) -> np.ndarray:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def unit(channels: np.ndarray) -> np.ndarray:
    power = np.mean(np.abs(channels) ** 2, tuple(range(1, channels.ndim)), keepdims=True)
    return (channels / np.sqrt(power)).astype(np.complex64)


def errors(estimates: Any, channels: np.ndarray) -> np.ndarray:
    """Each channel's NMSE as a ratio, over its whole band."""
    missed, whole = (
        (np.abs(x) ** 2).reshape(len(channels), -1).sum(axis=1)
        for x in (np.asarray(estimates) - channels, channels)
    )
    return missed / whole


def each_db(estimates: Any, channels: np.ndarray) -> np.ndarray:
    return 10 * np.log10(errors(estimates, channels))


def mean_db(estimates: Any, channels: np.ndarray) -> float:
    return float(np.mean(each_db(estimates, channels)))


def db_of_mean(estimates: Any, channels: np.ndarray) -> float:
    """As the two papers on beams report it."""
    return float(10 * np.log10(errors(estimates, channels).mean()))


def entries(rng: Rng, channels: np.ndarray, share: float, snr_db: float) -> Observation:
    mask, noise_var = rng.random(channels.shape) < share, 10 ** (-snr_db / 10)
    values = (channels + normal(rng, *channels.shape) * np.sqrt(noise_var)) * mask
    return Observation(values.astype(np.complex64), mask, noise_var)


def of_responses(rng: Rng, rx: np.ndarray, tx: np.ndarray) -> np.ndarray:
    """From (channels, elements, paths) at each end."""
    return unit((rx * normal(rng, len(rx), 1, rx.shape[2])) @ tx.conj().swapaxes(1, 2))


def few_paths(rng: Rng, count: int, rx: int, tx: int, paths: int = 3) -> np.ndarray:
    def responses(elements: int) -> np.ndarray:
        sines = np.sin(rng.uniform(-np.pi / 2, np.pi / 2, (count, 1, paths)))
        return np.exp(-1j * np.pi * np.arange(elements)[:, None] * sines)

    return of_responses(rng, responses(rx), responses(tx))


def with_errors(
    rng: Rng, channels: np.ndarray, degrees: float, db: float, shared: bool
) -> np.ndarray:
    def gains(elements: int) -> np.ndarray:
        shape = 1 if shared else len(channels), elements
        phases = np.deg2rad(min(degrees, 1e4)) * rng.normal(size=shape)
        return 10 ** (db * rng.normal(size=shape) / 20) * np.exp(1j * phases)

    rx, tx = map(gains, channels.shape[1:])
    return (rx[:, :, None] * channels * tx[:, None]).astype(np.complex64)


def ring(rng: Rng, count: int, elements: int = 24) -> tuple[np.ndarray, AntennaArray]:
    """Elements half a wavelength apart, and three paths in the ring's plane."""

    def circle(turns: np.ndarray) -> np.ndarray:
        return np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), 0 * turns], -1)

    places = circle(np.arange(elements) / elements) / (4 * np.sin(np.pi / elements))
    rx, tx = np.exp(-2j * np.pi * places @ circle(rng.random((2, count, 3))).swapaxes(-1, -2))
    return of_responses(rng, rx, tx), AntennaArray.from_positions(places)


def talon(rng: Rng, folder: Path, count: int) -> tuple[np.ndarray, AntennaArray]:
    """Three paths from the odd columns within 60 degrees, and the even ones as the table."""
    with np.load(folder / "talon_60ghz_responses.npz") as file:
        table = file["responses"][:, np.abs(file["azimuth_deg"]) <= 60]
    odd = table[:, 1::2]
    rx, tx = np.moveaxis(odd[:, rng.integers(odd.shape[1], size=(2, count, 3))], 0, 2)
    return of_responses(rng, rx, tx), AntennaArray.from_responses(table[:, ::2])


def cdl(folder: Path, letter: str) -> np.ndarray:
    file = scipy.io.loadmat(folder / f"H_16x64_MIMO_CDL_{letter}_ULA_test.mat")
    return unit(np.moveaxis(file["hest"], -1, 0))


def wideband(folder: Path, name: str) -> tuple[np.ndarray, tuple[Any, Any]]:
    """The first eight channels of a Sionna file, or every third user of the office."""
    if name == "office":
        return unit(np.load(folder / "office_60ghz_wideband.npy")[::3]), ((2, 4), (4, 8))
    return unit(np.load(folder / f"sionna_wideband_{name}.npy")[:8]), (None, None)


def leuven(folder: Path, name: str) -> np.ndarray:
    with np.load(folder / "leuven_measured_wideband.npz") as file:
        return unit(file[name])


def _phases(rng: Rng, bits: int, *shape: int) -> np.ndarray:
    return np.exp(2j * np.pi * rng.integers(2**bits, size=shape) / 2**bits)


def digital(rng: Rng, channels: np.ndarray, snr_db: float) -> BeamObservation:
    """Arvinte and Tamir's pilots: 38 QPSK vectors, and a digital receiver."""
    pilots, noise_var = _phases(rng, 2, 64, 38) * np.exp(0.25j * np.pi), 64 / 10 ** (snr_db / 10)
    values = channels @ pilots + normal(rng, len(channels), 16, 38) * np.sqrt(noise_var)
    return jaxmc.BeamObservation(values, None, pilots, noise_var)


def hybrid(rng: Rng, channels: np.ndarray, snr_db: float) -> BeamObservation:
    """Doshi, Gupta and Andrews's pilots: 25 symbols through 16 analogue beams at each end."""
    precoder = _phases(rng, 6, 64, 16) / 8 @ (_phases(rng, 2, 16, 25) * np.exp(0.25j * np.pi))
    combiner, clean = _phases(rng, 2, 16, 16) / 4, channels @ precoder
    noise_var = np.mean(np.abs(clean) ** 2) / 10 ** (snr_db / 10)
    values = combiner.conj().T @ (clean + normal(rng, *clean.shape) * np.sqrt(noise_var))
    return BeamObservation(values, combiner, precoder, noise_var, noise_before_combining=True)
