"""The network route, and the small network that says whether its estimate may stand.

The other routes cost five to twenty times as much, and on most clusters they add little.
"""

import functools
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.diagnosis import Diagnosis
from jaxmc.estimators.auto.faults import find_faults
from jaxmc.estimators.networks.adaptive import AdaptiveRun
from jaxmc.estimators.networks.perceptron import Perceptron, Weights, log_feature, mean_power
from jaxmc.estimators.paths.search import SLOTS
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.observation import AnyObservation
from jaxmc.link.problem import Problem
from jaxmc.prox.linalg import (
    eigh,
    hermitian_product,
    largest,
    scaled,
    squared_modulus,
    total,
    totals,
)

GATE_LAYOUT = Perceptron.layout(42, 48, 1)


class Network(Protocol):
    def _consult(self, problem: Problem, geometry: Geometry, blind: Array) -> AdaptiveRun: ...


def consult(
    network: Network, setting: Setting, geometry: Geometry
) -> tuple[Candidate, AdaptiveRun]:
    """A network has no likelihood, so it claims no evidence."""
    run = network._consult(setting.problem, geometry, ~setting.known)
    error, noise_var = (
        jnp.minimum(10 ** (x / 10), 1) for x in (run.predicted_nmse_db, run.noise_db)
    )
    return Candidate(run.estimate, error, noise_var, jnp.zeros_like(error)), run


@functools.partial(stage, kind="network")
def network_route(
    network: Network,
    gate: Weights,
    observation: AnyObservation,
    diagnosis: Diagnosis,
    geometry: Geometry,
) -> tuple[Candidate, Array, Array]:
    """The network's estimate, whether it stands, and what the gate saw."""
    setting, coarse = diagnosis.setting, diagnosis.candidate
    found, run = consult(network, setting, geometry)
    noise_var = jnp.where(setting.known, setting.noise_var, found.noise_var)
    misfit, signal = setting.problem.misfit(found.matrix), jnp.maximum(1 - noise_var, 1e-2)
    ratios = [
        found.error,
        found.noise_var,
        found.noise_var / (noise_var + 1e-9),
        misfit / (noise_var + 1e-9),
        coarse.noise_var,
        mean_power(found.matrix - coarse.matrix),
        (mean_power(found.matrix) / signal + found.error) ** 4,
        setting.pilots / 300,
    ]
    peaks = jnp.pad(diagnosis.peaks, (0, SLOTS[0] - len(diagnosis.peaks)))
    inputs = jnp.concatenate(
        [
            run.features,
            log_feature(jnp.stack(ratios)) * 2,
            log_feature(peaks, 0.1) * 2,
            jnp.arcsinh(jnp.stack(diagnosis.tests) / 4),
            _likeness_to_rays(found, noise_var, setting, geometry),
            jnp.full(1, geometry.matrices > 1, peaks.dtype),
        ]
    )
    faults = find_faults(
        observation, found.matrix, setting, diagnosis.faults, geometry, jnp.asarray(False)
    )
    stands = (Perceptron(gate)(inputs)[0] < limits.GATE_DB) & ~faults.new
    # Only the posterior can overrule the stated noise.
    stands &= found.noise_var < limits.WRONG_NOISE[1] * noise_var
    # The network takes faults for scattering, so a poor estimate must have an even residual.
    poor = found.error > jnp.maximum(limits.MODEL_LIMITED * noise_var, limits.RESOLVED)
    stands &= ~(poor & _is_uneven(diagnosis.fit.search.best.residual, setting, geometry))
    # Keeping the pilots as they are would do this well, which matters on full masks.
    error = jnp.minimum(found.error, 1 - setting.coverage.sampling * signal + 1e-10)
    return found._replace(error=error, noise_var=noise_var), stands, inputs


def _is_uneven(residual: Array, setting: Setting, geometry: Geometry) -> Array:
    """Whether one value or one antenna stands out, by far less than would convict it."""
    shape = -1, *geometry.channel_shape[-2:]
    energies, seen = (
        x.reshape(shape) for x in (squared_modulus(residual), setting.problem.sensing.observed)
    )
    energies /= total(energies) / setting.pilots + 1e-30
    lines = (
        (totals(energies - seen, axes) / jnp.sqrt(totals(seen, axes) + 1)).max()
        for axes in ((0, 1), (0, 2))
    )
    lone = largest(energies) - jnp.log(setting.pilots)
    return jnp.stack([lone, *lines]).max() > limits.SUSPECT


def _likeness_to_rays(
    found: Candidate, noise_var: Array, setting: Setting, geometry: Geometry
) -> Array:
    """An estimate's beams and degrees of freedom for each of its modes. A ray has few of both."""
    level = (noise_var + 1e-6) / setting.pilots
    # A taper, or the side lobes of strong paths would count as beams.
    tapers: list[Any] = [
        np.hanning(axis.count + 2)[1:-1] if axis.count > 4 else np.ones(axis.count)
        for axis in geometry.axes
    ]
    window = functools.reduce(np.kron, tapers).reshape(geometry.matrix_shape)
    taper = jnp.asarray(window / window.mean(), level.dtype)
    beams = squared_modulus(Frame(geometry).fft(scaled(found.matrix, taper)))
    unfolded = found.matrix.reshape(geometry.rank_shape)
    wide = unfolded if len(unfolded) <= unfolded.shape[1] else unfolded.T
    modes = jnp.maximum(eigh(hermitian_product(wide, wide))[0], 0)

    def counts(energies: Array) -> Array:
        floors = (times * level * geometry.entries for times in (10, 100))
        return jnp.log(0.1 + jnp.stack([total(energies / (energies + x)) for x in floors]))

    beams, modes, freedom = counts(beams), counts(modes), jnp.log(found.error / level + 0.1)
    parts = 2 * (beams - modes - 2), 2 * (freedom - modes - 3), freedom - beams[:1], modes - 1.5
    return jnp.concatenate([*parts, beams / 2 - 2])
