"""What users measured: entries of channels, or channels through beams."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.sharing import register_with_sharing
from jaxmc.prox.linalg import adjoint, product, scaled

# NumPy arrays, JAX arrays and tracers are all welcome in a pytree's fields.
ArrayField = Any


class Observation(NamedTuple):
    """Noisy entries of channel matrices. A pytree.

    Attributes:
        values: Shape (..., rx, tx). Entries outside `mask` never affect a result, even NaN.
            Cells that a `numpy.ma` array masks count as outside it.
        mask: True where an entry was measured; the shape of `values`, or one (rx, tx) for all.
        noise_var: Noise variance in the units of `values` squared: a scalar, one per channel,
            or None when it is unknown.
    """

    values: ArrayField
    mask: ArrayField
    noise_var: ArrayField = None


@dataclass(frozen=True, eq=False)
class BeamObservation:
    """values = combiner^H H precoder + noise. A pytree, accepted wherever an `Observation` is.

    Beams need not be orthogonal, independent, of unit norm or fewer than the antennas.

    Attributes:
        values: Shape (..., rx_beams, tx_beams), or (..., T) with `paired`.
        combiner: (rx, rx_beams), one for all or one per channel. None is the identity.
        precoder: (tx, tx_beams), likewise.
        noise_var: As in `Observation`: of each value, or of each antenna before combining.
        mask: Which values were measured. None is all of them.
        paired: Value t was measured through column t of each matrix.
        noise_before_combining: values = combiner^H (H precoder + noise).
        noise_shape: (rx, rx): the covariance of that noise, over `noise_var`. `estimate` sets both
            from its `noise_cov`, and checks it.
    """

    values: ArrayField
    combiner: ArrayField
    precoder: ArrayField
    noise_var: ArrayField = None
    mask: ArrayField = None
    _: KW_ONLY
    paired: bool = False
    noise_before_combining: bool = False
    noise_shape: ArrayField = None

    def _replace(self, **changes: Any) -> "BeamObservation":
        return dataclasses.replace(self, **changes)


AnyObservation = Observation | BeamObservation


def own_axes(observation: AnyObservation) -> dict[str, int]:
    """For each array field in order, how many of its last axes belong to one matrix."""
    if isinstance(observation, Observation):
        return {"values": 2, "mask": 2, "noise_var": 0}
    samples = 1 if observation.paired else 2
    beams = {"combiner": 2, "precoder": 2}
    return {"values": samples, **beams, "noise_var": 0, "mask": samples, "noise_shape": 2}


register_with_sharing(Observation, own_axes)
register_with_sharing(BeamObservation, own_axes, static=("paired", "noise_before_combining"))


def channel_shape(observation: AnyObservation) -> tuple[int, ...]:
    """(..., rx, tx) of the channels behind an observation whose shapes were checked."""
    shape = np.shape(observation.values)
    if isinstance(observation, Observation):
        return shape
    beams = (shape[-1],) * 2 if observation.paired else shape[-2:]
    pairs = zip((observation.combiner, observation.precoder), beams, strict=True)
    sides = (count if matrix is None else np.shape(matrix)[-2] for matrix, count in pairs)
    return (*shape[: -own_axes(observation)["values"]], *sides)


def divided(observation: AnyObservation, scale: Array) -> AnyObservation:
    """That of the channel over `scale`, with complex values that are zero outside the mask."""
    values, noise_var = jnp.asarray(observation.values), observation.noise_var
    values = values.astype(jnp.result_type(values, jnp.complex64))
    if observation.mask is not None:
        values = jnp.where(observation.mask != 0, values, 0)
    noise_var = None if noise_var is None else noise_var / scale / scale
    return observation._replace(values=scaled(values, 1 / scale), noise_var=noise_var)


def through_beams(channel: Array, observation: AnyObservation) -> Array:
    """What every value of the observation would be without noise, for one channel or band."""
    if isinstance(observation, Observation):
        return channel

    def like_channel(beams: ArrayField) -> Array:
        beams = jnp.asarray(beams, channel.dtype)
        return beams.reshape((1,) * (channel.ndim - beams.ndim) + beams.shape)

    if observation.precoder is not None:
        channel = product(channel, like_channel(observation.precoder))
    if observation.combiner is None:
        return jnp.diagonal(channel, axis1=-2, axis2=-1) if observation.paired else channel
    combiner = like_channel(observation.combiner)
    if observation.paired:
        return (combiner.conj() * channel).sum(axis=-2)
    return product(adjoint(combiner), channel)
