"""A matrix in text: a row for each rx antenna and a complex cell for each tx antenna."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmc.files import parts
from jaxmc.files.axes import SHAPE_OPTION, words
from jaxmc.files.errors import FileError, listing, size_text
from jaxmc.files.layout import Request
from jaxmc.files.text.lines import Line, split
from jaxmc.files.text.numbers import NumberReader, parse

MAX_CELLS = 2**22
_LONGEST_HEADER = 2**16

# A cell that was meant as a number, even if it cannot be read: 1.2+oops, or Excel's #DIV/0!.
_MEANT_AS_NUMBER = re.compile(r"\(?[+-]?\d*[.,]\d+([ij+-].*|e[+-]?\d.*)?|#[A-Z/0]+[!?]")
_LOG_HEADER = "If it is a pilot log, put a line above it that names the columns, as in rx,tx,re,im"


class _Row(NamedTuple):
    number: int
    cells: list[str]


class Table(NamedTuple):
    """A matrix or a stack of them, with what was decided and what is doubtful."""

    array: np.ndarray
    notes: list[str]
    doubts: list[str]


def read_table(lines: Iterable[Line], separator: str, request: Request) -> Table:
    shape = request.shape
    rows, comment = _split_rows(lines, separator)
    if not any(cell for row in rows for cell in row.cells):
        raise FileError("nothing is observed: the file holds no numbers. Check what was saved.")
    widths = Counter(len(row.cells) for row in list(filter(_holds_number, rows)) or rows)
    width = widths.most_common(1)[0][0]
    rows, titles = _split_titles(rows, width)
    notes = [f"Skipped the heading up to row {titles[-1].number}."] if titles else []
    rows = _without_block_titles(rows, width)
    rows = [_fitted(row, width) for row in rows if len(row.cells) == width or any(row.cells)]
    labels = titles[-1].cells if titles and _labels_columns(titles[-1].cells, width) else None
    if titles and not labels and (shape is None or shape[0] != len(rows)):
        # Empty rows under a title only set it apart.
        rows = list(itertools.dropwhile(lambda row: not any(row.cells), rows))

    columns = list(range(width))
    if _has_row_labels(rows):
        notes.append(f"Skipped column {columns.pop(0) + 1}, which labels the rows.")
    if len(columns) > 1 and _has_remarks(rows):
        notes.append(f"Skipped column {columns.pop() + 1}, which holds only words.")
    reader = NumberReader()
    matrix = np.array(
        [[reader.read(row[at], number, at + 1) for at in columns] for number, row in rows]
    )
    notes += reader.finish()

    pairs: list[parts.Pair] = []
    # A row of units may stand under the names.
    for names in *(title.cells for title in reversed(titles[-2:])), comment:
        if len(names) == width:
            pairs = _column_pairs([names[at] for at in columns], matrix, request)
        if pairs:
            break
    if pairs:
        labels, shape = names, shape and (shape[0], 2 * shape[1])
    kept_rows, kept_columns, has_idle = _without_padding(matrix, rows, columns, labels, shape)
    if has_idle:
        notes.append("Rows or columns of empty cells were taken as antennas with no pilot.")
    doubts: list[str] = []
    if pairs:
        matrix = _joined(matrix[kept_rows], [names[at] for at in columns], pairs, doubts)
        notes.append(f"Joined the {2 * len(pairs)} columns in pairs, as their names say.")
    else:
        matrix = matrix[kept_rows][:, kept_columns]
    if not pairs and shape != matrix.shape and _resembles_log(rows, columns):
        if titles and len(titles[-1].cells) == width:
            raise FileError(
                f"the header names the columns {listing(titles[-1].cells)}, but a pilot log needs "
                "rx and tx among them. Rename them, as in rx,tx,re,im; or if it is a matrix, "
                f"give its size with {SHAPE_OPTION}."
            )
        raise FileError(
            "the table is ambiguous: it has columns of indices but no header that names them. "
            f"{_LOG_HEADER}; if it is a matrix, give its size with {SHAPE_OPTION}."
        )
    blocks = _blocks(list(itertools.compress(rows, kept_rows)))
    return Table(_stacked(matrix, [len(block) for block in blocks], request, doubts), notes, doubts)


def _column_pairs(names: list[str], matrix: np.ndarray, request: Request) -> list[parts.Pair]:
    """The columns as parts of complex ones, if their names say so of all of them."""
    has_own_plan = ":" in str(request.axes) or "parts" in str(request.axes)
    if np.iscomplexobj(matrix) or has_own_plan or request.shape == matrix.shape:
        return []
    pairs = parts.find_pairs(names)
    in_use = ~np.isnan(matrix).all(axis=0) | np.array([bool(name) for name in names])
    return pairs if 2 * len(pairs) == np.count_nonzero(in_use) else []


def _joined(
    matrix: np.ndarray, names: list[str], pairs: list[parts.Pair], doubts: list[str]
) -> np.ndarray:
    first = matrix[:, [pair.first for pair in pairs]]
    second = matrix[:, [pair.second for pair in pairs]]
    if halves := np.count_nonzero(np.isnan(first) != np.isnan(second)):
        doubts.append(
            f"{halves:,} entries have only one of their two parts, and were taken as unobserved. "
            "Fill in the other part, or leave both empty."
        )
    own_names = names[pairs[0].first], names[pairs[0].second]
    return parts.join(first, second, own_names, pairs[0].polar, doubts)


def _blocks(rows: list[_Row]) -> list[list[_Row]]:
    """The runs of rows between blank lines or comments, in a file that may be double-spaced."""
    steps = np.diff([row.number for row in rows])
    starts = [0, *(np.flatnonzero(steps > steps.min()) + 1 if steps.size else ()), len(rows)]
    return [rows[start:end] for start, end in itertools.pairwise(starts)]


def _without_block_titles(rows: list[_Row], width: int) -> list[_Row]:
    """Drops words that stand between blocks of one height. Elsewhere they are an error."""
    kept = [row for row in rows if not _is_title(row.cells, width)]
    if len(kept) == len(rows):
        return rows
    heights = [len(block) for block in _blocks(kept)]
    has_blocks = len(heights) > 1 and len(set(heights)) == 1 and heights[0] > 1
    # A lone row of words in the place of a row is a fault; a title comes with every block.
    titled = len(rows) - len(kept) >= len(heights) - 1 and kept[0].number > 1
    return kept if has_blocks and titled and kept[-1] is rows[-1] else rows


def _stacked(
    matrix: np.ndarray, heights: list[int], request: Request, doubts: list[str]
) -> np.ndarray:
    """Blocks of one height as a batch, unless the user has described one matrix."""
    named = words(request.axes) if request.axes is not None else []
    is_one = request.shape == matrix.shape or (0 < len(named) < 3 and "..." not in named)
    if is_one or sum(height > 1 for height in heights) < 2:
        return matrix
    whole = f"{size_text(matrix.shape)} to {SHAPE_OPTION}"
    if len(set(heights)) > 1:
        doubts.append(
            f"blank lines or comments part the rows into blocks of {min(heights)} to "
            f"{max(heights)}, which were read as one matrix. If each is a channel, give them all "
            f"the same rows, with NaN for gaps; if not, give {whole}."
        )
        return matrix
    stack = matrix.reshape(len(heights), heights[0], -1)
    if request.shape is None and len(named) < 3:
        doubts.append(
            f"the {len(heights)} blocks between blank lines or comments were read as a batch of "
            f"channels. Give {size_text(stack.shape[1:])} to {SHAPE_OPTION} to confirm it, or "
            f"{size_text(matrix.shape)} if they are one matrix."
        )
    return stack


def _split_rows(lines: Iterable[Line], separator: str) -> tuple[list[_Row], list[str]]:
    """The rows, and the cells of the last comment above them, where savetxt puts a header."""
    rows: list[_Row] = []
    cells, comment = 0, []
    for line in lines:
        if line.is_comment and not rows:
            comment = split(line.text.lstrip("#%/ ")[:_LONGEST_HEADER], separator)
        elif not line.is_comment:
            rows.append(_Row(line.number, split(line.text, separator)))
            cells += len(rows[-1].cells)
            check_cells(cells)
    return rows, comment


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise FileError(
            f"the matrix is past the limit of {MAX_CELLS:,} cells for text. "
            f"Save it as .npy or .mat. {_LOG_HEADER}."
        )


def _holds_number(row: _Row) -> bool:
    return any(cell and parse(cell) is not None for cell in row.cells)


def _split_titles(rows: list[_Row], width: int) -> tuple[list[_Row], list[_Row]]:
    """The rows of the matrix, and the titles and column labels above them."""
    start = 0
    has_fractions = _has_fractions(rows)
    for index, row in enumerate(rows):
        if _is_title(row.cells, width) or (has_fractions and _numbers_columns(row.cells)):
            start = index + 1
        elif any(row.cells):
            break
    if not any(any(row.cells) for row in rows[start:]):
        raise FileError(
            f"cannot read row {rows[0].number}, column 1 or any row below it as numbers. Write "
            "a matrix of cells like 1.5-2i, or a pilot log with the header rx,tx,re,im."
        )
    return rows[start:], [row for row in rows[:start] if any(row.cells)]


def _is_title(cells: list[str], width: int) -> bool:
    """Words, as opposed to a first row with an unreadable cell, which must be an error."""
    filled = [cell for cell in cells if cell]
    numbers = [number for number in map(parse, filled) if number is not None]
    if len(numbers) == len(filled) or len(numbers) > width / 2:
        return False
    if any(isinstance(number, complex) or number != number for number in numbers):
        return False
    return len(cells) != width or not any(map(_MEANT_AS_NUMBER.fullmatch, filled))


def _counts(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2, ... or 1, 2, 3, ..., as pandas labels rows and columns."""
    if len(cells) < 2 or cells[0] not in ("0", "1"):
        return False
    return all(cell == str(at) for at, cell in enumerate(cells, start=int(cells[0])))


