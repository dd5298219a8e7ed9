"""What is written, and that NumPy, Octave and later versions can load it."""

import csv
import io
import os

import h5py
import numpy as np
import pytest
from files_samples import CHANNEL, DATA, MASK, VALUES, assert_reads, needs_octave, run_octave
from scipy.io import loadmat, savemat

from jaxmc.files.atomic import atomic_write, refuse_overwriting
from jaxmc.files.cells import csv_text
from jaxmc.files.channels import read_channels
from jaxmc.files.measurement import read_measurement
from jaxmc.files.output import SUFFIXES, check_output, write_estimate, write_simulation
from jaxmc.link.observation import Observation

CONTAINERS = (".npz", ".mat", ".h5")


def load_estimate(path):
    """With the usual library for each format, and none of our own code."""
    if path.suffix == ".npy":
        return np.load(path)
    if path.suffix == ".mat":
        return loadmat(path)["estimate"]
    with np.load(path) if path.suffix == ".npz" else h5py.File(path) as file:
        return file["estimate"][()].view(complex)


@pytest.mark.parametrize("suffix", [".npy", *CONTAINERS])
def test_three_axes_take_the_formats_order(tmp_path, suffix):
    layout = read_measurement(DATA / "good/batch_v5.mat").layout
    path = tmp_path / "new" / f"out{suffix}"
    write_estimate(path, CHANNEL, layout, {"noise_var": np.ones(3)})
    expected = CHANNEL.transpose(1, 2, 0) if suffix == ".mat" else CHANNEL
    np.testing.assert_array_equal(load_estimate(path), expected)


@pytest.mark.parametrize("suffix", [".npy", *CONTAINERS, ".csv"])
def test_named_axes_keep_their_arrangement(tmp_path, suffix):
    source = DATA / "bad/seven_axes.npy"
    observation, _, layout, *_ = read_measurement(source, axes="a,b,rx,c,tx,d,e")
    path = tmp_path / f"out{suffix}"
    write_estimate(path, observation.values, layout)
    expected = np.nan_to_num(np.load(source))
    if suffix == ".csv":
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        np.testing.assert_array_equal(table[:, -2] + 1j * table[:, -1], expected.ravel())
        again = read_measurement(path, mask_var="finite").observation
        np.testing.assert_array_equal(again.values, observation.values)
    else:
        np.testing.assert_array_equal(load_estimate(path), expected)


def test_one_matrix_in_text_loads_in_numpy(tmp_path):
    write_estimate(tmp_path / "out.csv", CHANNEL[0])
    loaded = np.loadtxt(tmp_path / "out.csv", complex, delimiter=",")
    np.testing.assert_array_equal(loaded, CHANNEL[0])


@needs_octave
def test_outputs_load_in_octave(tmp_path):
    savemat(tmp_path / "true.mat", {"H": CHANNEL.transpose(1, 2, 0), "M": MASK.transpose(1, 2, 0)})
    for suffix in ".mat", ".h5", ".csv":
        write_estimate(tmp_path / f"out{suffix}", CHANNEL, None, {"noise_var": np.ones(3)})
        write_simulation(tmp_path / f"sim{suffix}", CHANNEL[0], Observation(VALUES[0], MASK[0]))
    write_estimate(tmp_path / "single.h5", CHANNEL.astype(np.complex64))
    write_estimate(tmp_path / "one.txt", CHANNEL[0])
    run_octave(
        tmp_path,
        """load true.mat;
        s = load('out.mat'); assert(s.estimate, H); assert(s.jaxmc_format == 1);
        s = load('out.h5'); assert(permute(s.estimate, [2 1 3]), H); assert(s.noise_var, [1 1 1]);
        s = load('single.h5'); assert(permute(s.estimate, [2 1 3]), H, 1e-6);
        t = csvread('out.csv', 1, 0);
        assert(accumarray(t(:, [2 3 1]) + 1, complex(t(:, 4), t(:, 5))), H);
        assert(dlmread('one.txt'), H(:, :, 1));
        assert(load('sim.mat').mask == M(:, :, 1)); assert(load('sim.h5').mask.' == M(:, :, 1));
        assert(isnan(csvread('sim.csv')), !M(:, :, 1));
        save -v7 checked.mat H""",
    )
    assert (tmp_path / "checked.mat").exists()


@pytest.mark.parametrize("path", sorted((DATA / "format1").iterdir()), ids=lambda path: path.name)
def test_files_of_format_1_open_whole(path):
    part = (slice(2), slice(4), slice(6)) if path.stem != "matrix" else (0, slice(4), slice(6))
    if path.stem == "estimate":
        np.testing.assert_array_equal(read_channels(path).channels, CHANNEL[part])
        extra = read_measurement(path).observation.noise_var
        assert extra.tolist() == [0.01, 0.02]
        return
    observation = assert_reads(path, VALUES[part], MASK[part])
    if path.suffix in CONTAINERS:
        channels, _, rx_shape, tx_shape = read_channels(path)
        np.testing.assert_array_equal(channels, CHANNEL[part])
        assert (observation.noise_var, rx_shape, tx_shape) == (0.01, (2, 2), (6,))
        assert read_measurement(path)[3:5] == ((2, 2), (6,))


def test_outputs_are_checked_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    for name, message in [
        ("out.xlsx", "no known format"),
        ("", "directory"),
        ("file/out.npy", "not a folder"),
        ("out.mat", "2 GiB"),
        ("out.csv", "too many for text"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_output(tmp_path / name, (10**5,), (64, 64))
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("copies", [1, 100])
def test_a_full_disk_keeps_the_old_file(tmp_path, suffix, copies):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"out{suffix}"
    path.write_text("old")
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limit[1]))
    try:
        with pytest.raises(OSError, match=r"No room to write in .* Free some space"):
            write_estimate(path, np.tile(CHANNEL, (copies, 1, 1)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert os.listdir(tmp_path) == [path.name]
    assert path.read_text() == "old"


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "out") as temporary:
        temporary.write_text("half")
        assert not (tmp_path / "out").exists()
        raise KeyboardInterrupt
    assert not os.listdir(tmp_path)


def test_an_output_never_replaces_its_input(tmp_path):
    source = tmp_path / "in.npy"
    source.touch()
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    refuse_overwriting(tmp_path / "other", source, None)
    for name in "in.npy", "soft", "hard", "new/../in.npy":
        with pytest.raises(ValueError, match="overwrite"):
            refuse_overwriting(tmp_path / name, tmp_path / "model", source)


@pytest.mark.parametrize("name", ["paper", "my model-2.npz", "a,b", "mod\u00e8le=1", ""])
def test_ordinary_names_stay_as_they_are(name):
    assert csv_text(name) == name


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", " =x", "\t=x", "\uff1dx", "a\r\n=b\0"])
def test_names_cannot_become_formulas(name):
    stream = io.StringIO()
    csv.writer(stream).writerow([csv_text(name)])
    (line,) = stream.getvalue().splitlines()
    assert line[0] in "'\\a"
    assert line.isprintable()
