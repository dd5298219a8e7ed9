"""Channels from Sionna that were not in view when the rules of `auto` were set.

    python -m benchmarks.accuracy.sionna_fresh --out results/sionna/fresh.csv

It needs the `sionna` extra. The seed, the carrier, the arrays' headings and the pilots all differ
from those of the files in docs/results.md. Whoever tunes a rule on this table must draw it anew.
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel import GenerateOFDMChannel, gen_single_sector_topology, tr38901
from sionna.phy.ofdm import ResourceGrid

import jaxmc
from benchmarks.common import setups
from benchmarks.common.spread import Row, with_spread
from benchmarks.common.tables import write_table
from benchmarks.slots.sionna_peers import Peers, nmse_db, received
from benchmarks.slots.sionna_slots import (
    ANTENNAS,
    STREAMS,
    SUBCARRIERS,
    SYMBOLS,
    Draw,
    in_batches,
    line,
)
from jaxmc.sionna import ChannelEstimator

CARRIER_HZ, DELAY_SPREAD_S, SPEED = 39e9, 70e-9, 10.0
MATRICES, BANDS, SLOTS = 40, 10, 10


def link(model: str, grid: ResourceGrid, rx: int, tx: int, direction: str) -> Draw:
    """One user between lines. Each call turns CDL's arrays, or drops the users, anew."""
    user, station = (line(n, CARRIER_HZ) for n in ((tx, rx) if direction == "uplink" else (rx, tx)))

    def draw(count: int) -> torch.Tensor:
        if model.startswith("CDL"):
            yaws = sionna.phy.config.np_rng.uniform(-np.pi / 3, np.pi / 3, 2) + np.array([np.pi, 0])
            facing = (torch.tensor([yaw, 0, 0], dtype=torch.float32) for yaw in yaws)
            motion = dict(zip(("ut_orientation", "bs_orientation"), facing, strict=True))
            motion |= {"min_speed": SPEED, "max_speed": SPEED}
            ends = user, station, direction
            rays = tr38901.CDL(model[-1], DELAY_SPREAD_S, CARRIER_HZ, *ends, **motion)
        else:
            speeds = {"min_ut_velocity": SPEED, "max_ut_velocity": SPEED}
            rays = getattr(tr38901, model)(
                CARRIER_HZ, "low", user, station, direction, False, False
            )
            rays.set_topology(*gen_single_sector_topology(count, 1, model.lower(), **speeds))
        return GenerateOFDMChannel(rays, grid, normalize_channel=True)(count)

    return draw


def bands(model: str, count: int, subcarriers: int, rx: int, tx: int) -> np.ndarray:
    """As (channel, subcarrier, rx, tx), 0.96 MHz apart."""
    draw = link(model, ResourceGrid(1, subcarriers, 960e3), rx, tx, "downlink")
    return setups.unit(np.moveaxis(in_batches(draw, count).numpy()[:, 0, :, 0, :, 0], -1, 1))


def on_entries(rng: setups.Rng) -> Iterator[Row]:
    cases = [
        (x, bands(x, MATRICES, 1, 32, 32)[:, 0], 0.3) for x in ("CDL-A", "CDL-C", "UMi", "UMa")
    ]
    cases += [(x, bands(x, BANDS, 32, 8, 32), 0.1) for x in ("CDL-A", "CDL-E", "UMa")]
    for (model, channels, share), snr_db in itertools.product(cases, (5, 20)):
        pilots, is_band = setups.entries(rng, channels, share, snr_db), channels.ndim == 4
        name = "8x32, 32 subcarriers" if is_band else "32x32"
        row = {"link": name, "model": model, "pilots": f"{share:.0%}", "snr_db": snr_db}
        row["count"] = len(channels)
        for method in (
            ("adaptive", "auto") if is_band else ("paper", "omp-fine", "vamp", "adaptive", "auto")
        ):
            details = jaxmc.estimate_details(pilots, method, wideband=is_band)
            row[method] = setups.each_db(details.estimate, channels)
        yield row | {"auto_predicted": details.predicted_nmse_db}


def on_slots(seed: int) -> Iterator[Row]:
    pattern: Any = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [3, 10]}
    grid = ResourceGrid(SYMBOLS, SUBCARRIERS, 240e3, 1, STREAMS, **pattern)
    for model in "CDL-A", "UMa":
        draw = link(model, grid, ANTENNAS, STREAMS, "uplink")
        channels, peers = in_batches(draw, SLOTS), Peers(grid, draw, None)
        for snr_db in 5, 20:
            no = 10 ** (-snr_db / 10)
            y = received(channels, peers.pilots, no, seed)
            row = {"link": "16x4, slots", "model": model, "pilots": "kronecker", "snr_db": snr_db}
            row["count"] = SLOTS
            methods = {"sionna_ls": peers.ls, "sionna_lmmse": peers.lmmse(no)}
            for name, method in (methods | {"auto": ChannelEstimator(grid)}).items():
                h_hat, err_var = method(y, torch.tensor(no))
                row[name] = nmse_db(h_hat, channels)
            yield row | {"auto_predicted": nmse_db(channels + err_var.sqrt(), channels)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out/fresh.csv"))
    parser.add_argument("--seed", type=int, default=20_261_225)
    options = parser.parse_args()
    sionna.phy.config.seed, sionna.phy.config.device = options.seed, "cpu"
    rows = itertools.chain(on_entries(np.random.default_rng(options.seed)), on_slots(options.seed))
    write_table(map(with_spread, rows), options.out)


if __name__ == "__main__":
    main()
