import jax
import numpy as np
import pytest

import jaxmc
from benchmarks.common import setups

pytestmark = pytest.mark.slow


def error_of(channels, rng, *link, method="auto"):
    estimates = jaxmc.estimate(setups.entries(rng, channels, 0.3, 20), method, *link)
    return setups.mean_db(estimates, channels)


@pytest.mark.parametrize(
    ("level", "most_db"), list(zip(setups.ERROR_LEVELS, (-25, -23, -22, -18), strict=True))
)
def test_auto_fits_element_errors_on_single_channels(level, most_db):
    rng = np.random.default_rng(1)
    channels = setups.with_errors(rng, setups.few_paths(rng, 24, 32, 32), *level, shared=False)
    assert error_of(channels, rng) < most_db


@pytest.mark.parametrize("level", [(0, 0), setups.ERROR_LEVELS[-1]])
def test_calibration_restores_the_perfect_arrays_accuracy(level):
    rng = np.random.default_rng(2)
    perfect = setups.few_paths(rng, 56, 32, 32)
    channels = setups.with_errors(rng, perfect, *level, shared=True)
    arrays = jaxmc.calibrate(setups.entries(rng, channels[:32], 0.3, 20))
    found = error_of(channels[32:], np.random.default_rng(3), *arrays)
    assert found < (-34 if level[0] else error_of(perfect[32:], np.random.default_rng(3)) + 0.3)


def test_calibration_reports_a_dead_element_and_the_gains():
    rng = np.random.default_rng(4)
    gains = np.exp(0.2j * rng.normal(size=32)) * (np.arange(32) != 7)
    channels = setups.few_paths(rng, 32, 32, 32) * gains[:, None]
    with pytest.warns(UserWarning, match="Dead receive elements.*: 7"):
        rx, tx = jaxmc.calibrate(setups.entries(rng, channels, 0.3, 20))
    assert (rx.dead_elements, tx.dead_elements) == ((7,), ())
    # Up to a slope, which is a turn of the array.
    assert np.abs(np.fft.fft(rx.gains * gains.conj(), 4096)).max() > 0.998 * 31


@pytest.mark.filterwarnings("ignore:Dead")  # some of its elements are 20 dB below the rest
def test_a_measured_array_with_its_table_and_without(shared_channels):
    rng = np.random.default_rng(5)
    channels, array = setups.talon(rng, shared_channels, 24)
    assert error_of(channels, rng, array, array) < -16
    unaided = error_of(channels, np.random.default_rng(6))
    assert unaided < min(-9, error_of(channels, np.random.default_rng(6), method="svt-tuned") + 1)


def test_a_ring():
    rng = np.random.default_rng(7)
    channels, array = setups.ring(rng, 16)
    assert error_of(channels, rng, array, array) < -28


def test_simulated_polarised_panels_reach_the_bound():
    panel, key = setups.sionna_panel(2, 8), jax.random.key(8)
    link = jaxmc.Scenario(setups.sionna_panel(1, 4), panel, 2, 128, 20)
    channels, observation = jaxmc.simulate(key, link, 16)
    paths = jaxmc.simulate_paths(key, link, 16)
    bound = jaxmc.cramer_rao_bound_db(paths, observation, link.rx, link.tx).mean()
    estimates = jaxmc.estimate(observation, "auto", link.rx, link.tx)
    assert jaxmc.nmse_db(estimates, channels).mean() < bound + 1.5


def test_sionnas_panels_in_sionnas_terms(shared_channels):
    channels = setups.unit(np.load(shared_channels / "sionna_dual_umi.npy"))
    panels = setups.sionna_panel(1, 4), setups.sionna_panel(2, 8)
    assert error_of(channels, np.random.default_rng(9), *panels) < -9.5


def test_a_plane_taken_for_a_line_is_noticed():
    _, observation = jaxmc.simulate(jax.random.key(1), jaxmc.Scenario(32, (4, 8), 3, 307, 20), 8)
    with pytest.warns(UserWarning, match=r"pass tx_shape=\(4, 8\) \(--tx-shape 4x8\)"):
        jaxmc.estimate(observation)
