"""The records that estimators return for one channel. Those of one estimator stand beside it."""

import enum
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxmc.link.coverage import Gaps
from jaxmc.link.paths import Paths


class Route(enum.IntEnum):
    """What produced an estimate of `auto`."""

    PATHS = 0
    NETWORK = 1
    POSTERIOR = 2
    SITE = 3


class Repairs(NamedTuple):
    """What `auto` did with an observation."""

    outliers: Array  # True at the values that were left out or clipped, in their shape
    dead_rows: Array  # True for each row of values that holds no signal
    dead_columns: Array
    route: Array
    null_tones: Array  # True for each row of the band that carries no channel
    padding: Array  # (rx, tx): True at the antennas that are only padded with zeros
    evidence: Array  # for the pilots as they were described
    doubtful: Array  # whether they fit badly enough to try other readings
    # Of the adopted readings: missing tones, a rotation's row and angle, and a group's size.
    figures: Any


class Offsets(NamedTuple):
    """What a radio did not hold steady, as fitted. None where it was not declared.

    Each antenna or snapshot multiplies the channel by gain exp(-2 pi j subcarrier delay), with the
    subcarriers counted from the band's middle and the delays in symbols. What is common to all is
    the channel's, so gains have a mean power of 1 and delays a median of 0.

    Attributes:
        symbol_phases: (..., columns) in radians, or (..., snapshots, columns).
        rx_gains, rx_delays, tx_gains, tx_delays: (..., antennas).
        snapshot_gains, snapshot_delays: (..., snapshots).
    """

    symbol_phases: Any = None
    rx_gains: Any = None
    rx_delays: Any = None
    tx_gains: Any = None
    tx_delays: Any = None
    snapshot_gains: Any = None
    snapshot_delays: Any = None


class Record(Protocol):
    """A named tuple with an estimate. XLA drops the work behind fields that nobody asks for."""

    @property
    def estimate(self) -> Any: ...


class Estimate(NamedTuple):
    """The record of a baseline."""

    estimate: Array
    iterates: Array | None = None


class Outputs(NamedTuple):
    """What the front door reports. None where a method has no such thing."""

    estimate: Any
    predicted_nmse_db: Any = None
    noise_var: Any = None
    paths: Paths | None = None
    repairs: Repairs | None = None
    findings: Any = None  # a flag for each `Finding`
    gaps: Gaps | None = None
    rank_sufficient: Any = None
    offsets: Offsets | None = None
    error_var: Any = None
    noise_shape: Any = None  # on a grid, each subcarrier's covariance over `noise_var`

    def only(self, names: tuple[str, ...]) -> "Outputs":
        return Outputs(**{"estimate": None} | picked(self, names))


def picked(record: Record, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of the named fields that a record has."""
    return {name: part for name in names if (part := getattr(record, name, None)) is not None}
