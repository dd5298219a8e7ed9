"""Accuracy beyond the paper's link: published set-ups, slips, real arrays, subcarriers and sites.

python -m benchmarks.accuracy.scenarios CHANNELS_FOLDER [--only arrays ...]

docs/results.md lists the files that the folder must hold.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxmc
from benchmarks.accuracy.element_orders import plot_orders
from benchmarks.common import setups
from benchmarks.common.setups import each_db, entries
from benchmarks.common.spread import over_draws, with_spread
from benchmarks.common.tables import write_table

Rows = Iterator[dict[str, Any]]
SEED = 20_261_223
MISMATCH = Path(__file__).parents[2] / "tests/data/mismatch"
# Read off the plots of Arvinte and Tamir, and of Doshi, Gupta and Andrews.
DIGITAL = {0: -7.6, 10: -16.0, 20: -24.5, 30: -33.4}
HYBRID = {"A": (-5.5, -8), "B": (-1, -1.7), "C": (-2.1, -3.5), "D": (-9, -16), "E": (-8.4, -13.7)}
# The labels of the tables that are made once for each draw. In the others each channel has a mask
# of its own, and there are enough channels to split into five draws.
LABELS = {"published": "setup cdl snr_db published"}
LABELS["subcarriers"] = "channels share snr_db"


def scored(channels: Any, observation: Any, methods: str, *link: Any, **options: Any) -> Any:
    row = {}
    for method in methods.split():
        details = jaxmc.estimate_details(observation, method, *link, **options)
        row[method] = each_db(details.estimate, np.asarray(channels))
        if details.predicted_nmse_db is not None:
            row[f"{method}_predicted"] = details.predicted_nmse_db
    return row


def published(folder: Path, rng: setups.Rng) -> Rows:
    cells = [(setups.digital, "C", *cell) for cell in DIGITAL.items()]
    cells += [
        (setups.hybrid, x, *cell) for x in HYBRID for cell in zip((0, 15), HYBRID[x], strict=True)
    ]
    for setup, letter, snr_db, figure in cells:
        channels = setups.cdl(folder, letter)
        observation = setup(rng, channels, snr_db)
        methods = {"lmmse": "lmmse", "auto": "auto", "site": jaxmc.learn_site(observation)}
        yield {"setup": setup.__name__, "cdl": letter, "snr_db": snr_db, "published": figure} | {
            name: setups.db_of_mean(jaxmc.estimate(observation, method), channels)
            for name, method in methods.items()
        }


def mismatch(_: Path, __: setups.Rng) -> Rows:
    for path in sorted(MISMATCH.glob("*.npz")):
        with np.load(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parts = {"noise_var": None} | dict(file)
            channels, kind = parts.pop("channel"), jaxmc.Observation
            observation = (kind if "mask" in parts else jaxmc.BeamObservation)(**parts)
            yield {"case": path.stem} | scored(channels, observation, "auto")


def arrays(folder: Path, rng: setups.Rng) -> Rows:
    def row(name: str, channels: np.ndarray, link: Any) -> dict[str, Any]:
        observation = entries(rng, channels, 0.3, 20)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the array is left unsaid on purpose
            unaided = scored(channels, observation, "auto svt-tuned")
        described = each_db(jaxmc.estimate(observation, "auto", *link), channels)
        return {"array": name} | unaided | {"auto_described": described}

    for degrees, db in (0, 0), *setups.ERROR_LEVELS:
        channels = setups.with_errors(rng, setups.few_paths(rng, 96, 32, 32), degrees, db, True)
        calibration = jaxmc.calibrate(entries(rng, channels[:32], 0.3, 20))
        yield row(f"errors of {degrees:g} deg and {db:g} dB", channels[32:], calibration)
    for name, (channels, array) in (
        ("talon", setups.talon(rng, folder, 64)),
        ("ring", setups.ring(rng, 64)),
    ):
        yield row(name, channels, (array, array))
    panels = setups.sionna_panel(1, 4), setups.sionna_panel(2, 8)
    yield row("sionna_dual_umi", setups.unit(np.load(folder / "sionna_dual_umi.npy")), panels)


def subcarriers(folder: Path, rng: setups.Rng) -> Rows:
    for name in "cdl_b", "cdl_c", "cdl_d", "umi", "office":
        channels, link = setups.wideband(folder, name)
        for share, snr_db in (0.1, 20), (0.03, 20), (0.1, 0):
            observation = entries(rng, channels, share, snr_db)
            row = scored(channels, observation, "auto", *link, wideband=True)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # some subcarriers have no pilot
                row["one_by_one"] = each_db(jaxmc.estimate(observation, "auto", *link), channels)
            yield {"channels": name, "share": share, "snr_db": snr_db} | row
    for name in "line", "plane", "distributed":
        channels = setups.leuven(folder, name)
        row = scored(channels, entries(rng, channels, 0.1, 20), "auto", wideband=True)
        yield {"channels": f"leuven_{name}", "share": 0.1, "snr_db": 20} | row


def sites(folder: Path, rng: setups.Rng) -> Rows:
    channels = setups.unit(np.load(folder / "sionna_site_cdl_c.npy"))
    (past, new), link = (
        np.split(channels, [1000]),
        (setups.sionna_panel(2, 2), setups.sionna_panel(4, 4)),
    )
    flat = past.reshape(len(past), -1)
    for share in 0.1, 0.3:
        site = jaxmc.learn_site(entries(rng, past, share, 20), *link)
        observation = entries(rng, new, share, 20)
        methods = {
            "auto": "auto",
            "site": site,
            "lmmse_true_covariance": jaxmc.baselines.LMMSE(flat.T @ flat.conj() / len(flat)),
        }
        yield {"share": share, "held_out_gain": site.report["gain_db"]} | {
            name: each_db(jaxmc.estimate(observation, method, *link), new)
            for name, method in methods.items()
        }


TABLES = {table.__name__: table for table in (published, mismatch, arrays, subcarriers, sites)}


def averaged(name: str, folder: Path, out: Path) -> Rows:
    def table(draw: int) -> Rows:
        return TABLES[name](folder, np.random.default_rng(SEED + draw))

    if name not in LABELS:
        return map(with_spread, table(0))
    return over_draws(table, LABELS[name], kept=out / f"{name}.draws.json")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", default=Path(), help="the folder of other people's channels"
    )
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--out", type=Path, default=Path("out/scenarios"))
    options = parser.parse_args()
    for name in options.only:
        table = averaged(name, options.folder, options.out)
        write_table(table, options.out / f"{name}.csv")
        if name == "arrays":
            plot_orders(options.out / "orders.png")


if __name__ == "__main__":
    main()
