"""HDF5, plain or as MATLAB, Octave and NetCDF use it."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from jaxmc.files import isolated, mat73, netcdf, octave_hdf5
from jaxmc.files.errors import FileError
from jaxmc.files.hdf5_tree import Node, Tree, attributes, describe
from jaxmc.files.variables import Variable, in_memory

# How NetCDF marks an axis that has a name and no numbers.
_BARE_DIMENSION = "This is a netCDF dimension but not"


def opened(path: Path) -> h5py.File:
    """Without locking, which read-only and network folders often refuse.

    A file that this process has open already is shared, but only with the options of that time.
    """
    for swmr in False, True:
        for locking in False, None, True, "best-effort":
            try:
                return h5py.File(path, "r", locking=locking, swmr=swmr)
            except OSError as error:
                if not re.search("lock|SWMR|already open", str(error).replace("block", "")):
                    raise
    raise FileError("another program has the file open for writing. Close it there first.")


def variables(file: h5py.File, from_matlab: bool) -> list[Variable]:
    tree = Tree()
    # By dataset and axis, the name of its dimension scale.
    scales: dict[tuple[int, int], str] = {}

    def walk(prefix: str, group: h5py.Group, depth: int) -> list[Variable]:
        found, members = [], dict(tree.members(group, depth))
        scales.update({at: key for key, node in members.items() for at in _attached_to(node)})
        for key, node in members.items():
            name = prefix + key
            if key in ("#refs#", "#subsystem#"):  # MATLAB's stores, reached through their owners.
                continue
            if from_matlab or node is None or "MATLAB_class" in node.attrs:
                found += mat73.variables(tree, name, node, depth + 1)
            elif octave_hdf5.MARK in node.attrs:
                found += octave_hdf5.variables(tree, name, node, depth + 1)
            elif isinstance(node, h5py.Group):
                found += walk(f"{name}/", node, depth + 1)
            elif _BARE_DIMENSION not in str(attributes(node).get("NAME")):
                variable = _unpacked(describe(name, node), node, tree)
                axes = [scales.get((hash(node.id), at), "") for at in range(len(variable.shape))]
                found.append(replace(variable, axes=tuple(axes) * all(axes)))
                found += netcdf.settings(f"{name}/", attributes(node))
        return found + netcdf.settings(prefix, attributes(group))

    return walk("", file, 0)


def _unpacked(variable: Variable, dataset: h5py.Dataset, tree: Tree) -> Variable:
    """With NaN for its fill value, and by NetCDF's conventions if it has their attributes."""

    def read() -> np.ndarray:
        array, own = variable.load(), attributes(dataset)
        fill = in_memory("", np.asarray(dataset.fillvalue)).load()
        # Zero is HDF5's default, and one is how a mask starts out.
        marks = [own[key] for key in netcdf.FILLS if key in own] + [fill] * (fill not in (0, 1))
        marks = [x.real for mark in marks for x in mark.astype(array.dtype).flat]
        gaps = np.isin(array.real, marks)
        if any(key in dataset.attrs for key in netcdf.CODINGS):
            if variable.kind == "c" or tree.leads_elsewhere:
                raise FileError(
                    f"'{variable.name}' has a scale or a range, and is complex or stands beside a "
                    "link to another file. Save it unpacked, with NaN in the gaps."
                )
            path = Path(dataset.file.filename)
            array = isolated.read(netcdf.one_variable, path, dataset.name)[0].load()
        return np.where(gaps, np.nan, array) if gaps.any() else array

    return replace(variable, read=read) if variable.kind in ("f", "c") else variable


def _attached_to(scale: Node | None) -> list[tuple[int, int]]:
    """The datasets and axes that a dimension scale names.

    Their own lists of scales say the same, but the library can hang on variable lengths.
    """
    if not isinstance(scale, h5py.Dataset) or "REFERENCE_LIST" not in scale.attrs:
        return []
    fields = scale.attrs.get_id("REFERENCE_LIST").dtype.fields or {}
    kinds = [h5py.check_ref_dtype(kind) or kind.kind for kind, *_ in fields.values()]
    if kinds not in ([h5py.Reference, "u"], [h5py.Reference, "i"]):
        return []
    found = []
    for reference, axis in np.ravel(scale.attrs["REFERENCE_LIST"]):
        with contextlib.suppress(KeyError, ValueError):  # a dataset that was deleted
            found.append((hash(scale.file[reference].id), int(axis)))
    return found


def write(stream: IO[bytes], arrays: Mapping[str, np.ndarray]) -> None:
    with h5py.File(stream, "w") as file:
        for name, array in arrays.items():
            file[name] = _portable(array)


def _portable(array: np.ndarray) -> np.ndarray:
    """Octave loads h5py's own complex type as zeros, silently, and skips its boolean type."""
    if array.dtype.kind == "c":
        part = array.real.dtype
        return np.asarray(array, order="C").view([("real", part), ("imag", part)])
    return array.view(np.uint8) if array.dtype.kind == "b" else array
