"""Hints that a batch's arrays are not as stated: their layout, the near field, or beam squint.

One channel seldom shows these, so they are drawn from several, and are no channel's findings.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.estimators.auto.diagnosis import has_angles
from jaxmc.estimators.outputs import Outputs, Route
from jaxmc.estimators.paths.gridless import Gridless
from jaxmc.link.geometry.geometry import Geometry
from jaxmc.link.geometry.layout_detection import channels_for_detection, detect_layouts
from jaxmc.link.geometry.wavefront_detection import bandwidth_shown, shows_curvature
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import BeamObservation

_CHANNELS = 3
_LEAST_GAIN_DB = 4  # by which paths with the effect must promise to beat the estimate


def array_hints(batch: CheckedBatch, outputs: Outputs) -> dict[Any, str]:
    """Messages, by their codes."""
    if outputs.repairs is None or outputs.offsets is not None or is_grid(batch.observation):
        return {}
    chosen = np.flatnonzero((outputs.repairs.route != Route.PATHS) & (batch.amplitude > 0))
    if chosen.size < max(batch.count / 4, 1):
        return {}
    return dict(_layouts(batch, chosen)) or dict(_wavefronts(batch, chosen, outputs))


def _layouts(batch: CheckedBatch, chosen: np.ndarray) -> Iterator[tuple[str, str]]:
    # A lone array is estimated by its delays, so its shape hardly matters.
    if isinstance(batch.observation, BeamObservation) or not has_angles(geometry := batch.geometry):
        return
    sample = batch.take_scaled(batch.live_channels(channels_for_detection(geometry), among=chosen))
    for end, array in detect_layouts(sample, geometry).items():  # type: ignore[arg-type]
        size = "x".join(map(str, array.shape))
        code, flags = f"{array.shape}", f"--{end}-shape {size}"
        if array.polarizations > 1:
            order = f', order="{array.order}"' * (array.order != "jaxmc")
            code = f"AntennaArray({array.shape}, polarizations=2{order})"
            flags += "x2" + f" --element-order {array.order}" * bool(order)
        yield (
            f"{end}-layout",
            (
                f"The {end} array is taken as {getattr(geometry, end)}, but the pilots fit {array} "
                f"far better. If that is yours, pass {end}_shape={code} ({flags})."
            ),
        )


def _wavefronts(
    batch: CheckedBatch, chosen: np.ndarray, outputs: Outputs
) -> Iterator[tuple[str, str]]:
    geometry, numbers = batch.geometry, batch.live_channels(_CHANNELS, among=chosen)
    ends, shares, suspects = set[str](), list[float](), list[int]()
    for number in numbers:
        estimate = outputs.estimate[number]
        curved = {end for end in ("rx", "tx") if shows_curvature(estimate, geometry, end == "rx")}
        share = bandwidth_shown(estimate, geometry, geometry.rx.elements >= geometry.tx.elements)
        ends, shares = ends | curved, shares + [share] * (share is not None)  # type: ignore[list-item]
        suspects += [number] * bool(curved or share)
    if 2 * len(suspects) < len(numbers):
        return
    share = float(f"{np.median(shares):.2g}") if shares else None
    # Squint can pass for curvature, so it is tried alone first.
    trials = [(set[str](), share)] * bool(share) + [(ends, share)] * bool(ends)
    best, found = np.mean(outputs.predicted_nmse_db[suspects]), None
    for trial in trials:
        error = _predicted_db(batch, suspects, _with(geometry, *trial))
        if error < best - _LEAST_GAIN_DB:
            best, found = error, trial
    if found is None:
        return
    gain = np.mean(outputs.predicted_nmse_db[suspects]) - best
    ends, share = found
    if share:
        yield (
            "squint",
            (
                f"The pilots fit far better with beam squint, as on a band that spans about "
                f"{share:.0%} of its carrier. To gain about {gain:.0f} dB, pass "
                "wideband=Band(spacing_hz=..., carrier_hz=...) (--spacing-hz and --carrier-hz)."
            ),
        )
    if ends:
        shapes = " and ".join(f"{end}_shape" for end in sorted(ends))
        yield (
            "near-field",
            (
                f"The pilots fit spherical waves far better than plane ones, as in the near field. "
                f"To gain about {gain:.0f} dB, pass {shapes} as AntennaArray(..., near_field=True) "
                f"(--near-field {'both' if len(ends) > 1 else min(ends)})."
            ),
        )


def _with(geometry: Geometry, ends: set[str], share: float | None) -> Geometry:
    rx, tx = (
        array._in_near_field() if end in ends else array
        for end, array in zip(("rx", "tx"), geometry, strict=True)
    )
    outer = geometry.outer
    if share and (band := geometry.band):
        carrier = band.count * band.step / share
        outer = *outer[:-1], dataclasses.replace(band, spacing_hz=1.0, carrier_hz=carrier)
    return Geometry(rx, tx, outer=outer)


def _predicted_db(batch: CheckedBatch, numbers: list[int], geometry: Geometry) -> float:
    """Of a path fit on that link; infinite if it is too large for one."""
    if not geometry.scannable:
        return np.inf

    def of(number: int) -> Any:
        one = jax.tree.map(lambda part: part[0], batch.take_scaled(np.array([number])))
        return Gridless()._estimate(one, geometry, ("predicted_nmse_db",)).predicted_nmse_db

    return float(np.mean([of(number) for number in numbers]))
