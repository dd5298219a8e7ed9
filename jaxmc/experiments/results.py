"""Tables of results, and their files."""

import csv
import importlib.metadata
import io
import json
import math
import platform
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import jax

from jaxmc._version import __version__
from jaxmc.experiments.defaults import Row
from jaxmc.experiments.latex import tabular
from jaxmc.experiments.metrics import SCORES
from jaxmc.files.atomic import atomic_write
from jaxmc.files.cells import csv_text
from jaxmc.files.errors import FilePath
from jaxmc.link.checks import check_choice
from jaxmc.runtime.cores import core_count

FORMAT = 1


@dataclass(frozen=True)
class Results:
    """What `evaluate` found: `settings`, `versions`, and `rows`, one for each method and point.

    results.json holds the same, and results.csv the rows. Both have `format` 1. A row has:

    - `method`, `training`: its label, and whether it had entries, beams or dense pilots.
    - `rx`, `tx`, `paths`, `pilots`, `snr_db` and whatever else was swept. An infinite SNR is null.
    - `nmse_db`, `nmse_db_ci95`: the mean of the dB figures, and half of its 95% interval, in which
      repeats of a file's channel count as one draw.
    - `spectral_efficiency`, `precoded_rate`: means in bit/s/Hz; with `perfect_`, of the truth.
    - `ms_per_estimate`: the wall time without compilation.
    - `bound_db`: the mean Cramér-Rao bound, if the channel is a few simulated paths.
    - `realizations`, `zero_channels`, `failures`: draws that were averaged, that were all zero and
      left out, and whose estimates were not finite. One failure makes the means null.
    - `nmse_db_by_iteration`: of iterative methods, in the JSON only.

    schedules.csv has the median `rho`, `tau_h` and `tau_s` of each layer over a point's first 32
    draws, beside the paper's.
    """

    settings: dict[str, Any]
    versions: dict[str, Any]
    rows: list[Row]

    @property
    def scores(self) -> list[str]:
        """The columns that judge the methods. Older files have fewer."""
        names = *SCORES, *self.settings.get("metrics", ())
        return [name for name in names if all(name in row for row in self.rows)]

    def latex(self, score: str = "nmse_db") -> str:
        """One score as a LaTeX tabular that needs no package: methods down and SNRs across."""
        check_choice("score", score, tuple(self.scores))
        return tabular(self.rows, score)


def versions() -> dict[str, Any]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "flax", "numpy")}
    machine = {
        "backend": jax.default_backend(),
        "cores": core_count(),
        "devices": jax.device_count(),
        "processes": jax.process_count(),
    }
    return {"jaxmc": __version__, **libraries, "python": platform.python_version(), **machine}


def save_results(results: Results, path: FilePath) -> None:
    document = plain_json({"format": FORMAT} | asdict(results))
    # One row a line keeps the file readable although rows hold whole curves.
    rows = ",\n".join(f"  {json.dumps(row)}" for row in document.pop("rows"))
    head = "".join(f' "{key}": {json.dumps(value)},\n' for key, value in document.items())
    with atomic_write(path) as temporary:
        temporary.write_text(f'{{\n{head} "rows": [\n{rows}\n ]\n}}\n', encoding="utf-8")


def plain_json(value: Any) -> Any:
    """JSON has no infinity, so a noiseless SNR is stored as null."""
    if isinstance(value, dict):
        return {key: plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def load_results(path: FilePath) -> Results:
    """Read a results.json that `evaluate` or `jaxmc reproduce` wrote."""
    try:
        document = json.loads(Path(path).read_bytes())
        version = document["format"]
        if version == FORMAT:
            noiseless = {"snr_db": math.inf}
            rows = [row | noiseless if row["snr_db"] is None else row for row in document["rows"]]
            return Results(dict(document["settings"]), dict(document["versions"]), rows)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or not a jaxmc results file: {error!r}.") from None
    raise ValueError(
        f"{path} has results format {version!r}, and this jaxmc reads {FORMAT}. Upgrade jaxmc."
    )


def save_table(rows: Sequence[Row], path: FilePath) -> None:
    with atomic_write(path) as temporary:
        temporary.write_bytes(table_text(rows).encode())


def table_text(rows: Sequence[Row]) -> str:
    """The rows as CSV, without their curves. A missing figure is an empty cell."""
    columns = [name for name in rows[0] if name != "nmse_db_by_iteration"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(csv_text, columns), "format"])
    writer.writerows([*(_cell(row[name]) for name in columns), FORMAT] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return "x".join(map(str, value))
    return csv_text(value) if isinstance(value, str) else value
