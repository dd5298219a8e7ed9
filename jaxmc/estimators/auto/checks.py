"""What `auto` asks of a chosen model: whether its residual is noise, and whether paths may do."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.diagnosis import residual_tests
from jaxmc.estimators.evidence import Stated
from jaxmc.estimators.findings import Finding, flags_of
from jaxmc.estimators.gaussian.gaussian import BeamPosterior
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.prox.linalg import eigh, hermitian_product, peak, scaled, squared_modulus


def wrong_noise(ratio: Any, error: Any, stated: Stated) -> Any:
    """From the noise that a model took over the stated one, and its NMSE."""
    # A nominal noise level beside noiseless values harms nothing.
    matters = (stated.noise_var > 0.3) | (ratio * (stated.noise_var + 1e-30) > limits.NOMINAL_NOISE)
    too_low = (ratio > limits.WRONG_NOISE[1]) & (error < 10 ** (limits.RECOVERED_DB / 10))
    return stated.known & matters & (too_low | (ratio < limits.WRONG_NOISE[0]))


def _misfit(error: Any, level: Any, stated: Stated, other: Finding, shown: Any) -> Any:
    # Where nearly all was measured in known noise, nothing is lost for want of a model.
    poor = level > limits.UNEXPLAINED
    lost = poor & (error > 0.5 - stated.known * (0.5 - limits.RESOLVED))
    cases = {
        Finding.NOISE_OR_SCATTERING: lost & ~stated.known,
        Finding.UNEXPLAINED: lost & stated.known & (stated.noise_var < 1 - limits.UNEXPLAINED),
    }
    return flags_of(cases | {other: shown & ~poor})


@stage
def misfit_of(
    found: Candidate, held_out: Array, setting: Setting, geometry: Geometry, imputed: Array
) -> tuple[Candidate, Array]:
    """The candidate with the error that its residual implies, and the flags of how it fails."""
    level, stated = setting.problem.misfit(held_out), setting.noise_var
    distorted = residual_tests(held_out, setting, geometry).distortion > 2 * limits.CHANCE
    distorted &= (level > limits.MODEL_LIMITED * stated) & ~imputed
    flags = _misfit(found.error, level, setting.stated, Finding.DISTORTED, distorted)
    # A distortion was taken for noise, but it may be part of the channel.
    least = flags[Finding.DISTORTED.place] * (level - stated)
    return found._replace(error=jnp.maximum(found.error, least)), flags


def misfit_of_beams(beams: BeamPosterior) -> Any:
    level = beams.residual_var
    beyond = (beams.unexplained > level / 2) & (beams.unexplained > 10 * limits.PRECISION)
    flags = _misfit(beams.nmse, level, beams.stated, Finding.BEYOND_REACH, beyond)
    wrong = wrong_noise(beams.noise_ratio, beams.nmse, beams.stated) & ~beyond
    return flags | flags_of({Finding.WRONG_NOISE: wrong})


@stage
def has_few_modes(estimate: Array, error: Array, geometry: Geometry) -> Array:
    """Whether a few paths may be all there is.

    Over the antennas and some shifts along the band, or else in time, a path is one mode.
    Scattering has modes of every strength, down to the estimate's error.
    """
    mean = jax.lax.stop_gradient(scaled(estimate, 1 / peak(estimate.reshape(1, -1))))
    streams = geometry.tx.elements if geometry.time and geometry.time.fastest < 0.5 else 1
    mean = geometry.as_stack(mean).reshape(len(mean), geometry.subcarriers or 1, -1, streams)
    mean = mean.swapaxes(0, 1) if mean.shape[1] > 1 else mean
    count, _, width, _ = mean.shape
    shifts = np.linspace(0, count // 2, max(2, 5 * limits.FEW_MODES // width)).astype(int)
    parts = [mean[shift : shift + count - count // 2] for shift in np.unique(shifts)]
    rows = jnp.concatenate(parts, axis=2).mT.reshape(-1, len(parts) * width)
    short = rows if len(rows) < rows.shape[1] else rows.T
    modes = eigh(hermitian_product(short, short))[0] / rows.size
    modes /= squared_modulus(mean).mean() * (error + limits.PRECISION)
    return modes[: -limits.FEW_MODES].sum() < limits.FAINT_MODES
