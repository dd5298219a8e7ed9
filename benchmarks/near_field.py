"""The tables and the picture of docs/near-field.md.

python benchmarks/near_field.py [--only gao paths largest picture] --out FOLDER
"""

import argparse
import itertools
import resource
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import large_arrays
import numpy as np
import polar_baselines
from large_arrays import GAO_BAND, error_ratios, few_paths, some_entries
from spread import DRAWS, with_spread
from tables import write_table

import jaxmc
from jaxmc import AntennaArray, Band

Row = dict[str, Any]
_CHANNELS_A_DRAW = 10
_WAVELENGTH = 3e8 / 28e9
_LINE = AntennaArray(256, near_field=True)


def _db(ratios: Any) -> float:
    return float(10 * np.log10(np.mean(ratios)))


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """In seconds of processor time, so that threads count."""
    start = time.process_time()
    return jax.block_until_ready(call()), time.process_time() - start


def gao(compared: int = _CHANNELS_A_DRAW) -> Iterator[Row]:
    """The dB of the mean error ratio, as published. The baselines get the first of each draw."""
    rng = np.random.default_rng(0)
    channels = [large_arrays.gao_channel(rng) for _ in range(DRAWS * _CHANNELS_A_DRAW)]
    polar, angular = map(polar_baselines.dictionaries, (True, False))
    auto = partial(jaxmc.estimate_details, rx_shape=_LINE, wideband=GAO_BAND)
    for beams, snr_db in itertools.product((32, 64), (0, 10, 20)):
        errors: dict[str, list[float]] = {"auto": [], "predicted": [], "omp": [], "sbl": []}
        seconds: dict[str, list[float]] = {"auto": [], "sbl": []}
        for draw, some in enumerate(np.split(np.stack(channels), DRAWS)):
            pilots = large_arrays.gao_pilots(np.random.default_rng(draw + 1), some, beams, snr_db)
            if not draw:
                auto(pilots._replace(values=pilots.values[0]))  # compiles
            values, combiner = (x.astype(np.complex64) for x in (pilots.values, pilots.combiner.T))
            omp = partial(polar_baselines.simultaneous_omp, measured=combiner @ polar, atoms=polar)
            sbl = partial(polar_baselines.sparse_bayes, measured=combiner @ angular, atoms=angular)
            for number, (channel, own) in enumerate(zip(some, values, strict=True)):
                details, taken = _timed(partial(auto, pilots._replace(values=own)))
                seconds["auto"].append(taken)
                errors["auto"] += [*error_ratios(details.estimate[None], channel[None])]
                errors["predicted"].append(10 ** (float(details.predicted_nmse_db) / 10))
                if number >= compared:
                    continue
                learned, taken = _timed(partial(sbl, own, noise_var=pilots.noise_var))
                seconds["sbl"].append(taken)
                for name, found in ("omp", omp(own)), ("sbl", learned):
                    errors[name] += [*error_ratios(found[None], channel[None])]
        yield (
            {"beams": beams, "snr_db": snr_db}
            | with_spread({f"{name}_db": ratios for name, ratios in errors.items()}, _db)
            | {f"{name}_s": round(float(np.mean(each)), 2) for name, each in seconds.items()}
        )


