"""The scores that a user adds to a comparison."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

# From estimates, channels and noise variances to one figure for each channel.
Metrics = Mapping[str, Callable[[Any, Any, Any], Any]]

SCORES = "nmse_db", "spectral_efficiency", "precoded_rate"
# The names of the other columns and files, and of what a resumed row carries.
_TAKEN = re.compile(
    r"method|training|[rt]x|paths|pilots|(snr|bound|gain_error)_db|phase_error_deg|realizations"
    r"|nmse_(db|vs)(_.*)?|(perfect_)?(spectral_efficiency|precoded_rate)|ms_per_estimate"
    r"|zero_channels|failures|format|key|first|results|schedules|precoded_loss"
)


def file_stem(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:60]


def checked_metrics(metrics: Any, columns: Collection[str] = ()) -> Metrics:
    """`columns` are those that only this study has."""
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and name and callable(function) for name, function in metrics.items()
    ):
        raise ValueError(
            'metrics must be a dictionary such as {"name": function}, in which each '
            "function(estimates, channels, noise_var) gives one figure per channel."
        )
    stems = [file_stem(name).lower() for name in metrics]
    for name, stem in zip(metrics, stems, strict=True):
        if _TAKEN.fullmatch(stem) or name in columns or stems.count(stem) > 1:
            raise ValueError(
                f"The metric {name!r} would replace another column or file. Rename it."
            )
    return metrics


def applied(
    metrics: Metrics, estimates: np.ndarray, channels: np.ndarray, noise_var: np.ndarray
) -> dict[str, np.ndarray]:
    """Each metric's figure for each channel, with its snapshots and subcarriers averaged."""
    found, shapes = {}, (channels.shape[:1], channels.shape[:-2])
    for name, function in metrics.items():
        figures = np.asarray(function(*map(jnp.asarray, (estimates, channels, noise_var))))
        if figures.shape not in shapes or figures.dtype.kind not in "biuf":
            raise ValueError(
                f"The metric {name!r} returned {figures.dtype}{figures.shape} for channels of "
                f"shape {channels.shape}. It must return one real figure for each channel."
            )
        found[name] = figures.reshape(len(figures), -1).mean(axis=1, dtype=float)
    return found
