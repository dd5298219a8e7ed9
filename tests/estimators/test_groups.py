"""Staged estimators on an accelerator, which the CPU stands in for."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from benchmarks.common import setups
from jaxmc.estimators import groups
from jaxmc.estimators.stages import first_of, one_of, repeat, stage, when
from jaxmc.runtime import chunks


@pytest.fixture
def waits(monkeypatch):
    """A list that gains an entry whenever the host waits for a decision."""
    seen, flags = [], groups._flags
    monkeypatch.setattr(groups, "_flags", lambda condition: seen.append(1) or flags(condition))
    return seen


@stage
def _halved(number, divisor):
    return when(number > 50, lambda: number // divisor + 1, lambda: number // divisor)


@stage
def _tripled(number, *, more=0):
    return 3 * number + more


def _decide(number):
    def step(value):
        return first_of(
            value % 2 == 0,
            lambda: (_halved(value, np.int32(2)), value % 3 != 0),
            lambda: _tripled(value, more=1),
        )

    last = repeat(step, number, lambda found: (found % 5 != 0, found), 2)
    return one_of(number % 4, [lambda: last, lambda: -last, lambda: np.int32(7)])


@pytest.mark.parametrize(("count", "size"), [(1, 2), (5, 8), (64, 64)])
def test_each_channel_of_a_group_gets_what_it_would_alone(count, size):
    numbers = np.random.default_rng(count).integers(1, 100, size, np.int32)
    found = groups.in_groups(_decide, numbers, count)
    np.testing.assert_array_equal(found[:count], [_decide(x) for x in numbers[:count]])


def test_a_stage_runs_once_for_its_group_and_for_no_other_channel():
    calls = []

    @stage
    def logged(number):
        jax.debug.callback(lambda x: calls.append(int(x)), number)
        return jnp.negative(number)

    def solve(number):
        return when(number % 16 == 3, lambda: logged(number), lambda: number)

    jax.block_until_ready(groups.in_groups(solve, np.arange(128, dtype=np.int32), 64))
    jax.effects_barrier()
    assert set(calls) == {3, 19, 35, 51} and len(calls) == 8


def test_the_waits_do_not_grow_with_the_batch(waits):
    counts = []
    for repeats in 1, 16:
        groups.in_groups(_decide, np.tile(np.arange(1, 33, dtype=np.int32), repeats), 32 * repeats)
        counts.append(len(waits) - sum(counts))
    assert counts[0] == counts[1] > 0


@pytest.mark.slow
def test_auto_on_an_accelerator_groups_a_mixed_batch_by_route(monkeypatch, waits):
    def draw(model, paths, snr_db):
        link = jaxmc.Scenario(16, 16, paths, 128, snr_db, model=model)
        return jax.tree.map(np.asarray, jaxmc.simulate(jax.random.key(4), link, 2))

    parts = draw("paths", 2, 20), draw("clustered", 8, 10), draw("clustered", 2, 40)
    channels, pilots = jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
    pilots.values[0][tuple(np.argwhere(pilots.mask[0])[5])] = 30
    with warnings.catch_warnings(action="ignore"):
        alone = jaxmc.estimate_details(pilots)
        monkeypatch.setattr(chunks, "on_cpu", lambda: False)
        monkeypatch.setattr(chunks, "_accelerator_chunk", lambda *_: 15)  # one compilation
        together = jaxmc.estimate_details(pilots)
        for_six = len(waits)
        jaxmc.estimate_details(jax.tree.map(lambda x: np.resize(x, (15, *x.shape[1:])), pilots))
    assert 0 < for_six == len(waits) - for_six < 40
    assert set(alone.route) == {"paths", "network", "posterior"}
    np.testing.assert_array_equal(together.route, alone.route)
    np.testing.assert_array_equal(together.outliers, alone.outliers)
    assert alone.outliers[0].sum() == 1
    errors = [setups.each_db(found.estimate, channels) for found in (together, alone)]
    np.testing.assert_allclose(*errors, atol=0.2)
