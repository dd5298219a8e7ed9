"""From the options that commands share to the points of a sweep."""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmc.experiments.defaults import MOST_REALIZATIONS
from jaxmc.experiments.draws import Point
from jaxmc.files.channels import read_channels
from jaxmc.learning.loop import Progress
from jaxmc.link.checks import check_seed, whole_number, without_torch
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray, ArraySize
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.offsets import offset_names
from jaxmc.link.power import to_unit_power
from jaxmc.simulation.scenario import (
    BAND_AND_BEAMS,
    CDL_OPTIONS,
    DEFAULT_SAMPLING,
    SLOT,
    Scenario,
    geometry_of,
    outer_counts,
)

ELEMENT_ERRORS = "phase_error_deg", "gain_error_db"
# The columns that tell the points of one SNR apart.
LARGE_LINK = "distance", "spacing_hz"
RADIO = "offset_deg", "offset_delay", "interference_db"
BESIDE_SNR = "paths", "pilots", "doppler", *LARGE_LINK, *RADIO, *ELEMENT_ERRORS


class Sweep(NamedTuple):
    points: list[Point]
    realizations: int
    settings: dict[str, Any]  # as plain JSON; "notes" says how a channel file was read


def plan_sweep(
    *,
    snr_db: float | Sequence[float],
    rx: ArraySize | None = None,
    tx: ArraySize | None = None,
    paths: int | Sequence[int] = 2,
    pilots: int | Sequence[int] | None = None,
    realizations: int | None = None,
    seed: int = 0,
    channels: Any = None,
    var: str | None = None,
    axes: str | None = None,
    wideband: bool = False,
    time_varying: bool = False,
    doppler: float | Sequence[float] | None = None,
    distance: float | Sequence[float] | None = None,
    spacing_hz: float | Sequence[float] | None = None,
    phase_error_deg: float | Sequence[float] | None = None,
    gain_error_db: float | Sequence[float] | None = None,
    **statistics: Any,
) -> Sweep:
    """The arguments are those of `evaluate`; `statistics` are the rest of `Scenario`'s."""
    check_seed(seed)
    matrices, notes = None, list[str]()
    # Options that later releases added are recorded only where they are used.
    later = [*BAND_AND_BEAMS, "error_seed", "snapshots", "carrier_hz", "offsets", "offset_db"]
    later += [*SLOT, *CDL_OPTIONS, "adc_bits"]
    radio = {name: statistics.pop(name, None) for name in RADIO}
    statistics["offsets"] = offset_names(statistics.get("offsets")) or None
    noise_cov = statistics.pop("noise_cov", None)
    told = {} if noise_cov is None or noise_cov is False else {"noise_cov": noise_cov}
    added = {name: statistics.pop(name, None) for name in later}
    added = {name: value for name, value in added.items() if value is not None}
    slot = "blocks" in added
    wideband |= slot or "subcarriers" in added
    time_varying |= slot or "snapshots" in added
    if channels is not None:
        if doppler is not None:
            raise ValueError("Given channels move as they were recorded. Leave doppler out.")
        if distance is not None or np.asarray(spacing_hz).size > 1:
            raise ValueError("Given channels have their own ranges and one spacing_hz.")
        own = Link(rx, tx, wideband, time_varying)
        matrices, geometry, notes = _users_channels(channels, var, axes, own)
        rx, tx = geometry
        for name, count in outer_counts(geometry, slot).items():
            if added.setdefault(name, count) != count:
                raise ValueError(f"The channels have {count} {name}. Leave that option out.")
    elif wideband and not slot and "subcarriers" not in added:
        raise ValueError(
            "Simulating a wideband link needs subcarriers (--subcarriers), such as 32."
        )
    elif time_varying and not slot and "snapshots" not in added:
        raise ValueError("Simulating a moving link needs snapshots (--snapshots), such as 16.")
    link = Scenario(rx, tx, pilots=None if slot else 1, **statistics, **added)
    if doppler is None and time_varying and channels is None:
        doppler = link._doppler
    if slot:
        added |= {name: x for name in SLOT if (x := getattr(link, name)) is not None}
    if pilots is None and link._has_entries:
        pilots = max(1, round(DEFAULT_SAMPLING * geometry_of(link).entries))
    counts, levels = _listed("pilots", pilots), _listed("snr_db", snr_db)
    path_counts, errors = _listed("paths", paths), _error_levels(phase_error_deg, gain_error_db)
    optional = {"doppler": doppler, "distance": distance, "spacing_hz": spacing_hz} | radio
    swept = {n: _listed(n, np.asarray(x, float)) for n, x in optional.items() if x is not None}
    kinds = [dict(zip(swept, kind, strict=True)) for kind in itertools.product(*swept.values())]
    combinations = itertools.product(errors, kinds, path_counts, counts, levels)
    checked = [
        dataclasses.replace(link, paths=number, pilots=count, snr_db=snr, **kind, **error, **told)
        for error, kind, number, count, snr in combinations
    ]
    # Whole and fractional SNRs would otherwise compile apart.
    points = [
        Point(dataclasses.replace(s, snr_db=float(s.snr_db)), seed, matrices) for s in checked
    ]
    if len(path_counts) > 1 and points[0].paths is None:
        kind = f"The {link.model} model has" if matrices is None else "Given channels have"
        raise ValueError(f"{kind} no number of paths to sweep. Leave paths out.")
    if realizations is None:
        realizations = 100 if matrices is None else len(matrices)
    whole_number("realizations", realizations, most=MOST_REALIZATIONS)

    statistics = {"paths": path_counts if len(path_counts) > 1 else path_counts[0]} | statistics
    described = {name: np.asarray(value).tolist() for name, value in statistics.items()}
    settings = {
        **{end: _recorded_array(getattr(link, end)) for end in ("rx", "tx")},
        **(described if matrices is None else dict.fromkeys(described)),
        **{name: np.asarray(value).tolist() for name, value in added.items()},
        **{name: [error[name] for error in errors] for name in errors[0]},
        **swept,
        **told,
        "pilots": list(dict.fromkeys(point.pilots for point in points)),
        "snr_db": levels,
        "realizations": int(realizations),
        "seed": int(seed),
        "channels": Path(channels).name if isinstance(channels, str | os.PathLike) else None,
        "notes": notes,
    }
    return Sweep(points, int(realizations), settings)


