"""NumPy's file of one array, and its archive of named ones."""

import io
import math
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from jaxmc.files.errors import FileError, FilePath, damaged, naming, parsing
from jaxmc.files.limits import MAX_UNPACKED_BYTES, Budget, check_entries, check_file
from jaxmc.files.variables import Variable, kind_of, unusable

ARRAY_MAGIC = b"\x93NUMPY"
MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
PYTORCH = (
    "from PyTorch's torch.save, a pickle that is never loaded. Convert a dictionary of tensors "
    'with numpy.savez("pilots.npz", **{k: v.numpy(force=True) for k, v in '
    "torch.load(path, weights_only=True).items()}), or one tensor with numpy.save"
)
# A header states its own length, which must not decide how much is read.
_MAX_HEADER_BYTES = 16384


def read_npz(path: FilePath, *, max_bytes: int = 2**30) -> dict[str, np.ndarray]:
    """Every array of an archive that unpacks to at most `max_bytes`. Nothing is unpickled.

    Raises:
        ValueError: The file is missing, damaged, too large, or not such an archive.
    """
    with naming(path), parsing():
        if not check_file(Path(path)).startswith(MAGIC):
            raise FileError("this is not a .npz archive, or it is damaged. Check the path.")
        with zipfile.ZipFile(path) as archive:
            return {variable.name: variable.read() for variable in members(archive, max_bytes)}


def describe(name: str, open_stream: Callable[[], IO[bytes]], size: int) -> Variable:
    """The array in a stream of `size` bytes, which its header must account for."""
    with open_stream() as stream:
        head = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
    if np.lib.format.read_magic(head) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(head)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(head)
    if dtype.hasobject:
        return unusable(name, "holds pickled Python objects, which are never loaded")
    promised, present = math.prod(shape) * dtype.itemsize, size - head.tell()
    if promised != present:
        check_entries(shape)
        raise damaged(f"its header promises {promised:,} bytes of data, but {present:,} follow")

    def read() -> np.ndarray:
        with open_stream() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    return Variable(name, shape, kind_of(dtype), read)


def members(archive: zipfile.ZipFile, max_bytes: int = MAX_UNPACKED_BYTES) -> list[Variable]:
    budget, variables, names = Budget(max_bytes), [], archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise FileError("this is a spreadsheet workbook. Save the sheet as CSV.")
    if any(name.endswith("/data.pkl") for name in names):
        raise FileError(f"the file is {PYTORCH}.")
    for member in archive.infolist():
        # zipfile bounds what one read unpacks for these two methods only.
        is_bounded = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not member.filename.endswith(".npy") or not is_bounded:
            raise FileError(
                f"the archive holds '{member.filename[:60]}', which NumPy did not put there. "
                "Unzip it and give the file inside, or save the arrays with numpy.savez."
            )
        # A damaged length can swallow the next members as a comment, and so hide a mask.
        if b"PK\x01\x02" in member.comment:
            raise damaged("the archive's list of members is broken")
        budget.visit(member.filename)
        budget.unpack(member.file_size)
        name = member.filename.removesuffix(".npy")
        variables.append(describe(name, partial(archive.open, member), member.file_size))
    return variables
