"""Figures that depend on a draw of the pilots, as a mean over five draws with their spread."""

import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.files.atomic import atomic_write

Row = dict[str, Any]
DRAWS = 5


def with_spread(row: Row, mean: Callable[[np.ndarray], Any] = np.mean, digits: int = 2) -> Row:
    """Each array becomes its mean, and NAME_std, the standard deviation among five draws.

    An array has a figure for each draw, or for each channel where each has pilots of its own.
    There a draw is a fifth of the channels, so the spread includes that of the channels.
    """
    summary: Row = {}
    for name, figures in row.items():
        if not np.ndim(figures):
            summary[name] = round(figures, digits) if isinstance(figures, float) else figures
            continue
        figures = np.asarray(figures, float)
        if len(figures) < DRAWS:
            raise ValueError(f"{name} has {len(figures)} draws, and needs {DRAWS}.")
        draws = [mean(part) for part in np.array_split(figures, DRAWS)]
        summary[name] = round(float(mean(figures)), digits)
        summary[f"{name}_std"] = round(float(np.std(draws, ddof=1)), digits)
    return summary


def over_draws(
    table: Callable[[int], Iterable[Row]], labels: str, digits: int = 2, kept: Path | None = None
) -> Iterator[Row]:
    """Make a table once for each draw, and average all columns but the labels.

    Finished draws wait in the file `kept`, from which an interrupted run goes on.
    """
    tables: list[list[Row]] = json.loads(kept.read_text()) if kept and kept.exists() else []
    for draw in range(len(tables), DRAWS):
        tables.append([])
        for row in table(draw):
            figures = {
                name: x if name in labels.split() else float(np.mean(x)) for name, x in row.items()
            }
            print(json.dumps({"draw": draw} | figures), flush=True)
            tables[-1].append(figures)
        if kept:
            with atomic_write(kept) as temporary:
                temporary.write_text(json.dumps(tables))
    for rows in zip(*tables, strict=True):
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        yield with_spread(columns | {x: rows[0][x] for x in labels.split()}, digits=digits)
    if kept:
        kept.unlink()
