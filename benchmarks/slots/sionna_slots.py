"""Draw uplink slots with Sionna, in the set-ups and with the names of sionna_slots.npz.

    python -m benchmarks.slots.sionna_slots earlier_slots.npz --slots 200

Channels are (slot, symbol, subcarrier, rx, stream), and pilots (symbol, subcarrier, stream).
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel import GenerateOFDMChannel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, AntennaArray, UMi
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
from sionna.phy.ofdm import ResourceGrid

from jaxmc.files.atomic import atomic_write

SYMBOLS, SUBCARRIERS, ANTENNAS, STREAMS = 14, 48, 16, 4
MILLIMETRE_HZ, MID_BAND_HZ = 28e9, 3.5e9
PANEL = AntennaArray(2, 4, "dual", "cross", "38.901", MID_BAND_HZ)
_BATCH = 8  # Sionna holds every ray at every symbol

# From a count to channels in Sionna's order: (slot, 1, rx, user, antenna, symbol, subcarrier).
Draw = Callable[[int], torch.Tensor]


def line(elements: int, carrier_hz: float) -> AntennaArray:
    return AntennaArray(1, elements, "single", "V", "omni", carrier_hz)


def kronecker_grid(spacing_hz: float, users: int) -> ResourceGrid:
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    return ResourceGrid(SYMBOLS, SUBCARRIERS, spacing_hz, users, STREAMS // users, **pilots)


def pusch_config(ports: list[int], spacing_khz: int) -> PUSCHConfig:
    """One user on four resource blocks, with DM-RS of type 1 on symbols 2 and 11."""
    config = PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = spacing_khz, SUBCARRIERS // 12
    config.num_antenna_ports = config.num_layers = len(ports)
    config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, ports
    return config


def cdl_c(grid: ResourceGrid, speed: float, antennas: int = STREAMS) -> Draw:
    """One user at `speed` m/s, between lines at 28 GHz."""
    user, station = line(antennas, MILLIMETRE_HZ), line(ANTENNAS, MILLIMETRE_HZ)
    model = CDL(
        "C", 100e-9, MILLIMETRE_HZ, user, station, "uplink", min_speed=speed, max_speed=speed
    )
    return GenerateOFDMChannel(model, grid, normalize_channel=True)


def umi(grid: ResourceGrid, speed: float = 3) -> Draw:
    """Users dropped anew for each slot, each at unit power, and a dual-polarised 2x4 panel."""
    user = line(grid.num_streams_per_tx, MID_BAND_HZ)
    speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}

    def draw(count: int) -> torch.Tensor:
        model = UMi(MID_BAND_HZ, "low", user, PANEL, "uplink", False, False)
        model.set_topology(*gen_single_sector_topology(count, grid.num_tx, "umi", **speeds))
        return GenerateOFDMChannel(model, grid, normalize_channel=True)(count)

    return draw


def in_batches(draw: Draw, count: int) -> torch.Tensor:
    return torch.cat([draw(min(_BATCH, count - start)) for start in range(0, count, _BATCH)])


def as_slots(channels: torch.Tensor) -> np.ndarray:
    return channels[:, 0].flatten(2, 3).permute(0, 3, 4, 1, 2).numpy()


def pilot_grid(grid: ResourceGrid) -> np.ndarray:
    pattern = grid.pilot_pattern
    pilots = np.zeros(pattern.mask.shape, np.complex64)
    pilots[pattern.mask.numpy() != 0] = pattern.pilots.numpy().ravel()
    return np.moveaxis(pilots.reshape(-1, *pilots.shape[2:]), 0, -1)


def slots(count: int) -> dict[str, Any]:
    layers, users = kronecker_grid(120e3, 1), kronecker_grid(30e3, STREAMS)
    dmrs = PUSCHTransmitter(pusch_config([0, 1, 2, 3], 120)).resource_grid
    draws = {"cdl_c_3": cdl_c(layers, 3), "cdl_c_30": cdl_c(layers, 30), "umi_users": umi(users)}
    grids = {"kronecker": layers, "dmrs": dmrs, "umi_pilots": users}
    channels = {name: as_slots(in_batches(draw, count)) for name, draw in draws.items()}
    return channels | {name: pilot_grid(grid) for name, grid in grids.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="the .npz file to write")
    parser.add_argument("--slots", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2024)
    options = parser.parse_args()
    sionna.phy.config.seed, sionna.phy.config.device = options.seed, "cpu"
    drawn = slots(options.slots)
    with atomic_write(options.out) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **drawn)


if __name__ == "__main__":
    main()
