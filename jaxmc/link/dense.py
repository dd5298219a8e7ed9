"""The paper's dense pilots, r = w^T H f + n: paired beams with their decomposition at hand."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmc.link.observation import BeamObservation
from jaxmc.prox.linalg import adjoint, product


class DensePilots(NamedTuple):
    """A training sequence, which serves any number of channels at any SNR.

    Attributes:
        combiners: The vectors w, shape (T, rx).
        precoders: The vectors f, shape (T, tx).
        broadside: At either end, how much more strongly the vectors see the broadside beam than
            the others. Vectors of zeros and ones favour it by the square root of their length.
        eigenvalues, eigenvectors: Of the measurements' T x T Gram matrix, with that evened out.
    """

    combiners: Array
    precoders: Array
    broadside: Array
    eigenvalues: Array
    eigenvectors: Array

    def measure(self, channel: Array) -> Array:
        return (product(self.combiners, channel) * self.precoders).sum(axis=-1)

    def spread(self, samples: Array) -> Array:
        """The adjoint of `measure`."""
        return product(adjoint(self.combiners), samples[:, None] * self.precoders.conj())


class DenseObservation(NamedTuple):
    """`values` of shape (..., T), measured with `pilots`; `noise_var` as in `Observation`."""

    values: Array
    pilots: DensePilots
    noise_var: Array

    def as_beams(self) -> BeamObservation:
        values, pilots, noise_var = self
        if np.shape(values)[-1:] != (count := len(pilots.eigenvalues),):
            raise ValueError(f"values has shape {np.shape(values)}, but there are {count} pilots.")
        combiner, precoder = adjoint(pilots.combiners), pilots.precoders.T
        return BeamObservation(values, combiner, precoder, noise_var, paired=True)
