"""Time per estimate beyond the paper's link: clustered channels, beams and subcarriers."""

import statistics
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


def time_bands(folder: Path | None) -> Iterator[Row]:
    """`auto` at 8 x 32, 10% and 20 dB, on whole bands and on their subcarriers one by one."""
    bands = {}
    if folder is not None:
        bands |= {name: setups.wideband(folder, name)[0] for name in ("cdl_c", "umi")}
    for count in 64, 640:
        link = jaxmc.Scenario(
            8, 32, 6, 1, model="clustered", subcarriers=count, delay_spread=2 / count
        )
        bands[f"6 clusters, {count}"] = np.asarray(jaxmc.simulate(jax.random.key(0), link, 4)[0])
    for name, channels in bands.items():
        observation = setups.entries(np.random.default_rng(0), setups.unit(channels), 0.1, SNR_DB)
        calls = {"ms_band": partial(jaxmc.estimate, observation, wideband=True)}
        if channels.shape[1] <= 64:
            calls["ms_one_by_one"] = partial(jaxmc.estimate, observation)
        times = {"ms_band": None, "ms_one_by_one": None} | in_turns(calls, len(channels))
        yield {"channels": name, "subcarriers": channels.shape[1], **times}
