"""The ADMM step with an oversampled frame, learned shrinkage and a network at the controls."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.admm.step import Penalties, State, admm_step, zero_state
from jaxmc.estimators.base import Outputs
from jaxmc.estimators.controller import Layout, Perceptron, Weights, log_feature, slot
from jaxmc.link.arrays import Geometry
from jaxmc.link.frame import Frame, sum_offsets
from jaxmc.link.observation import Observation, at_unit_power
from jaxmc.prox.entries import shrinkage_gain
from jaxmc.prox.linalg import scaled, squared_modulus
from jaxmc.prox.subspace import LowRank, shrink_low_rank

_TINY = 1e-12
_FEATURES = 15
# Blur widths, in beams, of the neighbourhoods that shrinkage consults.
_NEAR, _WIDE = 0.9, 3.0


class Extensions(NamedTuple):
    """What the step has beyond the paper's. Each can be switched off to see what it earns."""

    oversampling: int = 2
    garrote: bool = True
    context: bool = True
    controller: bool = True


class _Controls(NamedTuple):
    """One layer's settings, each zero at the start of training."""

    rho1: Array
    rho2: Array
    coupling: Array
    memory1: Array
    memory2: Array
    low_rank_threshold: Array
    low_rank_garrote: Array
    step: Array
    sparse_threshold: Array
    sparse_garrote: Array
    pooling: Array
    near: Array
    wide: Array
    marginal: Array


class _Carry(NamedTuple):
    state: State  # with z1 and z2 divided by their penalties, which change from layer to layer
    support: Array  # how much of the frame the last shrinkage kept
    misfit: Array  # of X, one layer earlier


def _power(matrix: Array) -> Array:
    return squared_modulus(matrix).mean() + _TINY


