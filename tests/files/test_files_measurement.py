"""Choosing the variable, the mask, the axes and the noise."""

import numpy as np
import pytest
from files_samples import CHANNEL, DATA, MASK, VALUES, WITH_NAN, assert_reads, assert_refused, saved
from scipy.io import savemat

from jaxmc.files.channels import read_channels
from jaxmc.files.measurement import read_measurement, read_observation

FAULTS = {
    "bad_cell_row3_col5.csv": "row 3, column 5",
    "cut_short.mat": "cut short",
    "infinite_entry.npy": "row 5, column 10 .* infinite",
    "mask_of_another_shape.npz": "mask .*12x8.* shape .*8x12",
    "nothing_observed.npy": "nothing is observed",
    "seven_axes.npy": "7 axes.*--axes",
    "short_row4.csv": "row 4 is too short",
    "two_candidates.npz": "'a' .*'b' .*--var",
}


@pytest.mark.parametrize("path", sorted((DATA / "good").iterdir()), ids=lambda path: path.name)
def test_good_files_need_no_options(path):
    part = 0 if path.name.startswith("first") else slice(None)
    assert_reads(path, VALUES[part], MASK[part])


@pytest.mark.parametrize("path", sorted((DATA / "bad").iterdir()), ids=lambda path: path.name)
def test_bad_files_name_their_fault(path):
    assert_refused(path, FAULTS[path.name])


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("first_zeros_unobserved.npy", "zero, NaN"),
        ("first_pilot_log_from_1.csv", "counted from 1"),
        ("batch_v73.mat", "(rx, tx, batch)"),
        ("batch_h5py.h5", "'run1/values'"),
        ("batch_values_mask.npz", "'noise_var' in the file"),
    ],
)
def test_notes_say_what_was_decided(name, note):
    assert note in " ".join(read_measurement(DATA / "good" / name).notes)


@pytest.mark.parametrize(
    "arrays",
    [
        {"H_Omega": VALUES, "Omega": MASK.astype(float), "H": CHANNEL},
        {"y": WITH_NAN, "positions": np.ones((3, 3)), "label": "run", "omega": 2.0},
        {"values": np.where(MASK, VALUES, np.inf), "MASK": MASK.astype(np.uint8)},
        {"H_real": VALUES.real, "H_imag": VALUES.imag, "mask": MASK},
        {"re": VALUES.real, "im": VALUES.imag},
        {"values": np.asfortranarray(WITH_NAN).astype(">c16"), "notes": np.array([{}])},
    ],
)
def test_values_and_mask_are_found(tmp_path, arrays):
    assert_reads(saved(tmp_path, **arrays))


def test_variables_can_be_named(tmp_path):
    path = saved(tmp_path, a=CHANNEL, b=np.where(MASK, VALUES, 7), seen=MASK)
    assert_reads(path, var="b", mask_var="seen")
    assert_refused(path, "no variable is named 'c'.*'a'", var="c")


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"values": WITH_NAN, "mask": np.ones((8, 12))}, {}, "batch 0, rx 0, tx 0 .* is NaN"),
        ({"values": [[1, complex(np.nan, np.inf)]] * 2}, {}, "row 1, column 2 .* infinite"),
        ({"values": VALUES, "mask": MASK * 0.5}, {}, "only 0 and 1"),
        ({"values": VALUES, "mask": MASK[:, 0]}, {}, "another shape"),
        ({"values": VALUES, "mask": MASK & False}, {}, "nothing is observed"),
        ({"values": VALUES, "mask": "all"}, {}, "not a numeric array"),
        ({"values": np.array([{}]), "other": VALUES}, {}, "pickled"),
        ({"values": np.ones(5)}, {}, "no matrix"),
        ({"values": np.ones((0, 8, 12))}, {}, "no matrix"),
        ({}, {}, "holds nothing"),
        ({"values": VALUES, "noise_var": -1}, {}, "not negative"),
        ({"values": VALUES, "noise_var": [1, 2]}, {}, "does not fit 3 channels"),
        ({"values": VALUES, "rx_shape": [3, 3]}, {}, "does not describe 8"),
        ({"values": VALUES, "jaxmc_format": 2}, {}, "newer jaxmc"),
        ({"values": VALUES}, {"noise_var": np.nan}, "--noise-var"),
        ({"values": VALUES}, {"noise_var": "low"}, "--noise-var"),
        ({"values": VALUES}, {"axes": "rx,tx"}, "3 axes.*names 2"),
        ({"values": VALUES}, {"axes": "rx,rx,tx"}, "rx once"),
        ({"values": VALUES}, {"axes": (1, 2)}, "rx once"),
        ({"values": VALUES}, {"shape": "12x8"}, "8x12 matrices"),
        ({"values": VALUES}, {"shape": "8x"}, "two positive counts"),
        ({"values": VALUES}, {"shape": (8, -12)}, "two positive counts"),
        ({"values": VALUES}, {"shape": (10**6, 10**6)}, "limit"),
    ],
)
def test_unusable_contents_are_refused(tmp_path, arrays, options, message):
    assert_refused(saved(tmp_path, **arrays), message, **options)


