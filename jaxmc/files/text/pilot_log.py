"""A pilot log: a header that names the columns, then a row for each measured entry."""

import itertools
import math
import re

import numpy as np

from jaxmc.files import noise
from jaxmc.files.axes import SHAPE_OPTION, words
from jaxmc.files.errors import FileError, listing
from jaxmc.files.layout import Request
from jaxmc.files.limits import MAX_ANTENNAS, MAX_ENTRIES_A_PILOT, check_entries, check_sparsity
from jaxmc.files.numbering import grid_positions
from jaxmc.files.outer_axes import OuterAxis, plain_name
from jaxmc.files.text.log_rows import Column, header_in, numbers_in, read_columns
from jaxmc.files.text.numbers import NumberReader, parse
from jaxmc.files.text.rows import SAMPLE_LINES, read_rows
from jaxmc.files.variables import LONE_NAME, Contents, Variable, in_memory

# Matched against a column's `plain_name`.
_BATCH = re.compile(r"batch\d*|(reali[sz]ation|subcarrier|user|ue|snapshot)(index|idx|id)?")
_MASK = re.compile(r"mask|omega|(is)?(valid|observed|measured)")
_REMARK = re.compile(r"(note|comment|remark)s?|unnamed\d*|index|row|")
_FACTOR = re.compile(r"gain|agc|scal(e|ing)|factor|exponent|unit|atten|weight|pilot|offset")
_FLAGS = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}
# Past this length, an axis with rows at so few of its places comes from a mistyped index.
_SHORT_AXIS, _SPARSEST_AXIS = 256, 64


def read_contents(text: str, request: Request) -> Contents | None:
    """None if the text has no log's header."""
    rows = read_rows(text)
    sample = list(itertools.islice(rows, SAMPLE_LINES))
    header = next(filter(None, (header_in(row, sample[-1]) for row in sample)), None)
    if header is None:
        return None
    above = [row for row in sample if row.number < header.row.number and not row.is_comment]
    for number, cells, _ in above:
        if len(cells) == len(header.names) and all(
            cell and parse(cell) is not None for cell in cells
        ):
            raise FileError(f"row {number} holds numbers above the header. Move the header up.")
    reader = NumberReader()
    below = itertools.chain(sample[sample.index(header.row) + 1 :], rows)
    values, columns, logs = read_columns(header, below, reader)
    notes = reader.finish()
    antennas, size = _antennas([columns.pop(at) for at in header.antennas], request.shape, notes)

    def take(pattern: re.Pattern[str]) -> list[Column]:
        return [
            columns.pop(at) for at, c in [*columns.items()] if pattern.fullmatch(plain_name(c.name))
        ]

    wanted = [c for c in columns.values() if c.name.lower() == str(request.mask_var).lower()]
    flags = [columns.pop(c.number - 1) for c in wanted] or take(_MASK)
    noises = take(noise.VARIANCE)
    measured = ~np.isnan(values)
    for column in flags:
        measured &= _flags(column, values)

    named = {plain_name(word) for word in words(request.axes)} - {""}
    outer: dict[int, OuterAxis] = {}
    for axis in request.outer_axes:
        if len(found := axis.find([column.name for column in columns.values()])) == 1:
            outer[[*columns][found[0]]] = axis
    axes, indices, variables = [], [], []
    for at, column in [*columns.items()]:
        if at in outer:
            positions, grid = _on_grid(outer[at], column)
            variables.append(in_memory(outer[at].name, grid))
        elif plain_name(column.name) in named or _BATCH.fullmatch(plain_name(column.name)):
            positions = _ranks(column)
        else:
            continue
        axes.append(outer[at].name if at in outer else column.name.lower())
        indices.append(positions[columns.pop(at).codes])
    if "log" in named and "log" not in axes:
        axes, indices = ["log", *axes], [np.unique(logs, return_inverse=True)[1], *indices]

    shape = (*(int(index.max()) + 1 for index in indices), *size)
    check_entries(shape)
    check_sparsity(shape, len(values))
    flat = np.ravel_multi_index((*indices, *antennas), shape)[measured]
    entries, entry_of_row, repeats = np.unique(flat, return_inverse=True, return_counts=True)
    means = np.zeros(entries.size, complex)
    np.add.at(means, entry_of_row, values[measured] / repeats[entry_of_row])
    if request.axes is None and entries.size:
        joined = Column("log", 0, [], [], logs)
        others = [c._replace(codes=c.codes[measured]) for c in (*columns.values(), joined)]
        _check_left_over(others, values[measured], means[entry_of_row], entry_of_row, axes)
    if repeated := np.count_nonzero(repeats > 1):
        notes.append(f"Repeated pilots were averaged at {repeated:,} of {entries.size:,} entries.")
    if unused := [repr(column.name) for column in columns.values() if column.name]:
        notes.append(f"Columns not used: {listing(unused)}.")

    matrices = np.full(shape, np.nan, complex)
    matrices.flat[entries] = means
    is_real = len(header.values) == 1 and not values.imag.any()
    variables.append(in_memory(LONE_NAME, matrices.real if is_real else matrices))
    variables += [in_memory(c.name if wanted else "mask", ~np.isnan(matrices)) for c in flags[:1]]
    variables += [_noise(c, measured, flat, repeats[entry_of_row], shape) for c in noises[:1]]
    return Contents(variables, notes, named=False, log_axes=(*axes, "rx", "tx"))


