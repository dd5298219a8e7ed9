"""The plots of `evaluate`."""

from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxmc.experiments.plots.curves import (
    AXIS_LABELS,
    distinct,
    draw_sweep,
    explain_bound,
    grouped,
    iteration_figure,
    where,
)
from jaxmc.experiments.plots.style import legend_beside, line_styles, panels, save_figure
from jaxmc.experiments.plots.titles import point_title, setting_title
from jaxmc.experiments.results import Results
from jaxmc.experiments.schedules import PARAMETERS
from jaxmc.experiments.summary import Row
from jaxmc.experiments.sweep import ELEMENT_ERRORS

_MOST_COLUMNS = 4
_SYMBOLS = r"$\rho$", r"$\tau_H$", r"$\tau_S$"


def plot_comparison(results: Results, schedules: Sequence[Row], out: Path) -> None:
    rows, title = results.rows, setting_title(results.settings)
    best_snr = max(distinct(rows, "snr_db"))
    figures: dict[str, Callable[[], Figure]] = {
        "nmse_vs_snr": lambda: _sweep(rows, "snr_db", "nmse_db", title),
        "spectral_efficiency": lambda: _sweep(rows, "snr_db", "spectral_efficiency", title),
    }
    if any("nmse_db_by_iteration" in row for row in rows):
        figures["nmse_vs_iteration"] = lambda: iteration_figure(where(rows, snr_db=best_snr), title)
    if len(distinct(rows, "paths")) > 1:
        figures["nmse_vs_paths"] = lambda: _sweep(rows, "paths", "nmse_db", title)
    if len(grouped(rows, "phase_error_deg")) > 1:
        figures["nmse_vs_errors"] = lambda: _sweep(rows, "phase_error_deg", "nmse_db", title)
    if schedules:
        figures["schedules"] = lambda: _schedules(where(schedules, snr_db=best_snr), title)
    for name, draw in figures.items():
        save_figure(draw(), out / f"{name}.png", out / f"{name}.pdf")


def _sweep(rows: Sequence[Row], x: str, y: str, title: str) -> Figure:
    """A panel for each combination of what the sweep varies beside `x`."""
    swept = "paths", "pilots", "snr_db", *(() if x in ELEMENT_ERRORS else ELEMENT_ERRORS)
    groups = grouped(rows, *(name for name in swept if name != x))
    columns = min(len(groups), _MOST_COLUMNS)
    figure, axes = panels(-(-len(groups) // columns), columns, sharey=True)
    for panel in axes.flat[len(groups) :]:
        panel.set_visible(False)
    for panel, group in zip(axes.flat, groups, strict=False):
        draw_sweep(panel, group, x, y)
        panel.set_title(point_title(group[0], without=x))
    for panel in axes.flat[len(groups) - columns : len(groups)]:  # the lowest of each column
        panel.tick_params(labelbottom=True)
        panel.set_xlabel(AXIS_LABELS[x])
    legend_beside(axes[0])
    figure.suptitle(title, wrap=True)
    if y == "nmse_db":
        explain_bound(figure, rows)
    return figure


def _schedules(rows: Sequence[Row], title: str) -> Figure:
    """The middle point's learned parameters against the paper's constants."""
    points = grouped(rows, "paths", "pilots", *ELEMENT_ERRORS)
    rows = points[len(points) // 2]
    figure, axes = panels(1, 3)
    styles = line_styles(distinct(rows, "method"))
    for panel, name, symbol in zip(axes[0], PARAMETERS, _SYMBOLS, strict=True):
        for label, style in styles.items():
            own = where(rows, method=label)
            panel.plot(distinct(own, "layer"), [row[name] for row in own], **style)
        if paper := rows[0][f"paper_{name}"]:  # its tau_s is zero without noise
            panel.axhline(paper, color="black", linewidth=1.2, label="paper")
        panel.set(xlabel="Layer", title=symbol)
        if any(row[name] > 0 for row in rows):
            panel.set_yscale("log")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_beside(axes[0], "Medians")
    figure.suptitle(f"{title}; {point_title(rows[0])}", wrap=True)
    return figure
