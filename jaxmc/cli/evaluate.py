"""jaxmc evaluate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmc.cli import options, startup
from jaxmc.cli.display import progress_report, say, show_table
from jaxmc.cli.options import count_option, given, link_options, option
from jaxmc.experiments.defaults import DEFAULT_METHODS, Row

_METHODS_HELP = (
    f"Method names and model files, separated by commas. Default: {', '.join(DEFAULT_METHODS)}. "
    "Write LABEL=NAME to label one in the tables and plots. "
    "Also: gaussian, ls, lmmse, lmmse-sample (with the covariance of other draws), svt, svt-tuned, "
    "wiener (on slots), omp, omp-fine, vamp, tssr, and paper-K for K iterations. "
    "To omp, vamp or tssr add -fixed for the paper's sparsity. To omp or vamp then add -binary "
    "or -phase for dense pilots, and -unit to remove their array gain. "
    "Add -unaware to any name to keep offsets and --noise-cov from it."
)

_PATHS_HELP = "Counts of paths, or clusters, such as 2,4,6. Default: 2."
_PILOTS_HELP = "Pilot counts, such as 400,800. Default: a fifth of the entries."
_DRAWS_HELP = "Draws at each point. Default: 100, or each channel of the file."
_COVARIANCE_HELP = "Tell the methods the covariance of the interferer and the noise."
_OUT_HELP = "Folder for the tables and plots. Default: out/evaluate."

_OPTIONAL_COLUMNS = *options.SWEPT, "paths"
_RATES = "spectral_efficiency", "precoded_rate"
_FIGURE_HEADERS = "NMSE dB", "+-95%", "gain dB", "bit/s/Hz", "precoded", "ms each"


@options.shared(options.LINK | options.LARGE | options.RADIO, after="realizations")
def command(
    context: typer.Context,
    methods: Annotated[str | None, option("LIST", _METHODS_HELP)] = None,
    rx: options.Rx = None,
    tx: options.Tx = None,
    paths: Annotated[str | None, option("LIST", _PATHS_HELP)] = None,
    pilots: Annotated[str | None, option("LIST", _PILOTS_HELP)] = None,
    snr_db: Annotated[str | None, option("LIST", "SNRs in dB. Default: 0,10,20,30.")] = None,
    realizations: Annotated[int | None, count_option("N", _DRAWS_HELP)] = None,
    noise_cov: Annotated[bool, typer.Option("--noise-cov", help=_COVARIANCE_HELP)] = False,
    out: Annotated[Path, option("DIR", _OUT_HELP)] = Path("out/evaluate"),
    **shared: Any,
) -> None:
    """Compare methods on the same unseen draws.

    It prints a table, and writes plots, CSV, JSON and LaTeX. An interrupted run resumes when it
    is started again.

    Example: jaxmc evaluate --methods paper,unrolled,auto --pilots 400,800 --snr-db 10,30
    """
    chosen = link_options(context) | given(methods=methods, realizations=realizations)
    startup.start_jax(context)
    from jaxmc.experiments.evaluation import evaluate

    with progress_report("Evaluating") as progress:
        rows = evaluate(**chosen, noise_cov=noise_cov, out=out, progress=progress).rows

    points: dict[tuple[str, ...], list[Row]] = {}
    swept = [name for name in _OPTIONAL_COLUMNS if len({row.get(name) for row in rows}) > 1]
    for row in rows:
        point = *(str(row[name]) for name in (*swept, "pilots")), f"{row['snr_db']:g}"
        points.setdefault(point, []).append(row)
    headers = [*swept, "pilots", "SNR dB", "method", *_FIGURE_HEADERS]
    show_table(headers, [_section(*point) for point in points.items()])
    _footnotes(rows)
    say(f"Wrote results.csv, results.json, results.tex and plots to {out}.")


def _figure(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def _section(point: tuple[str, ...], rows: list[Row]) -> list[list[str]]:
    first, lines = rows[0], []
    for row in rows:
        known = None not in (first["nmse_db"], row["nmse_db"])
        gain = first["nmse_db"] - row["nmse_db"] if known and row is not first else None
        figures = row["nmse_db"], row["nmse_db_ci95"], gain, *(row[rate] for rate in _RATES)
        cells = [*map(_figure, figures), _figure(row["ms_per_estimate"], 1)]
        lines.append([*point, row["method"], *cells])
    if first["bound_db"] is not None:
        lines.append([*point, "(Cramer-Rao bound)", _figure(first["bound_db"])])
    return lines


def _footnotes(rows: list[Row]) -> None:
    first = rows[0]
    say(f"Means over {first['realizations']} draws. The gain is over {first['method']}.")
    say(
        "bit/s/Hz is the paper's formula, and precoded the rate with the estimate's strongest beam."
    )
    if first["zero_channels"]:
        say(f"All-zero channels, left out of the averages: {first['zero_channels']}.")
    for method, training in {row["method"]: row["training"] for row in rows}.items():
        if training.startswith("dense"):
            say(f"{method} is given other pilots: {training}.")
        if failures := sum(row["failures"] for row in rows if row["method"] == method):
            say(f"{method} gave {failures} estimates that are not finite; those points are empty.")
