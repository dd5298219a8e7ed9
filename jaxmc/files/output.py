"""Writing estimates and simulations, in the format that the suffix names."""

import contextlib
import errno
import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.files import mat
from jaxmc.files.atomic import atomic_write
from jaxmc.files.axes import usual_axes
from jaxmc.files.errors import FileError, FilePath, naming
from jaxmc.files.formats import BAND_FLAG, FORMAT_VERSION, TIME_FLAG, VERSION_NAME
from jaxmc.files.layout import Layout
from jaxmc.files.outer_axes import BAND, TIME
from jaxmc.files.selection import ARRAY_PARTS
from jaxmc.files.text import writer
from jaxmc.files.text.matrix import MAX_CELLS
from jaxmc.files.variables import BEAM_FLAGS, complex_type
from jaxmc.link.geometry.arrays import ELEMENT_ORDERS, ArraySize, array_shape
from jaxmc.link.grid import GridBeams
from jaxmc.link.observation import AnyObservation, BeamObservation

CONTAINERS = (".npz", ".mat", ".h5", ".hdf5")
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
SUFFIXES = (".npy", *CONTAINERS, *_SEPARATORS)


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
        if suffix == ".mat" and entries * entry_bytes > mat.MAX_VARIABLE_BYTES:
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
    paths: Mapping[str, ArrayLike] | None = None,
    error_var: ArrayLike | None = None,
) -> None:
    """Write (..., rx, tx) estimates as the variable `estimate`.

    They keep the input's arrangement if the user named its axes, and otherwise take the format's
    own. `extras`, one value per channel, go beside them in .npz, .mat and HDF5, and so do `paths`,
    which keep their batch axes first. `error_var` broadcasts to the estimates, in the file too.
    """
    matrices = {"estimate": _complex(estimates)}
    if error_var is not None:
        matrices["error_var"] = np.array(error_var, copy=None, ndmin=matrices["estimate"].ndim)
    _write(path, matrices, layout, extras or {}, paths)


def write_simulation(
    path: FilePath,
    channels: ArrayLike,
    observation: AnyObservation,
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    wideband: bool = False,
    time_varying: bool = False,
) -> None:
    """Write an observation and its true channels, with one batch axis beside time and a band.

    A .npy or text file holds only the values, with NaN where they are unobserved, so
    values that were measured through beams need a container.
    """
    suffix = Path(path).suffix.lower()
    if isinstance(observation, GridBeams):
        return _write_slots(path, channels, observation, rx_shape)
    beams = observation if isinstance(observation, BeamObservation) else None
    values = np.asarray(observation.values)
    observed = observation.mask is None or np.asarray(observation.mask) != 0
    mask = np.broadcast_to(observed, values.shape)
    if beams and beams.paired:
        values, mask = values[..., None, :], mask[..., None, :]
    values = _complex(values)
    batch, outer = values.shape[:-2], wideband + time_varying
    if suffix in CONTAINERS:
        values, channels = np.where(mask, values, 0), _complex(channels)
        matrices = {"values": values, "mask": mask, "channel": channels}
    elif beams:
        raise ValueError(f"{path} cannot hold beams. Write one of {', '.join(CONTAINERS)}.")
    else:
        matrices = {"values": np.where(mask, values, np.nan)}
    if batch and not outer:
        matrices = {name: array.reshape(-1, *array.shape[-2:]) for name, array in matrices.items()}

    extras = _array_variables("rx", rx_shape) | _array_variables("tx", tx_shape)
    if observation.noise_var is not None:
        noise = np.asarray(observation.noise_var)
        if noise.ndim and not outer:
            noise = np.broadcast_to(noise, batch).ravel()
        extras["noise_var"] = noise
    if beams:
        matlab = suffix == ".mat"
        extras |= _beam_arrays(beams, batch, matlab, outer)
        for name in ("values", "mask") if beams.paired else ():
            pairs = matrices.pop(name)[..., 0, :]
            extras[name] = pairs.T if matlab else pairs
    flags = {BAND_FLAG: wideband, TIME_FLAG: time_varying}
    extras |= {name: np.asarray(True) for name, is_set in flags.items() if is_set}
    _write(path, matrices, None, extras)


