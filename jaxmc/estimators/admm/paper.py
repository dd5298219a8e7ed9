"""The paper's algorithm."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.admm.step import State, paper_step, zero_state
from jaxmc.estimators.base import Estimator, known_noise, run
from jaxmc.link.checks import check_positive, whole_number
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import AnyObservation
from jaxmc.link.problem import Problem, at_unit_power
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.prox.linalg import safe_sqrt, scaled, spectral_norm, squared_modulus
from jaxmc.prox.warm import first_start

PAPER_RHO = 0.005
PAPER_ITERATIONS = 100
_LEAST_SIGNAL = 0.1  # of the pilots' power, however much noise is stated


class Schedule(NamedTuple):
    """The three parameters in absolute units, one value per iteration."""

    rho: Array
    tau_h: Array
    tau_s: Array


class Solution(NamedTuple):
    """What `ADMM.solve` returns, with the observation's batch axes in front.

    Attributes:
        estimate: The last H.
        beamspace: The last S, with H close to D_R S D_T^H.
        primal_residual: Per iteration, the norm of (H - Y, Y - X - C).
        dual_residual: Per iteration, rho times the norm of the change in (Y, X + C).
        objective: Per iteration, the objective at (H, S).
        rank_sufficient: False if, in some iteration, all `rank` tracked singular values passed
            the threshold, so that more may have been cut off.
    """

    estimate: Array
    beamspace: Array
    primal_residual: Array
    dual_residual: Array
    objective: Array
    rank_sufficient: Array


class PaperRun(NamedTuple):
    """The paper's step under a schedule: a `Solution`, with what led to it."""

    estimate: Array
    beamspace: Array
    schedule: Schedule
    iterates: Array
    primal_residual: Array
    dual_residual: Array
    objective: Array
    rank_sufficient: Array


def paper_tau_s(snr_db: Array) -> Array:
    # The formula has a pole at -1 dB, so it is held at its 0 dB value below 0 dB.
    return 0.1 / (1 + jnp.maximum(snr_db, 0))


def pilot_norm(problem: Problem, geometry: Geometry) -> Array:
    """The paper's ||values||_2."""
    return spectral_norm(problem.sensing.adjoint(problem.values).reshape(geometry.rank_shape))


def at_any_scale(
    solve: Callable[[Problem, Geometry], PaperRun], problem: Problem, geometry: Geometry
) -> PaperRun:
    """`solve`, which presumes unit power per entry, on pilots that are scaled to have it."""
    unit, scale = at_unit_power(problem)
    noise_var = known_noise(unit, "The paper's tau_s")
    signal = jnp.maximum(1 - noise_var, _LEAST_SIGNAL)
    found = solve(
        Problem(scaled(unit.values, signal**-0.5), unit.sensing, noise_var / signal), geometry
    )
    scale, (rho, tau_h, tau_s) = scale * signal**0.5, found.schedule
    linear = "estimate", "beamspace", "iterates", "primal_residual", "dual_residual"
    return found._replace(
        **{name: scaled(getattr(found, name), scale) for name in linear},
        schedule=Schedule(rho, tau_h * scale, tau_s * scale),
        objective=found.objective * scale * scale,
    )


