"""The solver for pilots that every antenna hears: beam by beam, over delays and Doppler shifts.

A unitary change from elements to beams keeps the noise white, and leaves beams nearly
independent. The work then follows the pilots, and grows only in step with the band.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.across_beams import across_beams
from jaxmc.estimators.gaussian.beamwise.blocks import Atoms, Pattern, Pieces, Plan, atoms_for, turns
from jaxmc.estimators.gaussian.beamwise.conditioning import Waves, tally_of
from jaxmc.estimators.gaussian.beamwise.samples import Samples, beam_axes
from jaxmc.estimators.gaussian.beamwise.survey import EARLY, Pilots, Survey
from jaxmc.estimators.gaussian.beamwise.sweep import RUN, SweptBand, are_alike, swept
from jaxmc.estimators.gaussian.model import RX, Posterior, Prior, Space, Tally, blurred
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import BLOCK
from jaxmc.prox.linalg import scaled, squared_modulus

# The first prior: the share of the delays over which power falls by e, and the deviation of the
# Doppler shift as a share of the fastest.
_DECAY, _SPEED = 0.12, 0.4
# A drowned beam's noise over a quiet one's, and the most power of a beam over the mean.
_DROWNED, _STRONGEST_BEAM = 10.0, 6.0
NO_GROUPS = np.zeros(2, np.int32)


class Lessons(NamedTuple):
    """The few blocks that the spectrum is learned from, spread over the band."""

    values: Array
    patterns: Pattern  # of each block that differs from the one before
    runs: Array  # (blocks, blocks): for each of those, the blocks that have its pattern


class Beamwise(NamedTuple):
    """A `Solver`. Its mean is (snapshots, subcarriers, beams, streams), and it has no memory."""

    samples: Samples
    survey: Survey
    atoms: Atoms
    band: SweptBand
    lessons: Lessons
    geometry: Geometry
    plan: Plan

    @classmethod
    def of(
        cls,
        pilots: Pilots,
        geometry: Geometry,
        plan: Plan,
        groups: Array | np.ndarray = NO_GROUPS,
        atoms: Atoms | None = None,
    ) -> "Beamwise":
        """With `atoms` of its own, unless a site has some."""
        samples, survey = pilots
        pieces, streams = Pieces.of(samples, plan, jnp.asarray(groups)), samples.pilots.shape[2]
        if atoms is None:
            atoms, width = atoms_for(plan, survey, pieces, streams, geometry)
        else:
            width = plan.width_for(jnp.ptp(atoms.delays), streams)
        sent = samples.pilots * survey.sync.phases(samples.times, geometry.outer_shape[0])[:, None]
        values, sent = (
            jnp.pad(x, [(0, 0), (0, plan.width), (0, 0)]) for x in (samples.values, sent)
        )
        band = SweptBand(
            values,
            sent,
            turns(-np.arange(plan.width), survey.sync.timing),
            pieces.blocks(width, atoms, plan),
            Waves.of(samples.times, atoms, geometry.outer_shape[0], plan.width),
        )
        return cls(samples, survey, atoms, band, _lessons(band, samples, plan), geometry, plan)

    @property
    def allocated(self) -> Array:
        """(subcarriers, streams): on a grid, the blocks in which a stream has pilots."""
        sent = (self.samples.pilots != 0).any(axis=0)
        if not self.plan.grid:
            return jnp.ones_like(sent)
        blocks = jnp.pad(sent, [(0, -len(sent) % BLOCK), (0, 0)]).reshape(-1, BLOCK, len(sent.T))
        return jnp.repeat(blocks.any(axis=1), BLOCK, axis=0)[: len(sent)]

    @property
    def space(self) -> Space:
        samples, places = self.samples, (self.atoms.dopplers, self.atoms.delays)
        ends, real = beam_axes(samples, self.geometry), places[0].dtype
        lengths: Any = self.geometry.outer_shape[0], self.band.blocks.width.clip(1).astype(real)

        def blur(maps: Array, role: int, width: float) -> Array:
            if role >= RX:
                return blurred(maps, ends[role - RX], 1, role, width)
            apart = (places[role][:, None] - places[role][None]) * lengths[role] / width
            kernel = jnp.where(jnp.abs(apart) < 4, jnp.exp(-0.5 * apart**2), 0)
            along = jnp.tensordot(
                kernel / kernel.sum(1, keepdims=True), maps, (1, role + 1), precision="highest"
            )
            return jnp.moveaxis(along, 0, role + 1)

        counts = tuple(array.elements for array in self.geometry)
        spans = (jnp.maximum(jnp.ptp(x) * n, 1) for x, n in zip(places, lengths, strict=True))
        elements = lengths[0] * self.allocated.any(axis=1).sum().clip(1) * samples.pilots.shape[2]
        return Space(
            (*map(len, places), *counts),
            blur,
            (*spans, *counts),
            (1, 1, *(sum(axis.dimensions for axis in axes) for axes in ends)),
            (samples.used.sum() / elements).astype(real),
            samples.values.shape[2] * samples.pilots.shape[2],
            looks=self.lessons.runs.sum().clip(1).astype(real),
            places=places,
            polarized=self.geometry.rx.polarizations > 1,
        )

    def start(self) -> tuple[Prior, None]:
        """Each beam's power, spread as for a synchronised receiver and a user at any speed."""
        samples, shifts, delays = self.samples, len(self.atoms.dopplers), len(self.atoms.delays)
        late = ((np.arange(delays) + 0.5) / delays - EARLY) / _DECAY
        motion = np.exp(-0.5 * (np.linspace(-1, 1, shifts) / _SPEED) ** 2)
        shape = np.outer(motion, np.exp(-np.maximum(late, -3 * late)))
        shape = np.repeat(shape[None, :, None] / shape.sum(), samples.pilots.shape[2], axis=2)
        noise_var = jnp.where(samples.known, samples.noise_var, self.survey.floor).clip(1e-4, 0.9)
        heard = squared_modulus(samples.values).sum(axis=(0, 1)) / samples.used.sum().clip(1)
        power = jnp.maximum(heard - noise_var, 0.05 * heard + 1e-12)
        spectrum = power[:, None, None, None] * jnp.asarray(shape, power.dtype)
        return Prior(self.by_role(spectrum), noise_var), None

    def tally(self, prior: Prior, memory: None, number: Array) -> tuple[Tally, None]:
        spectrum, (values, patterns, runs) = self.by_beam(prior.spectrum), self.lessons
        held = self._held(spectrum)

        def of_run(run: tuple[Pattern, Array]) -> Tally:
            pattern, members = run[0], run[1].astype(spectrum.dtype)

            def solved() -> Tally:
                whole = scaled(values, members[None, None, None])
                return tally_of(
                    held, prior.noise_var, whole, members.sum(), pattern, self.band.waves
                )

            zero = jnp.zeros((), spectrum.dtype)
            nothing = Tally(jnp.zeros_like(spectrum), jnp.zeros_like(spectrum), zero, zero, zero)
            return jax.lax.cond(run[1].any(), solved, lambda: nothing)

        found, expected, *sums = (x.sum(axis=0) for x in jax.lax.map(of_run, (patterns, runs)))
        # Where every shift looks alike, each has its share of what they show together.
        shares, moves = spectrum / (spectrum.sum(1, keepdims=True) + 1e-37), self._moves
        found, expected = (
            self.by_role(jnp.where(moves, part, shares * part.sum(axis=1, keepdims=True)))
            for part in (found, expected)
        )
        return Tally(found, expected, *sums), None

    def posterior(self, prior: Prior, memory: None) -> Posterior:
        samples, spectrum = self.samples, self._held(self.by_beam(prior.spectrum))
        if samples.colour is not None:
            spectrum = self._bounded(spectrum, prior.noise_var)
        sums = swept(spectrum, prior.noise_var, self.band, samples, self.atoms, self.plan)
        mean, error, weights = (part[: samples.used.shape[1]] for part in sums[:3])
        shares = jnp.where(weights > 0, 1 / jnp.where(weights > 0, weights, 1), 0)
        offsets = self.survey.sync.phases(np.arange(mean.shape[1]), mean.shape[1])[None, :, None]
        unseen = samples.at_antennas(spectrum.sum(axis=(1, 3))[None, None])
        mean, error = (
            part.swapaxes(0, 1)
            for part in (scaled(mean, shares) * offsets, error * shares + unseen * (weights == 0))
        )
        # Blocks overlap, so their figures are taken for each pilot.
        spread, surprise, noise_alone = (sums.figures[1:] + 1e-20) / sums.figures[0].clip(1)
        pilots = samples.used.sum() * mean.shape[2]
        log_likelihood = -pilots * (spread + jnp.log(surprise / noise_alone))
        wanted = self.allocated.astype(error.dtype)[None, :, None]
        wanted /= wanted.mean() + 1e-20
        if samples.colour is not None:
            mean = across_beams(mean, error, wanted, samples.bases[0], self.geometry)
        at_pilots = mean[samples.times]
        if samples.pilots.shape[2] == 1 and samples.colour is None:
            mean, error = self._towards_pilots(mean, error, prior.noise_var)
        return Posterior(mean, error, log_likelihood, surprise, wanted, at_pilots)

    def by_beam(self, spectrum: Array) -> Array:
        """As (beams, shifts, streams, delays). A series has a beam for each pair of directions."""
        apart = spectrum.reshape(*spectrum.shape[:2], -1, self.samples.pilots.shape[2])
        return apart.transpose(2, 0, 3, 1)

    def by_role(self, spectrum: Array) -> Array:
        apart = spectrum.transpose(1, 3, 0, 2)
        return apart.reshape(*apart.shape[:2], min(len(spectrum), self.geometry.rx.elements), -1)

    @property
    def _moves(self) -> Array:
        return self.survey.sync.moves[None, None, :, None]

    def _held(self, spectrum: Array) -> Array:
        """A stream whose pilots show no motion keeps its channel."""
        at_rest = np.arange(spectrum.shape[1]) == spectrum.shape[1] // 2
        still = spectrum.sum(axis=1, keepdims=True) * at_rest[None, :, None, None]
        return jnp.where(self._moves, spectrum, still)

    def _bounded(self, spectrum: Array, noise_var: Array) -> Array:
        """A beam that is drowned in noise holds no more than the quiet ones, unless it shows more.

        Its spectrum is learned at the level of its noise, which would make it the largest.
        """
        samples, count = self.samples, self.samples.used.sum().clip(1).astype(spectrum.dtype)
        assert samples.colour is not None
        gains, powers = samples.colour.gains, spectrum.sum(axis=(1, 2, 3)) / spectrum.shape[2]
        if len(powers) < len(gains):
            return spectrum
        quiet = _DROWNED * gains[None] < gains[:, None]
        rest = (quiet * (gains * powers)[None]).sum(axis=1) / gains
        rest *= jnp.maximum(_STRONGEST_BEAM / quiet.sum(axis=1).clip(1), 1)
        heard = squared_modulus(samples.values).sum(axis=(0, 1)) / count
        most = jnp.maximum(rest, heard - noise_var * (1 + 4 / jnp.sqrt(count)))
        shares = jnp.where(quiet.any(axis=1), (most / (powers + 1e-30)).clip(max=1), 1)
        return spectrum * jax.lax.stop_gradient(shares)[:, None, None, None]

    def _towards_pilots(self, mean: Array, error: Array, noise_var: Array) -> tuple[Array, Array]:
        """What a beam leaves beyond the noise is channel, which its atoms or rounding missed."""
        values, pilots, used, times = self.samples[:4]
        left = values - mean[times, ..., 0] * pilots
        level = squared_modulus(left).sum(axis=(0, 1)) / jnp.maximum(used.sum(), 1)
        kept, gain = noise_var / jnp.maximum(level, noise_var + 1e-20), squared_modulus(pilots)
        change = scaled(left * pilots.conj(), (1 - kept)[None, None] / (gain + 1e-20))
        most = jnp.where(used[..., None], noise_var / (gain + 1e-20), jnp.inf)[..., None]
        mean = mean.at[times].add(change[..., None], unique_indices=True)
        return mean, error.at[times].set(jnp.minimum(error[times], most), unique_indices=True)


def _lessons(band: SweptBand, samples: Samples, plan: Plan) -> Lessons:
    starts, lengths = band.blocks[:2]
    before = jnp.append(0, jnp.cumsum(samples.used.sum(axis=0)))
    ranks = jnp.cumsum(before[starts + lengths] > before[starts])
    most = min(RUN, len(starts))
    wanted = jnp.arange(most) * jnp.maximum(ranks[-1], most) // most + 1
    numbers = (ranks[None] < wanted[:, None]).sum(axis=1)
    pilots, real = band.pilots_of(numbers), numbers < len(starts)
    leads = real & ~are_alike(pilots, jnp.roll(pilots, 1, axis=0)).at[0].set(False)
    run = jnp.cumsum(leads)

    def pattern_of(block: tuple[Array, Array]) -> Pattern:
        def found() -> Pattern:
            return Pattern.of(block[0], band.waves.along, plan.rank)

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(found))
        return jax.lax.cond(block[1], found, lambda: nothing)

    runs = leads[:, None] & real[None] & (run[:, None] == run[None])
    return Lessons(band.values_of(numbers), jax.lax.map(pattern_of, (pilots, leads)), runs)
