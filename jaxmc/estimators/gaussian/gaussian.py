"""The Gaussian estimator, which knows what the pilots leave open."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.evidence import evidence_for, unseen_error, whole_error
from jaxmc.estimators.gaussian.beamwise.beamwise import (
    Pilots,
    beamwise_or,
    deliver_beams,
    learned,
    without_error_map,
)
from jaxmc.estimators.gaussian.beamwise.blocks import Plan
from jaxmc.estimators.gaussian.posterior import Posterior, condition, least_noise, no_solutions
from jaxmc.estimators.networks.perceptron import mean_power
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.setting import Candidate, Setting, deliver, prepare, with_noise_flag
from jaxmc.estimators.stages import stage
from jaxmc.link.checks import is_traced, whole_number
from jaxmc.link.coverage import allowed_atoms, resemblance
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid, strongest
from jaxmc.link.grid import is_grid
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import AnyObservation
from jaxmc.link.pytree import register_pytree
from jaxmc.link.sensing.base import FAINT
from jaxmc.prox.linalg import energy, scaled, squared_modulus, total

ROUNDS, WARM_ROUNDS = 8, 4  # from a flat spectrum, and from that of another estimate
OVERSAMPLING, FINEST, _MOST_ATOMS = 2, 4, 2**15
BLUR = 0.6  # atoms
_STEPS, LAST_STEPS = 15, 200
# A round goes this far past the plain update, which nearly halves the rounds.
_STRIDE = 1.4
_PROBE = 0.5  # over the noise, which sets how closely conjugate gradients solve for it
# How far `expected` falls as a fully fitted atom grows. Set to match a second run on moved values.
_OWN = 0.7
_CHARGE, _FIRST_NOISE = 0.7, 0.6


class _Carry(NamedTuple):
    spectrum: Array
    noise_var: Array
    found: Candidate
    solutions: Array
    shift: Array  # the derivative of the spectrum's logarithm, as the values move along a probe
    gains: Array  # of the atoms, in the last round


def fine_oversampling(geometry: Geometry) -> int:
    """For a spectrum that several fading draws pin down, as far as its grid stays small."""
    finer = range(OVERSAMPLING, FINEST + 1)
    return max(
        (n for n in finer if AngleGrid(geometry, n).size <= _MOST_ATOMS), default=OVERSAMPLING
    )


def as_candidate(posterior: Posterior, noise_var: Array) -> Candidate:
    power = squared_modulus(posterior.mean).mean() + posterior.error
    return Candidate(
        posterior.mean,
        posterior.error / jnp.maximum(power, 1e-30),
        noise_var,
        jnp.zeros_like(power),
    )


def gaussian_estimate(
    setting: Setting,
    geometry: Geometry,
    start: Any = None,
    rounds: Any = ROUNDS,
    *,
    by_angle: bool = True,
) -> Candidate:
    """Learn the spectrum, from that of a `start` or else a flat one, and take the posterior mean.

    Without `by_angle` the spectrum is over delays and Doppler shifts alone.
    """
    if start is None:
        start = np.zeros(geometry.matrix_shape, setting.problem.values.dtype)
    rounds = rounds if is_traced(rounds) else np.int32(rounds)
    return _checked_posterior(setting, geometry, start, rounds, by_angle=by_angle)


@stage
def _checked_posterior(
    setting: Setting, geometry: Geometry, start: Array, rounds: Array, *, by_angle: bool = True
) -> Candidate:
    """The posterior variance takes the spectrum for true, so the pilots must bear it out."""
    found = _learned(setting, geometry, start, rounds, by_angle, probed=True)
    unseen = unseen_error(evidence_for(found, setting), found.noise_var, setting)
    error = whole_error(unseen, found.noise_var, setting, 1.0) + 1e-30
    error /= squared_modulus(found.matrix).mean() + error
    return found._replace(error=jnp.maximum(found.error, error))


def followed_posterior(
    setting: Setting, geometry: Geometry, rounds: int = ROUNDS, by_angle: bool = True
) -> Candidate:
    """The mean of `gaussian_estimate`, in a loop of fixed length, which `grad` can reverse."""
    start = jnp.zeros(geometry.matrix_shape, setting.problem.values.dtype)
    return _learned(setting, geometry, start, rounds, by_angle)


def _learned(
    setting: Setting,
    geometry: Geometry,
    start: Array,
    rounds: Array | int,
    by_angle: bool,
    probed: bool = False,
) -> Candidate:
    """If `probed`, it also counts its degrees of freedom, by following a probe to first order."""
    # Each polarisation, or without angles each antenna, is a draw from the same spectrum.
    pooled = fine_oversampling(geometry) if geometry.polarizations > 1 else OVERSAMPLING
    problem, grid = setting.problem, AngleGrid(geometry, pooled if by_angle else FINEST)
    draws = geometry.polarizations if by_angle else geometry.narrowband().entries
    allowed = allowed_atoms(setting.coverage, grid) * jnp.ones(grid.size, setting.scale.dtype)
    flat = allowed * geometry.polarizations / allowed.sum()
    floor, probe = least_noise(problem), problem.sensing.probe(0)
    noise_var = jnp.maximum(jnp.where(setting.known, setting.noise_var, _FIRST_NOISE), floor)

    def smooth(part: Array) -> Array:
        if by_angle:
            return grid.blur(part, BLUR / grid.oversampling)
        by_delay = part.reshape(math.prod(grid.shape[: len(geometry.outer)]), -1)
        return jnp.repeat(by_delay.mean(axis=1), by_delay.shape[1])

    def updated(spectrum: Array, found: Array, expected: Array) -> Array:
        # The fewer directions are in use, the likelier that another one is a peak of the noise.
        rarity = jnp.log(setting.pilots / jnp.minimum(total(expected) + 1, setting.pilots))
        charge = 1 + _CHARGE * rarity / draws**0.5
        # Where no pilot looks, both are rounding errors and the spectrum must stay as it is.
        slack = 1e-3 * smooth(spectrum) + 1e-30
        ratio = (smooth(found) + slack) / (charge * smooth(expected) + slack)
        return allowed * smooth(spectrum) * ratio**_STRIDE + 1e-8 * flat

    def improve(number: Array, carry: _Carry) -> _Carry:
        spectrum, noise_var, _, solutions, shift, gains = carry
        final, size = number == rounds, _PROBE * jnp.sqrt(noise_var)
        steps = jnp.where(final, LAST_STEPS, _STEPS)
        # dz = K^-1 (probe - dK z). The last round's gains stand in for z, so one solve gives both.
        moved = probe - problem.sensing.forward(grid.combine(scaled(gains, shift)))
        also = scaled(moved, size) if probed else None
        posterior = condition(
            spectrum,
            noise_var,
            problem,
            grid,
            solutions,
            steps,
            probe=also,
            final=final,
            turn=number,
        )
        state = spectrum, spectrum * posterior.found, spectrum * jnp.abs(posterior.expected)
        candidate = as_candidate(posterior, noise_var)
        if probed:
            left = scaled(posterior.solutions[1], noise_var / size)
            candidate = candidate._replace(freedom=_freedom(probe, left, setting.pilots))
            gains = scaled(posterior.images[0], spectrum)
            along = (gains.conj() * posterior.images[1]).real / size
            # A stronger spectrum lowers `expected` by the share of the atom's beam that is fitted.
            fitted = jnp.minimum(smooth(state[2]) * grid.size / geometry.entries, 1)
            changes = (
                state[0] * shift,
                state[1] * shift + 2 * along,
                state[2] * (1 - _OWN * fitted) * shift,
            )
            better, change = jax.jvp(updated, state, changes)
            shift = change / (better + 1e-30)
        else:
            better = updated(*state)
        learned = jnp.clip(noise_var * posterior.noise_ratio**_STRIDE, floor, 1)
        learned = jnp.where(setting.known, noise_var, learned)
        new = _Carry(better, learned, candidate, posterior.solutions, shift, gains)
        # K was indefinite: more noise mends that.
        retry = carry._replace(noise_var=10 * noise_var)
        sound = jnp.isfinite(posterior.surprise)
        return jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, retry)

    # The power sharpens the start's peaks against their side lobes.
    shown, power = allowed * squared_modulus(grid.correlate(start)) ** 1.5, mean_power(start)
    shown *= geometry.polarizations * power / (shown.sum() + 1e-30)
    rest = jnp.where(shown.any(), 0.1 * noise_var, jnp.maximum(1 - noise_var, 0.05))
    nothing = Candidate(
        jnp.zeros_like(start), jnp.ones_like(floor), noise_var, jnp.zeros_like(floor)
    )
    still = jnp.zeros_like(flat), jnp.zeros(grid.size, start.dtype)
    first = _Carry(shown + rest * flat, noise_var, nothing, no_solutions(problem, probed), *still)
    spectrum, _, found, *_ = jax.lax.fori_loop(0, rounds + 1, improve, first)
    return _allowing_for_aliases(found, spectrum, setting, grid) if by_angle else found


def _freedom(probe: Array, left: Array, pilots: Array) -> Array:
    """From what the fit leaves of a probe."""
    spare = jnp.vdot(probe, left).real
    # One probe is a noisy count, and too low a count would pass an overfit for a good fit.
    doubt = 0.5 * jnp.sqrt(jnp.minimum(energy(left), energy(probe - left)))
    return jnp.clip(pilots - jnp.maximum(spare - doubt, 0.87 * spare), 1e-3, pilots)


def _allowing_for_aliases(
    found: Candidate, spectrum: Array, setting: Setting, grid: AngleGrid
) -> Candidate:
    """The spectrum settles on whichever look-alike suits its grid, which proves nothing."""
    problem, coverage = setting.problem, setting.coverage
    path = grid.matrix(strongest(spectrum), problem.values.dtype)
    fine = grid.geometry.dimensions <= 2
    scan = AngleGrid(grid.geometry, 4 if fine else 2)
    seen, own = resemblance(path, problem.sensing, coverage, scan, FAINT)
    # A main lobe that is merely wide still lets the pilots speak of their surroundings.
    wide, doubt = (
        jnp.clip(((seen * others).max() - (0.65 if fine else 0.55)) / 0.2, 0, 1)
        for others in (~own, ~own & scan.peaks(seen))
    )
    measured = problem.sensing.back_project(problem.sensing.forward(found.matrix))
    unmeasured = 1 - coverage.sampling / (coverage.period * 2 * coverage.fastest)
    least = jnp.maximum(jnp.maximum(doubt, wide / 3) * unmeasured, setting.hidden / 4)
    matrix = found.matrix - scaled(found.matrix - measured, doubt * (least > 0.05))
    return found._replace(matrix=matrix, error=jnp.maximum(found.error, least))


@stage
def _distance(outputs: Outputs, estimate: Array, scale: Array) -> Array:
    unit = 1 / jnp.where(scale > 0, scale, 1)
    mean, error = scaled(outputs.estimate, unit), 10 ** (outputs.predicted_nmse_db / 10)
    apart = squared_modulus(scaled(estimate, unit) - mean).mean()
    power = squared_modulus(mean).mean() / jnp.maximum(1 - error, 1e-3)
    return decibels(error + apart / jnp.maximum(power, 0.1))


def expected_nmse_db(estimate: Array, observation: AnyObservation, geometry: Geometry) -> Array:
    """Of any estimate of one channel, under the Gaussian posterior."""
    setting = prepare(observation, geometry)
    if is_grid(observation):
        outputs = Gaussian()._posterior(observation, geometry, gaussian_estimate)
    else:
        outputs = deliver(gaussian_estimate(setting, geometry), setting, geometry)
    return _distance(outputs, estimate, setting.scale)


@register_pytree
@dataclass(frozen=True, eq=False)
class Gaussian(Estimator):
    """The posterior mean under a power spectrum over angles and delays, learned from the pilots.

    Each round multiplies the spectrum by the energy that the pilots show in each direction over
    the energy that it led to expect there. The posterior variance is the predicted error.

    This is sparse Bayesian learning (Tipping, Journal of Machine Learning Research, 2001). On a
    resource grid, and on a series of whole matrices, it is solved apart in each beam.

    Its derivative goes through every round, and through each linear solve as an equation. Held
    fixed are the window of delays on a comb, and the direction that is tested for aliases.
    """

    rounds: int = ROUNDS
    _stops_early: ClassVar[bool] = True
    _staged: ClassVar[bool] = True
    _models_squint: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("rounds", self.rounds, least=0)

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        return self._posterior(observation, geometry, gaussian_estimate).only(names)

    def _followed(self, observation: AnyObservation, geometry: Geometry) -> Array:
        return self._posterior(observation, geometry, followed_posterior).estimate

    def _posterior(
        self, observation: AnyObservation, geometry: Geometry, solve: Callable[..., Candidate]
    ) -> Outputs:
        def by_beams(pilots: Pilots, plan: Plan) -> Outputs:
            found = learned(pilots, geometry, plan=plan, rounds=self.rounds)
            return deliver_beams(found, pilots, geometry)

        def jointly() -> Outputs:
            setting = prepare(observation, geometry)
            outputs = deliver(solve(setting, geometry, rounds=self.rounds), setting, geometry)
            return without_error_map(outputs, observation, geometry)

        return beamwise_or(*with_noise_flag(observation, geometry), geometry, by_beams, jointly)
