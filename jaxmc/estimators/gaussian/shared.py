"""One channel under a spectrum that many share. Only its strength and its noise are its own."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.blocks import Atoms
from jaxmc.estimators.gaussian.beamwise.samples import in_bases
from jaxmc.estimators.gaussian.beamwise.solver import Beamwise
from jaxmc.estimators.gaussian.beamwise.survey import Pilots
from jaxmc.estimators.gaussian.covariance import by_lags
from jaxmc.estimators.gaussian.gaussian import BeamPosterior, as_beams, as_candidate
from jaxmc.estimators.gaussian.joint import OVERSAMPLING, Joint, capacities_for
from jaxmc.estimators.gaussian.loop import Inference, unrolled
from jaxmc.estimators.gaussian.model import Prior, Solver, Tally
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage, when
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.observation import ArrayField
from jaxmc.prox.linalg import product, total

FIRST_NOISE, _NOISE_ROUNDS = 0.1, 4
_OFFSET_BEYOND_MOTION = 0.02  # in cycles a symbol


class Fineness(NamedTuple):
    """What a shared spectrum is a spectrum of, for the joint solver."""

    oversampling: int = OVERSAMPLING
    turned: bool = False  # polarisations by 45 degrees


class SiteBasis(NamedTuple):
    """The same for the solver that goes beam by beam."""

    delays: ArrayField
    dopplers: ArrayField
    rx_beams: ArrayField  # unitary, from the elements to the beams
    tx_beams: ArrayField


def can_turn(geometry: Geometry) -> bool:
    return geometry.polarizations > 1 and geometry.matrices == 1 and geometry == geometry.perfect()


def _turns(geometry: Geometry, like: Array) -> list[Array]:
    """For each end, the matrix from its two polarisations to their sum and difference, and back.

    Slanted elements share most of their fading, which only the turned ones tell apart.
    """
    mixing = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    factors = (
        [mixing if a.polarizations > 1 else np.eye(a.count) for a in s.axes] for s in geometry.sides
    )
    return [jnp.asarray(functools.reduce(np.kron, parts), like.dtype) for parts in factors]


def _joint(
    spectrum: Array, setting: Setting, geometry: Geometry, guess: Any, how: Any, seed: Any = 0
) -> tuple[Joint, Prior]:
    """The solver, and the spectrum at the strength that gives these pilots their power."""
    (oversampling, turned), capacities = how
    grid, (values, sensing, _) = AngleGrid(geometry, oversampling), setting.problem
    # Chosen before the turn, after which entries look like beams.
    lagged = sensing.entrywise and geometry.shift_invariant
    gram = by_lags(sensing, grid, turned) if lagged else None
    if turned:
        sensing = sensing.mixed(*_turns(geometry, values))
        setting = setting._replace(problem=setting.problem._replace(sensing=sensing))
    solver = Joint(setting, grid, capacities, gram, seed)
    noise_var, space = jnp.where(setting.known, setting.noise_var, guess), solver.space
    spectrum = spectrum.astype(noise_var.dtype).reshape(space.shape) * space.allowed
    seen = total(spectrum.ravel() * sensing.atom_energies(grid)) / setting.pilots
    seen = jnp.maximum(seen, 1e-3 * total(spectrum) + 1e-30)
    return solver, Prior(spectrum * jnp.maximum(1 - noise_var, 0.05) / seen, noise_var)


def _beamwise(
    spectrum: Array,
    layout: SiteBasis,
    pilots: Pilots,
    geometry: Geometry,
    noise_var: Any,
    plan: Any,
) -> tuple[Beamwise, Prior]:
    real = pilots.samples.scale.dtype
    atoms = Atoms(*(part.astype(real) for part in layout[:2]))
    samples = in_bases(pilots.samples, layout[2:], geometry)
    # A site's delays count from the receiver's timing, and its Doppler shifts hold its motion.
    sync = pilots.survey.sync
    offset = sync.offset * (jnp.abs(sync.offset) > _OFFSET_BEYOND_MOTION)
    survey = pilots.survey._replace(sync=sync._replace(timing=0 * sync.timing, offset=offset))
    solver = Beamwise.of(Pilots(samples, survey), geometry, plan, atoms=atoms)
    return solver, Prior(solver.by_role(spectrum.astype(real)), noise_var)


def _strengths(tally: Tally, streams: bool) -> Array:
    """MacKay's factor for the whole spectrum, or for each stream's."""
    found, expected = (x.sum((0, 1, 2, 3)[: 4 - streams], keepdims=True) + 1e-12 for x in tally[:2])
    return found / expected


def _fitted(solver: Solver, prior: Prior, known: Any, streams: bool, rounds: int) -> Inference:
    def update(_: Array, prior: Prior, tally: Tally) -> tuple[Prior, None]:
        noise_var = jnp.where(known, prior.noise_var, jnp.minimum(tally.noise_var, 0.9))
        return Prior(prior.spectrum * _strengths(tally, streams), noise_var), None

    prior, memory, tally, *_ = unrolled(solver, prior, solver.start()[1], update, rounds)
    posterior = solver.posterior(prior, memory)
    # Pilots that surprise the spectrum have a part that it lacks.
    error = posterior.error * jnp.maximum(posterior.surprise, 1) ** 2
    return Inference(posterior._replace(error=error), prior, tally, memory, prior.noise_var)


def _how(setting: Setting, geometry: Geometry, fineness: Fineness) -> Any:
    grid = AngleGrid(geometry, fineness.oversampling)
    return fineness, capacities_for(setting.problem.sensing, grid)


def under_spectrum(
    spectrum: Array, setting: Setting, geometry: Geometry, fineness: Fineness
) -> tuple[Candidate, Array]:
    """The posterior, and how unlike the spectrum the channel is.

    That is Itakura and Saito's divergence of the energies found from those expected, over the atoms
    in use. Rayleigh fading under the spectrum gives Euler's constant, 0.58. Fewer paths give more.
    """
    how = _how(setting, geometry, fineness)
    solve = functools.partial(_under_spectrum, spectrum, setting, geometry, how=how)
    return when(setting.known, solve, lambda: solve(rounds=_NOISE_ROUNDS))


@stage
def _under_spectrum(
    spectrum: Array, setting: Setting, geometry: Geometry, *, how: Any = None, rounds: int = 1
) -> tuple[Candidate, Array]:
    solver, prior = _joint(spectrum, setting, geometry, FIRST_NOISE, how)
    inference = _fitted(solver, prior, setting.known, False, rounds)
    found, (energies, expected, *_) = as_candidate(inference, setting.stated), inference.tally
    ratio = energies / (expected + 1e-30) + 1e-9
    divergence = total(expected * (ratio - 1 - jnp.log(ratio))) / (total(expected) + 1e-30)
    if how[0].turned:
        rx, tx = _turns(geometry, found.matrix)
        found = found._replace(matrix=product(product(rx, found.matrix), tx))
    return found, divergence


@stage
def under_beams(
    spectrum: Array,
    layout: SiteBasis,
    pilots: Pilots,
    noise_var: Array,
    geometry: Geometry,
    *,
    plan: Any = None,
) -> BeamPosterior:
    """In this noise, which is in the observation's units."""
    unit = 1 / jnp.where(pilots.samples.amplitude > 0, pilots.samples.amplitude, 1)
    solver, prior = _beamwise(spectrum, layout, pilots, geometry, noise_var * unit * unit, plan)
    return as_beams(_fitted(solver, prior, True, pilots.samples.pilots.shape[2] > 1, 2), solver)


