"""The learned posterior: against its untrained control, on 5G slots, and below the noise.

python -m benchmarks.learned.posterior learned --out results/posterior
"""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.common import setups
from benchmarks.common.spread import Row, with_spread
from benchmarks.common.tables import write_table
from jaxmc import Scenario
from jaxmc.simulation.tr38901_tables import profile_of

SEED = 20_270_101
SPACING_HZ, SYMBOL_S = 30e3, 0.5e-3 / 14


def slot(antennas: int, blocks: int, model: str, ns: float, hz: float, **more: Any) -> Scenario:
    spreads = {"delay_spread": ns * 1e-9 * SPACING_HZ, "doppler": hz * SYMBOL_S}
    return Scenario(antennas, blocks=blocks, model=model, **spreads, **more)


CELLS = {
    "4 antennas, 12 blocks, TDL-C": slot(4, 12, "tdl-c", 100, 32),
    "2 antennas, 24 blocks, TDL-A": slot(2, 24, "tdl-a", 30, 100),
    "8 antennas, 6 blocks, TDL-B": slot(8, 6, "tdl-b", 300, 10),
}
LINKS = {
    "Entries": Scenario(16, 32, pilots=154, model="cdl-c"),
    "Beams": Scenario(16, 32, rx_beams=8, tx_beams=16, model="cdl-d"),
    "A band": Scenario(4, 8, pilots=96, subcarriers=12, model="cdl-b"),
    "A slot": CELLS["4 antennas, 12 blocks, TDL-C"],
}


def drawn(link: Scenario, count: int, key: int = 0, **changes: Any) -> tuple[np.ndarray, Any]:
    key = jax.random.fold_in(jax.random.key(SEED), key)
    return jax.tree.map(
        np.asarray, jaxmc.simulate(key, dataclasses.replace(link, **changes), count)
    )


def details_of(observation: Any, *method: Any, **link: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return jaxmc.estimate_details(observation, *method, **link)


def learned() -> Iterator[Row]:
    methods = {"untrained": jaxmc.untrained("posterior"), "gaussian": "gaussian"}
    for name, link in LINKS.items():
        for snr_db in 0, 20:
            channels, observation = drawn(link, 20, snr_db=snr_db)
            row: Row = {"link": name, "snr_db": snr_db}
            for label, method in methods.items():
                found = details_of(observation, method, wideband=link.band)
                row[label] = setups.each_db(found.estimate, channels)
            yield with_spread(row | {"predicted": found.predicted_nmse_db})


def slot_row(channels: np.ndarray, observation: Any) -> Row:
    """In dB of the mean error, as receivers are scored."""
    found, power = details_of(observation), (np.abs(channels) ** 2).mean()
    squares = {
        "wiener": np.abs(jaxmc.estimate(observation, "wiener") - channels) ** 2,
        "auto": np.abs(found.estimate - channels) ** 2,
        "error_var": np.asarray(found.error_var),
    }
    each = {name: x.reshape(len(x), -1).mean(axis=1) / power for name, x in squares.items()}
    return with_spread(each, lambda x: 10 * np.log10(x.mean()))


def one_antenna(snr_db: float, count: int) -> tuple[np.ndarray, Any]:
    """The set-up of HELENA: TDL-A to E at 1 to 300 ns and 5 to 400 Hz, in unknown noise.

    The receiver is timed on the strongest tap.
    """
    rng, draws = np.random.default_rng(SEED), []
    for number in range(count):
        model, spreads = f"tdl-{'abcde'[number % 5]}", rng.uniform((1, 5), (300, 400))
        link, profile = slot(1, 51, model, *spreads, pattern="dmrs2"), profile_of(model)
        channel, observation = drawn(link, 1, number, snr_db=snr_db)
        timing = profile.delays[profile.powers.argmax()] * link.delay_spread
        ramp = np.exp(2j * np.pi * timing * np.arange(612)).astype(np.complex64)[:, None]
        draws.append((channel * ramp[..., None], observation.received * ramp))
    channels, received = map(np.concatenate, zip(*draws, strict=True))
    return channels, observation._replace(received=received, noise_var=None)


def slots() -> Iterator[Row]:
    for name, link in CELLS.items():
        for snr_db in -5, 0, 10, 20, 30:
            yield {"cell": name, "snr_db": snr_db} | slot_row(*drawn(link, 20, snr_db=snr_db))
    for snr_db in 0, 10, 20:
        yield {"cell": "1 antenna, 51 blocks", "snr_db": snr_db} | slot_row(
            *one_antenna(snr_db, 60)
        )


BELOW_NOISE = {
    "-15 dB": (Scenario(16, 32, 2, 154, -15), True),
    "-15 dB, noise unknown": (Scenario(16, 32, 1, 154, -15), False),
    "-10 dB, noise unknown": (Scenario(16, 32, 2, 154, -10), False),
    "8 pilots at 20 dB": (Scenario(16, 32, 2, 8, 20), True),
    "CDL-D through beams at 0 dB": (dataclasses.replace(LINKS["Beams"], snr_db=0), True),
    "CDL-E through beams at 0 dB": (
        dataclasses.replace(LINKS["Beams"], snr_db=0, model="cdl-e"),
        True,
    ),
}


def hard_case(name: str, count: int) -> Row:
    link, stated = BELOW_NOISE[name]
    channels, observation = drawn(link, count)
    found = details_of(observation if stated else observation._replace(noise_var=None))
    errors, predicted = (
        setups.each_db(found.estimate, channels),
        np.asarray(found.predicted_nmse_db),
    )
    shares = {"over_3_db": errors > 3, "over_6_db_too_good": predicted < errors - 6}
    row = with_spread({"case": name, "auto": errors, "predicted": predicted})
    return row | {label: round(float(x.mean()), 3) for label, x in shares.items()}


def below_noise() -> Iterator[Row]:
    return (hard_case(name, 200) for name in BELOW_NOISE)


def main() -> None:
    tables = {table.__name__: table for table in (learned, slots, below_noise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()
    write_table(tables[options.table](), options.out / f"{options.table}.csv")


if __name__ == "__main__":
    main()
