"""Values that the rest of an observation contradicts: outliers, dead antennas and null tones.

The search runs on the values as they were measured, because whitening would spread a fault.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.intervals import Imputed, Limits, has_own_mask, limits_of
from jaxmc.estimators.auto.null_tones import odd_tones, to_the_end, zero_lines
from jaxmc.estimators.findings import Finding, flags_of
from jaxmc.estimators.setting import Setting, setting_of
from jaxmc.estimators.stages import namespace, stage
from jaxmc.link.checks import is_traced
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation, Observation, own_axes, through_beams
from jaxmc.link.paths import with_element_gains
from jaxmc.prox.linalg import (
    count_of,
    peak,
    product,
    scaled,
    squared_modulus,
    total,
    totals,
)

_GEOMETRIC_TO_MEAN = 1.78  # for exponential energies


class Faults(NamedTuple):
    outliers: Array  # in the shape of the values
    rows: Array  # of the values: True for a dead receive antenna or beam
    columns: Array
    limits: Limits
    imputed: Imputed  # counts once `intervals` is set
    intervals: Array
    stand_ins: Array  # the values that the last fit expected
    new: Array  # whether the fit that showed these was made without knowing them
    tones: Array  # True for a row of the band that carries no channel
    padding: Array  # (rx, tx): True for the entries of antennas that are only padded with zeros

    def settled(self) -> "Faults":
        return self._replace(new=np.False_)  # type: ignore[arg-type]

    def flags(self) -> Any:
        xp, quantised = namespace(self), self.imputed.quantised
        rows, columns, padding, tones = map(xp.asarray, (*self[1:3], self.padding, self.tones))
        if padding.size:
            rows, columns = rows & ~padding.all(axis=1), columns & ~padding.all(axis=0)
        return flags_of(
            {
                Finding.OUTLIERS: xp.any(self.outliers),
                Finding.DEAD_RX: rows.any(),
                Finding.DEAD_TX: columns.any(),
                Finding.PADDING: padding.any(),
                Finding.NULL_TONES: tones.any(),
                Finding.CLIPPED: xp.logical_and(self.intervals, ~xp.asarray(quantised)),
                Finding.QUANTISED: xp.logical_and(self.intervals, quantised),
            }
        )


def evident_faults(observation: AnyObservation, geometry: Geometry) -> Faults:
    """Those that show without a fit: a converter's limit, lines of zeros, and odd tones."""
    xp, grid = namespace(observation), is_grid(observation)
    shape, dtype = observation.values.shape, np.result_type(observation.values.dtype, np.complex64)
    values = xp.asarray(observation.values)
    mask = xp.asarray(True if observation.mask is None else observation.mask) != 0
    if grid and xp is np:  # most symbols hold no pilots
        held = mask.any(axis=(1, 2, 3)) | ~mask.any()
        values, mask = values[held], mask[held]
    observed = xp.broadcast_to(mask, values.shape)
    count = np.count_nonzero(observed) if xp is np else count_of(observed)
    tied, polar = limits_of(xp.where(observed, values, 0).astype(dtype), count, xp)
    # A grid's faults are all read off the weights that its posterior learns.
    zeros, enough = observed & (values == 0) & (not grid), count >= limits.FEWEST_VALUES
    any_zero = not grid and (is_traced(zeros) or zeros.any())

    def lines(axis: int) -> Any:
        if not any_zero:
            return np.zeros(shape[axis], bool)
        return zero_lines(zeros, observed, axis % values.ndim, xp) & enough

    rows, columns, tones = (xp.zeros(0, bool),) * 3
    if _is_matrix(observation):
        rows, columns = lines(-2), lines(-1)
    padding = xp.zeros((0, 0), bool)
    if isinstance(observation, Observation):
        padding = to_the_end(rows, xp)[:, None] | to_the_end(columns, xp)[None]
    if geometry.band is not None:
        tones = lines(len(geometry.outer) - 1)
        same = not grid and _same_beams_on_all_tones(observation)
        if is_traced(same) or same:
            tones |= _odd_tones(observation, observed & ~zeros, geometry, xp) & enough & same
        tones &= tones.mean() <= limits.MOST_NULL
    nothing, unmarked = xp.zeros(shape, dtype), xp.zeros(shape, bool)
    no, zero = xp.zeros((), bool), xp.zeros((), nothing.real.dtype)
    none_yet = Imputed(nothing, zero, unmarked, no, no, nothing, zero, zero, zero, zero)
    converter = Limits(tied & enough, polar), none_yet, no
    return Faults(unmarked, rows, columns, *converter, nothing, no, tones, padding)


