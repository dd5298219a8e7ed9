"""Plots of one training run and of one estimate."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxmc.experiments.plots.style import legend_beside, literal, panels, save_figure
from jaxmc.link.arrays import Geometry

_RANGE_DB = {"entries": 30, "beams": 60}


def plot_loss(history: list[dict[str, Any]], path: Path) -> None:
    figure, axes = panels(1, 1)
    panel = axes[0, 0]
    steps = [entry["step"] for entry in history]
    for name, style in ("training", "s--"), ("validation", "o-"):
        losses = np.array([entry[f"{name}_nmse_db"] for entry in history], float)
        panel.plot(steps, losses, style, markerfacecolor="none", label=name)
    panel.set(xlabel="Step", ylabel="NMSE (dB)")
    legend_beside(axes[0])
    save_figure(figure, path)


def plot_estimate(
    values: np.ndarray,
    mask: np.ndarray,
    estimate: np.ndarray,
    geometry: Geometry,
    title: str,
    path: Path,
) -> None:
    """One channel: the observed entries, the estimate and its beamspace."""
    peak = max(np.abs(estimate).max(), np.abs(values[mask]).max(initial=0)) or 1
    beams = np.asarray(geometry.unmirror(geometry.fft(jnp.asarray(estimate / peak))))
    pictures = (
        ("Observed entries", np.ma.array(values / peak, mask=~mask), "antenna", "entries"),
        ("Estimate", estimate / peak, "antenna", "entries"),
        ("Beamspace", beams / (np.abs(beams).max() or 1), "beam", "beams"),
    )
    figure, axes = panels(1, 3)
    for panel, (name, matrix, unit, kind) in zip(axes[0], pictures, strict=True):
        levels = 20 * np.ma.log10(np.ma.maximum(np.abs(matrix), 1e-9))
        image = panel.imshow(
            levels, vmin=-_RANGE_DB[kind], vmax=0, aspect="auto", interpolation="nearest"
        )
        panel.grid(False)
        panel.set(title=name, xlabel=f"Transmit {unit}", ylabel=f"Receive {unit}")
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_locator(MaxNLocator(6, integer=True))
        figure.colorbar(image, ax=panel, label="dB from the peak")
    figure.suptitle(literal(title))
    save_figure(figure, path)