@register_pytree
@dataclass(frozen=True, eq=False)
class ADMM(Estimator):
    """Minimise, over H and S with X = D_R S D_T^H,

        tau_h ||H||_* + tau_s (||Re S||_1 + ||Im S||_1)
            + ||H - X||^2 / 2 + ||mask * H - values||^2 / 2.

    Through beams, the last term holds what they measure of H in place of mask * H.

    A pure callable, observation -> estimates, that works under `jit`, `vmap` and `grad` in the
    input's precision. `rho`, `tau_h` and `tau_s` are scalars or one value per iteration.

    Attributes:
        rho: The penalty; the paper's is 0.005.
        tau_h: The paper's is rho ||values||_2, with the rho in use before any growth.
        tau_s: The paper's is 0.1 / (1 + SNR in dB), which presumes unit power per entry.
        iterations: How many steps to run.
        rho_growth: Multiplies rho after each iteration; the authors' program uses 1.02.
        rank: Track a subspace of this size in place of the full decomposition.
        rx_shape, tx_shape: (rows, columns) of a planar array, or an `AntennaArray`.
        wideband: Estimate the subcarriers on the last batch axis together.
    """

    rho: Any = field(default=None, metadata=TRACED)
    tau_h: Any = field(default=None, metadata=TRACED)
    tau_s: Any = field(default=None, metadata=TRACED)
    iterations: int = PAPER_ITERATIONS
    rho_growth: Any = field(default=1.0, metadata=TRACED)
    rank: int | None = None
    _any_scale: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("iterations", self.iterations)
        if self.rank is not None:
            whole_number("rank", self.rank)

    def _check_parameters(self) -> None:
        for name in "rho", "tau_h", "tau_s":
            value = getattr(self, name)
            check_positive(name, value, or_zero=name != "rho")
            shape = jax.eval_shape(jnp.asarray, value).shape if value is not None else ()
            if shape not in ((), (self.iterations,)):
                raise ValueError(
                    f"{name} has shape {shape}. Give a scalar, or one value for each of the "
                    f"{self.iterations} iterations."
                )
        check_positive("rho_growth", self.rho_growth)
        if np.ndim(self.rho_growth):
            raise ValueError("rho_growth must be a scalar; for a schedule, give one rho a step.")

    def solve(self, observation: AnyObservation) -> Solution:
        """The estimates with their beamspace and, per iteration, residuals and objective."""
        return Solution(**run(self, observation, Solution._fields))

    @property
    def _presumes_unit_power(self) -> bool:
        return self.tau_s is None and not self._any_scale

    @property
    def _scale_free(self) -> bool:
        return self._any_scale

    def _solve(self, problem: Problem, geometry: Geometry) -> PaperRun:
        if self._any_scale:
            return at_any_scale(self._iterate, problem, geometry)
        return self._iterate(problem, geometry)

    def _iterate(self, problem: Problem, geometry: Geometry) -> PaperRun:
        real = problem.values.real.dtype

        def per_iteration(value: Any) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, real), (self.iterations,))

        rho = per_iteration(PAPER_RHO if self.rho is None else self.rho)
        tau_h, tau_s = self.tau_h, self.tau_s
        if tau_h is None:
            tau_h = rho * pilot_norm(problem, geometry)
        if tau_s is None:
            tau_s = paper_tau_s(-decibels(known_noise(problem, "The paper's tau_s")))
        growth = per_iteration(self.rho_growth) ** jnp.arange(self.iterations, dtype=real)
        schedule = Schedule(rho * growth, per_iteration(tau_h), per_iteration(tau_s))
        # How fast errors are forgotten is known only for the paper's own parameters.
        own = self.rho is None and self.tau_h is None and self.tau_s is None
        known = own & (per_iteration(self.rho_growth)[0] == 1)
        forgetting = known * _forgetting(schedule.tau_s[0], problem.sensing.size / geometry.entries)
        return run_schedule(problem, geometry, schedule, self.rank, forgetting=forgetting)


def _forgetting(tau_s: Array, sampling: Array) -> Array:
    """For `first_start`, as measured. Errors linger with few pilots, and with a large tau_s."""
    return jnp.minimum(0.0035 / tau_s, 0.6) * jnp.minimum(5 * sampling, 1)


def run_schedule(
    problem: Problem,
    geometry: Geometry,
    schedule: Schedule,
    rank: int | None,
    remat: bool = False,
    forgetting: Array | float = 0.0,
) -> PaperRun:
    """Run the paper's step from zero, once for each entry of the schedule."""

    def iterate(state: State, parameters: Schedule) -> tuple[State, tuple[Array, ...]]:
        new = paper_step(state, problem, geometry, parameters)
        return new, (new.h.matrix, *_progress(state, new, problem, parameters), new.h.saturated)

    start = zero_state(geometry, problem.values.dtype, rank)
    if start.h.basis is None:
        warm = first_start(start.y.reshape(geometry.rank_shape), len(schedule.rho), forgetting)
        start = start._replace(h=start.h._replace(warm=warm))
    last, history = jax.lax.scan(jax.checkpoint(iterate) if remat else iterate, start, schedule)
    iterates, primal, dual, objective, saturated = history
    beamspace, enough = Frame(geometry).unmirror(last.s), ~saturated.any()
    return PaperRun(last.h.matrix, beamspace, schedule, iterates, primal, dual, objective, enough)


def _progress(old: State, new: State, problem: Problem, parameters: Schedule) -> tuple[Array, ...]:
    """The primal residual, the dual residual and the objective."""
    rho, _, tau_s = parameters
    h = new.h.matrix

    def energy(*matrices: Array) -> Array:
        return jnp.stack([squared_modulus(matrix).sum() for matrix in matrices]).sum()

    # At the prox's minimum this equals tau_h ||H||_*, which saves a decomposition.
    nuclear = jnp.vdot(scaled(old.y - h, rho) - old.z1, h).real
    sparse = tau_s * (jnp.abs(new.s.real) + jnp.abs(new.s.imag)).sum()
    misfit = energy(h - new.x, problem.sensing.forward(h) - problem.values)
    return (
        safe_sqrt(energy(h - new.y, new.y - new.x - new.c)),
        rho * safe_sqrt(energy(new.y - old.y, new.x + new.c - old.x - old.c)),
        nuclear + sparse + misfit / 2,
    )
