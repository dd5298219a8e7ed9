"""`auto` searches for paths only where that pays, and decides so from a rough sketch."""

import jax
import numpy as np
import pytest
import setups
from helpers import relative_error, slow

import jaxmc
from jaxmc import Scenario
from jaxmc.estimators.auto.auto import Auto
from jaxmc.estimators.auto.shortcut import glance
from jaxmc.link.geometry import Geometry

KEY = jax.random.key(53)


def sketches(observation, geometry):
    channels = range(len(observation.values))
    return [glance(jax.tree.map(lambda x, n=n: x[n], observation), geometry) for n in channels]


@pytest.fixture
def long_ways(monkeypatch):
    """A list that gains an entry for each channel that is searched for paths."""
    calls, long_way = [], Auto._long_way
    monkeypatch.setattr(Auto, "_long_way", lambda *given: (calls.append(1), long_way(*given))[1])
    return calls


@pytest.mark.parametrize(
    ("rx", "tx", "subcarriers"), [(16, 16, None), slow((2, 3), (4, 8), None), slow(1, 24, 20)]
)
def test_a_sketch_places_one_path_between_the_beams(rx, tx, subcarriers):
    geometry = Geometry(rx, tx, subcarriers)
    link = Scenario(rx, tx, 1, geometry.entries, 60, subcarriers=subcarriers)
    _, observation = jaxmc.simulate(KEY, link, 12)
    for sketch in sketches(observation, geometry):
        assert not sketch.scattered
        assert sketch.fit.misfit < 2e-3 * geometry.entries


@pytest.mark.parametrize(
    ("model", "paths", "share"), [("paths", 2, 0), ("clustered", 12, 1), ("gaussian", 1, 1)]
)
def test_a_sketch_tells_scattering_from_a_few_paths(model, paths, share):
    _, observation = jaxmc.simulate(KEY, Scenario(16, 16, paths, 128, 20, model=model), 60)
    found = [sketch.scattered for sketch in sketches(observation, Geometry(16, 16))]
    assert np.mean(found) == pytest.approx(share, abs=0.1)


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_a_sketch_does_not_take_unknown_noise_for_scattering(snr_db):
    _, observation = jaxmc.simulate(KEY, Scenario(64, 64, 2, 800, snr_db), 60)
    found = sketches(observation._replace(noise_var=None), Geometry(64, 64))
    assert np.mean([sketch.scattered for sketch in found]) < 0.05


@pytest.mark.slow
def test_clusters_go_the_short_way_and_many_rays_the_long_one(long_ways):
    link = {"rx": 32, "tx": 32, "pilots": 400, "snr_db": 25}
    clusters = Scenario(paths=10, model="clustered", spread_deg=8, **link)
    channels, observation = jaxmc.simulate(KEY, clusters, 20)
    estimates = jaxmc.estimate(observation)
    assert len(long_ways) <= 1
    alone = jaxmc.nmse_db(jaxmc.estimate(observation, "adaptive"), channels).mean()
    assert jaxmc.nmse_db(estimates, channels).mean() < alone
    details = jaxmc.estimate_details(observation)
    assert relative_error(details.estimate, estimates) < 1e-4
    assert details.paths.found.min() > 0

    long_ways.clear()
    channels, observation = jaxmc.simulate(KEY, Scenario(paths=9, **link), 20)
    error = jaxmc.nmse_db(jaxmc.estimate(observation), channels).mean()
    assert len(long_ways) >= 19
    assert error < jaxmc.nmse_db(jaxmc.estimate(observation, "gridless"), channels).mean() + 0.3


@pytest.mark.parametrize(
    ("letter", "most_db"), [("A", -23.2), ("B", -19.6), ("C", -21.2), ("D", -26), ("E", -24.5)]
)
@pytest.mark.optimised
@pytest.mark.slow
def test_cdl_channels_need_no_path_search(shared_channels, long_ways, letter, most_db):
    channels = setups.cdl(shared_channels, letter)
    observation = setups.entries(np.random.default_rng(0), channels, 0.3, 20)
    assert setups.mean_db(jaxmc.estimate(observation), channels) < most_db
    assert len(long_ways) <= 2


@pytest.mark.slow
def test_both_ways_give_the_same_in_stages_in_passes_and_under_jit(long_ways):
    links = (Scenario(16, 16, n, 128, 20, model=m) for n, m in ((2, "paths"), (12, "clustered")))
    batches = (jaxmc.simulate(KEY, link, 3)[1] for link in links)
    observation = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    staged = jaxmc.estimate_details(observation).estimate
    assert 0 < len(long_ways) < 6
    assert relative_error(jaxmc.estimate(observation), staged) < 1e-3
    assert relative_error(jax.jit(jaxmc.estimator("auto"))(observation), staged) < 1e-3


@pytest.mark.slow
def test_independent_entries_are_denoised_as_well_as_by_lmmse():
    link = Scenario(32, 32, pilots=1024, snr_db=0, model="gaussian")
    channels, observation = jaxmc.simulate(KEY, link, 16)
    auto, lmmse = (
        setups.mean_db(jaxmc.estimate(observation, method), np.asarray(channels))
        for method in ("auto", "lmmse")
    )
    assert auto < lmmse + 0.3
