"""Learned against hand-tuned on 3GPP's CDL models: as shipped, and trained on the model itself.

python -m benchmarks.learned.learned_cdl --only shipped trained --out results/learned_cdl
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxmc
from benchmarks.common.tables import write_table

Rows = Iterator[dict[str, Any]]
SEED, DRAWS = 20_270_101, 100
LINK: dict[str, Any] = {"rx": 16, "tx": 32, "pilots": 160}
_LEARNING = {"layers": 20, "steps": 600, "layer_weight": 0.2}
# A constant model's search does the work, as in training/constant.toml.
RECIPES: dict[str, dict[str, Any]] = {
    "paper-tuned": {"kind": "constant", "layers": 100, "steps": 1},
    "constant": {"kind": "constant", "layers": 20, "steps": 1},
    **{kind: {"kind": kind, **_LEARNING} for kind in ("schedule", "unrolled", "lista", "lamp")},
}


def scored(methods: Any, model: str, snr_db: list[int]) -> Rows:
    link = LINK | {"model": model, "snr_db": snr_db}
    for row in jaxmc.evaluate(methods, **link, realizations=DRAWS, seed=SEED).rows:
        figures = {name: row[name] for name in ("nmse_db", "nmse_db_ci95")}
        figures["worst_layer_db"] = max(row["nmse_db_by_iteration"])
        point = {"model": model, "method": row["method"], "snr_db": row["snr_db"]}
        yield point | {name: round(figure, 2) for name, figure in figures.items()}


def shipped() -> Rows:
    for letter in "abcde":
        yield from scored(["paper", "schedule", "unrolled"], f"cdl-{letter}", [0, 10, 20, 30])


def trained() -> Rows:
    for model in "cdl-c", "cdl-d":
        link = LINK | {"model": model, "snr_db": [0, 30]}
        methods = {name: jaxmc.train(**link, **recipe) for name, recipe in RECIPES.items()}
        yield from scored({"paper": "paper"} | methods, model, [0, 10, 20, 30])


def main() -> None:
    tables = {"shipped": shipped, "trained": trained}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=list(tables), choices=list(tables))
    parser.add_argument("--out", type=Path, default=Path("out/learned_cdl"))
    options = parser.parse_args()
    for name in options.only:
        write_table(tables[name](), options.out / f"{name}.csv")


if __name__ == "__main__":
    main()
