"""One look for every figure. Markers and dashes tell lines apart, so that grey print works."""

import itertools
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmc.files.atomic import atomic_write
from jaxmc.files.cells import printable

_BLUE, _ORANGE, _GREEN, _RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
_PURPLE, _SKY, _GREY = "#aa4499", "#56b4e9", "#777777"
_STYLES = {
    "paper": ("black", "o", "-"),
    "paper-tuned": ("#8c510a", "h", "-."),
    "paper-20": (_GREY, "v", ":"),
    "constant": (_SKY, "P", "--"),
    "unrolled": (_BLUE, "s", "-"),
    "fast": (_ORANGE, "^", "-."),
    "adaptive": (_GREEN, "D", "--"),
    "gridless": (_PURPLE, "x", ":"),
    "auto": (_RED, "*", "-"),
    "svt": (_GREY, "v", ":"),
    "svt-tuned": (_PURPLE, "p", "--"),
    "tssr": (_ORANGE, "<", "-."),
    "tssr-fixed": (_SKY, ">", ":"),
    "omp": (_BLUE, "+", "--"),
    "omp-fine": (_RED, "X", "-"),
    "vamp": (_GREEN, "d", "-."),
    "omp-fixed-binary": (_SKY, "1", ":"),
    "vamp-fixed-binary": (_ORANGE, "h", ":"),
    "omp-phase": (_BLUE, "P", "--"),
    "vamp-binary": (_PURPLE, "<", "-."),
    "vamp-phase": (_GREEN, "D", "--"),
    "vamp-phase-unit": (_RED, "^", "-"),
}
_SPARE = list(itertools.product(("#332288", "#882255", "#999933"), ("H", "8", "2"), ("-", "--")))
COLUMN_INCHES, COLUMN_POINTS = 3.5, 8
_PANEL_INCHES, _LEGEND_LINE_INCHES, _PANELS_IN_A_COLUMN = 1.6, 0.17, 3
_LONGEST_IN_HALF_A_COLUMN = 18  # characters
REFERENCE: dict[str, Any] = {
    "color": "black",
    "linestyle": (0, (6, 2, 1, 2, 1, 2)),
    "linewidth": 0.9,
}


def line_styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    spare = (_SPARE[7 * number % len(_SPARE)] for number in itertools.count())
    styles = {}
    for label in dict.fromkeys(labels):
        colour, marker, dashes = _STYLES.get(label) or next(spare)
        styles[label] = {
            "color": colour,
            "marker": marker,
            "linestyle": dashes,
            "linewidth": 1.2,
            "markersize": 7 if marker in "*12" else 5,
            "markerfacecolor": "none",
            "label": literal(os.path.basename(label) if os.path.exists(label) else label),
        }
    return styles


def literal(text: str) -> str:
    """A user's text as matplotlib must be given it to draw it as it is."""
    text = printable(text)
    # A leading underscore hides a legend entry, and dollar signs start mathematics.
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def panels(rows: int, columns: int, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(1.9 + 3.2 * columns, 0.4 + 2.9 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for panel in axes.flat:
        panel.grid(color="0.9", linewidth=0.6)
    return figure, axes


def column_of_panels(count: int, labels: Sequence[str]) -> tuple[Figure, list[Axes], Axes]:
    """Panels to print unscaled in a column, and the room for a legend of these labels below.

    More panels than a page holds go into further columns.
    """
    columns = -(-count // _PANELS_IN_A_COLUMN)
    rows = -(-count // columns)
    heights = [_PANEL_INCHES] * rows + [
        _LEGEND_LINE_INCHES * (len(labels) // _legend_columns(labels) + 1)
    ]
    size = COLUMN_INCHES * columns, 0.6 + 0.55 * rows + sum(heights)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(rows + 1, columns, height_ratios=heights)
    axes = [figure.add_subplot(grid[divmod(number, columns)]) for number in range(count)]
    for panel in axes:
        panel.grid(color="0.9", linewidth=0.6)
        panel.tick_params(labelsize=COLUMN_POINTS)
    below = figure.add_subplot(grid[-1, :])
    below.set_axis_off()
    return figure, axes, below


def _legend_columns(labels: Sequence[str]) -> int:
    return 2 if max(map(len, labels)) <= _LONGEST_IN_HALF_A_COLUMN else 1


def _legend_entries(axes: Sequence[Axes] | np.ndarray) -> tuple[list[Any], list[str]]:
    entries: dict[str, Any] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    return list(entries.values()), list(entries)


def legend_below(axes: Sequence[Axes], below: Axes) -> None:
    options: dict[str, Any] = {"fontsize": COLUMN_POINTS, "handlelength": 3, "columnspacing": 1}
    handles, labels = _legend_entries(axes)
    columns = _legend_columns(labels)
    legend = below.legend(handles, labels, loc="center", ncols=columns, frameon=False, **options)
    legend.set_in_layout(False)


def legend_beside(row: Sequence[Axes] | np.ndarray, title: str | None = None) -> None:
    """One legend for a row of panels, to its right."""
    row[-1].legend(
        *_legend_entries(row),
        title=title,
        loc="center left",
        bbox_to_anchor=(1.02, 0.5),
        frameon=False,
        fontsize=9,
        handlelength=3,
        alignment="left",
    )


def save_figure(figure: Figure, *paths: Path) -> None:
    for path in paths:
        kind = path.suffix.lower().lstrip(".")
        # Without a date, a file changes only when its figure does.
        metadata = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
        dpi = 220 if figure.get_figwidth() <= COLUMN_INCHES else 130
        fixed_names = rc_context({"svg.hashsalt": "jaxmc"})
        with atomic_write(path) as temporary, warnings.catch_warnings(), fixed_names:
            warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
            figure.savefig(temporary, format=kind, dpi=dpi, metadata=metadata)
