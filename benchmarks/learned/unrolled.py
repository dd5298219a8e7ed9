"""Compare `unrolled` with `paper` away from the paper's grid: other sizes, paths and channels.

python -m benchmarks.learned.unrolled --out results/unrolled.csv [CHANNEL_FILE ...]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxmc
from jaxmc.experiments.results import save_table
from jaxmc.experiments.sweep import plan_sweep
from jaxmc.files.channels import read_channels

SEED = 20_261_222
SNR_DB = (10, 20, 30)
PATHS = (1, 3, 10)
# Receive and transmit elements, shares of the entries observed, and draws, which `paper` limits.
ARRAYS = (
    (12, 12, (0.3, 0.5), 64),
    (24, 24, (0.3, 0.5), 24),
    (16, 64, (0.2, 0.5), 16),
    (64, 64, (0.2,), 8),
    (128, 128, (0.1,), 3),
)
FILE_SHARES = (0.3, 0.5)


def cases(files: list[Path]) -> Iterator[tuple[str, dict[str, Any]]]:
    for rx, tx, shares, draws in ARRAYS:
        pilots = [round(share * rx * tx) for share in shares]
        for paths in PATHS:
            link = {"rx": rx, "tx": tx, "paths": paths, "pilots": pilots, "realizations": draws}
            yield "paths", link
    for path in files:
        entries = read_channels(path).channels[0].size
        yield path.stem, {"channels": path, "pilots": [round(s * entries) for s in FILE_SHARES]}


def measure(name: str, settings: dict[str, Any]) -> Iterator[dict[str, Any]]:
    sweep = plan_sweep(seed=SEED, snr_db=SNR_DB, **settings)
    count = sweep.realizations
    for point in sweep.points:
        draws, link = point.draw(np.arange(count)), point.scenario
        paper, unrolled = (
            np.asarray(jaxmc.nmse_db(jaxmc.estimate(draws.observation, method), draws.channels))
            for method in ("paper", "unrolled")
        )
        figures = {
            "paper": paper.mean(),
            "unrolled": unrolled.mean(),
            "gain_db": np.mean(paper - unrolled),
            "gain_db_standard_error": np.std(paper - unrolled, ddof=1) / np.sqrt(count),
        }
        yield {
            "channels": name,
            "rx": link.rx,
            "tx": link.tx,
            "paths": settings.get("paths"),
            "pilots": link.pilots,
            "snr_db": link.snr_db,
            "realizations": count,
        } | {column: round(float(figure), 2) for column, figure in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="*", help="files of full channel matrices")
    parser.add_argument("--out", type=Path, default=Path("out/unrolled.csv"))
    options = parser.parse_args()
    rows = []
    for name, settings in cases(options.files):
        for row in measure(name, settings):
            rows.append(row)
            print(*row.values(), flush=True)
    save_table(rows, options.out)
    gains = [row["gain_db"] for row in rows]
    print(f"Gain over paper: least {min(gains):.2f} dB, mean {np.mean(gains):.2f} dB.")


if __name__ == "__main__":
    main()
