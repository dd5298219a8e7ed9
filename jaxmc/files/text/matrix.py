"""A matrix in text: a row for each rx antenna and a complex cell for each tx antenna."""

import itertools
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from jaxmc.files import parts
from jaxmc.files.axes import SHAPE_OPTION, words
from jaxmc.files.errors import FileError, size_text
from jaxmc.files.layout import Request
from jaxmc.files.text.numbers import NumberReader, parse
from jaxmc.files.text.rows import Row, names_in
from jaxmc.files.variables import LONE_NAME, Contents, in_memory

MAX_CELLS = 2**22

# A cell that was meant as a number, even if it cannot be read: 1.2+oops, or Excel's #DIV/0!.
_MEANT_AS_NUMBER = re.compile(r"\(?[+-]?\d*[.,]\d+([ij+-].*|e[+-]?\d.*)?|#[A-Z/0]+[!?]")
_ANTENNA = re.compile(r"[rt]x[\W_]*\d+", re.IGNORECASE)
_SUMMARY = re.compile(
    r"\b(mean|av(g|erage)|median|sum|totals?|all|std|stdev|var(iance)?|min|max|rms|count)\b"
)


def read_matrix(lines: list[Row], request: Request) -> Contents:
    rows = [row for row in lines if not row.is_comment]
    if not any(any(row.cells) for row in rows):
        raise FileError("nothing is observed: the file holds no numbers. Check what was saved.")
    widths = Counter(len(row.cells) for row in list(filter(holds_number, rows)) or rows)
    width = widths.most_common(1)[0][0]
    header, rows = _without_titles(lines, rows, width, request.shape)
    for number, own, _ in rows:
        if any(own[width:]) or (len(own) < width and any(own)):
            raise FileError(
                f"row {number} is too {'short' if len(own) < width else 'long'}: it has "
                f"{len(own)} cells where the other rows have {width}. "
                "Give every row a cell for each column, with NaN for an unobserved entry."
            )
    rows = [row for row in rows if len(row.cells) >= width]
    numbers = np.array([row.number for row in rows])
    table = np.array([row.cells[:width] for row in rows], object)
    filled = table[table.astype(bool).any(axis=1)]
    rx, tx = request.shape or (None, None)
    if not header and rx != len(filled) and _numbers_antennas(filled[0], filled[1:]):
        below = table.astype(bool).any(axis=1).argmax() + 1
        header, table, numbers, filled = [*filled[0]], table[below:], numbers[below:], filled[1:]

    named = _are_words(filled[:, 0]) and width > 1
    first = int(named or (tx != width and _numbers_antennas(filled[:, 0], filled[:, 1:], header)))
    last = width - (width > first + 1 and _are_words([cell for cell in filled[:, -1] if cell]))
    notes = [
        f"Skipped column {at + 1}, which holds no values."
        for at in {*range(width)} - {*range(first, last)}
    ]
    row_labels, cells = table[:, 0] * first, table[:, first:last]
    if not first and last < width and _ANTENNA.fullmatch(filled[0, -1]):
        row_labels = table[:, -1]
    labels = ([""] * width + header)[-width:][first:last]
    reader = NumberReader()
    matrix = np.array(
        [
            [reader.read(cell, number, at) for at, cell in enumerate(row, first + 1)]
            for number, row in zip(numbers, cells, strict=True)
        ]
    )
    notes += reader.finish()
    columns = np.arange(first, last) + 1
    if np.iscomplexobj(matrix) and not request.shape:
        _check_complex(cells, numbers, "row")
        _check_complex(cells.T, columns, "column")

    # A label shows that a row or a column is an antenna, however empty it is.
    empty = ~cells.astype(bool)
    blank_rows = empty.all(axis=1) & ~row_labels.astype(bool)
    blank_columns = empty.all(axis=0) & (np.array(labels) == "")
    gaps = bool(empty[~blank_rows][:, ~blank_columns].any())
    marks = bool(((np.isnan(matrix) | (matrix == 0)) & ~empty).any())
    pairs = (
        parts.find_pairs(labels) if np.isrealobj(matrix) and ":" not in str(request.axes) else []
    )
    if pairs and 2 * len(pairs) == np.count_nonzero(~blank_columns):
        matrix, labels = _joined(matrix, labels, pairs, numbers), [pair.stem for pair in pairs]
        notes.append(f"Joined the {2 * len(pairs)} columns in pairs, as their names say.")
    else:
        kept = _antennas(blank_columns, columns, "column", tx, gaps, marks)
        matrix, labels = matrix[:, kept], list(itertools.compress(labels, kept))
    kept = _antennas(blank_rows, numbers, "row", rx, gaps, marks)
    worded = [row.number for row in lines if any(row.cells)]
    matrix = _stacked(matrix[kept], numbers[kept], np.setdiff1d(worded, numbers), request)

    row_labels = row_labels[kept][: matrix.shape[-2]]
    sides = [
        _side(list(texts), what, is_confirmed=bool(request.shape))
        for texts, what in ((row_labels, "row"), (labels, "column"))
    ]
    corner = "".join(header[: first * (len(header) == width)]).lower()
    variable = in_memory(LONE_NAME, matrix)
    if sides[0] == "tx" or sides[1] == "rx" or (not sides[0] and re.match(r"tx(\b|_)", corner)):
        variable = replace(variable, axes=("batch", "tx", "rx")[-matrix.ndim :])
    return Contents([variable], notes, named=False)


