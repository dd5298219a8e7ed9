"""`auto` takes the cheapest route that stands, says which, and compiles no other."""

import jax
import numpy as np
import pytest
from helpers import relative_error, slow

import jaxmc
from benchmarks.common import setups
from jaxmc import Scenario
from jaxmc.estimators.paths.coarse import coarse_paths
from jaxmc.estimators.setting import prepare
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry

KEY = jax.random.key(53)


@stage
def _five_coarse_paths(setting, geometry):
    return coarse_paths(setting, geometry, 5)


def coarse_fits(observation, geometry):
    channels = range(len(observation.values))
    each = (jax.tree.map(lambda x, n=n: x[n], observation) for n in channels)
    return [_five_coarse_paths(prepare(one, geometry), geometry) for one in each]


@pytest.mark.parametrize(
    ("rx", "tx", "subcarriers"), [(16, 16, None), slow((2, 3), (4, 8), None), slow(1, 24, 20)]
)
def test_matching_pursuit_places_one_path_between_the_beams(rx, tx, subcarriers):
    geometry = Geometry(rx, tx, subcarriers)
    link = Scenario(rx, tx, 1, geometry.entries, 60, subcarriers=subcarriers)
    _, observation = jaxmc.simulate(KEY, link, 12)
    for found in coarse_fits(observation, geometry):
        assert not found.scattered
        assert found.fit.misfit < 2e-3 * geometry.entries


@pytest.mark.parametrize(
    ("model", "paths", "share"), [("paths", 2, 0), ("clustered", 12, 1), ("gaussian", 1, 1)]
)
def test_matching_pursuit_tells_scattering_from_a_few_paths(model, paths, share):
    _, observation = jaxmc.simulate(KEY, Scenario(16, 16, paths, 128, 20, model=model), 60)
    found = [each.scattered for each in coarse_fits(observation, Geometry(16, 16))]
    assert np.mean(found) == pytest.approx(share, abs=0.1)


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_matching_pursuit_does_not_take_unknown_noise_for_scattering(snr_db):
    _, observation = jaxmc.simulate(KEY, Scenario(64, 64, 2, 800, snr_db), 60)
    found = coarse_fits(observation._replace(noise_var=None), Geometry(64, 64))
    assert np.mean([each.scattered for each in found]) < 0.05


@pytest.mark.parametrize("stated_over_true", [1, 0.4])
@pytest.mark.slow
def test_noise_var_is_the_one_that_was_used(stated_over_true):
    """A fit's own error must not overrule a right variance, however many the pilots."""
    link = Scenario(16, 32, 6, 512, 20, model="clustered")
    observation = jaxmc.simulate(KEY, link, 4)[1]
    told = observation._replace(noise_var=0.01 * stated_over_true)
    used = jaxmc.estimate_details(told, "gaussian").noise_var
    np.testing.assert_allclose(used, 0.01, rtol=1e-6 if stated_over_true == 1 else 0.35)


def test_the_route_is_a_string_for_each_channel_and_details_still_pass_through_jit(small):
    nested = jax.tree.map(lambda part: part.reshape(2, 3, *part.shape[1:]), small[1])
    details = jaxmc.estimate_details(nested)
    assert details.route.tolist() == [["paths"] * 3] * 2
    assert jax.jit(lambda found: found)(details).route.shape == (2, 3)
    assert len(list(details)) == 4
    assert jaxmc.estimate_details(small[1], "gridless").route is None


def test_one_program_serves_both_calls_and_unknown_noise(compilations):
    jax.clear_caches()  # or `estimate` may do so in the middle, to make room
    _, observation = jaxmc.simulate(KEY, Scenario(12, 20, 1, 120, 20), 1)
    observation = jax.tree.map(np.asarray, observation)
    jaxmc.estimate_details(observation._replace(noise_var=None))
    compilations.clear()
    jaxmc.estimate(observation._replace(noise_var=None))
    jaxmc.estimate(observation)
    assert not compilations


@pytest.mark.slow
def test_clusters_take_the_network_route_and_many_rays_do_not():
    link = {"rx": 32, "tx": 32, "pilots": 400, "snr_db": 25}
    clusters = Scenario(paths=10, model="clustered", spread_deg=8, **link | {"snr_db": 15})
    channels, observation = jaxmc.simulate(KEY, clusters, 20)
    estimates, details = jaxmc.estimate(observation), jaxmc.estimate_details(observation)
    assert (details.route != "network").sum() <= 1
    alone = jaxmc.nmse_db(jaxmc.estimate(observation, "adaptive"), channels).mean()
    assert jaxmc.nmse_db(estimates, channels).mean() < alone
    assert relative_error(details.estimate, estimates) < 1e-4
    assert details.paths.found.min() > 0

    channels, observation = jaxmc.simulate(KEY, Scenario(paths=9, **link), 20)
    details = jaxmc.estimate_details(observation)
    assert (details.route != "network").sum() >= 19
    error = jaxmc.nmse_db(details.estimate, channels).mean()
    assert error < jaxmc.nmse_db(jaxmc.estimate(observation, "gridless"), channels).mean() + 0.3


@pytest.mark.parametrize(
    ("letter", "most_db"), [("A", -23.2), ("B", -19.6), ("C", -21.2), ("D", -26), ("E", -24.5)]
)
@pytest.mark.optimised
@pytest.mark.slow
def test_cdl_channels_need_no_path_search(shared_channels, letter, most_db):
    channels = setups.cdl(shared_channels, letter)
    observation = setups.entries(np.random.default_rng(0), channels, 0.3, 20)
    details = jaxmc.estimate_details(observation)
    assert setups.mean_db(details.estimate, channels) < most_db
    assert (details.route != "network").sum() <= 2


@pytest.mark.optimised
@pytest.mark.slow
def test_a_lone_channel_is_compiled_in_a_hurry_and_gives_the_same(small):
    alone = jaxmc.estimate_details(jax.tree.map(lambda part: part[:1], small[1]))
    pair = jaxmc.estimate_details(jax.tree.map(lambda part: part[np.zeros(2, int)], small[1]))
    assert alone.route[0] == pair.route[0]
    assert relative_error(alone.estimate[0], pair.estimate[0]) < 1e-4


@pytest.mark.slow
def test_each_route_gives_the_same_in_stages_and_under_jit():
    kinds = (2, "paths", 20), (12, "clustered", 20), (2, "clustered", 45)
    links = (Scenario(16, 16, n, 128, snr_db, model=model) for n, model, snr_db in kinds)
    batches = (jaxmc.simulate(KEY, link, 3)[1] for link in links)
    observation = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    staged = jaxmc.estimate_details(observation)
    assert set(staged.route) == {"paths", "network", "posterior"}
    assert relative_error(jaxmc.estimate(observation), staged.estimate) < 1e-6
    assert relative_error(jax.jit(jaxmc.estimator("auto"))(observation), staged.estimate) < 1e-3


@pytest.mark.slow
def test_independent_entries_are_denoised_as_well_as_by_lmmse():
    link = Scenario(32, 32, pilots=1024, snr_db=0, model="gaussian")
    channels, observation = jaxmc.simulate(KEY, link, 16)
    auto, lmmse = (
        setups.mean_db(jaxmc.estimate(observation, method), np.asarray(channels))
        for method in ("auto", "lmmse")
    )
    assert auto < lmmse + 0.3
