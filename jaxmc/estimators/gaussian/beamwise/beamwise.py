"""Sparse Bayesian learning over delays and Doppler shifts, apart in each beam.

A unitary change from elements to beams keeps the noise white, and leaves beams nearly
independent. The work then follows the pilots, and grows only in step with the band.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.across_beams import across_beams
from jaxmc.estimators.gaussian.beamwise.blocks import (
    Atoms,
    Plan,
    atoms_for,
    block_at,
    fits,
    joined,
    pilot_symbols,
    plans_for,
)
from jaxmc.estimators.gaussian.beamwise.posterior import Motion, Tally, posterior_of, tally_of
from jaxmc.estimators.gaussian.beamwise.samples import (
    Samples,
    at_elements,
    beam_axes,
    may_be_whole,
    samples_of,
)
from jaxmc.estimators.gaussian.beamwise.spectrum import first_spectrum, improved
from jaxmc.estimators.gaussian.beamwise.survey import Survey, survey_of
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.stages import one_of, stage
from jaxmc.link.checks import is_traced
from jaxmc.link.coverage import Gaps
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import AnyObservation
from jaxmc.prox.linalg import squared_modulus

ROUNDS = 6
# A round learns from this many blocks, and the next from others.
_LEARNING_BLOCKS = 8
# A series whose blocks would fill less of their samples than this is better solved whole.
_LEAST_FILLED = 0.25
_LITTLE = 0.1  # of the pilots' power

_Result = TypeVar("_Result")
_State = tuple[Array, Array, Array]  # the spectrum, the noise taken and the noise shown


class Pilots(NamedTuple):
    samples: Samples
    survey: Survey
    # The stated noise is replaced by the learned one up to this many times it: 0 to take it as is.
    doubt: Array


class Beams(NamedTuple):
    """A posterior at unit power."""

    mean: Array  # (snapshots, subcarriers, beams, streams)
    error: Array  # (snapshots, subcarriers, 1, streams)
    noise_var: Array  # that it was made with
    residual_var: Array  # the noise that the pilots show


@stage
def surveyed(observation: AnyObservation, known: Array, geometry: Geometry) -> tuple[Pilots, Array]:
    """One channel's pilots, and the number of their plan: one past the last if none suits."""
    samples = samples_of(observation, known, geometry)
    survey, suitable = survey_of(samples, geometry), []
    for plan in plans_for(samples):
        filled = is_grid(observation) or survey.density * plan.width >= _LEAST_FILLED * plan.rank
        suitable.append(fits(plan, survey, samples.pilots.shape[2]) & samples.whole & filled)
    return Pilots(samples, survey, 0 * samples.noise_var), jnp.argmax(jnp.array([*suitable, True]))


def beamwise_or(
    observation: AnyObservation,
    known: Array,
    geometry: Geometry,
    solve: Callable[[Pilots, Plan], _Result],
    otherwise: Callable[[], _Result],
) -> _Result:
    """`solve` if the pilots leave the beams apart, and else `otherwise`."""
    if not may_be_whole(observation, geometry):
        return otherwise()
    pilots, number = surveyed(observation, known, geometry)
    plans = plans_for(pilots.samples)
    if is_traced(number):
        ways: list[Any] = [functools.partial(solve, pilots, plan) for plan in plans]
        always = is_grid(observation) and plans and plans[-1].symbols == len(pilots.samples.used)
        return one_of(number, ways + [otherwise] * (not always))
    if int(number) == len(plans):
        return otherwise()
    return solve(pilots, plans[int(number)]._replace(symbols=max(int(pilots.survey.symbols), 1)))


