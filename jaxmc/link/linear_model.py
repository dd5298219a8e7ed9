"""Any observation as a linear model, for the layers of a network."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.link.batch import aligned, checked
from jaxmc.link.checks import whole_number
from jaxmc.link.geometry.arrays import ArraySize
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.geometry.geometry import Geometry, Link
from jaxmc.link.grid import is_grid, link_for
from jaxmc.link.observation import channel_shape
from jaxmc.link.paths import with_element_gains
from jaxmc.link.problem import Problem, problem_of


@dataclass(frozen=True, eq=False)
class LinearModel:
    """values = forward(matrix) + white noise, in which a mean pilot has the power of one entry.

    `matrix` is the channel, with any snapshots and subcarriers stacked as further rows, and
    `as_channel` gives it the channel's shape. Beside `forward` there are `adjoint`,
    `pseudo_inverse`, `to_beams` and `from_beams`, and the figures `noise_var` and `sampling`.
    """

    _problem: Problem
    _frame: Frame

    @property
    def values(self) -> Array:
        return self._problem.values

    @property
    def noise_var(self) -> Array | None:
        return self._problem.noise_var

    @property
    def sampling(self) -> Array:
        """The share of the channel's dimensions that the pilots measure."""
        return jnp.maximum(self._problem.sensing.dimensions(), 1) / self._frame.geometry.entries

    def forward(self, matrix: Array) -> Array:
        return self._problem.sensing.forward(matrix)

    def adjoint(self, values: Array) -> Array:
        return self._problem.sensing.adjoint(values)

    def pseudo_inverse(self, values: Array) -> Array:
        """The least matrix that gives these values, with faintly measured directions damped."""
        return self._problem.sensing.back_project(values)

    def to_beams(self, matrix: Array) -> Array:
        """Into beamspace, as (shifts of the DFT grid, rows, columns). It keeps the energy."""
        return self._frame.analyse(matrix)

    def from_beams(self, beams: Array) -> Array:
        """The adjoint of `to_beams`, which undoes it."""
        return self._frame.synthesise(beams)

    def as_channel(self, matrices: Array) -> Array:
        """One matrix, or one for each layer, in the channel's shape and with any element gains."""
        geometry = self._frame.geometry
        return geometry.as_channel(with_element_gains(matrices, geometry))


def linear_model(
    observation: Any,
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    wideband: bool | Band = False,
    time_varying: bool = False,
    oversampling: int = 1,
) -> LinearModel:
    """The maps of one channel's pilots, on entries, through beams or on a grid. Pure.

    `oversampling` is the count of beams for each DFT bin, along each axis.
    """
    link = link_for(observation, Link(rx_shape, tx_shape, wideband, time_varying))
    observation = checked(observation, link.outer)
    shape = channel_shape(observation)
    geometry = Geometry.of(shape, *link, grid=is_grid(observation))
    if shape != geometry.channel_shape:
        raise ValueError(
            f"linear_model takes one channel of shape {geometry.channel_shape}, not {shape}. "
            "Use jax.vmap for a batch, and give wideband or time_varying for those axes."
        )
    problem, _ = problem_of(aligned(observation, link.outer, jnp), geometry)
    return LinearModel(problem, Frame(geometry, whole_number("oversampling", oversampling, most=4)))
