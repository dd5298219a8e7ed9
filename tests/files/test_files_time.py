"""Snapshots as an axis of the channel."""

import numpy as np
import pytest
from files_samples import assert_refused, saved
from numpy.testing import assert_array_equal

import jaxmc
from jaxmc.files.channels import read_channels
from jaxmc.files.measurement import read_measurement
from jaxmc.files.output import write_estimate, write_simulation

# User, snapshot, subcarrier, rx, tx.
SERIES = np.arange(2 * 6 * 3 * 4 * 5).reshape(2, 6, 3, 4, 5) + 1j
BOTH = {"wideband": True, "time_varying": True}


@pytest.mark.parametrize(
    ("axes", "order"),
    [
        ("subcarrier,symbol,rx,tx,slot", (2, 1, 3, 4, 0)),
        ("num_rx,num_rx_ant,num_tx_ant,num_time_steps,num_frequencies", (0, 3, 4, 1, 2)),
        ("n_users,n_rx_ant,n_tx_ant,n_subcarriers,N_t", (0, 3, 4, 2, 1)),
        ("packet,window,tone,rx,tx", (1, 0, 2, 3, 4)),
        ("user,rx,tx,subcarrier,...", (0, 3, 4, 2, 1)),
    ],
)
def test_time_moves_before_the_band_and_back(tmp_path, axes, order):
    stored, noise = SERIES.transpose(order), np.array([1.0, 2.0])
    path = saved(tmp_path, values=stored, channel=2 * stored, noise_var=noise)
    found = read_measurement(path, axes=axes, **BOTH)
    assert_array_equal(found.observation.values, SERIES)
    assert_array_equal(found.observation.noise_var[:, 4, 2], noise)
    assert_array_equal(found.channel, 2 * SERIES)
    assert_array_equal(read_channels(path, axes=axes, **BOTH).channels, 2 * SERIES)
    write_estimate(tmp_path / "out.npz", SERIES, found.layout, {"figure": SERIES[..., 0, 0]})
    with np.load(tmp_path / "out.npz") as output:
        assert_array_equal(output["estimate"], stored)
        batch = [at for at in order if at < 3]
        assert_array_equal(output["figure"], SERIES[..., 0, 0].transpose(batch))


def test_time_needs_no_band(tmp_path):
    series = SERIES[:, :, 0]
    path = saved(tmp_path, values=series.swapaxes(0, 1))
    found = jaxmc.read_observation(path, axes="time,user,rx,tx", time_varying=True)
    assert_array_equal(found.values, series)
    found = jaxmc.read_observation(saved(tmp_path, values=series[0]), time_varying=True)
    assert_array_equal(found.values, series[0])


def test_the_axis_of_time_must_be_there_once(tmp_path):
    path = saved(tmp_path, values=SERIES)
    named = "as in user,time,subcarrier,rx,tx"
    assert_refused(path, named, axes="user,batch,subcarrier,rx,tx", **BOTH)
    assert_refused(path, "only one of them", axes="time,symbol,subcarrier,rx,tx", **BOTH)
    assert_refused(saved(tmp_path, values=SERIES[0, 0]), "needs one axis of snapshots", **BOTH)


def test_uneven_times_are_refused(tmp_path):
    options = {"axes": "user,time,subcarrier,rx,tx"} | BOTH
    read_measurement(saved(tmp_path, values=SERIES, time=[0, 1.02, 2, 2.97, 4, 5]), **options)
    path = saved(tmp_path, values=SERIES, time=[0, 1, 2, 4, 5, 6])
    assert_refused(path, "'time' .* does not rise .* leave out --time-varying", **options)
    assert_array_equal(jaxmc.read_observation(path, **options | {"time_varying": False})[0], SERIES)


def test_a_log_has_its_snapshots_on_a_grid(tmp_path):
    rows = (f"{k},{t},0,0,{t},{k}\n" for t in (0.5, 1, 2) for k in (1, 2))
    (tmp_path / "log.csv").write_text("subcarrier,time (ms),rx,tx,re,im\n" + "".join(rows))
    found = read_measurement(tmp_path / "log.csv", **BOTH)
    expected = np.add.outer([0.5, 1, 1.5, 2], [1j, 2j])[..., None, None]
    assert_array_equal(found.observation.mask[:, 0, 0, 0], [1, 1, 0, 1])
    assert_array_equal(found.observation.values, expected * found.observation.mask)
    for name in "out.csv", "out.npz":
        write_estimate(tmp_path / name, expected, found.layout)
    assert_array_equal(read_measurement(tmp_path / "out.csv", **BOTH).observation.values, expected)
    assert np.load(tmp_path / "out.npz")["time"].tolist() == [0.5, 1, 1.5, 2]


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
@pytest.mark.parametrize("wideband", [False, True])
def test_a_simulated_series_names_its_own_axes(tmp_path, suffix, wideband):
    series = SERIES if wideband else SERIES[:, :, 0]
    combiner = SERIES[:, 0, 0, :, :4]
    observation = jaxmc.BeamObservation(series, combiner, None, np.array([1.0, 2.0]))
    path, options = tmp_path / f"series.{suffix}", {"wideband": wideband, "time_varying": True}
    write_simulation(path, 2 * series, observation, **options)
    found = read_measurement(path, **options)
    assert_array_equal(found.observation.values, series)
    assert_array_equal(found.channel, 2 * series)
    assert_array_equal(found.observation.combiner.reshape(2, -1, 4, 4)[:, -1], combiner)
    assert_array_equal(found.observation.noise_var.reshape(2, -1)[:, -1], [1, 2])
