"""Hold `auto` against the other methods, and against its own prediction, on links drawn at random.

python -m benchmarks.accuracy.robustness --first 9000 --seeds 200 --out results/robustness.csv
"""

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.common import setups
from benchmarks.common.tables import write_table
from jaxmc import Scenario

MOST_BEHIND_DB, MOST_TOO_GOOD_DB, CHANNELS = 1.5, 4.0, 8
# rx, tx, beams and subcarriers. The list is short, since each link compiles anew.
LINKS = [
    (16, 32, None, None),
    (16, 32, (12, 20), None),
    (4, 8, None, 10),
    (8, 12, None, None),
    ((2, 4), (4, 4), None, None),
    (4, 12, (3, 8), 6),
]
# Slots and series, each with the fastest of its users, in cycles a symbol or a snapshot.
MOVING = [
    (Scenario(1, blocks=24, pattern="dmrs2"), 0.015),
    (Scenario(4, blocks=12, streams=2), 0.015),
    (Scenario(2, 2, blocks=3, streams=1, pilot_symbols=(2, 7, 11)), 0.03),
    (Scenario((2, 4), blocks=6, streams=6, users=3, pattern="dmrs1-double"), 0.01),
    (Scenario(8, blocks=8, streams=4, users=2, pattern="srs2", pilot_symbols=(3, 13)), 0.005),
    (Scenario(4, 8, pilots=1, snapshots=12), 0.1),
    (Scenario(8, 8, rx_beams=4, tx_beams=6, snapshots=8), 0.1),
    (Scenario(2, 4, pilots=1, snapshots=8, subcarriers=8), 0.1),
]
MOVING_MODELS = "paths", "clustered", "scattered", "cdl-b", "cdl-d", "tdl-a", "tdl-c"
METHODS = "gridless", "adaptive", "gaussian", "ls"
GRID_METHODS = "wiener", "gaussian", "ls"


def link_of(seed: int) -> int:
    """An index into LINKS + MOVING. Two seeds in five move."""
    return len(LINKS) + seed % len(MOVING) if seed % 30 < 12 else seed % len(LINKS)


def draw(seed: int) -> tuple[dict[str, Any], Scenario, np.ndarray, Any]:
    """What was drawn, the link, its channels, and their observation."""
    rng, moves = np.random.default_rng(seed), link_of(seed) >= len(LINKS)
    drawn, link, channels, observation = (_moving if moves else _still)(seed, rng)
    stated = (1.0, None, 10 ** rng.uniform(-1, 1))[rng.integers(3)]
    noise_var = None if stated is None else stated * observation.noise_var
    drawn = {"seed": seed, "link": link_of(seed), **drawn, "stated_over_true": stated}
    if seed % 7 == 6:
        drawn["fault"], observation = _with_a_fault(rng, observation)
    return drawn, link, channels, observation._replace(noise_var=noise_var)


def _with_a_fault(rng: setups.Rng, observation: Any) -> tuple[str, Any]:
    grid = isinstance(observation, jaxmc.GridObservation)
    field = "received" if grid else "values"
    values = np.asarray(getattr(observation, field))
    mask = observation.pilots.any(axis=-1)[..., None] if grid else observation.mask
    heard = np.broadcast_to(True if mask is None else mask, values.shape)
    size, noise = np.mean(np.abs(values[heard]) ** 2) ** 0.5, setups.normal(rng, *values.shape)
    fault = str(rng.choice(["outliers", "clipped", *["interferer"] * grid]))
    if fault == "outliers":
        values = values + 10 * size * noise * (rng.random(values.shape) < 0.01)
    elif fault == "clipped":
        values = values.real.clip(-size, size) + 1j * values.imag.clip(-size, size)
    else:
        towards = setups.normal(rng, len(values), 1, 1, values.shape[-1])
        values = values + 0.5 * size * towards * noise[..., :1]
    return fault, observation._replace(**{field: values.astype(np.complex64)})


