"""Reading a text file as whichever of the two kinds of table it is."""

import itertools
from pathlib import Path

from jaxmc.files.layout import Request
from jaxmc.files.limits import MAX_TEXT_BYTES, check_bytes
from jaxmc.files.text import display, pilot_log
from jaxmc.files.text.lines import detect_encoding, detect_separator, read_lines
from jaxmc.files.variables import Contents

_SAMPLE_LINES = 200


def read_contents(path: Path, head: bytes, request: Request) -> Contents:
    encoding = detect_encoding(head)
    check_bytes("the text file", path.stat().st_size, MAX_TEXT_BYTES)
    # A byte that does not decode is harmless in a title, and makes a cell unreadable.
    with path.open(encoding=encoding, errors="replace") as stream:
        lines = read_lines(stream)
        sample = list(itertools.islice(lines, _SAMPLE_LINES))
        separator = detect_separator(sample)
        if header := pilot_log.find_header(sample, separator):
            rest = [line for line in sample if line.number > header.row]
            return pilot_log.read_contents(header, itertools.chain(rest, lines), separator, request)
        return display.read_contents(itertools.chain(sample, lines), separator, request)
