"""The posterior of a whole band: its blocks, solved in runs that share their pilots, and joined."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.forward import differentiated_as
from jaxmc.estimators.gaussian.beamwise.blocks import Atoms, Blocks, Pattern, Plan, cut, turns
from jaxmc.estimators.gaussian.beamwise.conditioning import Waves, conditioned
from jaxmc.estimators.gaussian.beamwise.noise import on_each_tone
from jaxmc.estimators.gaussian.beamwise.samples import Samples
from jaxmc.prox.linalg import product, scaled, squared_modulus

RUN = 8  # blocks that are solved at once
# The error is measured on channels drawn from the prior: about this many beams of them in all.
_DRAWN_BEAMS, _FEWEST_DRAWS, _MOST_DRAWS = 64, 4, 16


class SweptBand(NamedTuple):
    """The samples, padded by a block's width, with each stream's offset in its pilots."""

    values: Array
    pilots: Array
    ramps: Array  # (width, streams): each stream's timing, from the start of a block
    blocks: Blocks
    waves: Waves

    def pilots_of(self, numbers: Array) -> Array:
        """(blocks, symbols, width, streams)."""
        return self._cut(self.pilots, numbers) * self.ramps[None, None]

    def values_of(self, numbers: Array) -> Array:
        """(symbols, width, beams, blocks)."""
        return jnp.moveaxis(self._cut(self.values, numbers), 0, -1)

    def _cut(self, part: Array, numbers: Array) -> Array:
        starts, lengths = (x.at[numbers].get(mode="fill", fill_value=0) for x in self.blocks[:2])
        return jax.vmap(cut, (None, 0, 0, None))(part, starts, lengths, len(self.ramps))


def _are_alike(pilots: Array, others: Array) -> Array:
    return (squared_modulus(pilots - others) < 1e-9).reshape(len(pilots), -1).all(axis=1)


# A derivative in the pilots differs from block to block, however alike they are.
are_alike = differentiated_as(_are_alike, lambda pilots, _: jnp.zeros(len(pilots), bool))


class Swept(NamedTuple):
    """Sums over the blocks. Those along the band are weighted: the surer block leads."""

    mean: Array  # (subcarriers, snapshots, beams, streams)
    error: Array  # (subcarriers, snapshots, antennas or 1, streams)
    weights: Array  # (subcarriers, 1, 1, streams)
    figures: Array  # the pilots, and the last three of `Conditioned`


def swept(
    spectrum: Array, noise_var: Array, band: SweptBand, samples: Samples, atoms: Atoms, plan: Plan
) -> Swept:
    sweep = functools.partial(_swept, plan=plan)
    followed = functools.partial(sweep, followed=True)
    return differentiated_as(sweep, followed)(spectrum, noise_var, band, samples, atoms)


def _swept(
    spectrum: Array,
    noise_var: Array,
    band: SweptBand,
    samples: Samples,
    atoms: Atoms,
    plan: Plan,
    followed: bool = False,
) -> Swept:
    """If `followed`, one block at a time in a loop of fixed length, which `grad` can reverse."""
    (starts, lengths, count, _), waves, real = band.blocks, band.waves, noise_var.dtype
    (_, padded, beams), streams, width = band.values.shape, band.pilots.shape[2], plan.width
    whiteners = samples.colour and samples.colour.whiteners
    run = 1 if followed or whiteners is not None else min(RUN, len(starts))
    draws = min(max(_DRAWN_BEAMS // len(spectrum), _FEWEST_DRAWS), _MOST_DRAWS)
    snapshots, points = len(waves.in_time), min(width, max(plan.rank, 2))

    def over_time(gains: Array) -> Array:
        """From (beams, shifts, columns, atoms) to (columns, snapshots, beams, streams, delays)."""
        rows = product(waves.in_time, gains.swapaxes(0, 1).reshape(gains.shape[1], -1))
        return jnp.moveaxis(rows.reshape(snapshots, len(gains), gains.shape[2], streams, -1), 2, 0)

    def error_of(errors: Array, length: Array) -> Array:
        """It is smooth, so it is found on a few subcarriers and interpolated."""
        step = (length - 1).clip(1).astype(real) / max(points - 1, 1)
        along = turns(-step * jnp.arange(points, dtype=real), atoms.delays)
        if whiteners is not None:
            errors = product(samples.bases[0].T, errors.reshape(beams, -1)).reshape(errors.shape)
        errors = over_time(errors)
        sizes = squared_modulus(product(along, errors.reshape(-1, errors.shape[-1]).T))
        sizes = sizes.reshape(points, *errors.shape[:-1]).mean(axis=1)
        sizes = samples.at_antennas(sizes) if whiteners is None else sizes
        places = (jnp.arange(width, dtype=real) / step).clip(max=points - 1)
        shares = (1 - jnp.abs(places[:, None] - jnp.arange(points, dtype=real)[None])).clip(0)
        return product(shares, sizes.reshape(points, -1)).reshape(width, *sizes.shape[1:])

    def solve(state: tuple[Array, Swept]) -> tuple[Array, Swept]:
        first, sums = state
        numbers = first + jnp.arange(run, dtype=jnp.int32)
        pilots = band.pilots_of(numbers)
        alike = _are_alike(pilots, pilots[:1]) & (numbers < count)
        taken = jnp.cumprod(alike & (lengths[numbers] == lengths[first]), dtype=jnp.int32)
        pattern = Pattern.of(pilots[0], waves.along, plan.rank, whiteners is not None)
        values, own = scaled(band.values_of(numbers), taken[None, None, None].astype(real)), None
        if whiteners is not None:
            groups = on_each_tone(jnp.arange(len(whiteners)), padded - width)
            own = whiteners[groups.at[starts[first] + jnp.arange(width)].get(mode="clip")]
        means, errors, spread, *misfits = conditioned(
            spectrum, noise_var, values, pattern, waves, own, draws
        )
        means, error = over_time(means), error_of(errors, lengths[first])
        weights = (1e-4 / (jax.lax.stop_gradient(error).mean((1, 2), keepdims=True) + 1e-9)) ** 2
        weights *= (jnp.arange(width) < lengths[first])[:, None, None, None]
        ramps = scaled(band.ramps[:, None, None], weights)

        def add(number: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            mean = product(waves.along, means[number].reshape(-1, means.shape[-1]).T)
            parts = mean.reshape(width, *means.shape[1:-1]) * ramps, error * weights, weights
            start = starts[first + number]
            return tuple(
                jax.lax.dynamic_update_slice_in_dim(
                    whole, part + jax.lax.dynamic_slice_in_dim(whole, start, width), start, 0
                )
                for whole, part in zip(sums, parts, strict=True)
            )

        blocks = taken.sum(dtype=jnp.int32) if run > 1 else 1
        mean, error, weights = jax.lax.fori_loop(0, blocks, add, sums[:3])
        figures = jnp.stack(
            [blocks * beams * pattern.heard.astype(real), blocks * spread, *misfits]
        )
        return first + blocks, Swept(mean, error, weights, sums.figures + figures)

    empty = Swept(
        jnp.zeros((padded, snapshots, beams, streams), band.values.dtype),
        jnp.zeros((padded, snapshots, 1 if whiteners is None else beams, streams), real),
        jnp.zeros((padded, 1, 1, streams), real),
        jnp.zeros(4, real),
    )
    if not followed:
        start: Any = np.int32(0), empty
        return jax.lax.while_loop(lambda state: state[0] < count, solve, start)[1]

    @jax.checkpoint
    def if_any(sums: Swept, number: Array) -> tuple[Swept, None]:
        return jax.lax.cond(number < count, lambda: solve((number, sums))[1], lambda: sums), None

    return jax.lax.scan(if_any, empty, np.arange(len(starts), dtype=np.int32))[0]