class Lesson(NamedTuple):
    """What one channel says of a shared spectrum, and what it has of its own."""

    found: Array
    expected: Array
    noise_var: Array
    strengths: Any = 1.0  # of its streams, over those that it was tried with


def joint_lesson(
    spectrum: Any, setting: Setting, geometry: Geometry, fineness: Fineness, guess: Any, seed: Any
) -> Lesson:
    how = _how(setting, geometry, fineness)
    return _joint_lesson(spectrum, setting, geometry, guess, seed, how=how)


@stage
def _joint_lesson(
    spectrum: Array, setting: Setting, geometry: Geometry, guess: Any, seed: Any, *, how: Any = None
) -> Lesson:
    solver, prior = _joint(spectrum, setting, geometry, guess, how, seed)
    tally = solver.tally(prior, solver.start()[1], jnp.zeros_like(seed))[0]
    return _if_sound(Lesson(tally.found.ravel(), tally.expected.ravel(), tally.noise_var))


@stage
def beamwise_lesson(
    spectrum: Array,
    layout: SiteBasis,
    pilots: Pilots,
    geometry: Geometry,
    guess: Any,
    seed: Any,
    *,
    plan: Any = None,
) -> Lesson:
    solver, prior = _beamwise(spectrum, layout, pilots, geometry, guess, plan)
    tally = solver.tally(prior, None, seed)[0]
    change = _strengths(tally, pilots.samples.pilots.shape[2] > 1)
    maps = solver.by_beam(tally.found / change), solver.by_beam(tally.expected)
    return _if_sound(Lesson(*maps, tally.noise_var, change.reshape(-1, 1)))


def _if_sound(lesson: Lesson) -> Lesson:
    """Rounding may have made one channel's K indefinite, which must not spoil the others."""
    sound, nothing = jnp.isfinite(lesson.noise_var), Lesson(0, 0, FIRST_NOISE)  # type: ignore[arg-type]
    lesson = lesson._replace(noise_var=jnp.minimum(lesson.noise_var, 0.9))
    return Lesson(*(jnp.where(sound, *pair) for pair in zip(lesson, nothing, strict=True)))
