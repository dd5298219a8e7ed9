"""`train`, and a user's pilots as a source of its examples."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.api.estimate import estimate_details
from jaxmc.files.errors import FilePath
from jaxmc.files.measurement import read_measurement
from jaxmc.files.numbering import is_even
from jaxmc.learning.examples import Source, sources_of, split_for_validation
from jaxmc.learning.loop import Progress, fit
from jaxmc.learning.loss import Loss
from jaxmc.learning.model import Model
from jaxmc.learning.recipe import Recipe
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.grid import GridBeams
from jaxmc.link.observation import AnyObservation

_CHECKED_CHANNELS = 32
_FEWEST_PILOTS = 2  # one to show, and one to hide


def train(
    recipe: Any = None,
    *,
    out: FilePath | None = None,
    progress: Progress | None = None,
    loss: Loss | None = None,
    **options: Any,
) -> Model:
    """Train a model, and return the weights that did best on the validation draws.

    Args:
        recipe: A TOML file of options. Or a Flax NNX module, which maps one channel's observation
            to its estimate, or to one for each layer. The module itself is left as it is.
        out: Where to save the model. Meanwhile `<out>.checkpoint` holds the progress, and the
            same call resumes from it to the same result.
        progress: Called after each step with (steps done, steps in all, status text).
        loss: `loss(estimates, channels)` gives one figure for each channel, to be minimised in
            place of the NMSE in dB.
        **options: Recipe keys, which override the file's: `kind`, `layers`, `steps`, `rx`,
            `tx`, `pilots`, `snr_db`, `channels`, `start` and the rest of `Recipe`.
            `observation` trains from noisy pilots alone, with no true channels.
    """
    return fit(recipe, options, _sources, out, progress, loss)


def _sources(recipe: Recipe) -> list[Source]:
    if recipe.observation is None:
        return sources_of(recipe)
    batch, notes = _pilots_of(recipe)
    if getattr(batch.observation, "noise_shape", None) is not None:
        raise ValueError("Training from pilots presumes white noise. Leave noise_shape out.")
    live = np.flatnonzero((batch.amplitude > 0) & (batch.pilots >= _FEWEST_PILOTS))
    if len(live) < 2:
        raise ValueError(
            f"observation has {len(live)} channels with a signal on several pilots. Training needs "
            "at least 2, along a batch axis, to validate on one that it has not seen."
        )
    pilots, note = _with_found_noise(batch.take_scaled(live), len(live), batch.geometry.link)
    places, count = split_for_validation(len(live), recipe.seed)
    split = {stream: _taken(pilots, own) for stream, own in places.items()}
    ranges = (1.0, 1.0), recipe.snr_range()  # no draw uses them
    return [Source(batch.geometry, 1, *ranges, None, split, (*notes, *note, count))]


def _pilots_of(recipe: Recipe) -> tuple[CheckedBatch, list[str]]:
    link = Link(recipe.rx, recipe.tx, recipe.wideband or False, bool(recipe.time_varying))
    if not isinstance(recipe.observation, str):
        if (recipe.var, recipe.axes) != (None, None):
            raise ValueError("var and axes describe a file, which this observation is not.")
        return CheckedBatch(recipe.observation, link), []
    layout: dict[str, Any] = {"wideband": link.wideband, "time_varying": link.time_varying}
    found = read_measurement(recipe.observation, recipe.var, axes=recipe.axes, **layout)
    if found.noise_cov is not None:
        found.notes.append("The file's 'noise_cov' is not used: training presumes white noise.")
    if found.band and not is_even(found.band) and isinstance(link.wideband, bool):
        link = link._replace(wideband=found.band)
    link = link._replace(rx_shape=recipe.rx or found.rx_shape, tx_shape=recipe.tx or found.tx_shape)
    return CheckedBatch(found.observation, link), found.notes


def _taken(pilots: AnyObservation, places: np.ndarray) -> AnyObservation:
    return jax.tree.map(lambda part: part[places], pilots)


def _with_found_noise(pilots: Any, count: int, link: Link) -> tuple[AnyObservation, list[str]]:
    """Stein's estimate needs the true noise, so the default method finds it, or checks it."""

    def found(some: Any) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they advise on estimates, which are not kept
            given = some.as_grid() if isinstance(some, GridBeams) else some
            return np.asarray(estimate_details(given, **link._asdict()).noise_var, np.float32)

    if pilots.noise_var is None:
        outer = pilots.values.shape[1 : 1 + link.outer]
        each = np.broadcast_to(found(pilots).reshape(-1, *(1,) * len(outer)), (count, *outer))
        return pilots._replace(noise_var=each), ["The noise variance is the one that auto finds."]
    some = _taken(pilots, np.linspace(0, count - 1, min(count, _CHECKED_CHANNELS)).astype(int))
    stated = some.noise_var.reshape(len(some.values), -1).mean(axis=1)
    if not stated.all():
        return _with_found_noise(pilots._replace(noise_var=None), count, link)
    if np.isclose(factor := np.median(found(some) / stated), 1, 1e-3):
        return pilots, []
    note = f"auto finds {factor:.3g} times the given noise variance, and training uses that."
    return pilots._replace(noise_var=pilots.noise_var * np.float32(factor)), [note]
