"""Simulated links that move."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import channel_of, complex_normal, relative_error, slow
from scipy.special import j0

import jaxmc
from jaxmc import Scenario

KEY = jax.random.key(3)


@pytest.mark.parametrize("subcarriers", [None, 3])
def test_each_path_turns_by_its_doppler_shift(subcarriers):
    scenario = Scenario(4, 3, 3, 10, 10, snapshots=5, doppler=0.2, subcarriers=subcarriers)
    channels, observation = jaxmc.simulate(KEY, scenario, 2)
    paths = jax.tree.map(lambda x: np.asarray(x)[1], jaxmc.simulate_paths(KEY, scenario, 2))
    turns = 4 * paths.dopplers - (2 * paths.delays if subcarriers else 0)
    expected = channel_of(paths.gains * np.exp(2j * np.pi * turns), *list(paths)[1:], (4,), (3,))
    assert relative_error(channels[1, 4, 2] if subcarriers else channels[1, 4], expected) < 1e-5
    assert 0 < np.abs(paths.dopplers).max() <= 0.2
    assert (observation.mask.reshape(2, -1).sum(axis=1) == 10).all()
    still = jaxmc.simulate(KEY, dataclasses.replace(scenario, snapshots=None, doppler=None), 2)[0]
    assert relative_error(channels[:, 0], still) < 1e-5


@pytest.mark.parametrize(
    ("model", "subcarriers"),
    [("authors", None), ("clustered", None), ("gaussian", 2), slow("mixed", 2)],
)
def test_every_model_fades_with_jakes_spectrum(model, subcarriers):
    link = {"model": model, "subcarriers": subcarriers, "snapshots": 12, "doppler": 0.1}
    channels = np.asarray(jaxmc.simulate(KEY, Scenario(2, 2, 3, 8, **link), 1500)[0])
    series = np.moveaxis(channels, 1, 0).reshape(12, -1)
    correlation = series @ series[0].conj() / np.vdot(series[0], series[0])
    np.testing.assert_allclose(correlation, j0(2 * np.pi * 0.1 * np.arange(12)), atol=0.07)


def test_the_rays_of_a_narrow_cluster_share_their_shift():
    scenario = Scenario(4, 4, 6, 8, model="clustered", spread_deg=1, snapshots=4, doppler=0.1)
    clusters = np.asarray(jaxmc.simulate_paths(KEY, scenario, 1).dopplers)[0, :-1].reshape(6, -1)
    assert 0 < clusters.std(axis=1).max() < 0.003 < 0.02 < clusters.mean(axis=1).std()


def test_own_channels_are_observed_and_scored_whole():
    rng, whole = np.random.default_rng(0), {"wideband": jaxmc.Band(), "time_varying": True}
    channels = complex_normal(rng, 2, 5, 3, 4, 3) * np.arange(1, 6).reshape(5, 1, 1, 1)
    observation = jaxmc.observe(KEY, channels, 30, 10, **whole)
    assert (observation.mask.reshape(2, -1).sum(axis=1) == 30).all()
    combiners = complex_normal(rng, 2, 5, 4, 2)  # one for each snapshot
    beams = jaxmc.observe_beams(KEY, channels, combiners, None, np.inf, **whole)
    expected = np.einsum("ntrb,ntkrs->ntkbs", combiners.conj(), channels)
    assert relative_error(beams.values, expected) < 1e-5
    assert beams.noise_var.shape == (2,)
    errors = [20 * np.log10(relative_error(h + 0.1, h)) for h in channels]
    np.testing.assert_allclose(jaxmc.nmse_db(channels + 0.1, channels, **whole), errors, atol=1e-3)
    with pytest.raises(ValueError, match=r"\(..., snapshots, subcarriers, rx, tx\)"):
        jaxmc.nmse_db(channels[0, 0], channels[0, 0], **whole)


@pytest.mark.parametrize(
    ("motion", "cause"),
    [
        ({"doppler": 0.1}, "needs snapshots"),
        ({"snapshots": 0}, "snapshots must be a whole number"),
        ({"snapshots": 8, "doppler": 280}, "cycles per snapshot"),
        ({"snapshots": 8, "doppler": [0.1, 0.2]}, "one number"),
        ({"snapshots": 8, "doppler": -0.1}, "zero or positive"),
        ({"snapshots": 4096}, "Split the series"),
    ],
)
def test_impossible_motion_is_refused(motion, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(**motion)