def holds_number(row: Row) -> bool:
    return any(cell and parse(cell) is not None for cell in row.cells)


def _without_titles(
    lines: list[Row], rows: list[Row], width: int, shape: tuple[int, int] | None
) -> tuple[list[str], list[Row]]:
    """The names above the columns, if any, and the rows of the matrix."""
    is_title = [_is_title(row.cells, width) for row in rows]
    data = [at for at, row in enumerate(rows) if any(row.cells) and not is_title[at]]
    if not data:
        raise FileError(
            f"cannot read row {rows[0].number}, column 1 or any row below it as numbers. Write "
            "a matrix of cells like 1.5-2i, or a pilot log with the header rx,tx,re,im."
        )
    above = [names_in(row) for row in lines if row.number < rows[data[0]].number]
    # The last names may be a row of units. R leaves out the cell above the rows' labels.
    headers = [
        names
        for names in above
        if len(names) in (width - 1, width) and sum(map(bool, names)) > max(width / 2, 1)
    ]
    header = headers[-1] if headers else []
    if len(headers) > 1 and len(headers[-2]) == len(header) > len(set(header)):
        header = [
            f"{name} [{unit}]" if unit.strip("-") else name
            for name, unit in zip(*headers[-2:], strict=True)
        ]
    start = max((at + 1 for at in range(data[0]) if is_title[at]), default=0)
    if start and not header and (shape is None or shape[0] != len(rows) - start):
        start = data[0]  # Empty rows under a title only set it apart.
    # Further down, words in most cells of a row are an antenna that cannot be read.
    return header, [
        row
        for row, title in zip(rows[start:], is_title[start:], strict=True)
        if not title or (row.cells != header and 2 * sum(map(bool, row.cells)) > width)
    ]


def _is_title(cells: list[str], width: int) -> bool:
    """Words, as opposed to a row with an unreadable cell, which must be an error."""
    filled = [cell for cell in cells if cell]
    numbers = [number for number in map(parse, filled) if number is not None]
    if len(numbers) == len(filled) or len(numbers) > width / 2:
        return False
    if any(isinstance(number, complex) or number != number for number in numbers):
        return False
    return len(cells) != width or not any(map(_MEANT_AS_NUMBER.fullmatch, filled))


def _are_words(cells: np.ndarray | list[str]) -> bool:
    """One word alone may be a cell that cannot be read."""
    return len(cells) > 1 and all(cell[:1].isalpha() and parse(cell) is None for cell in cells)


def _numbers_antennas(edge: np.ndarray, rest: np.ndarray, header: list[str] | None = None) -> bool:
    """Whether a first row or column is labels: real numbers beside complex ones, or a count."""
    if any(isinstance(parse(cell), complex) for cell in rest.flat):
        return _are_real(edge)
    # The corner may be empty or a word.
    labels = [cell for cell in edge[1:] if cell]
    counts = all(map(str.isdecimal, labels)) and set(np.diff([*map(int, labels)])) == {1}
    has_fractions = any("." in cell or "," in cell for cell in rest.flat)
    # Three real columns are an array's positions.
    return counts and has_fractions and (bool(header) or rest.shape[1] > 2)


