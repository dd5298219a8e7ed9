"""From bytes to rows of cells."""

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxmc.files.errors import FileError
from jaxmc.files.text.numbers import parse

MAX_LINE_CHARACTERS = 2**20
MAX_LINES = 2**24
SAMPLE_LINES = 200

# Numbers are the same in every legacy code page, and Latin-1 takes any bytes.
_ENCODINGS = ["ascii", "utf_8", "cp1252", "latin_1"]
_ENCODINGS += [f"utf_{bits}{order}" for bits in (16, 32) for order in ("", "_le", "_be")]
_NOT_ASCII = re.compile(r"[^\t-~]")
# In order of preference. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_TYPOGRAPHY = str.maketrans("\u2010\u2011\u2013\u2212", "----", "\ufeff\u200b\u200e\u200f\x1a")
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")
# Excel's error values begin with a hash too, and are cells.
_COMMENT = re.compile(r"\s*(%|//|```|#(?!N/A|[A-Z/0]+[!?]|#+ *[,;\t]|#+$))")
_SPACED_SIGN = re.compile(r"(?<=[\w.]) ([+-]) +(?=[\w.])")
# C++ and Octave write a complex number as (re,im).
_PAIR = re.compile(r"\( ?([-+.\de]+|nan), ?\+?([-+.\de]+|nan) ?\)", re.IGNORECASE)
# Excel keeps a cell as text by ="1+2i" or '1+2i.
_AS_TEXT = re.compile(r"""^=?"|^'|["']$""")
_SWALLOWED_ROW = re.compile(r"\n[^\n,;|\t ]*\d[^\n,;|\t ]*[,;|\t ]+[-+(]?\d")


class Row(NamedTuple):
    """`number` is its first line, counted as in an editor."""

    number: int
    cells: list[str]
    is_comment: bool


def decode(data: bytes) -> str:
    """The library's own order favours prose, and takes a table with true minus signs for noise."""
    from charset_normalizer import from_bytes

    readings = map(str, from_bytes(data, threshold=math.inf, cp_isolation=_ENCODINGS))
    return min(readings, key=lambda text: len(_NOT_ASCII.findall(text, 0, 2**20)))


def is_binary(head: bytes) -> bool:
    text = decode(head)
    return bool(re.search(r"[\x00-\x08]", text)) or 2 * sum(map(str.isascii, text)) < len(text)


def read_rows(text: str) -> Iterator[Row]:
    """Those that are not blank, under the separator by which most of the text reads as numbers."""
    sample = [line[:2048] for line in itertools.islice(_lines(text), SAMPLE_LINES)]

    def score(separator: str) -> tuple[int, int]:
        rows = [row for line in sample for row in _split([line], separator) if not row.is_comment]
        cells = [cell for row in rows if len(row.cells) > 1 for cell in row.cells]
        readable = [cell.replace(" ", "") for cell in cells if parse(cell) is not None]
        return sum(map(len, readable)), len(readable)

    return _split(_lines(text), max(_SEPARATORS, key=score))


def _lines(text: str) -> Iterator[str]:
    for number, match in enumerate(_LINE.finditer(text), start=1):
        line = match[0].rstrip("\r\n\x1a")
        if number > MAX_LINES or len(line) > MAX_LINE_CHARACTERS:
            raise FileError(
                f"row {number} is past the limit of {MAX_LINES:,} lines of "
                f"{MAX_LINE_CHARACTERS:,} characters. Save the data as .npz or .mat."
            )
        if not line.isascii():
            line = unicodedata.normalize("NFKC", line).translate(_TYPOGRAPHY)
        if _COMMENT.match(line):
            line = line.replace('"', "")
        yield _PAIR.sub(r"\1+\2j", line) if "(" in line else line


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (" ".join(_SPACED_SIGN.sub(r"\1", line).split()) for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        joined = "".join(cells)
        if _SWALLOWED_ROW.search(joined):
            raise FileError(f"a quote in row {number} encloses the rows below it. Close it.")
        if '"' in joined or "'" in joined:
            cells = [_AS_TEXT.sub("", cell.strip()) for cell in cells]
        if len(cells) > 1 or joined.strip():
            yield Row(number, list(map(str.strip, cells)), bool(_COMMENT.match(cells[0])))
        number = reader.line_num + 1


def names_in(row: Row) -> list[str]:
    """A header's names. numpy.savetxt makes them a comment, with any separator."""
    cells = [row.cells[0].lstrip("#%/ "), *row.cells[1:]] if row.is_comment else row.cells
    if row.is_comment and not cells[0] and len(cells) > 1:
        cells = cells[1:]
    return re.split(r"[\s,;]+", cells[0]) if len(cells) == 1 else cells
