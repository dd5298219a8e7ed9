"""Sionna's own channel estimators, for the slot and PUSCH benchmarks.

Channels are in Sionna's order: (slot, 1, rx, user, antenna, symbol, subcarrier).
"""

from typing import Any

import numpy as np
import torch
from sionna.phy import nr, ofdm

from benchmarks.slots.sionna_slots import Draw, in_batches

_COVARIANCE_SLOTS, _TRIAL_SLOTS = 320, 4
# LMMSE smooths one axis after another. Which order is best depends on the channel and the SNR.
_ORDERS = "f-t-s", "t-f-s"


def complex_noise(like: torch.Tensor, seed: int) -> torch.Tensor:
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed))


def received(channels: torch.Tensor, sent: torch.Tensor, no: float, seed: int = 0) -> torch.Tensor:
    """One seed gives the same noise at every level."""
    y = (channels * sent[:, None, None]).sum(dim=(3, 4))
    return y + no**0.5 * complex_noise(y, seed)


def nmse_db(estimates: torch.Tensor, channels: torch.Tensor) -> np.ndarray:
    """Each slot's figure."""
    error, power = (x.abs().square().flatten(1).sum(1) for x in (estimates - channels, channels))
    return 10 * (error / power).log10().numpy()


class Peers:
    """LS with linear interpolation, and LMMSE with the covariances of 320 true channels.

    `configs` are the users' `PUSCHConfig`, if the grid is a PUSCH's.
    """

    def __init__(self, grid: ofdm.ResourceGrid, draw: Draw, configs: list[Any] | None) -> None:
        self.channels = channels = in_batches(draw, _COVARIANCE_SLOTS)
        covariances = [_covariance(channels, axis) for axis in (-2, -1, 2)]
        ls, lmmse, pilots = ofdm.LSChannelEstimator, ofdm.LMMSEChannelEstimator, [grid]
        if configs:
            ls, lmmse, dmrs = (
                nr.PUSCHLSChannelEstimator,
                nr.PUSCHLMMSEChannelEstimator,
                configs[0].dmrs,
            )
            pilots += [dmrs.length, dmrs.additional_position, dmrs.num_cdm_groups_without_data]
        self.ls = ls(*pilots, "lin")
        self._orders = [lmmse(*pilots, *covariances, order) for order in _ORDERS]
        no_data = torch.zeros(1, grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols) + 0j
        self.pilots = ofdm.ResourceGridMapper(grid)(no_data)

    def lmmse(self, no: float) -> Any:
        """In the order that is best at this noise level, on some of the covariances' channels."""
        trial = self.channels[:_TRIAL_SLOTS]
        y = received(trial, self.pilots, no)
        return min(self._orders, key=lambda one: nmse_db(one(y, torch.tensor(no))[0], trial).mean())


def _covariance(channels: torch.Tensor, axis: int) -> torch.Tensor:
    lines = channels.movedim(axis, 0).flatten(1).to(torch.complex128)
    return (lines @ lines.mH / lines.shape[1]).to(channels.dtype)
