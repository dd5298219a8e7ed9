"""Choosing a reader by what a file holds, since suffixes mislead: a .mat is one of four formats."""

import contextlib
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from jaxmc.files import isolated, mat, netcdf, npz, octave_text, parts, raw
from jaxmc.files.errors import FileError, FilePath, damaged, naming, parsing
from jaxmc.files.layout import Request
from jaxmc.files.limits import MAX_TEXT_BYTES, check_bytes, check_file
from jaxmc.files.outer_axes import BAND, TIME
from jaxmc.files.text import display, pilot_log, rows
from jaxmc.files.variables import LONE_NAME, Contents, Variable

FORMAT_VERSION = 1
VERSION_NAME = "jaxmc_format"
# In a simulated file: the last batch axes hold snapshots, and then subcarriers.
TIME_FLAG, BAND_FLAG = "jaxmc_time_varying", "jaxmc_wideband"

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# HDF5 may follow a user block, whose size is a power of two.
_HDF5_OFFSETS = (0, *(2**power for power in range(9, 16)))
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".nc")
_FOREIGN = {
    (b"\x80\x02\x8a\x0al\xfc\x9cF\xf9 j\xa8P\x19",): npz.PYTORCH,
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a Python pickle, which is never loaded. Save the array with numpy.save"
    ),
    (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "compressed. Unpack it first",
    (b"Octave-1-",): "in Octave's binary format. Save it with save -v7",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet workbook. Save the sheet as CSV",
    (b"CDF\x05",): 'in NetCDF\'s 64-bit data format. Save it with format="NETCDF4"',
    (b"PAR1", b"ARROW1"): "a Parquet or Arrow table. Save it as CSV",
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the data with git lfs pull",
}


@contextlib.contextmanager
def open_contents(path: FilePath, request: Request) -> Iterator[Contents]:
    """A file's variables, which can be loaded until the block ends. Errors get the file's name."""
    with naming(path), contextlib.ExitStack() as open_files:
        head = check_file(Path(path))
        with parsing():
            contents = _read(Path(path), head, request, open_files)
            variables = _with_own_conventions(parts.joined(contents.variables))
        yield replace(contents, variables=variables)


def _read(path: Path, head: bytes, request: Request, open_files: contextlib.ExitStack) -> Contents:
    if head.startswith(netcdf.MAGIC):
        return Contents(isolated.read(netcdf.classic_variables, path))
    if head.startswith(npz.ARRAY_MAGIC):
        variable = npz.describe(LONE_NAME, lambda: path.open("rb"), path.stat().st_size)
        return Contents([variable], named=False)
    if head.startswith(npz.MAGIC):
        return Contents(npz.members(open_files.enter_context(zipfile.ZipFile(path))))
    if any(head.startswith(_HDF5_MAGIC, offset) for offset in _HDF5_OFFSETS):
        from jaxmc.files import hdf5  # h5py is slow to import.

        file = open_files.enter_context(hdf5.opened(path))
        return Contents(hdf5.variables(file, from_matlab=head.startswith(b"MATLAB")))
    # Samples have no signature, and may begin with one of the short ones below by chance.
    if raw.matches(path):
        return raw.read_contents(path, request)
    if mat.matches(head):
        found = isolated.read(mat.variables, path)
        is_ours = any(variable.name == VERSION_NAME for variable in found)
        return Contents(found, from_scipy=head.startswith(mat.SCIPY_HEADER) and not is_ours)
    if raw.may_match(path, request) and rows.is_binary(head):
        return raw.read_contents(path, request)
    for signatures, description in _FOREIGN.items():
        if head.startswith(signatures):
            raise FileError(f"the file is {description}.")
    if path.suffix.lower() in _BINARY_SUFFIXES or head.startswith((b"MATLAB 5.0", b"MATLAB 7.3")):
        raise damaged(f"it does not begin as a whole {path.suffix} file does")
    if rows.is_binary(head):
        raise FileError(
            "the file is damaged or in an unknown format: it is not .npy, .npz, .mat, HDF5, "
            "NetCDF or text. Save it in one of these, or end the name of raw complex64 in .fc32."
        )
    check_bytes("the text file", path.stat().st_size, MAX_TEXT_BYTES)
    text = rows.decode(path.read_bytes())
    if octave_text.matches(text):
        return Contents(octave_text.variables(text))
    return pilot_log.read_contents(text, request) or display.read_contents(text, request)


def _with_own_conventions(variables: list[Variable]) -> list[Variable]:
    """Checks the version of a file that jaxmc wrote, and names the axes of a band or a series."""
    named = {variable.name: variable for variable in variables}
    if VERSION_NAME in named and (version := named[VERSION_NAME].load().item()) > FORMAT_VERSION:
        raise FileError(
            f"it has {VERSION_NAME} {version}, from a newer jaxmc; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxmc."
        )
    outer = [axis.name for axis, flag in ((TIME, TIME_FLAG), (BAND, BAND_FLAG)) if flag in named]
    for name in {"values", "channel"} & named.keys() if outer and "channel" in named else ():
        batch = ["batch"] * (len(named["channel"].shape) - 2 - len(outer)) + outer
        axes = ("rx", "tx", *batch) if named[name].from_matlab else (*batch, "rx", "tx")
        named[name] = replace(named[name], axes=axes)
    return list(named.values())
