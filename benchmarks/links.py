"""Time per estimate beyond the paper's link: clustered channels, beams and subcarriers."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
import setups
from spread import Row, over_draws
from timing import SNR_DB, in_turns, runner

import jaxmc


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


def time_beams() -> Iterator[Row]:
    """64 x 64 with two paths: 784 entries against all pairs of 28 beams at each end."""

    def table(draw: int) -> Iterator[Row]:
        keys, link = (
            jax.random.split(jax.random.key(draw), 4),
            jaxmc.Scenario(64, 64, 2, 784, SNR_DB),
        )
        channels, entries = jaxmc.simulate(keys[0], link, 64)
        ends = (jaxmc.codebook("random", 64, 28, key=key) for key in keys[1:3])
        beams = jaxmc.observe_beams(keys[3], channels, *ends, SNR_DB)
        for method in "fast", "adaptive", "auto":
            pilots = {"ms_entries": entries, "ms_beams": beams}
            calls = {name: partial(jaxmc.estimate, x, method) for name, x in pilots.items()}
            times = {name: ms for name, (ms, _) in in_turns(calls, len(channels)).items()}
            yield {"method": method, **times, "ratio": times["ms_beams"] / times["ms_entries"]}

    return over_draws(table, "method")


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


def time_bands(folder: Path) -> Iterator[Row]:
    """`auto` at 10% and 20 dB, on whole bands and on their subcarriers one by one."""
    for name in "cdl_b", "cdl_c", "cdl_d", "umi", "office":
        channels, link = setups.wideband(folder, name)
        observation = setups.entries(np.random.default_rng(0), channels, 0.1, SNR_DB)
        estimate = partial(jaxmc.estimate, observation, "auto", *link)
        calls = {"ms_band": partial(estimate, wideband=True), "ms_one_by_one": estimate}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # one by one, some subcarriers have too few pilots
            times = {x: round(ms, 1) for x, (ms, _) in in_turns(calls, len(channels)).items()}
        yield {"channels": name, "subcarriers": channels.shape[1], **times}
