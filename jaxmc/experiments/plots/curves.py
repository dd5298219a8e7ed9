"""Drawing rows of results on one panel."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from jaxmc.experiments.plots.style import (
    COLUMN_INCHES,
    COLUMN_POINTS,
    REFERENCE,
    column_of_panels,
    legend_below,
    line_styles,
)
from jaxmc.experiments.plots.titles import point_title
from jaxmc.experiments.summary import Row
from jaxmc.experiments.sweep import ELEMENT_ERRORS

AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "paths": "Paths",
    "phase_error_deg": "Phase error (degrees)",
    "nmse_db": "NMSE (dB)",
    "spectral_efficiency": "Spectral efficiency (bit/s/Hz)",
}
_REFERENCES = {
    "nmse_db": ("bound_db", "Cramér-Rao bound"),
    "spectral_efficiency": ("perfect_spectral_efficiency", "perfect knowledge"),
}
_BOUND_NOTE = (
    "The bound is on the mean error. The curves are means of dB figures, which are lower, "
    "so an efficient estimator shows a little below it."
)
_SMALL_PRINT = 7


def where(rows: Sequence[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def distinct(rows: Sequence[Row], name: str) -> list[Any]:
    return list(dict.fromkeys(row[name] for row in rows))


def grouped(rows: Sequence[Row], *names: str) -> list[list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(name) for name in names), []).append(row)
    return list(groups.values())


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    values = np.array([row[name] for row in rows], float)
    return np.where(np.isfinite(values), values, np.nan)


def draw_sweep(panel: Axes, rows: Sequence[Row], x: str, y: str, reference: bool = True) -> None:
    """Each method's `y` against `x`, NMSE with its 95% band, and the bound or perfect knowledge."""
    for method, style in line_styles(distinct(rows, "method")).items():
        own = sorted(where(rows, method=method), key=lambda row: row[x])
        across, values = _column(own, x), _column(own, y)
        panel.plot(across, values, **style)
        if y == "nmse_db":
            half = _column(own, "nmse_db_ci95")
            panel.fill_between(
                across, values - half, values + half, color=style["color"], alpha=0.12, linewidth=0
            )
    column, label = _REFERENCES[y]
    if reference and np.isfinite(_column(own, column)).any():
        marker = "_" if len(own) == 1 else None
        panel.plot(across, _column(own, column), label=label, marker=marker, **REFERENCE)
    if 0 < np.isfinite(across).sum() <= 10:
        panel.set_xticks(across[np.isfinite(across)])
    panel.set(xlabel=AXIS_LABELS[x], ylabel=AXIS_LABELS[y])
    panel.label_outer()


def explain_bound(figure: Figure, rows: Sequence[Row]) -> None:
    if any(row["bound_db"] is not None for row in rows):
        size = _SMALL_PRINT if figure.get_figwidth() <= COLUMN_INCHES else 9
        # About 16 characters fill an inch at 8 points.
        note = textwrap.fill(_BOUND_NOTE, int(figure.get_figwidth() * 128 / size))
        figure.supxlabel(note, fontsize=size)


def iteration_figure(rows: Sequence[Row], title: str) -> Figure:
    """NMSE after each iteration, a panel for each point, at the width of a journal's column."""
    points = grouped(rows, "paths", "pilots", *ELEMENT_ERRORS)
    figure, axes, below = column_of_panels(len(points), distinct(rows, "method"))
    for panel, point in zip(axes, points, strict=True):
        _draw_iterations(panel, point)
        panel.set_title(point_title(point[0]), fontsize=COLUMN_POINTS)
    legend_below(axes, below)
    figure.suptitle(title, fontsize=COLUMN_POINTS + 1, wrap=True)
    explain_bound(figure, rows)
    return figure


def _draw_iterations(panel: Axes, rows: Sequence[Row]) -> None:
    styles = line_styles(distinct(rows, "method"))
    for row in rows:
        if curve := row.get("nmse_db_by_iteration"):
            marked = np.unique(np.geomspace(1, len(curve), 6).round().astype(int) - 1).tolist()
            steps = np.arange(1, len(curve) + 1)
            panel.plot(steps, np.array(curve, float), markevery=marked, **styles[row["method"]])
    if rows[0]["bound_db"] is not None:
        panel.axhline(rows[0]["bound_db"], label=_REFERENCES["nmse_db"][1], **REFERENCE)
    # On a linear axis the methods of 20 layers would crowd into its first fifth.
    panel.set_xscale("log")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.set_xlabel("Iteration", fontsize=COLUMN_POINTS)
    panel.set_ylabel(AXIS_LABELS["nmse_db"], fontsize=COLUMN_POINTS)
