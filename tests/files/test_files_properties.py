"""Seeded properties: what is written comes back, and damage gives only our own error."""

import numpy as np
import pytest
from files_samples import DATA, assert_reads
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.io import savemat

from jaxmc.files.channels import read_channels
from jaxmc.files.errors import FileError
from jaxmc.files.measurement import read_measurement, read_observation
from jaxmc.files.output import CONTAINERS, write_estimate, write_simulation
from jaxmc.link.observation import Observation

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
SAMPLES = sorted([*(DATA / "good").iterdir(), *(DATA / "octave").iterdir()])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@st.composite
def simulations(draw):
    shape = draw(arrays.array_shapes(min_dims=2, max_dims=3, max_side=5))
    dtype = np.dtype(draw(st.sampled_from([np.complex64, np.complex128])))
    finite = arrays.from_dtype(dtype, allow_nan=False, allow_infinity=False)
    channels = draw(arrays.arrays(dtype, shape, elements=finite))
    mask = draw(arrays.arrays(bool, shape))
    # One of each, since a file of one array without a NaN marks by zeros instead.
    mask.flat[-1], mask.flat[0], channels.flat[0] = False, True, 1
    return channels, mask


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".h5", ".csv", ".txt"])
@seeded
@given(simulation=simulations())
def test_simulations_come_back(folder, suffix, simulation):
    channels, mask = simulation
    path = folder / f"simulation{suffix}"
    write_simulation(path, channels, Observation(channels, mask, 0.5))
    observation = read_observation(path, mask_var=None if suffix in CONTAINERS else "finite")
    values = observation.values
    if suffix in (".csv", ".txt"):
        values = values.astype(channels.dtype)
    np.testing.assert_array_equal(values, np.where(mask, channels, 0), strict=True)
    np.testing.assert_array_equal(observation.mask, mask, strict=True)
    if suffix in CONTAINERS:
        assert observation.noise_var == 0.5
        full = channels.reshape(-1, *channels.shape[-2:])
        np.testing.assert_array_equal(read_channels(path).channels, full, strict=True)


@seeded
@given(data=st.data(), shape=arrays.array_shapes(min_dims=2, max_dims=7, max_side=3))
def test_any_order_of_axes_comes_back(folder, data, shape):
    axes = data.draw(st.permutations(["rx", "tx", *"abcde"][: len(shape)]))
    tensor = np.arange(np.prod(shape)).reshape(shape) + 1j
    savemat(folder / "tensor.mat", {"OH": tensor}, do_compression=True)
    expected = np.moveaxis(tensor, (axes.index("rx"), axes.index("tx")), (-2, -1))
    assert_reads(folder / "tensor.mat", expected, expected != 0, axes=axes)
    layout = read_measurement(folder / "tensor.mat", axes=axes).layout
    write_estimate(folder / "tensor.npy", expected, layout)
    np.testing.assert_array_equal(np.load(folder / "tensor.npy"), tensor, strict=True)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
@seeded
@given(seed=st.integers(0, 2**32), changes=st.integers(0, 6))
def test_damage_gives_our_error_or_a_valid_observation(folder, sample, seed, changes):
    random = np.random.default_rng(seed)
    data = np.frombuffer(sample.read_bytes(), np.uint8).copy()
    data[random.integers(data.size, size=changes)] = random.integers(256, size=changes)
    path = folder / f"damaged{sample.suffix}"
    path.write_bytes(data.tobytes() if changes else data[: seed % data.size].tobytes())
    try:
        values, mask, _ = read_observation(path)
    except FileError as error:
        assert str(error).isprintable()
    else:
        assert np.isfinite(values).all() and mask.any() and not values[~mask].any()


@pytest.mark.parametrize("name", ["batch_nan.npy", "batch_values_mask.npz", "batch_h5py.h5"])
@seeded
@given(kept=st.floats(0, 1, exclude_max=True))
def test_a_binary_file_cut_short_is_refused(folder, name, kept):
    data = (DATA / "good" / name).read_bytes()
    (folder / name).write_bytes(data[: 1 + int(kept * (len(data) - 1))])
    with pytest.raises(FileError, match="cut short"):
        read_observation(folder / name)
