"""Checking that an observation's parts fit together, and giving each the batch's axes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.link.checks import broadcasts, without_torch
from jaxmc.link.dense import DenseObservation
from jaxmc.link.geometry.arrays import Shape
from jaxmc.link.grid import GridObservation, is_grid
from jaxmc.link.observation import AnyObservation, BeamObservation, Observation, own_axes

MATRICES = "combiner", "precoder", "noise_shape"  # which subcarriers and snapshots may share


def checked(observation: Any, outer: int = 0) -> AnyObservation:
    """An observation of plain arrays, or an error that says what does not fit. Works under jit.

    The last `outer` batch axes belong to one channel: its snapshots and subcarriers.
    """
    if isinstance(observation, GridObservation):
        observation = observation._as_beams()
    if isinstance(observation, DenseObservation):
        observation = observation.as_beams()
    if not isinstance(observation, Observation | BeamObservation):
        raise ValueError(
            f"Expected an Observation, not {type(observation).__name__}. Wrap the data as "
            "jaxmc.Observation(values, mask, noise_var), or as a jaxmc.BeamObservation or "
            "jaxmc.GridObservation."
        )
    axes = own_axes(observation)
    parts = {name: without_torch(getattr(observation, name)) for name in axes}
    lists = {name: _array(part) for name, part in parts.items() if isinstance(part, list | tuple)}
    observation = observation._replace(**parts | lists)
    shape = np.shape(observation.values)
    if len(shape) < axes["values"] or 0 in shape:
        wanted = "(..., rx, tx)" if axes["values"] == 2 else "(..., T)"
        raise ValueError(f"values must have shape {wanted} and not be empty, not {shape}.")
    batch = shape[: -axes["values"]]
    _check_mask(observation, shape, axes["values"])
    if observation.noise_var is not None:
        noise_shape = np.shape(observation.noise_var)
        if not broadcasts(_leading(observation, "noise_var", noise_shape, batch, outer), batch):
            raise ValueError(
                f"noise_var has shape {noise_shape}. "
                f"Give a scalar, or one value per channel: shape {batch}."
            )
    if isinstance(observation, BeamObservation):
        _check_beams(observation, outer)
    return _unmasked(observation)


def _array(part: list[Any] | tuple[Any, ...]) -> Any:
    if any(np.ma.isMaskedArray(item) for item in part):
        return np.ma.stack(part)
    try:
        return np.asarray(part)
    except TypeError:  # tracers
        return jnp.asarray(part)


def _unmasked(observation: AnyObservation) -> AnyObservation:
    values, mask = observation.values, observation.mask
    if np.ma.isMaskedArray(mask):
        mask = mask.filled(0)
    if np.ma.isMaskedArray(values):
        present = ~np.ma.getmaskarray(values)
        values, mask = values.filled(0), present if mask is None else mask * present
    return observation._replace(values=values, mask=mask)


def _check_mask(observation: AnyObservation, shape: Shape, axes: int) -> None:
    beams, found = isinstance(observation, BeamObservation), np.shape(observation.mask)
    if observation.mask is None and (beams or np.ma.isMaskedArray(observation.values)):
        return
    # Through beams, a mask may also keep or drop whole matrices, such as subcarriers.
    fits = found[-axes:] == shape[-axes:] or (beams and found[-axes:] == (1,) * axes)
    if not fits or not broadcasts(found, shape):
        raise ValueError(
            f"mask has shape {found} but values has {shape}. "
            f"Give a mask of the same shape, or one {shape[-axes:]} mask for the whole batch."
        )


def _check_beams(observation: BeamObservation, outer: int) -> None:
    shape = np.shape(observation.values)
    counts = (shape[-1],) * 2 if observation.paired else shape[-2:]
    for name, end, count in zip(("combiner", "precoder"), ("rx", "tx"), counts, strict=True):
        if getattr(observation, name) is None:
            continue
        found = np.shape(getattr(observation, name))
        if len(found) < 2 or 0 in found or found[-1] != count:
            raise ValueError(
                f"{name} has shape {found}, but values of shape {shape} need ({end} antennas, "
                f"{count}): one column for each beam. {_beam_hint(observation, name, count)}"
            )
        check_leading(observation, name, found, outer)


def check_leading(observation: AnyObservation, name: str, shape: Shape, outer: int) -> None:
    batch = np.shape(observation.values)[: -own_axes(observation)["values"]]
    if not broadcasts(_leading(observation, name, shape[:-2], batch, outer), batch):
        raise ValueError(
            f"{name} has shape {shape}, which does not fit a batch of {batch}. "
            "Give one matrix for all channels, or one for each."
        )


def _beam_hint(observation: BeamObservation, name: str, count: int) -> str:
    shape = np.shape(observation.values)
    beams = np.shape(observation.combiner)[-1:] + np.shape(observation.precoder)[-1:]
    if np.shape(getattr(observation, name))[-2:-1] == (count,):
        return f"It looks transposed: transpose the {name}, with a conjugate if it holds W^H."
    if not observation.paired and beams == shape[-1:] * 2:
        return "If value t was measured through column t of each, give paired=True."
    if beams[::-1] == shape[-2:]:
        return "Either values is transposed, or combiner and precoder are swapped."
    return "Check that the beams belong to these values."


def _leading(
    observation: AnyObservation, name: str, leading: Shape, batch: Shape, outer: int
) -> Shape:
    """What is given per channel holds for all of its snapshots and subcarriers."""
    if name == "precoder" and is_grid(observation):
        return leading
    shared = len(batch) - len(leading)
    fits = leading and shared <= outer and leading == batch[: len(leading)]
    return leading + (1,) * shared if fits else leading


def aligned(observation: AnyObservation, outer: int, xp: Any) -> AnyObservation:
    """A checked observation with the batch's axes on every part; in NumPy, as views.

    Beams that all of a channel's matrices share keep outer axes of length 1.
    """
    axes = own_axes(observation)
    batch = np.shape(observation.values)[: -axes["values"]]
    parts = {}
    for name, own in axes.items():
        if getattr(observation, name) is None:
            continue
        part = xp.asarray(getattr(observation, name))
        leading, matrix = part.shape[: part.ndim - own], part.shape[part.ndim - own :]
        if name not in ("values", "mask"):
            leading = _leading(observation, name, leading, batch, outer)
        shared = outer and name in MATRICES and set(leading[-outer:]) <= {1}
        target = batch[:-outer] + (1,) * outer if shared else batch
        if name == "noise_shape" and is_grid(observation) and leading[-2:-1] in ((), (1,)):
            target = *target[:-2], 1, target[-1]  # it may change along the band alone
        parts[name] = xp.broadcast_to(part.reshape(leading + matrix), target + matrix)
    return observation._replace(**parts)
