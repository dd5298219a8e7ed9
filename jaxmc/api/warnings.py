"""What the front door says of doubtful input: one warning for each finding."""

import sys
import warnings
from pathlib import Path

import numpy as np

from jaxmc.api.array_hints import array_hints
from jaxmc.api.batch import CheckedBatch
from jaxmc.api.methods import Callback
from jaxmc.api.wording import message_of
from jaxmc.estimators.base import Estimator
from jaxmc.estimators.findings import Finding
from jaxmc.estimators.outputs import Outputs

_LEAST_POWER, _MOST_POWER = 1 / 50, 20
# One rich channel among others can show these by chance, and its prediction speaks for it.
_OF_MOST = {
    Finding.WRONG_NOISE,
    Finding.LATE,
    Finding.SILENT_STREAM,
    Finding.TAPS,
    Finding.UNEXPLAINED,
    Finding.NOISE_OR_SCATTERING,
    Finding.DISTORTED,
    Finding.BEYOND_REACH,
}
# Any other finding says why a fit is poor, so the arrays need no suspicion.
_OF_VALUES = {Finding.EMPTY, Finding.OUTLIERS, Finding.NULL_TONES, Finding.DEAD_RX, Finding.DEAD_TX}
_PACKAGE = str(Path(__file__).parents[1])


class PilotWarning(UserWarning):
    """What was found in the pilots of a batch.

    Attributes:
        finding: Its code, as in `details.findings`.
    """

    def __init__(self, message: str, finding: str = "") -> None:
        super().__init__(message)
        self.finding = str(finding)


def warn(message: str | Warning) -> None:
    """Warn at the caller's line, however deep in the library this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def about_input(batch: CheckedBatch, function: Callback, name: str = "") -> None:
    if isinstance(function, Estimator) and (
        message := function._unmodelled(batch.shape, batch.observation, name)
    ):
        warn(message)
    live = batch.amplitude > 0
    if not (isinstance(function, Estimator) and function._presumes_unit_power and live.any()):
        return
    power = (batch.amplitude[live] / batch.beam_gain) ** 2
    noise = 0 if batch.noise_var is None else batch.noise_var[live] / min(batch.beam_gain, 1) ** 2
    far = (power < _LEAST_POWER) | (power > _MOST_POWER * (1 + noise))
    # Fading alone takes a few channels of a batch that far from 1.
    if far.mean() > 0.2:
        warn(
            f"This method presumes unit power per entry, but {far.sum()} of {batch.count} channels "
            f"have a power near {np.median(power[far]):.2g}. Scale values and noise_var, or "
            "choose a method by its name: those work at any scale."
        )


def about_rank(sufficient: np.ndarray | None) -> None:
    if sufficient is not None and not sufficient.all():
        warn(
            f"The tracked rank was too small to be exact for {np.count_nonzero(~sufficient)} of "
            f"{sufficient.size} channels. Raise rank, or leave it out for the full decomposition."
        )


def about_outputs(outputs: Outputs, batch: CheckedBatch) -> None:
    about_rank(outputs.rank_sufficient)
    live, said = np.count_nonzero(batch.amplitude), {}
    for finding, chosen in zip(Finding, outputs.findings.T, strict=True):
        if np.count_nonzero(chosen) > (live / 2 if finding in _OF_MOST else 0):
            said[finding] = message_of(finding, chosen, outputs, batch)
    if hints := {} if said.keys() - _OF_MOST - _OF_VALUES else array_hints(batch, outputs):
        said = hints | {finding: x for finding, x in said.items() if finding not in _OF_MOST}
    for finding, message in said.items():
        warn(PilotWarning(message, finding))