def _write_slots(
    path: FilePath, channels: ArrayLike, slots: GridBeams, rx_shape: ArraySize | None
) -> None:
    """The slots share their pilots. From MATLAB the axes are those of nrChannelEstimate."""
    if (suffix := Path(path).suffix.lower()) not in CONTAINERS:
        raise ValueError(
            f"A {suffix} file cannot hold a slot. Write one of {', '.join(CONTAINERS)}."
        )
    grid, channels = slots.as_grid(), _complex(channels)
    batch = channels.ndim - 4
    arrays = {"received": grid.received, "pilots": grid.pilots[(0,) * batch], "channel": channels}
    if suffix == ".mat":
        for name, array in arrays.items():
            first = 0 if name == "pilots" else batch
            arrays[name] = array.transpose(
                first + 1, first, *range(first + 2, array.ndim), *range(first)
            )
    arrays |= _array_variables("rx", rx_shape) | {"noise_var": grid.noise_var}
    check_output(path, channels.shape[:-2], channels.shape[-2:], entry_bytes=channels.itemsize)
    with atomic_write(path) as temporary, temporary.open("w+b") as stream:
        _write_container(stream, suffix, arrays)


def _array_variables(end: str, size: ArraySize | None) -> dict[str, np.ndarray]:
    """Positions, responses and gains are not stored here: those have files of their own."""
    array = None if size is None else array_shape(end, size)
    if array is None or isinstance(array, tuple):
        return {} if array is None else {f"{end}_shape": np.array(array)}
    if array._manifold is not None:
        return {}
    parts = array.shape, array.polarizations, array.spacing, ELEMENT_ORDERS.index(array.order)
    return {f"{end}_{n}": np.array(x) for n, x in zip(("shape", *ARRAY_PARTS), parts, strict=True)}


def _beam_arrays(
    beams: BeamObservation, batch: tuple[int, ...], matlab: bool, outer: int
) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(bool(getattr(beams, name))) for name in BEAM_FLAGS}
    for name in "combiner", "precoder":
        if getattr(beams, name) is None:
            continue
        matrix = arrays[name] = _complex(getattr(beams, name))
        if matrix.ndim > 2:
            shared = (1,) * min(outer, len(batch) - matrix.ndim + 2)
            matrix = matrix.reshape(matrix.shape[:-2] + shared + matrix.shape[-2:])
            each = np.broadcast_to(matrix, batch + matrix.shape[-2:])
            each = each if outer else each.reshape(-1, *matrix.shape[-2:])
            arrays[name] = np.moveaxis(each, (-2, -1), (0, 1)) if matlab else each
    return arrays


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
    as_they_are: Mapping[str, ArrayLike] | None = None,
) -> None:
    first = next(iter(matrices.values()))
    check_output(path, first.shape[:-2], first.shape[-2:], entry_bytes=first.itemsize)
    suffix = Path(path).suffix.lower()
    layout = layout or Layout(("rx", "tx"))
    if (layout.explicit or layout.outer) and len(layout.axes) != first.ndim:
        raise ValueError(f"Estimates of shape {first.shape} do not fit the axes {layout.axes}.")
    if not layout.explicit:
        layout = replace(layout, axes=usual_axes(first.ndim, matlab=suffix == ".mat"))
    arrays: dict[str, Any] = {name: layout.to_file(array) for name, array in matrices.items()}
    if suffix in CONTAINERS:
        for name, extra in extras.items():
            figures = np.asarray(extra)
            per_matrix = figures.shape == first.shape[:-2]
            arrays[name] = layout.batch_to_file(figures) if per_matrix else figures
        arrays |= {name: np.asarray(array) for name, array in (as_they_are or {}).items()}
        numbered = {BAND.name: layout.subcarriers, TIME.name: layout.snapshots}
        arrays |= {name: np.array(numbers) for name, numbers in numbered.items() if numbers}

    with atomic_write(path) as temporary, temporary.open("w+b") as stream:
        if suffix in _SEPARATORS:
            writer.write(stream, layout.to_file(first), layout, _SEPARATORS[suffix])
        elif suffix in CONTAINERS:
            _write_container(stream, suffix, arrays)
        else:
            np.save(stream, layout.to_file(first), allow_pickle=False)


def _write_container(stream: Any, suffix: str, arrays: Mapping[str, Any]) -> None:
    arrays = {**arrays, VERSION_NAME: np.asarray(FORMAT_VERSION)}
    if suffix == ".mat":
        from scipy.io import savemat

        savemat(stream, arrays, long_field_names=True)
    elif suffix == ".npz":
        np.savez(stream, **arrays)
    else:
        from jaxmc.files import hdf5  # h5py is slow to import.

        hdf5.write(stream, arrays)
