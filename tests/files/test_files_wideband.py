"""Subcarriers as the last batch axis."""

import numpy as np
import pytest
from files_samples import DATA, MASK, VALUES, assert_reads, assert_refused, saved
from numpy.testing import assert_array_equal

import jaxmc
from jaxmc.files.channels import read_channels
from jaxmc.files.measurement import read_measurement
from jaxmc.files.output import write_estimate

BAND = np.arange(2 * 3 * 4 * 5).reshape(2, 3, 4, 5) + 1j


def log(folder, numbers, name="subcarrier"):
    rows = (f"{n},{user},0,0,{at},{user}\n" for at, n in enumerate(numbers) for user in (1, 2))
    (folder / "log.csv").write_text(f"{name},user,rx,tx,re,im\n" + "".join(rows))
    return folder / "log.csv"


@pytest.mark.parametrize(
    ("axes", "order"),
    [
        ("subcarrier,symbol,rx,tx", (1, 0, 2, 3)),
        ("user,rx,tx,fft_size", (0, 2, 3, 1)),
        ("tx,subcarriers,rx,user", (3, 1, 2, 0)),
    ],
)
def test_the_named_axis_moves_last_and_back(tmp_path, axes, order):
    noise = abs(BAND[..., 0, 0])
    stored_noise = noise.T if order.index(1) < order.index(0) else noise
    stored = BAND.transpose(order)
    path = saved(tmp_path, values=stored, channel=2 * stored, noise_var=stored_noise)
    found = read_measurement(path, axes=axes, wideband=True)
    assert_array_equal(found.observation.values, BAND)
    assert_array_equal(found.observation.noise_var, noise)
    assert_array_equal(found.channel, 2 * BAND)
    assert_array_equal(read_channels(path, axes=axes, wideband=True).channels, 2 * BAND)
    assert read_measurement(path, axes=axes).layout.has_subcarriers
    write_estimate(tmp_path / "out.npz", BAND, found.layout, {"noise_var": noise})
    with np.load(tmp_path / "out.npz") as output:
        assert_array_equal(output["estimate"], stored)
        assert_array_equal(output["noise_var"], stored_noise)


def test_three_unnamed_axes_are_one_band():
    for name in "batch_nan.npy", "batch_v5.mat":
        assert_reads(DATA / "good" / name, wideband=True)
        assert not read_measurement(DATA / "good" / name).layout.has_subcarriers
    assert read_channels(DATA / "expected.npz", wideband=True).channels.shape == (1, 3, 8, 12)
    assert_reads(DATA / "doubtful/batch_log_by_freq.csv", VALUES, MASK, wideband=True)


def test_a_band_must_be_there(tmp_path):
    assert_refused(saved(tmp_path, x=VALUES[0]), "axis of subcarriers", wideband=True)
    assert_refused(saved(tmp_path, x=BAND), "--axes", axes="a,b,rx,tx", wideband=True)
    assert_refused(log(tmp_path, [1], "batch"), "Name that column subcarrier", wideband=True)


@pytest.mark.parametrize(
    ("numbers", "positions"),
    [
        ([-4, 8, 0], [0, 3, 1]),
        ([0, 2, 5], [0, 2, 5]),
        ([28e9, 28.00024e9, 28.0006e9], [0, 2, 5]),
        ([3.5, 3.5333, 3.6], [0, 1, 3]),
        ([7], [0]),
    ],
)
def test_a_log_lies_on_its_grid(tmp_path, numbers, positions):
    found = read_measurement(log(tmp_path, numbers), wideband=True)
    expected = np.zeros((2, max(positions) + 1, 1, 1), complex)
    expected[:, positions, 0, 0] = np.arange(len(numbers)) + np.array([[1j], [2j]])
    assert_array_equal(found.observation.values, expected)
    assert_array_equal(found.observation.mask, expected != 0)
    for name in "out.csv", "out.npz":
        write_estimate(tmp_path / name, expected, found.layout)
    with np.load(tmp_path / "out.npz") as output:
        assert output["subcarrier"][positions].tolist() == numbers
    again = read_measurement(tmp_path / "out.csv", wideband=True)
    assert_array_equal(again.observation.values, expected)
    assert again.layout.subcarriers == pytest.approx(found.layout.subcarriers, rel=1e-13)


@pytest.mark.parametrize("numbers", [[0, 1, 10**6], [0.0, 1.0, 2.04321], ["low", "high"]])
def test_subcarriers_off_any_grid_are_refused(tmp_path, numbers):
    assert_refused(log(tmp_path, numbers), "column 'subcarrier'", wideband=True)


@pytest.mark.parametrize("axes", ["user,rx,tx,...", "n_users,n_rx_ant,n_tx_ant,n_subcarriers"])
def test_deepmimo_has_its_subcarriers_last(tmp_path, axes):
    path = saved(tmp_path, x=BAND.transpose(0, 2, 3, 1))
    assert_reads(path, BAND, BAND != 0, axes=axes, wideband=True)


def test_advice_on_the_band_leaves_the_antennas_in_their_place(tmp_path):
    path = saved(tmp_path, x=BAND[None])
    advice = r"as in user,rx,tx,subcarrier,batch or user,rx,tx,batch,subcarrier\."
    assert_refused(path, advice, axes="user,rx,tx,...", wideband=True)


@pytest.mark.parametrize(
    ("name", "stored", "numbers"),
    [
        ("subcarrier", [0, 1, -1], (0, 1, -1)),
        ("subcarrier_index", [[-2.0], [1.0], [2.0]], (-2, 1, 2)),
        ("frequencies", [28.0006e9, 28e9, 28.00024e9], (5, 0, 2)),
    ],
)
def test_a_variable_numbers_the_subcarriers(tmp_path, name, stored, numbers):
    path, band = saved(tmp_path, values=BAND, channel=BAND, **{name: stored}), jaxmc.Band(numbers)
    found = read_measurement(path, wideband=True)
    assert found.band == jaxmc.read_band(path) == band
    with pytest.raises(ValueError, match="do not rise in equal steps"):
        read_channels(path, wideband=True)
    assert_reads(path, BAND, BAND != 0, wideband=band)
    with pytest.raises(ValueError, match=r"read_band\(path\)"):
        jaxmc.read_observation(path, wideband=True)
    write_estimate(tmp_path / "out.npz", BAND, found.layout)
    assert jaxmc.read_band(tmp_path / "out.npz") == band


@pytest.mark.parametrize("stored", [3, [-2, 0, 2]])
def test_a_count_or_an_even_band_needs_no_numbers(tmp_path, stored):
    assert_reads(
        saved(tmp_path, values=BAND[0], subcarrier=stored), BAND[0], BAND[0] != 0, wideband=True
    )


@pytest.mark.parametrize(
    ("stored", "fault"),
    [([1, 2], "does not number 3"), ([1, 1, 2], "repeats"), ([0, 1, 2.04321], "no even")],
)
def test_numbers_that_describe_no_band_must_be_overruled(tmp_path, stored, fault):
    path = saved(tmp_path, values=BAND[0], subcarrier=stored)
    assert_refused(path, f"{fault}.*--subcarrier-numbers", wideband=True)
    assert_reads(path, BAND[0], BAND[0] != 0, wideband=jaxmc.Band([0, 1, 3]))


def test_read_band_says_what_is_missing(tmp_path):
    with pytest.raises(ValueError, match="no variable numbers the subcarriers"):
        jaxmc.read_band(saved(tmp_path, values=BAND))
    with pytest.raises(ValueError, match="repeats a number"):
        jaxmc.read_band(saved(tmp_path, values=BAND, subcarrier=[1, 1, 2]))
