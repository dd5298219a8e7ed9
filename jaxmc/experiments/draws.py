"""The channels, masks and noise that every method of a comparison is given."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.bound import cramer_rao_bound_db
from jaxmc.link.dense import DensePilots
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation
from jaxmc.runtime.chunks import map_compiled, taker
from jaxmc.simulation.dense import draw_dense_pilots
from jaxmc.simulation.scenario import Scenario, draw_realization, geometry_of, realization_paths

# Folded into the seed; far above any realization number.
DENSE_PILOTS, DENSE_NOISE = 0xFFFF_0003, 0xFFFF_0004
_MOST_PATHS_WITH_BOUND = 64
# Of the channels that a covariance is taken from. The first is above any realization number.
_FIRST_EXAMPLE, _EXAMPLE_ENTRIES, _FEWEST_EXAMPLES, _MOST_EXAMPLES = 2**31, 2**22, 64, 2048
_MOST_FOLDS = 5


class Draws(NamedTuple):
    """One row for each realization."""

    numbers: np.ndarray
    channels: np.ndarray
    observation: AnyObservation


class Point(NamedTuple):
    """One setting of a sweep. With `channels`, the scenario gives only arrays, pilots and SNR."""

    scenario: Scenario
    seed: int
    channels: np.ndarray | None = None

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.scenario)

    @property
    def paths(self) -> int | None:
        has_paths = self.scenario.model in ("paths", "clustered", "authors")
        return self.scenario.paths if has_paths and self.channels is None else None

    @property
    def pilots(self) -> int:
        return self.scenario.pilots or self.scenario._slots

    def draw(self, numbers: np.ndarray) -> Draws:
        """The same realizations that `simulate` draws from this seed."""

        def take(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            chosen, given = numbers[indices].astype(np.uint32), self.channels
            return chosen, None if given is None else given[chosen % len(given)]

        return Draws(*map_compiled(_draw, self._shared(), take, len(numbers), 1))

    def fold(self, numbers: np.ndarray) -> np.ndarray:
        """Given channels fall into a few runs, since neighbours in a file may be alike."""
        size = 1 if self.channels is None else len(self.channels)
        return numbers % size * min(size, _MOST_FOLDS) // size

    def other_channels(self) -> Iterator[np.ndarray]:
        """For each fold, equally many channels of the same kind that it is not tested on."""
        most = np.clip(_EXAMPLE_ENTRIES // self.geometry.entries, _FEWEST_EXAMPLES, _MOST_EXAMPLES)
        chosen = [_FIRST_EXAMPLE + np.arange(most)]
        if self.channels is not None:
            if (size := len(self.channels)) < 2:
                raise ValueError("lmmse-sample learns from other channels. Give at least two.")
            numbers = _FIRST_EXAMPLE // size * size + np.arange(size)
            folds = self.fold(numbers)
            others = [numbers[folds != fold] for fold in np.unique(folds)]
            count = min(most, *map(len, others))
            chosen = [part[np.arange(count) * len(part) // count] for part in others]
        for numbers in chosen:
            with jax.enable_x64(False):
                channels = self.draw(numbers).channels
            yield channels

    def bounds_db(self, draws: Draws) -> np.ndarray:
        """NaN for channels that are not a few separate paths."""
        count = len(draws.numbers)
        is_plain = self.scenario.model != "clustered" and not self.scenario._has_element_errors
        is_plain &= not self.scenario.offsets and self.scenario.interference_db is None
        is_plain &= self.scenario.blocks is None and self.scenario.adc_bits is None
        if not (is_plain and 0 < (self.paths or 0) <= _MOST_PATHS_WITH_BOUND):
            return np.full(count, np.nan)
        paths = map_compiled(_paths, self._shared(), draws.numbers.__getitem__, count, 64)
        values = draws.observation.values.astype(np.complex128)
        take = taker((paths, draws.observation._replace(values=values)))

        # Close paths make the Fisher matrix too ill-conditioned for single precision.
        with jax.enable_x64(True):
            return map_compiled(_bounds, None, take, count, 1, (self.geometry,))

    def dense_pilots(self, alphabet: str, unit_norm: bool) -> DensePilots:
        """One training sequence for all realizations, SNRs and path counts."""
        sides = self.geometry.matrix_shape
        return _dense_pilots(self.seed, sides, self.scenario.pilots, alphabet, unit_norm)

    def _shared(self) -> tuple[np.uint32, Scenario]:
        return np.uint32(self.seed), self.scenario


def _realization_key(seed: Array, number: Array) -> Array:
    return jax.random.fold_in(jax.random.key(seed), number)


def _draw(shared: tuple[Array, Scenario], chunk: tuple[Array, Array | None]) -> Any:
    seed, scenario = shared

    def one(number: Array, channel: Array | None) -> Any:
        return number, *draw_realization(_realization_key(seed, number), scenario, channel)

    return jax.lax.map(lambda pair: one(*pair), chunk)


def _paths(shared: tuple[Array, Scenario], numbers: Array) -> Any:
    seed, scenario = shared
    return jax.vmap(lambda n: realization_paths(_realization_key(seed, n), scenario))(numbers)


def _bounds(_: None, chunk: Any, geometry: Geometry) -> Array:
    paths, observation = chunk
    paths = paths._replace(gains=paths.gains.astype(jnp.complex128))
    return cramer_rao_bound_db(paths, observation, *geometry, wideband=geometry.link.wideband)


@functools.lru_cache(maxsize=6)
def _dense_pilots(
    seed: int, sides: tuple[int, int], count: int, alphabet: str, unit_norm: bool
) -> DensePilots:
    key = jax.random.fold_in(jax.random.key(seed), np.uint32(DENSE_PILOTS))
    return draw_dense_pilots(key, *sides, count, alphabet, unit_norm=unit_norm)
