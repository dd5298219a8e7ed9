"""The first look at a channel: a few paths, and cheap evidence of what else it needs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto.faults import (
    Faults,
    expected_values,
    fills_in,
    find_faults,
    no_faults,
    repaired,
)
from jaxmc.estimators.paths.element_gains import Gains, gain_errors_shown
from jaxmc.estimators.paths.search import MOST_PATHS, PathFit, Quality, find_paths, slot_counts
from jaxmc.estimators.paths.self_calibration import rank_one_fit
from jaxmc.estimators.setting import Candidate, Setting, prepare
from jaxmc.estimators.stages import at_hand, repeat, stage
from jaxmc.link.coverage import are_few
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation
from jaxmc.prox.linalg import scaled

STRONG_PATH = 8  # times the detection threshold
_MOST_REPAIRS = 4
_POOR_FIT = 0.15  # of the pilots' power


class Signs(NamedTuple):
    """Flags, from which `auto` chooses the estimators to run."""

    changed: Array  # faults or the noise level, so that the fit is out of date
    clean: Array
    noise_too_high: Array
    noise_may_be_low: Array
    stalled: Array  # the search found nothing more in a residual far above the stated noise
    element_errors: Array
    low_rank: Array  # one mode explains more than the paths do
    plain: Array  # the pilots are random entries
    hidden: Array  # some directions are seen by no pilot
    gaps: Array  # the pilots leave much of the channel open


class Look(NamedTuple):
    setting: Setting
    fit: PathFit
    faults: Faults
    expected: Array  # the fit's values
    start: Gains  # for self-calibration
    candidate: Candidate  # the fit's, on plain pilots
    signs: Signs
    calibration_signs: Array  # the figures behind `element_errors` and `low_rank`


def is_clean(quality: Quality, known: Array) -> Array:
    """A few paths, and only noise beside them.

    Scattering would leave paths of every strength down to the detection threshold. So they must
    all be far above it, or else so few and so well known that a faint one matters little.
    """
    settled = (quality.load < 0.02) & (quality.nmse_db < -13) & (quality.excess < 2)
    settled &= known & ~quality.unfinished
    return settled | (is_sparse(quality) & (quality.excess < 3))


def is_sparse(quality: Quality) -> Array:
    return (quality.weakest > STRONG_PATH) & (quality.load < 0.1) & ~quality.unfinished


def look_at(
    observation: AnyObservation, geometry: Geometry, faults: Faults, expected: Any, blind: Any
) -> Look:
    """`expected` fills in for `faults` where they cannot be masked; `blind` hides the noise."""
    look = _look_at(observation, geometry, faults, expected, blind)
    return look._replace(signs=at_hand(look.signs))


@stage
def _look_at(
    observation: AnyObservation, geometry: Geometry, faults: Faults, expected: Array, blind: Array
) -> Look:
    setting = prepare(repaired(observation, faults, expected), geometry)
    setting = setting._replace(known=setting.known & ~blind)
    fit = find_paths(setting, geometry, slots=slot_counts(geometry, MOST_PATHS)[0])
    look = inspected(observation, geometry, setting, fit, faults, blind)
    return look._replace(expected=look.expected.astype(expected.dtype))


def inspected(
    observation: AnyObservation,
    geometry: Geometry,
    setting: Setting,
    fit: PathFit,
    faults: Faults,
    blind: Array,
) -> Look:
    """What a fit of a few paths shows of the channel, and of faults beyond the known ones."""
    quality, pilots = fit.quality, setting.problem.sensing.size
    expected = expected_values(scaled(fit.matrix, setting.scale), observation, geometry)

    ratio = quality.residual_var / jnp.maximum(setting.noise_var, 1e-12)
    against = pilots * (1 - quality.load) * (ratio - 1 - jnp.log(ratio))
    too_high = setting.known & (ratio < 0.4) & (against > 18) & (setting.scale > 0)

    explained, score = gain_errors_shown(setting.problem, fit.matrix, geometry)
    unexplained = pilots * jnp.maximum(quality.residual_var - setting.noise_var, 1e-12)
    errors = (score > 5) & (explained > jnp.where(quality.unfinished, 0.5, 0.2) * unexplained)
    errors &= quality.residual_var > 1e-7
    phases, rank_one_error = rank_one_fit(setting.problem, geometry)
    low_rank = rank_one_error * (1 + 2 / jnp.sqrt(pilots + 1)) < quality.residual_var / (
        1 - quality.load
    )
    low_rank &= quality.residual_var > 1e-5

    uneven = low_rank & (quality.residual_var > _POOR_FIT)
    found = find_faults(observation, expected, faults, geometry, uneven)

    stale = fills_in(observation) & (found.total > 0)
    stalled = is_sparse(quality) & (ratio > 5) & (pilots > 40)
    signs = Signs(
        changed=(found.total != faults.total) | too_high | stale,
        clean=(is_clean(quality, setting.known) & ~errors & ~low_rank) | (setting.scale == 0),
        noise_too_high=too_high | blind,
        noise_may_be_low=setting.known
        & ~errors
        & ~low_rank
        & (stalled | (ratio > 1e3))
        & (quality.residual_var > 1e-5)
        & ~are_few(setting.coverage, geometry),
        stalled=stalled,
        element_errors=errors,
        low_rank=low_rank,
        plain=setting.on_entries & ~setting.coverage.regular & (setting.hidden == 0),
        hidden=setting.hidden > 0.02,
        gaps=setting.gaps.serious,
    )
    start = Gains(*(jnp.where(low_rank | (quality.residual_var > _POOR_FIT), p, 1) for p in phases))
    candidate = Candidate(fit.matrix, 10 ** (quality.nmse_db / 10), quality.residual_var)
    figures = (
        score / 4,
        4 * explained / unexplained,
        jnp.log(rank_one_error / quality.residual_var + 1e-3),
    )
    return Look(setting, fit, found, expected, start, candidate, signs, jnp.stack(figures))


def first_look(observation: AnyObservation, geometry: Geometry) -> Look:
    values = observation.values
    nothing = np.zeros(values.shape, jnp.result_type(values.dtype, np.complex64))
    return look_at(observation, geometry, no_faults(observation, geometry), nothing, np.False_)


def screened(observation: AnyObservation, geometry: Geometry) -> Look:
    """The look that remains once faults are left out, and a noise level too high is dropped."""
    return repeat(
        lambda look: look.signs.changed,
        lambda look: look_at(
            observation, geometry, look.faults, look.expected, look.signs.noise_too_high
        ),
        first_look(observation, geometry),
        _MOST_REPAIRS,
    )
