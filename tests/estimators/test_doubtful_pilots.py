"""Never confidently wrong: regular pilots, faults and a wrong noise level."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import arrays_in, complex_normal

import jaxmc
from benchmarks.common import setups
from jaxmc import Observation

HARD = Path(__file__).parents[1] / "data/hard"
MOST_DB = {"auto": 0.5, "adaptive": 0.5, "fast": 0.5, "gridless": 3}


def hard(name):
    file = arrays_in(HARD / f"{name}.npz")
    return file["channel"], Observation(file["values"], file["mask"], file["noise_var"])


def test_a_masked_array_keeps_its_mask(small):
    values, mask, noise_var = small[1]
    masked = Observation(np.ma.array(np.where(mask, values, 7), mask=~mask), mask | True, noise_var)
    np.testing.assert_array_equal(jaxmc.estimate(masked, "ls"), jaxmc.estimate(small[1], "ls"))


@pytest.mark.parametrize("method", MOST_DB)
@pytest.mark.parametrize("name", ["comb", "checkerboard", "corner", "one_row"])
@pytest.mark.slow
def test_a_regular_mask_is_named_and_its_error_foreseen(name, method):
    channels, observation = hard(name)
    with pytest.warns(UserWarning, match="regular mask.*random entries"):
        details = jaxmc.estimate_details(observation, method)
    error = setups.mean_db(details.estimate, channels)
    assert error < MOST_DB[method]
    assert details.predicted_nmse_db.mean() > error - 5
    if name == "comb" and details.paths is not None:
        assert details.paths.aliased[:, 0].all()


def draw_mask(rng):
    rows, columns = np.indices((16, 32))
    a, b, step = rng.integers(1, 5), rng.integers(1, 5), rng.integers(2, 7)
    height, width = rng.integers(1, 17), rng.integers(2, 33)
    kinds = [
        (a * rows + b * columns) % step == 0,
        (rows % a == 0) & (columns % step == 0),
        (rows < height) & (columns >= 32 - width),
        (rows < height) & (rng.random((16, 32)) < 0.5),
        (rows == rng.integers(16)) | (columns == rng.integers(32)),
        columns == rng.integers(32),
        (rows // a + columns // step) % 2 == 0,
        np.abs(2 * rows - columns) < step,
        (rng.random((16, 1)) < 0.6) & (rng.random(32) < 0.6),
        rng.random((16, 32)) < rng.uniform(0.02, 0.6),
    ]
    return kinds[rng.integers(len(kinds))]


def draw_beams(rng, elements, count):
    narrow = np.asarray(jaxmc.codebook("dft", elements, elements))
    kinds = [
        narrow[:, :count],
        narrow[:, ::2][:, :count],
        np.eye(elements)[:, ::2][:, :count],
        complex_normal(rng, elements, count) * rng.lognormal(size=count),
        complex_normal(rng, elements, 2) @ complex_normal(rng, 2, count),
    ]
    return kinds[rng.integers(len(kinds))]


@pytest.mark.parametrize("seed", [*range(24), 32, 52, 53, 62, 71, 90])
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_no_pilots_make_a_method_diverge_or_underestimate_its_error(seed):
    rng = np.random.default_rng(seed)
    channels = setups.few_paths(rng, 8, 16, 32, rng.integers(1, 6))
    snr_db = rng.uniform(5, 30)
    if seed % 3:
        observation = setups.entries(rng, channels, 1, snr_db)._replace(mask=draw_mask(rng))
    else:
        beams = draw_beams(rng, 16, 8), draw_beams(rng, 32, 12)
        observation = jaxmc.observe_beams(jax.random.key(seed), channels, *beams, snr_db)
    for method, most_db in MOST_DB.items():
        details = jaxmc.estimate_details(observation, method)
        error = setups.mean_db(details.estimate, channels)
        assert error < most_db, method
        assert details.predicted_nmse_db.mean() > error - 5, method


@pytest.mark.parametrize(
    ("name", "cause"),
    [("outlier", "Outliers"), ("dead_antenna", "Dead receive.*: 5 "), ("noise_in_db", "in dB")],
)
@pytest.mark.slow
def test_a_fault_is_named_and_costs_little(name, cause):
    channels, observation = hard(name)
    with pytest.warns(UserWarning, match=cause):
        details = jaxmc.estimate_details(observation)
    live = np.arange(16) != 5
    control = setups.mean_db(jaxmc.estimate(hard("control")[1]), hard("control")[0])
    assert setups.mean_db(np.asarray(details.estimate)[:, live], channels[:, live]) < control + 3
    expected = np.abs(observation.values) > 20
    np.testing.assert_array_equal(details.outliers, expected)
    np.testing.assert_array_equal(details.dead_rx.any(axis=0), ~live & (name == "dead_antenna"))
    assert np.median(details.noise_var) == pytest.approx(0.01, rel=0.3)


@pytest.mark.slow
def test_antennas_in_a_fade_are_not_dead():
    """Two paths cancel at one end of the array, which the first rough fit does not know."""
    rng, (rx, tx) = np.random.default_rng(15), np.indices((64, 64))
    channel = np.exp(1j * (0.7 * rx - 1.9 * tx)) * (1 - 0.9 * np.exp(0.025j * rx + 0.002j * tx))
    mask = rng.random(channel.shape) < 0.2
    noise = 0.0224 * (rng.normal(size=mask.shape) + 1j * rng.normal(size=mask.shape))
    details = jaxmc.estimate_details(Observation(mask * (channel + noise), mask, 1e-3))
    assert not np.any(details.dead_rx)
    assert jaxmc.nmse_db(details.estimate, channel) < -40


@pytest.mark.parametrize("stated", [0.0, 1e-6])
@pytest.mark.slow
def test_a_noise_level_far_too_low_is_replaced(stated):
    channels, observation = hard("control")
    with pytest.warns(UserWarning, match="contradict noise_var"):
        estimates = jaxmc.estimate(observation._replace(noise_var=stated))
    assert setups.mean_db(estimates, channels) < -31


@pytest.mark.slow
def test_clean_data_rarely_draws_a_warning():
    rng, warned = np.random.default_rng(0), []
    channels, _ = jaxmc.simulate(
        jax.random.key(4), jaxmc.Scenario(16, 32, 3, 1, model="mixed"), 600
    )
    for batch in setups.unit(np.asarray(channels)).reshape(150, 4, 16, 32):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jaxmc.estimate(setups.entries(rng, batch, rng.uniform(0.15, 0.7), rng.uniform(0, 30)))
        warned += [str(warning.message) for warning in caught]
    assert len(warned) <= 1, warned


@pytest.mark.slow
def test_paths_carry_their_true_uncertainty():
    link, key = jaxmc.Scenario(16, 32, 1, 150, 10), jax.random.key(2)
    found = jaxmc.estimate_details(jaxmc.simulate(key, link, 200)[1], "gridless").paths
    true = jaxmc.simulate_paths(key, link, 200).tx_angles[:, 0]
    inside = (np.abs(true) < 1) & (found.found == 1)[:, None]
    scores = np.asarray((found.tx_angles[:, 0] - true) / found.tx_angle_std[:, 0])[inside]
    assert scores.std() == pytest.approx(1, abs=0.25)
    assert not found.aliased.any()
