"""What `auto` asks of a chosen model: whether its residual is noise, and whether paths may do."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.diagnosis import residual_tests
from jaxmc.estimators.gaussian.beamwise.survey import Pilots
from jaxmc.estimators.gaussian.gaussian import Beams
from jaxmc.estimators.outputs import Misfit
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.geometry import Geometry
from jaxmc.prox.linalg import eigh, hermitian_product, squared_modulus


def _misfit(
    found: Candidate, level: Array, known: Array, stated: Array, other: Misfit, shown: Array
) -> Array:
    lost = (level > limits.UNEXPLAINED) & (known | (found.error > 0.5))
    cases = {
        Misfit.NOISE_OR_SCATTERING: lost & ~known,
        Misfit.UNEXPLAINED: lost & known & (stated < 1 - limits.UNEXPLAINED),
        other: shown & ~lost,
    }
    return jnp.select([*cases.values()], [*map(jnp.int32, cases)], jnp.int32(Misfit.NONE))


@stage
def misfit_of(
    found: Candidate, held_out: Array, setting: Setting, geometry: Geometry
) -> tuple[Candidate, Array]:
    """The candidate with the error that its residual implies, and how it fails."""
    level, stated = setting.problem.misfit(held_out), setting.noise_var
    distorted = residual_tests(held_out, setting, geometry).distortion > 2 * limits.CHANCE
    distorted &= level > limits.MODEL_LIMITED * stated
    misfit = _misfit(found, level, setting.known, stated, Misfit.DISTORTED, distorted)
    # A distortion was taken for noise, but it may be part of the channel.
    least = (misfit == Misfit.DISTORTED) * (level - stated)
    return found._replace(error=jnp.maximum(found.error, least)), misfit


@stage
def misfit_of_beams(beams: Beams, pilots: Pilots) -> tuple[Array, Array, Array]:
    """The noise taken over the stated one, the misfit, and whether a few paths may be all there is.

    Over the beams and some shifts along the band, or else in time, a path is one mode. Scattering
    has modes of every strength, down to the estimate's error.
    """
    found, (stated, known), level = beams.candidate, pilots.samples.stated, beams.residual_var
    beyond = beams.unexplained > jnp.maximum(level / 2, 10 * limits.PRECISION)
    misfit = _misfit(found, level, known, stated, Misfit.BEYOND_REACH, beyond)

    mean = jax.lax.stop_gradient(found.matrix)
    mean = mean.swapaxes(0, 1) if mean.shape[1] > 1 else mean
    count, _, width, _ = mean.shape
    shifts = np.linspace(0, count // 2, max(2, 5 * limits.FEW_MODES // width)).astype(int)
    parts = [mean[shift : shift + count - count // 2] for shift in np.unique(shifts)]
    rows = jnp.concatenate(parts, axis=2).mT.reshape(-1, len(parts) * width)
    short = rows if len(rows) < rows.shape[1] else rows.T
    modes = eigh(hermitian_product(short, short))[0] / rows.size
    modes /= squared_modulus(mean).mean() * found.error + limits.PRECISION
    few = modes[: -limits.FEW_MODES].sum() < limits.FAINT_MODES
    return found.noise_var / (stated + 1e-30), misfit, few & (found.error < limits.SCATTERING_SHOWS)
