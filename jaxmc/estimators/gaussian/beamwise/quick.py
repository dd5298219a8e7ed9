"""The posterior at its cheapest: one spectrum for all beams, read from the survey's FFTs.

From a flat prior, the first round of sparse Bayesian learning gives the periodogram. This takes
that, less the noise, and learns no further.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmc.estimators.gaussian.beamwise.solver import Beamwise
from jaxmc.estimators.gaussian.beamwise.synchronisation import EARLIEST, LATEST
from jaxmc.estimators.gaussian.loop import Inference
from jaxmc.estimators.gaussian.model import Prior, Tally
from jaxmc.prox.linalg import product

RANK = 24
MUCH = 0.1  # of the pilots' power
_FAINT = 0.03  # of the noise: the power that is left at delays which show none
_MANY_CELLS = 24  # of delay in a period: so many that the periodogram's floor is the noise
_STILL = 7e-4  # in cycles a symbol: slower motion does not show


def quickly(solver: Beamwise, tight: bool) -> Inference:
    """If `tight`, it keeps to punctual delays where a strong interferer may fill the others."""
    samples, survey, (delays, dopplers) = solver.samples, solver.survey, solver.atoms
    sync, real = survey.sync, delays.dtype
    shows = (survey.period * solver.allocated.sum(axis=0).max() > _MANY_CELLS) & (
        survey.floor > 2 * samples.noise_var
    )
    noise_var = jnp.where(samples.known & ~shows, samples.noise_var, survey.floor).clip(1e-8, 1)

    cells, spacing = sync.profiles.shape[1], jnp.ptp(delays) / max(len(delays) - 1, 1)
    apart = np.fft.fftfreq(cells).astype(real)[:, None] - delays[None]
    shares = (1 - jnp.abs(apart - jnp.round(apart)) / jnp.maximum(spacing, 1 / cells)).clip(0)
    levels = product(sync.profiles, shares) / shares.sum(axis=0, keepdims=True)
    powers = jnp.maximum(levels - noise_var, _FAINT * noise_var)
    if tight:
        punctual = (delays >= EARLIEST) & (delays <= LATEST)
        powers *= (punctual | (survey.floor < MUCH))[None]
    powers *= jnp.where(spacing > 0, spacing, 1) / sync.densities[:, None]

    # Geometric in the shift, with the variance that the symbols' coherence shows.
    variance = (jnp.maximum(sync.spread, _STILL) / (dopplers[1] - dopplers[0])) ** 2
    decay = variance / (1 + variance + jnp.sqrt(1 + 2 * variance))
    motion = decay[None] ** np.abs(np.arange(len(dopplers)) - len(dopplers) // 2)[:, None]
    spectrum = (motion / motion.sum(axis=0, keepdims=True))[:, :, None] * powers[None]
    prior = Prior(solver.by_role(spectrum[None].astype(real)), noise_var)
    posterior = solver.posterior(prior, None)
    # Pilots that surprise the spectrum have a part that it lacks.
    posterior = posterior._replace(error=posterior.error * posterior.surprise.clip(1))
    pilots: Any = samples.used.sum().astype(real) * samples.values.shape[2]
    tally = Tally(prior.spectrum, 0 * prior.spectrum, noise_var * pilots, pilots, pilots)
    return Inference(posterior, prior, tally, None, noise_var)
