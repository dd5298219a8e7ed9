"""LISTA and LAMP in beamspace. They are also examples of modules that `train` takes.

The pilots differ from draw to draw, so the matrix that the first papers learn is here the pilots'
pseudo-inverse, much as in ALISTA. What is learned is a few numbers in each layer.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from jaxmc.link.linear_model import LinearModel, linear_model


def _kept(beams: Array, threshold: Array) -> Array:
    """The factor by which the soft threshold shrinks each beam."""
    return nnx.relu(1 - threshold / jnp.sqrt(beams.real**2 + beams.imag**2 + 1e-12))


class LISTA(nnx.Module):
    """Gregor and LeCun, 2010: a step and a threshold in each layer. Untrained, it is ISTA."""

    def __init__(self, layers: int, oversampling: int = 2) -> None:
        self.oversampling = oversampling
        self.logs = nnx.Param(jnp.zeros((layers, 2), jnp.float32))

    def __call__(self, observation: Any) -> Array:
        model = linear_model(observation, oversampling=self.oversampling)
        return model.as_channel(self.iterates(model))

    def iterates(self, model: LinearModel) -> Array:
        zero = jnp.zeros_like(model.to_beams(model.adjoint(model.values)))
        # Half of what the missing pilots leak into each beam, at unit power.
        usual = jnp.sqrt(model.sampling / len(zero)) / 2

        def layer(state: tuple[Array, Array], factors: Array) -> tuple[Any, Array]:
            (beams, matrix), (step, threshold) = state, factors
            residual = model.values - model.forward(matrix)
            beams += step * model.to_beams(model.pseudo_inverse(residual))
            beams *= _kept(beams, threshold * usual)
            matrix = model.from_beams(beams)
            return (beams, matrix), matrix

        return jax.lax.scan(layer, (zero, model.from_beams(zero)), jnp.exp(self.logs[...]))[1]


class LAMP(LISTA):
    """Borgerding, Schniter and Rangan, 2017. Untrained, it is AMP with a soft threshold.

    Each layer has factors on its step, its threshold, its output and Onsager's term. With
    oversampling, the shrinkage is the mean of those on each shifted DFT grid.
    """

    def __init__(self, layers: int, oversampling: int = 2) -> None:
        self.oversampling = oversampling
        self.logs = nnx.Param(jnp.zeros((layers, 4), jnp.float32))

    def iterates(self, model: LinearModel) -> Array:
        sampling = model.sampling

        def layer(state: tuple[Array, Array], factors: Array) -> tuple[Any, Array]:
            (matrix, onsager), (step, threshold, gain, memory) = state, factors
            residual = model.values - model.forward(matrix) + onsager
            change = step / sampling * model.pseudo_inverse(residual)
            beams = model.to_beams(matrix + change)
            deviation = jnp.sqrt(jnp.vdot(change, change).real / beams.size + 1e-12)
            kept = _kept(beams, 1.2 * threshold * deviation)
            slope = gain * jnp.where(kept > 0, (1 + kept) / 2, 0).mean()
            matrix = gain * model.from_beams(kept * beams)
            return (matrix, memory * slope / sampling * residual), matrix

        start = jnp.zeros_like(model.adjoint(model.values)), jnp.zeros_like(model.values)
        return jax.lax.scan(layer, start, jnp.exp(self.logs[...]))[1]
