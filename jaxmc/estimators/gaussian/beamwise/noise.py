"""The noise of a resource grid: a weight for each element, and a covariance for each block.

Both are learned from what the posterior leaves of the pilots.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.gaussian.beamwise.heard import Heard
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import BLOCK, is_grid
from jaxmc.prox.linalg import (
    adjoint,
    eigh,
    inverse_factor,
    peak,
    product,
    safe_sqrt,
    scaled,
    squared_modulus,
    total,
    totals,
)

# In nats beyond the best of all chances: what a value or a group must show to be set apart.
_APART = 14.0
_MODEL_ERROR = 3e-4  # of the channel's power: a fit misses this much at any SNR
_GEOMETRIC_TO_MEAN = 1.78  # for exponential energies
_NO_FADE = 25.0
_ABSENT = 0.25  # of the match that the same subcarriers have on another symbol
# White noise is kept up to this squared spread of the eigenvalues, and these deviations of chance.
_SPREAD, _CHANCE = 0.1, 5.0
_WINDOWS = 1, 3, 9  # blocks that may share a covariance, beside all of them
_SPAN = 1e-6  # single precision cannot factor eigenvalues that span more


class Received(NamedTuple):
    """What the antennas heard, on every subcarrier of the band."""

    values: Array  # (symbols, subcarriers, rx, columns), over `unit`
    pilots: Array  # (symbols, subcarriers, streams)
    used: Array
    unit: Array

    @classmethod
    def of(cls, heard: Heard, geometry: Geometry) -> "Received":
        observation = heard.observation
        dtype = jnp.result_type(observation.values, jnp.complex64)
        values = jnp.where(observation.mask, observation.values, 0).astype(dtype)
        values = heard.on_tones(values, geometry)
        used = heard.on_tones(observation.mask, geometry).any(axis=(2, 3))
        pilots = used[..., None].astype(dtype)
        if is_grid(observation):
            sent = heard.on_tones(observation.precoder, geometry, None)[..., 0]  # type: ignore[union-attr]
            pilots = jnp.where(used[..., None], sent, 0).astype(dtype)
        unit = peak(values.reshape(1, -1))
        return cls(scaled(values, 1 / unit), pilots, (pilots != 0).any(axis=2), unit)


class Noise(NamedTuple):
    """In the units of `Received`. None of it has a derivative."""

    weights: Array  # (symbols, subcarriers): the precision of each element; 0 leaves it out
    outliers: Array  # (symbols, subcarriers, rx): the values for which elements are left out
    lost: Array  # (symbols, subcarriers): those elements that hold none of their pilots
    covariance: Array  # (blocks or subcarriers, rx, rx)
    coloured: Array  # whether that counts
    learned: Array  # whether it came from the pilots
    loss: Array  # the factor by which the error grows, since few samples gave the covariance


class Explained(NamedTuple):
    """What a posterior makes of the pilots."""

    values: Array  # (symbols, subcarriers, rx), in the observation's units
    # Gives the residual the size of the noise, of which the fit took a part in each beam.
    inflation: Array


def on_each_tone(groups: Any, tones: int) -> Any:
    """From one for each block, or for each subcarrier, to the latter."""
    return groups if len(groups) == tones else groups[np.arange(tones) // BLOCK]


def _in_blocks(part: Array, width: int = BLOCK) -> Array:
    """From (symbols, subcarriers, ...) to (symbols, blocks, width, ...)."""
    padding = [(0, 0), (0, -part.shape[1] % width), *[(0, 0)] * (part.ndim - 2)]
    return jnp.pad(part, padding).reshape(len(part), -1, width, *part.shape[2:])


def _sums(part: Array) -> Array:
    return totals(_in_blocks(part), (2,))


def _spread_out(part: Array, tones: int) -> Array:
    return jnp.repeat(part, BLOCK, axis=1)[:, :tones]


def _with_neighbours(sums: Array) -> Array:
    padded = jnp.pad(sums, [(0, 0), (1, 1), *[(0, 0)] * (sums.ndim - 2)])
    return padded[:, :-2] + sums + padded[:, 2:]


@stage
def first_noise(heard: Heard, geometry: Geometry, with_faults: Any) -> Noise:
    """As it was stated. Runs of exact zeros were lost, unless the antenna has no other value."""
    values, _, used, unit = jax.lax.stop_gradient(Received.of(heard, geometry))
    (_, tones, rx, _), real = values.shape, unit.dtype
    zeros = used[..., None] & (values[..., 0] == 0) & with_faults
    zeros &= (values != 0).any(axis=(0, 1, 3))[None, None]
    counts = _sums(used.astype(real))[..., None]
    empty = (_sums(zeros.astype(real)) == counts) & (counts > 1)
    outliers = zeros & _spread_out(_with_neighbours(empty.astype(real)) > 0, tones)
    null = (zeros == used[..., None]).all(axis=(0, 2)) & (zeros.sum(axis=(0, 2)) > 3)
    outliers |= zeros & null[None, :, None]
    lost, blocks = outliers.any(axis=2), -(-tones // BLOCK)
    covariance = jnp.broadcast_to(jnp.eye(rx, dtype=values.dtype), (blocks, rx, rx))
    shape = jax.lax.stop_gradient(getattr(heard.observation, "noise_shape", None))
    if shape is not None:
        stated = heard.on_tones(heard.observation.noise_var, geometry, None)[0]
        variances = jax.lax.stop_gradient(safe_sqrt(stated.astype(real)) / unit) ** 2
        each = heard.on_tones(shape, geometry, None)[0].astype(values.dtype)
        covariance = scaled(each, variances.clip(1e-12, 1e6)[:, None, None])
        covariance = covariance if shape.shape[1] > 1 else covariance[::BLOCK]
    flags = jnp.asarray(shape is not None), jnp.asarray(False)
    return Noise((~lost).astype(real), outliers, lost, covariance, *flags, jnp.ones((), real))


@stage
def reweighted(
    noise: Noise, fit: Explained, heard: Heard, geometry: Geometry
) -> tuple[Noise, Array, Array]:
    """With the weights that a fit suggests. Then whether they are new, and if the rest is white."""
    received, evident = Received.of(heard, geometry), first_noise(heard, geometry, True)
    values, expected, residual, floor = _residual(received, fit)
    used, tones, real = received.used & ~evident.lost, values.shape[1], floor.dtype
    live = _live(values).sum()
    price = _APART + math.log(values.size)

    # A value stands out only if its neighbours do not, as they would beside an interferer.
    energies, shares = squared_modulus(residual), used.astype(real)[..., None]
    pools = (lambda x: x.sum(0, keepdims=True), _with_neighbours, lambda x: x.mean(keepdims=True))

    def standing_out(energies: Array) -> Array:
        logs, counts = _sums(shares * jnp.log(energies + floor)), _sums(shares)
        typical = [pool(logs) / (pool(counts) + 1e-9) for pool in pools]
        level = _GEOMETRIC_TO_MEAN * jnp.exp(jnp.maximum(jnp.maximum(*typical[:2]), typical[2]))
        return used[..., None] & (energies > price * _spread_out(level, tones))

    # A fit can take up most of a spur, which then stands out only in the values themselves.
    typical = total(shares * energies) / (total(shares) * live + 1)
    spurs = standing_out(squared_modulus(values)) & (energies > 4 * typical)
    outliers = standing_out(energies) | spurs

    def by_cell(terms: Array, chosen: Array) -> Array:
        return _sums(jnp.where(chosen, totals(terms, (2,)), 0))

    # Values that are likelier without the fit than with it hold no pilots.
    count, power, missed = (
        by_cell(x, used)
        for x in (jnp.ones_like(energies), *map(squared_modulus, (values, values - expected)))
    )
    absent = count * jnp.log((missed + count * floor + 1e-30) / (power + count * floor + 1e-30))
    absent = absent > price

    sound = used & ~outliers.any(axis=2)
    count = by_cell(jnp.ones_like(energies), sound)
    left, match = (
        by_cell(x, sound) / jnp.maximum(count, 1)
        for x in (energies + floor, (values * expected.conj()).real)
    )
    quietest = jnp.where(count > 0, left, jnp.inf).min(axis=0, keepdims=True)
    quietest = jnp.where(count > 0, quietest, 1)
    least = (count * left).sum(axis=1) / (count.sum(axis=1) + 1e-9)
    least = jnp.where(count.any(axis=1), least, jnp.inf).min()

    # So does a symbol that is louder than the others, and does not match them.
    louder = _nats_above((count * left).sum(axis=1) / (count.sum(axis=1) * least + 1e-30))
    best = (count * match.max(axis=0, keepdims=True)).sum(axis=1)
    unsent = (count.sum(axis=1) * louder > price) & ((count * match).sum(axis=1) < _ABSENT * best)
    # A symbol of noise alone could pass for a fade, but no fade is so deep on all antennas at once.
    sizes = used.sum(axis=1) * live + 1e-9
    signal = (totals(squared_modulus(values) * used[..., None], (1, 2)) / sizes - least).clip(0)
    at_most = signal + 2 * least / jnp.sqrt(sizes)
    unsent |= (signal < least) & (_NO_FADE * at_most < signal.max() * jnp.sqrt(live))
    lost = evident.lost | (used & (_spread_out(absent, tones) | unsent[:, None]))

    ratio = left / jnp.maximum(quietest, least)
    weights = jnp.where(count * _nats_above(ratio) > price, 1 / ratio.clip(1), 1)
    weights = jnp.where(lost | outliers.any(axis=2), 0, _spread_out(weights, tones))
    outliers = evident.outliers | outliers | (lost & ~evident.lost)[..., None]
    new = ((weights > 3 * noise.weights) | (3 * weights < noise.weights)) & received.used

    residual = scaled(residual, jnp.sqrt(used * weights)[..., None])
    white = _is_white(residual, used & (weights > 0), _live(values), floor, noise)
    return noise._replace(weights=weights, outliers=outliers, lost=lost), new.any(), white


def _nats_above(ratio: Array) -> Array:
    """For each value, the log-likelihood of a variance that is this many times the expected one."""
    return ratio.clip(1) - 1 - jnp.log(ratio.clip(1))


def _live(values: Array) -> Array:
    return (values != 0).any(axis=(0, 1))


def _residual(received: Received, fit: Explained) -> tuple[Array, Array, Array, Array]:
    """The values, the fit's, the noise that those leave, and the power that any fit misses."""
    values = received.values[..., 0]
    expected = scaled(fit.values, received.used[..., None] / received.unit)
    left = product((values - expected).reshape(-1, values.shape[2]), fit.inflation)
    power = total(squared_modulus(expected)) / jnp.maximum(received.used.sum() * len(left.T), 1)
    left = jnp.where(_live(values)[None], left, 0).reshape(values.shape)
    return values, expected, left, _MODEL_ERROR * power + 1e-20


