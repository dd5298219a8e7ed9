"""Time per estimate, with compilation apart."""

import runpy
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.speed.references import RHO, numpy_admm, plain_jax_admm

SNR_DB, SAMPLING = 20.0, 800 / 4096
METHODS = ("numpy", "plain-jax", "paper", "unrolled", "adaptive", "auto", "gridless", "fast")
# The batch at each size. The hundred-iteration methods get smaller ones, since they take seconds.
BATCHES = {32: 128, 64: 128, 128: 32, 256: 16}
SLOW_BATCHES = {32: 32, 64: 64, 128: 6, 256: 2}
_SLOW = ("numpy", "plain-jax", "paper")
_ROUNDS = {64: 3}


def seconds(call: Callable[[], Any], budget: float = 0.5) -> tuple[float, Any]:
    """The median time of as many calls as fit the budget, and the result."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def in_turns(calls: dict[str, Callable[[], Any]], count: int) -> dict[str, Any]:
    """The median ms for each of `count` items, and the result.

    Calls take turns, so that drift treats them alike. All but NumPy's first compile.
    """
    for name, call in calls.items():
        if name != "numpy":
            call()
    timed = {name: seconds(call, 0.2) for name, call in calls.items()}
    return {name: (1e3 * taken / count, result) for name, (taken, result) in timed.items()}


def runner(method: str, observation: Any, reference: Path | None) -> Callable[[], Any]:
    values, mask, _ = observation
    tau_s = 0.1 / (1 + SNR_DB)
    if method == "numpy":
        admm = numpy_admm if reference is None else runpy.run_path(str(reference))["admm"]
        double = np.asarray(values, complex)
        tau_h = RHO * np.linalg.norm(double, 2, axis=(1, 2))
        return lambda: admm(double, np.asarray(mask), RHO, tau_h, tau_s)
    if method == "plain-jax":
        return lambda: plain_jax_admm(values, mask, tau_s)
    return lambda: jaxmc.estimate(observation, method)


def time_methods(side: int, reference: Path | None) -> list[dict[str, Any]]:
    scenario = jaxmc.Scenario(side, side, 2, round(SAMPLING * side**2), SNR_DB)
    draws = jaxmc.simulate(jax.random.key(0), scenario, BATCHES[side])
    rows, runs = [], []
    for method in METHODS:
        count = (SLOW_BATCHES if method in _SLOW else BATCHES)[side]
        channels, batch = jax.tree.map(lambda part, count=count: part[:count], draws)
        single = runner(method, jax.tree.map(lambda part: part[:1], batch), reference)
        first, _ = seconds(single, budget=1e-9)
        alone, _ = seconds(single, budget=0.3)
        if method == "plain-jax":  # the only one that compiles anew for each batch size
            plain_jax_admm.lower(*batch[:2], 0.1).compile()
        runs.append((runner(method, batch, reference), channels))
        if method not in _SLOW:
            runs[-1][0]()  # compiles the stages that only some channels need
        rows.append(
            {
                "method": method,
                "side": side,
                "batch": count,
                "compile_s": 0 if method == "numpy" else round(max(first - alone, 0), 2),
                "ms_alone": round(1e3 * alone, 2),
            }
        )
        if jax.config.jax_compilation_cache_dir:
            del rows[-1]["compile_s"]
    # The methods take turns, so that a host whose speed drifts treats them alike.
    rounds = [[seconds(run) for run, _ in runs] for _ in range(_ROUNDS.get(side, 1))]
    for row, (_, channels), *timings in zip(rows, runs, *rounds, strict=True):
        total = statistics.median(elapsed for elapsed, _ in timings)
        row["ms_in_batch"] = round(1e3 * total / row["batch"], 3)
        row["nmse_db"] = round(float(jaxmc.nmse_db(timings[0][1], channels).mean()), 2)
        row["speed_up"] = round(rows[0]["ms_in_batch"] / row["ms_in_batch"], 2)
    return rows
