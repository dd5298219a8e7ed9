"""Hold `auto` against the other methods, and against its own prediction, on links drawn at random.

python benchmarks/robustness.py --first 2000 --seeds 200 --out results/robustness.csv
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import setups
from tables import write_table

import jaxmc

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


def link_of(seed: int) -> int:
    return seed % len(LINKS)


def draw(seed: int) -> tuple[dict[str, Any], np.ndarray, Any]:
    """What was drawn, the channels, and their observation."""
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    rx, tx, beams, subcarriers = LINKS[link_of(seed)]
    model = str(
        rng.choice(
            ["paths", "clustered", "scattered", "mixed", "gaussian"], p=[0.3, 0.3, 0.2, 0.15, 0.05]
        )
    )
    paths = int(rng.choice([1, 3, 8])) if model in ("paths", "clustered") else 2
    link = jaxmc.Scenario(rx, tx, paths, 1, model=model, subcarriers=subcarriers)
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
    stated = (1.0, None, 10 ** rng.uniform(-1, 1))[rng.integers(3)]
    drawn = {"seed": seed, "link": link_of(seed), "model": model, "paths": paths, "share": share}
    noise_var = None if stated is None else stated * observation.noise_var
    drawn |= {"snr_db": snr_db, "stated_over_true": stated}
    return drawn, channels, observation._replace(noise_var=noise_var)


def trial(seed: int) -> dict[str, Any]:
    row, channels, observation = draw(seed)
    rx, tx, _, subcarriers = LINKS[link_of(seed)]
    link = {"rx_shape": rx, "tx_shape": tx, "wideband": subcarriers is not None}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        details = jaxmc.estimate_details(observation, **link)
        said = " ".join(str(warning.message) for warning in caught)
        for method in "gridless", "adaptive", "gaussian", "ls":
            row[method] = setups.mean_db(jaxmc.estimate(observation, method, **link), channels)
    best = min(0, *(row[method] for method in ("gridless", "adaptive", "gaussian", "ls")))
    error, predicted = setups.mean_db(details.estimate, channels), details.predicted_nmse_db.mean()
    excused = observation.noise_var is None and "look alike" in said
    missed = error > best + MOST_BEHIND_DB or predicted < error - MOST_TOO_GOOD_DB
    row |= {"auto": error, "predicted": float(predicted), "warned": bool(said)}
    row["verdict"] = "holds" if not missed else "excused" if excused else "miss"
    return {name: round(x, 2) if isinstance(x, float) else x for name, x in row.items()}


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
