"""Time per estimate on clustered channels, and at each point of the paper's grid."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxmc
from benchmarks.common import setups
from benchmarks.common.spread import Row, over_draws
from benchmarks.speed.timing import SNR_DB, in_turns, runner


def time_clustered(folder: Path, reference: Path | None) -> Iterator[Row]:
    """The CDL files at 30% and 20 dB, over five masks."""

    def table(draw: int) -> Iterator[Row]:
        for letter in "ABCDE":
            channels = setups.cdl(folder, letter)
            observation = setups.entries(np.random.default_rng(draw), channels, 0.3, SNR_DB)
            methods = "numpy", "auto", "adaptive", "fast"
            timed = in_turns({m: runner(m, observation, reference) for m in methods}, len(channels))
            for method, (ms, estimates) in timed.items():
                yield {
                    "channels": f"CDL-{letter}",
                    "method": method,
                    "ms": ms,
                    "speed_up": timed["numpy"][0] / ms,
                    "nmse_db": setups.mean_db(estimates, channels),
                }

    return over_draws(table, "channels method")


def time_grid() -> Iterator[Row]:
    """Each point of the paper's grid. The baseline's time does not depend on the point."""
    for pilots, snr_db in itertools.product((400, 800, 1200), (0, 10, 20, 30)):
        link = jaxmc.Scenario(64, 64, 2, pilots, snr_db)
        _, observation = jaxmc.simulate(jax.random.key(0), link, 128)
        row: Row = {"pilots": pilots, "snr_db": snr_db}
        for method, count in ("auto", 128), ("paper", 16):
            batch = jax.tree.map(lambda part, count=count: part[:count], observation)
            ms, _ = in_turns({method: partial(jaxmc.estimate, batch, method)}, count)[method]
            row[f"ms_{method}"] = round(ms, 2)
        yield row
