"""The time of a first call, in a process of its own."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# The README's example, or eight clusters at 16 x 64 or on a band of 32 at 8 x 32.
_FIRST_PROGRAM = """
import sys, time
start = time.perf_counter()
import numpy as np, jaxmc
rng, kind = np.random.default_rng(0), sys.argv[1]
if kind == "path":
    channel = np.outer(np.exp(0.7j * np.arange(32)), np.exp(-1.9j * np.arange(32)))
else:
    shape = (32, 8, 32) if kind == "band" else (16, 64)
    steps = rng.uniform(-2, 2, (8, 1, len(shape))) + 0.08 * rng.normal(size=(8, 20, len(shape)))
    phases = np.moveaxis(np.indices(shape), 0, -1) @ steps.reshape(160, -1).T
    channel = np.exp(1j * (phases + 7 * rng.random(160))).sum(axis=-1) / 160**0.5
mask = rng.random(channel.shape) < {"path": 0.2, "clusters": 0.3, "band": 0.1}[kind]
values = (channel + 0.1 * rng.normal(size=channel.shape)) * mask
noise = (None, 0.01) if kind == "path" else (0.01, None)
jaxmc.estimate_details(jaxmc.Observation(values, mask, noise[0]), wideband=kind == "band")
middle = time.perf_counter()
for noise_var in noise:
    jaxmc.estimate(jaxmc.Observation(values, mask, noise_var), wideband=kind == "band")
print(round(middle - start, 1), round(time.perf_counter() - middle, 2))
"""


def _first_call(channel: str, checkout: Path) -> list[float]:
    plain = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", _FIRST_PROGRAM, channel]  # which imports from its folder
    return [float(x) for x in subprocess.check_output(command, env=plain, cwd=checkout).split()]


def measure_first_calls(earlier: Path | None) -> Iterator[dict[str, Any]]:
    """With no cache and with the imports: `estimate_details`, and then two calls of `estimate`.

    An earlier checkout takes its turn on each. `path` is the README's example.
    """
    for channel in "path", "clusters", "band":
        first, further = _first_call(channel, Path(__file__).resolve().parents[2])
        row = {"channel": channel, "first_s": first, "further_s": further}
        if earlier:
            row["earlier_first_s"], row["earlier_further_s"] = _first_call(channel, earlier)
            row["time_ratio"] = round(first / row["earlier_first_s"], 2)
        yield row