def test_one_mask_serves_a_batch(tmp_path):
    savemat(tmp_path / "a.mat", {"OH": CHANNEL.transpose(1, 2, 0), "Omega": MASK[0]})
    for path in tmp_path / "a.mat", saved(tmp_path, values=CHANNEL, mask=MASK[0]):
        assert_reads(path, np.where(MASK[0], CHANNEL, 0), np.stack([MASK[0]] * 3))


def test_zero_is_observed_beside_nan(tmp_path):
    observation = read_observation(saved(tmp_path, values=[[0, 1j], [np.nan, 2]]))
    assert observation.mask.tolist() == [[True, True], [False, True]]


def test_users_without_a_path_are_counted(tmp_path):
    values = VALUES * np.array([1, 0, 1])[:, None, None]
    path = saved(tmp_path, values=values)
    assert_reads(path, values, values != 0)
    assert "1 of 3" in " ".join(read_measurement(path).notes)
    channels = CHANNEL * np.array([1, 0, 1])[:, None, None]
    np.testing.assert_array_equal(read_channels(saved(tmp_path, H=channels)).channels, channels)


def test_noise_comes_from_the_argument_then_the_file(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"OH": VALUES.transpose(1, 2, 0), "noise_var": [0.1, 0.2, 0.3]})
    assert read_observation(path).noise_var.tolist() == [0.1, 0.2, 0.3]
    assert read_observation(path, noise_var=0).noise_var == 0
    assert read_observation(DATA / "good/batch_nan.npy").noise_var is None


@pytest.mark.parametrize(
    "axes",
    [
        "batch,receiver,rx,transmitter,tx,time,subcarrier",
        "batch_size, num_rx, num_rx_ant, num_tx, num_tx_ant, num_time_steps, fft_size",
        "batch,rx,rx_ant,tx,tx_ant,...",
        ["b", "b", "RX", "b", "TX", "b", "b"],
    ],
)
def test_sionna_tensor(axes):
    path = DATA / "bad/seven_axes.npy"
    stored = np.load(path).transpose(0, 1, 3, 5, 6, 2, 4)
    assert_reads(path, np.nan_to_num(stored), ~np.isnan(stored), axes=axes)


def test_channels_are_the_full_matrices(tmp_path):
    np.testing.assert_array_equal(read_channels(DATA / "expected.npz").channels, CHANNEL)
    assert read_channels(saved(tmp_path, x=CHANNEL[0])).channels.shape == (1, 8, 12)
    tensor = saved(tmp_path, x=np.stack([CHANNEL, 2 * CHANNEL], axis=-1))
    channels = read_channels(tensor, axes="user,rx,tx,subcarrier").channels
    np.testing.assert_array_equal(channels[1::2], 2 * CHANNEL)


@pytest.mark.parametrize(
    ("name", "message"), [("batch_nan.npy", "not finite"), ("batch_v5.mat", "unobserved")]
)
def test_pilots_are_not_taken_for_channels(name, message):
    with pytest.raises(ValueError, match=message):
        read_channels(DATA / "good" / name)


def test_published_channel_sets(shared_channels):
    for path in shared_channels.glob("*CDL*.mat"):
        assert read_channels(path).channels.shape == (51, 16, 64)
    assert read_channels(shared_channels / "nist_60ghz_32x32.npy").channels.shape == (48, 32, 32)
    office = shared_channels / "office_60ghz_wideband.npy"
    found = read_channels(office, axes="user,subcarrier,rx,tx", wideband=True)
    np.testing.assert_array_equal(found.channels, np.load(office))
