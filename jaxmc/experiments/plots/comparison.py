"""The plots of `evaluate`."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxmc.estimators.admm.paper import PAPER_RHO, paper_tau_s
from jaxmc.estimators.admm.unrolled import HIGHEST_SNR_DB
from jaxmc.experiments.contenders import Contender
from jaxmc.experiments.plots.curves import distinct, draw_iterations, draw_sweep, where
from jaxmc.experiments.plots.style import legend_beside, line_styles, panels, save_figure
from jaxmc.experiments.summary import Row
from jaxmc.learning.model import Model

_MOST_COLUMNS = 4


def plot_comparison(rows: Sequence[Row], contenders: Mapping[str, Contender], out: Path) -> None:
    counts, best_snr = distinct(rows, "pilots"), max(distinct(rows, "snr_db"))
    iterative = any("nmse_db_by_iteration" in row for row in rows)
    for name, y in (
        ("nmse_vs_snr.png", "nmse_db"),
        ("spectral_efficiency.png", "spectral_efficiency"),
        ("nmse_vs_iteration.png", None),
    ):
        if y is None and not iterative:
            continue
        columns = min(len(counts), _MOST_COLUMNS)
        figure, axes = panels(-(-len(counts) // columns), columns, sharey=True)
        for panel in axes.flat[len(counts) :]:
            panel.set_visible(False)
        for panel, count in zip(axes.flat, counts, strict=False):
            if y is None:
                draw_iterations(panel, where(rows, pilots=count, snr_db=best_snr))
                panel.set_title(f"{count} pilots, {best_snr:g} dB")
            else:
                draw_sweep(panel, where(rows, pilots=count), "snr_db", y)
                panel.set_title(f"{count} pilots")
        legend_beside(axes[0])
        save_figure(figure, out / name)

    models = {
        label: model
        for label, (model, *_) in contenders.items()
        if isinstance(model, Model) and model._architecture.kind != "adaptive"
    }
    if models:
        row = where(rows, pilots=counts[len(counts) // 2], snr_db=best_snr)[0]
        _plot_schedules(models, row, out / "schedules.png")


def _plot_schedules(models: Mapping[str, Model], row: Row, path: Path) -> None:
    """The learned parameters of each layer against the paper's constants."""
    snr_db = jnp.asarray(min(row["snr_db"], HIGHEST_SNR_DB), jnp.float32)
    entries = math.prod(np.ravel(row["rx"])) * math.prod(np.ravel(row["tx"]))
    sampling = jnp.asarray(row["pilots"] / entries, jnp.float32)
    constants = PAPER_RHO, PAPER_RHO, float(paper_tau_s(snr_db))
    titles = r"$\rho$", r"$\tau_H$ / $\Vert$values$\Vert_2$", r"$\tau_S$"
    figure, axes = panels(1, 3)
    styles = line_styles(models)
    for label, model in models.items():
        multipliers = model._architecture.network(model.weights).multipliers(snr_db, sampling)
        for panel, factors, constant in zip(axes[0], multipliers, constants, strict=True):
            panel.plot(np.arange(1, len(factors) + 1), constant * factors, **styles[label])
    for panel, title, constant in zip(axes[0], titles, constants, strict=True):
        panel.axhline(constant, color="black", linewidth=1.2, label="paper")
        panel.set(yscale="log", xlabel="Layer", title=title)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_beside(axes[0], f"{row['pilots']} pilots, {row['snr_db']:g} dB")
    save_figure(figure, path)
