"""`auto` against Sionna's LS with linear interpolation, over Sionna's PUSCH configurations.

python -m benchmarks.slots.layouts --out results/sionna/layouts.csv
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import sionna.phy
import torch
from sionna.phy import nr
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import CDL

from benchmarks.common.spread import Row
from benchmarks.common.tables import write_table
from benchmarks.slots.sionna_peers import received
from benchmarks.slots.sionna_slots import MID_BAND_HZ, line
from jaxmc.sionna import ChannelEstimator

NOISE_VAR, SLOTS = 10**-1.5, 8
# The mapping type, the DM-RS type, its length, its additional positions, and two ports.
LAYOUTS = [
    (mapping, kind, length, additional, ports)
    for mapping, kind, (length, most) in itertools.product("AB", (1, 2), ((1, 3), (2, 1)))
    for additional in range(most + 1)
    for ports in ([0, 1], [0, 2] if length == 1 else [0, 2 + 2 * kind])
]


def rows(layouts: list[tuple] = LAYOUTS) -> Iterator[Row]:
    """One user's two layers on four blocks, through CDL-C to four antennas at 15 dB."""
    for mapping, kind, length, additional, ports in layouts:
        config = nr.PUSCHConfig(mapping_type=mapping, num_antenna_ports=2, num_layers=2)
        config.carrier.subcarrier_spacing, dmrs = 30, config.dmrs
        dmrs.config_type, dmrs.length, dmrs.additional_position = kind, length, additional
        dmrs.dmrs_port_set = ports
        transmitter = nr.PUSCHTransmitter(config)
        grid, settings = transmitter.resource_grid, (length, additional)
        ls = nr.PUSCHLSChannelEstimator(grid, *settings, dmrs.num_cdm_groups_without_data, "lin")
        for speed in 3, 30:
            ends = line(2, MID_BAND_HZ), line(4, MID_BAND_HZ), "uplink"
            model = CDL("C", 100e-9, MID_BAND_HZ, *ends, min_speed=speed, max_speed=speed)
            channels = GenerateOFDMChannel(model, grid, normalize_channel=True)(SLOTS)
            y = received(channels, transmitter(SLOTS)[0], NOISE_VAR)
            row = {"mapping": mapping, "type": kind, "length": length, "additional": additional}
            row |= {"ports": " ".join(map(str, ports)), "speed": speed}
            for name, estimator in ("ls", ls), ("auto", ChannelEstimator(grid)):
                with warnings.catch_warnings(action="ignore"):
                    h_hat, err_var = estimator(y, torch.tensor(NOISE_VAR))
                row[name] = _db((h_hat - channels).abs().square())
            yield row | {"err_var": _db(err_var)}


def _db(squares: torch.Tensor) -> float:
    return round(10 * squares.mean().log10().item(), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/layouts.csv"))
    sionna.phy.config.seed, sionna.phy.config.device = 1, "cpu"
    write_table(rows(), parser.parse_args().out)


if __name__ == "__main__":
    main()
