"""The noise that the pilots bear out. A stated variance is only a hint."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.auto import limits
from jaxmc.estimators.auto.diagnosis import Tests
from jaxmc.estimators.auto.fusion import Fusion
from jaxmc.estimators.evidence import evidence_for
from jaxmc.estimators.outputs import Misfit
from jaxmc.estimators.paths.search import Quality
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage


class Noise(NamedTuple):
    setting: Setting  # with the variance to work with
    guessed: Array  # whether that is the estimators' own
    imprecise: Array  # whether their precision limits the estimate, and not the pilots
    by_paths: Array  # whether a finished path fit leads
    misfit: Array


@stage
def noise_shown(setting: Setting, blind: Fusion, quality: Quality, tests: Tests) -> Noise:
    """From an estimate that was made without the hint, and what the paths left."""
    stated, level, chance = setting.noise_var, blind.level, limits.CHANCE / jnp.sqrt(setting.pilots)
    own = jnp.minimum(blind.candidate.noise_var, level) + 1e-30
    by_paths = (
        (blind.share_of_paths > 0.5) & (quality.load < limits.MOST_LOAD) & ~quality.unfinished
    )
    visible = own > limits.VISIBLE_NOISE * level
    distorted = (tests.distortion > 2 * limits.CHANCE) & (level > limits.MODEL_LIMITED * stated)
    measured = visible & (tests.scattering < limits.CHANCE)

    # Their figure is the less certain, the more of the residual it leaves to their own error.
    too_low = measured & (own > stated * (level / own + chance * 2 / 3))
    # The residual holds the fit's own error too, and on many pilots that alone is beyond chance.
    load = blind.candidate.freedom / setting.pilots
    too_low &= level * (1 - load) > stated * (1 + chance * 2 / 3)
    too_low &= by_paths | (setting.random & (own > 10 * limits.PRECISION))
    # Where little is explained, a figure that is far off says rather that the scattering is rich.
    too_low &= (own < limits.MISSTATED * stated) | (level < limits.MOSTLY_EXPLAINED / 2) | by_paths
    # Unexplained scattering can only add to the noise, so too high a figure shows more easily.
    too_high = (stated > level * (1 + chance)) | (
        setting.random & (stated > 3 * own) & (level < 0.5)
    )

    # A residual that fails a test, or that is the networks' own error, is only in part noise.
    floored = (own < limits.PRECISION) & ~by_paths
    own *= jnp.where(floored, 0.03, jnp.where(visible & ~measured, 0.3, 1))
    # Too high a figure still says something, unless it is beyond all measure.
    hinted = too_high & ~visible & (stated < limits.MISSTATED * level)
    # Pilots that nothing explains give no reason to move further from it than to their own level.
    nearest = jnp.where(level > limits.UNEXPLAINED, level, stated / 10)
    own = jnp.where(hinted, jnp.clip(nearest, own, level), own)
    guessed = ~setting.known | too_low | too_high
    noise_var = jnp.where(guessed, own, stated)

    # A path that stands well clear of the residual shows that to be noise.
    unexplained = (level > limits.UNEXPLAINED) & ~(by_paths & (quality.error < limits.WELL_KNOWN))
    cases = {
        Misfit.NOISE_OR_SCATTERING: unexplained & ~setting.known,
        Misfit.UNEXPLAINED: unexplained & (noise_var < 1 - limits.UNEXPLAINED),
        Misfit.NOISE_UNSEEN: ~setting.known
        & ~visible
        & (own > level * (1 - setting.coverage.sampling)),
        Misfit.DISTORTED: distorted & visible & ~unexplained,
    }
    misfit = jnp.select([*cases.values()], [*map(jnp.int32, cases)], jnp.int32(Misfit.NONE))
    imprecise = (
        ((level > limits.MODEL_LIMITED * noise_var) | too_low)
        & ~by_paths
        & (level < limits.RESOLVED)
    )
    imprecise |= ~setting.known & (level < 10 * limits.PRECISION)
    problem = setting.problem._replace(noise_var=noise_var)
    return Noise(
        setting._replace(problem=problem, known=jnp.asarray(True)),
        guessed,
        imprecise,
        by_paths,
        misfit,
    )


@stage
def at_most_noise_of(found: Candidate, setting: Setting, learned: Array) -> Setting:
    """With the noise that a candidate took, if it ran and that is less.

    A level that it `learned` falls only so far in its rounds, and its residual may show less.
    """
    _, level, load = evidence_for(found, setting.blind())
    taken = jnp.where(learned, jnp.minimum(found.noise_var, level * (1 - load)), found.noise_var)
    noise_var = jnp.minimum(jnp.where(found.freedom > 0, taken, 1e30), setting.noise_var)
    return setting._replace(problem=setting.problem._replace(noise_var=noise_var))
