"""Comparing methods on the same unseen draws."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxmc.experiments.contenders import Contender, Methods, contender, labelled
from jaxmc.experiments.defaults import DEFAULT_METHODS
from jaxmc.experiments.draws import MOST_DENSE_PILOTS
from jaxmc.experiments.results import Results, save_results, save_table, versions
from jaxmc.experiments.summary import measure_point
from jaxmc.experiments.sweep import Counter, plan_sweep
from jaxmc.files.atomic import refuse_overwriting
from jaxmc.files.errors import FilePath
from jaxmc.learning.loop import Progress
from jaxmc.link.arrays import ArraySize
from jaxmc.runtime.processes import is_leader


def evaluate(
    methods: Methods = DEFAULT_METHODS,
    *,
    rx: ArraySize | None = None,
    tx: ArraySize | None = None,
    paths: int = 2,
    pilots: int | Sequence[int] | None = None,
    snr_db: float | Sequence[float] = (0, 10, 20, 30),
    realizations: int | None = None,
    seed: int = 0,
    model: str = "paths",
    spread_deg: float = 5.0,
    k_factor_db: float | None = None,
    channels: Any = None,
    var: str | None = None,
    axes: str | None = None,
    out: FilePath | None = None,
    progress: Progress | None = None,
) -> Results:
    """Score every method at every pilot count and SNR, on the same channels, masks and noise.

    Args:
        methods: Names, model files and callables, or a dict of them by label.
        rx, tx, paths, model, spread_deg, k_factor_db: As in `Scenario`; 64 x 64 by default.
        pilots: One count or several; by default about a fifth of the entries.
        realizations: By default 100, or each of `channels` once; more repeat them.
        channels: A file or an array (..., rx, tx) of full matrices to use in place of simulated
            ones. Each is scaled to unit power per entry. `var` and `axes` help read a file.
        out: A folder for results.json, results.csv and the plots.
        progress: Called with (estimates done, estimates in all, status text).
    """
    named = labelled(methods)
    points, realizations, settings = plan_sweep(
        rx=rx,
        tx=tx,
        paths=paths,
        pilots=pilots,
        snr_db=snr_db,
        realizations=realizations,
        seed=seed,
        model=model,
        spread_deg=spread_deg,
        k_factor_db=k_factor_db,
        channels=channels,
        var=var,
        axes=axes,
    )
    contenders = {label: contender(method, points[0]) for label, method in named.items()}
    if max(settings["pilots"]) > MOST_DENSE_PILOTS and any(c.alphabet for c in contenders.values()):
        raise ValueError(f"Dense pilots are limited to {MOST_DENSE_PILOTS}. Ask for fewer.")
    if out is not None and is_leader():
        _prepare(Path(out), [channels, *named.values()])

    if progress:
        for note in settings["notes"]:
            progress(0, 0, note)
    counter = Counter(len(points) * len(contenders) * realizations, progress)
    rows = [
        row for point in points for row in measure_point(point, contenders, realizations, counter)
    ]
    results = Results({"methods": list(named)} | settings, versions(), rows)
    if out is not None and is_leader():
        _report(results, contenders, Path(out))
    return results


def _prepare(out: Path, inputs: list[Any]) -> None:
    """Fail now, and not after the sweep, if the results cannot be written."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file. Name a folder for the results.")
    for name in "results.json", "results.csv":
        refuse_overwriting(out / name, *(p for p in inputs if isinstance(p, str | os.PathLike)))
    out.mkdir(parents=True, exist_ok=True)


def _report(results: Results, contenders: dict[str, Contender], out: Path) -> None:
    from jaxmc.experiments.plots.comparison import plot_comparison  # matplotlib is slow to import

    save_results(results, out / "results.json")
    save_table(results.rows, out / "results.csv")
    plot_comparison(results.rows, contenders, out)
