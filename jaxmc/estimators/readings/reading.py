"""A way to read one channel's pilots, and what the proposals for another are made from."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc.estimators.auto.diagnosis import diagnose
from jaxmc.estimators.auto.faults import evident_faults
from jaxmc.estimators.findings import Finding
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.setting import with_noise_flag
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray
from jaxmc.link.geometry.scan import AngleGrid


class Reading(NamedTuple):
    observation: Any
    geometry: Geometry
    offsets: tuple[str, ...] = ()
    groups: tuple[int, int] = (0, 0)  # the size of precoding groups, and where one starts
    shift: int = 0  # by which the rows of the band were rolled
    turns: Any = None  # the phase factor that was taken off each of the rolled rows
    findings: tuple[Finding, ...] = ()
    figures: tuple[float, ...] = (0, 0, 0, 0)  # as in `Repairs`
    price: float = 0.0  # in nats: of its own parameters, and of another unit of noise

    def naming(self, *findings: Finding, price: float = 0, **figures: float) -> "Reading":
        named = dict(zip(("missing", "row", "angle", "group"), self.figures, strict=True)) | figures
        return self._replace(
            findings=(*self.findings, *findings),
            figures=(*named.values(),),
            price=self.price + price,
        )


class Proposal(NamedTuple):
    reading: Reading
    # From the outputs under it, a better reading of the same kind.
    refined: Callable[[Outputs], Reading] | None = None


@dataclass(frozen=True)
class View:
    """A reading and its outputs, at unit power and as (snapshots, subcarriers, rows, columns)."""

    reading: Reading
    outputs: Outputs

    def unfolded(self, part: Any) -> np.ndarray:
        geometry = self.reading.geometry
        absent = [n for n, axis in enumerate((geometry.time, geometry.band)) if not axis]
        return np.expand_dims(np.asarray(part), absent)

    @property
    def paired(self) -> bool:
        """Then the values form no matrix, and only the beams can be used."""
        return getattr(self.reading.observation, "paired", False)

    @functools.cached_property
    def usable(self) -> np.ndarray:
        mask, repairs = self.reading.observation.mask, self.outputs.repairs
        assert repairs is not None
        usable = self.unfolded(~repairs.outliers & (True if mask is None else mask != 0))
        usable = usable & ~(repairs.dead_rows[:, None] | repairs.dead_columns)
        return usable & ~repairs.null_tones[:, None, None] if repairs.null_tones.size else usable

    @functools.cached_property
    def size(self) -> float:
        values = self.unfolded(self.reading.observation.values)[self.usable].astype(complex)
        return float(np.linalg.norm(values)) / max(values.size, 1) ** 0.5 or 1.0

    @functools.cached_property
    def values(self) -> np.ndarray:
        return np.where(self.usable, self.unfolded(self.reading.observation.values), 0) / self.size

    @functools.cached_property
    def estimate(self) -> np.ndarray:
        return self.unfolded(self.outputs.estimate) / self.size

    @functools.cached_property
    def beams(self) -> tuple[Any, ...]:
        """The combiner and the precoder, or None. Those that all matrices share are there once."""
        given = (getattr(self.reading.observation, name, None) for name in ("combiner", "precoder"))
        each = (x if x is None else self.unfolded(x) for x in given)
        return tuple(x[:1, :1] if x is not None and (x == x[:1, :1]).all() else x for x in each)

    @property
    def same_beams(self) -> bool:
        """Whether all subcarriers share them."""
        return all(beams is None or beams.shape[1] == 1 for beams in self.beams)

    def expected(self, channel: np.ndarray) -> np.ndarray:
        combiner, precoder = self.beams
        channel = channel if precoder is None else channel @ precoder
        return channel if combiner is None else combiner.conj().mT @ channel

    def residual(self, channel: np.ndarray) -> np.ndarray:
        return self.values - self.expected(channel) * self.usable

    @functools.cached_property
    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        """Too few paths to take up an offset or an interferer; and the strongest one's arrival."""
        one, geometry = self.reading[:2]
        faults = evident_faults(one, geometry)
        found = diagnose(*with_noise_flag(one, geometry), faults, geometry, np.False_)
        best = found.fit.search.best
        channel = np.asarray(found.fit.matrix) * (float(found.setting.scale) / self.size)
        strongest = np.asarray(best.rx)[:, [np.argmax((np.abs(best.gains) ** 2).sum(axis=1))]]
        channel, strongest = (self.unfolded(geometry.as_channel(x)) for x in (channel, strongest))
        rx, tx = (np.ones(1) if array.gains is None else array.gains for array in geometry)
        return channel * np.outer(rx, tx.conj()), strongest * rx[:, None]

    @property
    def directions(self) -> np.ndarray:
        """What each of many transmit directions gives in each column: (directions, columns)."""
        each, precoder = responses(self.reading.geometry.tx).conj().T, self.beams[1]
        return each if precoder is None else each @ precoder[0, 0]


@functools.lru_cache(maxsize=4)
def responses(array: AntennaArray) -> np.ndarray:
    """(elements, directions), with about four directions for each element."""
    found = np.asarray(_responses(Geometry(array, 1).far_field()))
    return found / (np.linalg.norm(found, axis=0) + 1e-30)


@stage
def _responses(alone: Geometry) -> jax.Array:
    grid = AngleGrid(alone, 4 if alone.dimensions == 1 else 2)
    return grid.patterns(jax.numpy.eye(alone.rx.elements, dtype=np.complex64), True)


def on_rows(tree: Any, axis: int, change: Callable[[np.ndarray], np.ndarray]) -> Any:
    """With `change` on each array that varies along the band, which is this axis."""
    return jax.tree.map(lambda x: change(np.asarray(x)) if x.shape[axis] > 1 else x, tree)
