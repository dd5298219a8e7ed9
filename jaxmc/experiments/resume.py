"""The finished points of an evaluation, kept until all are finished."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.estimators.base import Estimator
from jaxmc.experiments.defaults import Row
from jaxmc.experiments.fingerprints import code_digest, digest, is_built_in, method_digest
from jaxmc.experiments.methods import Compared
from jaxmc.experiments.metrics import Metrics
from jaxmc.experiments.results import Results, load_results, save_results, versions
from jaxmc.experiments.summary import measure_point
from jaxmc.experiments.sweep import Counter, Sweep
from jaxmc.files.backup import back_up, is_read_only
from jaxmc.link.grid import GridBeams
from jaxmc.runtime.processes import is_leader, same_everywhere

UNFINISHED = "unfinished.json"
Place = tuple[int, str]  # a point's number and a method's label


class _Witness:
    """A user's callable, which remembers what it returned for a point's first draws."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self.first: list[Any] | None = None

    def __call__(self, observation: Any) -> Any:
        estimates = self._function(observation)
        if self.first is None:
            self.first = [len(jax.tree.leaves(observation)[0]), digest(np.asarray(estimates))]
        return estimates


class SavedPoints:
    """A saved row is used only for the same code, draws, label, method and metrics."""

    def __init__(
        self, out: Path, sweep: Sweep, methods: Sequence[Compared], metrics: Metrics
    ) -> None:
        self._path, self._sweep, self._methods = out / UNFINISHED, sweep, methods
        self._metrics = metrics
        scores = [(name, method_digest(function)) for name, function in metrics.items()]
        shared = code_digest(), sweep.realizations, digest(sweep.points[0].channels), scores
        self._keys = {
            (number, label): digest(
                shared, point._replace(channels=None), label, method_digest(function), *training
            )
            for number, point in enumerate(sweep.points)
            for label, (function, *training) in methods[number].items()
        }
        try:
            saved = load_results(self._path).rows
        except ValueError:
            saved = []
        by_key = {str(row.get("key")): row for row in saved}
        self._rows = {
            place: by_key[key]
            for place, key in self._keys.items()
            if key in by_key and self._still_returns_the_same(place, by_key[key])
        }
        # Processes that see different folders must still measure the same points.
        if not same_everywhere(zlib.crc32(ascii(list(self._rows)).encode())):
            self._rows = {}
        self._holds_other_work = self._path.exists() and (
            not saved or len(saved) > len(self._rows) or is_read_only(self._path)
        )
        self.resumed = len(self._rows)

    def measure(self, number: int, counter: Counter) -> list[Row]:
        """One point's rows, of which only the missing ones are measured."""
        point, methods = self._sweep.points[number], self._methods[number]
        missing = {
            label: method
            if isinstance(method.function, Estimator)
            else method._replace(function=_Witness(method.function))
            for label, method in methods.items()
            if (number, label) not in self._rows
        }
        if missing:
            realizations = self._sweep.realizations
            for row in measure_point(point, missing, realizations, counter, self._metrics):
                place = number, row["method"]
                first = getattr(missing[row["method"]].function, "first", None)
                self._rows[place] = row | {"key": self._keys[place], "first": first}
            if is_leader():
                self._write()
        rows = (self._rows[number, label] for label in methods)
        return [{name: row[name] for name in row if name not in ("key", "first")} for row in rows]

    def discard(self) -> None:
        if not self._holds_other_work:
            self._path.unlink(missing_ok=True)

    def _write(self) -> None:
        if self._holds_other_work:
            back_up(self._path)
            self._holds_other_work = False
        rows = list(self._rows.values())
        save_results(Results(self._sweep.settings, versions(), rows), self._path)

    def _still_returns_the_same(self, place: Place, row: Row) -> bool:
        function = self._methods[place[0]][place[1]].function
        if is_built_in(function):
            return True
        if not row.get("first"):
            return False
        witness = _Witness(function)
        with jax.enable_x64(False):
            draws = self._sweep.points[place[0]].draw(np.arange(row["first"][0]))
            given = jax.tree.map(jnp.asarray, draws.observation)
            witness(given.as_grid() if isinstance(given, GridBeams) else given)
        return bool(witness.first == row["first"])
