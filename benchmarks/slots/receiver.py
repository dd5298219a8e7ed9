"""A 5G receiver's estimator: its faults, its speed and its memory.

python -m benchmarks.slots.receiver cases --out results/receiver
"""

import argparse
import collections
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import jaxmc
from benchmarks.common.spread import Row
from benchmarks.common.tables import write_table
from benchmarks.learned.posterior import CELLS, details_of, drawn, slot
from benchmarks.slots.cases import CASES, Cell, Slots

# In a process of its own, with no cache. Its pilots are noise on DM-RS, which compiles the same.
_FIRST_CALL = """
import json, sys, time
start = time.perf_counter()
import jax, numpy as np, jaxmc
method, mode, blocks, rx, streams = json.loads(sys.argv[1])
rng, (symbol, k, port) = np.random.default_rng(0), np.indices((14, 12 * blocks, streams))
pilots = np.isin(symbol, (2, 11)) * (k % 2 == port // 2) * (-1) ** (port % 2 * (k // 2))
rays = np.exp(-2j * np.pi * np.outer(np.arange(12 * blocks), rng.exponential(0.003, 20)))
channel = np.tensordot(rays, rng.normal(size=(20, rx, streams, 2)) @ [1, 1j] / 40**0.5, 1)
noise = rng.normal(size=(14, 12 * blocks, rx, 2)) @ [1, 1j] * 0.05**0.5
parts = np.einsum("krs,tks->tkr", channel, pilots) + noise, pilots
grid = jaxmc.GridObservation(*(x.astype(np.complex64) for x in parts), 0.1)
call = jax.jit(jaxmc.estimator(method)) if mode == "jit" else lambda x: jaxmc.estimate(x, method)
jax.block_until_ready(call(grid))
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(time.perf_counter() - start, peak)
"""


def case_row(slots: Slots) -> Row:
    """In dB of the mean error. `findings` are those of most slots."""
    found = details_of(slots.observation)
    counts = collections.Counter(code for codes in found.findings for code in codes)
    row = {
        "wiener": slots.nmse_db(details_of(slots.observation, "wiener").estimate),
        "auto": slots.nmse_db(found.estimate),
        "error_var": slots.db(np.asarray(found.error_var)),
    }
    if slots.covariance is not None:
        row["sinr"] = slots.sinr_db(np.asarray(found.estimate), found.noise_cov)
        row["true_sinr"] = slots.sinr_db(slots.channels, slots.covariance)
    most = sorted(code for code, count in counts.items() if 2 * count > len(slots.channels))
    return {name: round(x, 2) for name, x in row.items()} | {"findings": " ".join(most)}


def cases() -> Iterator[Row]:
    for name, link in CELLS.items():
        cell = Cell(link, 16)
        for case, make in CASES.items():
            yield {"cell": name, "case": case} | case_row(make(cell))


def by_fft(grid: jaxmc.GridObservation) -> np.ndarray:
    """The quick baseline: keep the delay taps that stand out, and interpolate over the symbols."""
    times = np.flatnonzero(grid.pilots.any(axis=(1, 2)))
    taps = np.fft.ifft(grid.received[times, ::2] * grid.pilots[times, ::2].conj(), axis=1)
    count = taps.shape[1]
    kept = (np.abs(taps) ** 2).mean(axis=(0, 2)) > 2 * float(grid.noise_var) / count
    finer = np.zeros((len(times), 2 * count, taps.shape[2]), taps.dtype)
    finer[:, np.fft.fftfreq(count, 1 / count).astype(int)[kept]] = taps[:, kept]
    shares = [np.interp(np.arange(len(grid.pilots)), times, row) for row in np.eye(len(times))]
    return np.tensordot(np.array(shares, taps.dtype).T, np.fft.fft(finer, axis=1), 1)[..., None]


def speed() -> Iterator[Row]:
    """One slot of 273 blocks on four antennas at 10 dB. The methods take turns on each slot."""
    channels, batch = drawn(slot(4, 273, "tdl-c", 100, 32), 24, snr_db=10)
    each = [jax.tree.map(lambda x, n=n: x[n], batch) for n in range(len(channels))]
    calls: dict[str, Callable] = {"by_fft": by_fft}
    calls |= {m: lambda grid, m=m: jaxmc.estimate(grid, m) for m in ("fast", "auto")}
    times, errors = collections.defaultdict(list), collections.defaultdict(list)
    for grid, channel in zip([each[0], *each], [channels[0], *channels], strict=True):
        for name, call in calls.items():
            start = time.perf_counter()
            estimate = np.asarray(call(grid))
            times[name].append(time.perf_counter() - start)
            errors[name].append(np.mean(np.abs(estimate - channel) ** 2))
    for name in calls:
        median = np.median(times[name][1:])
        yield {
            "method": name,
            "ms": round(1e3 * median, 2),
            "over_by_fft": round(median / np.median(times["by_fft"][1:]), 1),
            "slowest_over_median": round(max(times[name][1:]) / median, 1),
            "nmse_db": round(10 * np.log10(np.mean(errors[name]) / np.mean(abs(channels) ** 2)), 2),
        }


def first_calls() -> Iterator[Row]:
    """With the imports, and with the memory that compiling takes."""
    names = "method", "mode", "blocks", "antennas", "streams"
    for case in (
        ("auto", "plain", 12, 4, 1),
        ("auto", "plain", 273, 4, 1),
        ("auto", "jit", 273, 4, 1),
        ("fast", "plain", 273, 4, 1),
        ("auto", "plain", 273, 16, 4),
    ):
        command = [sys.executable, "-c", _FIRST_CALL, json.dumps(case)]
        seconds, kibibytes = map(float, subprocess.check_output(command).split())
        figures = {"seconds": round(seconds, 1), "peak_mb": round(kibibytes * 1024 / 1e6)}
        yield dict(zip(names, case, strict=True)) | figures


def main() -> None:
    tables = {table.__name__: table for table in (cases, speed, first_calls)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()
    write_table(tables[options.table](), options.out / f"{options.table}.csv")


if __name__ == "__main__":
    main()
