"""This checkout against an earlier one, each in a process of its own, on the same pilots."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.common.spread import DRAWS, Row, with_spread
from benchmarks.speed.timing import SNR_DB
from jaxmc import Scenario

ROOT = Path(__file__).resolve().parents[2]
_PAPER = Scenario(64, 64, 2, 800, SNR_DB)
_CLUSTERS = Scenario(16, 64, 6, 307, SNR_DB, model="clustered")
# Each link, with the channels in a batch for each method.
_LINKS = {
    "64x64, 2 paths, 800 entries": (
        _PAPER,
        {"paper": 32, "unrolled": 32, "fast": 128, "auto": 128},
    ),
    "16x64, 6 clusters, 307 entries": (_CLUSTERS, {"auto": 32}),
}


def _save_draw(path: Path, name: str, count: int, draw: int) -> None:
    channels, pilots = jaxmc.simulate(jax.random.key(draw), _LINKS[name][0], count)
    np.savez(path, channels=channels, **pilots._asdict())


def _worker(checkout: Path) -> Any:
    env = os.environ | {"PYTHONPATH": str(checkout)}
    if cache := jax.config.jax_compilation_cache_dir:
        env["JAX_COMPILATION_CACHE_DIR"] = cache
        env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, Path(__file__).with_name("earlier_worker.py")]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=env, **pipes)


def _ask(workers: list[Any], path: Path, method: str) -> list[list[float]]:
    for worker in workers:
        print(json.dumps([str(path), method]), file=worker.stdin, flush=True)
    return [json.loads(worker.stdout.readline()) for worker in workers]


def time_against(earlier: Path) -> Iterator[Row]:
    """Five draws, on each of which the two take turns. `time_ratio` is now over earlier."""
    with contextlib.ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "pilots.npz"
        workers = [stack.enter_context(_worker(checkout)) for checkout in (ROOT, earlier)]
        for name, (_, counts) in _LINKS.items():
            for method, count in counts.items():
                turns = []
                for draw in range(DRAWS):
                    _save_draw(path, name, count, draw)
                    if not draw or method == "auto":  # whose stages compile as channels need them
                        _ask(workers, path, method)
                    turns.append([_ask([worker], path, method)[0] for worker in workers])
                (ms, nmse_db), (earlier_ms, earlier_db) = np.moveaxis(turns, 0, -1)
                figures = {"ms": ms, "earlier_ms": earlier_ms, "time_ratio": ms / earlier_ms}
                figures |= {"nmse_db": nmse_db, "loss_db": nmse_db - earlier_db}
                row = {"link": name, "method": method, "batch": count}
                yield with_spread(row | figures, digits=3)
