"""A table of results as LaTeX."""

import math
import re
from collections.abc import Sequence

from jaxmc.experiments.defaults import Row
from jaxmc.experiments.rows import LABELS, REFERENCES, distinct, grouped, point_title, short_label
from jaxmc.experiments.sweep import BESIDE_SNR
from jaxmc.files.cells import printable

_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "°": r"$^\circ$", "é": r"\'e"}
    | {'"': r'\texttt{"}', "`": r"\`{}"}
    | {"[": "{[}", "*": "{*}"}  # at the start of a line, the line break before would take them
)


def tabular(rows: Sequence[Row], score: str) -> str:
    """A block for each combination of paths, pilots, Doppler shift and element errors."""
    levels = distinct(rows, "snr_db")

    def line(label: str, own: Sequence[Row], column: str, rivals: Sequence[Row] = ()) -> str:
        by_level = {row["snr_db"]: row for row in own}
        cells = (_cell(by_level.get(level, {}), column, score, rivals) for level in levels)
        return " & ".join([_text(label), *cells]) + r" \\"

    heads = (f"{level:g} dB" if math.isfinite(level) else "no noise" for level in levels)
    lines = [
        rf"\begin{{tabular}}{{l{'r' * len(levels)}}}",
        r"\hline",
        " & ".join([_text(LABELS.get(score, score)), *heads]) + r" \\",
    ]
    for block in grouped(rows, *BESIDE_SNR):
        title = _text(point_title(block[0], without="snr_db"))
        lines += [r"\hline", rf"\multicolumn{{{len(levels) + 1}}}{{l}}{{\emph{{{title}}}}} \\"]
        for own in grouped(block, "method"):
            lines.append(line(short_label(own[0]["method"]), own, score, block))
        column, label = REFERENCES.get(score, ("", ""))
        if any(row.get(column) is not None for row in block):
            lines.append(line(label, block, column))
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _text(text: str) -> str:
    # TeX would join -- into a dash, and two apostrophes into a quotation mark.
    return re.sub(r"([-'])(?=\1)", r"\1{}", printable(text).translate(_ESCAPES))


def _cell(row: Row, column: str, score: str, rivals: Sequence[Row]) -> str:
    """Bold where it prints as the best does. Which way a user's metric is better is not known."""
    if row.get(column) is None:
        return "--"
    text = _figure(row[column], score)
    others = [other[score] for other in rivals if other["snr_db"] == row["snr_db"]]
    if score in REFERENCES and len(others) > 1:
        best = (min if score == "nmse_db" else max)(x for x in others if x is not None)
        text = rf"\mathbf{{{text}}}" if text == _figure(best, score) else text
    if (interval := row.get(f"{column}_ci95")) is not None and score in REFERENCES:
        text += rf" \pm {_figure(interval, score)}"
    return f"${text}$"


def _figure(value: float, score: str) -> str:
    if score in REFERENCES:
        return f"{value:z.{1 if score == 'nmse_db' else 2}f}"
    digits, _, exponent = f"{value:#.3g}".partition("e")
    return digits.rstrip(".") + (rf" \times 10^{{{int(exponent)}}}" if exponent else "")