def paths() -> Iterator[Row]:
    """`gridless` on three paths at 20 dB: the mean of each channel's dB."""
    plane, band = AntennaArray((16, 16), near_field=True), Band(spacing_hz=87.5e6, carrier_hz=28e9)
    cases: dict[str, tuple[Any, ...]] = {
        f"line at {metres} m": ({"rx_ranges": (metres / _WAVELENGTH,) * 2}, _LINE, False, 0.25)
        for metres in (3, 10, 30)
    }
    cases["line, plane waves"] = {}, _LINE, False, 0.25
    cases["line, plane waves, without near_field"] = {}, AntennaArray(256), False, 0.25
    cases["plane at 20 to 50 wavelengths"] = {"rx_ranges": (20, 50)}, plane, False, 0.25
    cases["squint"] = {"subcarriers": 32, "bandwidth": 0.1}, AntennaArray(64), band, 0.15
    for name, (options, array, wideband, share) in cases.items():
        rng = np.random.default_rng(5)
        channels, true = few_paths(rng, 50 if wideband else 100, array.shape, **options)
        pilots = some_entries(rng, channels, share)
        details = jaxmc.estimate_details(pilots, "gridless", array, wideband=wideband)
        figures = {
            "nmse_db": 10 * np.log10(error_ratios(details.estimate, channels)),
            "predicted_db": details.predicted_nmse_db,
            "bound_db": jaxmc.cramer_rao_bound_db(true, pilots, array, wideband=wideband),
        }
        row = {"link": name} | with_spread(figures)
        if true.rx_ranges is not None:
            scores = np.abs(large_arrays.range_scores(details.paths, true))
            row |= {f"within_{n}_std": round(float(np.mean(scores < n)), 2) for n in (1, 2)}
        yield row


def largest() -> Iterator[Row]:
    """1,024 elements on 128 subcarriers through 64 beams. Run it alone, for the peak memory."""
    rng, ranges = np.random.default_rng(2), np.array([5, 30]) / large_arrays.GAO_WAVELENGTH
    channels = few_paths(rng, 1, (1024,), tuple(ranges), subcarriers=128, bandwidth=0.1)[0]
    combiner = rng.choice([-1.0, 1.0], (1024, 64)) / 32
    noise = 0.1**0.5 * large_arrays.complex_normal(rng, 1, 128, 64, 1)
    pilots = jaxmc.BeamObservation(combiner.T @ channels + noise, combiner, None, 0.1)
    band = Band(spacing_hz=1e10 / 128, carrier_hz=1e11)
    call = partial(
        jaxmc.estimate, pilots, "auto", AntennaArray(1024, near_field=True), wideband=band
    )
    (_, first), (found, second) = _timed(call), _timed(call)
    yield {
        "auto_db": round(_db(error_ratios(found, channels)), 1),
        "first_call_s": round(first),
        "second_call_s": round(second, 1),
        "peak_gb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 1),
    }


def picture(path: Path) -> None:
    """The sources of the manual's example, with the true ones."""
    from jaxmc.experiments.plots.sources import draw_sources
    from jaxmc.experiments.plots.style import panels, save_figure
    from jaxmc.simulation.scenario import geometry_of

    band: Any = {"subcarriers": 16, "spacing_hz": 175e6, "carrier_hz": 28e9}
    link, key = jaxmc.Scenario(_LINE, 1, 5, 400, 5, distance=500, **band), jax.random.key(1)
    channels, pilots = jaxmc.simulate(key, link, 1)
    details = jaxmc.estimate_details(pilots, "gridless", _LINE, wideband=link.band)
    true = jaxmc.simulate_paths(key, link, 1)
    figure, axes = panels(1, 1)
    figure.set_size_inches(6.4, 3.8)
    draw_sources(axes[0, 0], jax.tree.map(lambda x: x[0], details.paths), geometry_of(link), "rx")
    degrees = np.rad2deg(np.arcsin(np.sin(true.rx_angles[0, :, 0])))
    axes[0, 0].plot(degrees, true.rx_ranges[0] * _WAVELENGTH, "r+", markersize=14, label="true")
    axes[0, 0].legend()
    save_figure(figure, path)
    print(_db(error_ratios(details.estimate, np.asarray(channels))), details.predicted_nmse_db)


def main() -> None:
    tables: dict[str, Any] = {"largest": largest, "gao": gao, "paths": paths}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*tables, "picture"])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--compared", type=int, default=_CHANNELS_A_DRAW, help="of each ten")
    options = parser.parse_args()
    tables["gao"] = partial(gao, options.compared)
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only or [*tables, "picture"]:
        if name == "picture":
            picture(options.out / "sources.png")
            continue
        write_table(tables[name](), options.out / f"{name}.csv")


if __name__ == "__main__":
    main()
