"""The block error rate of a 5G uplink beside a user of another cell, whose pilots are unknown.

python -m benchmarks.slots.interferer --out results/sionna
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sionna.phy
import torch
from sionna.phy import nr

import jaxmc
from benchmarks.common.spread import Row
from benchmarks.common.tables import write_table
from benchmarks.slots.pusch import curve, plot
from benchmarks.slots.sionna_peers import received
from benchmarks.slots.sionna_slots import PANEL, as_slots, in_batches, pusch_config, umi
from jaxmc.sionna import ChannelEstimator, whitened

LABELS = {
    "white": "jaxmc, as if white",
    "wiener": "Wiener and its residual",
    "auto": "jaxmc and its covariance",
    "true": "The truth",
}
SLOTS, INTERFERENCE_DB = 160, 20  # over the noise


def measured(levels: list[float]) -> Iterator[Row]:
    configs = [pusch_config([0], 30) for _ in range(2)]
    configs[1].dmrs.n_id, configs[1].n_rnti = 7, 2
    transmitter, neighbour = map(nr.PUSCHTransmitter, configs)
    grid, (sent, bits) = transmitter.resource_grid, transmitter(SLOTS)
    channels, others = (in_batches(umi(grid), SLOTS) for _ in range(2))
    interference = received(others, neighbour(SLOTS)[0], 0) * 10 ** (INTERFERENCE_DB / 20)
    auto = ChannelEstimator(grid, PANEL)
    towards = as_slots(others)[:, 7] * 10 ** (INTERFERENCE_DB / 20)
    covariance = (towards @ towards.conj().mT + np.eye(towards.shape[2]))[:, None]

    def by_wiener(y: torch.Tensor, no: float) -> tuple[Any, ...]:
        """The covariance is that of the pilots' residual over the four blocks, as one."""
        slots = auto.observation(y, no)
        estimate, used = np.asarray(jaxmc.estimate(slots, "wiener")), slots.pilots.any(axis=-1)
        left = (slots.received - (estimate * slots.pilots[:, :, None]).sum(axis=-1))[:, :, used]
        found = left.mT @ left.conj() / used.sum() + no * np.eye(left.shape[-1])
        h_hat = torch.tensor(np.moveaxis(estimate, (2, 3), (4, 5))[..., None, :, :])
        return whitened(y, h_hat, 0 * h_hat.real, found[:, :, None])

    def unaware(y: torch.Tensor, no: float) -> tuple[Any, ...]:
        found = auto(y, no)
        return y, *found, torch.diagonal(auto.noise_cov, 0, -2, -1).real.mean(dim=(2, 3))

    receivers = {
        "white": unaware,
        "wiener": by_wiener,
        "auto": auto.whitened,
        "true": lambda y, no: whitened(y, channels, 0 * channels.real, no * covariance),
    }
    for name, estimate in receivers.items():

        def errors_at(no: float, estimate: Any = estimate) -> np.ndarray:
            with warnings.catch_warnings(action="ignore", category=jaxmc.PilotWarning):
                y, *found, no = estimate(received(channels, sent, no) + no**0.5 * interference, no)
            receiver = nr.PUSCHReceiver(transmitter, lambda *_: found)
            return (receiver(y, no) != bits).any(dim=-1).numpy()

        for row in curve(errors_at, levels[:: 4 if name == "white" else 1]):
            yield {"receiver": name} | row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()
    sionna.phy.config.seed, sionna.phy.config.device = 1, "cpu"
    rows = write_table(measured(list(range(-4, 25, 2))), options.out / "interferer.csv")
    title = f"PUSCH on UMi, 16 antennas, an interferer {INTERFERENCE_DB} dB over the noise"
    plot(rows, title, options.out / "interferer.png", LABELS)


if __name__ == "__main__":
    main()
