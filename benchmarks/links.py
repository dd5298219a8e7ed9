"""Time per estimate beyond the paper's link: clustered channels, beams and subcarriers."""

import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import setups
from timing import SNR_DB, runner, seconds

import jaxmc

Row = dict[str, Any]
_ROUNDS = 3


def in_turns(calls: dict[str, Callable[[], Any]], count: int) -> dict[str, float]:
    """Median ms for each of `count` items. Calls take turns, so that drift treats them alike."""
    for call in calls.values():
        call()
    rounds = [[seconds(call, 0.5)[0] for call in calls.values()] for _ in range(_ROUNDS)]
    times = map(statistics.median, zip(*rounds, strict=True))
    return {name: round(1e3 * time / count, 3) for name, time in zip(calls, times, strict=True)}


def time_clustered(folder: Path, reference: Path | None) -> Iterator[Row]:
    """The CDL files at 30% and 20 dB."""
    for letter in "ABCDE":
        channels = setups.cdl(folder, letter)
        observation = setups.entries(np.random.default_rng(0), channels, 0.3, SNR_DB)
        calls = {
            m: runner(m, observation, reference) for m in ("numpy", "auto", "adaptive", "fast")
        }
        times = in_turns(calls, len(channels))
        for method, call in calls.items():
            yield {
                "channels": f"CDL-{letter}",
                "method": method,
                "ms": times[method],
                "speed_up": round(times["numpy"] / times[method], 1),
                "nmse_db": round(setups.mean_db(call(), channels), 2),
            }


def time_beams() -> Iterator[Row]:
    """64 x 64 with two paths: 784 entries against all pairs of 28 beams at each end."""
    keys = jax.random.split(jax.random.key(0), 4)
    channels, entries = jaxmc.simulate(keys[0], jaxmc.Scenario(64, 64, 2, 28**2, SNR_DB), 64)
    ends = (jaxmc.codebook("random", 64, 28, key=key) for key in keys[1:3])
    pilots = {"entries": entries, "beams": jaxmc.observe_beams(keys[3], channels, *ends, SNR_DB)}
    for method in "fast", "adaptive", "auto":
        calls = {f"ms_{name}": partial(jaxmc.estimate, x, method) for name, x in pilots.items()}
        times = in_turns(calls, len(channels))
        yield {
            "method": method,
            **times,
            "ratio": round(times["ms_beams"] / times["ms_entries"], 2),
        }


def time_grid() -> Iterator[Row]:
    """Each point of the paper's grid. The baseline's time does not depend on the point."""
    for pilots, snr_db in itertools.product((400, 800, 1200), (0, 10, 20, 30)):
        link = jaxmc.Scenario(64, 64, 2, pilots, snr_db)
        _, observation = jaxmc.simulate(jax.random.key(0), link, 128)
        row: Row = {"pilots": pilots, "snr_db": snr_db}
        for method, count in ("auto", 128), ("paper", 16):
            batch = jax.tree.map(lambda part, count=count: part[:count], observation)
            row |= in_turns({f"ms_{method}": partial(jaxmc.estimate, batch, method)}, count)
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
            times = in_turns(calls, len(channels))
        yield {"channels": name, "subcarriers": channels.shape[1], **times}
