"""Writing estimates and simulations, in the format that the suffix names."""

import contextlib
import errno
import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.files import mat5, npy, npz
from jaxmc.files.atomic import atomic_write
from jaxmc.files.errors import FileError, FilePath, naming
from jaxmc.files.formats import FORMAT_VERSION, VERSION_NAME
from jaxmc.files.layout import Layout
from jaxmc.files.text import writer
from jaxmc.files.text.matrix import MAX_CELLS
from jaxmc.files.variables import complex_type
from jaxmc.link.observation import Observation

_CONTAINERS = (".npz", ".mat", ".h5", ".hdf5")
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
SUFFIXES = (".npy", *_CONTAINERS, *_SEPARATORS)


def check_output(
    path: FilePath,
    batch_shape: Sequence[int],
    matrix_shape: Sequence[int] = (1, 1),
    *,
    entry_bytes: int = 8,
) -> None:
    """Raise ValueError, before any work, if channels of this shape cannot be written to `path`."""
    suffix = Path(path).suffix.lower()
    entries = math.prod((*batch_shape, *matrix_shape))
    check_place(path)
    with naming(path):
        if suffix not in SUFFIXES:
            raise FileError(
                f"the suffix '{suffix}' names no known format. "
                f"End the name in one of {', '.join(SUFFIXES)}."
            )
        if suffix == ".mat" and entries * entry_bytes > mat5.MAX_VARIABLE_BYTES:
            raise FileError("a .mat file holds less than 2 GiB a variable. Write .npz or .h5.")
        most = writer.MAX_LOG_ROWS if batch_shape else MAX_CELLS
        if suffix in _SEPARATORS and entries > most:
            raise FileError(
                f"{entries:,} entries are too many for text, whose limit is {most:,}. "
                "Write .npz, .mat or .h5."
            )


def check_place(path: FilePath) -> None:
    """Raise ValueError if no file can be written at `path`."""
    with naming(path):
        if os.path.isdir(path) or os.fspath(path).endswith(("/", os.sep)):
            raise FileError("this is a directory. Give the name of a file, such as result.npz.")
        if os.path.exists(path) and not os.path.isfile(path):
            raise FileError("this is a pipe or a device. Give the name of a file.")
        folder = next(p for p in Path(os.path.realpath(path)).parents if os.path.exists(p))
        # Only a trial tells: permissions say nothing of a network share's rules or a name's length.
        try:
            with contextlib.suppress(FileNotFoundError):
                os.stat(path)
            for name in Path(os.path.realpath(path)).relative_to(folder).parts:
                with contextlib.suppress(FileNotFoundError):
                    os.lstat(folder / name)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
                trial.write(b"0")
        except OSError as error:
            if error.errno in (errno.ENAMETOOLONG, errno.ELOOP):
                raise FileError(f"{error.strerror}. Choose another name.") from None
            raise FileError(
                f"{folder} is not a folder that can be written to ({error.strerror}). "
                "Choose another place."
            ) from None


def write_estimate(
    path: FilePath,
    estimates: ArrayLike,
    layout: Layout | None = None,
    extras: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Write (..., rx, tx) estimates as the variable `estimate`.

    They keep the input's arrangement if the user named its axes, and otherwise take the format's
    own. `extras`, one value per channel, go beside them in .npz, .mat and HDF5.
    """
    _write(path, {"estimate": _complex(estimates)}, layout, extras or {})


def write_simulation(
    path: FilePath,
    channels: ArrayLike,
    observation: Observation,
    rx_shape: int | Sequence[int] | None = None,
    tx_shape: int | Sequence[int] | None = None,
) -> None:
    """Write an observation and its true channels, with at most one batch axis.

    A .npy or text file holds only the values, with NaN where they are unobserved.
    """
    values = _complex(observation.values)
    batch, matrix = values.shape[:-2], values.shape[-2:]
    mask = np.broadcast_to(np.asarray(observation.mask) != 0, values.shape)
    if Path(path).suffix.lower() in _CONTAINERS:
        matrices = {
            "values": np.where(mask, values, 0),
            "mask": mask,
            "channel": _complex(channels),
        }
    else:
        matrices = {"values": np.where(mask, values, np.nan)}
    if batch:
        matrices = {name: array.reshape(-1, *matrix) for name, array in matrices.items()}

    shapes = {"rx_shape": rx_shape, "tx_shape": tx_shape}
    extras = {name: np.atleast_1d(shape) for name, shape in shapes.items() if shape is not None}
    if observation.noise_var is not None:
        noise = np.asarray(observation.noise_var)
        extras["noise_var"] = np.broadcast_to(noise, batch).ravel() if noise.ndim else noise
    _write(path, matrices, None, extras)


def _complex(matrices: ArrayLike) -> np.ndarray:
    array = np.asarray(matrices)
    if array.ndim < 2:
        raise ValueError(f"Channels must have shape (..., rx, tx), not {array.shape}.")
    return array.astype(complex_type(array.dtype), copy=False)


def _write(
    path: FilePath,
    matrices: Mapping[str, np.ndarray],
    layout: Layout | None,
    extras: Mapping[str, ArrayLike],
) -> None:
    first = next(iter(matrices.values()))
    check_output(path, first.shape[:-2], first.shape[-2:], entry_bytes=first.itemsize)
    suffix = Path(path).suffix.lower()
    if layout is None or not layout.explicit:
        layout = Layout.usual(first.ndim, matlab=suffix == ".mat")
    if len(layout.axes) != first.ndim:
        raise ValueError(f"Estimates of shape {first.shape} do not fit the axes {layout.axes}.")
    arrays = {name: layout.to_file(array) for name, array in matrices.items()}
    if suffix in _CONTAINERS:
        arrays |= {name: np.asarray(array) for name, array in extras.items()}
        arrays[VERSION_NAME] = np.asarray(FORMAT_VERSION)

    with atomic_write(path) as temporary, temporary.open("w+b") as stream:
        if suffix in _SEPARATORS:
            writer.write(stream, layout.to_file(first), layout.axes, _SEPARATORS[suffix])
        elif suffix in (".h5", ".hdf5"):
            from jaxmc.files import hdf5  # h5py is slow to import.

            hdf5.write(stream, arrays)
        else:
            {".npy": npy, ".npz": npz, ".mat": mat5}[suffix].write(stream, arrays)
