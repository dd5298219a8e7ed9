"""Learning the element gains that a batch of channels shares."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.api.warnings import warn
from jaxmc.estimators.paths.element_gains import Gains
from jaxmc.estimators.paths.factors import gain_prior
from jaxmc.estimators.paths.shared_gains import (
    NormalEquations,
    equations_of,
    own_gains,
    without_slope,
)
from jaxmc.estimators.setting import Setting, prepare
from jaxmc.link.geometry.arrays import AntennaArray, ArraySize
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Link, Side
from jaxmc.link.observation import AnyObservation
from jaxmc.runtime.chunks import map_each
from jaxmc.runtime.mappings import make_room

_MOST_CHANNELS, _STARTING_CHANNELS, _JUDGING_CHANNELS = 512, 4, 8
_MOST_ROUNDS = 20
_DEAD = 0.2  # of the median gain
_POOR_FIT = 0.25  # of the pilots' power, beyond the noise


def calibrate(
    observation: AnyObservation,
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    wideband: bool | Band = False,
    time_varying: bool = False,
) -> tuple[AntennaArray, AntennaArray]:
    """Both arrays with the element gains that a batch shares, from its pilots alone.

    Pass them on as `rx_shape` and `tx_shape`. A dead element gets the gain 0, and a warning.
    A phase slope across an array cannot be told from a turn of it, so with large phase errors
    angles are known only up to a shift. At most 512 channels are used, spread over the batch.
    """
    batch = CheckedBatch(observation, Link(rx_shape, tx_shape, wideband, time_varying))
    make_room()
    geometry = batch.geometry.perfect()
    live = batch.live_channels(_MOST_CHANNELS)

    def over(channels: np.ndarray, work: Callable[[Setting], Any]) -> Any:
        return map_each(
            lambda one: work(prepare(one, geometry)),
            lambda numbers: batch.take_scaled(channels[numbers]),
            len(channels),
        )

    def equations(channels: np.ndarray, gains: Gains) -> NormalEquations:
        single = Gains(*(np.asarray(part, np.complex64) for part in gains))  # type: ignore[arg-type]
        return over(channels, lambda setting: equations_of(setting, geometry, single))

    with jax.enable_x64(False):
        starts = [Gains(*(np.ones(array.elements) for array in geometry))]  # type: ignore[arg-type]
        for phases in np.False_, np.True_:
            found = over(live[:_STARTING_CHANNELS], lambda s, p=phases: own_gains(s, geometry, p))  # type: ignore[misc]
            starts += [Gains(*pair) for pair in zip(*found, strict=True)]
        scores = [
            np.log(equations(live[-_JUDGING_CHANNELS:], s).residual_var).mean() for s in starts
        ]
        gains, last = starts[int(np.nanargmin(scores))], np.inf
        for _ in range(_MOST_ROUNDS):
            found = equations(live, gains)
            ends = [
                _solved(*parts) for parts in zip(found.normal, found.target, gains, strict=True)
            ]
            gains, score = Gains(*(end[0] for end in ends)), np.log(found.residual_var).mean()  # type: ignore[arg-type]
            if abs(last - score) < 2e-3:
                break
            last = score
        sides = geometry.narrowband().sides
        rx, tx = (
            array.with_gains(_finished(*end, side, name))
            for array, end, side, name in zip(
                geometry, ends, sides, ("receive", "transmit"), strict=True
            )
        )
    noise = 0 if batch.noise_var is None else batch.noise_var[live] / batch.amplitude[live] ** 2
    if (left := np.median(found.residual_var - noise)) > _POOR_FIT:
        warn(
            f"Paths and element gains leave {min(left, 1):.0%} of the pilots' power unexplained, "
            "so this calibration is doubtful. Check the array shapes, or measure more pilots."
        )
    return rx, tx


def _solved(normals: Any, targets: Any, last: Any) -> tuple[np.ndarray, np.ndarray]:
    """One end's least-squares gains at unit mean power, and their precisions."""
    normal = normals.sum(axis=0, dtype=complex)
    normal = np.diag(normal) if normal.ndim == 1 else normal
    # Elements that no pilot reaches stay where they were.
    normal, target = normal + np.eye(len(normal)), targets.sum(axis=0, dtype=complex) + last
    covariance = np.linalg.inv(normal)
    gains = covariance @ target
    power = np.mean(np.abs(gains) ** 2)
    return gains / np.sqrt(power), power / np.diag(covariance).real


def _finished(gains: np.ndarray, precisions: np.ndarray, side: Side, end: str) -> np.ndarray:
    gains, typical = without_slope(gains, side), np.median(np.abs(gains))
    dead = (np.abs(gains) < _DEAD * typical) & (precisions * typical**2 > 25)
    if dead.any():
        warn(f"Dead {end} elements, counted from 0: {', '.join(map(str, np.flatnonzero(dead)))}.")
    if (unseen := precisions < 4).any():
        warn(
            f"The pilots say little of the {end} elements {np.flatnonzero(unseen).tolist()}, which "
            "keep about the mean gain. Give more channels, with pilots on every antenna."
        )
    # Shrinking towards the mean makes a perfect array come back as nearly perfect.
    known = ~dead & ~unseen if (~dead & ~unseen).any() else ~dead
    centre, spread = map(np.asarray, gain_prior(gains[known], precisions[known]))  # type: ignore[arg-type]
    gains = centre + (gains - centre) * ~unseen * spread / (spread + 1 / precisions)
    gains = np.where(np.abs(gains) > 1e-3, gains, 1)
    return np.where(dead, 0, gains / np.sqrt(np.mean(np.abs(gains[~dead]) ** 2)))
