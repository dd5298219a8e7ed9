"""Peak memory and wall time of whole commands, each in a process of its own. Linux only."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# getrusage would report the benchmark's own peak, which a child inherits.
_PROGRAM = """
import atexit, jaxmc.cli
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
jaxmc.cli.main()
"""
# What `jaxmc estimate` is held against: the second call, on pilots that are in memory.
_LIBRARY_PROGRAM = """
import sys, time, jaxmc
jaxmc.enable_cache()
pilots = jaxmc.read_observation(sys.argv[1])
for _ in range(2):
    start = time.perf_counter()
    jaxmc.estimate(pilots)
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
_BAND_PROGRAM = """
import sys, time, jax, jaxmc
bands = int(sys.argv[1])
band = {"subcarriers": bands, "delay_spread": 2 / bands}
link = jaxmc.Scenario(8, 32, 6, bands * 256 // 10, 20, model="clustered", **band)
channels, pilots = jaxmc.simulate(jax.random.key(0), link, 2 if bands > 1000 else 4)
times = []
for _ in range(2 if bands > 100 else 4):
    start = time.perf_counter()
    estimates = jaxmc.estimate(pilots, sys.argv[2], wideband=True)
    times.append(1e3 * (time.perf_counter() - start) / len(channels))
error = jaxmc.nmse_db(*(x.reshape(len(x), -1, 32) for x in (estimates, channels))).mean()
print(min(times), error, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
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


def _measure(folder: str, line: str) -> dict[str, Any]:
    start = time.perf_counter()
    command = [sys.executable, "-c", _PROGRAM, *line.split()]
    output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    return _row(line, time.perf_counter() - start, int(output.split()[-1]))


def _row(line: str, seconds: float, kibibytes: float) -> dict[str, Any]:
    return {"command": line, "seconds": round(seconds, 1), "peak_mb": round(kibibytes * 1024 / 1e6)}


def measure_commands() -> list[dict[str, Any]]:
    """At 64 x 64, with the compilation cache already filled."""
    evaluate = "evaluate --methods fast,auto --snr-db 20 --realizations 1000"
    with tempfile.TemporaryDirectory() as folder:
        for count in 1000, 10_000:
            _measure(folder, f"simulate --realizations {count} --out {count}.npz")
        # The first turn fills the cache. The library's first call meets the rarest stages.
        lines = evaluate, "estimate 1000.npz --out 1000-out.npz"
        rows = [_measure(folder, line) for line in lines * 2][len(lines) :]
        command = [sys.executable, "-c", _LIBRARY_PROGRAM, "10000.npz"]
        seconds, kibibytes = map(float, subprocess.check_output(command, cwd=folder).split())
        whole = _measure(folder, "estimate 10000.npz --out 10000-out.npz")
    whole["time_over_library"] = round(whole["seconds"] / seconds, 2)
    return [*rows, whole, _row("jaxmc.estimate on 10000 channels", seconds, kibibytes)]


def measure_wide_bands() -> Iterator[dict[str, Any]]:
    """Six clusters at 8 x 32, 10% and 20 dB, each width and method in a process of its own."""
    for subcarriers, method in itertools.product((64, 640, 3300), ("adaptive", "auto")):
        command = [sys.executable, "-c", _BAND_PROGRAM, str(subcarriers), method]
        ms, nmse_db, kibibytes = subprocess.check_output(command, text=True).split()
        yield {
            "subcarriers": subcarriers,
            "method": method,
            "ms": round(float(ms)),
            "nmse_db": round(float(nmse_db), 1),
            "peak_mb": round(int(kibibytes) * 1024 / 1e6),
        }


def measure_start_up() -> list[dict[str, Any]]:
    """Medians of five turns, against the time that importing JAX takes."""
    programs = {
        "import jax": ["-c", "import jax"],
        "jaxmc --help": ["-m", "jaxmc", "--help"],
        "jaxmc estimate, 3 channels": ["-m", "jaxmc", "estimate", "3.npz", "--out", "estimate.npz"],
    }
    times: dict[str, list[float]] = {name: [] for name in programs}
    with tempfile.TemporaryDirectory() as folder:
        _measure(folder, "simulate --realizations 3 --out 3.npz")
        for name in list(programs) * 6:
            start = time.perf_counter()
            command = [sys.executable, *programs[name]]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            times[name].append(time.perf_counter() - start)
    warm = {name: statistics.median(each[1:]) for name, each in times.items()}
    return [
        {"command": name, "seconds": round(x, 2), "ratio": round(x / warm["import jax"], 2)}
        for name, x in warm.items()
    ]


def _first_call(channel: str, checkout: Path) -> list[float]:
    plain = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", _FIRST_PROGRAM, channel]  # which imports from its folder
    return [float(x) for x in subprocess.check_output(command, env=plain, cwd=checkout).split()]


def measure_first_calls(earlier: Path | None) -> Iterator[dict[str, Any]]:
    """With no cache and with the imports: `estimate_details`, and then two calls of `estimate`.

    An earlier checkout takes its turn on each. `path` is the README's example.
    """
    for channel in "path", "clusters", "band":
        first, further = _first_call(channel, Path(__file__).resolve().parents[1])
        row = {"channel": channel, "first_s": first, "further_s": further}
        if earlier:
            row["earlier_first_s"], row["earlier_further_s"] = _first_call(channel, earlier)
            row["time_ratio"] = round(first / row["earlier_first_s"], 2)
        yield row
