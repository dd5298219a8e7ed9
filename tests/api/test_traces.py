"""The traces that `jaxmc estimate` keeps between runs."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.api.traces import kept
from jaxmc.link.geometry import Geometry
from jaxmc.link.paths import Paths
from jaxmc.link.sensing.entries import Entries

VALUES = np.arange(4, dtype=np.float32)


@pytest.fixture
def run(tmp_path):
    """Call a stage as a new process would: its result, and whether it had to be traced."""
    traces = []

    def stage(values, geometry, *, factor=1):
        traces.append(1)
        gains = values * factor * geometry.rx.gains.real.sum()
        return Paths(gains, values, None, delays=-values), [Entries(jnp.cos(values)), {"a": values}]

    def call(values=VALUES, last_gain=1, folder=tmp_path, **options):
        array = jaxmc.AntennaArray(2000).with_gains(np.append(np.ones(1999), last_gain))
        traces.clear()
        program = jax.jit(kept(folder, stage), static_argnames="factor")
        return program(values, Geometry(array, 2), **options), bool(traces)

    return call


def test_a_kept_trace_gives_the_same_tree(run):
    (first, traced), (second, traced_again) = run(), run()
    assert (traced, traced_again) == (True, False)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    np.testing.assert_array_equal(second[0].gains, 2000 * VALUES)
    np.testing.assert_array_equal(second[0].delays, -VALUES)


@pytest.mark.parametrize(
    ("change", "last"),
    [({"last_gain": 2}, 6003), ({"factor": 2}, 12000), ({"values": VALUES[:3]}, 4000)],
)
def test_other_constants_and_shapes_are_traced_anew(run, change, last):
    run()
    (paths, _), traced = run(**change)
    assert (traced, paths.gains[-1]) == (True, last)


def test_a_damaged_trace_is_replaced_and_a_missing_folder_harms_nothing(run, tmp_path):
    run()
    (entry,) = tmp_path.glob("*-trace")
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [run()[1], run()[1]] == [True, False]
    assert run(folder=entry / "not a folder")[0][0].gains[-1] == 6000


@pytest.mark.parametrize(
    "wrapped",
    [
        lambda values: jaxmc.Observation(values.reshape(2, 2), values.reshape(2, 2) > 0),
        lambda values: (values, Geometry(4, 2)),
        lambda values: collections.OrderedDict(a=values),
    ],
)
def test_a_tree_that_no_file_can_hold_is_traced_each_time(tmp_path, wrapped):
    found = jax.jit(kept(tmp_path, wrapped))(VALUES)
    assert jax.tree.structure(found) == jax.tree.structure(wrapped(VALUES))
    np.testing.assert_array_equal(jax.tree.leaves(found)[0].ravel(), VALUES)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_command_fits_offsets_with_kept_traces(launch, tmp_path, small):
    np.savez(tmp_path / "in.npz", **small[1]._asdict())
    process = launch("estimate in.npz --method gridless --offsets antenna --out e.npy")
    errors = process.communicate(timeout=240)[1]
    assert process.returncode == 0, errors
    assert jaxmc.nmse_db(np.load(tmp_path / "e.npy"), small[0]).mean() < -18


@pytest.mark.slow
def test_a_second_command_traces_nothing_and_writes_the_same(launch, tmp_path, small):
    np.savez(tmp_path / "in.npz", **small[1]._asdict())
    cache, stamps = tmp_path / "cache", []
    for out in "first.npy", "second.npy":
        process = launch(f"estimate in.npz --out {out}", JAX_COMPILATION_CACHE_DIR=str(cache))
        assert process.communicate(timeout=240)[1] == ""
        stamps.append({path: path.stat().st_mtime_ns for path in cache.glob("*-trace")})
        np.testing.assert_allclose(np.load(tmp_path / out), jaxmc.estimate(small[1]), atol=1e-4)
    assert stamps[0] == stamps[1] != {}
