"""The shipped estimators' claims, on fewer draws than results/ uses and on other seeds."""

import jax
import numpy as np
import pytest
from helpers import channel_of, random_mask, relative_error, slow

import jaxmc
from jaxmc import Observation, Scenario

KEY = jax.random.key(77)


def scores(methods, **options):
    rows = jaxmc.evaluate(methods, seed=77, **options).rows
    return {row["method"]: row["nmse_db"] for row in rows}


@pytest.mark.parametrize(
    ("pilots", "snr_db"), [slow(400, 0), slow(400, 30), slow(1200, 0), slow(1200, 30)]
)
def test_learned_models_beat_the_paper_at_the_grids_corners(pilots, snr_db):
    methods = "paper,unrolled,fast,adaptive"
    found = scores(methods, pilots=pilots, snr_db=snr_db, realizations=24)
    assert found["unrolled"] < found["paper"] - 2
    assert found["fast"] < found["paper"] - 6
    assert found["adaptive"] < found["paper"] - 12


@pytest.mark.parametrize(
    ("paths", "pilots", "snr_db", "draws", "margin"),
    [(2, 400, 0, 150, 1), (2, 800, 10, 100, 1), (2, 1200, 30, 100, 1), (8, 1200, 20, 24, 2)],
)
@pytest.mark.slow
def test_auto_reaches_the_bound(paths, pilots, snr_db, draws, margin):
    scenario = Scenario(64, 64, paths, pilots, snr_db)
    channels, observation = jaxmc.simulate(KEY, scenario, draws)
    bound = jaxmc.cramer_rao_bound_db(jaxmc.simulate_paths(KEY, scenario, draws), observation)
    known = jaxmc.nmse_db(jaxmc.estimate(observation), channels).mean()
    assert known < bound.mean() + margin
    blind = jaxmc.estimate_details(observation._replace(noise_var=None))
    errors = jaxmc.nmse_db(blind.estimate, channels)
    assert errors.mean() < known + 1.5
    assert np.median(blind.noise_var) == pytest.approx(10 ** (-snr_db / 10), rel=0.2)
    assert np.median(np.abs(blind.predicted_nmse_db - errors)) < 2


@pytest.mark.parametrize("model", ["clustered", "gaussian"])
@pytest.mark.parametrize(("pilots", "snr_db"), [(100, 0), (100, 30), (500, 15), (1024, 30)])
@pytest.mark.slow
def test_auto_holds_up_on_rich_scattering(model, pilots, snr_db):
    link = {"rx": 32, "tx": 32, "model": model, "paths": 20, "spread_deg": 15, "realizations": 16}
    found = scores("paper,auto", pilots=pilots, snr_db=snr_db, **link)
    assert found["auto"] < min(found["paper"] + 0.3, 0)


@pytest.mark.parametrize(
    ("name", "pilots"),
    [
        ("nist_60ghz_32x32.npy", 307),
        ("H_16x64_MIMO_CDL_B_ULA_test.mat", 512),
    ],
)
@pytest.mark.slow
def test_auto_on_other_peoples_channels(shared_channels, name, pilots):
    methods = "paper,adaptive,gridless,auto"
    found = scores(methods, channels=shared_channels / name, pilots=pilots, snr_db=20)
    assert found["auto"] < found["paper"] - 4
    assert found["auto"] < min(found["adaptive"], found["gridless"]) + 0.5


def test_the_predicted_error_holds_on_a_full_mask(small):
    noise = jaxmc.observe(KEY, np.zeros_like(small[0]), 256, 0.0).values
    details = jaxmc.estimate_details(jaxmc.observe(jax.random.key(1), noise, 256, 25.0))
    errors = jaxmc.nmse_db(details.estimate, noise)
    np.testing.assert_allclose(details.predicted_nmse_db, errors, atol=1.5)


@pytest.mark.parametrize(("rx", "tx"), [((16,), (16,)), slow((3, 4), (4, 4)), slow((1,), (48,))])
def test_gridless_returns_the_paths(rx, tx):
    gains = np.array([2 - 1j, 0.8j, -0.3])
    arrivals = np.array([[0.3, -0.5], [-1.0, 0.2], [0.75, 0.9]])[:, : len(rx)] * (rx != (1,))
    departures = np.array([[-0.2, 0.6], [0.5, -0.7], [1.1, 0.1]])[:, : len(tx)]
    channel = channel_of(gains, arrivals, departures, rx, tx)
    mask = random_mask(np.random.default_rng(0), channel.shape, channel.size * 0.7)
    details = jaxmc.estimate_details(Observation(channel, mask), "gridless", rx, tx)
    assert details.paths.found == 3
    assert relative_error(details.estimate, channel) < 1e-4
    for found, expected in zip(details.paths, (gains, arrivals, departures), strict=True):
        np.testing.assert_allclose(found[:3], expected, atol=1e-3)


@pytest.mark.parametrize("noise_var", [1.0, None])
def test_gridless_rarely_finds_a_path_in_noise(noise_var):
    noise = jaxmc.observe(KEY, np.zeros((300, 16, 16), np.complex64), 128, 0.0)
    found = jaxmc.estimate_details(noise._replace(noise_var=noise_var), "gridless").paths.found
    assert np.mean(found > 0) < 0.04


@pytest.mark.parametrize(("rx", "tx"), [(8, 8), ((4, 4), (2, 8)), (200, 24)])
@pytest.mark.slow
def test_one_adaptive_model_serves_other_arrays_and_unknown_noise(rx, tx):
    entries = int(np.prod(rx) * np.prod(tx))
    channels, observation = jaxmc.simulate(KEY, Scenario(rx, tx, 2, entries // 2, 20), 16)
    details = jaxmc.estimate_details(observation._replace(noise_var=None), "adaptive", rx, tx)
    assert jaxmc.nmse_db(details.estimate, channels).mean() < -18
    assert np.median(10 * np.log10(details.noise_var)) == pytest.approx(-20, abs=3)
