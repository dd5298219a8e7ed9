"""The statistics by which channels of TR 38.901 are compared. It needs only NumPy."""

from typing import Any, NamedTuple

import numpy as np

SNAPSHOTS, SUBCARRIERS, DELAY_SPREAD, DOPPLER = 4, 8, 0.04, 0.15


class Case(NamedTuple):
    """Arrays are (rows, columns, polarisations), in Sionna's order."""

    model: str
    rx: tuple[int, int, int]
    tx: tuple[int, int, int]
    direction: str = "downlink"
    element_pattern: str = "isotropic"

    @property
    def name(self) -> str:
        rx, tx = ("x".join(map(str, size)) for size in (self.rx, self.tx))
        return f"{self.model} {rx} {tx} {self.direction} {self.element_pattern}"


_LINKS = [
    ((1, 4, 1), (1, 6, 1), "downlink", "isotropic"),
    ((2, 2, 2), (1, 2, 1), "uplink", "sector"),
    ((2, 1, 2), (2, 2, 2), "downlink", "sector-both"),
]
CASES = [Case(f"cdl-{letter}", *link) for letter in "abcde" for link in _LINKS]
CASES += [Case(f"tdl-{letter}", (1, 2, 1), (1, 2, 1)) for letter in "abcde"]
STATISTICS = "delay", "rx", "tx", "time"


def summary(channels: np.ndarray) -> dict[str, np.ndarray]:
    """Each statistic's mean and its standard error, at unit power, as rows.

    Channels are (draws, snapshots, subcarriers, rx, tx). The power over delay is that of the
    band's DFT, and the correlation in time is with the first snapshot.
    """
    h = np.asarray(channels)
    each = {
        "delay": (np.abs(np.fft.ifft(h, axis=2)) ** 2).mean(axis=(1, 3, 4)),
        "rx": (h @ h.conj().swapaxes(-1, -2)).mean(axis=(1, 2)) / h.shape[4],
        "tx": (h.swapaxes(-1, -2) @ h.conj()).mean(axis=(1, 2)) / h.shape[3],
        "time": (h[:, 1:] * h[:, :1].conj()).mean(axis=(2, 3, 4)),
    }
    powers, found = each["delay"].sum(axis=1, keepdims=True), {}
    for name, draws in each.items():
        draws = draws.reshape(len(h), -1)
        mean = draws.mean(axis=0) / powers.mean()
        error = (draws - powers * mean).std(axis=0) / powers.mean() / np.sqrt(len(h))
        found[name] = np.stack([mean, error]).astype(np.complex64)
    return found


def worst_deviation(first: Any, second: Any) -> float:
    """The largest difference between two summaries of a statistic, in standard errors."""
    return float((np.abs(first[0] - second[0]) / np.hypot(first[1].real, second[1].real)).max())
