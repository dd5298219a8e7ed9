"""The figures of scenarios.py."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxmc import AntennaArray
from jaxmc.experiments.plots.style import legend_beside, line_styles, panels, save_figure

Rows = list[dict[str, Any]]


def plot_published(rows: Rows, path: Path) -> None:
    figure, axes = panels(1, 3)
    styles = line_styles(["published", "lmmse", "auto", "site"])
    hybrid = [row for row in rows if row["setup"] == "hybrid"]
    groups = [("Digital, CDL-C", "snr_db", [row for row in rows if row["setup"] == "digital"])]
    groups += [(f"Hybrid, {s} dB", "cdl", [r for r in hybrid if r["snr_db"] == s]) for s in (0, 15)]
    for panel, (title, across, group) in zip(axes[0], groups, strict=True):
        for name, style in styles.items():
            line = {"linestyle": "none"} if across == "cdl" else {}
            figures = ([row[column] for row in group] for column in (across, name))
            spread = None if name == "published" else [row[f"{name}_std"] for row in group]
            panel.errorbar(*figures, spread, capsize=2, **style | line)
        panel.set(title=title, xlabel="CDL model" if across == "cdl" else "SNR (dB)")
    axes[0, 0].set_ylabel("NMSE (dB)")
    legend_beside(axes[0])
    figure.suptitle(
        "16x64, with the mean and standard deviation over five draws of the beams. "
        "Published figures are read off plots."
    )
    save_figure(figure, path)


def plot_predictions(rows: Rows, path: Path) -> None:
    figure, axes = panels(1, 2, sharex=True, sharey=True)
    faults = "outlier", "dead_antenna", "noise_in_db"
    titles = "Random and regular masks", "Faults, which only auto looks for"
    for panel, faulty, title in zip(axes[0], (False, True), titles, strict=True):
        group = [row for row in rows if (row["pilots"] in faults) == faulty]
        panel.axline((0, 0), slope=1, color="black", linewidth=0.8)
        for name, style in line_styles(
            ["auto", "adaptive", "fast", "gridless", "gaussian"]
        ).items():
            figures = ([row[column] for row in group] for column in (name, f"{name}_predicted"))
            panel.plot(*figures, **style | {"linestyle": "none"})
        panel.set(title=title, xlabel="True NMSE (dB)")
    axes[0, 0].set_ylabel("Predicted NMSE (dB)")
    legend_beside(axes[0])
    figure.suptitle("16x32 at 20 dB; each mark is a mean over 12 channels")
    save_figure(figure, path)


def plot_orders(path: Path) -> None:
    """Drawn from the library's own nesting, for a panel of 2 rows and 3 columns."""
    figure, axes = panels(1, 4)
    figure.set_size_inches(11, 2.4)
    for panel, order in zip(axes[0], ("jaxmc", "sionna", "quadriga", "deepmimo"), strict=True):
        shape = (3, 2) if order == "deepmimo" else (2, 3)
        nested = AntennaArray(shape, polarizations=2, order=order)._axes
        roles = ["p" if axis.polarizations > 1 else "rc"[axis.count - 2] for axis in nested]
        for index, place in enumerate(np.ndindex(*(axis.count for axis in nested))):
            r, c, p = (place[roles.index(role)] for role in "rcp")
            colour, side = ("#0072b2", "#d55e00")[p], 2 * p - 1
            panel.plot([c - 0.12, c + 0.12], [r - 0.16 * side, r + 0.16 * side], color=colour)
            panel.text(c + 0.26 * side, r, str(index), color=colour, ha="center", va="center")
        names = "sionna and matlab" if order == "sionna" else order
        panel.set(title=f"{names}, {shape}", xlim=(-0.5, 2.5), ylim=(1.5, -0.5), xlabel="Column")
        panel.set(xticks=range(3), yticks=range(2))
        panel.grid(False)
    axes[0, 0].set_ylabel("Row")
    figure.suptitle("Element numbers on one dual-polarised panel, with the pair to give")
    save_figure(figure, path)


PLOTS = {
    "published": plot_published,
    "pilots": plot_predictions,
    "arrays": lambda _, path: plot_orders(path.with_name("orders.png")),
}
