"""`auto` just off its assumptions: wrong noise levels, faults, slips and extreme SNRs."""

import re
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import arrays_in

import jaxmc
from benchmarks.accuracy import robustness
from benchmarks.common import setups
from jaxmc import BeamObservation, Observation, Scenario

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).parents[1] / "data/mismatch"
KEY = jax.random.key(61)


def case(name):
    file = arrays_in(FOLDER / f"{name}.npz")
    channels, noise_var = file.pop("channel"), file.pop("noise_var", None)
    return channels, (Observation if "mask" in file else BeamObservation)(
        **file, noise_var=noise_var
    )


def outcome(channels, observation, *method, **options):
    """The true NMSE, the predicted one, all warnings, and the details."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        details = jaxmc.estimate_details(observation, *method, **options)
    said = " ".join(str(warning.message) for warning in caught)
    error = setups.mean_db(details.estimate, np.asarray(channels))
    return error, float(details.predicted_nmse_db.mean()), said, details


@pytest.mark.parametrize(
    ("name", "most_db", "warning"),
    [
        ("paths_control", -25.5, "^$"),
        ("beams_control", -25, "^$"),
        ("noise_halved", -24.7, "^$"),
        ("beams_noise_halved", -24.6, "^$"),
        ("beams_noise_tenth", -24.6, "contradict noise_var"),
        ("beams_minus_15_db", 0.5, "^$"),
        ("beams_0_db_noise_unknown", -14, "^$"),
        ("beams_element_errors", -15, "^$"),
        ("beams_one_dead", -30, r"Dead receive beams .*: 3 \("),
        ("beams_conjugated", -30, r"pass combiner\.conj\(\)\."),
        ("clipped", -30, "are clipped"),
        ("clusters_control", -21.1, "^$"),
        ("clusters_noise_tenfold", -19.5, "contradict noise_var"),
        ("clusters_40_db", -34.5, "^$"),
        ("clusters_60_db_all_entries", -58.5, "^$"),
        ("clusters_outliers", -17.5, "Outliers"),
        ("clusters_noisy_antenna", -17.5, r"Dead receive antennas .*: 5 \("),
    ],
)
def test_the_estimate_holds_the_prediction_is_honest_and_the_cause_is_named(name, most_db, warning):
    error, predicted, said, _ = outcome(*case(name))
    assert error < most_db
    assert predicted > error - 3
    assert re.search(warning, said)


def test_what_cannot_be_estimated_is_not_predicted_to_be():
    _, predicted, said, _ = outcome(*case("minus_15_db_noise_unknown"))
    assert predicted >= -3 and "noise and rich scattering look alike" in said


def test_a_conjugated_precoder_and_a_dead_transmit_beam_are_named():
    channels, observation = case("beams_control")
    error, _, said, _ = outcome(
        channels, observation._replace(precoder=observation.precoder.conj())
    )
    assert error < -25 and "pass precoder.conj()." in said
    clean = observation.combiner.conj().mT @ channels @ observation.precoder
    values = clean * (np.arange(20) != 7) + 0.1 * setups.normal(
        np.random.default_rng(0), *clean.shape
    )
    error, _, _, details = outcome(channels, observation._replace(values=values, noise_var=0.01))
    assert error < -30
    assert np.flatnonzero(details.dead_tx_beams.any(axis=0)).tolist() == [7]
    assert details.dead_tx.shape == (12, 32) and not details.dead_tx.any()


def test_element_errors_are_fitted_on_clusters():
    channels, rng = case("clusters_control")[0], np.random.default_rng(1)
    channels = setups.with_errors(rng, channels, 15, 1, shared=False)
    observation = setups.entries(rng, channels, 0.4, 20)
    error, predicted, *_ = outcome(channels, observation)
    assert error < setups.mean_db(jaxmc.estimate(observation, "adaptive"), channels) - 2
    assert predicted > error - 3


def test_a_distortion_that_no_model_has_raises_the_prediction_and_warns():
    channels, rng = case("paths_control")[0], np.random.default_rng(2)
    jitter = np.exp(0.3j * rng.normal(size=channels.shape))
    observation = setups.entries(rng, channels * jitter, 0.8, 35)
    error, predicted, said, _ = outcome(channels, observation)
    assert predicted > error - 2
    assert re.search("grows with the signal", said)


@pytest.mark.parametrize("snr_db", [-5, 10, 25])
def test_gaussian_predicts_its_error_on_all_entries_in_unknown_noise(snr_db):
    channels = case("clusters_control")[0][:4]
    observation = setups.entries(np.random.default_rng(3), channels, 1, snr_db)
    error, predicted, *_ = outcome(channels, observation._replace(noise_var=None), "gaussian")
    assert error < -snr_db - 2
    assert predicted == pytest.approx(error, abs=3.5)


def test_gaussian_does_not_fit_noise():
    assert outcome(*case("beams_minus_15_db"), "gaussian")[0] < 0.5


def test_few_beams_for_a_whole_band_are_not_taken_for_many():
    rx, tx = setups.sionna_panel(1, 2), setups.sionna_panel(2, 4)
    link = Scenario(rx, tx, 4, 1, model="clustered", subcarriers=16)
    channels = np.asarray(jaxmc.simulate(KEY, link, 4)[0])
    beams = (jaxmc.codebook("random", *size, key=KEY) for size in ((4, 3), (16, 4)))
    observation = jaxmc.observe_beams(KEY, channels, *beams, 20.0)
    error, predicted, *_ = outcome(channels, observation, "auto", rx, tx, wideband=True)
    assert predicted > error - 4


def test_half_a_band_that_is_recovered_draws_no_warning():
    link = Scenario(4, 16, 3, 1, subcarriers=12, delay_spread=0.03)
    channels = np.asarray(jaxmc.simulate(KEY, link, 6)[0])
    observation = setups.entries(np.random.default_rng(4), channels, 0.5, 20)
    observation.mask[:, 6:] = False
    error, predicted, said, _ = outcome(channels, observation, wideband=True)
    assert (error < -20, said) == (True, "")
    assert predicted > error - 4


@pytest.mark.parametrize("seed", sorted(range(42), key=robustness.link_of))
def test_auto_is_near_the_best_method_and_its_prediction_holds(seed):
    row = robustness.trial(seed)
    assert row["verdict"] != "miss", row


@pytest.mark.parametrize("seed", [1014, 1098])
def test_unknown_noise_far_under_the_networks_precision_costs_little(seed):
    row = robustness.trial(seed)
    assert row["snr_db"] > 50 and row["stated_over_true"] is None
    assert row["auto"] < row["gaussian"] + robustness.MOST_BEHIND_DB, row


@pytest.mark.parametrize("seed", [2029, 2185])
def test_noise_stated_above_the_power_of_unexplained_pilots_is_not_taken_for_channel(seed):
    row = robustness.trial(seed)
    assert row["snr_db"] < -10 and row["stated_over_true"] > 1
    assert row["auto"] < 0.5 and row["verdict"] == "holds", row


@pytest.mark.parametrize(("model", "most_db"), [("paths", -42), ("clustered", -30)])
def test_clipping_at_a_high_snr_is_undone(model, most_db):
    channels, seen = jaxmc.simulate(KEY, Scenario(16, 32, 3, 256, 40, model=model), 6)
    values = np.asarray(seen.values)
    clipped = seen._replace(values=values.real.clip(-1, 1) + 1j * values.imag.clip(-1, 1))
    error, predicted, said, _ = outcome(channels, clipped)
    assert error < most_db and predicted == pytest.approx(error, abs=4) and "clipped" in said


def test_noise_stated_too_high_does_not_inflate_clipped_values():
    row = robustness.trial(7020)
    assert row["fault"] == "clipped" and row["stated_over_true"] > 8
    assert row["auto"] < row["gaussian"] - 2 and row["verdict"] == "holds", row


def test_a_reading_gains_nothing_by_fitting_outliers():
    _, link, channels, observation = robustness.draw(7111)
    *_, details = outcome(channels, observation, wideband=link.band, time_varying=True)
    assert set(sum(details.findings, ())) <= {"outliers", "wrong-noise"}
    assert setups.each_db(details.estimate, channels).max() < -25


@pytest.mark.parametrize(("bits", "most_db"), [(1, -6), (2, -22), (3, -27)])
def test_few_bits_are_intervals(bits, most_db):
    draws = jaxmc.simulate(KEY, Scenario(16, 32, 2, 160, 20, adc_bits=bits), 12)
    error, predicted, said, details = outcome(*draws)
    assert error < most_db and predicted > error - 4
    assert "few bits" in said and not details.dead_rx.any()
