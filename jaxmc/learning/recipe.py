"""What to train, and on what."""

import dataclasses
import math
import numbers
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.estimators.admm.operating_point import Range
from jaxmc.files.toml import read_toml
from jaxmc.learning.model import KINDS, OWN, RECIPE_FIELDS, SINCE_FORMAT_3, Architecture
from jaxmc.learning.modules import SPARSE_CODERS
from jaxmc.link.checks import check_choice, check_positive, check_seed, whole_number, without_torch
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import ArraySize
from jaxmc.link.geometry.band import Band
from jaxmc.link.grid import GridObservation
from jaxmc.link.observation import AnyObservation
from jaxmc.simulation.pilots import check_pilots
from jaxmc.simulation.scenario import (
    BAND_AND_BEAMS,
    CDL_OPTIONS,
    DEFAULT_SAMPLING,
    MOTION,
    SLOT,
    Scenario,
    geometry_of,
    outer_counts,
)

_LARGEST = {
    "layers": 10_000,
    "width": 1024,
    "oversampling": 4,
    "batch": 10**5,
    "validation": 10**6,
    "steps": 10**9,
}
_STATISTICS = ("model", "paths", "spread_deg", "k_factor_db")
# Keys for links beyond the paper's. A model's record names them only where they are set.
BEYOND_THE_PAPER = (
    *BAND_AND_BEAMS,
    *MOTION,
    *SLOT,
    *CDL_OPTIONS,
    "phase_error_deg",
    "gain_error_db",
)
_LINK_KEYS = (*_STATISTICS, *BEYOND_THE_PAPER, "pilots", "sampling", "snr_db")
# An option given by the caller, and the key of the file that it replaces.
_REPLACES = dict(pilots="sampling", sampling="pilots", rx="arrays", tx="arrays", channels="arrays")
_FILES = "start", "channels", "observation"
_REMAT_LAYERS = 40
_LAYER_WEIGHT = 0.3  # of a module
FOR_PILOTS = "To train from pilots alone, give them as observation (--pilots-file)."
_POSTERIOR: dict[str, Any] = {"layers": 5, "width": 32}  # its own defaults
_RATES = {"unrolled": 0.1, "schedule": 0.1, "constant": 0.03, "adaptive": 3e-3, "posterior": 3e-3}
_MODULE_RATES = {"lista": 0.1, "lamp": 0.03, OWN: 0.01}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options of `train`, and the keys of a recipe file. The link's are as in `Scenario`.

    Attributes:
        kind, layers: The model. A `posterior` has 5 layers and a width of 32 by default. A
            `constant` holds a table over SNRs and sampling ratios, and begins with a direct search.
        rank: Track a subspace of this size in place of the full decomposition.
        width, oversampling: Of the networks, and the beams for each DFT bin along each axis.
        garrote, context, controller: The extensions of `adaptive`. `context` may also be "light",
            the single blur of `fast`, or "deep", the threshold network of `scattered`.
        alternating, staggered: The alternating shrinkages and the three shifted DFT grids of
            `fast`. The second acts only between two lines, at an oversampling of 2.
        start: A model file or a shipped model to fine-tune. Its structure stays.
        arrays: In place of `rx` and `tx`, a list of [rx, tx, weight], of which each step draws one.
            A row may end in a table of its own keys, such as { model = "paths", snr_db = 10 }.
        channels, var, axes: A file or an array of full channels, each scaled to unit power.
        observation: In place of those, a file or a batch of noisy pilots.
        wideband, time_varying: Whether those have subcarriers, and snapshots.
        pilots, sampling: A count or a share, or [lowest, highest], drawn log-uniformly. The
            default is a fifth of the entries.
        snr_db: A value, or a range that is drawn uniformly.
        steps, batch, seed, validation: Every step has fresh masks and noise.
        learning_rate: Adam's peak, with a warm-up and a cosine decay. Left out, it suits the kind,
            and is a quarter of that with `start`.
        layer_weight: Adds this times the mean loss of all layers, in which each dB above zero
            counts five times. It is 0.3 for `lista`, `lamp` and modules, and else 0.
        remat: Recompute each layer in the backward pass; by default above 40 layers.
    """

    kind: str = "unrolled"
    layers: int = 20
    rank: int | None = None
    width: int = 48
    oversampling: int = 2
    garrote: bool = True
    context: bool | str = True
    controller: bool = True
    alternating: bool = False
    staggered: bool = False
    start: str | None = None

    rx: ArraySize | None = None
    tx: ArraySize | None = None
    arrays: Any = None
    paths: int = 2
    model: str = "paths"
    spread_deg: float = 5.0
    k_factor_db: float | None = None
    channels: Any = None  # a file's name, or an array
    observation: Any = None  # in place of those: a file's name, or a batch of noisy pilots
    var: str | None = None
    axes: str | None = None
    pilots: Any = None
    sampling: Any = None
    snr_db: Any = 30.0
    wideband: Any = None  # of `channels` or `observation`; a simulated link has `subcarriers`
    subcarriers: int | None = None
    delay_spread: float | None = None
    time_varying: bool | None = None  # likewise; a simulated link has `snapshots`
    snapshots: int | None = None
    doppler: float | None = None
    rx_beams: int | None = None
    tx_beams: int | None = None
    codebook: str | None = None
    phase_bits: int | None = None
    phase_error_deg: float | None = None
    gain_error_db: float | None = None
    blocks: int | None = None
    streams: int | None = None
    users: int | None = None
    pattern: str | None = None
    pilot_symbols: Any = None
    element_pattern: str | None = None
    direction: str | None = None

    steps: int = 1200
    batch: int = 4
    learning_rate: float | None = None
    layer_weight: float | None = None
    validation: int = 32
    seed: int = 0
    remat: bool | None = None

    def __post_init__(self) -> None:
        for name in _FILES:
            if isinstance(getattr(self, name), os.PathLike):
                object.__setattr__(self, name, os.fspath(getattr(self, name)))
        if self.blocks is not None and self.channels is not None:
            vars(self).update(wideband=True, time_varying=True)
        if not isinstance(self.channels, str | None):
            outer = bool(self.wideband) + bool(self.time_varying)
            object.__setattr__(self, "channels", _channel_array(self.channels, outer))
        for name in "start", "var":
            if not isinstance(value := getattr(self, name), str | None):
                raise ValueError(f"{name} must be a name, not {type(value).__name__}.")
        if self.kind != OWN:
            check_choice("kind", self.kind, KINDS)
        if self.observation is not None:
            self._check_nothing_is_simulated()
        for name in "layers", "width", "oversampling", "steps", "batch", "validation":
            whole_number(name, getattr(self, name), most=_LARGEST[name])
        if self.rank is not None:
            whole_number("rank", self.rank)
        for name in "garrote", "controller", *SINCE_FORMAT_3, "remat", "wideband", "time_varying":
            numbered = self.observation is not None and isinstance(getattr(self, name), Band)
            if not numbered and getattr(self, name) not in (True, False, None):
                raise ValueError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        if self.context not in (True, False, None, "light", "deep"):
            raise ValueError(
                f'context must be true, false, "light" or "deep", not {self.context!r}.'
            )
        if self._is_extended and self.kind != "adaptive":
            raise ValueError(
                f"alternating, staggered and a named context are for adaptive models, not "
                f"{self.kind} ones."
            )
        check_seed(self.seed)
        for name in "learning_rate", "spread_deg", "k_factor_db", "delay_spread", "doppler":
            if not isinstance(getattr(self, name), numbers.Real | None):
                raise ValueError(f"{name} must be one number, not {getattr(self, name)!r}.")
        check_positive("learning_rate", self.learning_rate)
        if not isinstance(self.layer_weight, numbers.Real | None):
            raise ValueError(f"layer_weight must be one number, not {self.layer_weight!r}.")
        check_positive("layer_weight", self.layer_weight, or_zero=True)
        if self.rank is not None and self.kind in SPARSE_CODERS:
            raise ValueError(f"{self.kind} has no low-rank step. Leave rank out.")
        if self.pilots is not None and self.sampling is not None:
            raise ValueError("Give pilots or sampling, not both.")
        is_sized = any(x is not None for x in (self.rx, self.tx, self.channels))
        if self.arrays is not None and is_sized:
            raise ValueError("arrays lists the sizes to simulate: drop it, or rx, tx and channels.")
        simulated = self.channels is None and self.observation is None
        if self.wideband and simulated and self.subcarriers is None:
            raise ValueError("wideband describes given channels. To simulate, give subcarriers.")
        if self.time_varying and simulated and self.snapshots is None:
            raise ValueError("time_varying describes given channels. To simulate, give snapshots.")
        if self.channels is not None and (self.snapshots, self.doppler) != (None, None):
            raise ValueError(
                "snapshots and doppler describe a simulated link. For channels that move, give "
                "time_varying instead."
            )
        _range("snr_db", self.snr_db)

    def _check_nothing_is_simulated(self) -> None:
        for name in "channels", "arrays", *_LINK_KEYS:
            if not np.array_equal(getattr(self, name), getattr(Recipe, name)):
                raise ValueError(
                    f"observation (--pilots-file) holds the pilots to train on, so nothing is "
                    f"simulated. Leave {name} out."
                )

    @property
    def _is_extended(self) -> bool:
        return bool(self.alternating or self.staggered) or isinstance(self.context, str)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str] | None,
        options: dict[str, Any],
        defaults: dict[str, Any] | None = None,
    ) -> "Recipe":
        """`defaults`, overridden by a recipe file's keys, overridden by `options`."""
        keys = {} if path is None else _read_toml(Path(path))
        for given, dropped in _REPLACES.items():
            if options.get(given) is not None:
                keys.pop(dropped, None)
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := sorted({*keys, *options} - set(known)):
            raise ValueError(f"Unknown recipe key {unknown[0]!r}. The keys: {', '.join(known)}.")
        chosen = (defaults or {}) | keys | options
        return cls(**(_POSTERIOR if chosen.get("kind") == "posterior" else {}) | chosen)

    def links(self) -> list[tuple["Recipe", float]]:
        """A recipe for each simulated link, with its weight among the training steps."""
        if self.arrays is None:
            return [(self, 1)]
        sequence = list | tuple
        if not (
            isinstance(self.arrays, sequence)
            and self.arrays
            and all(isinstance(row, sequence) and len(row) in (3, 4) for row in self.arrays)
        ):
            raise ValueError(f"arrays must be a list of [rx, tx, weight], not {self.arrays!r}.")
        check_positive("A weight in arrays", [row[2] for row in self.arrays])
        return [(self._link(rx, tx, *own), weight) for rx, tx, weight, *own in self.arrays]

    def _link(self, rx: ArraySize, tx: ArraySize, own: Any = None) -> "Recipe":
        own = {} if own is None else own
        if not isinstance(own, dict) or set(own) - set(_LINK_KEYS):
            raise ValueError(
                f"A row of arrays may end in a table of {', '.join(_LINK_KEYS)}, not in {own!r}."
            )
        replaced: dict[str, Any] = {_REPLACES[name]: None for name in own if name in _REPLACES}
        return dataclasses.replace(self, arrays=None, rx=rx, tx=tx, **replaced | own)

    def scenario(self, geometry: Geometry | None = None) -> Scenario:
        """The link, on the arrays, band and snapshots of a user's channels if those are given."""
        options = {name: getattr(self, name) for name in (*_STATISTICS, *BEYOND_THE_PAPER)}
        (rx, tx), slot = geometry or (self.rx, self.tx), self.blocks is not None
        if geometry is not None:
            options |= {"subcarriers": None} | outer_counts(geometry, slot)
        whole = self.sampling is None or _range("sampling", self.sampling) == (1, 1)
        all_pairs = (self.rx_beams or self.tx_beams or slot) and self.pilots is None and whole
        given = {name: value for name, value in options.items() if value is not None}
        return Scenario(rx, tx, pilots=None if all_pairs else 1, **given)

    def sampling_range(self, geometry: Geometry) -> Range:
        """The least and the greatest share of entries, or of pairs of beams, that is observed."""
        if self.observation is not None:
            return 1.0, 1.0  # with one SNR too, so that a table has a single node
        scenario = self.scenario(geometry)
        slots = scenario._slots
        if scenario.pilots is None:
            return 1.0, 1.0
        if self.pilots is not None:
            low, high = _range("pilots", self.pilots)
            for count in np.ravel(self.pilots).tolist():
                check_pilots(count, slots)
            return low / slots, high / slots
        low, high = _range("sampling", DEFAULT_SAMPLING if self.sampling is None else self.sampling)
        if not 0 < low <= high <= 1:
            raise ValueError(f"sampling must be above 0 and at most 1, not {self.sampling!r}.")
        return low, high

    def architecture(self, geometry: Geometry | None = None) -> Architecture:
        """`geometry` is that of a user's channels or pilots."""
        links = [link for link, _ in self.links()]
        geometries = [geometry or geometry_of(link.scenario()) for link in links]
        shares = list(map(Recipe.sampling_range, links, geometries))
        plain_context = self.kind == "adaptive" and bool(self.context) and not self._is_extended
        fields: dict[str, Any] = {name: getattr(self, name) for name in RECIPE_FIELDS}
        return Architecture(**fields)._replace(
            snr_db=_range("snr_db", [link.snr_range() for link in links]),
            sampling=_range("sampling", shares),
            reads_delays=plain_context and any(each.outer for each in geometries),
        )

    def snr_range(self) -> Range:
        return _range("snr_db", self.snr_db)

    def rate(self, polynomial: bool) -> float:
        # Draws from one point agree on the gradient, so a long run can start with longer steps.
        one_point = all(np.size(x) == 1 for x in (self.pilots, self.sampling, self.snr_db))
        usual = (_RATES | _MODULE_RATES)[self.kind]
        if polynomial:
            usual = 0.3 if one_point and self.steps >= 200 else 0.1
        return self.learning_rate or (usual if self.start is None else usual / 4)

    def weight_of_layers(self) -> float:
        usual = _LAYER_WEIGHT if self.kind in _MODULE_RATES else 0
        return float(usual if self.layer_weight is None else self.layer_weight)

    def rematerialises(self) -> bool:
        return self.layers > _REMAT_LAYERS if self.remat is None else self.remat


