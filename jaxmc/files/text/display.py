"""A matrix in text, perhaps as MATLAB and Octave show it: scaled, wrapped and in pages."""

import re

import numpy as np

from jaxmc.files.errors import FileError
from jaxmc.files.layout import Request
from jaxmc.files.text.matrix import MAX_CELLS, holds_number, read_matrix
from jaxmc.files.text.rows import Row, read_rows
from jaxmc.files.variables import LONE_NAME, Contents, in_memory

_MARKER = re.compile(
    r"""(?P<scale>\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)\s*[*\u00d7]
    | columns?\s+(?P<first>\d{1,9})(?:\s+(?:through|to|and)\s+\d+)?:?
    | [\w.{}]*\(:[, ]+:(?:[, ]+\d+)+\)\s*=""",
    re.IGNORECASE | re.VERBOSE,
)


def read_contents(text: str, request: Request) -> Contents:
    # Each run of columns under a marker: its first column, its page's scale, and its rows.
    runs: list[tuple[int, float, list[Row]]] = [(1, 1.0, [])]
    cells = 0
    for row in read_rows(text):
        if (cells := cells + len(row.cells)) > MAX_CELLS:
            raise FileError(
                f"the matrix is past the limit of {MAX_CELLS:,} cells for text. "
                "Save it as .npy or .mat."
            )
        line = " ".join(row.cells).strip()
        if marker := _MARKER.fullmatch(line[:256]):
            scale = float((marker["scale"] or "1").replace(",", "."))
            runs.append((int(marker["first"] or 1), runs[-1][1] if marker["first"] else scale, []))
        elif not line.startswith((">>", "octave:")):
            runs[-1][2].append(row)
    if len(runs) == 1:
        return read_matrix(runs[0][2], request)
    pages: list[np.ndarray] = []
    for first, scale, rows in runs:
        if not any(map(holds_number, rows)) and first == 1:
            continue
        columns = read_matrix(rows, Request(axes="rx,tx")).variables[0].load() * scale
        if first == 1:
            pages.append(columns)
        elif pages and pages[-1].shape == (len(columns), first - 1):
            pages[-1] = np.hstack([pages[-1], columns])
        else:
            raise FileError(
                f"the columns from {first} do not continue those above. Copy the whole display."
            )
    if len({page.shape for page in pages}) != 1:
        raise FileError("its pages are not matrices of one size. Copy the whole display.")
    variable = in_memory(LONE_NAME, np.stack(pages) if len(pages) > 1 else pages[0])
    return Contents([variable], ["Read the text as MATLAB or Octave displays a matrix."], False)
