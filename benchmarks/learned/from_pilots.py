"""Training from noisy pilots alone, against training on the true channels in as many steps.

python -m benchmarks.learned.from_pilots --out results/from_pilots.csv
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

import jaxmc
from benchmarks.common import setups
from benchmarks.common.tables import write_table

RX, TX, PILOTS, TRAINING_CHANNELS, TEST_CHANNELS, STEPS = 16, 32, 160, 800, 100, 300
MODELS: dict[str, dict[str, Any]] = {"unrolled": {"layers": 8}, "fast": {"start": "fast"}}


def rows(names: list[str], models: list[str], snrs_db: list[float]) -> Iterator[dict[str, Any]]:
    for name, model, snr_db in itertools.product(names, models, snrs_db):
        link, options = jaxmc.Scenario(RX, TX, 1, PILOTS, snr_db, model=model), MODELS[name]
        channels, pilots = jaxmc.simulate(jax.random.key(1), link, TRAINING_CHANNELS)
        unseen, observation = jaxmc.simulate(jax.random.key(2), link, TEST_CHANNELS)
        given = {"rx": RX, "tx": TX, "pilots": PILOTS, "snr_db": snr_db, "channels": channels}
        trained = {
            "before": options.get("start") or jaxmc.untrained(**options),
            "true_channels": jaxmc.train(**options, **given, steps=STEPS),
            "pilots_alone": jaxmc.train(**options, observation=pilots, steps=STEPS),
        }
        row = {
            column: round(setups.mean_db(jaxmc.estimate(observation, method), unseen), 2)
            for column, method in trained.items()
        }
        loss_db = round(row["pilots_alone"] - row["true_channels"], 2)
        yield {"method": name, "model": model, "snr_db": snr_db, **row, "loss_db": loss_db}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--models", nargs="+", default=["cdl-c", "cdl-d"])
    parser.add_argument("--snr-db", nargs="+", type=float, default=[0.0, 10.0, 20.0])
    parser.add_argument("--out", type=Path, default=Path("out/from_pilots.csv"))
    options = parser.parse_args()
    write_table(rows(options.methods, options.models, options.snr_db), options.out)


if __name__ == "__main__":
    main()
