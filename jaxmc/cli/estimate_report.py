"""What `jaxmc estimate` says of its estimates."""

import numpy as np

from jaxmc._estimate import Details
from jaxmc.cli.display import say
from jaxmc.link.arrays import Geometry
from jaxmc.link.observation import Observation

_DOUBTFUL_NMSE_DB = -3


def _spread(figures: np.ndarray, form: str, unit: str = "") -> str:
    low, middle, high = (f"{x:{form}}" for x in np.percentile(figures, (0, 50, 100)))
    return f"{middle}{unit}" if low == high else f"median {middle}{unit}, from {low} to {high}"


def report(
    method: str, geometry: Geometry, details: Details, observation: Observation, live: np.ndarray
) -> None:
    rx, tx = (
        f"a line of {shape[0]}" if len(shape) == 1 else f"a {shape[0]}x{shape[1]} plane"
        for shape in geometry
    )
    say(f"Method: {method}, for {rx} receive and {tx} transmit antennas.")
    if not live.any():
        return
    if details.noise_var is None:
        say("Noise variance: unknown, and not needed by this method.")
    else:
        source = "estimated" if observation.noise_var is None else "given"
        say(f"Noise variance ({source}): {_spread(np.asarray(details.noise_var)[live], '.3g')}.")
    if details.predicted_nmse_db is None:
        say("Predicted NMSE: none; auto, adaptive, fast and gridless give one.")
        return
    predicted = np.asarray(details.predicted_nmse_db)[live]
    say(f"Predicted NMSE: {_spread(predicted, '.1f', ' dB')}.")
    if doubtful := np.count_nonzero(predicted > _DOUBTFUL_NMSE_DB):
        say(
            f"{doubtful} of {predicted.size} estimates are predicted to be little better than "
            "zero. Check the axes and the array shapes, or measure more pilots."
        )
