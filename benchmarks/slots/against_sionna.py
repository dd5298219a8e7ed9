"""Estimate uplink slots with jaxmc and with Sionna: the NMSE, and the CPU time of a slot.

    python -m benchmarks.slots.against_sionna --out results/sionna/slots.csv

It needs the `sionna` extra. `--channels` takes the slots from a file like sionna_slots.py's.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sionna.phy
import torch
from sionna.phy.nr import PUSCHTransmitter

import jaxmc
from benchmarks.common.spread import with_spread
from benchmarks.slots.sionna_peers import Peers, nmse_db, received
from benchmarks.slots.sionna_slots import (
    PANEL,
    STREAMS,
    cdl_c,
    in_batches,
    kronecker_grid,
    pusch_config,
    umi,
)
from jaxmc.experiments.results import save_table
from jaxmc.sionna import ChannelEstimator

SNRS_DB, SITE_SNR_DB, SITE_SLOTS = (0, 15), 0, 200


def links() -> Iterator[tuple[str, str, Any, Any, Any]]:
    """The channels' name, the pilots' name, the grid, its PUSCH settings, and the channel model."""
    configs = [pusch_config([0, 1, 2, 3], 120)]
    grids = [
        ("dmrs", PUSCHTransmitter(configs).resource_grid, configs),
        ("kronecker", kronecker_grid(120e3, 1), None),
    ]
    for pilots, grid, settings in grids:
        for speed in 3, 30:
            yield f"cdl_c_{speed}", pilots, grid, settings, cdl_c(grid, speed)
    users = kronecker_grid(30e3, STREAMS)
    yield "umi_users", "kronecker", users, None, umi(users)


def stored(path: Path, name: str, grid: Any) -> torch.Tensor:
    with np.load(path) as archive:
        channels = torch.tensor(archive[name]).permute(0, 3, 4, 1, 2)
    return channels.unflatten(2, (grid.num_tx, -1))[:, None]


def scores(name: str, estimator: Any, y: Any, no: float, channels: Any) -> dict[str, float]:
    if isinstance(estimator, ChannelEstimator):
        estimator(y, torch.tensor(no))  # compiles
    start = time.process_time()
    h_hat, err_var = estimator(y, torch.tensor(no))
    seconds = (time.process_time() - start) / len(y)
    stated = nmse_db(channels + err_var.sqrt(), channels)
    figures = {"db": nmse_db(h_hat, channels), "err_var_db": stated, "ms": 1e3 * seconds}
    return with_spread({f"{name}_{unit}": figure for unit, figure in figures.items()})


def with_site(own: ChannelEstimator, grid: Any, peers: Peers, no: float, seed: int) -> Any:
    """Learned from the noisy pilots of earlier slots, whose true channels only LMMSE has."""
    earlier = own.observation(received(peers.channels[:SITE_SLOTS], peers.pilots, no, seed), no)
    site = jaxmc.learn_site(earlier, own.rx_shape, wideband=own.band)
    return ChannelEstimator(grid, own.rx_shape, site)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/slots.csv"))
    parser.add_argument("--channels", type=Path, help="an .npz file of slots; by default drawn")
    parser.add_argument("--slots", type=int, default=8, help="how many to draw")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    sionna.phy.config.seed, sionna.phy.config.device = options.seed, "cpu"
    torch.set_num_threads(1)  # idle threads would count as Sionna's CPU time
    options.out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for name, pilots, grid, configs, draw in links():
        given = options.channels
        channels = stored(given, name, grid) if given else in_batches(draw, options.slots)
        peers = Peers(grid, draw, configs)
        own = ChannelEstimator(grid, PANEL if name == "umi_users" else None)
        for snr_db in SNRS_DB:
            no = 10 ** (-snr_db / 10)
            y = received(channels, peers.pilots, no, options.seed)
            row: dict[str, Any] = {"channels": name, "pilots": pilots, "snr_db": snr_db}
            methods = {"ls": peers.ls, "lmmse": peers.lmmse(no), "auto": own}
            if snr_db == SITE_SNR_DB:
                methods["site"] = with_site(own, grid, peers, no, options.seed + 1)
            for label, method in methods.items():
                row |= scores(label, method, y, no, channels)
            print(*(f"{column}={value}" for column, value in row.items()), flush=True)
            rows.append(row)
    save_table([dict.fromkeys(rows[0]) | row for row in rows], options.out)


if __name__ == "__main__":
    main()
