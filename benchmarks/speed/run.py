"""Time every method beside the references, in one run. Run nothing else meanwhile.

python -m benchmarks.speed.run [--channels FOLDER] [--scico PYTHON] [--earlier FOLDER]
"""

import argparse
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from benchmarks.common.machine import processor
from benchmarks.common.tables import write_table
from benchmarks.speed.earlier import time_against
from benchmarks.speed.first_calls import measure_first_calls
from benchmarks.speed.links import time_clustered, time_grid
from benchmarks.speed.peers import site_peers, time_scico
from benchmarks.speed.timing import BATCHES, time_methods
from jaxmc.experiments.plots.style import line_styles, panels, save_figure
from jaxmc.experiments.results import versions
from jaxmc.files.atomic import atomic_write


def plot_accuracy_against_time(rows: list[dict[str, Any]], path: Path) -> None:
    figure, axes = panels(1, 1)
    figure.set_size_inches(6.4, 3.8)
    panel = axes[0, 0]
    for row, style in zip(rows, line_styles(r["method"] for r in rows).values(), strict=True):
        place = row["ms_in_batch"], row["nmse_db"]
        panel.plot(*place, **style | {"markersize": 9})
        offset = -17 if row["method"] in ("plain-jax", "gridless") else 9
        panel.annotate(row["method"], place, (0, offset), textcoords="offset points", ha="center")
    panel.set(xscale="log", xlabel="Time per estimate (ms)", ylabel="NMSE (dB)")
    panel.set_title(f"{rows[0]['side']}x{rows[0]['side']}, 2 paths, a fifth observed, 20 dB")
    panel.margins(0.12)
    save_figure(figure, path)


def tables(options: argparse.Namespace) -> dict[str, Callable[[], Iterable[dict[str, Any]]]]:
    """Those that the options allow."""
    folder, reference = options.channels, options.reference
    found: dict[str, Any] = {
        "estimates": lambda: (x for side in options.sides for x in time_methods(side, reference)),
        "first_calls": lambda: measure_first_calls(options.earlier),
        "grid": time_grid,
    }
    if folder:
        found["clustered"] = lambda: time_clustered(folder, reference)
        found["site_peers"] = lambda: site_peers(folder)
    if options.earlier:
        found["earlier"] = lambda: time_against(options.earlier)
    if options.scico:
        found["scico"] = lambda: time_scico(options.scico)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("out/benchmark"), help="the folder to write"
    )
    parser.add_argument("--sides", type=int, nargs="+", default=list(BATCHES), choices=BATCHES)
    parser.add_argument("--estimates-only", action="store_true", help="time the paper's link alone")
    parser.add_argument("--only", nargs="+", help="make these tables again, and keep the others")
    parser.add_argument(
        "--reference", type=Path, help="time this file's admm as the NumPy baseline"
    )
    parser.add_argument("--channels", type=Path, help="the folder that docs/results.md describes")
    parser.add_argument("--scico", type=Path, help="the Python of an environment with SCICO")
    parser.add_argument("--earlier", type=Path, help="a checkout of an earlier commit")
    options = parser.parse_args()
    makers, file = tables(options), options.out / "benchmark.json"
    names = options.only or (["estimates"] if options.estimates_only else list(makers))
    if unknown := set(names) - set(makers):
        parser.error(f"No table {min(unknown)}. With these options there are {', '.join(makers)}.")

    report = json.loads(file.read_text()) if options.only and file.exists() else {}
    report |= {"format": 1, "versions": versions()}
    for name in names:
        rows = write_table(makers[name](), options.out / f"{name}.csv")
        report[name] = rows
        report.setdefault("processors", {})[name] = processor()
        with atomic_write(file) as temporary:
            temporary.write_text(json.dumps(report, indent=1) + "\n")
        if name == "estimates":
            side = 64 if 64 in options.sides else options.sides[0]
            plotted = [row for row in rows if row["side"] == side]
            plot_accuracy_against_time(plotted, options.out / "accuracy_vs_time.png")


if __name__ == "__main__":
    main()
