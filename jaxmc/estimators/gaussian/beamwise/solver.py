"""The solver for pilots that every antenna hears: beam by beam, over delays and Doppler shifts.

A unitary change from elements to beams keeps the noise white, and leaves beams nearly
independent. The work then follows the pilots, and grows only in step with the band.
"""

from typing import NamedTuple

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
    joined,
    pilot_symbols,
)
from jaxmc.estimators.gaussian.beamwise.conditioning import Motion, posterior_of, tally_of
from jaxmc.estimators.gaussian.beamwise.samples import Samples, beam_axes
from jaxmc.estimators.gaussian.beamwise.survey import EARLY, Survey
from jaxmc.estimators.gaussian.model import RX, Posterior, Prior, Space, Tally, blurred
from jaxmc.link.geometry import Geometry
from jaxmc.prox.linalg import scaled, squared_modulus

# A round learns from this many blocks, and the next from others.
_LEARNING_BLOCKS = 8
# The first prior: the share of the delays over which power falls by e, and the deviation of the
# Doppler shift as a share of the fastest.
_DECAY, _SPEED = 0.12, 0.4


class Beamwise(NamedTuple):
    """A `Solver`. Its mean is (snapshots, subcarriers, beams, streams), and it has no memory."""

    samples: Samples
    survey: Survey
    atoms: Atoms
    geometry: Geometry
    plan: Plan

    @classmethod
    def of(cls, samples: Samples, survey: Survey, geometry: Geometry, plan: Plan) -> "Beamwise":
        return cls(samples, survey, atoms_for(plan, survey, samples, geometry), geometry, plan)

    @property
    def _starts(self) -> np.ndarray:
        return self.plan.starts(self.samples.used.shape[1])

    @property
    def space(self) -> Space:
        places, ends = (
            (self.atoms.dopplers, self.atoms.delays),
            beam_axes(self.samples, self.geometry),
        )
        lengths = len(self.samples.used), self.plan.width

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
        return Space(
            (*map(len, places), *counts),
            blur,
            (*spans, *counts),
            (1, 1, *(sum(axis.dimensions for axis in axes) for axes in ends)),
            self.samples.used.mean(dtype=places[0].dtype) / self.samples.pilots.shape[2],
            self.samples.values.shape[2] * self.samples.pilots.shape[2],
            looks=min(len(self._starts), _LEARNING_BLOCKS),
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
        heard = squared_modulus(samples.values).sum(axis=(0, 1)) / jnp.maximum(
            samples.used.sum(), 1
        )
        power = jnp.maximum(heard - noise_var, 0.05 * heard + 1e-12)
        return Prior(
            self.by_role(power[:, None, None, None] * jnp.asarray(shape, power.dtype)), noise_var
        ), None

    def tally(self, prior: Prior, memory: None, number: Array) -> tuple[Tally, None]:
        """Over all blocks, or over those of this round, which are spread among the pilots."""
        (samples, motion), plan, starts = self._heard(), self.plan, jnp.asarray(self._starts)
        if len(starts) > _LEARNING_BLOCKS:
            before = jnp.append(0, jnp.cumsum(samples.used.sum(axis=0)))
            counts = jnp.cumsum(before[starts + plan.width] - before[starts])
            turn = (0.5 + 0.618 * number) % 1  # the golden ratio never returns to a block soon
            shares = (jnp.arange(_LEARNING_BLOCKS) + turn) / _LEARNING_BLOCKS
            starts = starts[jnp.searchsorted(counts, shares * counts[-1])]
        spectrum = self.by_beam(prior.spectrum)

        def of_block(start: Array) -> Tally:
            block = block_at(start, samples, self.atoms, plan)
            return tally_of(spectrum, prior.noise_var, block, motion)

        found, expected, *sums = (part.sum(axis=0) for part in jax.lax.map(of_block, starts))
        return Tally(self.by_role(found), self.by_role(expected), *sums), None

    def posterior(self, prior: Prior, memory: None) -> Posterior:
        (samples, motion), starts, spectrum = (
            self._heard(),
            self._starts,
            self.by_beam(prior.spectrum),
        )

        def of_block(start: Array) -> tuple[Array, ...]:
            block = block_at(start, samples, self.atoms, self.plan)
            mean, error, *sums = posterior_of(spectrum, prior.noise_var, block, motion, self.atoms)
            return mean, samples.at_antennas(error), *sums, block.pilots * len(spectrum)

        means, errors, *sums = jax.lax.map(of_block, jnp.asarray(starts))
        mean, error = (
            x.swapaxes(0, 1) for x in joined(means, errors, starts, samples.used.shape[1])
        )
        log_determinant, misfit, counted = map(jnp.sum, sums)
        # Blocks overlap, so their figures are taken for each pilot.
        spread, surprise = (x / jnp.maximum(counted, 1) for x in (log_determinant, misfit + 1e-20))
        log_likelihood = -samples.used.sum() * len(spectrum) * (spread + jnp.log(surprise))
        if samples.pilots.shape[2] == 1:
            mean, error = self._towards_pilots(mean, error, prior.noise_var)
        if samples.beam_gains is not None:
            mean, error = across_beams(mean, error, samples.bases[0], self.geometry)
        return Posterior(mean, error, log_likelihood, surprise)

    def by_beam(self, spectrum: Array) -> Array:
        """As (beams, shifts, streams, delays). A series has a beam for each pair of directions."""
        apart = spectrum.reshape(*spectrum.shape[:2], self.samples.values.shape[2], -1)
        return apart.transpose(2, 0, 3, 1)

    def by_role(self, spectrum: Array) -> Array:
        apart = spectrum.transpose(1, 3, 0, 2)
        return apart.reshape(*apart.shape[:2], self.geometry.rx.elements, -1)

    def _heard(self) -> tuple[Samples, Motion]:
        """The snapshots with pilots."""
        times, kept = pilot_symbols(self.samples, self.plan)
        return kept, Motion.of(times, self.atoms, len(self.samples.used))

    def _towards_pilots(self, mean: Array, error: Array, noise_var: Array) -> tuple[Array, Array]:
        """What a beam leaves beyond the noise is channel, which its atoms or rounding missed."""
        values, pilots, used = self.samples[:3]
        left = values - mean[..., 0] * pilots
        level = squared_modulus(left).sum(axis=(0, 1)) / jnp.maximum(used.sum(), 1)
        kept, gain = (
            noise_var / jnp.maximum(level, noise_var + 1e-20),
            squared_modulus(pilots) + 1e-20,
        )
        mean += scaled(left * pilots.conj(), (1 - kept)[None, None] / gain)[..., None]
        return mean, jnp.minimum(
            error, (noise_var / gain)[..., None] + ~used[..., None, None] * error
        )