def _channel_array(given: Any, outer: int) -> np.ndarray:
    """Matrices with any batch axes, as one batch axis, `outer` of the link's own, rx and tx."""
    if isinstance(given, AnyObservation | GridObservation):
        raise ValueError(f"channels must be true channels, not an observation. {FOR_PILOTS}")
    channels = np.asarray(without_torch(given))
    if channels.dtype.kind not in "iufc" or channels.ndim < 2 + outer or not channels.size:
        raise ValueError(
            "channels must be a file's name or numbers of shape (..., rx, tx), not "
            f"{type(given).__name__} of shape {channels.shape}."
        )
    if np.ma.is_masked(given) or not np.isfinite(channels).all():
        raise ValueError(
            f"channels has masked, NaN or infinite entries. Give full matrices. {FOR_PILOTS}"
        )
    return channels.reshape(-1, *channels.shape[-2 - outer :])


def _range(name: str, value: Any) -> Range:
    values = np.ravel(np.array(value, dtype=object)).tolist()
    if not values or not all(isinstance(v, numbers.Real) and math.isfinite(v) for v in values):
        raise ValueError(f"{name} must be a finite number or [lowest, highest], not {value!r}.")
    return float(min(values)), float(max(values))


def _read_toml(path: Path) -> dict[str, Any]:
    keys = read_toml(path, "the recipe")
    # A recipe names its files relative to itself.
    for name in _FILES:
        if isinstance(keys.get(name), str) and (path.parent / keys[name]).is_file():
            keys[name] = str(path.parent / keys[name])
    return keys
