"""Dense pilots: r = w^T H f + n, with one pair of switch vectors for each of T symbols."""

from typing import NamedTuple

from jax import Array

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
