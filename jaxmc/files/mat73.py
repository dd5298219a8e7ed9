"""MATLAB's `save -v7.3`: HDF5 with reversed axes, and references for cells and struct arrays."""

from dataclasses import replace

import h5py
import numpy as np

from jaxmc.files.hdf5_tree import Node, Tree, attributes, child, describe, read
from jaxmc.files.limits import MAX_VARIABLES
from jaxmc.files.variables import Variable, empty_matrix, stack_elements, unusable

_NOT_NUMBERS = (b"char", b"function_handle")


def variables(tree: Tree, name: str, node: Node | None, depth: int) -> list[Variable]:
    if node is None:
        return [describe(name, node)]
    own = attributes(node)
    matlab_class = own.get("MATLAB_class", np.array(b"")).item()
    if own.get("MATLAB_empty"):
        return [empty_matrix(name)]
    if "MATLAB_object_decode" in own or matlab_class in _NOT_NUMBERS:
        return [unusable(name)]
    if isinstance(node, h5py.Group):
        if (rows := own.get("MATLAB_sparse")) is not None:
            return [sparse(name, int(rows.item()), node, "ir", "jc")]
        return [
            variable
            for key, member in tree.members(node, depth)
            for variable in variables(tree, f"{name}/{key}", member, depth + 1)
        ]
    if isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference:
        return _elements(tree, name, node, depth)
    variable = describe(name, node, from_matlab=True)
    return [
        replace(variable, kind="b") if variable.kind and matlab_class == b"logical" else variable
    ]


def _elements(tree: Tree, name: str, references: h5py.Dataset, depth: int) -> list[Variable]:
    if references.size > MAX_VARIABLES or not tree.enter(references):
        return [unusable(name, "is a cell array that is too large or that contains itself")]
    elements, file = [], references.file
    for reference in read(references).ravel():
        tree.budget.visit(name, depth)
        elements.append(variables(tree, name, file[reference], depth + 1))
    return stack_elements(name, elements)


def sparse(name: str, rows: int, group: h5py.Group, row_key: str, start_key: str) -> Variable:
    """A matrix in compressed columns, which Octave stores in the same way under other names."""
    data, indices, starts = (
        describe(name, child(group, key)) for key in ("data", row_key, start_key)
    )
    shape = (rows, max(starts.shape, default=1) - 1)

    def dense() -> np.ndarray:
        if "data" not in group:
            return np.zeros(shape)
        from scipy.sparse import csc_array

        matrix = csc_array(tuple(part.load().ravel() for part in (data, indices, starts)), shape)
        matrix.check_format(full_check=True)  # Damaged indices would write anywhere.
        return matrix.toarray()

    return Variable(name, shape, data.kind or "f", dense, True)
