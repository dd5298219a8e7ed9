"""NetCDF and its conventions, through netCDF4. Run the parsers with `isolated.read`."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmc.files.errors import FileError
from jaxmc.files.variables import SETTINGS, Variable, in_memory, kind_of

MAGIC = b"CDF\x01", b"CDF\x02"
# The attributes that change what stored numbers mean.
FILLS = "_FillValue", "missing_value"
CODINGS = "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max", "_Unsigned"


def classic_variables(path: str) -> Iterator[Variable]:
    import netCDF4
    from scipy.io import netcdf_file

    # SciPy notices a file that is cut short, where netCDF4 would read zeros.
    netcdf_file(path, mmap=False).close()
    with netCDF4.Dataset(path) as file:
        yield from settings("", vars(file))
        for name, stored in file.variables.items():
            yield from (_unpacked(name, stored), *settings(f"{name}/", vars(stored)))


def one_variable(path: str, name: str) -> Iterator[Variable]:
    import netCDF4

    with netCDF4.Dataset(path) as file:
        yield _unpacked(name, file[name])


def settings(prefix: str, attributes: Mapping[str, Any]) -> list[Variable]:
    """Small facts such as the noise variance, which users of h5py and xarray keep as attributes."""
    return [in_memory(prefix + k, np.asarray(attributes[k])) for k in SETTINGS if k in attributes]


def _unpacked(name: str, stored: Any) -> Variable:
    """Scaled, and NaN where an entry is filled or out of range."""

    def read() -> np.ndarray:
        if isinstance(getattr(stored, "scale_factor", None), np.integer):
            raise FileError(f"'{name}' has an integer scale_factor. Save it as a real number.")
        with warnings.catch_warnings(record=True, action="always") as unused_attributes:
            array = stored[...]
        if faults := [str(w.message) for w in unused_attributes if w.category is UserWarning]:
            raise FileError(f"'{name}': {faults[0]}. Save it unpacked, with NaN in the gaps.")
        return np.where(array.mask, np.nan, array) if np.ma.is_masked(array) else array

    return Variable(name, stored.shape, kind_of(stored.dtype), read, axes=stored.dimensions)
