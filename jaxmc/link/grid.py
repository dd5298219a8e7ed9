"""A received resource grid: one more way to write beams that change with every element."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.link.checks import broadcasts, is_traced, without_torch
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.observation import ArrayField, BeamObservation, own_axes
from jaxmc.link.sharing import register_with_sharing

BLOCK = 12  # the subcarriers of a resource block
CYCLIC_PREFIX = 144 / 2048  # in symbols
_AXES = {"received": 3, "pilots": 3, "noise_var": 0, "mask": 2}


@dataclass(frozen=True, eq=False)
class GridObservation:
    """received = sum over streams of H pilots + noise, on each resource element. A pytree.

    Its estimate has shape (..., symbols, subcarriers, rx, streams).

    Attributes:
        received: Shape (..., symbols, subcarriers, rx). Unused elements may hold data or NaN.
        pilots: Shape (..., symbols, subcarriers, streams), zero where a stream sends none.
        noise_var: On each antenna: a scalar, one per channel, or None when it is unknown.
        mask: Shape (..., symbols, subcarriers): True at the elements to use. Left out, those
            where any pilot is not zero.
    """

    received: ArrayField
    pilots: ArrayField
    noise_var: ArrayField = None
    mask: ArrayField = None

    def _replace(self, **changes: Any) -> "GridObservation":
        return dataclasses.replace(self, **changes)

    def _as_beams(self) -> "GridBeams":
        parts: list[Any] = [without_torch(getattr(self, name)) for name in _AXES]
        xp: Any = jnp if is_traced(parts) else np
        parts = [x if x is None else xp.asarray(x) for x in parts]
        received, pilots, noise_var, mask = parts
        _check_shapes(received, pilots, mask)
        if mask is None:
            mask = (pilots != 0).any(axis=-1)
        else:
            pilots = xp.where(mask[..., None] != 0, pilots, 0)
        return GridBeams(
            received[..., None], None, pilots[..., None], noise_var, mask[..., None, None]
        )


class GridBeams(BeamObservation):
    """A grid as the library holds it: each element is a matrix, sent through one precoder."""

    def as_grid(self) -> GridObservation:
        noise_var = self.noise_var
        if np.ndim(noise_var) == np.ndim(self.values) - 2:
            noise_var = noise_var.mean(axis=(-2, -1))
        mask = None if self.mask is None else self.mask[..., 0, 0]
        return GridObservation(self.values[..., 0], self.precoder[..., 0], noise_var, mask)


register_with_sharing(GridObservation, lambda _: _AXES)
register_with_sharing(GridBeams, own_axes, static=("paired", "noise_before_combining"))


def is_grid(observation: object) -> bool:
    return isinstance(observation, GridObservation | GridBeams)


def link_for(observation: object, link: Link) -> Link:
    """A grid has a band and a time axis without being told."""
    if not is_grid(observation):
        return link
    return link._replace(wideband=link.wideband or True, time_varying=True)


def _check_shapes(received: Any, pilots: Any, mask: Any) -> None:
    shape = np.shape(received)
    if len(shape) < 3 or 0 in shape:
        raise ValueError(
            f"received must have shape (..., symbols, subcarriers, rx) and not be empty, not "
            f"{shape}. Keep an axis of length 1 for a single symbol or antenna."
        )
    found, grid = np.shape(pilots), shape[-3:-1]
    if found[-3:-1] != grid or 0 in found or not broadcasts(found[:-3], shape[:-3]):
        hint = "Give one pattern for all slots, or one for each."
        if found[-2:] == grid:
            hint = "Put the streams last, and keep their axis for a single stream."
        elif shape[-2:] == found[-3:-1]:
            hint = "Put the antennas of received last."
        elif found[-3:-1] == grid[::-1]:
            hint = "Put the symbols before the subcarriers in both."
        elif found[-3:-1] != grid:
            hint = "Give the whole grid, with zeros where a stream sends no pilot."
        raise ValueError(
            f"pilots has shape {found}, which does not fit a grid of {grid[0]} symbols and "
            f"{grid[1]} subcarriers, from received of shape {shape}. {hint}"
        )
    if mask is not None and (mask.shape[-2:] != grid or not broadcasts(mask.shape, shape[:-1])):
        raise ValueError(
            f"mask has shape {mask.shape}, which does not fit a grid of {grid[0]} symbols and "
            f"{grid[1]} subcarriers. Give one of shape {grid}, or one for each slot."
        )
