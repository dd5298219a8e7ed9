"""The picture of how each tool numbers a panel's elements."""

from pathlib import Path

import numpy as np

from jaxmc import AntennaArray
from jaxmc.experiments.plots.style import panels, save_figure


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
