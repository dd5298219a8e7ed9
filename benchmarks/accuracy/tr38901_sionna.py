"""Summarise Sionna's CDL and TDL channels. It needs Sionna, but neither jaxmc nor JAX.

python -m benchmarks.accuracy.tr38901_sionna tests/data/tr38901_sionna.npz
"""

import argparse
from pathlib import Path

import numpy as np
import sionna.phy
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray

from benchmarks.accuracy.tr38901_summaries import (
    CASES,
    DELAY_SPREAD,
    DOPPLER,
    SNAPSHOTS,
    SUBCARRIERS,
    Case,
    summary,
)

CARRIER_HZ, SPACING_HZ, RATE_HZ, BATCH = 3.5e9, 400e3, 1e3, 250
SPEED = DOPPLER * RATE_HZ * sionna.phy.SPEED_OF_LIGHT / CARRIER_HZ


def panel(size: tuple[int, int, int], sector: bool) -> AntennaArray:
    polarisation = ("single", "V") if size[2] == 1 else ("dual", "cross")
    return AntennaArray(*size[:2], *polarisation, "38.901" if sector else "omni", CARRIER_HZ)


def channels(case: Case, count: int) -> np.ndarray:
    link = case.model[-1].upper(), DELAY_SPREAD / SPACING_HZ, CARRIER_HZ
    speed = {"min_speed": SPEED, "max_speed": SPEED}
    if case.model.startswith("tdl"):
        model = TDL(*link, **speed, num_rx_ant=case.rx[1], num_tx_ant=case.tx[1])
    else:
        user, station = (case.rx, case.tx) if case.direction == "downlink" else (case.tx, case.rx)
        sectors = case.element_pattern == "sector-both", case.element_pattern != "isotropic"
        model = CDL(*link, *map(panel, (user, station), sectors), case.direction, **speed)
    batches = []
    for _ in range(count // BATCH):
        gains, delays = (x.cpu().numpy() for x in model(BATCH, SNAPSHOTS, RATE_HZ))
        turns = np.exp(-2j * np.pi * SPACING_HZ * np.outer(range(SUBCARRIERS), delays[0, 0, 0]))
        batches.append(np.einsum("brspt,kp->btkrs", gains[:, 0, :, 0], turns, optimize=True))
    return np.concatenate(batches)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--draws", type=int, default=4000)
    options = parser.parse_args()
    sionna.phy.config.seed = 0
    found = {}
    for case in CASES:
        parts = summary(channels(case, options.draws))
        found |= {f"{case.name} {name}": part for name, part in parts.items()}
    np.savez_compressed(options.out, **found, version=sionna.__version__)


if __name__ == "__main__":
    main()
