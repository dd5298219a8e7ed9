"""The binary formats: what each program can put in them, and what must not be followed."""

import io
import os
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import scipy.sparse
from files_samples import (
    DATA,
    MASK,
    VALUES,
    assert_reads,
    assert_refused,
    needs_octave,
    run_octave,
    saved,
)
from scipy.io import savemat

from jaxmc.files import limits
from jaxmc.files.measurement import read_observation
from jaxmc.files.npz import read_npz

PARTS = [("real", "f8"), ("imag", "f8")]


def cell_array(items):
    cells = np.empty(len(items), object)
    for at, item in enumerate(items):
        cells[at] = item
    return cells


@pytest.mark.parametrize("compress", [False, True])
def test_matlab_structs_cells_and_sparse(tmp_path, compress):
    path = tmp_path / "a.mat"
    stacked = {"OH": VALUES.transpose(1, 2, 0), "Omega": MASK.transpose(1, 2, 0), "by": "me"}
    for variables in ({"run": stacked}, {"OH": cell_array(VALUES), "Omega": cell_array(MASK)}):
        savemat(path, variables, do_compression=compress)
        assert_reads(path)
    sparse = {"OH": scipy.sparse.csc_array(VALUES[0]), "Omega": scipy.sparse.csc_array(MASK[0])}
    savemat(path, sparse, do_compression=compress)
    assert_reads(path, VALUES[0], MASK[0], axes="rx,tx")
    assert_reads(path, VALUES[:1], MASK[:1], axes="rx,tx,batch")


def test_cells_of_unequal_size_keep_their_numbers(tmp_path):
    savemat(tmp_path / "a.mat", {"H": cell_array([VALUES[0, :4], VALUES[1]])})
    assert_refused(tmp_path / "a.mat", r"'H\{1\}' .*'H\{2\}'")
    assert_reads(tmp_path / "a.mat", VALUES[1], MASK[1], var="H{2}")


def test_deepmimo_matlab_dataset(tmp_path):
    tensor = np.stack([VALUES, 2 * VALUES], axis=1)
    users = [{"channel": user.transpose(1, 2, 0), "loc": [1.0, 2, 3]} for user in tensor]
    savemat(tmp_path / "a.mat", {"DeepMIMO_dataset": cell_array([{"user": cell_array(users)}])})
    expected = tensor.swapaxes(0, 1)
    assert_reads(tmp_path / "a.mat", expected, expected != 0, var="user.channel", axes="rx,tx,...")


