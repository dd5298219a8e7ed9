"""Fitting a radio's offsets together with a few paths."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.offsets.starts import starts, unit_factors
from jaxmc.estimators.paths.element_gains import unfolded, unit_gains
from jaxmc.estimators.paths.factors import (
    ON_VALUES,
    Factor,
    Factors,
    Fitted,
    as_factors,
    fitted_factors,
    misfit_with,
)
from jaxmc.estimators.paths.self_calibration import ROUNDS, self_calibrate
from jaxmc.estimators.paths.shared_gains import without_slope
from jaxmc.estimators.setting import Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.geometry import Side

_TRIAL_ROUNDS = 3
_MATTERS = 0.3
_FAINTEST = 1e-3  # of a gain, so that it can be divided by


class OffsetFit(NamedTuple):
    fitted: Fitted
    misfit: Array  # the power per pilot that is left, at unit power
    freedom: Array  # spent on paths and offsets


@stage
def fit_offsets(
    setting: Setting, geometry: Geometry, *, offsets: tuple[str, ...] = ()
) -> OffsetFit:
    """Try each start with a few paths, and go on from the one that predicts the pilots best."""
    units = unit_factors(offsets, setting.problem.values, geometry)
    trials, zero = starts(setting, units, geometry), jnp.zeros_like(setting.scale)
    count, declared = len(jax.tree.leaves(trials)[0]), set(units)
    if "snapshot" in offsets and setting.on_entries:
        # A card's antennas differ in gain, which would use up the paths. That stays in the channel.
        for end, unit in as_factors(unit_gains(geometry, setting.problem.values)).items():
            if end not in units and unit.gains.size > 1:
                units[end] = unit
                trials[end] = Factor(jnp.broadcast_to(unit.gains, (count, *unit.gains.shape)))

    def attempt(number: Array, state: tuple[OffsetFit, Array]) -> tuple[OffsetFit, Array]:
        (best, least), last = state, number == count
        pairs = trials, best.fitted.factors
        start = jax.tree.map(lambda each, own: jnp.where(last, own, each[number]), *pairs)
        rounds = jnp.where(last, _TRIAL_ROUNDS, 0), jnp.where(last, ROUNDS, _TRIAL_ROUNDS)
        fitted, matrix, freedom, _ = self_calibrate(setting, geometry, start, *rounds)
        misfit = misfit_with(setting.problem, matrix, fitted.factors, geometry)
        level = misfit / jnp.maximum(1 - freedom / setting.pilots, 0.1) ** 2
        found = OffsetFit(_at_rest(fitted, matrix, geometry), misfit, freedom), level
        return jax.tree.map(lambda new, old: jnp.where(level < least, new, old), found, state)

    first = OffsetFit(Fitted(units, zero, zero), zero + 1, zero), zero + jnp.inf
    best = jax.lax.fori_loop(0, count + 1, attempt, first)[0]
    factors = {name: part for name, part in best.fitted.factors.items() if name in declared}
    return best._replace(fitted=_least(best.fitted._replace(factors=factors), setting, geometry))


@stage
def refitted(
    setting: Setting, matrix: Array, nmse_db: Array | None, fit: OffsetFit, geometry: Geometry
) -> tuple[OffsetFit, Array]:
    """The offsets that suit a better channel than the paths gave, and whether they differ.

    `matrix` is that channel without offsets, in the observation's units, and `nmse_db` its
    predicted error. They differ if the change is beyond chance, and matters beside that error.
    """
    matrix = matrix / jnp.where(setting.scale > 0, setting.scale, 1)

    def sweep(_: Array, fitted: Fitted) -> Fitted:
        return fitted_factors(setting, matrix, fitted.factors, fit.freedom, geometry)

    fitted = jax.lax.fori_loop(0, 3, sweep, fit.fitted)
    before, after = (
        misfit_with(setting.problem, matrix, part.factors, geometry)
        for part in (fit.fitted, fitted)
    )
    gained = (before - after) * setting.pilots > 0.5 * (fitted.spent + 1) * (after + 1e-10)
    if nmse_db is not None:
        gained &= before - after > _MATTERS * 10 ** (nmse_db / 10)
    better = after < fit.misfit
    new = fit._replace(fitted=_least(fitted, setting, geometry), misfit=after)
    return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, fit), better & gained


def _at_rest(fitted: Fitted, matrix: Array, geometry: Geometry) -> Fitted:
    """With the paths' mean Doppler shift in the offsets, since a still channel is the sparsest."""
    names = [name for name in ON_VALUES if name in fitted.factors]
    if geometry.time is None or not names:
        return fitted
    series, factor = unfolded(matrix, geometry), fitted.factors[names[0]]
    step = jnp.angle(jnp.vdot(series[:-1], series[1:]))
    turns = jnp.exp(1j * step * jnp.arange(len(series), dtype=step.dtype)).reshape(-1, 1, 1, 1)
    moved = factor._replace(gains=factor.gains * turns)
    return fitted._replace(factors=fitted.factors | {names[0]: moved})


def turning_axes(name: str, setting: Setting, geometry: Geometry) -> Side:
    """The axes of a factor. Along a uniform one, a phase slope may as well be the channel's."""
    time = () if geometry.time is None else (geometry.time,)
    if name in ("rx", "tx"):
        return Side(getattr(geometry, name)._axes, True)
    return Side(time + (geometry.tx._axes if name == "symbol" and setting.on_entries else ()), True)


def _least(fitted: Fitted, setting: Setting, geometry: Geometry) -> Fitted:
    """Leave to the channel whatever can be its own: a common gain and delay, and phase slopes."""
    factors: Factors = {}
    for name, (gains, slopes) in fitted.factors.items():
        side = turning_axes(name, setting, geometry)
        # Snapshots keep theirs, which leaves the channel at rest.
        if side.axes and name != "snapshot":
            lines = gains.reshape(math.prod(side.counts), -1)
            flat = without_slope(lines, side, jnp)
            gains = jnp.where(have_a_mean(flat), flat, lines).reshape(gains.shape)
        gains = gains * jnp.exp(-1j * jnp.angle(gains.sum()))
        sizes = jnp.abs(gains)
        sizes = jnp.maximum(sizes / jnp.sqrt((sizes**2).mean() + 1e-30), _FAINTEST)
        slopes = None if slopes is None else slopes - jnp.median(slopes)
        factors[name] = Factor(sizes * jnp.exp(1j * jnp.angle(gains)), slopes)
    return fitted._replace(factors=factors)


def have_a_mean(gains: Array) -> Array:
    """Whether these stand together more closely than random phases would at their best slope."""
    share = abs(gains.mean()) ** 2 / ((abs(gains) ** 2).mean() + 1e-30)
    return share > min((np.log(gains.size) + 4) / gains.size, 0.8)
