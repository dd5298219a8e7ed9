"""Slots in Scenario, simulate, evaluate, train and the commands."""

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc import Scenario
from jaxmc.simulation.patterns import pilot_grid

KEY = jax.random.key(5)


def drawn(count, **options):
    return jax.tree.map(np.asarray, jaxmc.simulate(KEY, Scenario(**options), count))


def test_a_slot_holds_its_pilots_data_and_noise():
    link = {"streams": 6, "users": 3, "pattern": "dmrs1-double", "pilot_symbols": [3]}
    channels, grid = drawn(16, rx=3, blocks=2, snr_db=10, **link)
    assert isinstance(grid, jaxmc.GridObservation) and channels.shape == (16, 14, 24, 3, 6)
    np.testing.assert_array_equal(grid.pilots[7], pilot_grid(24, 6, "dmrs1-double", [3]))
    left = np.abs(grid.received - (channels * grid.pilots[..., None, :]).sum(-1)) ** 2
    np.testing.assert_allclose(grid.noise_var, 0.1, rtol=1e-6)
    assert left[grid.mask].mean() == pytest.approx(0.1, rel=0.1)
    assert left[~grid.mask].mean() == pytest.approx(6 * np.mean(np.abs(channels) ** 2), rel=0.1)


def test_layers_share_a_users_paths_and_users_do_not():
    channels, _ = drawn(2, rx=8, tx=4, paths=1, blocks=1, streams=4, users=2)
    for matrix in channels[:, 0, 0]:
        ranks = [np.linalg.matrix_rank(x, 1e-4) for x in (matrix[:, :2], matrix[:, 2:], matrix)]
        assert ranks == [1, 1, 2]


@pytest.mark.parametrize(
    "model", ["paths", "gaussian", pytest.param("mixed", marks=pytest.mark.slow)]
)
def test_by_default_a_slot_is_slow_and_its_delays_lie_within_the_cyclic_prefix(model):
    channels, _ = drawn(64, rx=1, blocks=24, model=model)
    taps = np.fft.ifft(channels[:, 0, :, 0, 0] * np.hanning(288), axis=1)
    profiles = np.roll(np.abs(taps) ** 2, 3, axis=1)
    assert (profiles[:, 27:].sum(axis=1) < 1e-3 * profiles.sum(axis=1)).all()
    power = np.mean(np.abs(channels) ** 2)
    assert 0.7 < power < 1.4
    # Jakes's spectrum at 0.001 cycles a symbol, over 13 symbols.
    change = np.mean(np.abs(channels[:, 13] - channels[:, 0]) ** 2) / power
    assert change == pytest.approx((2 * np.pi * 0.013) ** 2 / 2, rel=0.3)


def test_a_wide_slot_of_many_rays_is_the_sum_of_its_paths():
    link = Scenario(2, paths=11, model="clustered", blocks=273, doppler=0.01)
    (channel,), _ = jaxmc.simulate(KEY, link, 1)
    paths = jax.tree.map(np.asarray, jaxmc.simulate_paths(KEY, link, 1))
    turns = 13 * paths.dopplers - 3000 * paths.delays - np.sin(paths.rx_angles[..., 0]) / 2
    expected = (paths.gains * np.exp(2j * np.pi * turns)).sum()
    assert abs(channel[13, 3000, 1, 0] - expected) < 1e-3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"streams": 2}, "needs blocks"),
        ({"blocks": 0}, "blocks must be"),
        ({"blocks": 3276}, "at most 275"),
        ({"blocks": 4, "streams": 3, "users": 2}, "share 3 streams"),
        ({"blocks": 4, "streams": 2, "tx": 1}, "need as many antennas"),
        ({"blocks": 4, "tx": 8}, "ports for 4 streams"),
        ({"blocks": 4, "pattern": "dmrs"}, "one of dmrs1"),
        ({"blocks": 4, "pilots": 100}, "follow from its pattern"),
        ({"blocks": 4, "rx_beams": 2}, "follow from its pattern"),
        ({"blocks": 4, "subcarriers": 32}, "hold 48 subcarriers"),
        ({"blocks": 4, "snapshots": 7}, "from 0 to 6"),
        ({"blocks": 4, "doppler": 32}, "cycles per snapshot"),
        ({"adc_bits": 0}, "adc_bits must be"),
        ({"adc_bits": 17}, "at most 16"),
    ],
)
def test_a_link_that_cannot_be_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(**options)


@pytest.mark.parametrize(("bits", "error"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (5, 0.00349)])
def test_converters_have_the_error_that_max_tabulated(bits, error):
    link = {"rx": 64, "tx": 64, "pilots": 2000, "model": "gaussian", "snr_db": -5}
    exact, coarse = drawn(8, **link)[1], drawn(8, **link, adc_bits=bits)[1]
    assert not coarse.values[~coarse.mask].any()
    assert len(np.unique(coarse.values[0][coarse.mask[0]].view(np.float32))) == 2**bits
    found = np.sum(np.abs(coarse.values - exact.values) ** 2) / np.sum(np.abs(exact.values) ** 2)
    assert found == pytest.approx(error, rel=0.05)


@pytest.mark.slow
def test_evaluate_scores_the_slots_that_simulate_draws(tmp_path):
    link = {"blocks": 2, "streams": 2, "snr_db": 20, "adc_bits": 6, "interference_db": -30}
    channels, grid = jaxmc.simulate(jax.random.key(0), Scenario(**link), 3)
    methods = {"wiener": "wiener", "own": lambda grid: jaxmc.estimate(grid, "wiener")}
    built_in, own = jaxmc.evaluate(methods, **link, realizations=3, out=tmp_path).rows
    errors = jaxmc.nmse_db(methods["own"](grid), channels, wideband=True, time_varying=True)
    assert built_in["nmse_db"] == pytest.approx(float(errors.mean()), abs=0.01) == own["nmse_db"]
    assert built_in["nmse_db"] < -18 and (own["pilots"], own["training"]) == (96, "dmrs1")
    (given,) = jaxmc.evaluate("wiener", channels=np.asarray(channels), blocks=2, snr_db=20).rows
    assert given["nmse_db"] < -18 and given["realizations"] == 3


@pytest.mark.slow
def test_a_model_trains_on_slots():
    model = jaxmc.train(kind="schedule", layers=2, rx=2, blocks=1, steps=2, batch=1, validation=1)
    assert model.recipe["blocks"] == 1 and np.isfinite(model.history[-1]["validation_nmse_db"])
    assert model.history[-1]["validation_nmse_db"] != model.history[0]["validation_nmse_db"]


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "count"), [("npz", 2), ("mat", 2), ("mat", 1), ("h5", 1)])
def test_a_simulated_file_reads_back(command, suffix, count):
    from jaxmc.files.measurement import read_measurement

    link = "--blocks 2 --streams 2 --pattern dmrs2 --pilot-symbols 2,7,11"
    assert command(f"simulate {link} --realizations {count} --out slot.{suffix}")[0] == 0
    link = Scenario(blocks=2, streams=2, pattern="dmrs2", pilot_symbols=(2, 7, 11))
    channels, grid = jaxmc.simulate(jax.random.key(0), link, count)
    found = read_measurement(f"slot.{suffix}")
    np.testing.assert_allclose(found.channel, channels.squeeze(), atol=1e-5)
    np.testing.assert_allclose(found.observation.received, grid.received.squeeze(), atol=1e-5)
    np.testing.assert_array_equal(found.observation.pilots, grid.pilots[0])
    status, _, said = command(f"estimate slot.{suffix} --method wiener --out estimate.npz")
    assert (status, "Warning" in said) == (0, False)
