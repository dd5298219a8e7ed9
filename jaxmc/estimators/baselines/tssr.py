"""Two stages, low rank and then sparsity (Li, Fang, Li and Wang, 2018)."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import jax.numpy as jnp

from jaxmc.estimators.base import Estimator
from jaxmc.estimators.baselines.svt import SVT, TunedSVT
from jaxmc.estimators.baselines.vamp import VAMP
from jaxmc.estimators.outputs import Estimate
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.problem import Problem, at_unit_power
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.link.sensing.entries import Entries
from jaxmc.prox.linalg import scaled, squared_modulus


@register_pytree
@dataclass(frozen=True, eq=False)
class TSSR(Estimator):
    """Complete the matrix by SVT, then denoise its beamspace by VAMP.

    The paper's set-up is `TSSR(SVT(), VAMP(sparsity=paths))`.
    """

    completion: SVT = field(default_factory=TunedSVT, metadata=TRACED)
    recovery: VAMP = field(default_factory=VAMP, metadata=TRACED)
    _stops_early: ClassVar[bool] = True
    _takes_beams: ClassVar[bool] = False
    _models_curvature: ClassVar[bool] = False
    _differentiable: ClassVar[bool] = False

    def _check_parameters(self) -> None:
        self.completion._check_parameters()

    def _solve(self, problem: Problem, geometry: Geometry) -> Estimate:
        unit, scale = at_unit_power(problem)
        completed = self.completion._solve(unit, geometry).estimate
        # Most beams hold only the first stage's error, so their median energy measures it.
        error = jnp.median(squared_modulus(Frame(geometry).fft(completed))) / math.log(2)
        second = Problem(completed, Entries(jnp.ones_like(completed.real)), error)
        return Estimate(scaled(self.recovery._solve(second, geometry).estimate, scale))
