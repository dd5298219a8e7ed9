"""Drawing rows of results on one panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmc.experiments.plots.style import REFERENCE, line_styles
from jaxmc.experiments.summary import Row

AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "paths": "Paths",
    "nmse_db": "NMSE (dB)",
    "spectral_efficiency": "Spectral efficiency (bit/s/Hz)",
}
_REFERENCES = {
    "nmse_db": ("bound_db", "Cramér-Rao bound"),
    "spectral_efficiency": ("perfect_spectral_efficiency", "perfect knowledge"),
}


def where(rows: Sequence[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def distinct(rows: Sequence[Row], name: str) -> list[Any]:
    return list(dict.fromkeys(row[name] for row in rows))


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


def draw_iterations(panel: Axes, rows: Sequence[Row]) -> None:
    """NMSE after each iteration, for the rows of one point."""
    styles = line_styles(distinct(rows, "method"))
    for row in rows:
        if curve := row.get("nmse_db_by_iteration"):
            marked = [*range(len(curve) - 1, 0, -max(1, len(curve) // 5))]
            steps = np.arange(1, len(curve) + 1)
            panel.plot(steps, np.array(curve, float), markevery=marked, **styles[row["method"]])
    if rows[0]["bound_db"] is not None:
        panel.axhline(rows[0]["bound_db"], label=_REFERENCES["nmse_db"][1], **REFERENCE)
    panel.set(xlabel="Iteration", ylabel=AXIS_LABELS["nmse_db"])
    panel.label_outer()
