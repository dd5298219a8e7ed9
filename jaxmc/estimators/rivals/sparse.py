"""Sampled entries and dense pilots as one kind of linear measurement, for OMP and VAMP."""

import abc
import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.base import Estimator, Outputs
from jaxmc.link.arrays import Geometry
from jaxmc.link.checks import whole_number
from jaxmc.link.dense import DenseObservation, DensePilots
from jaxmc.link.observation import Observation, at_unit_power
from jaxmc.link.scan import AngleGrid
from jaxmc.prox.linalg import product, scaled, squared_modulus


class Sampled(NamedTuple):
    """A = mask. Measurements are vectors of rx tx numbers, zero where nothing was observed."""

    mask: Array

    @property
    def eigenvalues(self) -> Array:
        return self.mask.ravel()

    @property
    def size(self) -> Array:
        return self.mask.sum()

    def measure(self, channel: Array) -> Array:
        return scaled(channel, self.mask).ravel()

    def measure_path(self, rx: Array, tx: Array) -> Array:
        return self.measure(jnp.outer(rx, tx.conj()))

    def spread(self, samples: Array) -> Array:
        return scaled(samples.reshape(self.mask.shape), self.mask)

    def rotate(self, samples: Array) -> Array:
        return samples

    def unrotate(self, samples: Array) -> Array:
        return samples

    def atom_energies(self, grid: AngleGrid) -> Array:
        return self.size

    def beam_gains(self) -> Array:
        return jnp.ones_like(self.mask)


class Dense(NamedTuple):
    """A = rank-one measurements. `rotate` takes samples to the eigenbasis of A A^H."""

    pilots: DensePilots

    @property
    def eigenvalues(self) -> Array:
        return self.pilots.eigenvalues

    @property
    def size(self) -> Array:
        return jnp.asarray(len(self.eigenvalues), self.eigenvalues.dtype)

    def measure(self, channel: Array) -> Array:
        return self.pilots.measure(channel)

    def measure_path(self, rx: Array, tx: Array) -> Array:
        return (self.pilots.combiners @ rx) * (self.pilots.precoders @ tx.conj())

    def spread(self, samples: Array) -> Array:
        return self.pilots.spread(samples)

    def rotate(self, samples: Array) -> Array:
        return (samples.conj() @ self.pilots.eigenvectors).conj()

    def unrotate(self, samples: Array) -> Array:
        return self.pilots.eigenvectors @ samples

    def atom_energies(self, grid: AngleGrid) -> Array:
        rx, tx = (
            squared_modulus(jax.vmap(grid._replace(geometry=side).correlate)(vectors.conj()))
            for side, vectors in (
                (Geometry(grid.geometry.rx, (1,)), self.pilots.combiners),
                (Geometry((1,), grid.geometry.tx), self.pilots.precoders),
            )
        )
        return product(rx.T, tx).ravel()

    def beam_gains(self) -> Array:
        """The relative strength with which each beam is measured; `eigenvalues` leave it out."""
        rx, tx = (
            jnp.ones(vectors.shape[1], gain.dtype).at[0].set(gain)
            for vectors, gain in zip(self.pilots[:2], self.pilots.broadside, strict=True)
        )
        return jnp.outer(rx, tx)


Sensing = Sampled | Dense


@dataclass(frozen=True, eq=False)
class SparseRecovery(Estimator):
    """An estimator of a sparse beamspace, which also takes a `DenseObservation`."""

    sparsity: int | None = None
    _stops_early: ClassVar[bool] = True
    # Whether dense measurements of several channels gain from sharing matrix products.
    _batches_dense: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sparsity is not None:
            whole_number("sparsity", self.sparsity)

    def __call__(self, observation: Observation | DenseObservation) -> Array:
        if not isinstance(observation, DenseObservation):
            return super().__call__(observation)
        count = len(observation.pilots.eigenvalues)
        if jnp.shape(observation.values)[-1:] != (count,):
            raise ValueError(
                f"values has shape {jnp.shape(observation.values)}, but there are {count} pilots."
            )
        return _run_dense(self, observation)

    def _solve(self, observation: Observation, geometry: Geometry) -> Outputs:
        return {"estimate": self._at_any_scale(Sampled(observation.mask), observation, geometry)}

    def _at_any_scale(
        self, sensing: Sensing, observation: Observation, geometry: Geometry
    ) -> Array:
        (values, _, noise_var), scale = at_unit_power(observation)
        return scaled(self._recover(sensing, values.ravel(), noise_var, geometry), scale)

    @abc.abstractmethod
    def _recover(
        self, sensing: Sensing, samples: Array, noise_var: Array | None, geometry: Geometry
    ) -> Array:
        """The channel, from samples of unit power."""


@jax.jit
def _run_dense(estimator: SparseRecovery, observation: DenseObservation) -> Array:
    values, pilots, noise_var = observation
    sides = pilots.combiners.shape[1], pilots.precoders.shape[1]
    geometry = Geometry.of(sides, estimator.rx_shape, estimator.tx_shape)
    rows = values.reshape(-1, 1, values.shape[-1])
    if noise_var is not None:
        noise_var = jnp.broadcast_to(noise_var, values.shape[:-1]).astype(rows.real.dtype).ravel()
    flat = Observation(rows, jnp.ones_like(rows.real), noise_var)
    solve = functools.partial(estimator._at_any_scale, Dense(pilots), geometry=geometry)
    estimates = jax.vmap(solve)(flat) if estimator._batches_dense else jax.lax.map(solve, flat)
    return estimates.reshape(*values.shape[:-1], *sides)
