"""One channel's part in finding the element gains that a batch shares."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.paths.element_gains import Along, Gains, unit_gains
from jaxmc.estimators.paths.factors import as_factors, as_gains, behind
from jaxmc.estimators.paths.search import SLOTS, find_paths, slot_counts
from jaxmc.estimators.paths.self_calibration import rank_one_fit, self_calibrate
from jaxmc.estimators.setting import Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry.geometry import Geometry, Side
from jaxmc.prox.linalg import scaled

_SLOPES_PER_BEAM = 32


class NormalEquations(NamedTuple):
    """For each end, the normal equations of its gains, in units of the residual's variance."""

    normal: Gains  # a diagonal on entries, and a matrix through beams
    target: Gains
    residual_var: Array


@stage
def own_gains(setting: Setting, geometry: Geometry, from_phases: Array) -> Gains:
    pairs = zip(
        rank_one_fit(setting.problem, geometry)[0],
        unit_gains(geometry, setting.problem.values),
        strict=True,
    )
    start = as_factors(Gains(*(jnp.where(from_phases, *pair) for pair in pairs)))
    return as_gains(self_calibrate(setting, geometry, start).fitted.factors)


@stage
def equations_of(setting: Setting, geometry: Geometry, gains: Gains) -> NormalEquations:
    values, sensing, _ = setting.problem
    fit = find_paths(
        behind(setting, as_factors(gains), geometry).blind(),
        geometry,
        slots=slot_counts(geometry, SLOTS[1])[-1],
    )
    # Noiseless channels would otherwise outweigh all others by their rounding errors.
    weight = 1 / jnp.maximum(fit.quality.residual_var, 1e-6)
    normals, targets = [], []
    for name, own in gains._asdict().items():
        end = Along.of(sensing, fit.matrix, gains, geometry, name)
        if setting.on_entries:
            normals.append(end.energies() * weight)
        else:
            units = jnp.eye(len(own), dtype=own.dtype)
            columns = jax.lax.map(lambda unit, end=end: end.adjoint(end.forward(unit)), units)
            normals.append(scaled(columns.T, weight))
        targets.append(scaled(end.adjoint(values), weight))
    normal, target = (Gains(rx, tx.conj()) for rx, tx in (normals, targets))
    return NormalEquations(normal, target, fit.quality.residual_var / (1 - fit.quality.load))


def without_slope(gains: Any, side: Side, xp: Any = np) -> Any:
    """A phase slope is a turn of the array, so the one that leaves the least error is taken.

    `gains` is (the side's elements, ...), and has one slope for all its further axes.
    """
    uniform = [number for number, axis in enumerate(side.axes) if axis.uniform]
    if uniform:
        sizes = [_SLOPES_PER_BEAM * side.counts[number] for number in uniform]
        spectrum = gains.reshape(*side.counts, -1).sum(axis=-1)
        for number, size in zip(uniform, sizes, strict=True):
            spectrum = xp.fft.fft(spectrum, size, number)
        peak = xp.unravel_index(xp.abs(spectrum).argmax(), spectrum.shape)
        turns = sum(
            side.indices[n] * peak[n] / size for n, size in zip(uniform, sizes, strict=True)
        )
        turn = xp.exp(-2j * np.pi * turns).astype(gains.dtype)
        gains = gains * turn.reshape(-1, *(1,) * (gains.ndim - 1))
    return gains * xp.exp(-1j * xp.angle(gains.sum()))