def _scatter(residual: Array, width: int) -> Array:
    """The sum of r r^H in each group of subcarriers."""
    rows = _in_blocks(residual, width).swapaxes(0, 1)
    rows = rows.reshape(len(rows), -1, rows.shape[-1])
    return product(rows.mT, rows.conj())


def _is_white(residual: Array, used: Array, live: Array, floor: Array, noise: Noise) -> Array:
    """John's test of sphericity (Biometrika, 1971), in pairs of blocks and over the whole band."""

    def whitened() -> tuple[Array, Array]:
        whiteners = jax.vmap(inverse_factor)(noise.covariance)
        each = on_each_tone(whiteners, used.shape[1])
        gain = squared_modulus(whiteners).sum(axis=2).mean()
        return (each[None] * residual[:, :, None]).sum(axis=3), floor * gain

    residual, floor = jax.lax.cond(noise.coloured, whitened, lambda: (residual, floor))
    energies, antennas = totals(squared_modulus(residual), (2,)), jnp.maximum(live.sum(), 1)
    level = total(energies) / jnp.maximum(used.sum() * antennas, 1)
    unit = 1 / (level + floor)
    scatter = scaled(_scatter(residual, 2 * BLOCK), unit)
    counts = totals(_in_blocks(used.astype(unit.dtype), 2 * BLOCK), (0, 2))
    own, white = total((energies * unit) ** 2), jnp.asarray(True)
    for sums, count in (scatter, counts), (scatter.sum(axis=0), counts.sum()):
        pairs = jnp.maximum((count * (count - 1)).sum(), 1)
        spread = (total(squared_modulus(sums)) - own) / (pairs * antennas) - (level * unit) ** 2
        white &= spread < _SPREAD + _CHANCE * jnp.sqrt((2 + 4 / antennas) / pairs)
    return white


