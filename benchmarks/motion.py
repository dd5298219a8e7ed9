"""Moving users: tracking, prediction, the bound, and the cost of a wide grid.

    python benchmarks/motion.py CHANNELS_FOLDER --out results/motion

docs/data.md names the files. `--only` picks some of the tables.
"""

import argparse
import resource
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from spread import over_draws, with_spread
from tables import write_table

import jaxmc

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


def dmrs(subcarriers: int) -> np.ndarray:
    """Type 1, ports 0 to 3, on symbols 2 and 11."""
    symbol, k, stream = np.indices((14, subcarriers, 4))
    cover = (k % 2 == stream // 2) * (-1) ** (stream % 2 * (k // 2))
    return np.isin(symbol, (2, 11)) * cover * np.sqrt(2)


def bound(_: Path) -> Rows:
    """Three paths at 20 dB."""
    links = {
        "entries": jaxmc.Scenario(8, 16, 3, 205, 20, snapshots=16, doppler=0.1),
        "grid": jaxmc.Scenario(
            8, 4, 3, 1, 20, snapshots=14, doppler=0.02, subcarriers=48, delay_spread=0.02
        ),
    }
    for name, scenario in links.items():
        key, count, band = jax.random.key(0), 60, scenario.subcarriers is not None
        channels, observation = jaxmc.simulate(key, scenario, count)
        if name == "grid":
            sent = np.einsum("ntkrs,tks->ntkr", channels, pilots := dmrs(48))
            received = noisy(sent, np.random.default_rng(0))
            observation = jaxmc.GridObservation(received, pilots, NOISE_VAR)
        arrays = scenario.rx, scenario.tx
        found = jaxmc.estimate_details(
            observation, "auto", *arrays, wideband=band, time_varying=True
        )
        paths = jaxmc.simulate_paths(key, scenario, count)
        least = jaxmc.cramer_rao_bound_db(paths, observation, *arrays)
        figures = scores("auto", found, np.asarray(channels))
        yield with_spread({"pilots": name, "bound_db": least} | figures)


def wide_grids(_: Path) -> Rows:
    """Four streams on DM-RS type 1, from 40 rays to 16 antennas. Run it alone for the memory."""
    rng = np.random.default_rng(0)
    delays, dopplers = rng.exponential(0.005, 40), rng.uniform(-0.01, 0.01, 40)
    gains = rng.normal(size=(40, 1, 4, 2)).view(complex)[..., 0] / np.sqrt(80)
    rays = gains * np.exp(1j * np.outer(rng.uniform(-2, 2, 40), np.arange(16)))[..., None]
    for blocks in 4, 273:
        pilots, (symbol, k) = dmrs(12 * blocks), np.indices((14, 12 * blocks, 1))[:2]
        turns = np.exp(2j * np.pi * (symbol * dopplers - k * delays))
        channels = np.tensordot(turns.astype(np.complex64), rays.astype(np.complex64), 1)[None]
        received = noisy(np.einsum("ntkrs,tks->ntkr", channels, pilots), rng)
        observation, seconds = jaxmc.GridObservation(received, pilots, NOISE_VAR), []
        for _run in range(4):
            start = time.process_time()
            estimate = jax.block_until_ready(jaxmc.estimate(observation))
            seconds.append(time.process_time() - start)
        yield {
            "resource_blocks": blocks,
            "auto_db": round(decibels(np.abs(estimate - channels) ** 2, channels).item(), 2),
            "cpu_ms": round(1e3 * min(seconds)),
            "peak_gb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 2),
        }


TABLES = {table.__name__: table for table in (wide_grids, tracking, prediction, bound)}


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
