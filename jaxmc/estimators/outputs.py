"""What an estimator returns for one channel."""

from typing import Any, NamedTuple

from jax import Array

from jaxmc.link.coverage import Gaps
from jaxmc.link.paths import Paths


class Findings(NamedTuple):
    """What `auto` found wrong with an observation."""

    outliers: Array  # True at the values that were left out, in their shape
    dead_rx: Array  # True for each row of values that holds no signal
    dead_tx: Array
    noise_overruled: Array  # 1 where the stated noise was too high, and -1 where too low
    clean: Array  # whether a few paths explained the pilots
    calibrated: Array  # whether element gains were fitted with the paths
    structureless: Array  # whether the estimate rests on low rank alone


class Outputs(NamedTuple):
    """None where a method has no such thing. XLA drops the work behind what nobody asks for."""

    estimate: Any
    predicted_nmse_db: Any = None
    noise_var: Any = None
    paths: Paths | None = None
    findings: Findings | None = None
    gaps: Gaps | None = None
    iterates: Any = None
    rank_sufficient: Any = None
    # Of the paper's step.
    schedule: Any = None
    beamspace: Any = None
    primal_residual: Any = None
    dual_residual: Any = None
    objective: Any = None
    # For training and for the judge.
    saturated: Any = None
    noise_db: Any = None
    features: Any = None

    def only(self, names: tuple[str, ...]) -> "Outputs":
        return Outputs(**{"estimate": None} | {name: getattr(self, name) for name in names})