@stage
def with_covariance(noise: Noise, fit: Explained, heard: Heard, geometry: Geometry) -> Noise:
    """White noise, and in each block the eigenvalues of the residual that stand out of it.

    Blocks share their samples over the window that Akaike's criterion prefers.
    """
    received = Received.of(heard, geometry)
    values, _, residual, floor = _residual(received, fit)
    weights, live, rx = received.used * noise.weights, _live(values), values.shape[2]
    scatter = _scatter(scaled(residual, jnp.sqrt(weights)[..., None]), BLOCK)
    counts = _sums((weights > 0).astype(floor.dtype)).sum(axis=0)
    mean = jnp.trace(scatter.sum(axis=0)).real / jnp.maximum(counts.sum() * live.sum(), 1)
    apart = np.abs(np.subtract.outer(*[np.arange(len(counts))] * 2))

    def shared_by(width: Array) -> tuple[Array, ...]:
        near = (2 * apart < width).astype(floor.dtype)
        count = jnp.maximum(near @ counts, 1)
        pooled = product(near + 0j, scatter.reshape(len(near), -1)).reshape(scatter.shape)
        levels, vectors = jax.vmap(eigh)(scaled(pooled, 1 / count[:, None, None]))
        edge = (1.1 + jnp.sqrt(rx / count)[:, None]) ** 2  # just past Marchenko and Pastur's

        def lowered(_: Array, white: Array) -> Array:
            rest = counts[:, None] * (levels <= edge * (white + floor))
            dead = counts.sum() * (rx - live.sum())
            return jnp.maximum(
                (rest * levels).sum() / jnp.maximum(rest.sum() - dead, 1), floor / 30
            )

        white = jax.lax.fori_loop(0, 12, lowered, mean / 2)
        stands = levels > edge * (white + floor)
        kept = jnp.maximum(jnp.where(stands, levels, white), _SPAN * levels[:, -1:])
        own = (vectors.conj() * product(scatter, vectors)).real.sum(axis=1)
        prices = 2 * rx * stands * (counts / count)[:, None]
        cost = (counts[:, None] * jnp.log(kept) + own / kept + prices).sum()
        # Reed, Mallett and Brennan's loss, by which the same samples also flatter the covariance.
        losses = ((count + 1) / (count + 1 - stands.sum(axis=1)).clip(1)) ** 2
        weights = counts * kept.mean(axis=1)
        loss = (losses * weights).sum() / (weights.sum() + 1e-30)
        return (
            product(scaled(vectors, kept[:, None]), adjoint(vectors)),
            cost,
            prices.sum() > 0,
            loss,
        )

    each = jax.lax.map(shared_by, np.array([*_WINDOWS, 2 * len(counts)]))
    covariance, _, found, loss = (part[jnp.argmin(each[1])] for part in each)
    if len(noise.covariance) > len(covariance):
        covariance = on_each_tone(covariance, len(noise.covariance))
    return noise._replace(
        covariance=jnp.where(found | noise.learned, covariance, noise.covariance),
        coloured=noise.coloured | found,
        learned=found,
        loss=jnp.where(found, loss, 1),
    )
