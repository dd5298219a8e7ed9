"""What a route of `auto` returns, and the choice among several by their evidence."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto.faults import Faults
from jaxmc.estimators.evidence import Verdict, weighed
from jaxmc.estimators.outputs import Outputs, Repairs
from jaxmc.estimators.paths.element_gains import Gains
from jaxmc.estimators.setting import Candidate
from jaxmc.estimators.stages import at_hand, namespace, one_of, stage
from jaxmc.link.metrics import decibels
from jaxmc.prox.linalg import scaled

FIGURES = "estimate", "predicted_nmse_db", "error_var"


class Chosen(enum.IntEnum):
    """The model that an estimate came from."""

    ZERO = 0
    POSTERIOR = 1
    PATHS = 2
    NETWORK = 3
    LOW_RANK = 4


class Result(NamedTuple):
    outputs: Outputs
    evidence: Any
    route: Any
    source: Any
    gains: Gains  # of the elements, if the model has its own
    faults: Faults
    flags: Any  # of the findings
    plain_evidence: Any  # before any noise was learned
    doubtful: Any  # whether to try other readings

    def reported(self) -> Outputs:
        faults, xp = self.faults, namespace(self)
        repairs = Repairs(
            xp.logical_or(faults.outliers, faults.imputed.clipped),
            *faults[1:3],
            self.route,
            faults.tones,
            faults.padding,
            self.plain_evidence,
            self.doubtful,
            np.zeros(4, np.float32),
        )
        return self.outputs._replace(repairs=repairs, findings=at_hand(self.flags))


def most_evident(*results: Result) -> Result:
    """Of results in the observation's units, or zero."""
    verdict = _weighed([x.outputs.only(FIGURES) for x in results], [x.evidence for x in results])
    best = one_of(verdict.best, [lambda result=result: result for result in results])  # type: ignore[misc]
    judged = _outputs_as_judged(best.outputs.only(FIGURES), verdict)
    return best._replace(
        outputs=best.outputs._replace(**judged), source=source_kept(best.source, verdict)
    )


def less_sure(result: Result) -> Result:
    """With the error that a converter's intervals add to a flexible model's own."""
    error = result.faults.imputed.widened(10 ** (result.outputs.predicted_nmse_db / 10), True)
    verdict = Verdict(jnp.int32(0), jnp.ones_like(error), error)
    judged = _outputs_as_judged(result.outputs.only(FIGURES), verdict)
    return result._replace(outputs=result.outputs._replace(**judged))


@stage
def _weighed(each: list[Outputs], evidence: list[Array]) -> Verdict:
    errors = [10 ** (outputs.predicted_nmse_db / 10) for outputs in each]
    return weighed([outputs.estimate for outputs in each], errors, evidence)


@stage
def _outputs_as_judged(outputs: Outputs, verdict: Verdict) -> dict[str, Any]:
    error_var, own = outputs.error_var, 10 ** (outputs.predicted_nmse_db / 10)
    return {
        "estimate": scaled(outputs.estimate, verdict.kept),
        "predicted_nmse_db": decibels(verdict.error.clip(1e-30, 2)),
        "error_var": None if error_var is None else error_var * (verdict.error / own),
    }


@stage
def as_judged(found: Candidate, verdict: Verdict) -> Candidate:
    matrix, evidence = scaled(found.matrix, verdict.kept), jnp.maximum(found.evidence, 0)
    return Candidate(matrix, verdict.error, found.noise_var, evidence)


def source_kept(source: Any, verdict: Verdict) -> Any:
    return at_hand(source) * (at_hand(verdict.kept) > 0)
