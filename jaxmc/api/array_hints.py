"""Hints that a batch's arrays are not as stated: their layout, or beam squint.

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
from jaxmc.link.geometry.wavefront_detection import bandwidth_shown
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
    return dict(_layouts(batch, chosen)) or dict(_squint(batch, chosen, outputs))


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


def _squint(batch: CheckedBatch, chosen: np.ndarray, outputs: Outputs) -> Iterator[tuple[str, str]]:
    geometry, numbers = batch.geometry, batch.live_channels(_CHANNELS, among=chosen)
    shares = {n: x for n in numbers if (x := bandwidth_shown(outputs.estimate[n], geometry))}
    if not (band := geometry.band) or 2 * len(shares) < len(numbers):
        return
    share = float(f"{np.median([*shares.values()]):.2g}")
    band = dataclasses.replace(band, spacing_hz=1.0, carrier_hz=band.count * band.step / share)
    squinting = Geometry(geometry.rx, geometry.tx, outer=(*geometry.outer[:-1], band))
    gain = np.mean(outputs.predicted_nmse_db[[*shares]]) - _predicted_db(
        batch, [*shares], squinting
    )
    if gain > _LEAST_GAIN_DB:
        yield (
            "squint",
            (
                f"The pilots fit far better with beam squint, as on a band that spans about "
                f"{share:.0%} of its carrier. To gain about {gain:.0f} dB, pass "
                "wideband=Band(spacing_hz=..., carrier_hz=...) (--spacing-hz and --carrier-hz)."
            ),
        )


def _predicted_db(batch: CheckedBatch, numbers: list[int], geometry: Geometry) -> float:
    """Of a path fit on that link; infinite if it is too large for one."""
    if not geometry.scannable:
        return np.inf

    def of(number: int) -> Any:
        one = jax.tree.map(lambda part: part[0], batch.take_scaled(np.array([number])))
        return Gridless()._estimate(one, geometry, ("predicted_nmse_db",)).predicted_nmse_db

    return float(np.mean([of(number) for number in numbers]))
