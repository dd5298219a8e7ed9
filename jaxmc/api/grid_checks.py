"""What a resource grid's pilots leave open, whichever method is used."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.estimators.gaussian.beamwise.samples import may_be_whole
from jaxmc.estimators.gaussian.beamwise.survey import Survey
from jaxmc.estimators.gaussian.gaussian import surveyed
from jaxmc.estimators.setting import with_noise_flag
from jaxmc.link.grid import is_grid

_CHECKED_SLOTS = 4  # a batch's slots share their kind of pilots and their cell
# Shares of a stream's energy that the others can mimic, and of the power that lies late.
_INSEPARABLE, _MOST_LATE = 0.98, 0.01


def is_plain_grid(batch: CheckedBatch) -> bool:
    return is_grid(batch.observation) and may_be_whole(batch.observation, batch.geometry)


def of_grid(batch: CheckedBatch) -> Iterator[str]:
    if not batch.amplitude.any():
        return
    geometry = batch.geometry

    def survey(slot: int) -> Survey:
        return surveyed(*with_noise_flag(batch.channel(slot), geometry), geometry)[0].survey

    each = map(survey, batch.live_channels(_CHECKED_SLOTS))
    found = jax.tree.map(lambda *parts: np.array(parts), *each)
    if found.overlap.max() > _INSEPARABLE:
        yield (
            "These pilots cannot separate the streams: some stream sends none, or sends what the "
            "others send, so its estimate is a guess. Give each stream a comb, a cover code or a "
            "cyclic shift of its own, and leave out streams that are silent."
        )
    elif np.median(found.late) > _MOST_LATE:
        assert geometry.band is not None
        period, late = np.median(found.period) / geometry.band.step, np.median(found.late)
        yield (
            f"These pilots alias delays that are {period:.3g} symbols apart, and {late:.0%} of the "
            "power arrives nearly that late. Any later path is mistaken for an early one, or for "
            "another stream's. Use a denser comb or fewer cyclic shifts, or correct the timing."
        )
    if found.symbols.min() == 1 and geometry.outer_shape[0] > 1:
        yield (
            "Only one symbol holds pilots, which shows no motion, so the estimate and its "
            "predicted error hold for a user that stands still. Add a later pilot symbol."
        )
