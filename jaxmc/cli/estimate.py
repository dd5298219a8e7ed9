"""jaxmc estimate"""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from jaxmc.cli import options, startup
from jaxmc.cli.display import say
from jaxmc.cli.options import option, size
from jaxmc.files.aside import keeping_other_work
from jaxmc.files.atomic import refuse_overwriting

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def command(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="Measured entries in .npy, .npz, .mat, HDF5 or text. Unobserved entries are "
            "given by a mask variable, or NaN or empty cells, or else exact zeros. Text is a "
            "matrix of complex cells, or a log with columns rx, tx, re, im.",
            show_default=False,
        ),
    ],
    out: Annotated[Path, option("FILE", "The estimate, as .npy, .npz, .mat, .h5 or .csv.")],
    method: Annotated[
        str,
        option(
            "NAME",
            "auto (the default and the most accurate), fast, adaptive, gridless, unrolled, paper, "
            "svt, svt-tuned, omp, omp-fine, vamp, tssr, or a model file.",
        ),
    ] = "auto",
    noise_var: Annotated[
        float | None,
        option(
            "V", "Noise variance, in the values' units squared. Default: the file's, or estimated."
        ),
    ] = None,
    snr_db: Annotated[
        float | None,
        option("DB", "In place of --noise-var: each channel's own power over the noise."),
    ] = None,
    var: options.Var = None,
    mask_var: Annotated[
        str | None, option("NAME", "The variable with the mask, if it is not mask or Omega.")
    ] = None,
    axes: options.Axes = None,
    shape: Annotated[
        str | None, option("RXxTX", "The matrix size, such as 8x12, if a pilot log leaves it open.")
    ] = None,
    rx_shape: Annotated[
        str | None, option("SIZE", "Rows x columns of a planar receive array. Default: a line.")
    ] = None,
    tx_shape: Annotated[str | None, option("SIZE", "The same for the transmit array.")] = None,
    double: Annotated[bool, typer.Option("--double", help="Work in double precision.")] = False,
    plot: Annotated[
        Path | None, option("PNG", "Draw the first channel's pilots, estimate and beamspace.")
    ] = None,
) -> None:
    """Estimate full channels from a file of pilots.

    It reports what it read, the noise that it used and the predicted NMSE.

    Example: jaxmc estimate pilots.mat --out estimate.mat --plot estimate.png
    """
    if noise_var is not None and snr_db is not None:
        raise ValueError("Give --noise-var or --snr-db, not both.")
    options.check_limits(context)
    refuse_overwriting(out, file, method)
    if plot is not None:
        refuse_overwriting(plot, file, method, out)
        if plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"--plot must end in one of {', '.join(_PLOT_SUFFIXES)}, not {plot}.")

    startup.start_jax(context)
    import numpy as np

    from jaxmc._estimate import estimate_details
    from jaxmc.cli.estimate_report import report
    from jaxmc.files.measurement import read_measurement
    from jaxmc.files.output import check_output, check_place, write_estimate
    from jaxmc.link.arrays import Geometry
    from jaxmc.link.power import noise_at_snr

    check_output(out, ())
    if plot is not None:
        check_place(plot)
    # With --snr-db, a placeholder keeps the reader from using the file's noise.
    stated = noise_var if snr_db is None else 0.0
    found = read_measurement(
        file, var=var, mask_var=mask_var, axes=axes, shape=shape, noise_var=stated
    )
    observation, matrices = found.observation, found.observation.values.shape
    if snr_db is not None:
        observation = observation._replace(noise_var=noise_at_snr(*observation[:2], snr_db))
    geometry = Geometry.of(
        matrices,
        size("--rx-shape", rx_shape) or found.rx_shape,
        size("--tx-shape", tx_shape) or found.tx_shape,
    )
    check_output(out, matrices[:-2], matrices[-2:], entry_bytes=16 if double else 8)
    for note in found.notes:
        say(note)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* have nothing observed")  # the notes count them
        precision = "double" if double else "single"
        details = estimate_details(observation, method, *geometry, precision=precision)
    live = np.asarray(observation.values.any(axis=(-2, -1)))
    report(method, geometry, details, observation, live)
    extras = {name: getattr(details, name) for name in ("predicted_nmse_db", "noise_var")}
    with keeping_other_work(out) as staged:
        write_estimate(staged, details.estimate, found.layout, options.given(**extras))
    say(f"Wrote {out}.")
    if plot is not None:
        from jaxmc.experiments.plots.inspection import plot_estimate  # matplotlib is slow to import

        first = np.unravel_index(np.argmax(live), live.shape)
        parts = (np.asarray(part)[first] for part in (*observation[:2], details.estimate))
        title = f"{file.name}, channel {np.argmax(live) + 1} of {live.size}"
        with keeping_other_work(plot) as staged:
            plot_estimate(*parts, geometry=geometry, title=title, path=staged)  # type: ignore[misc]
        say(f"Wrote {plot}.")
