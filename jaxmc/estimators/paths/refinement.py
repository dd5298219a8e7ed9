"""Levenberg-Marquardt on the gains and frequencies of all paths at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.stages import when
from jaxmc.link.fisher import PathModel
from jaxmc.link.geometry import Geometry
from jaxmc.link.problem import Problem
from jaxmc.prox.linalg import energy, solve_positive, squared_modulus

# Stop once a step gains less than this many noise variances. Double precision goes on to the
# minimum itself, so that finite differences show the derivative of `following`.
_TOLERANCE = {"float32": 0.1, "float64": 1e-6}


class Fit(NamedTuple):
    """Paths in a fixed number of slots; a zero gain marks a free one."""

    gains: Array  # (slots, polarizations)
    frequencies: Array
    # The responses are carried, or XLA would recompute their sines for every pair of paths.
    rx: Array
    tx: Array
    residual: Array

    @property
    def paths(self) -> Array:
        return (self.powers > 0).sum().astype(self.frequencies.dtype)

    @property
    def powers(self) -> Array:
        return squared_modulus(self.gains).mean(axis=1)

    @property
    def misfit(self) -> Array:
        return energy(self.residual)

    def model(self, geometry: Geometry) -> PathModel:
        return PathModel(geometry, self.gains, self.frequencies, self.rx, self.tx)

    def with_slots(self, slots: int) -> "Fit":
        extra, none = (0, slots - len(self.gains)), (0, 0)
        rx, tx = (jnp.pad(responses, (none, extra)) for responses in (self.rx, self.tx))
        frequencies = jnp.pad(self.frequencies, (extra, none))
        return Fit(jnp.pad(self.gains, (extra, none)), frequencies, rx, tx, self.residual)


def fit_of(gains: Array, frequencies: Array, problem: Problem, geometry: Geometry) -> Fit:
    model = PathModel.at(geometry, gains, frequencies)
    residual = problem.values - model.samples(problem.sensing)
    return Fit(gains, frequencies, model.rx, model.tx, residual)


def select(condition: Array, chosen: Fit, other: Fit) -> Fit:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _moved(fit: Fit, change: Array, problem: Problem, geometry: Geometry) -> Fit:
    """By a change of the parameters, in the order of `PathModel`."""
    per_path, change = geometry.polarizations, change.reshape(-1, len(fit.gains))
    gains = fit.gains + jax.lax.complex(change[:per_path], change[per_path : 2 * per_path]).T
    return fit_of(gains, fit.frequencies + change[2 * per_path :].T, problem, geometry)


def _cost(fit: Fit, ridge: Array, stiffness: Array | None) -> Array:
    cost = fit.misfit + ridge * squared_modulus(fit.gains).sum()
    return cost if stiffness is None else cost + (stiffness * fit.frequencies.T**2).sum()


def _stiffness(fit: Fit, diagonal: Array, noise_var: Array, geometry: Geometry) -> Array | None:
    """The weights of a normal prior on the curvatures, (frequencies, slots), if there are any.

    Its variance is the curvature's square plus the variance of its estimate. That flattens a wave
    whose curvature does not show, and leaves alone one whose curvature does.
    """
    if not geometry.curvatures:
        return None
    information = diagonal.reshape(-1, len(fit.gains))[2 * geometry.polarizations :]
    widest = np.concatenate([axis.spreads() for axis in geometry.axes])
    stiffness = jnp.zeros_like(information)
    for column in geometry.curvatures.values():
        doubt = noise_var / (information[column] + 1e-30)
        variance = jnp.minimum(fit.frequencies[:, column] ** 2 + doubt, float(widest[column]))
        stiffness = stiffness.at[column].set(noise_var / (2 * variance + 1e-30))
    return stiffness


def following(fit: Fit, problem: Problem, geometry: Geometry) -> Fit:
    """The same fit, with the derivative in the problem that a minimum of `refine`'s cost has.

    The slope stays zero there, so the parameters move by -Hessian^-1 d(slope).
    """
    fit, held = jax.lax.stop_gradient((fit, problem))
    diagonal = jnp.diag(fit.model(geometry).gram(held.sensing))
    used = jnp.tile(fit.powers > 0, len(diagonal) // len(fit.gains)) & (diagonal > 0)
    unit, zero = jnp.where(used, jax.lax.rsqrt(diagonal), 0), jnp.zeros_like(diagonal)

    def slope(step: Array, problem: Problem) -> Array:
        ridge = _moved(fit, zero, problem, geometry).misfit / jnp.maximum(problem.sensing.size, 1)
        stiffness = _stiffness(fit, diagonal, ridge, geometry)

        def cost(x: Array) -> Array:
            return _cost(_moved(fit, unit * x, problem, geometry), ridge, stiffness)

        return jax.grad(cost)(step)

    hessian, pull = jax.linearize(lambda step: slope(step, held), zero)[1], slope(zero, problem)
    tolerance = float(jnp.finfo(zero.dtype).eps) ** 0.6
    step = jax.scipy.sparse.linalg.cg(hessian, jax.lax.stop_gradient(pull) - pull, tol=tolerance)[0]
    return _moved(fit, unit * step, problem, geometry)


def refine(
    fit: Fit, problem: Problem, geometry: Geometry, most_steps: Array | int, rough: Any = False
) -> Fit:
    """Lower the misfit of a problem at unit power, whose noise_var is a positive floor.

    With `rough`, steps follow the curvature that random entries have on average. They lead to
    the same minimum, and nearly as fast while the paths have far fewer parameters than pilots.
    """
    slots, axes = fit.frequencies.shape
    per_path = geometry.polarizations
    real = fit.frequencies.dtype
    used = jnp.tile(fit.powers > 0, 2 * per_path + axes).astype(real)
    is_gain = (jnp.arange(len(used)) < 2 * per_path * slots).astype(real)
    pilots = jnp.maximum(problem.sensing.size, 1)

    def step(state: tuple[Fit, Array, Array, Array]) -> tuple[Fit, Array, Array, Array]:
        fit, damping, steps, _ = state
        # A unit-variance prior on the gains keeps close paths from growing huge and cancelling.
        ridge = fit.misfit / pilots
        model = fit.model(geometry)
        pull = jnp.concatenate(
            [fit.gains.real.T, fit.gains.imag.T, jnp.zeros((axes, slots), real)]
        ).ravel()
        if model.separates(problem.sensing):
            slope = model.project(problem.sensing, fit.residual)
            gram = when(
                rough,
                lambda: model.expected_gram(problem.sensing),
                lambda: model.gram(problem.sensing),
            )
        else:
            gram, slope = model.normal_equations(problem.sensing, fit.residual)
        slope -= ridge * pull
        curvature = gram + jnp.diag(ridge * is_gain)
        stiffness = _stiffness(fit, jnp.diag(gram), ridge, geometry)
        if stiffness is not None:
            before = 2 * per_path * slots, 0
            slope -= jnp.pad((stiffness * fit.frequencies.T).ravel(), before)
            curvature += jnp.diag(jnp.pad(stiffness.ravel(), before))
        diagonal = jnp.diag(curvature)
        unit = used * jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
        system = curvature * jnp.outer(unit, unit) + damping * jnp.eye(len(unit), dtype=real)
        change = unit * solve_positive(system, unit * slope)
        trial = _moved(fit, change, problem, geometry)

        better = _cost(trial, ridge, stiffness) < _cost(fit, ridge, stiffness)
        enough = _TOLERANCE[real.name] * jnp.maximum(ridge, problem.noise_var)
        settled = change @ slope < enough
        damping = jnp.where(better, jnp.maximum(damping / 8, 1e-6), damping * 16)
        return select(better, trial, fit), damping, steps + 1, settled

    start = fit, jnp.asarray(3e-3, real), jnp.zeros((), jnp.int32), jnp.asarray(False)
    return jax.lax.while_loop(lambda s: (s[2] < most_steps) & ~s[3], step, start)[0]
