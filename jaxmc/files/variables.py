"""What every format's reader returns: arrays that are described first and loaded on demand."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxmc.files.errors import FileError, parsing, size_text
from jaxmc.files.limits import check_entries

# The name given to the one array of a file that has no names.
LONE_NAME = "values"
BEAM_FLAGS = ("paired", "noise_before_combining")
_NOISE_NAMES = ("noise_var", "nVar", "noiseVar", "noise_variance")
SETTINGS = (*_NOISE_NAMES, "rx_shape", "tx_shape", "jaxmc_format", *BEAM_FLAGS)
_KINDS = "bfc"


@dataclass(frozen=True, slots=True)
class Variable:
    """An array in a file.

    Attributes:
        name: Its path through groups and structs, joined by slashes.
        shape: As the program that saved it showed it.
        kind: "b" for logical, "f" for real, "c" for complex, "" for anything else.
        read: Returns the array, unchecked.
        from_matlab: Whether a batch axis comes last by default.
        axes: A name for each axis, where the format has those.
        skipped: The numbers, from 1, of the empty cells that were left out of its last axis.
    """

    name: str
    shape: tuple[int, ...]
    kind: str
    read: Callable[[], np.ndarray]
    from_matlab: bool = False
    axes: tuple[str, ...] = ()
    skipped: tuple[int, ...] = ()

    @property
    def leaf(self) -> str:
        return self.name.rpartition("/")[2].lower()

    @property
    def group(self) -> str:
        """The name up to and including its last slash."""
        return self.name[: self.name.rfind("/") + 1]

    @property
    def is_labelled(self) -> bool:
        """Whether an axis has a name, other than those that xarray and h5netcdf make up."""
        return not all(re.fullmatch(r"(phony_)?dim_?\d+", name) for name in self.axes)

    def padded(self, ndim: int) -> tuple[int, ...]:
        """The shape, with the last axes of length one that MATLAB drops."""
        return self.shape + (1,) * (ndim - len(self.shape)) * self.from_matlab

    def __str__(self) -> str:
        return f"'{self.name}' ({size_text(self.shape) if self.kind else 'unusable'})"

    def along(self, other: "Variable") -> "Variable":
        """With the axes of `other`, of length 1 where it lacks them, if both name their axes."""
        own, wanted = self.axes, other.axes
        if not own or not wanted or own == wanted or not set(own) <= set(wanted):
            return self
        if len(set(own)) < len(own) or len(own) != len(self.shape):
            return self
        order = [own.index(name) for name in wanted if name in own]
        shape = tuple(self.shape[own.index(name)] if name in own else 1 for name in wanted)
        return replace(self, shape=shape, axes=wanted, read=lambda: self.load().transpose(order))

    def check_numeric(self) -> None:
        if not self.kind:
            with parsing():
                self.read()  # Which may know a better reason.
            unusable(self.name).read()

    def load(self) -> np.ndarray:
        self.check_numeric()
        check_entries(self.shape)
        with parsing(), np.errstate(all="ignore"):
            array = np.asarray(self.read())
            if array.dtype.names:
                real, imaginary = _part_names(array.dtype)
                array = from_parts(array[real], array[imaginary])
            return array.reshape(self.shape)


@dataclass(frozen=True)
class Contents:
    """A file's variables.

    Attributes:
        notes: What the reader did, for the user.
        named: False when the format holds one array without a name.
        log_axes: Those of a pilot log's values, which its columns decide.
        from_scipy: Whether it is a MAT-file that a user wrote in Python, in either order of axes.
    """

    variables: list[Variable]
    notes: list[str] = field(default_factory=list)
    named: bool = True
    log_axes: tuple[str, ...] = ()
    from_scipy: bool = False


def in_memory(name: str, array: np.ndarray, from_matlab: bool = False) -> Variable:
    return Variable(name, array.shape, kind_of(array.dtype), lambda: array, from_matlab)


def unusable(name: str, reason: str = "is not a numeric array") -> Variable:
    """A variable that is an error only if it turns out to be needed."""

    def refuse() -> np.ndarray:
        raise FileError(f"'{name}' {reason}. Save the numbers in this file as a plain array.")

    return Variable(name, (), "", refuse)


def empty_matrix(name: str) -> Variable:
    """MATLAB's [], in the formats that store no array for it."""
    return replace(unusable(name), shape=(0, 0))


def kind_of(dtype: np.dtype) -> str:
    if dtype.names:
        return "c" if _part_names(dtype) else ""
    return {"b": "b", "i": "f", "u": "f", "f": "f", "c": "c"}.get(dtype.kind, "")


def _part_names(dtype: np.dtype) -> tuple[str, ...]:
    """The real and imaginary fields of a compound type, or nothing if it is not complex."""
    names = {name.lower(): name for name in dtype.names or ()}
    for pair in (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary")):
        if set(pair) == set(names) and all(dtype[name].kind in "iuf" for name in names.values()):
            return tuple(names[part] for part in pair)
    return ()


def complex_type(dtype: np.dtype) -> np.dtype:
    """Single precision stays single; everything else becomes double."""
    single = (dtype.kind, dtype.itemsize) in (("f", 2), ("f", 4), ("c", 8))
    return np.dtype(np.complex64 if single else np.complex128)


def from_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    # Not real + 1j * imaginary, which makes copies and turns an Inf into a NaN.
    array = real.astype(complex_type(real.dtype))
    array.imag = imaginary
    return array


def stack_elements(name: str, elements: Sequence[list[Variable]]) -> list[Variable]:
    """The variables of a cell or struct array, from those of each element.

    What every element holds in one shape becomes one array with a new last axis. The rest keep
    their element's number, as in `name{2}`. Empty elements, as at the end of a preallocated trace,
    are left out of the new axis.
    """
    if len(elements) == 1:
        return elements[0]
    namesakes: dict[str, dict[int, Variable]] = {}
    for number, element in enumerate(elements, start=1):
        for variable in element:
            namesakes.setdefault(variable.name, {})[number] = variable
    empty = {n for n, held in enumerate(elements, start=1) if all(0 in v.shape for v in held)}
    variables = []
    for full_name, numbered in namesakes.items():
        parts = {n: part for n, part in numbered.items() if 0 not in part.shape} or numbered
        first, rest = next(iter(parts.values())), full_name.removeprefix(name)
        others = set(range(1, len(elements) + 1)) - set(parts)
        alike = all(part.kind and part.shape == first.shape for part in parts.values())
        if not any(part.kind for part in parts.values()):
            variables.append(first)
        elif alike and all(n in numbered or n in empty for n in others):
            variables.append(replace(_stacked([*parts.values()]), skipped=tuple(sorted(others))))
        else:
            variables += [replace(v, name=f"{name}{{{n}}}{rest}") for n, v in numbered.items()]
    return variables


def _stacked(parts: list[Variable]) -> Variable:
    return replace(
        parts[0],
        shape=(*parts[0].shape, len(parts)),
        kind=max((part.kind for part in parts), key=_KINDS.index),
        read=lambda: np.moveaxis(np.stack([part.load() for part in parts]), 0, -1),
    )
