"""One channel as the staged estimators hold it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.base import delivered
from jaxmc.estimators.evidence import Stated
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.stages import stage
from jaxmc.link.coverage import UNSEEN, Coverage, Gaps, comb_error, coverage_of, hidden_share
from jaxmc.link.geometry import Geometry
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import AnyObservation
from jaxmc.link.problem import Problem, at_unit_power, problem_of
from jaxmc.prox.linalg import scaled, total

# With more missing than guard tones take, the noise is alike in neighbouring beams.
_MOSTLY_WANTED = 0.8


class Setting(NamedTuple):
    """A problem at unit power. Unknown noise is a flag, so that one program serves both cases."""

    problem: Problem  # its noise_var is 0 when `known` is not set
    known: Array
    scale: Array
    noise_unit: Array
    coverage: Coverage
    gaps: Gaps
    random: Array  # whether the pilots are entries at random, which see every direction

    @property
    def hidden(self) -> Array:
        return self.gaps.hidden

    @property
    def noise_var(self) -> Array:
        return jnp.where(self.known, self.problem.noise_var, 0)

    @property
    def stated(self) -> Stated:
        return Stated(self.noise_var, self.known)

    @property
    def on_entries(self) -> bool:
        return self.problem.sensing.entrywise

    @property
    def pilots(self) -> Array:
        return jnp.maximum(self.problem.sensing.size, 1)

    def blind(self) -> "Setting":
        return self._replace(known=np.False_)  # type: ignore[arg-type]


class Candidate(NamedTuple):
    """An estimate at unit power."""

    matrix: Array
    error: Array  # its predicted NMSE, as a ratio
    noise_var: Array  # the power that it takes for noise
    evidence: Array  # in nats, over noise alone


def with_noise_flag(observation: AnyObservation, geometry: Geometry) -> tuple[AnyObservation, Any]:
    """The observation with a noise variance, and whether it was stated: one program for both."""
    if observation.noise_var is not None:
        return observation, np.True_
    real = np.finfo(np.result_type(observation.values.dtype, np.complex64)).dtype
    return observation._replace(noise_var=np.zeros(geometry.channel_shape[:-2], real)), np.False_


def setting_of(
    observation: AnyObservation, known: Array, geometry: Geometry, wanted: Array | None = None
) -> Setting:
    """`wanted` marks the channel's entries that count, if not all do."""
    problem, noise_unit = problem_of(observation, geometry)
    unit, scale = at_unit_power(problem)
    pilots = unit
    if getattr(observation, "noise_shape", None) is not None:
        # An interferer's direction is measured in more noise, but the pilots do see it.
        pilots = at_unit_power(problem_of(observation._replace(noise_shape=None), geometry)[0])[0]  # type: ignore[call-arg]
    coverage, hidden = coverage_of(pilots, geometry, wanted), hidden_share(pilots, geometry)
    gaps = Gaps.of(coverage, hidden, unit.sensing.entrywise)
    mostly_wanted = total(coverage.wanted) > _MOSTLY_WANTED * coverage.wanted.size
    random = ~gaps.unusual & (hidden == 0) & mostly_wanted
    return Setting(unit, known, scale, noise_unit, coverage, gaps, random)


_setting_of = stage(setting_of)


def prepare(observation: AnyObservation, geometry: Geometry) -> Setting:
    return _setting_of(*with_noise_flag(observation, geometry), geometry)


@stage
def deliver(candidate: Candidate, setting: Setting, geometry: Geometry) -> Outputs:
    """A candidate in the observation's units, with the error that the pilots cannot rule out."""
    matrix, error, noise_var, _ = candidate
    aliasing = comb_error(matrix, setting.coverage, geometry)
    error += aliasing
    # Delays that look like a synchronised receiver's leave a comb nothing to be warned of.
    period = jnp.where(aliasing > UNSEEN, setting.gaps.period, 1)
    outputs = Outputs(
        scaled(matrix, setting.scale),
        decibels(jnp.clip(error, 1e-30, 2)),
        noise_var * setting.scale * setting.scale,
        gaps=setting.gaps._replace(period=period),
    )
    return delivered(outputs, setting.noise_unit, geometry)
