"""Time every method beside the references, in one run. Run nothing else meanwhile.

python benchmarks/run.py [--channels FOLDER] [--scico PYTHON] --out results/benchmark
"""

import argparse
import json
from pathlib import Path
from typing import Any

from footprint import measure_commands, measure_start_up, measure_wide_bands
from links import time_bands, time_beams, time_clustered, time_grid
from peers import site_peers, time_scico
from profile_step import profile_iteration
from timing import BATCHES, time_methods, time_training_step

from jaxmc.cli.display import show_table
from jaxmc.experiments.plots.style import line_styles, panels, save_figure
from jaxmc.experiments.results import versions
from jaxmc.files.atomic import atomic_write


def show(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    show_table(list(rows[0]), [[[str(value) for value in row.values()] for row in rows]])
    print(flush=True)
    return rows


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("out/benchmark"), help="the folder to write"
    )
    parser.add_argument("--sides", type=int, nargs="+", default=list(BATCHES), choices=BATCHES)
    parser.add_argument("--estimates-only", action="store_true", help="time the paper's link alone")
    parser.add_argument(
        "--reference", type=Path, help="time this file's admm as the NumPy baseline"
    )
    parser.add_argument("--channels", type=Path, help="the folder that docs/data.md describes")
    parser.add_argument("--scico", type=Path, help="the Python of an environment with SCICO")
    options = parser.parse_args()

    timings = {side: show(time_methods(side, options.reference)) for side in options.sides}
    report: dict[str, Any] = {"format": 1, "versions": versions()}
    report["estimates"] = [row for rows in timings.values() for row in rows]
    if not options.estimates_only:
        report["iteration"] = show([profile_iteration()])[0]
        report["training_step"] = show([time_training_step(k) for k in ("unrolled", "adaptive")])
        report["commands"] = show(measure_commands())
        report["start_up"] = show(measure_start_up())
        report["beams"] = show(list(time_beams()))
        report["grid"] = show(list(time_grid()))
        report["wide_bands"] = show(list(measure_wide_bands()))
        if options.channels:
            report["bands"] = show(list(time_bands(options.channels)))
            report["clustered"] = show(list(time_clustered(options.channels, options.reference)))
            report["site_peers"] = show(list(site_peers(options.channels)))
        if options.scico:
            report["scico"] = show(list(time_scico(options.scico)))
    with atomic_write(options.out / "benchmark.json") as temporary:
        temporary.write_text(json.dumps(report, indent=1) + "\n")
    plotted = timings.get(64) or timings[options.sides[0]]
    plot_accuracy_against_time(plotted, options.out / "accuracy_vs_time.png")


if __name__ == "__main__":
    main()
