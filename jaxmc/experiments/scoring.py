"""One scorer for all methods: each runs on the same draws, a block at a time."""

import time
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.api.running import call_in_chunks, run_estimator
from jaxmc.api.warnings import about_rank
from jaxmc.estimators.base import Estimator, run
from jaxmc.experiments.draws import DENSE_NOISE, Draws, Point
from jaxmc.experiments.methods import Compared, ComparedMethod
from jaxmc.experiments.metrics import Metrics, applied
from jaxmc.experiments.sweep import Counter
from jaxmc.link.batch import aligned
from jaxmc.link.interference import with_noise_cov
from jaxmc.link.metrics import efficiency_of_modes, mode_gains, nmse, precoded_rate
from jaxmc.runtime.chunks import map_compiled, map_matrices, taker
from jaxmc.runtime.compiling import on_compilation
from jaxmc.runtime.cores import core_count, run_on_cores
from jaxmc.runtime.processes import map_processes
from jaxmc.simulation.dense import observe_dense

# Memory holds one block of draws, however many realizations there are.
_BLOCK_ENTRIES = 2**20
_DENSE_CHUNK = 5
_MOST_COMPILERS = 4  # each takes a few hundred megabytes

Scores = dict[str, Any]


def score_point(
    point: Point, methods: Compared, realizations: int, counter: Counter, metrics: Metrics
) -> tuple[Scores, dict[str, Scores]]:
    """Per realization: what holds for all methods, and each method's scores."""
    block = max(2 * jax.local_device_count(), _BLOCK_ENTRIES // point.geometry.entries)

    def score_block(numbers: np.ndarray, warm_up: bool) -> tuple[Scores, list[Scores]]:
        draws, count = point.draw(numbers), len(numbers)
        channels, batch = draws.channels, draws.channels.shape[:-2]
        noise_var = np.broadcast_to(np.transpose(draws.observation.noise_var), batch[::-1]).T
        modes = map_compiled(_modes, None, taker(channels), count, 1)

        def scores_of(estimates: np.ndarray) -> Scores:
            take = taker((estimates, channels, modes, noise_var))
            return map_matrices(_scores, None, take, count, point.geometry.entries)

        common = scores_of(channels) | {
            "is_zero": ~channels.reshape(count, -1).any(axis=1),
            "bound_db": point.bounds_db(draws),
        }
        if warm_up:
            _compile(list(methods.values()), point, draws)
        scored = []
        for method in methods.values():
            found, seconds = _timed(method, point, draws)
            seconds /= count * jax.process_count()
            estimates = found.pop("estimate")
            if "symbol" in (point.scenario.offsets or ()):
                estimates = _in_phase(estimates, channels)
            found["seconds"] = np.full(count, seconds)
            found["metrics"] = applied(metrics, estimates, channels, noise_var)
            scored.append(found | scores_of(estimates))
            counter.tick(point, count * jax.process_count())
        return common, scored

    def compute(numbers: np.ndarray) -> tuple[Scores, list[Scores]]:
        starts = range(0, len(numbers), block)
        parts = [score_block(numbers[start : start + block], start == 0) for start in starts]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    common, scored = map_processes(compute, realizations)
    for scores in scored:
        about_rank(scores.pop("rank_sufficient", None))
    return common, dict(zip(methods, scored, strict=True))


def _in_phase(estimates: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """At the common phase that fits best, which no pilot shows."""
    overlap = (estimates.conj() * channels).reshape(len(channels), -1).sum(axis=1)
    return (estimates.T * np.exp(1j * np.angle(overlap))).T


def _timed(method: ComparedMethod, point: Point, draws: Draws) -> tuple[Scores, float]:
    """A method that compiles its stages as channels need them runs again, for a fair time."""
    start, compiled = time.perf_counter(), list[None]()
    with on_compilation(lambda: compiled.append(None)):
        found = _estimates(method, point, draws, False)
    if compiled and getattr(method.function, "_staged", False):
        start = time.perf_counter()
        _estimates(method, point, draws, False)
    return found, time.perf_counter() - start


def _compile(methods: list[ComparedMethod], point: Point, draws: Draws) -> None:
    """Run each method once, so that compilation stays out of the timing and uses every core."""
    built_in = []
    for method in methods:
        if method.alphabet is not None:  # here, or two threads might decompose the same ones
            point.dense_pilots(method.alphabet, method.unit_norm)
        if isinstance(method.function, Estimator):
            built_in.append(method)
        else:
            _estimates(method, point, draws, True)
    first = jax.tree.map(lambda part: part[:1], draws)

    def run_once(number: int) -> None:
        # From the end, where the slowest to compile usually stand.
        _estimates(built_in[-1 - number], point, first, True)

    run_on_cores(run_once, len(built_in), min(core_count(), _MOST_COMPILERS))


def _modes(_: None, channels: Array) -> Array:
    return mode_gains(channels)


def _scores(_: None, chunk: tuple[Array, ...]) -> dict[str, Array]:
    """Rates are means over a channel's snapshots and subcarriers."""
    estimates, channels, modes, noise_var = chunk
    error = _whole_nmse(estimates, channels)
    spread = error.reshape(-1, *(1,) * (noise_var.ndim - 1))
    rates = {
        "spectral_efficiency": efficiency_of_modes(modes, spread, noise_var),
        "precoded_rate": precoded_rate(estimates, channels, noise_var),
    }
    return {"nmse": error} | {n: x.reshape(len(x), -1).mean(axis=1) for n, x in rates.items()}


def _estimates(method: ComparedMethod, point: Point, draws: Draws, warm_up: bool) -> Scores:
    """The estimates, and from some methods the NMSE by iteration and whether the rank sufficed."""
    function, count, entries = method.function, len(draws.numbers), point.geometry.entries
    if method.unaware and point.scenario.noise_cov:
        draws = Point(replace(point.scenario, noise_cov=False), *point[1:]).draw(draws.numbers)
    if method.folds:
        estimates, folds = np.empty_like(draws.channels), point.fold(draws.numbers.astype(int))
        for fold in np.unique(folds):
            own = np.flatnonzero(folds == fold)
            fitted = ComparedMethod(method.folds[fold])
            estimates[own] = _estimates(fitted, point, taker(draws)(own), warm_up)["estimate"]
        return {"estimate": estimates}
    if method.alphabet is not None:
        pilots = point.dense_pilots(method.alphabet, method.unit_norm)
        shared = function, pilots, np.uint32(point.seed), point.scenario.snr_db
        take = taker((draws.numbers, draws.channels))
        return {"estimate": map_compiled(_from_dense, shared, take, count, _DENSE_CHUNK)}
    if not isinstance(function, Estimator):
        take = taker(draws.observation)
        return {"estimate": call_in_chunks(function, take, count, point.geometry, warm_up)}
    if not function._staged:
        take = taker((draws.observation, draws.channels))
        return map_matrices(_with_curve, function, take, count, entries)
    outer = len(point.geometry.outer)
    take = taker(aligned(with_noise_cov(draws.observation, function.noise_cov, outer), outer, np))
    geometry = function._geometry(draws.observation)
    return {"estimate": run_estimator(function, take, count, geometry, ("estimate",)).estimate}


def _whole_nmse(estimates: Array, channels: Array) -> Array:
    """One figure for each channel, over all of its snapshots and subcarriers."""
    shape = len(channels), -1, channels.shape[-1]
    return nmse(estimates.reshape(shape), channels.reshape(shape))


def _with_curve(estimator: Estimator, chunk: Any) -> dict[str, Array]:
    observation, channels = chunk
    outputs = run(estimator, observation, ("estimate", "iterates", "rank_sufficient"))
    if "iterates" in outputs:
        outputs["curve"] = jax.vmap(_whole_nmse, (1, None), 1)(outputs.pop("iterates"), channels)
    return outputs


def _from_dense(shared: Any, chunk: Any) -> Array:
    (estimator, pilots, seed, snr_db), (numbers, channels) = shared, chunk
    key = jax.random.fold_in(jax.random.key(seed), jnp.uint32(DENSE_NOISE))
    return estimator(observe_dense(key, channels, pilots, snr_db, first=numbers[0]))
