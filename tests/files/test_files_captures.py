"""Files as measurement tools leave them. Those in data/netcdf were written by xarray."""

import zipfile

import h5py
import numpy as np
import pytest
from files_samples import CHANNEL, DATA, MASK, VALUES, WITH_NAN, assert_reads, assert_refused, saved
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file, savemat

import jaxmc
from jaxmc.files.measurement import read_measurement
from jaxmc.files.output import write_estimate

NETCDF = DATA / "netcdf"
SINGLE = VALUES.astype(np.complex64)


@pytest.mark.parametrize(
    ("name", "step"), [("classic.nc", 0), ("packed.nc", 1e-3), ("packed_classic.nc", 1e-3)]
)
def test_netcdf_is_unpacked_and_names_its_axes(name, step):
    found = read_measurement(NETCDF / name, wideband=True)
    assert_allclose(found.observation.values, VALUES, rtol=0, atol=step)
    assert_array_equal(found.observation.mask, MASK)
    assert (found.observation.noise_var, found.band) == (0.01, None)


def test_each_variable_may_have_its_own_order(tmp_path):
    found = read_measurement(NETCDF / "named.nc", wideband=True)
    assert_array_equal(found.observation.values, VALUES)
    assert_array_equal(found.observation.mask, MASK)
    assert_array_equal(found.observation.noise_var, [0.01, 0.02, 0.03])
    assert_array_equal(found.channel, CHANNEL)
    assert found.band == jaxmc.Band([1, 2, -1])
    write_estimate(tmp_path / "out.npy", CHANNEL, found.layout)
    assert_array_equal(np.load(tmp_path / "out.npy"), CHANNEL.transpose(2, 0, 1))


def test_the_user_overrules_the_names():
    swapped = (x.swapaxes(1, 2) for x in (VALUES, MASK))
    assert_reads(NETCDF / "named.nc", *swapped, axes="rx,batch,tx")


def with_scales(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, (array, axes) in arrays.items():
            file[name] = array
            for dimension, axis, size in zip(
                file[name].dims, axes.split(), array.shape, strict=True
            ):
                if axis not in file:
                    file[axis] = np.arange(size)
                    file[axis].make_scale()
                dimension.attach_scale(file[axis])
    return path


def test_names_that_leave_the_antennas_open_are_refused(tmp_path):
    path = with_scales(tmp_path / "a.h5", x=(WITH_NAN, "packet antenna layer"))
    assert_refused(path, r"\(packet, antenna, layer\) do not say.* packet,rx,tx")
    assert_reads(path, axes="packet,rx,tx")
    assert_reads(with_scales(tmp_path / "a.h5", x=(WITH_NAN, "dim_0 dim_1 dim_2")))


def test_a_grid_is_read_by_its_names(tmp_path):
    received, pilots = VALUES, VALUES[..., :2] + 1
    variables = {
        "received": (received.T, "rx_ant tone symbol"),
        "pilots": (pilots.transpose(2, 0, 1), "port symbol tone"),
    }
    grid = jaxmc.read_observation(with_scales(tmp_path / "grid.h5", **variables))
    assert_array_equal(grid.received, received)
    assert_array_equal(grid.pilots, pilots)


def test_unsigned_bytes_and_unwritten_entries(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name in "rx", "tx":
            file.createDimension(name, 2)
        real = file.createVariable("h_re", "b", ("rx", "tx"))
        real[:], real._Unsigned, real.scale_factor = [[1, -1], [2, 3]], "true", 200.0
        file.createVariable("h_im", "f", ("rx", "tx"))[:] = [[1, 1], [9.969209968386869e36, 1]]
    values = np.array([[200 + 1j, 51000 + 1j], [0, 600 + 1j]])
    assert_reads(tmp_path / "a.nc", values.astype(np.complex64), values != 0)


@pytest.mark.parametrize("limits", [{"valid_range": [-5.0, 5.0]}, {"valid_max": 5.0}])
def test_entries_out_of_the_valid_range_are_gaps(tmp_path, limits):
    halves = {"h_re": np.where(MASK[0], VALUES[0].real, 99), "h_im": VALUES[0].imag}
    with netcdf_file(tmp_path / "a.nc", "w") as classic, h5py.File(tmp_path / "a.h5", "w") as hdf5:
        classic.createDimension("rx", 8)
        classic.createDimension("tx", 12)
        for name, half in halves.items():
            hdf5.create_dataset(name, data=half).attrs.update(limits)
            variable = classic.createVariable(name, "d", ("rx", "tx"))
            variable[:] = half
            for key, limit in limits.items():
                setattr(variable, key, limit)
    for name in "a.nc", "a.h5":
        assert_reads(tmp_path / name, VALUES[0], MASK[0])


@pytest.mark.parametrize("fill", [-999, 0.1, 9.969209968386869e36])
def test_hdf5_fill_values_are_gaps(tmp_path, fill):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        real = np.where(MASK, SINGLE.real, np.float32(fill))
        file.create_dataset("a_re", data=real, fillvalue=fill)
        file["a_im"] = SINGLE.imag
        file["b"] = np.where(MASK, SINGLE, np.float32(fill))
        file["b"].attrs["_FillValue"] = fill
    for name in "ab":
        assert_reads(tmp_path / "a.h5", SINGLE, var=name)


@pytest.mark.parametrize("name", ["classic.nc", "packed.nc"])
def test_netcdf_that_is_cut_short_is_refused(tmp_path, name):
    whole = (NETCDF / name).read_bytes()
    for size in 3, 40, 200, len(whole) - 100:
        (tmp_path / name).write_bytes(whole[:size])
        assert_refused(tmp_path / name, "damaged or cut short")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.fc32", {"shape": "8x12"}),
        ("a.cfile", {"shape": (3, 8, 12), "wideband": True}),
        ("a.bin", {"shape": "3x8x12", "axes": "subcarrier,rx,tx"}),
    ],
)
def test_raw_samples_take_the_shape_given(tmp_path, name, options):
    SINGLE.tofile(tmp_path / name)
    assert_reads(tmp_path / name, SINGLE, **options)


