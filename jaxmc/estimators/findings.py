"""What an estimator can find in the pilots. Each channel has a flag for each."""

import enum
from typing import Any

import numpy as np

from jaxmc.estimators.stages import namespace


class Finding(enum.StrEnum):
    EMPTY = "empty"
    # The pattern of pilots.
    ALIASED = "aliased"
    HIDDEN = "hidden-directions"
    COMB = "comb"
    INSEPARABLE = "inseparable-streams"
    LATE = "late-paths"
    NO_MOTION = "no-motion"
    # Other readings of the pilots.
    FFT_ORDER = "fft-order"
    MISSING_DC = "missing-dc"
    ROTATED = "rotated-band"
    TAPS = "taps"
    ANTENNA_DELAYS = "antenna-delays"
    SYMBOL_PHASES = "symbol-phases"
    SNAPSHOT_OFFSETS = "snapshot-offsets"
    UNSEEN_TURN = "unseen-turn"
    CONJUGATED_COMBINER = "conjugated-combiner"
    CONJUGATED_PRECODER = "conjugated-precoder"
    CONJUGATED_GRID = "conjugated-grid"
    PRECODING_GROUPS = "precoding-groups"
    NEAR_FIELD = "near-field"
    # The noise and the values.
    INTERFERENCE = "interference"
    NOISY_ANTENNA = "noisy-antenna"
    WRONG_NOISE = "wrong-noise"
    CLIPPED = "clipped"
    QUANTISED = "quantised"
    OUTLIERS = "outliers"
    LOST = "lost-values"
    UNSENT_SYMBOL = "unsent-symbol"
    NULL_TONES = "null-tones"
    PADDING = "padding"
    DEAD_RX = "dead-rx"
    DEAD_TX = "dead-tx"
    SILENT_STREAM = "silent-stream"
    # What no model explains.
    MISMATCH = "pilots-do-not-match"
    UNEXPLAINED = "unexplained"
    NOISE_OR_SCATTERING = "noise-or-scattering"
    DISTORTED = "distorted"
    BEYOND_REACH = "beyond-reach"

    @property
    def place(self) -> int:
        """Along the last axis of the flags."""
        return _PLACES[self]


_PLACES = {finding: place for place, finding in enumerate(Finding)}
NOTHING = np.zeros(len(Finding), bool)


def flags_of(conditions: dict[Finding, Any]) -> Any:
    """From a condition for each of some findings. On concrete values it compiles nothing."""
    xp = namespace(list(conditions.values()))
    places = np.array([finding.place for finding in conditions])
    which = places[:, None] == np.arange(len(Finding))
    return (which & xp.stack(list(conditions.values()))[:, None]).any(axis=0)
