"""The header of a pilot log, and its rows as columns."""

import cmath
import re
from array import array
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmc.files import parts
from jaxmc.files.errors import FileError, listing
from jaxmc.files.outer_axes import plain_name
from jaxmc.files.text.numbers import NumberReader, parse, place
from jaxmc.files.text.rows import Row, names_in

_INDEX = r"(ant|antenna|element|port)?(index|idx|id|no|number)?"
# Matched against a column's `plain_name`.
_ROLES = {
    "rx": re.compile(rf"(rx|receiver?){_INDEX}"),
    "tx": re.compile(rf"(tx|transmit(ter)?){_INDEX}"),
    "re": re.compile(r"(h|y|value)?(re|real)(part|h|y)?|i|inphase"),
    "im": re.compile(r"(h|y|value)?(im|imag|imaginary)(part|h|y)?|q|quadrature"),
    "value": re.compile(r"values?|h|y"),
}


class Header(NamedTuple):
    """The columns' names, and where the antennas and the value or its two parts stand."""

    row: Row
    names: list[str]
    antennas: list[int]
    values: list[int]
    polar: bool


class Column(NamedTuple):
    """Its distinct cells, the row where each first stands, and for every row one's position."""

    name: str
    number: int
    labels: list[str]
    first_rows: list[int]
    codes: np.ndarray

    def place(self, at: int) -> str:
        return place(self.first_rows[at], self.number, self.labels[at])


def header_in(row: Row, below: Row | None = None) -> Header | None:
    """`below` is a row of data, which tells a log's header from a title that mentions rx and tx."""
    names = names_in(row)
    plain = [plain_name(name) for name in names]
    roles = {
        role: [at for at, name in enumerate(plain) if pattern.fullmatch(name)]
        for role, pattern in _ROLES.items()
    }
    antennas = roles["rx"] + roles["tx"]
    if not (roles["rx"] and roles["tx"]):
        return None
    pairs = [pair for pair in parts.find_pairs(names) if pair.first not in antennas]
    values = roles["re"] + roles["im"] if roles["re"] and roles["im"] else roles["value"]
    polar = not values and len(pairs) == 1 and pairs[0].polar
    values = values or (list(pairs[0][:2]) if len(pairs) == 1 else [])
    if not values:
        cells = below.cells if below else []
        if len(cells) != len(names) or not all(cells[at].isdigit() for at in antennas):
            return None
        raise FileError(
            f"the header in row {row.number} has {listing(names)}, but a pilot log needs real and "
            "imaginary columns. Name them as in rx,tx,re,im."
        )
    for role, columns in roles.items():
        if len(columns) > 1:
            raise FileError(
                f"the header in row {row.number} is ambiguous: "
                f"{listing([repr(names[at]) for at in columns])} all mean {role}. Keep one."
            )
    return Header(row, names, antennas, values, polar)


def read_columns(
    header: Header, rows: Iterable[Row], reader: NumberReader
) -> tuple[np.ndarray, dict[int, Column], np.ndarray]:
    """Each row's value, the other columns by position, and which of joined logs it is in."""
    width, units = len(header.names), None
    # Compact arrays, since a log may have millions of rows.
    seen: dict[int, dict[str, int]] = {at: {} for at in range(width) if at not in header.values}
    firsts, codes = ({at: array("i") for at in seen} for _ in range(2))
    halves, logs, log = array("d"), array("i"), 0
    for row in rows:
        cells = row.cells
        if row.is_comment or len(cells) < 2 or not cells[header.antennas[0] % len(cells)].isdigit():
            again = header_in(row)
            if again and [*map(plain_name, again.names)] != [*map(plain_name, header.names)]:
                raise FileError(f"row {row.number} starts a log of other columns. Save each alone.")
            is_words = not re.search(r"\d", "".join(cells))
            if is_words and not (logs or units or row.is_comment) and any(cells[1:]):
                units = cells
            if again or row.is_comment or cells == units or (is_words and not any(cells[1:])):
                log += bool(again)
                continue
        if len(cells) <= max(*header.antennas, *header.values) or any(cells[width:]):
            raise FileError(
                f"row {row.number} is too {'long' if len(cells) > width else 'short'}: it has "
                f"{len(cells)} of the header's {width} cells. Give it one for each column; "
                "with decimal commas, separate cells by semicolons."
            )
        for at, labels in seen.items():
            codes[at].append(labels.setdefault(cells[at] if at < len(cells) else "", len(labels)))
            if len(firsts[at]) < len(labels):
                firsts[at].append(row.number)
        halves.extend(_value(row, header.values, reader))
        logs.append(log)
    if not logs:
        raise FileError("nothing is observed: the log has no rows. Add one for each pilot.")
    values = np.frombuffer(halves, complex)
    if len(header.values) == 2:
        stated = {at: unit.strip("-") for at, unit in enumerate(units or ())}
        names = [
            header.names[at] + f" [{stated[at]}]" if stated.get(at) else header.names[at]
            for at in header.values
        ]
        values = parts.join(values.real, values.imag, names, header.polar)
    columns = {
        at: Column(header.names[at], at + 1, [*labels], [*firsts[at]], np.array(codes[at]))
        for at, labels in seen.items()
    }
    return values, columns, np.array(logs)


def _value(row: Row, columns: list[int], reader: NumberReader) -> tuple[float, float]:
    numbers = [reader.read(row.cells[at], row.number, at + 1) for at in columns]
    for at, number in zip(columns, numbers, strict=True):
        if len(columns) == 2 and number.imag:
            fault = "is complex, in a column for one part"
        elif cmath.isinf(number):
            fault = "is infinite (Inf)"
        # A complex NaN often has a zero for its other part.
        elif number != number and any(x == x and (x or not row.cells[at]) for x in numbers):
            fault = "is missing, though the other part is given"
        else:
            continue
        where = place(row.number, at + 1, row.cells[at])
        raise FileError(f"{where} {fault}. Correct it, or remove the row.")
    return numbers[0].real, numbers[1].real if len(numbers) == 2 else numbers[0].imag


def numbers_in(column: Column, what: str, whole: bool = False) -> np.ndarray:
    """The number that each distinct cell spells."""
    numbers = [parse(label) for label in column.labels]
    for at, number in enumerate(numbers):
        is_number = isinstance(number, float) and cmath.isfinite(number)
        if not is_number or (whole and (number.real < 0 or number.real % 1)):  # type: ignore[union-attr]
            raise FileError(
                f"cannot read {column.place(at)} in column '{column.name}' as {what}. Write a "
                f"{'whole number, counted from 0 or 1' if whole else 'number'}."
            )
    return np.array(numbers)
