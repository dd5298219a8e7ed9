"""MATLAB's formats up to `save -v7`, through SciPy. Run `variables` with `isolated.read`."""

import contextlib
import math
import struct
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmc.files.errors import FileError
from jaxmc.files.limits import MAX_ENTRIES
from jaxmc.files.variables import Variable, in_memory, kind_of, stack_elements, unusable

MAX_VARIABLE_BYTES = 2**31 - 1024
# MATLAB and Octave put a comma after "MAT-file".
SCIPY_HEADER = b"MATLAB 5.0 MAT-file Platform"


def matches(head: bytes) -> bool:
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return True
    # Version 4 has no signature, but its type code and its complex flag are small numbers.
    for order, codes in ("<", range(53)), (">", range(1000, 1053)):
        code, _, _, is_complex, name_length = struct.unpack_from(order + "5I", head.ljust(20))
        if code in codes and is_complex < 2 and 0 < name_length < 256:
            return True
    return False


def variables(path: str) -> list[Variable]:
    from scipy.io import loadmat, whosmat

    names, huge = None, []
    with contextlib.suppress(TypeError):  # A MATLAB object, such as a string, has no shape.
        shapes = {name: shape for name, shape, _ in whosmat(path)}
        names = [name for name in shapes if math.prod(shapes[name]) <= MAX_ENTRIES]
        # Loading one of these is refused, but the others may be all that is needed.
        huge = [replace(unusable(n), shape=shapes[n], kind="f") for n in shapes.keys() - names]
    try:
        stored = loadmat(path, variable_names=names if huge else None)
    except (TypeError, ValueError) as error:
        raise FileError(
            f"the file is damaged ({error}), or holds a sparse logical matrix from Octave, which "
            "SciPy cannot read. Save it again, with such a matrix as full(mask)."
        ) from None
    return huge + [v for name in stored if name[:2] != "__" for v in _flattened(name, stored[name])]


def _flattened(name: str, item: Any) -> list[Variable]:
    if hasattr(item, "toarray"):
        return [Variable(name, item.shape, kind_of(item.dtype), item.tocoo().toarray, True)]
    # SciPy's subclasses are objects and function handles.
    array = item if type(item) is np.ndarray else np.array("")
    if not array.dtype.hasobject:
        # Logical matrices arrive as bytes.
        is_logical = array.dtype == np.uint8 and min(array.shape[:2]) > 1 and array.max() < 2
        return [in_memory(name, array.astype(bool) if is_logical else array, from_matlab=True)]
    elements = [
        [v for field in array.dtype.names for v in _flattened(f"{name}/{field}", element[field])]
        if array.dtype.names
        else _flattened(name, element)
        for element in array.ravel("F")
    ]
    return stack_elements(name, elements)