def _numbers_columns(cells: list[str]) -> bool:
    return _counts(cells) or (_counts(cells[1:]) and not cells[0].isdigit())


def _labels_columns(cells: list[str], width: int) -> bool:
    return len(cells) == width and sum(map(bool, cells)) > width / 2


def _has_remarks(rows: list[_Row]) -> bool:
    """Whether the last column is words. One word alone may be a cell that cannot be read."""
    filled = [row.cells[-1] for row in rows if row.cells[-1]]
    return len(filled) > 1 and all(cell[0].isalpha() and parse(cell) is None for cell in filled)


def _has_fractions(rows: list[_Row]) -> bool:
    """Whether whole numbers stand out, so that a run of them is labels and not data."""
    return any(re.search(r"\d[.,ij]", cell) for row in rows for cell in row.cells)


def _has_row_labels(rows: list[_Row]) -> bool:
    filled = [row for row in rows if any(row.cells)]
    labels = [row.cells[0] for row in filled]
    first = labels[: len(_blocks(filled)[0])]
    if len(first) > 1 and labels == first * (len(labels) // len(first)):
        labels = first
    if len(labels) < 2 or len(rows[0].cells) < 2:
        return False
    if all(label[:1].isalpha() and parse(label) is None for label in labels):
        return len(set(labels)) == len(labels)
    return _counts(labels) and _has_fractions(rows)


def _fitted(row: _Row, width: int) -> _Row:
    count = len(row.cells)
    if count < width or any(row.cells[width:]):
        raise FileError(
            f"row {row.number} is too {'short' if count < width else 'long'}: it has {count} "
            f"cell{'s' * (count != 1)} where the other rows have {width}. "
            "Give every row a cell for each column, with NaN for an unobserved entry."
        )
    return _Row(row.number, row.cells[:width])


def _without_padding(
    matrix: np.ndarray,
    rows: list[_Row],
    columns: list[int],
    labels: list[str] | None,
    shape: tuple[int, int] | None,
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The rows and the columns to keep, and whether any of them is blank."""
    empty = np.array([[not row.cells[at] for at in columns] for row in rows])
    # A label shows that a row or a column is an antenna, however empty it is.
    blank_rows = np.array([not any(row.cells) for row in rows])
    blank_columns = np.array([not (labels and labels[at]) for at in columns]) & empty.all(axis=0)
    gaps = bool(empty[~blank_rows][:, ~blank_columns].any())
    marks = bool((np.isnan(matrix) & ~empty).any())
    rx, tx = shape or (None, None)
    kept_rows = _antennas(blank_rows, [row.number for row in rows], "row", rx, gaps, marks)
    kept_columns = _antennas(blank_columns, [at + 1 for at in columns], "column", tx, gaps, marks)
    has_idle = (blank_rows & kept_rows).any() or (blank_columns & kept_columns).any()
    return kept_rows, kept_columns, bool(has_idle)


def _antennas(
    blank: np.ndarray, numbers: list[int], what: str, count: int | None, gaps: bool, marks: bool
) -> np.ndarray:
    """Which rows (or columns) are antennas, given that a blank one may be only padding.

    `gaps` says that the file leaves unobserved entries empty, and `marks` that it writes NaN.
    """
    filled = ~blank
    if not filled.any():
        return blank
    from_first = np.logical_or.accumulate(filled)
    inside = from_first & np.logical_or.accumulate(filled[::-1])[::-1]
    if count is not None:
        leading = np.arange(blank.size) < count
        for kept in (filled, inside, leading | filled):
            if kept.sum() == count:
                return kept
    if not gaps:
        return filled if marks else inside
    if not inside.all():
        raise FileError(
            f"{what} {numbers[inside.argmin()]} is ambiguous: its cells are all empty, so it may "
            f"be padding or an antenna with no pilot. Give the size with {SHAPE_OPTION}, or "
            "delete it, or write NaN in it."
        )
    return inside


def _resembles_log(rows: list[_Row], columns: list[int]) -> bool:
    """A narrow table in which some columns, but not all, are whole numbers that vary."""

    def holds_indices(at: int) -> bool:
        numbers = [parse(row.cells[at]) for row in rows if any(row.cells)]
        whole = all(isinstance(n, float) and n.is_integer() and n >= 0 for n in numbers)
        return whole and len(set(numbers)) > 1

    return 3 <= len(columns) <= 6 and 2 <= sum(map(holds_indices, columns)) < len(columns)
