"""Plots of one training run, one calibration and one estimate."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxmc.experiments.plots.motion import Picture, doppler_pictures
from jaxmc.experiments.plots.sources import draw_sources
from jaxmc.experiments.plots.style import legend_beside, literal, panels, save_figure
from jaxmc.files.errors import FilePath
from jaxmc.learning.model import Model
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.paths import Paths

_RANGE_DB = {"entries": 30, "beams": 60, "delays": 40, "dopplers": 35}


def plot_loss(model: Model, path: FilePath) -> None:
    """Draw the training and validation figures of a model's `history`, as PNG, PDF or SVG."""
    if not (history := model.history):
        raise ValueError("This model has no history: train did not make its weights.")
    figure, axes = panels(1, 1)
    panel = axes[0, 0]
    steps = [entry["step"] for entry in history]
    for name, style in ("training", "s--"), ("validation", "o-"):
        losses = np.array([entry[f"{name}_nmse_db"] for entry in history], float)
        panel.plot(steps, losses, style, markerfacecolor="none", label=name)
    from_pilots = "observation" in model.recipe
    panel.set(xlabel="Step", ylabel="Error on pilots (dB)" if from_pilots else "NMSE (dB)")
    legend_beside(axes[0])
    save_figure(figure, Path(path))


def plot_gains(arrays: tuple[AntennaArray, AntennaArray], path: Path) -> None:
    figure, axes = panels(2, 2)
    for column, array, name in zip(axes.T, arrays, ("Receive", "Transmit"), strict=True):
        gains = np.where(array.gains == 0, np.nan, np.asarray(array.gains))
        level, phase = 20 * np.log10(np.abs(gains)), np.angle(gains, True)
        curves = {"Gain (dB)": level, "Phase (degrees)": phase}
        for panel, (label, curve) in zip(column, curves.items(), strict=True):
            panel.plot(curve, "o", markersize=4)
            for dead in array.dead_elements:
                panel.axvline(dead, color="tab:red", linestyle=":")
            panel.set(ylabel=label)
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        column[0].set_title(f"{name} array" + " (dotted: dead)" * bool(array.dead_elements))
        column[1].set_xlabel("Element")
    save_figure(figure, path)


def plot_estimate(
    values: np.ndarray,
    mask: np.ndarray,
    estimate: np.ndarray,
    geometry: Geometry,
    title: str,
    path: Path,
    through_beams: bool = False,
    paths: Paths | None = None,
) -> None:
    """One channel: its pilots, the estimate and its beamspace; for a band, delays and angles.

    A moving channel is drawn over Doppler shift. In the near field, `paths` add their sources.
    """
    link, geometry = geometry, geometry.far_field()
    ends = [] if paths is None else [*link.curvatures]
    peak = np.abs(estimate).max() or 1
    if not through_beams:
        peak = max(peak, np.abs(values[mask]).max(initial=0))
    pilot_peak = (np.abs(values).max() or 1) if through_beams else peak
    pilots = np.ma.array(values / pilot_peak, mask=~mask)
    name, unit = ("Measured beams", "beam") if through_beams else ("Observed entries", "antenna")
    if geometry.time is not None:
        pictures = [_pilots_in_time(name, unit, pilots, geometry)]
        pictures += doppler_pictures(estimate / peak, geometry)
    else:
        pictures = _still_pictures(name, unit, pilots, estimate / peak, geometry)
    figure, axes = panels(1, 3 + len(ends))
    for panel, end in zip(axes[0, 3:], ends, strict=True):
        draw_sources(panel, paths, link, end)  # type: ignore[arg-type]
    for panel, picture in zip(axes[0, :3], pictures, strict=True):
        levels = 20 * np.ma.log10(np.ma.maximum(np.abs(picture.amplitudes), 1e-9))
        look = {"aspect": "auto", "interpolation": "nearest", "extent": picture.extent}
        image = panel.imshow(levels, vmin=-_RANGE_DB[picture.kind], vmax=0, **look)
        panel.grid(False)
        panel.set(title=picture.name, xlabel=picture.across, ylabel=picture.down)
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_locator(MaxNLocator(6 - bool(picture.extent), integer=True))
        figure.colorbar(image, ax=panel, label="dB from the peak")
    figure.suptitle(literal(title))
    save_figure(figure, path)


def _pilots_in_time(name: str, unit: str, pilots: Any, geometry: Geometry) -> Picture:
    """On a band, each element's root mean square over the antennas."""
    pairs = pilots.reshape(*geometry.channel_shape[:-2], -1)
    if geometry.band is None:
        return Picture(name, pairs.T, "Snapshot", f"Pair of {unit}s", "entries")
    levels = np.ma.sqrt((np.abs(pairs) ** 2).mean(axis=-1))
    return Picture("Pilots", levels.T / (levels.max() or 1), "Snapshot", "Subcarrier", "entries")


def _still_pictures(
    name: str, unit: str, pilots: Any, estimate: np.ndarray, geometry: Geometry
) -> list[Picture]:
    frame, matrices = Frame(geometry), geometry.as_stack(jnp.asarray(estimate))
    beams = np.abs(np.asarray(frame.unmirror(frame.fft(matrices.reshape(geometry.matrix_shape)))))
    if geometry.band is None:
        beams = beams / (beams.max() or 1)
        return [
            Picture(
                name, np.ma.atleast_2d(pilots), f"Transmit {unit}", f"Receive {unit}", "entries"
            ),
            Picture("Estimate", estimate, "Transmit antenna", "Receive antenna", "entries"),
            Picture("Beamspace", beams, "Transmit beam", "Receive beam", "beams"),
        ]
    cube = beams.reshape(geometry.matrices, -1, beams.shape[1])
    pairs = pilots.reshape(len(estimate), -1)
    pictures = [Picture(name, pairs, f"Pair of {unit}s", "Subcarrier", "entries")]
    for end, other in ("Receive", 2), ("Transmit", 1):
        profile = np.linalg.norm(cube, axis=other)
        profile /= profile.max() or 1
        name = f"Delay and {end.lower()} angle"
        pictures.append(Picture(name, profile, f"{end} beam", "Delay (taps)", "delays"))
    return pictures
