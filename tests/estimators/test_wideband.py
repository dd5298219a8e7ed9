import warnings

import jax
import numpy as np
import pytest

import jaxmc
from benchmarks.common import setups
from jaxmc import Observation, Scenario

KEY = jax.random.key(31)
LINK = Scenario(8, 32, 3, 400, 20, subcarriers=32, delay_spread=0.03)


@pytest.mark.parametrize(
    ("shape", "cause"), [((8, 32), "subcarriers, rx, tx"), ((10**5, 8, 32), "the limit is 16,384")]
)
def test_a_band_that_is_missing_or_too_wide_is_refused_at_once(compilations, shape, cause):
    observation = Observation(np.broadcast_to(np.complex64(1), shape), np.ones((8, 32), bool))
    with pytest.raises(ValueError, match=cause):
        jaxmc.estimate(observation, "ls", wideband=True)
    assert not compilations


@pytest.mark.slow
def test_auto_reaches_the_wideband_bound_and_finds_the_delays():
    (channels, observation), paths = (
        f(KEY, LINK, 16) for f in (jaxmc.simulate, jaxmc.simulate_paths)
    )
    details = jaxmc.estimate_details(observation, wideband=True)
    bound = jaxmc.cramer_rao_bound_db(paths, observation).mean()
    assert setups.mean_db(details.estimate, np.asarray(channels)) < bound + 1.5
    strongest = np.asarray(paths.delays)[np.arange(16), np.abs(paths.gains).argmax(axis=1)]
    assert np.median(np.abs(details.paths.delays[:, 0] - strongest)) < 1e-3


@pytest.mark.slow
def test_a_comb_is_filled_in_and_its_aliases_are_named_where_delays_are_late():
    channels = np.asarray(jaxmc.simulate(KEY, LINK, 8)[0])
    observation = setups.entries(np.random.default_rng(0), channels, 0.2, 20)
    comb = observation.mask & (np.arange(32) % 2 == 0)[:, None, None]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The pilots of [12] of 8 channels lie on a comb")
        estimates = jaxmc.estimate(observation._replace(mask=comb), wideband=True)
    assert setups.mean_db(estimates, channels) < -30
    late = observation.values * np.exp(-2j * np.pi * 0.3 * np.arange(32))[:, None, None]
    with pytest.warns(UserWarning, match="comb of subcarriers, which aliases delays"):
        jaxmc.estimate(observation._replace(values=late, mask=comb), wideband=True)


@pytest.mark.slow
def test_guard_bands_and_a_timing_offset_cost_little():
    ramp = np.exp(-2j * np.pi * 0.37 * np.arange(32))[:, None, None]
    channels = np.asarray(jaxmc.simulate(KEY, LINK, 8)[0]) * ramp
    observation = setups.entries(np.random.default_rng(0), channels, 0.06, 20)
    observation.mask[:, [0, 1, 2, 16, 30, 31]] = False
    assert setups.mean_db(jaxmc.estimate(observation, wideband=True), channels) < -30


@pytest.mark.slow
def test_many_rays_between_planes_are_near_the_bound_in_stages_and_under_jit():
    link = Scenario((2, 2), (2, 4), 14, 400, 30, subcarriers=32, delay_spread=0.1)
    (channels, observation), paths = (
        f(KEY, link, 6) for f in (jaxmc.simulate, jaxmc.simulate_paths)
    )
    details = jaxmc.estimate_details(observation, "auto", link.rx, link.tx, wideband=True)
    error = setups.mean_db(details.estimate, np.asarray(channels))
    assert error < jaxmc.cramer_rao_bound_db(paths, observation, link.rx, link.tx).mean() + 1.5
    assert details.predicted_nmse_db.mean() == pytest.approx(error, abs=3)
    traced = jax.jit(jaxmc.estimator("auto", link.rx, link.tx, wideband=True))(observation)
    assert setups.mean_db(traced, np.asarray(channels)) == pytest.approx(error, abs=0.3)


def error_on_a_band(folder, name, method="auto"):
    channels, link = setups.wideband(folder, name)
    observation = setups.entries(np.random.default_rng(1), channels, 0.1, 20)
    return setups.mean_db(jaxmc.estimate(observation, method, *link, wideband=True), channels)


@pytest.mark.parametrize(("name", "most_db"), [("cdl_c", -18.2), ("umi", -16.6), ("office", -29)])
@pytest.mark.slow
def test_sionnas_bands(shared_channels, name, most_db):
    assert error_on_a_band(shared_channels, name) < most_db


@pytest.mark.slow
def test_auto_on_a_band_beats_the_narrowband_network_on_it(shared_channels):
    narrowband = error_on_a_band(shared_channels, "cdl_c", jaxmc.load_model("adaptive"))
    assert error_on_a_band(shared_channels, "cdl_c") < narrowband


@pytest.mark.parametrize(
    ("name", "most_db"), [("line", -18.8), ("plane", -17), ("distributed", -17.5)]
)
@pytest.mark.slow
def test_measured_channels_with_an_unknown_array(shared_channels, name, most_db):
    channels = setups.leuven(shared_channels, name)
    observation = setups.entries(np.random.default_rng(2), channels, 0.1, 20)
    details = jaxmc.estimate_details(observation, wideband=True)
    error = setups.mean_db(details.estimate, channels)
    assert error < most_db
    assert details.predicted_nmse_db.mean() == pytest.approx(error, abs=3)
