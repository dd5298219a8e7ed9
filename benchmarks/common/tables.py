"""Writing a table whose rows take a while."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxmc.experiments.results import save_table


def write_table(rows: Iterable[dict[str, Any]], path: Path) -> list[dict[str, Any]]:
    """Print each row as it comes. A column that a row lacks is left empty."""
    made = []
    for row in rows:
        print(*(f"{column}={value}" for column, value in row.items()), flush=True)
        made.append(row)
    blank = dict.fromkeys(itertools.chain(*made))
    save_table([blank | row for row in made], path)
    return made
