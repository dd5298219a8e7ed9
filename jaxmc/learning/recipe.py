"""What to train, and on what."""

import dataclasses
import math
import numbers
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.estimators.admm.unrolled import Range
from jaxmc.files.toml import read_toml
from jaxmc.learning.model import KINDS, Architecture
from jaxmc.link.arrays import ArraySize, Geometry, array_shape
from jaxmc.link.checks import check_choice, check_positive, check_seed, whole_number
from jaxmc.simulation.pilots import check_pilots
from jaxmc.simulation.scenario import DEFAULT_SAMPLING, Scenario, geometry_of

_LARGEST = {"layers": 10_000, "width": 1024, "oversampling": 4}
_DEFAULT_SIDE = 64
_REMAT_LAYERS = 40


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options of `train`, and the keys of a recipe file. docs/training.md explains each."""

    kind: str = "unrolled"
    layers: int = 20
    rank: int | None = None
    width: int = 48
    oversampling: int = 2
    garrote: bool = True
    context: bool = True
    controller: bool = True
    start: str | None = None

    rx: ArraySize | None = None
    tx: ArraySize | None = None
    arrays: Any = None
    paths: int = 2
    model: str = "paths"
    spread_deg: float = 5.0
    k_factor_db: float | None = None
    channels: str | None = None
    var: str | None = None
    axes: str | None = None
    pilots: Any = None
    sampling: Any = None
    snr_db: Any = 30.0

    steps: int = 1200
    batch: int = 4
    learning_rate: float | None = None
    validation: int = 32
    seed: int = 0
    remat: bool | None = None

    def __post_init__(self) -> None:
        for name in "start", "channels":
            if isinstance(getattr(self, name), os.PathLike):
                object.__setattr__(self, name, os.fspath(getattr(self, name)))
        for name in "start", "channels", "var":
            if not isinstance(getattr(self, name), str | None):
                raise ValueError(
                    f"{name} must be a name, not {type(getattr(self, name)).__name__}."
                )
        check_choice("kind", self.kind, KINDS)
        for name in "layers", "width", "oversampling", "steps", "batch", "validation":
            if whole_number(name, getattr(self, name)) > _LARGEST.get(name, math.inf):
                raise ValueError(f"{name} must be at most {_LARGEST[name]}.")
        if self.rank is not None:
            whole_number("rank", self.rank)
        for name in "garrote", "context", "controller", "remat":
            if getattr(self, name) not in (True, False, None):
                raise ValueError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        check_seed(self.seed)
        for name in "learning_rate", "spread_deg", "k_factor_db":
            if not isinstance(getattr(self, name), numbers.Real | None):
                raise ValueError(f"{name} must be one number, not {getattr(self, name)!r}.")
        check_positive("learning_rate", self.learning_rate)
        if self.pilots is not None and self.sampling is not None:
            raise ValueError("Give pilots or sampling, not both.")
        if self.arrays is not None and (self.rx, self.tx, self.channels) != (None, None, None):
            raise ValueError("arrays lists the sizes to simulate: drop it, or rx, tx and channels.")
        _range("snr_db", self.snr_db)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str] | None,
        options: dict[str, Any],
        defaults: dict[str, Any] | None = None,
    ) -> "Recipe":
        """`defaults`, overridden by a recipe file's keys, overridden by `options`."""
        keys = {} if path is None else _read_toml(Path(path))
        for chosen, dropped in _ALTERNATIVES:
            if options.get(chosen) is not None:
                keys.pop(dropped, None)
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := sorted({*keys, *options} - set(known)):
            raise ValueError(f"Unknown recipe key {unknown[0]!r}. The keys: {', '.join(known)}.")
        return cls(**(defaults or {}) | keys | options)

    def links(self) -> list[tuple[Scenario, float]]:
        """The simulated links, each with its weight among the training steps."""
        rx, tx = (_DEFAULT_SIDE if size is None else size for size in (self.rx, self.tx))
        rows = [(rx, tx, 1)] if self.arrays is None else self.arrays
        sequence = list | tuple
        if not (
            isinstance(rows, sequence)
            and rows
            and all(isinstance(row, sequence) and len(row) == 3 for row in rows)
        ):
            raise ValueError(f"arrays must be a list of [rx, tx, weight], not {self.arrays!r}.")
        check_positive("A weight in arrays", [row[2] for row in rows])
        statistics = {name: getattr(self, name) for name in ("model", "spread_deg", "k_factor_db")}
        return [
            (Scenario(array_shape("rx", rx), array_shape("tx", tx), self.paths, 1, **statistics), w)
            for rx, tx, w in rows
        ]

    def sampling_range(self, geometry: Geometry) -> Range:
        """The least and the greatest share of entries that is observed."""
        if self.pilots is not None:
            low, high = _range("pilots", self.pilots)
            for count in np.ravel(self.pilots).tolist():
                check_pilots(count, geometry.entries)
            return low / geometry.entries, high / geometry.entries
        low, high = _range("sampling", DEFAULT_SAMPLING if self.sampling is None else self.sampling)
        if not 0 < low <= high <= 1:
            raise ValueError(f"sampling must be above 0 and at most 1, not {self.sampling!r}.")
        return low, high

    def architecture(self, geometries: list[Geometry] | None = None) -> Architecture:
        geometries = geometries or [geometry_of(scenario) for scenario, _ in self.links()]
        sampling = _range("sampling", [self.sampling_range(geometry) for geometry in geometries])
        stated = Architecture(*(getattr(self, name) for name in Architecture._fields))
        return stated._replace(snr_db=self.snr_range(), sampling=sampling)

    def snr_range(self) -> Range:
        return _range("snr_db", self.snr_db)

    def rate(self) -> float:
        # Draws from one point agree on the gradient, so a long run can start with longer steps.
        one_point = all(np.size(x) == 1 for x in (self.pilots, self.sampling, self.snr_db))
        usual = 3e-3 if self.kind == "adaptive" else 0.3 if one_point and self.steps >= 200 else 0.1
        return self.learning_rate or (usual if self.start is None else usual / 4)

    def rematerialises(self) -> bool:
        return self.layers > _REMAT_LAYERS if self.remat is None else self.remat


# An option given by the caller, and the key of the file that it replaces.
_ALTERNATIVES = (
    ("pilots", "sampling"),
    ("sampling", "pilots"),
    ("rx", "arrays"),
    ("tx", "arrays"),
    ("channels", "arrays"),
)


def _range(name: str, value: Any) -> Range:
    values = np.ravel(np.array(value, dtype=object)).tolist()
    if not values or not all(isinstance(v, numbers.Real) and math.isfinite(v) for v in values):
        raise ValueError(f"{name} must be a finite number or [lowest, highest], not {value!r}.")
    return float(min(values)), float(max(values))


def _read_toml(path: Path) -> dict[str, Any]:
    keys = read_toml(path, "the recipe")
    # A recipe names its files relative to itself.
    for name in "channels", "start":
        if isinstance(keys.get(name), str) and (path.parent / keys[name]).is_file():
            keys[name] = str(path.parent / keys[name])
    return keys
