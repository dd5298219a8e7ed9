"""The Sionna adapter: on a stand-in for its resource grid, and in its receiver where installed."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import complex_normal, relative_error

import jaxmc
from jaxmc.sionna import ChannelEstimator

SYMBOLS, FFT_SIZE = 4, 16
EFFECTIVE = np.r_[2:8, 9:15]  # guard carriers, and a null at DC
RECEIVERS, STREAMS = (2, 2, 3), (2, 2)  # (batch_size, num_rx, num_rx_ant), (num_tx, streams)


def stand_in():
    """Kronecker pilots on two symbols: each stream takes every fourth effective subcarrier."""
    mask = np.zeros((*STREAMS, SYMBOLS, len(EFFECTIVE)), np.int32)
    mask[..., [0, 3], :] = 1
    turns = np.random.default_rng(0).integers(4, size=(*STREAMS, 24))
    own = np.arange(24) % 4 == np.arange(4).reshape(*STREAMS, 1)
    pattern = SimpleNamespace(mask=mask, pilots=(2 * 1j**turns * own).astype(np.complex64))
    return SimpleNamespace(
        pilot_pattern=pattern, fft_size=FFT_SIZE, effective_subcarrier_ind=EFFECTIVE
    )


def received(grid, noise_var=0.0):
    """One path for each stream, with data beside the pilots and junk on the null carriers."""
    rng, pattern = np.random.default_rng(1), grid.pilot_pattern
    each = *RECEIVERS[:2], 1, *STREAMS, 1, 1
    antennas = np.arange(RECEIVERS[2]).reshape(-1, 1, 1, 1, 1)
    turns = rng.random(each) * (antennas + 1) - rng.uniform(0.03, 0.08, each) * EFFECTIVE
    channel = np.exp(2j * np.pi * (turns + 0.01 * np.arange(SYMBOLS)[:, None]))
    sent = complex_normal(rng, *pattern.mask.shape)
    sent[pattern.mask != 0] = pattern.pilots.ravel()
    y = np.full((*RECEIVERS, SYMBOLS, FFT_SIZE), np.nan, np.complex64)
    y[..., EFFECTIVE] = (channel * sent).sum(axis=(3, 4))
    y += np.sqrt(noise_var) * complex_normal(rng, *y.shape)
    return y, channel


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_each_stream_comes_back_in_sionnas_place(dtype):
    def at_the_pilots(observation):
        pilots = np.asarray(observation.pilots)[..., None, :]
        return np.asarray(observation.received)[..., None] * pilots.conj() / 4

    grid = stand_in()
    y, channel = received(grid)
    h_hat, err_var = ChannelEstimator(grid, method=at_the_pilots)(y.astype(dtype), 0.0)
    assert (err_var > 0).all()
    assert h_hat.shape == err_var.shape == channel.shape
    assert (h_hat.dtype, err_var.dtype) == (dtype, np.finfo(dtype).dtype)
    assert np.count_nonzero(h_hat) == h_hat.size // 8
    np.testing.assert_allclose(h_hat[h_hat != 0], channel[h_hat != 0], atol=1e-5)


@pytest.mark.slow
def test_the_whole_grid_is_estimated_across_the_null_carrier():
    grid = stand_in()
    y, channel = received(grid, 0.01)
    h_hat, err_var = ChannelEstimator(grid)(y, 0.01)
    error_db = 20 * np.log10(relative_error(h_hat, channel))
    assert error_db < -18
    assert 10 * np.log10(err_var.mean()) == pytest.approx(error_db, abs=4)


@pytest.mark.parametrize("shape", [(), (1,), (2,), (2, 2), (1, 2), (2, 1, 1), (2, 2, 1, 1, 1)])
def test_the_noise_variance_follows_the_first_axes(shape):
    grid, no = stand_in(), 1.0 + np.arange(np.prod(shape)).reshape(shape)
    expected = np.broadcast_to(no.reshape((*shape, 1, 1)[:2]), (2, 2))
    observation = ChannelEstimator(grid).observation(received(grid)[0], no)
    np.testing.assert_array_equal(observation.noise_var, expected)


def test_pilots_under_another_streams_data_are_left_out_or_warned_of():
    grid = stand_in()
    y, estimator = received(grid)[0], ChannelEstimator(grid)
    grid.pilot_pattern.mask[1, 1] = np.array([1, 0, 1, 0])[:, None]
    assert estimator.observation(y, 0.1).pilots.any(axis=(1, 2)).tolist() == [1, 0, 0, 0]
    grid.pilot_pattern.mask[1, 1] = np.array([0, 1, 1, 0])[:, None]
    with pytest.warns(UserWarning, match="another sends data"):
        observation = estimator.observation(y, 0.1)
    assert observation.pilots.any(axis=(1, 2)).all()
    assert observation.noise_var is None


def test_bad_input_is_refused():
    grid = stand_in()
    y, estimator = received(grid)[0], ChannelEstimator(grid)
    with pytest.raises(ValueError, match="with any guard carriers"):
        estimator(y[..., EFFECTIVE], 0.1)
    with pytest.raises(ValueError, match=r"no has shape \(3,\)"):
        estimator(y, np.ones(3))
    with pytest.raises(ValueError, match="has 4 elements"):
        ChannelEstimator(grid, (2, 2))(y, 0.1)
    with pytest.raises(ValueError, match="Did you mean auto"):
        ChannelEstimator(grid, method="aut")
    with pytest.raises(ValueError, match="PUSCHTransmitter has one"):
        ChannelEstimator(SimpleNamespace(resource_grid=grid))
    with pytest.raises(ValueError, match="single panel"):
        ChannelEstimator(grid, SimpleNamespace(num_panels=2))
    grid.pilot_pattern.pilots *= 0
    with pytest.raises(ValueError, match="has no pilots"):
        ChannelEstimator(grid)


@pytest.mark.slow
def test_the_adapter_imports_neither_sionna_nor_pytorch():
    program = "import sys, jaxmc; jaxmc.sionna; assert not {'sionna', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_pusch_receiver_decodes_two_users():
    phy = pytest.importorskip("sionna.phy")
    phy.config.seed = 0
    configs = [phy.nr.PUSCHConfig() for _ in range(2)]
    for port, config in enumerate(configs):
        config.dmrs.dmrs_port_set, config.dmrs.additional_position = [port], 1
    transmitter, tr38901 = phy.nr.PUSCHTransmitter(configs), phy.channel.tr38901
    station = tr38901.AntennaArray(2, 2, "dual", "cross", "38.901", 3.5e9)
    user = tr38901.AntennaArray(1, 1, "single", "V", "omni", 3.5e9)
    model = tr38901.UMi(3.5e9, "low", user, station, "uplink", False, False)
    model.set_topology(*phy.channel.gen_single_sector_topology(4, 2, "umi"))
    channel = phy.channel.OFDMChannel(model, transmitter.resource_grid, True, True)
    x, bits = transmitter(4)
    y, h = channel(x, 0.01)

    estimator = ChannelEstimator(transmitter.resource_grid, station)
    assert estimator.rx_shape == jaxmc.AntennaArray((2, 2), polarizations=2, order="sionna")
    h_hat, err_var = estimator(y, 0.01)
    assert (h_hat.dtype, err_var.dtype, err_var.shape) == (h.dtype, h.real.dtype, h.shape)
    assert relative_error(h_hat, h.numpy()) < 0.1
    assert (phy.nr.PUSCHReceiver(transmitter, estimator)(y, 0.01) == bits).all()


def test_whitening_leaves_white_noise_and_the_same_symbols():
    rng = np.random.default_rng(0)
    colour = complex_normal(rng, 1, 1, 5, 3, 3)
    h_hat, sent = complex_normal(rng, 1, 1, 3, 1, 1, 3, 5), complex_normal(rng, 3, 5)
    noise = np.moveaxis(colour, 2, -1)  # on symbol t, column t of the colour
    y, white, err_var, no = jaxmc.sionna.whitened(
        h_hat[:, :, :, 0, 0] * sent + noise, h_hat, np.ones(h_hat.shape), colour @ colour.conj().mT
    )
    left = np.moveaxis(y - white[:, :, :, 0, 0] * sent, -1, 2)
    assert relative_error(left @ left.conj().mT, np.broadcast_to(np.eye(3), left.shape)) < 1e-2
    assert no == 1 and err_var.shape == h_hat.shape


def test_each_antenna_keeps_its_own_noise():
    grid, no = stand_in(), np.broadcast_to([0.01, 1, 0.1], RECEIVERS)
    estimator = ChannelEstimator(grid, method=lambda grid: grid.received[..., None].repeat(4, -1))
    estimator(received(grid)[0], no)
    np.testing.assert_allclose(estimator.noise_cov[1, 0, 5], np.diag(no[0, 0]), atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_no_pusch_layout_is_behind_least_squares():
    pytest.importorskip("sionna.phy").config.seed = 1
    from benchmarks.slots.layouts import rows

    assert not [row for row in rows() if row["auto"] > row["ls"] + 0.3]
