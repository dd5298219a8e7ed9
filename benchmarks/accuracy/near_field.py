"""The tables and the picture of the near field.

python -m benchmarks.accuracy.near_field [--only gao paths largest picture] --out FOLDER
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.accuracy import polar_baselines
from benchmarks.common import large_arrays
from benchmarks.common.large_arrays import GAO_BAND, error_ratios
from benchmarks.common.spread import DRAWS, with_spread
from benchmarks.common.tables import write_table
from jaxmc import AntennaArray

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
    tables: dict[str, Any] = {"gao": gao}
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
