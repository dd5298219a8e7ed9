"""`auto` on a resource grid: the posterior, and the noise that it leaves, in turn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.findings import Finding, flags_of
from jaxmc.estimators.gaussian.beamwise.blocks import Plan
from jaxmc.estimators.gaussian.beamwise.heard import Heard
from jaxmc.estimators.gaussian.beamwise.noise import (
    Explained,
    Noise,
    Received,
    first_noise,
    on_each_tone,
    reweighted,
    with_covariance,
)
from jaxmc.estimators.gaussian.gaussian import BeamPosterior, by_beams
from jaxmc.estimators.networks.perceptron import Weights
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.stages import at_hand, repeat, stage, when
from jaxmc.link.geometry import Geometry
from jaxmc.prox.linalg import energy, inverse_factor, scaled, squared_modulus, total, totals

_MOST_PASSES = 4
_NOISY = 10.0  # an antenna's own noise over the quietest one's
_DEAD, _NO_FADE = 0.01, 14.0  # its signal over the mean, and the nats against a fade that deep
_UNHEARD = 0.6  # an NMSE
_SHARED = 0.06  # the squared correlation of two antennas' noise


class SlotReport(NamedTuple):
    beams: BeamPosterior
    first_evidence: Array  # of the pilots as they are, before any noise was learned
    flags: Array
    outliers: Array
    null_tones: Array
    dead: Array  # for each antenna
    noise_shape: Array | None  # (subcarriers, rx, rx), over the noise variance


def _last_pass(
    weights: Weights, heard: Heard, groups: Any, geometry: Geometry, plan: Plan
) -> tuple[BeamPosterior, Noise, Array]:
    """Its posterior and its noise, and the evidence of the first."""

    def attempt(state: tuple[Noise, Any, Any]) -> tuple[Any, ...]:
        noise, passes, first = state
        beams = _under(noise, weights, heard, groups, geometry, plan)

        def shared_fit(noise: Noise) -> Explained | None:
            # A beam with a spectrum of its own takes a fault for channel. One for all cannot.
            return by_beams(None, heard, noise, groups, geometry, plan=plan).fit

        drowned = at_hand(beams.drowned) & ~at_hand(noise.coloured)
        fit = when(drowned, lambda: shared_fit(noise), lambda: beams.fit)
        following, new, white = reweighted(noise, fit, heard, geometry)
        # Values that were not yet left out have spoilt the first residual.
        new, white = at_hand((new, white))
        stale = ~white | at_hand(beams.drowned) | (new & at_hand(noise.learned))
        recolour = stale & ~(new & (passes == 0))

        def recoloured() -> Noise:
            fit = when(noise.coloured, lambda: beams.fit, lambda: shared_fit(following))
            return with_covariance(following, fit, heard, geometry)

        more = when(recolour, recoloured, lambda: following)
        first = when(passes == 0, lambda: beams.evidence, lambda: first)
        return (
            beams,
            noise,
            new | (recolour & at_hand(more.learned)),
            (more, passes + 1, first),
        )

    noise = first_noise(heard, geometry, np.True_)
    start = noise, np.int32(0), np.zeros((), noise.weights.dtype)
    beams, noise, _, (*_, first) = repeat(attempt, start, lambda last: last[2:], _MOST_PASSES)
    return beams, noise, first


def _under(
    noise: Noise, weights: Weights, heard: Heard, groups: Any, geometry: Geometry, plan: Plan
) -> BeamPosterior:
    def posterior(coloured: bool) -> BeamPosterior:
        return by_beams(weights, heard, noise, groups, geometry, plan=plan, coloured=coloured)

    stated = heard.observation.noise_shape is not None  # type: ignore[union-attr]
    return when(stated or noise.coloured, lambda: posterior(True), lambda: posterior(False))


def followed_slot(
    heard: Heard, plan: Plan, weights: Weights, groups: Any, geometry: Geometry
) -> Outputs:
    """For a derivative, which holds the noise that was learned. A series learns none."""
    if not plan.grid:
        return by_beams(weights, heard, None, groups, geometry, plan=plan).outputs
    noise = _last_pass(*jax.lax.stop_gradient((weights, heard)), groups, geometry, plan)[1]
    return _under(noise, weights, heard, groups, geometry, plan).outputs


def slot_of(
    weights: Weights, heard: Heard, groups: Any, geometry: Geometry, plan: Plan, with_noise: bool
) -> SlotReport:
    beams, noise, first = _last_pass(weights, heard, groups, geometry, plan)
    figures = beams.outputs.noise_var, beams.nmse, beams.freedom
    unheard, *found = _found(noise, beams.fit, *figures, heard, geometry, whole=with_noise)
    outputs = beams.outputs
    error_var = when(
        at_hand(unheard) > 0, lambda: outputs.error_var + unheard, lambda: outputs.error_var
    )
    return SlotReport(beams._replace(outputs=outputs._replace(error_var=error_var)), first, *found)


@stage
def _found(
    noise: Noise,
    fit: Explained,
    noise_var: Array,
    nmse: Array,
    freedom: Array,
    heard: Heard,
    geometry: Geometry,
    *,
    whole: bool = False,
) -> tuple[Any, ...]:
    """The power of a channel that the pilots missed, and then the last fields of a `SlotReport`."""
    values, pilots, used, unit = Received.of(heard, geometry)
    tones, rx = values.shape[1:3]
    dropped, count = used & (noise.weights == 0), jnp.maximum(used.sum(), 1)
    # A tone on which one value of one antenna stands out holds an outlier.
    null = (dropped == used).all(axis=0) & (noise.outliers.sum(axis=(0, 2)) > max(rx // 2, 1))
    unsent = (noise.lost == used).all(axis=1) & used.any(axis=1)
    rest = dropped & ~null[None] & ~unsent[:, None]

    expected = scaled(fit.values, used[..., None] / unit)
    signal = totals(squared_modulus(expected), (0, 1)) + 1e-30
    faint = signal / signal.mean()
    dead = (faint < _DEAD) & (-freedom / 2 * jnp.log(faint) > _NO_FADE)
    dead |= ~(values != 0).any(axis=(0, 1, 3))
    stated = heard.known * jnp.sqrt(heard.observation.noise_var.mean()) / unit
    power = totals(squared_modulus(values), (0, 1, 2, 3)) / (count * rx)
    bursts = (used & (noise.weights > 0) & (noise.weights < 1)).any()
    noisy, interference, clipped = jax.lax.cond(
        noise.learned | bursts,
        lambda: (*_sources(noise, used), _compressed(values[..., 0], expected, used & ~dropped)),
        lambda: (jnp.zeros(rx, bool), False, False),
    )
    mismatch = (nmse > _UNHEARD) & (power > 1.5 * stated**2)
    found = {
        Finding.INTERFERENCE: (interference | bursts) & ~clipped,
        Finding.NOISY_ANTENNA: noisy.any() & ~clipped,
        Finding.CLIPPED: clipped,
        Finding.OUTLIERS: (rest & ~noise.lost).any(),
        Finding.LOST: (rest & noise.lost).any(),
        Finding.UNSENT_SYMBOL: unsent.any(),
        Finding.DEAD_RX: dead.any(),
    }
    flags = flags_of(
        {name: x & ~mismatch for name, x in found.items()} | {Finding.MISMATCH: mismatch}
    )

    assert geometry.band is not None
    rows = np.array(geometry.band.rows) if geometry.band.rows else slice(None)
    outliers = jnp.zeros((*geometry.channel_shape[:-1], 1), bool)
    outliers = outliers.at[heard.times].set(noise.outliers[:, rows, :, None], unique_indices=True)
    shape = None
    if whole:
        level = (jnp.sqrt(noise_var) / unit) ** 2 + 1e-30
        covariance = on_each_tone(noise.covariance, tones)
        shape = jnp.where(noise.coloured, scaled(covariance, 1 / level), jnp.eye(rx)[None])
        kept = used & ~dropped
        louder = (kept / jnp.where(kept, noise.weights, 1)).sum(axis=0) / kept.sum(axis=0).clip(1)
        shape = scaled(shape, louder.clip(1)[:, None, None]).astype(values.dtype)[rows]
    sent = totals(squared_modulus(pilots), (0, 1, 2)) / count + 1e-30
    unheard = mismatch * (power - stated**2) / sent * unit * unit
    return unheard, flags, outliers, null[rows], (dead | (noisy & ~clipped)) & ~mismatch, shape


def _sources(noise: Noise, used: Array) -> tuple[Array, Array]:
    """Of a learned covariance: which antennas are noisy, and whether it holds an interferer."""
    (groups, rx, _), tones = noise.covariance.shape, used.shape[1]
    counts = jax.ops.segment_sum(used.sum(axis=0), on_each_tone(np.arange(groups), tones), groups)
    shares, sizes = counts / counts.sum().clip(1), jnp.diagonal(noise.covariance, 0, 1, 2).real
    # What the other antennas cannot predict of an antenna's noise is its own.
    own = shares @ (1 / squared_modulus(jax.vmap(inverse_factor)(noise.covariance)).sum(axis=1))
    noisy = noise.learned & (own > _NOISY * own.min()) & (own > shares @ sizes / 2)
    # An interferer is shared by the antennas, or fills only a part of the band.
    alike = squared_modulus(noise.covariance) / (sizes[:, None] * sizes[..., None])
    levels = sizes.mean(axis=1)
    shared = (shares * levels) @ (alike.sum(axis=(1, 2)) - rx) / (shares @ levels)
    partial = (levels * (counts > 0)).max() > _NOISY * jnp.where(counts > 0, levels, jnp.inf).min()
    return noisy, noise.learned & ((shared > _SHARED * rx * (rx - 1)) | (partial & ~noisy.any()))


def _compressed(values: Array, expected: Array, used: Array) -> Array:
    """Whether the residual opposes the signal's peaks in time, as a third-order distortion does."""
    tones = values.shape[1]
    samples = jnp.fft.ifft(expected.mT, 2 << (tones - 1).bit_length(), norm="forward") / tones
    cubed = jnp.fft.fft(scaled(samples, squared_modulus(samples)))[..., :tones].mT
    cubed, left = (scaled(x, used[..., None]) for x in (cubed, values - expected))
    gains = totals(cubed * expected.conj(), (0, 1)) / (
        totals(squared_modulus(expected), (0, 1)) + 1e-30
    )
    cubed -= gains[None, None] * expected
    likeness = total((left * cubed.conj()).real) / jnp.sqrt(energy(left) * energy(cubed) + 1e-36)
    return -likeness > 0.15 + 3 / jnp.sqrt(used.sum() * values.shape[2] + 1)