class Solver(NamedTuple):
    """One channel's blocks, under any spectrum."""

    samples: Samples  # of the snapshots with pilots
    motion: Motion
    atoms: Atoms
    plan: Plan

    @classmethod
    def of(cls, samples: Samples, atoms: Atoms, plan: Plan) -> "Solver":
        times, kept = pilot_symbols(samples, plan)
        return cls(kept, Motion.of(times, atoms, len(samples.used)), atoms, plan)

    def tally(self, spectrum: Array, noise_var: Array, number: Array) -> Tally:
        """Over all blocks, or over those of this round, which are spread among the pilots."""
        samples, motion, atoms, plan = self
        starts = jnp.asarray(plan.starts(samples.used.shape[1]))
        if len(starts) > _LEARNING_BLOCKS:
            before = jnp.append(0, jnp.cumsum(samples.used.sum(axis=0)))
            counts = jnp.cumsum(before[starts + plan.width] - before[starts])
            turn = (0.5 + 0.618 * number) % 1  # the golden ratio never returns to a block soon
            shares = (jnp.arange(_LEARNING_BLOCKS) + turn) / _LEARNING_BLOCKS
            starts = starts[jnp.searchsorted(counts, shares * counts[-1])]

        def of_block(start: Array) -> Tally:
            return tally_of(spectrum, noise_var, block_at(start, samples, atoms, plan), motion)

        return jax.tree.map(lambda part: part.sum(axis=0), jax.lax.map(of_block, starts))

    def posterior(self, spectrum: Array, noise_var: Array) -> tuple[Array, Array]:
        samples, motion, atoms, plan = self
        starts = plan.starts(subcarriers := samples.used.shape[1])

        def of_block(start: Array) -> tuple[Array, Array]:
            block = block_at(start, samples, atoms, plan)
            mean, error = posterior_of(spectrum, noise_var, block, motion, atoms)
            return mean, samples.at_antennas(error)

        means, errors = jax.lax.map(of_block, jnp.asarray(starts))
        mean, error = joined(means, errors, starts, subcarriers)
        return mean.swapaxes(0, 1), error.swapaxes(0, 1)


def noise_taken(pilots: Pilots, shown: Array) -> Array:
    """The noise to work with, if the pilots show this much."""
    stated, known = pilots.samples.noise_var, pilots.samples.known
    # Much that is unexplained may be scattering, but a little is noise whatever was stated.
    hinted = jnp.where(shown < _LITTLE, shown, jnp.minimum(shown, pilots.doubt * stated))
    return jnp.where(known, jnp.where(pilots.doubt > 0, hinted, stated), shown)


def first_noise(pilots: Pilots) -> Array:
    return noise_taken(pilots, jnp.minimum(pilots.survey.floor, 0.5))


@stage
def learned(pilots: Pilots, geometry: Geometry, *, plan: Any = None, rounds: int = ROUNDS) -> Beams:
    """Learn the spectrum, and the noise unless it is known, and take the posterior."""
    samples, survey, _ = pilots
    solver = Solver.of(samples, atoms_for(plan, survey, samples, geometry), plan)
    noise_var = first_noise(pilots)

    def improve(state: _State, number: Array) -> tuple[_State, None]:
        spectrum, noise_var, *_ = state
        tally = solver.tally(spectrum, noise_var, number)
        spectrum = improved(spectrum, tally, beam_axes(samples, geometry), survey.symbols)
        return (spectrum, noise_taken(pilots, tally.noise_var), tally.noise_var), None

    first = first_spectrum(samples, noise_var, solver.atoms), noise_var, noise_var
    spectrum, noise_var, shown = jax.lax.scan(improve, first, jnp.arange(rounds))[0]
    mean, error = solver.posterior(spectrum, noise_var)
    if samples.beam_gains is not None:
        mean, error = across_beams(mean, error, samples.bases[0], geometry)
    return Beams(mean, error, noise_var, shown)


def unexplained(found: Beams, survey: Survey) -> Array:
    """The residual's power beyond white noise: a part of the channel that no atom reaches."""
    return jnp.maximum(found.residual_var - 2 * survey.floor, 0)


@stage
def deliver_beams(found: Beams, pilots: Pilots, geometry: Geometry) -> Outputs:
    """In the observation's units, with the error that the pilots cannot rule out."""
    samples, survey, _ = pilots
    error = found.error + unexplained(found, survey) + survey.late
    if found.mean.shape[3] > 1 and not geometry.tx._independent:
        error = jnp.broadcast_to(error.mean(axis=3, keepdims=True), error.shape)
    power = samples.at_antennas(squared_modulus(found.mean)).mean() + found.error.mean()
    error = geometry.as_channel(error.reshape(-1, error.shape[3]))
    nothing = jnp.zeros_like(power)
    return Outputs(
        at_elements(found.mean, samples, geometry),
        decibels(jnp.clip(error.mean() / (power + 1e-30), 1e-30, 2)),
        found.noise_var * samples.amplitude * samples.amplitude,
        gaps=Gaps(jnp.asarray(True), jnp.asarray(False), nothing, nothing + 1),
        error_var=error * samples.scale * samples.scale,
    )


def without_error_map(outputs: Outputs, observation: AnyObservation, geometry: Geometry) -> Outputs:
    """Another route's outputs in the structure of `deliver_beams`. NaN leaves the map open."""
    if not may_be_whole(observation, geometry):
        return outputs
    shape = *geometry.channel_shape[:-2], 1, geometry.tx.elements if is_grid(observation) else 1
    return outputs._replace(error_var=np.full(shape, np.nan, outputs.noise_var.dtype))
