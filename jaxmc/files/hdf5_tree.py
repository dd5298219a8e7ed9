"""Walking an HDF5 file without leaving it. Shared by the formats that are built on HDF5."""

import contextlib
import math
from collections.abc import Iterator
from typing import TypeAlias

import h5py
import numpy as np

from jaxmc.files.errors import FileError, damaged
from jaxmc.files.limits import MAX_UNPACKED_BYTES, Budget, check_bytes
from jaxmc.files.variables import Variable, kind_of, unusable

# The library keeps a few kilobytes for each chunk of a read.
MAX_CHUNKS = 2**20

Node: TypeAlias = h5py.Group | h5py.Dataset
_ELSEWHERE = "points to data in another file, and such links are never followed"


class Tree:
    """One walk, which counts what it meets and enters each container once, as links can loop."""

    def __init__(self) -> None:
        self.budget = Budget()
        self.leads_elsewhere = False
        self._entered: set[int] = set()

    def enter(self, node: Node) -> bool:
        identity = hash(node.id)
        is_new = identity not in self._entered
        self._entered.add(identity)
        return is_new

    def members(self, group: h5py.Group, depth: int) -> Iterator[tuple[str, Node | None]]:
        if self.enter(group):
            for key in group:
                self.budget.visit(str(key), depth)
                node = child(group, key)
                self.leads_elsewhere |= node is None
                yield str(key), node


def child(group: h5py.Group, key: str, hops: int = 8) -> Node | None:
    """A group's member, or None if it is missing or outside the file."""
    link = group.get(key, getlink=True)
    if isinstance(link, h5py.HardLink):
        return group[key]
    if not isinstance(link, h5py.SoftLink) or not hops:
        return None
    # Step by step, since the path of a soft link may pass through an external one.
    node = group.file if link.path.startswith("/") else group
    for step in link.path.split("/")[:64]:
        if step not in ("", "."):
            node = child(node, step, hops // 2) if isinstance(node, h5py.Group) else None
    return node


def attributes(node: Node) -> dict[str, np.ndarray]:
    """Those of fixed size. The library can hang on a damaged one of variable length."""
    fixed = []
    for key in node.attrs:
        with contextlib.suppress(TypeError):  # A type that NumPy has no match for.
            stored = node.attrs.get_id(key)
            fixed += [key] * (stored.dtype.kind in "biufcS" and stored.shape is not None)
    return {key: np.asarray(node.attrs[key]) for key in fixed}


def describe(name: str, node: Node | None, from_matlab: bool = False) -> Variable:
    """A dataset as a variable. MATLAB and Octave store their axes reversed."""
    if node is None or (isinstance(node, h5py.Dataset) and _is_elsewhere(node)):
        return unusable(name, _ELSEWHERE)
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return unusable(name)
    try:
        kind = kind_of(node.dtype)
    except TypeError:  # A type that NumPy has no match for.
        kind = ""
    if from_matlab:
        return Variable(name, node.shape[::-1], kind, lambda: read(node).T, True)
    return Variable(name, node.shape, kind, lambda: read(node))


def read(dataset: h5py.Dataset) -> np.ndarray:
    if _is_elsewhere(dataset):
        raise FileError(f"'{dataset.name}' {_ELSEWHERE}. Save the numbers in this file.")
    shape = dataset.shape
    chunk = dataset.chunks or tuple(max(size, 1) for size in shape)
    chunks = math.prod(-(-size // step) for size, step in zip(shape, chunk, strict=True))
    # A chunk is unpacked whole, however little of it the dataset uses.
    unpacked = chunks * math.prod(chunk) * dataset.dtype.itemsize
    check_bytes("the unpacked data", unpacked, MAX_UNPACKED_BYTES)
    if chunks > MAX_CHUNKS:
        raise FileError(
            f"'{dataset.name}' is stored in {chunks:,} chunks, past the limit of "
            f"{MAX_CHUNKS:,}. Save it with larger chunks."
        )
    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise FileError(f"'{dataset.name}' needs the filter {code}. Compress it with gzip.")
    _check_type(dataset)
    return np.asarray(dataset[()])


def _check_type(dataset: h5py.Dataset) -> None:
    """h5py widens a damaged float into the next field, and then writes past its buffer."""
    dtype = dataset.dtype
    fields = sorted((offset, part.itemsize) for part, offset, *_ in (dtype.fields or {}).values())
    end = 0
    for offset, size in (*fields, (dataset.id.get_type().get_size(), 0)):
        if offset < end:
            raise damaged(f"'{dataset.name}' has a broken number type")
        end = offset + size


def _is_elsewhere(dataset: h5py.Dataset) -> bool:
    return bool(dataset.is_virtual or dataset.external)
