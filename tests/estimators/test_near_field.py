"""Estimates in the near field and under beam squint, on channels from the exact distances."""

import jax
import numpy as np
import pytest
from helpers import complex_normal

import jaxmc
from benchmarks.common import large_arrays
from benchmarks.common.large_arrays import error_ratios, few_paths, some_entries
from jaxmc import AntennaArray, Band
from jaxmc.estimators.readings import trial
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.wavefront_detection import bandwidth_shown, shows_curvature

LINE = AntennaArray(64, near_field=True)
BAND = Band(spacing_hz=350e6, carrier_hz=28e9)  # eight subcarriers span a tenth of the carrier
slow = pytest.mark.slow


def mean_db(estimates, channels):
    return np.mean(10 * np.log10(error_ratios(estimates, channels)))


def on_a_line(count, ranges=(60, 120)):
    rng = np.random.default_rng(0)
    channels, paths = few_paths(rng, count, (64,), ranges)
    return channels, paths, some_entries(rng, channels, 0.75, 30)


@slow
def test_paths_reach_the_bound_and_their_ranges_err_as_reported():
    channels, paths, pilots = on_a_line(60)
    details = jaxmc.estimate_details(pilots, "gridless", LINE)
    bound = np.mean(jaxmc.cramer_rao_bound_db(paths, pilots, LINE))
    assert abs(mean_db(details.estimate, channels) - bound) < 1
    scores = large_arrays.range_scores(details.paths, paths)
    assert len(scores) > 150
    assert 0.5 < np.median(np.abs(scores)) < 0.9  # 0.67 for normal errors


@slow
def test_plane_waves_cost_little_and_have_no_range():
    channels, paths, pilots = on_a_line(60, (np.inf, np.inf))
    details = jaxmc.estimate_details(pilots, "gridless", LINE)
    bound = np.mean(jaxmc.cramer_rao_bound_db(paths, pilots))
    assert mean_db(details.estimate, channels) < bound + 1
    used = np.asarray(details.paths.gains) != 0
    assert np.isinf(np.asarray(details.paths.rx_ranges)[used]).mean() > 0.95


@slow
def test_both_ends_squint_in_the_near_field_through_beams():
    rng, rx, tx = np.random.default_rng(1), (4, 6), (16,)
    channels, paths = few_paths(rng, 4, rx, (6, 12), tx, (15, 30), 8, 0.1)
    combiner, precoder = complex_normal(rng, 24, 16) / 5, complex_normal(rng, 16, 12) / 4
    values = combiner.conj().T @ channels @ precoder + 0.01 * complex_normal(rng, 4, 8, 16, 12)
    pilots = jaxmc.BeamObservation(values, combiner, precoder, 1e-4)
    arrays = AntennaArray(rx, near_field=True), AntennaArray(tx, near_field=True)
    details = jaxmc.estimate_details(pilots, "auto", *arrays, wideband=BAND)
    assert error_ratios(details.estimate, channels).max() < 1e-5
    assert abs(np.mean(details.predicted_nmse_db) - mean_db(details.estimate, channels)) < 3
    order = np.argsort(-np.abs(paths.gains), axis=1)
    for name, true in (
        ("rx_ranges", paths.rx_ranges),
        ("tx_ranges_m", paths.tx_ranges * 3e8 / 28e9),
        ("delays_s", paths.delays / 350e6),
    ):
        found = getattr(details.paths, name)[:, :3]
        assert found == pytest.approx(np.take_along_axis(true, order, 1), rel=0.02)


@slow
def test_told_nothing_auto_finds_the_near_field():
    channels, paths, pilots = on_a_line(3, (50, 70))
    with pytest.warns(UserWarning, match=r"rx_shape as AntennaArray\(\.\.\., near_field=True\)"):
        details = jaxmc.estimate_details(pilots)
    error = mean_db(details.estimate, channels)
    assert error < np.mean(jaxmc.cramer_rao_bound_db(paths, pilots, LINE)) + 3
    assert np.mean(details.predicted_nmse_db) > error - 3
    assert details.findings.tolist() == [("near-field",)] * 3
    assert details.paths.found.tolist() == [3] * 3


