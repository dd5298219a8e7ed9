"""Learning a site's power spectrum from pilots, and measuring what it earns."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.api.site_learners import MOST_CHANNELS, Learner, learners_for
from jaxmc.api.warnings import warn
from jaxmc.estimators.offsets.compensated import check_offsets, first_fit
from jaxmc.estimators.offsets.removal import without_offsets
from jaxmc.learning.site import Site
from jaxmc.learning.storage import shipped_auto
from jaxmc.link.geometry.arrays import ArraySize
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.observation import AnyObservation, through_beams
from jaxmc.link.offsets import OffsetNames, offset_names
from jaxmc.runtime.chunks import map_each
from jaxmc.runtime.mappings import make_room

# Pilots are held out until the check, and count in the last rounds.
_ROUNDS_BEFORE, _ROUNDS_AFTER = 12, 3
_TRIAL_ROUNDS = 3  # in which two polarisations are tried both as they are and turned


def learn_site(
    observation: AnyObservation,
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    wideband: bool | Band = False,
    time_varying: bool = False,
    offsets: OffsetNames = None,
    noise_cov: Any = None,
    progress: Callable[[int, int, str], None] | None = None,
) -> Site:
    """Learn what a batch's channels share, from their pilots alone.

    The result serves as `method` on any pilots of the same arrays, and `save_model` stores it.
    Its `report` says what it gained over `auto` on held-out pilots. At most 4,096 channels, or
    512 grids, are used, spread over the batch. `progress` is called as in `train`.
    Any `offsets` are fitted and removed first. Give them, and `noise_cov`, to `estimate` again.
    """
    link, names = Link(rx_shape, tx_shape, wideband, time_varying), offset_names(offsets)
    batch = CheckedBatch(observation, link, noise_cov=noise_cov)
    make_room()
    if names:
        batch = CheckedBatch(_steadied(batch, names), link)
    rounds = _ROUNDS_BEFORE + _ROUNDS_AFTER
    with jax.enable_x64(False):
        learners = learners_for(batch)
        learner = learners[0]
        report: dict[str, Any] = {"channels": len(learner.live)}
        for number in range(rounds):
            if number == _ROUNDS_BEFORE:
                report |= _check(learner)
            freedom = [each.improve(number, number < _ROUNDS_BEFORE) for each in learners]
            learner = learners[int(np.argmin(freedom))]
            if number + 1 == _TRIAL_ROUNDS:
                learners = [learner]
            if progress:
                progress(number + 1, rounds, f"{len(learner.live)} channels")
    if len(learner.live) < 8:
        warn(f"A site from {len(learner.live)} channels may fit only those. Give a few dozen.")
    return learner.site(report)


def _check(learner: Learner) -> dict[str, float | None]:
    """The errors with which the site and `auto` predict the held-out pilots, noise included."""

    def errors(channel: Any) -> np.ndarray:
        whole = learner.batch.channel(channel)
        kept, held = learner.split(channel)
        methods = learner.site({}), shipped_auto()
        estimates = (x._estimate(kept, learner.geometry, ("estimate",)).estimate for x in methods)
        residuals = [whole.values - np.asarray(through_beams(h, whole)) for h in estimates]
        return np.array([(np.abs(x[held]) ** 2).sum() for x in (*residuals, whole.values)])

    *missed, power = map_each(errors, learner.checked.__getitem__, len(learner.checked)).T
    if not (power > 0).any():
        return dict.fromkeys(("site_db", "auto_db", "gain_db"))
    helped, alone = (
        float(np.mean(10 * np.log10(x[power > 0] / power[power > 0] + 1e-15))) for x in missed
    )
    return {"site_db": helped, "auto_db": alone, "gain_db": alone - helped}


def _steadied(batch: CheckedBatch, offsets: tuple[str, ...]) -> AnyObservation:
    check_offsets(offsets, batch.observation, batch.geometry)
    live = batch.live_channels(MOST_CHANNELS)

    def steady(one: AnyObservation) -> AnyObservation:
        factors = first_fit(one, batch.geometry, offsets).fitted.factors
        return without_offsets(one, factors, batch.geometry).observation

    with jax.enable_x64(False):
        return map_each(steady, lambda numbers: batch.take_scaled(live[numbers]), len(live))
