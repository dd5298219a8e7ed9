"""One channel under a power spectrum that many share."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.covariance import by_lags
from jaxmc.estimators.gaussian.gaussian import (
    LAST_STEPS,
    OVERSAMPLING,
    as_candidate,
    fine_oversampling,
)
from jaxmc.estimators.gaussian.posterior import Posterior, condition, least_noise, no_solutions
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.coverage import allowed_atoms
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.prox.linalg import product, total

_LEARNING_STEPS, _NOISE_ROUNDS = 40, 4


class Atoms(NamedTuple):
    """What a shared spectrum is a spectrum of."""

    oversampling: int = OVERSAMPLING
    turned: bool = False  # polarisations by 45 degrees


_PLAIN = Atoms()
_State = tuple[Array, Candidate, Array]  # the next guess at the noise, an estimate, its divergence


def choices_of_atoms(geometry: Geometry) -> list[Atoms]:
    oversampling = fine_oversampling(geometry)
    return [Atoms(oversampling, turned) for turned in (False, True)[: 1 + can_turn(geometry)]]


class Tally(NamedTuple):
    """The energy that pilots show in each direction, and what the spectrum led to expect."""

    found: Array
    expected: Array
    noise_var: Array  # the next guess, at unit power
    error: Array  # the posterior's, which is least under the spectrum that says most


def can_turn(geometry: Geometry) -> bool:
    return geometry.polarizations > 1 and geometry.matrices == 1 and geometry == geometry.perfect()


def _turns(geometry: Geometry, like: Array) -> list[Array]:
    """For each end, the matrix from its two polarisations to their sum and difference, and back."""
    mixing = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    factors = (
        [mixing if a.polarizations > 1 else np.eye(a.count) for a in s.axes] for s in geometry.sides
    )
    return [jnp.asarray(functools.reduce(np.kron, parts), like.dtype) for parts in factors]


def _turned(setting: Setting, geometry: Geometry) -> Setting:
    """The same pilots, as a measurement of the channel between polarisations turned by 45 degrees.

    Slanted elements share most of their fading, which only the turned ones tell apart.
    """
    values, sensing, _ = setting.problem
    rx, tx = _turns(geometry, values)
    return setting._replace(problem=setting.problem._replace(sensing=sensing.mixed(rx, tx)))


def _fitted(spectrum: Array, setting: Setting, grid: AngleGrid, noise_var: Array) -> Array:
    """The spectrum at the strength that gives these pilots their power."""
    sensing = setting.problem.sensing
    spectrum = spectrum.astype(noise_var.dtype) * allowed_atoms(setting.coverage, grid)
    seen = (spectrum * sensing.atom_energies(grid)).sum() / jnp.maximum(sensing.size, 1)
    return (
        spectrum
        * jnp.maximum(1 - noise_var, 0.05)
        / jnp.maximum(seen, 1e-3 * spectrum.sum() + 1e-30)
    )


def _conditioned(
    spectrum: Array,
    setting: Setting,
    geometry: Geometry,
    atoms: Atoms,
    guess: Array,
    steps: int,
    seed: Array | int,
) -> tuple[Posterior, Array, Array]:
    grid, sensing = AngleGrid(geometry, atoms.oversampling), setting.problem.sensing
    # Chosen before the turn, after which entries look like beams.
    lagged = sensing.entrywise and geometry.shift_invariant
    route = by_lags(sensing, grid, atoms.turned) if lagged else None
    setting = _turned(setting, geometry) if atoms.turned else setting
    problem = setting.problem
    noise_var = jnp.maximum(
        jnp.where(setting.known, setting.noise_var, guess), 2 * least_noise(problem)
    )
    fitted = _fitted(spectrum, setting, grid, noise_var)
    start = no_solutions(problem)
    posterior = condition(fitted, noise_var, problem, grid, start, steps, seed, route=route)
    return posterior, fitted, noise_var


@stage
def tally(
    spectrum: Array,
    setting: Setting,
    geometry: Geometry,
    guess: Array,
    seed: Array,
    *,
    atoms: Atoms = _PLAIN,
) -> Tally:
    posterior, fitted, noise_var = _conditioned(
        spectrum, setting, geometry, atoms, guess, _LEARNING_STEPS, seed
    )
    sound = jnp.isfinite(posterior.error)
    found, expected = (
        jnp.where(sound, fitted * jnp.abs(part), 0)
        for part in (posterior.found, posterior.expected)
    )
    return Tally(
        found,
        expected,
        jnp.where(sound, jnp.minimum(noise_var * posterior.noise_ratio, 0.9), 0.1),
        jnp.where(sound, posterior.error, 1),
    )


@stage
def under_spectrum(
    spectrum: Array, setting: Setting, geometry: Geometry, guess: Array, *, atoms: Atoms = _PLAIN
) -> tuple[Candidate, Array]:
    """The posterior mean, and its `_divergence`. A channel that does not fit has infinite error."""

    def improve(_: Array, state: _State) -> _State:
        posterior, fitted, noise_var = _conditioned(
            spectrum, setting, geometry, atoms, state[0], LAST_STEPS, 0
        )
        candidate = as_candidate(posterior, noise_var)
        chance = 1.5 + 6 / jnp.sqrt(jnp.maximum(setting.problem.sensing.size, 1))
        # Unknown noise would absorb what does not fit, so noise beyond the guess counts as error.
        absorbed = ~setting.known * jnp.maximum(noise_var - 2 * guess, 0)
        error = candidate.error * jnp.maximum(posterior.surprise, 1) ** 2 + absorbed
        candidate = candidate._replace(error=jnp.where(posterior.surprise < chance, error, jnp.inf))
        learned = jnp.minimum(noise_var * posterior.noise_ratio, 0.9)
        return learned, candidate, _divergence(posterior, fitted)

    guess = jnp.asarray(guess, setting.scale.dtype)
    nothing = Candidate(
        jnp.zeros(geometry.matrix_shape, setting.problem.values.dtype), guess, guess, guess
    )
    rounds = jnp.where(setting.known, 1, _NOISE_ROUNDS)
    first = jnp.minimum(guess, 0.5), nothing, guess
    _, found, divergence = jax.lax.fori_loop(0, rounds, improve, first)
    if not atoms.turned:
        return found, divergence
    rx, tx = _turns(geometry, found.matrix)
    return found._replace(matrix=product(product(rx, found.matrix), tx)), divergence


def _divergence(posterior: Posterior, spectrum: Array) -> Array:
    """Itakura and Saito's, of the energies found from those expected, over the atoms in use.

    Rayleigh fading under the spectrum gives Euler's constant, 0.58. Fewer paths give more.
    """
    expected = jnp.abs(posterior.expected) + 1e-30
    weights, ratio = spectrum * expected, posterior.found / expected + 1e-9
    return total(weights * (ratio - 1 - jnp.log(ratio))) / (total(weights) + 1e-30)