def _are_real(cells: np.ndarray) -> bool:
    """Whether they hold real numbers and no complex one. NaN and zero may be gaps."""
    numbers: list[complex] = []
    for number in map(parse, cells):
        if isinstance(number, complex):
            return False
        numbers += [number] if number is not None and number == number else []
    return len(numbers) > 1 and any(numbers)


def _check_complex(cells: np.ndarray, numbers: np.ndarray, what: str) -> None:
    for number, own in zip(numbers, cells, strict=True):
        if _are_real(own):
            raise FileError(
                f"{what} {number} holds real numbers among complex ones, so it may be no antenna. "
                f"Delete it, or give the size with {SHAPE_OPTION} to read it as one."
            )


def _side(labels: list[str], what: str, is_confirmed: bool) -> str:
    """Checks that labels name one antenna after another, and returns their "rx" or "tx"."""
    stems, counts = [], []
    for label in labels:
        number, digits = parse(label), re.findall(r"\d+", label)
        is_number = isinstance(number, float) and np.isfinite(number)
        stems.append("" if is_number else re.sub(r"[\d_]+", " ", label.lower()).strip())
        counts.append(number if is_number else float(digits[-1]) if digits else np.nan)
        if _SUMMARY.search(stems[-1]):
            raise FileError(f"the {what} '{label}' is a summary, not an antenna. Delete it.")
    steps = np.diff(np.array(counts))
    is_count = len(set(stems)) == 1 and (steps > 0).all() and np.allclose(steps, steps[:1], 0.01)
    if any(re.search(r"\d", label) for label in labels) and not (is_count or is_confirmed):
        raise FileError(
            f"the {what}s are labelled {', '.join(labels[:12])[:120]}, which does not count "
            f"antennas in equal steps. Put one {what} for each antenna in order, or give the "
            f"size with {SHAPE_OPTION} to read them as they stand. If this is a pilot log, "
            "put a header such as rx,tx,re,im above it."
        )
    side = re.match(r"(r|t)(x|eceive|ransmit)", stems[0]) if len(set(stems)) == 1 else None
    return f"{side[1]}x" if side else ""


def _joined(
    matrix: np.ndarray, names: list[str], pairs: list[parts.Pair], numbers: np.ndarray
) -> np.ndarray:
    columns = []
    for first, second, _, polar in pairs:
        if (halves := np.isnan(matrix[:, first]) != np.isnan(matrix[:, second])).any():
            raise FileError(
                f"row {numbers[halves.argmax()]} has only one of '{names[first]}' and "
                f"'{names[second]}'. Fill in the other part, or leave both empty."
            )
        own_names = names[first], names[second]
        columns.append(parts.join(matrix[:, first], matrix[:, second], own_names, polar))
    return np.stack(columns, axis=-1)


def _stacked(
    matrix: np.ndarray, numbers: np.ndarray, titles: np.ndarray, request: Request
) -> np.ndarray:
    """Blocks between blank lines or the lines `titles`, as the user has described them."""
    steps = np.diff(numbers)
    # The file may be double-spaced.
    starts = np.flatnonzero(steps > steps.min(initial=numbers[-1])) + 1
    heights = np.diff([0, *starts, len(matrix)])
    named = words(request.axes)
    is_one = request.shape == matrix.shape or (0 < len(named) < 3 and "..." not in named)
    # A stray blank line leaves blocks of unlike heights, which no batch has.
    are_alike = (np.diff(np.sort(heights[heights > 1])) < 2).any()
    if is_one or not (are_alike or np.isin(starts, np.searchsorted(numbers, titles)).any()):
        return matrix
    remedy = "If each is a channel, give them all the same rows, with NaN for gaps"
    if len(set(heights)) == 1:
        stack = matrix.reshape(len(heights), heights[0], -1)
        if request.shape or named:
            return stack
        remedy = f"If each is a channel, give --shape {size_text(stack.shape[1:])} (shape=)"
    raise FileError(
        f"blank lines or titles part the rows into {len(heights)} blocks, the second from row "
        f"{numbers[starts[0]]}. {remedy}; if they are one matrix, give --shape "
        f"{size_text(matrix.shape)}."
    )


def _antennas(
    blank: np.ndarray, numbers: np.ndarray, what: str, count: int | None, gaps: bool, marks: bool
) -> np.ndarray:
    """Which rows (or columns) are antennas, given that a blank one may be only padding.

    `gaps` says that the file leaves unobserved entries empty, and `marks` that it writes NaN or 0.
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