def _same_beams_on_all_tones(observation: AnyObservation) -> Any:
    same: Any = True
    for name in "combiner", "precoder":
        if (beams := getattr(observation, name, None)) is not None and beams.shape[-3] > 1:
            same &= (beams == beams[..., :1, :, :]).all()
    return same


def _odd_tones(observation: AnyObservation, usable: Any, geometry: Geometry, xp: Any) -> Any:
    assert geometry.band is not None
    outer = geometry.channel_shape[:-2]
    shape = math.prod(outer[:-1]), outer[-1], -1
    values = xp.where(usable, observation.values, 0)
    values = values / xp.maximum(xp.abs(values).max(), np.finfo(np.float32).tiny)
    noise = xp.ones(outer[-1])
    if observation.noise_var is not None:
        noise = xp.reshape(observation.noise_var, shape[:2]).mean(axis=0) + 1e-37
        noise = xp.minimum(noise, 1e6 * noise.min()) / noise.min()
    return odd_tones(values.reshape(shape), usable.reshape(shape), noise, geometry.band, xp)


def _is_matrix(observation: AnyObservation) -> bool:
    return isinstance(observation, Observation) or not observation.paired


def _null(faults: Faults, observation: AnyObservation) -> Array:
    """The null tones, with the axes of the values."""
    own, axes = own_axes(observation)["values"], observation.values.ndim
    return faults.tones.reshape((1,) * (axes - own - 1) + (-1,) + (1,) * own)


def flagged(faults: Faults, observation: AnyObservation) -> Array:
    """Every value that is left out."""
    found = faults.outliers
    if faults.rows.size:
        lines = faults.rows[:, None] | faults.columns[None]
        found = found | lines.reshape((1,) * (found.ndim - 2) + lines.shape)
    return found | _null(faults, observation) if faults.tones.size else found


def unclipped(observation: AnyObservation, faults: Faults) -> AnyObservation:
    """With the values that stand for a converter's intervals, if it has any."""
    if not (is_traced(faults.intervals) or faults.intervals):
        return observation
    xp, (values, noise_var, clipped, *_) = namespace((observation, faults)), faults.imputed
    if has_own_mask(observation):
        kept = (observation.mask != 0) & ~(clipped & faults.imputed.left_out)
        observation = observation._replace(mask=kept)
    values = xp.where(faults.intervals, values, observation.values)
    return observation._replace(values=values, noise_var=observation.noise_var + noise_var)


def repaired(observation: AnyObservation, faults: Faults) -> AnyObservation:
    """Without its faults. Beams stay separable: a dead one is zeroed, and an outlier replaced."""
    observation = unclipped(observation, faults)
    if has_own_mask(observation):
        return observation._replace(mask=(observation.mask != 0) & ~flagged(faults, observation))
    values = jnp.where(flagged(faults, observation), faults.stand_ins, observation.values)
    beams = {}
    for name, dead in ("combiner", faults.rows), ("precoder", faults.columns):
        if dead.size:
            given = getattr(observation, name)
            if given is None:
                given = jnp.array(jnp.eye(dead.size), values.dtype, ndmin=values.ndim)
            beams[name] = jnp.where(jnp.broadcast_to(dead, given.shape), 0, given)
    mask = observation.mask
    if faults.tones.size:
        mask = ~_null(faults, observation) & (True if mask is None else mask != 0)
    return observation._replace(values=values, mask=mask, **beams)


def setting_without(
    faults: Faults, observation: AnyObservation, known: Array, geometry: Geometry
) -> Setting:
    """Of the repaired pilots. Nobody asks for the channel on null tones and padding."""
    wanted = jnp.ones(geometry.channel_shape, bool)
    if faults.padding.size:
        wanted &= ~jnp.broadcast_to(faults.padding, wanted.shape)
    if faults.tones.size:
        wanted &= ~jnp.broadcast_to(faults.tones[:, None, None], wanted.shape)
    return setting_of(repaired(observation, faults), known, geometry, wanted)


