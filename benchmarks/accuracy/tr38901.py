"""Hold the CDL and TDL models against summaries of Sionna's, from tr38901_sionna.py.

python -m benchmarks.accuracy.tr38901 --out results/tr38901.csv

Each figure is a statistic's largest difference from Sionna's, in standard errors. Of up to 64
entries that differ only by chance, the largest is usually 2 or 3.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.accuracy import tr38901_summaries as summaries
from benchmarks.common.tables import write_table

STORED = Path(__file__).parents[2] / "tests/data/tr38901_sionna.npz"


def compared(case: summaries.Case, draws: int, stored: Path = STORED) -> dict[str, Any]:
    rx, tx = (
        columns  # a plain line is Sionna's too
        if rows == polarizations == 1
        else jaxmc.AntennaArray((rows, columns), polarizations=polarizations, order="sionna")
        for rows, columns, polarizations in (case.rx, case.tx)
    )
    link: dict[str, Any] = {"snapshots": summaries.SNAPSHOTS, "doppler": summaries.DOPPLER}
    link |= {"subcarriers": summaries.SUBCARRIERS, "delay_spread": summaries.DELAY_SPREAD}
    if case.model.startswith("cdl"):
        link |= {"direction": case.direction, "element_pattern": case.element_pattern}
    scenario = jaxmc.Scenario(rx, tx, pilots=1, model=case.model, **link)
    channels = np.asarray(jaxmc.simulate(jax.random.key(0), scenario, draws)[0])
    row = {"case": case.name, "power": round(float(np.mean(np.abs(channels) ** 2)), 3)}
    with np.load(stored) as sionna:
        for name, own in summaries.summary(channels).items():
            row[name] = round(summaries.worst_deviation(own, sionna[f"{case.name} {name}"]), 2)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--sionna", type=Path, default=STORED, help="the summaries")
    parser.add_argument("--out", type=Path, default=Path("out/tr38901.csv"))
    options = parser.parse_args()
    rows = (compared(case, options.draws, options.sionna) for case in summaries.CASES)
    write_table(rows, options.out)


if __name__ == "__main__":
    main()
