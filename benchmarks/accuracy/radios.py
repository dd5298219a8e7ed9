"""The figures of docs/radios.md: `python -m benchmarks.accuracy.radios [PART ...] --out FOLDER`."""

import argparse
import collections
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.common import setups
from benchmarks.common.setups import Rng, each_db, mean_db, normal
from benchmarks.common.spread import Row, over_draws, with_spread
from benchmarks.common.tables import write_table
from jaxmc import Band, BeamObservation, GridObservation, Observation, Scenario

ROOT = Path(__file__).parents[2]
CAPTURES = ROOT / "tests/data/captures"
REMEDIES: dict[str, dict[str, Any]] = {
    "fft_order": {"wideband": Band(np.r_[0:32, -32:0])},
    "dc_removed": {"wideband": Band(np.r_[-32:0, 1:33])},
    "cyclic_shifts": {"offsets": "antenna"},
    "timing_per_tx": {"offsets": "antenna"},
}


def heard(observation: Any, *method: Any, **options: Any) -> tuple[Any, list[str]]:
    """The details, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        details = jaxmc.estimate_details(observation, *method, **options)
    return details, [str(warning.message) for warning in caught]


def capture(name: str, **options: Any) -> tuple[float, Any, list[str]]:
    """The NMSE on the live tones, the details and the warnings."""
    with np.load(CAPTURES / f"{name}.npz") as file:
        observation, live = Observation(file["values"], file["mask"]), file["live_tones"]
        details, said = heard(observation, **{"wideband": True} | options)
        return (
            mean_db(np.asarray(details.estimate)[:, live], file["channel"][:, live]),
            details,
            said,
        )


def in_phase(estimates: Any, channels: np.ndarray) -> np.ndarray:
    overlap = (np.conj(estimates) * channels).reshape(len(channels), -1).sum(axis=1)
    return (np.asarray(estimates).T * overlap / np.abs(overlap)).T


def random_beams(rng: Rng, *shape: int) -> np.ndarray:
    return (np.exp(2j * np.pi * rng.random(shape)) / np.sqrt(shape[-2])).astype(np.complex64)


def with_symbol_phases(rng: Rng, count: int) -> tuple[np.ndarray, BeamObservation, np.ndarray]:
    """Three paths at 24x32, through 16x22 beams at 20 dB; and the phases."""
    channels = setups.few_paths(rng, count, 24, 32)
    combiner, precoder = random_beams(rng, count, 24, 16), random_beams(rng, count, 32, 22)
    values = combiner.conj().mT @ channels @ precoder + 0.1 * normal(rng, count, 16, 22)
    phases = rng.uniform(-np.pi, np.pi, (count, 22))
    values = (values * np.exp(1j * phases[:, None])).astype(np.complex64)
    return channels, BeamObservation(values, combiner, precoder, 0.01), phases


def beside_an_interferer(
    rng: Rng, count: int, rx: int, tx: int, tones: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Three paths a beam or more from it, the first within 1.6; and its response."""

    def responses(size: int, turns: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * np.arange(size)[:, None] * turns[:, None])

    own, apart = rng.random((count, 1)), rng.uniform(1, rx - 1, (count, 3))
    apart[:, 0] = rng.uniform(1, 1.6, count)
    band, arrival = responses(tones, 0.06 * rng.random((count, 3))), responses(rx, own + apart / rx)
    parts = normal(rng, count, 3), band, arrival, responses(tx, rng.random((count, 3)))
    return setups.unit(np.einsum("np,nkp,nrp,ntp->nkrt", *parts)), responses(rx, own)


def covariance(response: np.ndarray, power: float) -> np.ndarray:
    return power * response @ response.conj().mT + 0.01 * np.eye(response.shape[1])


def interfered_beams(rng: Rng, count: int, power: float) -> tuple[np.ndarray, Any, np.ndarray]:
    """Eight digital antennas hear 22 beams of 32, at 20 dB."""
    channels, response = beside_an_interferer(rng, count, 8, 32)
    precoder = random_beams(rng, count, 32, 22)
    values = channels[:, 0] @ precoder + 0.1 * normal(rng, count, 8, 22)
    values += power**0.5 * response * normal(rng, count, 1, 22)
    observation = BeamObservation(values.astype(np.complex64), None, precoder, 0.01)
    return channels[:, 0], observation, covariance(response, power)


def interfered_grid(rng: Rng, count: int, power: float) -> tuple[np.ndarray, Any, np.ndarray]:
    """Sixteen antennas hear two streams on combs in two symbols of 14, at 20 dB."""
    channels, response = beside_an_interferer(rng, count, 16, 2, 48)
    channels, pilots = np.repeat(channels[:, None], 14, 1), np.zeros((14, 48, 2), np.complex64)
    pilots[[2, 11], 0::2, 0] = pilots[[2, 11], 1::2, 1] = np.exp(2j * np.pi * rng.random((2, 24)))
    received = (channels * pilots[:, :, None]).sum(axis=-1) + 0.1 * normal(rng, count, 14, 48, 16)
    received += power**0.5 * response.mT[:, None] * normal(rng, count, 14, 48, 1)
    observation = GridObservation(received.astype(np.complex64), pilots, 0.01)
    return channels, observation, covariance(response, power)


def measured_packets(path: Path, *method: Any, draw: int = 0, **options: Any) -> tuple[Any, ...]:
    """Each window's NMSE in dB on the hidden three quarters; then what was used, and found."""
    with np.load(path) as file:
        csi, tones = file["csi"], file["subcarrier"]
    mask = np.random.default_rng(draw).random(csi.shape) < 0.25
    link = {"wideband": Band(tones), "time_varying": True}
    details, said = heard(Observation(csi, mask), *method, **link, **options)
    errors = setups.errors(np.asarray(details.estimate) * ~mask, csi * ~mask)
    return 10 * np.log10(errors), csi, mask, tones, details, said