def test_curvature_and_squint_show_in_an_estimate_and_clusters_do_not():
    rng, line = np.random.default_rng(3), Geometry(64, 1)
    rays = rng.uniform(-1, 1, (20, 1, 3, 1)) + 0.03 * rng.normal(size=(20, 1, 3, 20))
    waves = np.exp(1j * np.pi * np.arange(64)[:, None] * rays.reshape(20, 1, 60))
    clusters, curved = waves @ complex_normal(rng, 20, 60, 1), on_a_line(20)[0]
    assert sum(shows_curvature(channel, line, True) for channel in curved) >= 17
    assert not any(shows_curvature(channel, line, True) for channel in clusters)
    for bandwidth in 0, 0.1:
        channels = few_paths(rng, 5, (64,), subcarriers=16, bandwidth=bandwidth)[0]
        shown = [bandwidth_shown(channel, Geometry(64, 1, 16)) or 0 for channel in channels]
        assert np.median(shown) == pytest.approx(bandwidth, abs=0.015)


@slow
def test_omp_takes_both_effects_and_other_methods_say_what_they_leave_out():
    rng = np.random.default_rng(4)
    channels = few_paths(rng, 2, (64,), (60, 120), subcarriers=8, bandwidth=0.1)[0]
    pilots = some_entries(rng, channels, 0.3)
    assert mean_db(jaxmc.estimate(pilots, "omp-fine", LINE, wideband=BAND), channels) < -15
    with pytest.warns(UserWarning, match="paper-5 cannot model beam squint"):
        assert mean_db(jaxmc.estimate(pilots, "paper-5", LINE, wideband=BAND), channels) < 0
    with pytest.warns(UserWarning, match="vamp cannot model the near field or beam squint"):
        jax.eval_shape(jaxmc.estimator("vamp", LINE, wideband=BAND), pilots)


@slow
def test_a_scenario_draws_ranges_and_refuses_ones_that_make_no_sense():
    link = jaxmc.Scenario(LINE, 4, 3, 100, distance=100, subcarriers=8, **_frequencies())
    paths = jaxmc.simulate_paths(jax.random.key(0), link, 8)
    assert paths.tx_ranges is None
    assert 100 <= paths.rx_ranges.min() < 120 < 180 < paths.rx_ranges.max() <= 200
    assert link.band == BAND
    for options, message in (
        ({"rx": 64, "distance": 100}, "needs an array in the near field"),
        ({"rx": LINE, "distance": 3}, "distance is in wavelengths"),
        ({"rx": LINE, "distance": 100, "model": "gaussian"}, "takes no distance"),
        (_frequencies(), "need subcarriers"),
        ({"subcarriers": 128, **_frequencies()}, "lies below the bandwidth"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxmc.Scenario(**options)


def _frequencies():
    return {"spacing_hz": BAND.spacing_hz, "carrier_hz": BAND.carrier_hz}


@slow
def test_evaluate_sweeps_the_distance_and_the_commands_draw_the_sources(command, tmp_path):
    link = "--rx 64 --tx 1 --near-field rx --pilots 48 --snr-db 30 --realizations 4"
    study = {"pilots": 48, "snr_db": 30, "realizations": 8, "distance": (60, 600)}
    rows = jaxmc.evaluate("gridless", rx=LINE, tx=1, **study).rows
    assert [row["distance"] for row in rows] == [60, 600]
    assert all(abs(row["nmse_db"] - row["bound_db"]) < 3 for row in rows)
    assert "--near-field rx" in command(f"simulate {link} --distance 60 --out p.npz")[1]
    line = "estimate p.npz --method gridless --near-field rx --out e.npz --plot e.png"
    assert command(line)[0] == 0
    with np.load(tmp_path / "e.npz") as stored:
        assert 50 < np.median(stored["path_rx_ranges"][:, 0]) < 130


@slow
def test_many_faint_rays_get_the_whole_search_and_no_other_reading(monkeypatch):
    monkeypatch.setattr(trial, "Compensated", None)  # whose trial would take half a minute
    rng = np.random.default_rng(0)
    channels = np.stack([large_arrays.gao_channel(rng) for _ in range(3)])
    pilots = large_arrays.gao_pilots(np.random.default_rng(1), channels, 32, 0)
    link = {"rx_shape": AntennaArray(256, near_field=True), "wideband": large_arrays.GAO_BAND}
    assert error_ratios(jaxmc.estimate(pilots, **link), channels).max() < 0.2
