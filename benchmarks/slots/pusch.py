"""The block error rate of a 5G uplink with two users, under each channel estimator.

    python -m benchmarks.slots.pusch --out results/sionna

It needs the `sionna` extra. All receivers get the same channels, bits and noise.
"""

import argparse
import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sionna.phy
import torch
from sionna.phy.nr import PUSCHReceiver, PUSCHTransmitter

from benchmarks.slots.sionna_peers import Peers, received
from benchmarks.slots.sionna_slots import PANEL, in_batches, pusch_config, umi
from jaxmc.experiments.plots.style import REFERENCE, line_styles, panels, save_figure
from jaxmc.experiments.results import save_table
from jaxmc.sionna import ChannelEstimator

LABELS = {
    "ls": "Sionna LS, linear",
    "lmmse": "Sionna LMMSE, true covariances",
    "auto": "jaxmc, one slot's pilots",
    "true": "True channel",
}
USERS, TARGET, LOWEST_RATE = 2, 0.1, 0.05
_BATCH = 16
Rows = list[dict[str, Any]]


def curve(
    errors_at: Callable[[float], np.ndarray], levels: list[float]
) -> Iterator[dict[str, Any]]:
    for snr_db in levels:
        failed = errors_at(10 ** (-snr_db / 10))
        yield {"snr_db": snr_db, "blocks": failed.size, "errors": int(failed.sum())}
        if failed.mean() < LOWEST_RATE:
            return


def measured(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    ports = np.arange(USERS * options.layers).reshape(USERS, -1).tolist()
    configs = [pusch_config(own, 30) for own in ports]
    for config in configs:
        config.tb.mcs_index = options.mcs
    transmitter = PUSCHTransmitter(configs)
    grid = transmitter.resource_grid
    channels, (sent, bits) = in_batches(umi(grid), options.slots), transmitter(options.slots)
    peers, own = Peers(grid, umi(grid), configs), ChannelEstimator(grid, PANEL)
    for name in options.only:

        def errors_at(no: float, name: str = name) -> np.ndarray:
            ready = {"ls": peers.ls, "auto": own, "true": "perfect"}
            receiver = PUSCHReceiver(transmitter, ready.get(name) or peers.lmmse(no))
            y = received(channels, sent, no, options.seed)
            batches = zip(y.split(_BATCH), channels.split(_BATCH), strict=True)
            decoded = [receiver(y, no, h if name == "true" else None) for y, h in batches]
            return (torch.cat(decoded) != bits).any(dim=-1).numpy()

        for row in curve(errors_at, options.snr_db):
            print(name, row, flush=True)
            yield {"receiver": name} | row


def stored(path: Path) -> Rows:
    lines = path.read_text().splitlines() if path.exists() else []
    columns = {"receiver": str, "snr_db": float, "blocks": int, "errors": int}
    return [
        {name: kind(row[name]) for name, kind in columns.items()} for row in csv.DictReader(lines)
    ]


def rates(rows: Rows, name: str) -> np.ndarray:
    """The SNRs and the block error rates of one receiver."""
    own = (row for row in rows if row["receiver"] == name)
    pairs = [(row["snr_db"], row["errors"] / row["blocks"]) for row in own]
    return np.reshape(pairs, (-1, 2)).T


def needed_db(levels: np.ndarray, rate: np.ndarray) -> float:
    """Where the curve last crosses the target, on a logarithmic scale; NaN if it never does."""
    above = np.flatnonzero(rate > TARGET)
    if not above.size or above[-1] == len(rate) - 1:
        return np.nan
    pair = [above[-1] + 1, above[-1]]
    return float(np.interp(np.log(TARGET), np.log(np.maximum(rate[pair], 1e-4)), levels[pair]))


def plot(rows: Rows, title: str, path: Path, labels: dict[str, str] = LABELS) -> None:
    figure, axes = panels(1, 1)
    figure.set_size_inches(6.4, 4.4)
    panel, styles = axes[0, 0], line_styles(labels) | {"true": REFERENCE}
    for name, label in labels.items():
        levels, rate = rates(rows, name)
        if rate.size:
            label = f"{label}: {needed_db(levels, rate):.1f} dB".replace("nan dB", "not reached")
            print(label)
            panel.semilogy(levels[rate > 0], rate[rate > 0], **styles[name] | {"label": label})
    panel.axhline(TARGET, color="0.6", linewidth=0.8)
    panel.set(title=title, xlabel="SNR of a stream at an antenna (dB)", ylabel="Block error rate")
    figure.legend(loc="outside lower center", ncols=2, title="SNR needed at 10%", frameon=False)
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("out"), help="for pusch.csv and pusch.png")
    parser.add_argument("--slots", type=int, default=160)
    parser.add_argument("--layers", type=int, default=1, choices=(1, 2), help="of each user")
    parser.add_argument("--mcs", type=int, default=14, help="an index into MCS table 1")
    parser.add_argument("--snr-db", type=float, nargs="+", default=list(range(-4, 21)))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=LABELS,
        default=list(LABELS),
        help="run only these, and keep the others' rows from a run with the same options",
    )
    options = parser.parse_args()
    sionna.phy.config.seed, sionna.phy.config.device = options.seed, "cpu"
    options.out.mkdir(parents=True, exist_ok=True)
    table = options.out / "pusch.csv"
    rows = [row for row in stored(table) if row["receiver"] not in options.only]
    rows += measured(options)
    save_table(rows, table)
    streams = USERS * options.layers
    title = f"PUSCH on UMi: {USERS} users, {streams} streams, 16 antennas, MCS {options.mcs}"
    plot(rows, title, table.with_suffix(".png"))


if __name__ == "__main__":
    main()
