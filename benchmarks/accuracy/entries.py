"""Measure `auto` and its parts beyond the paper's grid, and how well each predicts its own error.

python -m benchmarks.accuracy.entries --out results/accuracy.csv [CHANNEL_FILE ...]
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxmc
from benchmarks.common.spread import with_spread
from benchmarks.common.tables import write_table
from jaxmc.experiments.draws import Point
from jaxmc.experiments.sweep import plan_sweep
from jaxmc.files.channels import read_channels

SEED = 20_261_221
GRID: dict[str, Any] = {"pilots": (400, 800, 1200), "snr_db": (0, 10, 20, 30)}
RICH: dict[str, Any] = {"rx": 32, "tx": 32, "pilots": (102, 307, 1024), "snr_db": (0, 15, 30)}
SIMULATED: dict[str, dict[str, Any]] = {
    "grid": GRID | {"realizations": 200},
    "8 paths": {"paths": 8, "pilots": 1200, "snr_db": 20, "realizations": 100},
    "4 clusters": {"model": "clustered", "paths": 4, "pilots": 1200, "snr_db": 20},
    "20 wide clusters": RICH | {"model": "clustered", "paths": 20, "spread_deg": 15.0},
    "gaussian": RICH | {"model": "gaussian"},
    "8x8": {"rx": 8, "tx": 8, "pilots": 26, "snr_db": 20},
    "planes": {"rx": (8, 8), "tx": (8, 8), "pilots": 800, "snr_db": 20},
    "256x256": {"rx": 256, "tx": 256, "pilots": 3277, "snr_db": 20, "realizations": 6},
}
METHODS = ("paper", "adaptive", "gridless", "auto")


def cases(files: list[Path]) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, options in SIMULATED.items():
        yield name, {"realizations": 50} | options
    for path in files:
        entries = read_channels(path).channels[0].size
        pilots = [round(share * entries) for share in (0.3, 0.5)]
        yield path.stem, {"channels": path, "pilots": pilots, "snr_db": (10, 20, 30)}


def measure(name: str, point: Point, count: int) -> dict[str, Any]:
    draws = point.draw(np.arange(count))
    row = {"channels": name, "pilots": point.scenario.pilots, "snr_db": point.scenario.snr_db}
    bound = point.bounds_db(draws).mean()
    row |= {"realizations": count, "bound": None if np.isnan(bound) else round(bound, 2)}
    for method, blind in [*itertools.product(METHODS, [False]), ("auto", True)]:
        label = f"{method}_unknown_noise" if blind else method
        if (name, method) == ("grid", "paper"):  # slow, and already in results/comparison
            row[label] = row[f"{label}_std"] = None
            continue
        observation = draws.observation._replace(noise_var=None) if blind else draws.observation
        details = jaxmc.estimate_details(observation, method, *point.geometry)
        errors = np.asarray(jaxmc.nmse_db(details.estimate, draws.channels))
        row |= with_spread({label: errors})
        if method == "auto":
            close = np.abs(errors - details.predicted_nmse_db) <= 3
            row[f"{label}_predicted_within_3_db"] = round(float(close.mean()), 3)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="files of full channel matrices")
    parser.add_argument("--out", type=Path, default=Path("out/accuracy.csv"))
    options = parser.parse_args()
    sweeps = ((name, plan_sweep(seed=SEED, **link)) for name, link in cases(options.files))
    rows = (measure(name, point, count) for name, (points, count, _) in sweeps for point in points)
    write_table(rows, options.out)


if __name__ == "__main__":
    main()
