"""A user's observation, checked and served in chunks without copying it whole."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxmc.estimators.base import Estimator
from jaxmc.link.batch import MATRICES, aligned, checked
from jaxmc.link.checks import check_positive, is_traced
from jaxmc.link.geometry.geometry import Geometry, Link
from jaxmc.link.grid import is_grid, link_for
from jaxmc.link.interference import with_noise_cov
from jaxmc.link.observation import (
    AnyObservation,
    BeamObservation,
    Observation,
    channel_shape,
    own_axes,
)
from jaxmc.link.power import quick_rms, rms

_BLOCK_ENTRIES = 2**16  # so that a block's copies stay in cache
# Beyond this many binary orders from 1, a noise variance may leave single precision's range.
_SAFE_EXPONENT = 45
_BEAMS = "combiner", "precoder"


class CheckedBatch:
    """Refuses bad input at construction, and knows each channel's pilots and observed power."""

    def __init__(
        self, observation: Any, link: Link, method: object = None, noise_cov: Any = None
    ) -> None:
        """A built-in `method` knows its own link. A user's callable gets the pilots as they are."""
        if is_traced(observation):
            raise ValueError(
                "estimate inspects its input, so it cannot run under jit, vmap or grad. "
                "There, call jaxmc.estimator(method) or jaxmc.ADMM() on the observation."
            )
        built_in, grid = isinstance(method, Estimator), is_grid(observation)
        link = (
            method._link_for(observation)
            if isinstance(method, Estimator)
            else link_for(observation, link)
        )
        observation = _with_valid_numbers(checked(observation, link.outer))
        observation = with_noise_cov(observation, noise_cov, link.outer)
        self.shape, self.dtype = channel_shape(observation), observation.values.dtype
        self.values_shape = observation.values.shape
        if isinstance(observation, BeamObservation) and (built_in or method is None) and not grid:
            observation = _simplest(observation)
        if isinstance(method, Estimator):
            self.geometry = method._geometry(observation)
        else:
            self.geometry = Geometry.of(self.shape, *link, grid=grid)
        self.batch = self.shape[: -2 - link.outer]
        self.count = math.prod(self.batch)
        self._beams = [getattr(observation, name, None) for name in _BEAMS]
        # At each end, whether a row or a column of the values is one antenna.
        self.digital = tuple(getattr(observation, name, None) is None for name in _BEAMS)
        self.observation = aligned(observation, link.outer, np)
        self.noise_var = None
        if observation.noise_var is not None:
            self.noise_var = self.observation.noise_var.reshape(self.count, -1).mean(axis=1)
        blocks = min(self.count, -(-observation.values.size // _BLOCK_ENTRIES))
        surveys = [self._survey(part) for part in np.array_split(np.arange(self.count), blocks)]
        self.pilots, self.amplitude = map(np.concatenate, zip(*surveys, strict=True))
        if not self.pilots.any():
            raise ValueError("Nothing is observed: the mask is False everywhere.")

    @functools.cached_property
    def beam_gain(self) -> float:
        return math.prod(map(_gain, self._beams))

    def exponents(self) -> np.ndarray:
        """Per channel, a power of two to divide by; 0 unless the scale is extreme."""
        exponents = np.frexp(self.amplitude)[1]
        return np.where(np.abs(exponents) > _SAFE_EXPONENT, exponents, 0)

    def take(self, indices: np.ndarray, dtype: Any, factors: np.ndarray | None) -> AnyObservation:
        parts = self._parts(indices)
        if factors is not None:
            for name in "values", "noise_var", "noise_var":
                if name in parts:
                    parts[name] = (parts[name].T / factors[indices]).T
        if "noise_var" in parts:
            real = np.finfo(dtype)
            parts["noise_var"] = np.minimum(parts["noise_var"], real.max).astype(real.dtype)
        for name in {"values", *MATRICES} & set(parts):
            parts[name] = parts[name].astype(dtype, copy=False)
        return self.observation._replace(**parts)

    def take_scaled(self, indices: np.ndarray) -> AnyObservation:
        """In single precision, at about unit power."""
        return self.take(indices, np.complex64, np.where(self.amplitude > 0, self.amplitude, 1))

    def channel(self, number: int) -> AnyObservation:
        """One of `take_scaled`, without a batch axis."""
        return jax.tree.map(lambda part: part[0], self.take_scaled(np.array([number])))

    def live_channels(self, most: int, among: np.ndarray | None = None) -> np.ndarray:
        """Up to `most` channels that hold a signal, spread evenly."""
        live = np.flatnonzero(self.amplitude > 0) if among is None else among
        if not live.size:
            raise ValueError("Every observed value is zero, so there is nothing to learn from.")
        return live[np.linspace(0, len(live) - 1, min(len(live), most)).astype(int)]

    def _parts(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        places: Any = np.unravel_index(indices, (1, *self.batch))
        if len(self.batch) == 1 and indices.size and (np.diff(indices) == 1).all():
            places = 0, slice(indices[0], indices[-1] + 1)  # a view spares a copy
        elif not self.batch and len(indices) == 1:
            places = slice(None)
        fields = {name: getattr(self.observation, name) for name in own_axes(self.observation)}
        parts = {name: part[None][places] for name, part in fields.items() if part is not None}
        if "mask" in parts:
            parts["mask"] = parts["mask"].astype(bool, copy=False)
            parts["values"] = _masked(parts["values"], parts["mask"])
        return parts

    def _survey(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = self._parts(indices)
        values = parts["values"]
        flat = values.reshape(len(values), -1)
        amplitude = quick_rms(flat)
        if amplitude is None and not np.isfinite(values).all():
            channel, *inner = np.argwhere(~np.isfinite(values))[0]
            place = (*np.unravel_index(indices[channel], self.batch or (1,)), *inner)
            place = tuple(map(int, place[-len(self.values_shape) :]))
            place = place[:-1] if is_grid(self.observation) else place
            raise ValueError(
                f"The observed entry at {place} is not finite: {values[(channel, *inner)]}. "
                "Correct it, or leave it out of the mask."
            )
        mask = np.broadcast_to(parts.get("mask", True), values.shape).reshape(len(values), -1)
        pilots = np.array([np.count_nonzero(row) for row in mask])  # far faster than by axis
        if amplitude is None:
            amplitude = rms(flat[:, None])
        return pilots, amplitude * np.sqrt(mask.shape[1] / np.maximum(pilots, 1))


def _masked(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """np.where(mask, values, 0), without a branch for each entry where one word holds it."""
    if values.itemsize == 8:
        return (values.view(np.int64) * mask).view(values.dtype)
    return np.where(mask, values, 0)


def _with_valid_numbers(observation: AnyObservation) -> AnyObservation:
    check_positive("noise_var", observation.noise_var, or_zero=True)
    fields = {name: getattr(observation, name) for name in own_axes(observation)}
    parts = {name: np.asarray(part) for name, part in fields.items() if part is not None}
    for name, part in parts.items():
        if part.dtype.kind not in "biufc":
            raise ValueError(f"{name} must be an array of numbers, not of {part.dtype}.")
        if name in _BEAMS and not (np.isfinite(part).all() and part.any()):
            given = "pilots" if is_grid(observation) else name
            raise ValueError(f"The {given} must be finite and not all zero.")
        if name == "mask" and part.dtype != bool and not ((part == 0) | (part == 1)).all():
            raise ValueError("mask must hold only 0 and 1, or False and True.")
    if "noise_var" in parts:
        parts["noise_var"] = parts["noise_var"].astype(float)
    return observation._replace(**parts)


def _gain(beams: np.ndarray | None) -> float:
    """The beams' root mean square norm."""
    if beams is None:
        return 1.0
    sizes = rms(beams)
    return float(sizes[sizes > 0].mean()) * beams.shape[-2] ** 0.5


def _simplest(observation: BeamObservation) -> AnyObservation:
    """The same pilots without identity beams or an idle mask, which would only cost time."""

    def is_identity(beams: np.ndarray | None) -> bool:
        if beams is None or beams.shape[-1] != beams.shape[-2]:
            return beams is None
        return bool((beams == np.eye(beams.shape[-1])).all())

    values, mask = observation.values, observation.mask
    idle = [name for name in _BEAMS if is_identity(getattr(observation, name))]
    if len(idle) == 2 and not observation.paired and observation.noise_shape is None:
        mask = np.broadcast_to(True if mask is None else mask, values.shape)
        return Observation(values, mask, observation.noise_var)
    if mask is not None and mask.all():
        observation = observation._replace(mask=None)
    elif mask is not None and not observation.paired and _keeps_whole_matrices(mask):
        observation = observation._replace(mask=mask[..., :1, :1])
    return observation._replace(**dict.fromkeys(idle))


def _keeps_whole_matrices(mask: np.ndarray) -> bool:
    return bool((mask.all(axis=(-2, -1)) == mask.any(axis=(-2, -1))).all())