@stage
def find_faults(
    observation: AnyObservation,
    matrix: Array,
    setting: Setting,
    known: Faults,
    geometry: Geometry,
    uneven: Array,
) -> Faults:
    """`known`, and those of the other values that an estimate at unit power leaves standing out.

    On an `uneven` array, whose elements follow no beamspace, a weak or a strong one is no fault.
    """
    channel = with_element_gains(scaled(matrix, setting.scale), geometry)
    stand_ins = through_beams(geometry.as_channel(channel), observation)
    stand_ins = stand_ins.astype(known.stand_ins.dtype)
    observed = jnp.asarray(True if observation.mask is None else observation.mask != 0)
    usable = ~flagged(known, observation) & observed
    if isinstance(observation, Observation):
        usable &= with_element_gains(jnp.ones_like(stand_ins), geometry.narrowband()) != 0
    values = jnp.where(usable, observation.values, 0).astype(stand_ins.dtype)
    unit = 1 / peak(values.reshape(1, -1))
    if getattr(observation, "noise_shape", None) is not None:
        unit = unit * _evening(observation).astype(unit.dtype)
    values, expected = scaled(values, unit), scaled(jnp.where(usable, stand_ins, 0), unit)
    energy, weights = squared_modulus(values - expected), usable.astype(unit.dtype)
    count = jnp.maximum(total(weights), 1)
    enough = (count >= limits.FEWEST_VALUES) & ~known.limits.tied
    power = total(squared_modulus(expected)) / count
    # Rounding, and a fit that stopped just short of a noiseless channel, are no faults.
    logs = weights * jnp.log(energy + 1e-5 * power + 1e-30)
    typical = total(logs) / count
    level = _GEOMETRIC_TO_MEAN * jnp.exp(typical)

    local = jnp.exp(_unevenness(logs - weights * typical, weights)) * _beam_strength(observation)
    local = jnp.maximum(local, _noise_shape(observation, level.dtype))
    margin = jnp.where(count_of(known.outliers) > 0, limits.FURTHER_OUTLIER, limits.OUTLIER)
    if any(array.responses is not None for array in geometry):
        # Each path is strong on other elements of a measured array, and so is what a fit misses.
        margin, uneven = 2 * margin, jnp.asarray(True)
    outliers = usable & (energy > level * local * (math.log(energy.size) + margin))
    outliers &= count_of(outliers) <= limits.MOST_OUTLIERS * count
    outliers &= ~_looks_like_a_path(observation, geometry)

    # What a poor fit left out is no fault if a better one predicts it.
    aside, left_out = (
        squared_modulus(scaled(jnp.where(observed & ~usable, part, 0), unit))
        for part in (observation.values, observation.values - stand_ins)
    )
    dead = [known.rows, known.columns]
    for end, old in enumerate(dead):
        if old.size:
            axis = values.ndim - 2 + end
            old &= ~(_along(left_out, axis) < limits.MOSTLY_EXPLAINED * _along(aside, axis))
            lines = old | _dead(values, expected, weights, level, axis)
            dead[end] = jnp.where(
                enough & ~uneven & (lines.sum() <= limits.MOST_DEAD * old.size), lines, old
            )
    tones = known.tones
    if tones.size:
        axis = len(geometry.outer) - 1
        noisier = _noise_shape(observation, level.dtype).max(_others(values, axis)) > 2
        heard, counts = _along(squared_modulus(values), axis), _along(weights, axis)
        heard = jnp.where(counts > 0, heard / jnp.maximum(counts, 1), jnp.inf)
        # The loudest were judged before any fit, and may be taps.
        moderate = heard < limits.LOUD_TONE * jnp.sort(heard)[(counts > 0).sum() // 2]
        # A few paths miss a cluster most at the band's edges, but not by half of its power.
        moderate &= _along(energy, axis) > heard * counts / 2
        more = tones | (_dead(values, expected, weights, level, axis) & moderate & ~noisier)
        tones = jnp.where(enough & (more.mean() <= limits.MOST_NULL), more, tones)
    found = known._replace(
        outliers=jnp.zeros_like(outliers), rows=dead[0], columns=dead[1], tones=tones
    )
    upheld = known.outliers & (left_out > limits.SUSPECT * level)
    outliers = (upheld | (outliers & enough)) & ~flagged(found, observation)
    found = found._replace(outliers=outliers)
    new = count_of(flagged(found, observation) & usable) > 0
    if not has_own_mask(observation):
        moved = squared_modulus(scaled(stand_ins - known.stand_ins, unit))
        new |= total(jnp.where(outliers, moved, 0)) > level * count_of(outliers)
    return found._replace(stand_ins=stand_ins, new=new)


def _others(array: Array, axis: int) -> tuple[int, ...]:
    return tuple(number for number in range(array.ndim) if number != axis)


def _along(terms: Array, axis: int) -> Array:
    return totals(terms, _others(terms, axis))


def _unevenness(logs: Array, weights: Array) -> Array:
    """In nats, how much stronger the other residuals are on a value's antennas and subcarrier."""
    excess = jnp.zeros_like(logs)
    for axis in range(logs.ndim):
        others = _others(logs, axis)
        sums, counts = (jnp.expand_dims(totals(x, others), others) - x for x in (logs, weights))
        excess += jnp.maximum(sums / jnp.maximum(counts, 1), 0)
    return excess


def _beam_strength(observation: AnyObservation) -> Array | float:
    """A value's gain over the typical one, since what a fit misses grows with the beams."""
    if isinstance(observation, Observation):
        return 1.0
    strength = jnp.ones(observation.values.shape, observation.values.real.dtype)
    for beams, axis in (observation.combiner, -2), (observation.precoder, -1):
        if beams is not None:
            norms = squared_modulus(scaled(beams, 1 / peak(beams).max())).sum(axis=-2)
            norms /= jnp.median(norms) + 1e-30
            if not observation.paired:
                norms = jnp.expand_dims(norms, -3 - axis)
            strength *= jnp.maximum(norms, 1)
    return strength


def _noise_shape(observation: AnyObservation, real: jnp.dtype) -> Array:
    """Each subcarrier's stated noise over the least."""
    noise = jnp.asarray(observation.noise_var, real) + jnp.finfo(real).tiny
    return (noise / noise.min()).reshape(
        noise.shape + (1,) * (observation.values.ndim - noise.ndim)
    )


def _evening(observation: Any) -> Array:
    """The factors that give all values the same noise, where an interferer is stronger in some."""
    shape, beams = observation.noise_shape, observation.combiner
    if beams is None:
        power = jnp.diagonal(shape, axis1=-2, axis2=-1).real
    else:
        beams = scaled(beams, 1 / peak(beams).max())
        power = (beams.conj() * product(shape, beams)).sum(axis=-2).real
    factors = jax.lax.rsqrt(jnp.maximum(power / power.mean(), 1e-4))
    return factors if observation.paired else factors[..., None]


def _looks_like_a_path(observation: AnyObservation, geometry: Geometry) -> Array:
    """Through narrow beams at both ends, one strong value is just what a path gives."""
    if isinstance(observation, Observation):
        return jnp.asarray(False)
    narrow, grid = jnp.asarray(True), AngleGrid(geometry, 1)
    for beams, array, receive in zip(
        (observation.combiner, observation.precoder), geometry, (True, False), strict=True
    ):
        if beams is None:
            narrow &= array.elements < 4
        else:
            unit = scaled(beams, 1 / peak(beams).max()).astype(jnp.result_type(beams, 1j))
            gains = squared_modulus(grid.patterns(unit.mT, receive))
            narrow &= (gains.max(axis=-1) / (gains.sum(axis=-1) + 1e-30)).mean() > 0.35
    return narrow


def _dead(values: Array, expected: Array, weights: Array, level: Array, axis: int) -> Array:
    """Antennas, beams or tones whose values are far from the fit's, and unrelated by any gain."""
    along = functools.partial(_along, axis=axis)
    count, heard, due = map(along, (weights, squared_modulus(values), squared_modulus(expected)))
    missed = squared_modulus(values - expected)
    likeness = squared_modulus(along(values * expected.conj())) / (heard * due + 1e-30)
    unrelated = (count - 1) * -jnp.log(1 - jnp.minimum(likeness, 0.9999)) < 8
    silent = unrelated & ((along(missed) - heard) / level > limits.DEAD) & (heard < 0.3 * due)
    # One outlier must not condemn its antenna, so most of the values have to be far off.
    far = along(weights * (missed > 5 * level)) > 0.6 * count
    loud = far & (heard * (1 - likeness) > level * (6 * count + limits.DEAD))
    loud &= level < limits.MOSTLY_EXPLAINED * due.sum() / (count.sum() + 1e-30)
    return (silent & (count >= 2)) | (loud & (count >= 3))