def test_raw_samples_in_other_orders_and_types(tmp_path):
    VALUES.transpose(2, 1, 0).tofile(tmp_path / "a.fc64")
    assert_reads(tmp_path / "a.fc64", shape="8x12", axes="tx,rx,batch")
    assert_reads(tmp_path / "a.fc64", shape="8x3", axes="batch,rx,tx", values=VALUES.T, mask=MASK.T)
    assert_reads(tmp_path / "a.fc64", shape="12x8x3", axes="tx,rx,batch")
    counts = (1000 * np.stack([VALUES] * 2)).round().astype(np.complex64)
    counts.view(np.float32).astype("<i2").tofile(tmp_path / "a.sc16")
    assert_reads(tmp_path / "a.sc16", counts, counts != 0, shape="3x8x12", wideband=True)


def test_raw_samples_that_do_not_fit_are_refused(tmp_path):
    SINGLE.tofile(tmp_path / "a.fc32")
    assert_refused(tmp_path / "a.fc32", "288 raw samples.*--shape")
    assert_refused(tmp_path / "a.fc32", "no whole number of 8x10", shape="8x10")
    assert_refused(tmp_path / "a.fc32", "names 4 axes", shape="8x12", axes="a,subcarrier,rx,tx")
    VALUES.tofile(tmp_path / "a.bin")
    assert_refused(tmp_path / "a.bin", r"\.fc32")
    assert_refused(tmp_path / "a.bin", r"\.fc64", shape="8x12")
    assert_refused(saved(tmp_path, x=VALUES), "Only raw samples", shape="3x8x12")


def trace(folder, packets):
    cells = np.empty((len(packets), 1), object)
    for at, packet in enumerate(packets):
        cells[at, 0] = np.zeros((0, 0)) if packet is None else {"Nrx": 8, "csi": WITH_NAN[packet]}
    savemat(folder / "trace.mat", {"trace": cells, "channel": np.moveaxis(CHANNEL, 0, -1)})
    return folder / "trace.mat"


def test_empty_cells_are_skipped(tmp_path):
    path = trace(tmp_path, [0, 1, 2, None, None])
    assert_reads(path, time_varying=True)
    assert_reads(path, var="csi")
    assert "Empty cells were skipped: 4, 5." in read_measurement(path).notes
    assert_array_equal(read_measurement(path).channel, CHANNEL)
    assert_reads(trace(tmp_path, [0, None, 1, 2]))
    assert_refused(trace(tmp_path, [0, None, 1, 2]), "cell 2 is empty", time_varying=True)


def test_empty_cells_are_skipped_in_hdf5_too(tmp_path):
    with h5py.File(tmp_path / "trace.mat", "w") as file:
        cells = [file.create_dataset(f"#refs#/{n}", data=x.T) for n, x in enumerate(WITH_NAN)]
        cells.append(file.create_dataset("#refs#/a", data=np.zeros(2, np.uint64)))
        cells[-1].attrs["MATLAB_empty"] = np.uint8(1)
        file.create_dataset("H", data=[[cell.ref for cell in cells]], dtype=h5py.ref_dtype)
        file["H"].attrs["MATLAB_class"] = np.bytes_("cell")
    assert_reads(tmp_path / "trace.mat")


def test_pytorch_is_named_and_never_unpickled(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.pt", "w") as archive:
        archive.writestr("new/data.pkl", b"\x80\x02not a pickle")
    (tmp_path / "old.pt").write_bytes(b"\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19.\x80\x02")
    for name in "new.pt", "old.pt":
        assert_refused(tmp_path / name, r"PyTorch.*numpy\(force=True\).*weights_only=True")


@pytest.mark.parametrize(
    "options",
    [{"mode": "r"}, {"mode": "a"}, {"mode": "a", "locking": True}, {"mode": "r", "swmr": True}],
    ids=str,
)
def test_an_hdf5_file_may_be_open_in_this_process(tmp_path, options):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        file["values"] = WITH_NAN
    with h5py.File(tmp_path / "a.h5", **options) as file:
        assert_reads(tmp_path / "a.h5")
        assert file["values"].shape == VALUES.shape


def test_an_hdf5_file_is_read_while_this_process_writes_it(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["values"] = WITH_NAN
        assert_reads(tmp_path / "a.h5")
