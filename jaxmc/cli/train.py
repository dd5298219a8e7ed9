"""jaxmc train"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmc.cli import options, startup
from jaxmc.cli.display import is_leader, progress_report, say
from jaxmc.cli.options import given, link_options, numbers, option, optional
from jaxmc.files.atomic import refuse_overwriting
from jaxmc.files.backup import keeping_other_work

_RANGE = "one value, or the lowest and highest of a range"

_RECIPE_HELP = "A file with these options as keys (snr_db = [0, 30]). Options override it."
_TRAINING = {
    "kind": optional(
        str,
        "NAME",
        "unrolled (the default: a network sets rho, tau_H and tau_S in each layer), schedule "
        "(three numbers for each layer), constant (one triple for all layers), adaptive "
        "(the extended step, steered by a network), posterior (the update of gaussian), lista "
        "or lamp.",
    ),
    "start": optional(
        str, "MODEL", "Fine-tune a model file, or the shipped adaptive, fast, gaussian or unrolled."
    ),
    "layers": optional(int, "K", "Layers. Default: 20, or 5 rounds for posterior."),
    "rank": optional(int, "R", "Track a subspace of this size. Default: the full decomposition."),
    "steps": optional(int, "N", "Optimiser steps. Default: 1200."),
    "batch": optional(int, "N", "Draws in each step. Default: 4."),
    "learning_rate": optional(
        float,
        "RATE",
        "Adam's peak rate. Default: 0.1 for unrolled, schedule and lista, 0.03 for constant and "
        "lamp, and 0.003 for adaptive and posterior; a quarter of that with --start.",
    ),
    "layer_weight": optional(
        float, "W", "Of the mean loss over all layers. Default: 0.3 for lista and lamp, or else 0."
    ),
    "validation": optional(int, "N", "Validation draws, which select the weights. Default: 32."),
    "remat": optional(bool, "", "Recompute layers to save memory. Default: above 40 layers."),
}


@options.shared(_TRAINING, after="recipe")
@options.shared(options.LINK, after="snr_db", without="error_seed")
def command(
    context: typer.Context,
    out: Annotated[Path, option("MODEL", "The model file to write, such as model.npz.")],
    recipe: Annotated[
        Path | None, typer.Argument(metavar="[RECIPE.toml]", help=_RECIPE_HELP, show_default=False)
    ] = None,
    rx: options.Rx = None,
    tx: options.Tx = None,
    paths: options.Paths = None,
    pilots: Annotated[
        str | None, option("LIST", f"Pilots: {_RANGE}. Default: a fifth of the entries.")
    ] = None,
    sampling: Annotated[
        str | None, option("LIST", "In place of --pilots, the share of entries, such as 0.1,0.5.")
    ] = None,
    snr_db: Annotated[str | None, option("LIST", f"SNR in dB: {_RANGE}. Default: 30.")] = None,
    pilots_file: Annotated[
        Path | None,
        option("FILE", "Train from these noisy pilots alone: a file as jaxmc estimate reads it."),
    ] = None,
    **shared: Any,
) -> None:
    """Train a model, and plot its loss. A killed run resumes when it is started again.

    Example: jaxmc train --rx 32 --tx 32 --pilots 300 --snr-db 0,30 --out model.npz

    Use the model with: jaxmc evaluate --methods paper,model.npz --rx 32 --tx 32 --pilots 300
    """
    chosen = link_options(context) | given(**{name: shared[name] for name in _TRAINING})
    chosen |= given(sampling=numbers(context, "sampling", float) or None, observation=pilots_file)
    plot = out.parent / f"{out.stem}.loss.png"
    refuse_overwriting(plot, recipe, shared["channels"], shared["start"], pilots_file)
    startup.start_jax(context)
    from jaxmc.api.train import train
    from jaxmc.experiments.plots.inspection import plot_loss
    from jaxmc.files.output import check_place

    if is_leader():
        check_place(out)
        check_place(plot)
    if Path(f"{out}.checkpoint").exists():
        say(f"Resuming from {out}.checkpoint.")
    with progress_report("Training") as progress:
        trained = train(recipe, out=out, progress=progress, **chosen)

    first = trained.history[0]
    criterion = "validation_loss" if "validation_loss" in first else "validation_nmse_db"
    best = min(trained.history, key=lambda entry: entry[criterion])
    figure = "error on pilots, with their noise" if "observation" in trained.recipe else "NMSE"
    say(
        f"Validation {figure}: {first['validation_nmse_db']:.2f} dB at the start, and "
        f"{best['validation_nmse_db']:.2f} dB at step {best['step']}, whose weights are kept."
    )
    if is_leader():
        with keeping_other_work(plot) as staged:
            plot_loss(trained, staged)
    say(f"Wrote {out} and {plot}.")
