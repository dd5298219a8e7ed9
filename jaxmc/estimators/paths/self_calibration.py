"""Fitting unknown gains together with the paths, on one channel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.paths.element_gains import Along, Gains
from jaxmc.estimators.paths.factors import Factors, Fitted, behind, fitted_factors, gain_occam
from jaxmc.estimators.paths.refinement import Fit, fit_of, refine
from jaxmc.estimators.paths.search import find_paths, freedom, path_evidence, slot_counts
from jaxmc.estimators.setting import Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.link.problem import Problem
from jaxmc.prox.linalg import scaled, squared_modulus

# Paths come one at a time, or they would take up the gains' errors before the gains could.
_ALLOWED_PATHS = (1, 2, 3, 3, 4, 6, 8, 8)
ROUNDS, _ALTERNATIONS = len(_ALLOWED_PATHS), 5


class Calibrated(NamedTuple):
    fitted: Fitted
    matrix: Array  # the channel behind the gains
    freedom: Array  # complex degrees of freedom spent, on paths and gains
    evidence: Array


def calibration_slots(geometry: Geometry) -> int:
    return slot_counts(geometry, _ALLOWED_PATHS[-1])[-1]


@stage
def self_calibrate(
    setting: Setting, geometry: Geometry, start: Factors, first: Any = 0, last: Any = ROUNDS
) -> Calibrated:
    """Each round searches for the paths anew, and then refines them and the gains in turn."""
    slots, zero = calibration_slots(geometry), jnp.zeros_like(setting.scale)

    def alternate(_: Array, state: tuple[Fitted, Fit]) -> tuple[Fitted, Fit]:
        (factors, spent, _), fit = state
        spent += freedom(geometry) * fit.paths
        fitted = fitted_factors(setting, fit.model(geometry).matrix(), factors, spent, geometry)
        problem = behind(setting, fitted.factors, geometry).problem
        problem = problem._replace(noise_var=jnp.maximum(setting.noise_var, 1e-10))
        fit = fit_of(fit.gains, fit.frequencies, problem, geometry)
        return fitted, refine(fit, problem, geometry, 2)

    def one_round(number: Array, state: Calibrated) -> Calibrated:
        seen, most = behind(setting, state.fitted.factors, geometry), jnp.array(_ALLOWED_PATHS)
        found = find_paths(seen.blind(), geometry, None, most[number], slots=slots).search.best
        fitted, fit = jax.lax.fori_loop(0, _ALTERNATIONS, alternate, (state.fitted, found))
        spent = fitted.spent + freedom(geometry) * fit.paths
        noise_var = fit.misfit / jnp.maximum(setting.pilots - spent, 0.1 * setting.pilots) + 1e-10
        evidence = path_evidence(fit, noise_var, setting, geometry, gain_occam(fitted))
        return Calibrated(fitted, fit.model(geometry).matrix(), spent, evidence)

    empty = jnp.zeros(geometry.matrix_shape, setting.problem.values.dtype)
    state = Calibrated(Fitted(start, zero, zero), empty, zero, zero)
    return jax.lax.fori_loop(first, last, one_round, state)


def rank_one_fit(problem: Problem, geometry: Geometry) -> tuple[Gains, Array]:
    """The phases of the best rank-one fit along each array, and that fit's error on new pilots.

    Taken for the gains, they put the strongest path at broadside, whatever the errors are.
    """
    values, sensing, _ = problem
    image = sensing.adjoint(values).reshape(geometry.matrices, *geometry.channel_shape[-2:])
    energy = squared_modulus(image).sum(axis=0)
    # Its diagonal is left out of the Gram matrix, which would otherwise follow the pilots' counts.
    row = image.reshape(-1, image.shape[-1])
    tx = row[jnp.argmax(squared_modulus(row).sum(axis=1))].conj() + 1e-3
    diagonal = energy.sum(axis=0) * (1 - sensing.size / geometry.entries)

    def power_step(_: Array, tx: Array) -> Array:
        tx = (row.conj() * (row * tx[None]).sum(axis=1)[:, None]).sum(axis=0) - scaled(
            tx, 0.7 * diagonal
        )
        return scaled(tx, jax.lax.rsqrt(squared_modulus(tx).mean() + 1e-30))

    tx = jax.lax.fori_loop(0, 6, power_step, tx)
    flat = Geometry(*geometry.matrix_shape)
    ones = jnp.ones(geometry.matrix_shape, values.dtype)

    def alternate(_: Array, gains: Gains) -> Gains:
        for end, own in gains._asdict().items():
            along = Along.of(sensing, ones, gains, flat, end)
            found = along.solve(values, jnp.zeros_like(own), 0.05 * along.energies().mean() + 1e-12)
            gains = gains._replace(**{end: found if end == "rx" else found.conj()})
        return gains

    gains = jax.lax.fori_loop(0, 3, alternate, Gains(jnp.zeros_like(ones[:, 0]), tx))
    load = sum(geometry.matrix_shape) / jnp.maximum(sensing.size, 1)
    error = problem.misfit(gains.applied(ones)) / jnp.maximum(1 - load, 1e-3) ** 2
    by_band = gains.rx.reshape(geometry.matrices, -1)
    strongest = by_band[jnp.argmax(squared_modulus(by_band).sum(axis=1))]
    rx = (by_band * (by_band.conj() * strongest[None]).sum(axis=1)[:, None]).sum(axis=0)
    return Gains(*(jnp.exp(1j * jnp.angle(part)) for part in (rx, gains.tx))), error