def briefly(said: list[str]) -> str:
    return " | ".join(message[:60] for message in said)


def captures() -> Iterator[Row]:
    for path in sorted(CAPTURES.glob("*.npz")):
        for options in {}, *([REMEDIES[path.stem]] if path.stem in REMEDIES else []):
            error, details, said = capture(path.stem, **options)
            figures = {"auto": error, "auto_predicted": float(details.predicted_nmse_db.mean())}
            row = {"case": path.stem, "remedy": " ".join(options)} | figures
            yield with_spread(row | {"warnings": briefly(said)})


def few_bits(count: int = 100) -> Iterator[Row]:
    """Two paths at 16x32, on 160 entries at 20 dB."""
    for bits in 1, 2, 3, None:
        link = Scenario(16, 32, 2, 160, 20, adc_bits=bits)
        channels, observation = jaxmc.simulate(jax.random.key(0), link, count)
        details = heard(observation)[0]
        figures = {"auto": each_db(details.estimate, np.asarray(channels))}
        yield with_spread({"bits": bits} | figures | {"predicted": details.predicted_nmse_db})


def interference() -> Iterator[Row]:
    for pilots, draw, count in ("beams", interfered_beams, 24), ("grid", interfered_grid, 8):
        for power, told in (0, True), (1, True), (1, False):
            channels, observation, noise_cov = draw(np.random.default_rng(0), count, power)
            details, said = heard(observation, noise_cov=noise_cov if told else None)
            row = {"pilots": pilots, "interferer_power": power, "noise_cov_given": told}
            row |= {"auto": each_db(details.estimate, channels), "warnings": briefly(said)}
            yield with_spread(row)


def packets(folder: Path, figure: Path) -> Iterator[Row]:
    def windows(draw: int) -> list[Row]:
        path = folder / "intel5300_packets.npz"
        errors, *found, _ = measured_packets(path, draw=draw, offsets="snapshot")
        if not draw:
            draw_packets(*found, figure)
        return [{"window": number, "auto": error} for number, error in enumerate(errors)]

    return over_draws(windows, "window")


def draw_packets(csi: Any, mask: Any, tones: Any, details: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    from jaxmc.experiments.plots.style import save_figure

    gains, delays = details.offsets.snapshot_gains[0], details.offsets.snapshot_delays[0]
    drift = np.asarray(gains[:, None] * np.exp(-2j * np.pi * delays[:, None] * tones[None]))
    pilots = np.where(mask, csi, np.nan)[0, :, :, 0, 0]
    steady = (np.asarray(details.estimate)[0, :, :, 0, 0] / drift).mean(axis=0)
    figure = Figure((9, 3), layout="constrained")
    raw, aligned, timing = figure.subplots(1, 3)
    raw.plot(tones, pilots.real.T, ".", color="C0", markersize=3)
    aligned.plot(tones, (pilots / drift).real.T, ".", color="C0", markersize=3)
    aligned.plot(tones, steady.real, color="C1")
    timing.plot(np.asarray(delays) / 312.5e3 * 1e9, ".-")
    raw.set(title="As measured", xlabel="Subcarrier", ylabel="Real part, first antenna")
    aligned.set(title="Without offsets, and the estimate", xlabel="Subcarrier")
    timing.set(title="Fitted timing", xlabel="Packet", ylabel="Delay (ns)")
    save_figure(figure, path)


def false_warnings(batches: int = 100) -> Iterator[Row]:
    """Batches of one or two channels, where a single odd channel is enough for a warning."""
    panel = setups.sionna_panel(2, 2)
    links: dict[str, dict[str, Any]] = {
        "lines": {"rx": 16, "tx": 16, "pilots": 160},
        "planes": {"rx": (2, 4), "tx": (4, 4), "tx_beams": 14},
        "panels": {"rx": panel, "tx": setups.sionna_panel(2, 4), "pilots": 90},
        "bands": {"rx": 4, "tx": 8, "pilots": 512, "subcarriers": 64},
        "slots": {"rx": 4, "blocks": 12, "streams": 2},
    }
    for name, link in links.items():
        warned: collections.Counter[str] = collections.Counter()
        for number in range(batches):
            model, snr_db = ("paths", "clustered")[number % 2], (10.0, 20.0, 30.0)[number % 3]
            scenario = Scenario(**link, paths=3, snr_db=snr_db, model=model)
            pilots = jaxmc.simulate(jax.random.key(number), scenario, 2)[1]
            pilots = jax.tree.map(lambda x, n=number: np.asarray(x)[: 1 + n // 6 % 2], pilots)
            tx = None if scenario.blocks else scenario.tx
            said = heard(pilots, "auto", scenario.rx, tx, wideband=scenario.band)[1]
            warned.update(message[:60] for message in said[:1])
        row = {"link": name, "batches": batches, "warned": warned.total()}
        yield row | {"warnings": briefly(list(warned))}


def main() -> None:
    parts: dict[str, Any] = {
        part.__name__: part for part in (captures, few_bits, interference, packets, false_warnings)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="PART", help=str([*parts]))
    parser.add_argument("--channels", type=Path, default=ROOT.parent / "shared/channels")
    parser.add_argument("--out", type=Path, default=Path("out/radios"))
    parser.add_argument("--figure", type=Path, help="Where to draw the measured packets.")
    options = parser.parse_args()
    figure = options.figure or options.out / "packets.png"
    parts["packets"] = lambda: packets(options.channels, figure)
    for part in options.parts:
        write_table(parts[part](), options.out / f"{part}.csv")


if __name__ == "__main__":
    main()