class AdaptiveNetwork:
    """Estimates one channel at any scale, with its noise variance and its own NMSE."""

    def __init__(self, weights: Weights, rank: int | None, extensions: Extensions) -> None:
        self.offsets = jnp.asarray(weights["offsets"])
        self.layers, self.rank, self.extensions = len(self.offsets), rank, extensions
        self.controller = Perceptron(weights, "controller/")
        self.blender = Perceptron(weights, "blender/")
        self.assessor = Perceptron(weights, "assessor/")

    @staticmethod
    def layout(layers: int, width: int) -> Layout:
        controls = len(_Controls._fields)
        return (
            {"offsets": slot(layers, controls)}
            | Perceptron.layout(_FEATURES + 2, width, controls, "controller/")
            | Perceptron.layout(_FEATURES, width, 3, "blender/")
            | Perceptron.layout(3 * _FEATURES, width, 2, "assessor/")
        )

    def __call__(
        self,
        observation: Observation,
        geometry: Geometry,
        remat: bool = False,
        blind: Array | bool = False,
    ) -> Outputs:
        """`blind` hides the noise variance, so that training can do so without recompiling."""
        unit, scale = at_unit_power(observation)
        values, mask, noise_var = unit
        if noise_var is None:
            blind, unit = True, unit._replace(noise_var=jnp.ones((), mask.dtype))
        frame = Frame(geometry.squeezed(), self.extensions.oversampling)

        def layer(carry: _Carry, place: tuple[Array, Array]) -> tuple[_Carry, Outputs]:
            offsets, depth = place
            features, misfit = _describe(carry, unit, frame, blind)
            raw = 3 * offsets
            if self.extensions.controller:
                position = jnp.stack([2 * depth - 1, jnp.exp(-8 * depth)])
                raw += self.controller(jnp.concatenate([features, position])) / 2
            controls = _Controls(*(4 * jnp.tanh(raw / 4)))
            state, support = self._step(carry.state, unit, frame, controls)
            record = {"features": features, "x": state.x, "saturated": state.h.saturated}
            return _Carry(state, support, misfit), record

        state = zero_state(values, self.rank)._replace(
            y=values, s=jnp.zeros((frame.redundancy, *values.shape), values.dtype)
        )
        carry = _Carry(state, jnp.zeros((), mask.dtype), jnp.ones((), mask.dtype))
        places = (
            self.offsets[...].astype(mask.dtype),
            jnp.linspace(0, 1, self.layers, dtype=mask.dtype),
        )
        carry, history = jax.lax.scan(jax.checkpoint(layer) if remat else layer, carry, places)

        features, _ = _describe(carry, unit, frame, blind)
        low_rank, sparse, trust = self.blender(features) / 2
        blend = scaled(carry.state.h.matrix, 0.3 + low_rank) + scaled(carry.state.x, 0.7 + sparse)
        estimate = blend + scaled(values - blend, mask * jax.nn.sigmoid(4 * trust - 2))

        earlier = history["features"][jnp.array([self.layers // 4, self.layers // 2])]
        summary = jax.lax.stop_gradient(jnp.concatenate([earlier.ravel(), features]))
        error, noise = self.assessor(summary)
        estimated_noise = jnp.minimum(10 ** (noise - 2), 1)
        return {
            "estimate": scaled(estimate, scale),
            "iterates": scaled(history["x"].at[-1].set(estimate), scale),
            "predicted_nmse_db": 10 * (error - 2),
            "noise_db": 10 * (noise - 2),
            "noise_var": jnp.where(blind, estimated_noise, unit.noise_var) * scale * scale,
            "features": features,
            # Not "rank_sufficient": a network trained at its rank has nothing to warn of in use.
            "saturated": history["saturated"].any(),
        }

    def _step(
        self, state: State, observation: Observation, frame: Frame, controls: _Controls
    ) -> tuple[State, Array]:
        rho1, rho2 = 0.1 * jnp.exp(controls.rho1), 0.2 * jnp.exp(controls.rho2)
        sampling = jnp.maximum(observation.mask.mean(), 0.02)
        kept = []

        def garrote(control: Array) -> Array | float:
            return jax.nn.sigmoid(2 * control) if self.extensions.garrote else 0.0

        def fit_low_rank(target: Array) -> LowRank:
            # The spectral norm that the target's change would have if it were white noise.
            edge = jnp.sqrt(_power(target - state.h.matrix)) * sum(map(math.sqrt, target.shape))
            threshold = 0.5 * jnp.exp(controls.low_rank_threshold) * edge
            return shrink_low_rank(target, state.h, threshold, garrote(controls.low_rank_garrote))

        def fit_sparse(target: Array) -> tuple[Array, Array]:
            step = 0.7 * jnp.exp(controls.step / 2) * sampling**-0.3
            change = scaled(target - state.x, step * frame.redundancy**0.25)
            coefficients = state.s + frame.analyse(change)
            energy = squared_modulus(coefficients) * (frame.redundancy / _power(change))
            threshold = 1.8 * jnp.exp(controls.sparse_threshold / 2)
            if self.extensions.context:
                energy, threshold = _consult_neighbours(energy, threshold, frame, controls)
            ratio = threshold * jax.lax.rsqrt(energy + 1e-6)
            gains = shrinkage_gain(ratio, garrote(controls.sparse_garrote))
            kept.append(gains.mean())
            s = scaled(coefficients, gains)
            return s, frame.synthesise(s)

        handed = state._replace(
            z1=scaled(state.z1, rho1 * 1.2 * jax.nn.sigmoid(controls.memory1)),
            z2=scaled(state.z2, rho2 * 1.2 * jax.nn.sigmoid(controls.memory2)),
        )
        penalties = Penalties(rho1, rho2, 2 * jnp.exp(controls.coupling))
        new = admm_step(handed, observation, penalties, fit_low_rank, fit_sparse)
        return new._replace(z1=scaled(new.z1, 1 / rho1), z2=scaled(new.z2, 1 / rho2)), kept[0]


def _consult_neighbours(
    energy: Array, threshold: Array, frame: Frame, controls: _Controls
) -> tuple[Array, Array]:
    """Let a beam's surroundings vouch for it, since scattered energy arrives in clusters."""
    beams = sum_offsets(energy) / len(energy)
    near, wide = frame.blur(beams, _NEAR), frame.blur(beams, _WIDE)
    levels = jnp.log1p(beams)
    marginal = levels.mean(axis=0, keepdims=True) + levels.mean(axis=1, keepdims=True)
    evidence = (
        controls.near * jnp.log1p(near) / 4
        + controls.wide * jnp.log1p(wide) / 4
        + controls.marginal * (marginal - 2 * levels.mean())
    )
    pooling = jax.nn.sigmoid(2 * controls.pooling - 3)
    pooled = (1 - pooling) * energy + pooling * near[None]
    return pooled, (threshold * jnp.exp(-evidence))[None]


def _describe(
    carry: _Carry, observation: Observation, frame: Frame, blind: Array | bool
) -> tuple[Array, Array]:
    """What the networks see, and the misfit of X. None of it depends on scale or phase."""
    values, mask, noise_var = observation
    h, x = carry.state.h, carry.state.x
    sampling = jnp.maximum(mask.mean(), 1 / mask.size)
    misfit = _power(scaled(x, mask) - values) / sampling
    short, long = sorted(mask.shape)
    known = 1 - jnp.asarray(blind, mask.dtype)
    features = [
        log_feature(misfit) + 1,
        log_feature(_power(scaled(h.matrix, mask) - values) / sampling) + 1,
        log_feature(_power(h.matrix - x)) + 1,
        log_feature(_power(x), 1e-2) * 2,
        log_feature(misfit / carry.misfit, 1e-2) * 4,
        known * (log_feature(noise_var, 1e-5) + 1),
        known * log_feature(misfit / jnp.maximum(noise_var, 1e-5), 1e-2) * 2,
        known,
        log_feature(carry.support / sampling + 1e-3) * 2 + 1,
        log_feature(h.gains.sum() / short + 1e-2) * 2 + 1,
        log_feature(sampling, 0.03) * 4 + 1.5,
        2 * sampling - 1,
        # Sizes are held inside the trained range; thresholds already scale with them.
        math.log(min(max(short, 8), 128) / 32) / 1.5,
        math.log(min(max(long, 8), 256) / 48) / 1.5,
        len(frame.geometry.rx + frame.geometry.tx) / 2 - 1,
    ]
    return jnp.stack([jnp.asarray(feature, mask.dtype) for feature in features]), misfit