def plain_array(size: Any) -> int | list[int] | str:
    if isinstance(size, AntennaArray):
        return str(size)
    return size if isinstance(size, int) else list(size)


def _recorded_array(size: Any) -> Any:
    return repr(size) if isinstance(size, AntennaArray) else size


def _error_levels(*given: Any) -> list[dict[str, float]]:
    """Phase and gain errors go together, level by level."""
    pairs = zip(ELEMENT_ERRORS, given, strict=True)
    named = {name: np.ravel(x).astype(float) for name, x in pairs if x is not None}
    counts = {len(values) for values in named.values()}
    if 0 in counts or len(counts - {1}) > 1:
        raise ValueError("Give phase_error_deg and gain_error_db as many levels each, or one.")
    levels = zip(*np.broadcast_arrays(*named.values()), strict=True)
    return [dict(zip(named, map(float, level), strict=True)) for level in levels] or [{}]


def _listed(name: str, values: Any) -> list[Any]:
    listed = list(dict.fromkeys(np.ravel(values).tolist()))
    if not listed:
        raise ValueError(f"{name} is empty. Give at least one value.")
    return listed


def _users_channels(
    channels: Any, var: str | None, axes: str | None, link: Link
) -> tuple[np.ndarray, Geometry, list[str]]:
    notes: list[str] = []
    rx, tx, wideband, time_varying = link.rx_shape, link.tx_shape, link.wideband, link.time_varying
    if isinstance(channels, str | os.PathLike):
        found = read_channels(
            channels, var=var, axes=axes, wideband=bool(wideband), time_varying=time_varying
        )
        channels, notes = found.channels, list(found.notes)
        rx, tx = rx or found.rx_shape, tx or found.tx_shape
    array = np.asarray(without_torch(channels))
    if array.ndim < 2 or not array.size or array.dtype.kind not in "iufc":
        raise ValueError(
            f"channels must be numbers of shape (..., rx, tx), not {array.dtype}{array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError("channels must be full matrices, but some entries are not finite.")
    if not array.any():
        raise ValueError("Every channel is all zero, so there is no error to measure.")
    geometry = Geometry.of(array.shape, rx, tx, wideband, time_varying)
    return to_unit_power(array.reshape(-1, *geometry.channel_shape)), geometry, notes


class Counter:
    """Adds up finished estimates for a progress callback."""

    def __init__(self, total: int, progress: Progress | None) -> None:
        self._done, self._total, self._progress = 0, total, progress

    def tick(self, point: Point, count: int) -> None:
        self._done = min(self._done + count, self._total)
        if self._progress:
            status = f"{point.pilots} pilots, {point.scenario.snr_db:g} dB"
            self._progress(self._done, self._total, status)
