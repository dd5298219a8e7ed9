"""Moving users: tracking and prediction.

    python -m benchmarks.accuracy.motion CHANNELS_FOLDER --out results/motion

docs/results.md names the files. `--only` picks some of the tables.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxmc
from benchmarks.common.spread import over_draws
from benchmarks.common.tables import write_table

Rows = Iterator[dict[str, Any]]
NOISE_VAR, HORIZON = 0.01, 4
# CSI-4CAST's trained RNN, from that benchmark's result files, at 1, 10 and 30 m/s.
RNN_DB = {"A": (-19.7, -11.2, -3.6), "C": (-18.9, -9.1, -2.7), "D": (-19.9, -15.8, -11.4)}


def at_unit_power(channels: np.ndarray) -> np.ndarray:
    power = (np.abs(channels) ** 2).mean(axis=tuple(range(1, channels.ndim)), keepdims=True)
    return (channels / np.sqrt(power)).astype(np.complex64)


def noisy(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = rng.normal(size=(*values.shape, 2)).view(complex)[..., 0]
    return (values + noise * np.sqrt(NOISE_VAR / 2)).astype(np.complex64)


def decibels(errors: Any, channels: np.ndarray) -> np.ndarray:
    """Each channel's NMSE in dB, from its squared errors."""
    axes = tuple(range(1, channels.ndim))
    ratios = np.broadcast_to(errors, channels.shape).mean(axes) / (np.abs(channels) ** 2).mean(axes)
    return 10 * np.log10(ratios)


def scores(name: str, details: Any, channels: np.ndarray, part: Any = np.s_[:]) -> dict[str, Any]:
    errors = np.abs(details.estimate - channels) ** 2
    stated = np.broadcast_to(details.error_var, channels.shape)
    each = {f"{name}_db": errors, f"{name}_predicted_db": stated}
    return {column: decibels(x[part], channels[part]) for column, x in each.items()}


def tracking(folder: Path) -> Rows:
    return over_draws(lambda draw: _tracked(folder, draw), "channels")


def _tracked(folder: Path, draw: int) -> Rows:
    with np.load(folder / "sionna_moving_28ghz.npz") as archive:
        cases = {name: at_unit_power(archive[name]) for name in archive}
    for name, channels in cases.items():
        rng = np.random.default_rng(draw)
        values, mask = noisy(channels, rng), rng.random(channels.shape) < 0.1
        whole = jaxmc.Observation(values, mask, NOISE_VAR)
        past = whole._replace(mask=mask & (np.arange(32) < 32 - HORIZON)[:, None, None])
        alone = jaxmc.estimate(whole, "adaptive")
        tracked, ahead = (jaxmc.estimate_details(x, time_varying=True) for x in (whole, past))
        yield (
            {"channels": name, "one_by_one_db": decibels(np.abs(alone - channels) ** 2, channels)}
            | scores("tracking", tracked, channels)
            | scores("ahead", ahead, channels, np.s_[:, -HORIZON:])
        )


def prediction(folder: Path) -> Rows:
    panel = jaxmc.AntennaArray((4, 4), polarizations=2, order="sionna")
    archive, frequencies = np.load(folder / "sionna_series_2ghz.npz"), (np.arange(300) - 375) * 30e3
    for model, published in RNN_DB.items():
        turns = np.exp(-2j * np.pi * np.outer(frequencies, archive[f"delays_{model}"]))
        for speed, rnn_db in zip((1, 10, 30), published, strict=True):
            channels = at_unit_power((turns @ archive[f"gains_{model}_{speed}"])[..., None])
            mask = np.ones(channels.shape[1:], bool)
            mask[-HORIZON:] = False
            values = noisy(channels, np.random.default_rng(0))
            observation = jaxmc.Observation(values, mask, NOISE_VAR)
            found = jaxmc.estimate_details(
                observation, rx_shape=panel, wideband=True, time_varying=True
            )
            errors = {
                "held_db": np.abs(values[:, -HORIZON - 1 : -HORIZON] - channels) ** 2,
                "auto_db": np.abs(found.estimate - channels) ** 2,
                "auto_predicted_db": np.asarray(found.error_var),
            }
            power = (np.abs(channels) ** 2).mean(axis=2)
            ratios = {name: (x.mean(axis=2) / power)[:, -HORIZON:] for name, x in errors.items()}
            figures = {name: round(10 * np.log10(float(x.mean())), 2) for name, x in ratios.items()}
            yield {"model": model, "speed": speed, "rnn_db": rnn_db} | figures


TABLES = {table.__name__: table for table in (tracking, prediction)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("channels", type=Path, nargs="?", default=Path())
    parser.add_argument("--out", type=Path, default=Path("out/motion"))
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    options = parser.parse_args()
    for name in options.only:
        write_table(TABLES[name](options.channels), options.out / f"{name}.csv")


if __name__ == "__main__":
    main()
