"""The first step of `auto`: fit a few paths, and test whether what they leave is noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.faults import Faults, find_faults, setting_without
from jaxmc.estimators.paths.coarse import coarse_paths
from jaxmc.estimators.paths.element_gains import gain_errors_shown
from jaxmc.estimators.paths.search import (
    MOST_PATHS,
    PathFit,
    Quality,
    as_path_fit,
    find_paths,
    is_large,
    path_evidence,
    slot_counts,
)
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.observation import AnyObservation, Observation
from jaxmc.link.sensing.base import FAINT
from jaxmc.prox.linalg import squared_modulus, total

# Shares for Rician factors of 6 to 13 dB, and the odds that a lone path has one of them.
_SCATTERED, _ODDS = (0.05, 0.1, 0.2), 30.0


class Tests(NamedTuple):
    """Of a residual, in standard deviations of what noise gives."""

    clusters: Array  # neighbouring beams rise and fall together
    scattering: Array  # it grows with the beams' gain, as a channel does and noise does not
    distortion: Array  # it grows with the signal, as under clipping or phase noise
    element_errors: Array  # a gain on each element explains it


class Diagnosis(NamedTuple):
    setting: Setting
    fit: PathFit
    candidate: Candidate  # the fit's
    tests: Tests
    clean: Array  # whether the paths leave nothing but noise
    faults: Faults
    peaks: Array  # of the coarse paths, over the detection threshold
    coarse: Array  # whether those showed so much scattering that no search was made


def suits_network(observation: AnyObservation, geometry: Geometry) -> bool:
    """Whether the link is one that the networks were trained on: entries of uniform arrays."""
    return isinstance(observation, Observation) and geometry.uniform and has_angles(geometry)


def may_skip_search(observation: AnyObservation, geometry: Geometry) -> bool:
    """Whether the network may stand alone. It knows nothing of how slowly users move."""
    return suits_network(observation, geometry) and geometry.time is None


def network_is_dear(geometry: Geometry) -> bool:
    """Whether it costs several full path searches, as it does between planes on a band."""
    return geometry.matrices > 1 and geometry.dimensions > 3


def has_angles(geometry: Geometry) -> bool:
    """One array on a band has few pilots an antenna, and those often show no angles at all."""
    return geometry.matrices == 1 or min(array.elements for array in geometry) > 1


@stage
def diagnose(
    observation: AnyObservation, known: Array, faults: Faults, geometry: Geometry, search: Array
) -> Diagnosis:
    """Of the pilots without their known faults. With `search`, the paths are never coarse."""
    setting = setting_without(faults, observation, known, geometry)
    slots = slot_counts(geometry, MOST_PATHS)[0]

    def searched() -> PathFit:
        return find_paths(setting, geometry, slots=slots)

    if may_skip_search(observation, geometry):
        paths, peaks, coarse = coarse_paths(setting, geometry, slots)
        # Strong paths and then none at all: the rest is noise, whatever level was stated for it.
        strong, found = peaks > limits.STRONG_PATH, peaks > 0.7
        coarse &= ~(strong.any() & (strong == found).all() & ~found[-1]) & setting.random & ~search
        if network_is_dear(geometry):
            coarse &= paths.misfit > limits.MOSTLY_EXPLAINED * setting.pilots
        if geometry.matrices > 1:
            # Under strong noise a band hides scattering, which the network still finds.
            strong_noise = (setting.noise_var > limits.MOSTLY_EXPLAINED) & (setting.noise_var < 1.2)
            coarse |= strong_noise & setting.random & ~search
        fit = jax.lax.cond(coarse, lambda: as_path_fit(paths, setting, geometry), searched)
    else:
        fit, peaks, coarse = searched(), jnp.zeros(slots, setting.scale.dtype), jnp.asarray(False)
    candidate, tests, clean = assess(fit, setting, geometry)
    clean &= ~fit.quality.unfinished | (len(slot_counts(geometry, MOST_PATHS)) == 1)
    faults = find_faults(observation, fit.matrix, setting, faults, geometry, jnp.asarray(False))
    return Diagnosis(setting, fit, candidate, tests, clean, faults, peaks, coarse)


@stage
def assess(fit: PathFit, setting: Setting, geometry: Geometry) -> tuple[Candidate, Tests, Array]:
    """A path fit as a candidate, the tests of its residual, and whether it is clean."""
    quality, tests = fit.quality, residual_tests(fit.matrix, setting, geometry)
    # Paths near the threshold were picked from among the noise's peaks, and have others under it.
    marginal = 1 / (1 + (quality.weakest / 3) ** 2)
    error = quality.error * (1 + marginal * (quality.paths > 0))
    settled = (quality.excess < limits.NOISE_LIKE) | (
        is_large(geometry) & _is_near_noise(quality, setting)
    )
    error += setting.known * settled * _hidden_scattering(fit, setting)
    agrees = setting.known & (jnp.abs(quality.excess) < limits.NOISE_LIKE)
    noise_var = jnp.where(agrees, setting.noise_var, quality.residual_var)
    evidence = path_evidence(fit.search.best, quality.residual_var, setting, geometry)
    candidate = Candidate(fit.matrix, error, noise_var, evidence)
    noise_like = jnp.stack(tests).max() < limits.NOISE_LIKE
    clean = noise_like & _is_complete(quality, setting, geometry)
    return candidate, tests, clean | (setting.scale == 0)


def _hidden_scattering(fit: PathFit, setting: Setting) -> Array:
    """The share of the channel that is expected to lie under the stated noise, given the residual.

    A line of sight seldom comes alone, so the odds of that are high only if one path dominates.
    """
    quality, powers = fit.quality, fit.search.best.powers
    signal = jnp.maximum(1 - setting.noise_var, 0.1)
    deviation = quality.residual_var * jax.lax.rsqrt(setting.pilots * (1 - quality.load).clip(0.1))
    shares = jnp.asarray(_SCATTERED, signal.dtype)
    seen, each = (quality.residual_var - setting.noise_var) / deviation, shares * signal / deviation
    odds = _ODDS * (powers.max() / (powers.sum() + 1e-30)) ** 16 / len(shares)
    likelihood = each * (seen - each / 2) + jnp.log(odds + 1e-30)
    return jax.nn.softmax(jnp.append(likelihood, 0))[:-1] @ shares


def _is_complete(quality: Quality, setting: Setting, geometry: Geometry) -> Array:
    """Whether all paths stand far above the noise, or faint ones would matter little."""
    at_noise = (quality.excess < limits.NOISE_LIKE) | (setting.noise_var < limits.NOMINAL_NOISE)
    strong = (quality.weakest > limits.STRONG_PATH) & at_noise
    # Only a stated noise that the residual bears out limits what was missed.
    borne_out = setting.known & (quality.excess > -limits.NOISE_LIKE)
    few = (quality.load < limits.FEW_PATHS) & (quality.error < limits.WELL_KNOWN) & borne_out
    settled = few | (network_is_dear(geometry) & (quality.error < limits.WELL_KNOWN**2))
    complete = strong | (settled & (quality.excess < limits.CHANCE - 1))
    if is_large(geometry):
        # Paths that reach the stated noise are enough, even if they fill every slot.
        complete = (complete | (quality.excess < limits.NOISE_LIKE)) & ~quality.unfinished
        return (complete | _is_near_noise(quality, setting)) & (quality.load < limits.MOST_LOAD)
    # Through beams, many paths can imitate a cluster from quite other directions.
    share = 1 if setting.on_entries else jnp.maximum(setting.coverage.sampling, 1 / 3)
    return complete & (quality.load < share * limits.MOST_LOAD) & ~quality.unfinished


def _is_near_noise(quality: Quality, setting: Setting) -> Array:
    return quality.residual_var < limits.NEAR_NOISE * setting.noise_var


def residual_tests(matrix: Array, setting: Setting, geometry: Geometry) -> Tests:
    values, sensing, _ = setting.problem
    fitted, grid = sensing.forward(matrix), AngleGrid(geometry.far_field(), 1)
    residual = values - fitted

    def centred(terms: Array, weights: Array) -> Array:
        return weights * (terms - total(weights * terms) / (total(weights) + 1e-30))

    def score(first: Array, second: Array, count: Array | float) -> Array:
        """The correlation of two centred maps, in deviations of chance."""
        return total(first * second) * jnp.sqrt(
            count / (total(first**2) * total(second**2) + 1e-20)
        )

    def relative(energies: Array) -> Array:
        # Capped, so that one value cannot carry a test.
        return jnp.minimum(energies * (total(jnp.sign(energies)) / (total(energies) + 1e-30)), 12)

    strengths = sensing.atom_energies(grid)
    beams = squared_modulus(grid.correlate(sensing.adjoint(residual)))
    beams = relative(beams / (strengths + FAINT * strengths.mean() + 1e-30))
    beams -= total(beams) / beams.size
    around = grid.blur(beams, 1.0) - beams * grid.blur(jnp.zeros_like(beams).at[0].set(1), 1.0)[0]
    left, signal, gains = (
        centred(part, sensing.observed)
        for part in (relative(squared_modulus(residual)), squared_modulus(fitted), sensing.energies)
    )
    # Equal gains differ by rounding, which must not pass for a trend.
    gains *= total(gains**2) > 1e-6 * setting.pilots
    signal -= gains * total(signal * gains) / (total(gains**2) + 1e-20)
    tests = (
        # Each pair counts twice. Off random entries, the noise itself is alike in neighbours.
        score(beams, around, beams.size / 2) * setting.random,
        score(left, gains, setting.pilots),
        score(left, signal, setting.pilots),
        gain_errors_shown(setting.problem, matrix, geometry),
    )
    # What rounding leaves of a noiseless channel follows the signal, and means nothing.
    return Tests(*(test * (setting.problem.misfit(matrix) > 1e-8) for test in tests))