def _moving(seed: int, rng: setups.Rng) -> tuple[dict[str, Any], Scenario, np.ndarray, Any]:
    link, fastest = MOVING[link_of(seed) - len(LINKS)]
    model = str(rng.choice(MOVING_MODELS))
    drawn: dict[str, Any] = {
        "model": model,
        "paths": int(rng.choice([1, 3, 8])) if model in ("paths", "clustered") else 2,
        "snr_db": rng.uniform(-10, 40),
        "doppler": fastest * 10 ** rng.uniform(-1.5, 0),
    }
    if link.blocks:  # 30, 100 and 300 ns at 30 kHz
        drawn["delay_spread"] = float(rng.choice([0.0009, 0.003, 0.009]))
    if link.pilots:
        entries = link.snapshots * (link.subcarriers or 1) * link.rx * link.tx
        drawn["pilots"] = round(entries * min(rng.uniform(0.15, 1.1), 1))
    link = dataclasses.replace(link, **drawn)
    channels, observation = jaxmc.simulate(jax.random.key(seed), link, CHANNELS)
    return drawn, link, np.asarray(channels), observation


def _still(seed: int, rng: setups.Rng) -> tuple[dict[str, Any], Scenario, np.ndarray, Any]:
    key = jax.random.key(seed)
    rx, tx, beams, subcarriers = LINKS[link_of(seed)]
    model = str(
        rng.choice(
            ["paths", "clustered", "scattered", "mixed", "gaussian"], p=[0.3, 0.3, 0.2, 0.15, 0.05]
        )
    )
    paths = int(rng.choice([1, 3, 8])) if model in ("paths", "clustered") else 2
    link = Scenario(rx, tx, paths, 1, model=model, subcarriers=subcarriers)
    channels = setups.unit(np.asarray(jaxmc.simulate(key, link, CHANNELS)[0]))
    snr_db, share = rng.uniform(-15, 60), min(rng.uniform(0.15, 1.1), 1)
    if beams is None:
        observation = setups.entries(rng, channels, share, snr_db)
    else:
        ends = zip(channels.shape[-2:], beams, strict=True)
        combiner, precoder = (
            np.exp(2j * np.pi * rng.random(shape)) / shape[0] ** 0.5 for shape in ends
        )
        values, noise_var = combiner.conj().T @ channels @ precoder, 10 ** (-snr_db / 10)
        values = values + setups.normal(rng, *values.shape) * noise_var**0.5
        observation, share = jaxmc.BeamObservation(values, combiner, precoder, noise_var), 1
    drawn = {"model": model, "paths": paths, "share": share, "snr_db": snr_db}
    return drawn, link, channels, observation


def trial(seed: int) -> dict[str, Any]:
    row, scenario, channels, observation = draw(seed)
    link = {"rx_shape": scenario.rx, "wideband": scenario.band}
    if not scenario.blocks:
        link |= {"tx_shape": scenario.tx, "time_varying": scenario.snapshots is not None}
    methods = GRID_METHODS if scenario.blocks else METHODS
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        details = jaxmc.estimate_details(observation, **link)
        said = " ".join(str(warning.message) for warning in caught)
        for method in methods:
            row[method] = setups.mean_db(jaxmc.estimate(observation, method, **link), channels)
    best = min(0, *(row[method] for method in methods))
    error, predicted = setups.mean_db(details.estimate, channels), details.predicted_nmse_db.mean()
    excused = observation.noise_var is None and "look alike" in said
    missed = error > best + MOST_BEHIND_DB or predicted < error - MOST_TOO_GOOD_DB
    row |= {"auto": error, "predicted": float(predicted), "warned": bool(said)}
    row["verdict"] = "holds" if not missed else "excused" if excused else "miss"
    return {name: float(f"{x:.4g}") if isinstance(x, float) else x for name, x in row.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("out/robustness.csv"))
    options = parser.parse_args()
    seeds = sorted(range(options.first, options.first + options.seeds), key=link_of)
    rows = write_table(map(trial, seeds), options.out)
    print(
        {
            verdict: sum(row["verdict"] == verdict for row in rows)
            for verdict in ("holds", "excused", "miss")
        }
    )


if __name__ == "__main__":
    main()
