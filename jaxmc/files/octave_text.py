"""Octave's own text format, which its plain `save` writes whatever the suffix."""

import math
import re
from collections.abc import Iterator

import numpy as np

from jaxmc.files.errors import damaged
from jaxmc.files.limits import Budget
from jaxmc.files.variables import Variable, from_parts, stack_elements, unusable

_START = re.compile(r"^# name: (.*)\n# type: (?:global )?(.*)\n", re.MULTILINE)
_SETTING = re.compile(r"^# (ndims|rows|columns|length|nnz|size): (\d+)\n", re.MULTILINE)
_COMMENT = re.compile(r"^#.*", re.MULTILINE)
_DIMENSIONS = re.compile(r"# ndims: \d+\n([ \d]+)\n")
_NUMERIC = re.compile(
    r"(sparse |float )?(complex |bool |u?int\d+ )?(diagonal )?(matrix|scalar)|bool"
)
_PUNCTUATION = str.maketrans("(,)", "   ")

# Settings come first, or after the text of an anonymous function.
_HEAD = 2**14

# A variable's name, its type, and the text up to the next variable.
_Block = tuple[str, str, str]


def matches(text: str) -> bool:
    return bool(_START.search(text[:_HEAD].replace("\r\n", "\n")))


def variables(text: str) -> list[Variable]:
    text = text.replace("\r\n", "\n")
    if not text.endswith("\n"):
        raise damaged("its last line is unfinished")
    blocks, budget = _blocks(text), Budget()
    return [v for block in blocks for v in _variables(block, blocks, "", 0, budget)]


def _blocks(text: str) -> Iterator[_Block]:
    start = _START.search(text)
    while start:
        following = _START.search(text, start.end())
        yield start[1], start[2], text[start.end() : following.start() if following else None]
        start = following


def _variables(
    block: _Block, rest: Iterator[_Block], parent: str, depth: int, budget: Budget
) -> list[Variable]:
    """The arrays of one block. A cell or a struct takes its members from the `rest`."""
    own_name, octave_type, text = block
    name = parent if own_name == "<cell-element>" else f"{parent}/{own_name}".lstrip("/")
    budget.visit(name, depth)
    settings = {key: int(value) for key, value in _SETTING.findall(text[:_HEAD])}
    dimensions = _DIMENSIONS.match(text)
    if dimensions:
        shape = tuple(map(int, dimensions[1].split()))
    else:
        shape = tuple(settings[key] for key in ("rows", "columns") if key in settings)

    def members(count: int) -> list[list[Variable]]:
        return [_variables(next(rest), rest, name, depth + 1, budget) for _ in range(count)]

    if octave_type == "cell":
        return stack_elements(name, members(math.prod(shape)))
    if octave_type.endswith("struct"):
        return [variable for field in members(settings["length"]) for variable in field]
    if octave_type in ("function handle", "class", "lazy_index"):
        # What a handle has captured, or an object holds, follows as if it were variables.
        count = settings.get("length", settings.get("rows", 0))
        members(1 if octave_type == "lazy_index" else count)
    if octave_type in ("range", "double_range"):
        return [_range(name, text)]
    if not _NUMERIC.fullmatch(octave_type):
        return [unusable(name)]

    def read() -> np.ndarray:
        body = text[dimensions.end() :] if dimensions else _SETTING.sub("", text)
        return _array(body, octave_type, shape, bool(dimensions), settings.get("nnz", 0))

    kind = "c" if "complex" in octave_type else "b" if "bool" in octave_type else "f"
    return [Variable(name, shape, kind, read, True)]


def _range(name: str, text: str) -> Variable:
    base, limit, step = map(float, _COMMENT.sub("", text).split()[:3])
    # With no step, the second figure is the length.
    count = (limit - base) / step * (1 + 1e-15) + 1 + 1e-10 if step else limit
    if not math.isfinite(count):
        return unusable(name, "is a range without an end")
    length = max(int(count), 0)
    return Variable(name, (1, length), "f", lambda: base + step * np.arange(length), True)


def _array(
    body: str, octave_type: str, shape: tuple[int, ...], by_column: bool, nonzeros: int
) -> np.ndarray:
    # Appending to a file leaves a new title comment after the earlier numbers.
    body = body.partition("#")[0].translate(_PUNCTUATION).replace("NA", "NaN").strip()
    numbers = np.fromstring(body, np.float32 if "float" in octave_type else np.float64, sep=" ")
    parts = 2 if "complex" in octave_type else 1
    is_sparse = "sparse" in octave_type
    is_diagonal = "diagonal" in octave_type
    count = nonzeros if is_sparse else min(shape) if is_diagonal else math.prod(shape)
    table = numbers.reshape(count, parts + 2 * is_sparse)
    entries = from_parts(table[:, -2], table[:, -1]) if parts == 2 else table[:, -1]
    if not (is_sparse or is_diagonal):
        return entries.reshape(shape, order="F" if by_column else "C")
    dense = np.zeros(shape, entries.dtype)
    places = np.diag_indices(count) if is_diagonal else table[:, :2].T.astype(int) - 1
    dense[tuple(places)] = entries
    return dense