def _antennas(
    columns: list[Column], shape: tuple[int, int] | None, notes: list[str]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Each row's rx and tx, counted from 0, and the size of a channel."""
    numbers = [numbers_in(column, "an antenna's index", whole=True) for column in columns]
    entries = math.prod(float(own.max()) + 1 for own in numbers)
    # Past that limit, the size would be refused too.
    is_vast = entries > MAX_ENTRIES_A_PILOT * len(columns[0].codes)
    remedy = "add the missing pilots" if is_vast else f"give the size with {SHAPE_OPTION}"
    for column, own in zip(columns, numbers, strict=True):
        if own.max() > MAX_ANTENNAS:
            raise FileError(
                f"the index in {column.place(int(own.argmax()))} is too large: the limit is "
                f"{MAX_ANTENNAS} antennas a side. Number the antennas from 0 or 1."
            )
        if shape is None:
            _check_filled(column, own, remedy)
    antennas = np.array([own[c.codes] for own, c in zip(numbers, columns, strict=True)], int)
    lowest, highest = int(antennas.min()), antennas.max(axis=1)
    base = min(lowest, 1)
    if shape is not None and (highest - base >= shape).any():
        raise FileError(
            f"the log reaches rx {highest[0]} and tx {highest[1]}, counted from {base}, outside "
            f"the {shape[0]}x{shape[1]} of {SHAPE_OPTION}. Correct the shape or the indices."
        )
    if base and not (lowest == 1 if shape is None else (highest == shape).any()):
        raise FileError(
            "the indices are ambiguous: no row shows whether antennas are counted from 0 or from "
            f"1. To settle it, {f'give the size with {SHAPE_OPTION}, or ' * (not shape)}add a row "
            "for the first antennas with NaN as its value."
        )
    notes.append(
        f"Read a pilot log of {antennas.shape[1]:,} rows, with antennas counted from {base}."
    )
    if shape is None:
        notes.append("Its size comes from the largest indices; if it is larger, give --shape.")
    return antennas - base, shape or tuple((highest - base + 1).tolist())


def _check_filled(column: Column, positions: np.ndarray, remedy: str) -> None:
    if positions.max() >= max(_SHORT_AXIS, _SPARSEST_AXIS * len(positions)):
        raise FileError(
            f"{column.place(int(positions.argmax()))} makes '{column.name}' too long: only "
            f"{len(positions)} of {positions.max():,.0f} places have a row. Mend it, or {remedy}."
        )


def _flags(column: Column, values: np.ndarray) -> np.ndarray:
    for at, label in enumerate(column.labels):
        if label.lower() not in _FLAGS:
            raise FileError(f"{column.place(at)} is no flag. Write 1 if measured, and 0 if not.")
    flags = np.array([_FLAGS[label.lower()] for label in column.labels], bool)[column.codes]
    if np.nan_to_num(values[~flags]).any() and not np.nan_to_num(values[flags]).any():
        raise FileError(f"the column '{column.name}' is 0 wherever there is a value. Invert it.")
    return flags


def _ranks(column: Column) -> np.ndarray:
    """Each label's position on its axis: numbers in rising order, names as they came."""
    if "" in column.labels:
        raise FileError(f"{column.place(column.labels.index(''))} is empty. Name its channel.")
    numbers = [parse(label) for label in column.labels]
    if None in numbers:
        return np.arange(len(numbers))
    return np.unique(np.array(numbers), return_inverse=True)[1]


def _on_grid(axis: OuterAxis, column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Each label's position on the coarsest even grid that holds them all, and that grid."""
    numbers, rank = np.unique(numbers_in(column, f"one of the {axis.plural}"), return_inverse=True)
    remedy = f"leave out {axis.option} to estimate each alone"
    positions = grid_positions(
        numbers, f"column '{column.name}'", f"Write their indices, or {remedy}."
    )
    _check_filled(column, positions[rank], remedy)
    grid = np.linspace(numbers[0], numbers[-1], positions[-1] + 1)
    grid[positions] = numbers
    return positions[rank], grid


def _check_left_over(
    columns: list[Column],
    values: np.ndarray,
    means: np.ndarray,
    entries: np.ndarray,
    axes: list[str],
) -> None:
    """Refuse unused columns that could change the values, and repeats that share no channel."""
    first_row = np.unique(entries, return_index=True)[1][entries]
    differing, kept = values != values[first_row], ",".join([*map(plain_name, axes), "rx,tx"])
    for column in columns:
        name, groups = plain_name(column.name), len(np.unique(column.codes))
        # A column with a cell of its own for each row is a stamp, which names no channel.
        sorts = 1 < groups <= len(values) / 2
        parts_repeats = (differing & (column.codes != column.codes[first_row])).any()
        if _REMARK.fullmatch(name) and (name or not sorts):
            continue
        if parts_repeats and not column.number:
            fault = "the header comes again, and pilots repeat below it with other values"
        elif parts_repeats:
            fault = f"repeated pilots differ in the column '{column.name}'"
        elif _FACTOR.search(name) or (sorts and column.number):
            fault = f"the column '{column.name}' could change the values"
        else:
            continue
        remedy = "number them in a column batch"
        if sorts and name:
            remedy = f"give --axes {name},{kept} (axes=)"
        is_flag = groups == 2 and {label.lower() for label in column.labels} <= _FLAGS.keys()
        as_mask = f"give --mask-var {column.name} (mask_var=)" if name else "name it mask"
        as_mask = f" If it is 1 where measured, {as_mask}."
        others = [repr(c.name) for c in columns if c is not column and c.number and c.name]
        raise FileError(
            f"{fault}.{as_mask * (is_flag and not parts_repeats)} If it tells channels apart, "
            f"{remedy}. To ignore it and average any repeats, give --axes {kept}."
            + f" With --axes, these are ignored too: {listing(others)}."
            * bool(others)
        )
    repeated = np.bincount(entries)[entries] > 1
    freedom = np.count_nonzero(first_row != np.arange(len(values)))
    scale = np.abs(values).max() or 1
    scatter, power = (np.sum(np.abs(x[repeated] / scale) ** 2) for x in (values - means, values))
    if 2 * scatter * np.count_nonzero(repeated) > power * freedom:
        raise FileError(
            "repeated pilots differ by more than they agree, as those of different channels do. "
            f"Number the channels in a column batch, or to average them give --axes {kept} (axes=)."
        )


def _noise(
    column: Column,
    measured: np.ndarray,
    flat: np.ndarray,
    repeats: np.ndarray,
    shape: tuple[int, ...],
) -> Variable:
    """One variance for each channel, of its pilots after averaging."""

    def read() -> np.ndarray:
        numbers = np.array([parse(label) for label in column.labels], complex)
        of_rows, channels = (
            numbers[column.codes[measured]] / repeats,
            flat // (shape[-2] * shape[-1]),
        )
        variances = np.full(shape[:-2], of_rows.mean()).ravel()
        variances[channels] = of_rows
        if "db" in column.name.lower() or not np.allclose(
            variances[channels], of_rows, rtol=1e-3, atol=0
        ):
            raise FileError(
                f"the column '{column.name}' gives the pilots of a channel no single noise "
                f"variance, in linear units. Give one with {noise.OPTION}."
            )
        return variances

    return Variable("noise_var", shape[:-2], "c", read)
