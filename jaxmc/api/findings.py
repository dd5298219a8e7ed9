"""Each channel's findings, as the estimator's own flags and those that its other outputs hold."""

from typing import Any

import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.estimators.findings import Finding
from jaxmc.estimators.gaussian.gaussian import INSEPARABLE
from jaxmc.estimators.offsets.fit import have_a_mean
from jaxmc.estimators.outputs import Outputs
from jaxmc.link.coverage import MOST_HIDDEN
from jaxmc.link.grid import is_grid

_RECOVERED_DB = -8


def findings_of(outputs: Outputs, batch: CheckedBatch) -> np.ndarray:
    """(channels, findings)."""
    flags = np.zeros((batch.count, len(Finding)), bool)
    if outputs.findings is not None:
        flags |= outputs.findings
    if is_grid(batch.observation):
        held = np.asarray(batch.observation.mask).any(axis=(-3, -2, -1)).reshape(batch.count, -1)
        # The posterior allows for a user of unknown speed.
        still = outputs.findings is None and held.shape[1] > 1
        flags[:, Finding.NO_MOTION.place] = still & (held.sum(axis=1) == 1)
        if outputs.findings is None:
            flags[:, Finding.INSEPARABLE.place] = [_overlap(batch, n) for n in range(batch.count)]
    elif (gaps := outputs.gaps) is not None:
        aliased = np.asarray(gaps.aliased)
        if outputs.predicted_nmse_db is not None:
            aliased = aliased & (outputs.predicted_nmse_db > _RECOVERED_DB)
        flags[:, Finding.ALIASED.place] = aliased
        flags[:, Finding.HIDDEN.place] = (gaps.hidden > MOST_HIDDEN) & ~aliased
        flags[:, Finding.COMB.place] = gaps.period < 1
    phases = outputs.offsets and outputs.offsets.symbol_phases
    if phases is not None and batch.digital[1] and phases.shape[-1] > 1:
        flags[:, Finding.UNSEEN_TURN.place] = [not have_a_mean(np.exp(1j * x)) for x in phases]
    flags[batch.amplitude == 0] = False
    flags[:, Finding.EMPTY.place] = batch.pilots == 0
    return flags


def _overlap(batch: CheckedBatch, number: int) -> bool:
    """Whether some mixture of a slot's streams sends next to nothing."""
    one: Any = batch.channel(number)
    pilots = one.precoder[one.mask[..., 0, 0], :, 0].astype(complex)
    pilots /= np.linalg.norm(pilots, axis=0) + 1e-300
    return bool(1 - np.linalg.eigvalsh(pilots.conj().T @ pilots)[0] > INSEPARABLE)


def codes_of(flags: np.ndarray) -> np.ndarray | tuple[str, ...]:
    """A tuple of codes, or for a batch an array of them."""
    codes, found = np.array([*map(str, Finding)]), np.empty(flags.shape[:-1], object)
    for place in np.ndindex(found.shape):
        found[place] = tuple(codes[flags[place]].tolist())
    return found[()]