def test_v73_cells_sparse_text_and_loops(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        store = file.create_group("#refs#")
        for at, matrix in enumerate(VALUES):
            store[str(at)] = matrix.T.copy().view(PARTS)
        file["y"] = np.array([[store[key].ref] for key in "012"], h5py.ref_dtype)
        loop = file.create_dataset("loop", (1, 1), h5py.ref_dtype)
        loop[0, 0] = loop.ref
        file["text"] = np.ones((8, 12), np.uint16)
        file["text"].attrs["MATLAB_class"] = np.bytes_("char")
        mask = scipy.sparse.csc_array(MASK[0])
        group = file.create_group("first")
        group.update(data=mask.data.astype(np.uint8), ir=mask.indices, jc=mask.indptr)
        group.attrs["MATLAB_sparse"] = np.uint64(8)
    with (tmp_path / "a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_reads(tmp_path / "a.mat")
    assert_reads(tmp_path / "a.mat", VALUES * MASK[0], np.stack([MASK[0]] * 3), mask_var="first")
    assert_refused(tmp_path / "a.mat", "not a numeric array", var="text")


@needs_octave
def test_every_way_octave_saves(tmp_path):
    savemat(tmp_path / "in.mat", {"V": VALUES.transpose(1, 2, 0)})
    run_octave(
        tmp_path,
        """load in.mat; OH = V; Omega = V != 0; noise_var = 0.25; by = 'me'; r = 1:3; none = [];
        s.note = 'x'; s.c = {V(:,:,1), V(:,:,2), V(:,:,3)}; t = struct('h', s.c);
        one = V(:,:,1); sp = sparse(one); spm = sp != 0; fm = full(spm); f = single(real(one));
        for kind = {'text', 'v6', 'v7', 'hdf5'}
          save(['-' kind{1}], [kind{1} '.mat'], 'OH', 'Omega', 'noise_var', 'by', 'r', 'none');
          save(['-' kind{1}], [kind{1} '_more.mat'], 's', 't', 'one', 'sp', 'fm', 'f');
          save(['-' kind{1}], [kind{1} '_sparse.mat'], 'sp', 'spm');
        end
        save -v4 v4.mat one; save -binary binary.mat one; csvwrite('one.csv', one);""",
    )
    for kind in "text", "v6", "v7", "hdf5":
        assert assert_reads(tmp_path / f"{kind}.mat").noise_var == 0.25
        more = tmp_path / f"{kind}_more.mat"
        assert_reads(more, var="s.c")
        assert_reads(more, var="t.h")
        assert_reads(more, VALUES[0], MASK[0], var="one")
        assert_reads(more, VALUES[0], MASK[0], var="sp", mask_var="fm")
        if kind in ("v6", "v7"):
            assert_refused(tmp_path / f"{kind}_sparse.mat", r"full\(mask\)")
        else:
            assert_reads(tmp_path / f"{kind}_sparse.mat", VALUES[0], MASK[0], mask_var="spm")
        assert_reads(more, VALUES[0].real.astype(np.complex64), MASK[0], var="f", axes="rx,tx")
    assert_reads(tmp_path / "v4.mat", VALUES[0], MASK[0])
    assert_reads(tmp_path / "one.csv", VALUES[0], MASK[0])
    assert_refused(tmp_path / "binary.mat", "save -v7")


def test_hdf5_groups_attributes_and_inner_links(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a/values", data=VALUES, compression="gzip").attrs["noise_var"] = 0.5
        file["b/values"], file["seen"] = VALUES[0], MASK
        file["a/mask"], file["a/loop"] = h5py.SoftLink("/seen"), file["a"]
        file["itself"] = h5py.SoftLink("itself")
    assert_refused(tmp_path / "a.h5", "'a/values' .*'b/values'")
    assert assert_reads(tmp_path / "a.h5", var="/a/values").noise_var == 0.5
    assert_reads(tmp_path / "a.h5", VALUES[0], MASK[0], var="b.values")


@pytest.mark.parametrize("name", ["values", "mask"])
@pytest.mark.parametrize("route", ["link", "soft link", "storage", "virtual"])
def test_hdf5_never_reads_another_file(tmp_path, route, name):
    other, ones = str(tmp_path / "other"), np.ones((8, 12))
    with h5py.File(other, "w") as file:
        file["x"] = ones
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if route == "link":
            file[name] = h5py.ExternalLink(other, "x")
        elif route == "soft link":
            file["out"], file[name] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/out/x")
        elif route == "storage":
            file.create_dataset(name, data=ones, external=[(other + ".raw", 0, ones.nbytes)])
        else:
            layout = h5py.VirtualLayout(ones.shape, float)
            layout[:] = h5py.VirtualSource(other, "x", ones.shape)
            file.create_virtual_dataset(name, layout)
        if name == "mask":
            file["values"] = 1j * ones
    assert_refused(tmp_path / "a.h5", "another file")


def test_damaged_hdf5_number_type(tmp_path):
    data = (DATA / "good/batch_v73.mat").read_bytes()
    bias = struct.pack("<BBI", 0, 52, 1023)
    (tmp_path / "a.mat").write_bytes(data.replace(bias, struct.pack("<BBI", 0, 52, 255), 1))
    assert_refused(tmp_path / "a.mat", "number type")


def npy_header(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<c16", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


def write_hdf5(path, shape, **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("values", shape, complex, **storage)


def write_zip_bomb(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("values.npy", npy_header((2**13, 2**8, 2**8)))
        archive.infolist()[0].file_size += 2**33


def write_mat_bomb(path, shape):
    array = struct.pack("<6I3i4x", 6, 8, 6, 0, 5, 12, *shape) + struct.pack("<HH4s", 1, 2, b"OH")
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + array + bytes(2**16))
    path.write_bytes(b" " * 124 + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(npy_header((10**9, 64, 64))), "limit"),
        (lambda path: path.write_bytes(npy_header((10**4, 64, 64))), "cut short"),
        (write_zip_bomb, "unpacked .* limit"),
        (lambda path: write_mat_bomb(path, (64, 64, 10**5)), "limit"),
        (lambda path: write_mat_bomb(path, (2, 2, 2)), "damaged"),
        (lambda path: write_hdf5(path, (10**9, 64, 64), chunks=True), "limit"),
        (lambda path: write_hdf5(path, (10**4, 10**4)), "antennas a side"),
        (lambda path: write_hdf5(path, (300, 64, 64), chunks=(1, 1, 1)), "chunks"),
    ],
)
def test_declared_sizes_take_no_memory(tmp_path, write, message):
    write(tmp_path / "data")
    tracemalloc.start()
    try:
        assert_refused(tmp_path / "data", message)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2**25


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (struct.pack("<II", 9, 8 * 96), struct.pack("<II", 200, 8 * 96)),
        (struct.pack("<4I", 5, 8, 1, 3), struct.pack("<4I", 5, 8, 1000, 10**5)),
    ],
    ids=["a type that crashes SciPy", "a cell array of a hundred million"],
)
def test_a_parser_that_fails_leaves_the_process_alone(tmp_path, old, new):
    savemat(path := tmp_path / "a.mat", {"OH": cell_array(VALUES)})
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    assert_refused(path, "damaged")
    assert_reads(DATA / "good/batch_v5.mat")


def test_a_variable_past_the_limit_does_not_hide_the_others(tmp_path):
    vast = scipy.sparse.csc_array(([1.0], ([0], [0])), shape=(10**5, 10**5))
    savemat(path := tmp_path / "a.mat", {"OH": VALUES[0], "A": vast, "s": {"B": vast}})
    assert_reads(path, VALUES[0], MASK[0])
    for name in "A", "s.B":
        assert_refused(path, "too large", var=name)


def test_threads_read_side_by_side(tmp_path):
    for at, values in enumerate(VALUES):
        savemat(tmp_path / f"{at}.mat", {"OH": values})
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(read_observation, sorted(tmp_path.iterdir()) * 4)
        np.testing.assert_array_equal([each.values for each in found], [*VALUES] * 4)


def test_few_pilots_cannot_describe_a_vast_channel(tmp_path):
    corners = scipy.sparse.csc_array(([1j, 1j], ([0, 999], [0, 999])))
    savemat(tmp_path / "a.mat", {"OH": corners})
    assert_refused(tmp_path / "a.mat", "2 pilots are too few for channels of 1000x1000")
    beams = np.full((4096, 2), 1j)
    assert_refused(saved(tmp_path, Y=beams[:2], W=beams, F=beams), "4 pilots are too few")


def test_file_size_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100)
    assert_refused(DATA / "expected.npz", "file is too large")


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.npy", pickle.dumps(VALUES), "pickle"),
        ("a.npy", b"1,2\n3,4\n", "damaged"),
        ("a.npy", b"", "empty"),
        ("a.csv.gz", b"\x1f\x8b\x08", "Unpack"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\1\2\3\4\0\0", "unknown format"),
    ],
    ids=range(5),
)
def test_foreign_files(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    assert_refused(tmp_path / name, message)


def test_what_is_not_a_file(tmp_path):
    assert_refused(tmp_path / "two\nlines", "no such file")
    assert_refused(tmp_path, "directory")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        assert_refused(tmp_path / "pipe", "a pipe")


def test_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    assert_refused(tmp_path / "a.xlsx", "as CSV")


def test_read_npz(tmp_path):
    arrays = read_npz(saved(tmp_path, recipe="caf\u00e9", weights=VALUES))
    assert arrays["recipe"] == "caf\u00e9"
    np.testing.assert_array_equal(arrays["weights"], VALUES)
    with pytest.raises(ValueError, match="too large"):
        read_npz(tmp_path / "data.npz", max_bytes=100)
    for path, message in [
        (saved(tmp_path, x=np.array([{}])), "pickled"),
        (DATA / "good/batch_nan.npy", "not a .npz"),
        (tmp_path / "missing.npz", "no such file"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_npz(path)


def test_reading_makes_no_spare_copy(tmp_path):
    values = np.full((256, 64, 64), 1j, np.complex64)
    np.save(tmp_path / "a.npy", values)
    tracemalloc.start()
    try:
        read_observation(tmp_path / "a.npy")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1.6 * values.nbytes


@pytest.mark.parametrize("path", sorted((DATA / "octave").iterdir()), ids=lambda path: path.name)
def test_struct_of_cells_saved_by_octave(path):
    assert_reads(path)
