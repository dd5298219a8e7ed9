"""Comparing methods on the same unseen draws."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxmc.experiments.defaults import DEFAULT_METHODS, Row
from jaxmc.experiments.folder import check_folder, holds_the_same, making_room
from jaxmc.experiments.methods import Methods, compared_method, labelled
from jaxmc.experiments.metrics import Metrics, checked_metrics, file_stem
from jaxmc.experiments.results import Results, save_results, save_table, versions
from jaxmc.experiments.resume import SavedPoints
from jaxmc.experiments.schedules import schedule_rows
from jaxmc.experiments.summary import measure_point
from jaxmc.experiments.sweep import ELEMENT_ERRORS, LARGE_LINK, RADIO, Counter, plan_sweep
from jaxmc.files.atomic import atomic_write
from jaxmc.files.errors import FilePath
from jaxmc.learning.loop import Progress
from jaxmc.link.geometry.arrays import ArraySize
from jaxmc.link.offsets import OffsetNames
from jaxmc.runtime.processes import is_leader
from jaxmc.simulation.dense import MOST_DENSE_PILOTS


def evaluate(
    methods: Methods = DEFAULT_METHODS,
    *,
    rx: ArraySize | None = None,
    tx: ArraySize | None = None,
    paths: int | Sequence[int] = 2,
    pilots: int | Sequence[int] | None = None,
    snr_db: float | Sequence[float] = (0, 10, 20, 30),
    realizations: int | None = None,
    seed: int = 0,
    model: str = "paths",
    spread_deg: float = 5.0,
    k_factor_db: float | None = None,
    rx_beams: int | None = None,
    tx_beams: int | None = None,
    codebook: str | None = None,
    phase_bits: int | None = None,
    subcarriers: int | None = None,
    delay_spread: float | None = None,
    wideband: bool = False,
    phase_error_deg: float | Sequence[float] | None = None,
    gain_error_db: float | Sequence[float] | None = None,
    error_seed: int | None = None,
    channels: Any = None,
    var: str | None = None,
    axes: str | None = None,
    snapshots: int | None = None,
    doppler: float | Sequence[float] | None = None,
    time_varying: bool = False,
    distance: float | Sequence[float] | None = None,
    spacing_hz: float | Sequence[float] | None = None,
    carrier_hz: float | None = None,
    offsets: OffsetNames = None,
    offset_deg: float | Sequence[float] | None = None,
    offset_db: float | None = None,
    offset_delay: float | Sequence[float] | None = None,
    interference_db: float | Sequence[float] | None = None,
    noise_cov: bool = False,
    adc_bits: int | None = None,
    blocks: int | None = None,
    streams: int | None = None,
    users: int | None = None,
    pattern: str | None = None,
    pilot_symbols: Sequence[int] | None = None,
    element_pattern: str | None = None,
    direction: str | None = None,
    metrics: Metrics | None = None,
    out: FilePath | None = None,
    progress: Progress | None = None,
) -> Results:
    """Score every method at every path count, pilot count and SNR, on the same draws.

    Args:
        methods: Names, model files and callables, or a dict of them by label.
        rx, tx, model, spread_deg, k_factor_db: As in `Scenario`; 64 x 64 by default.
        rx_beams, tx_beams, codebook, phase_bits, subcarriers, delay_spread, error_seed: Likewise.
        phase_error_deg, gain_error_db: One level of element errors, or several, taken in pairs.
        wideband: `channels` are (..., subcarriers, rx, tx), and each band is estimated whole.
        snapshots, doppler: A moving link, with one largest Doppler shift or several.
        time_varying: `channels` have an axis of snapshots, before any subcarriers, and each series
            is estimated whole.
        distance: For an array in the near field, one or several, as in `Scenario`.
        spacing_hz, carrier_hz: A band that squints, at one subcarrier spacing or several.
        offsets, offset_deg, offset_db, offset_delay: Drawn as in `Scenario`, at one level of phase
            and delay or several. Methods are told of them, unless their name ends in -unaware.
            With "symbol", each estimate is scored at its best common phase.
        interference_db, noise_cov: An interferer at one power or several, and whether methods
            other than the -unaware are told its covariance.
        element_pattern, direction, adc_bits: As in `Scenario`.
        blocks, streams, users, pattern, pilot_symbols: A slot, as in `Scenario`. Any `channels`
            are then (..., symbols, subcarriers, rx, streams).
        paths: One count or several.
        pilots: One count or several; by default about a fifth of the entries, or all pairs
            of beams.
        realizations: By default 100, or each of `channels` once; more repeat them.
        channels: A file or an array (..., rx, tx) of full matrices to use in place of simulated
            ones. Each is scaled to unit power per entry. `var` and `axes` help read a file.
        metrics: Further scores by name. `function(estimates, channels, noise_var)` gives one
            figure per channel, and the mean is a column of that name, with a plot.
        out: A folder for the tables, as JSON, CSV and LaTeX, and the plots. An interrupted call
            resumes from it, and another study in it is moved to a subfolder.
        progress: Called with (estimates done, estimates in all, status text).
    """
    arguments = dict(locals())
    own = "methods", "metrics", "out", "progress"  # the other arguments describe the draws
    named = labelled(methods)
    columns = tuple(name for name in (*LARGE_LINK, *RADIO) if arguments[name] is not None)
    metrics = checked_metrics(metrics, ("doppler",) * bool(snapshots or blocks) + columns)
    sweep = plan_sweep(**{name: x for name, x in arguments.items() if name not in own})
    points, realizations, settings = sweep
    if metrics:
        settings["metrics"] = list(metrics)
    # Some methods depend on the channels' statistics, but none on the pilots or the SNR.
    statistics = "paths", "doppler", *LARGE_LINK, *RADIO, *ELEMENT_ERRORS
    kinds = [tuple(getattr(point.scenario, name) for name in statistics) for point in points]
    by_kind = {
        kind: {label: compared_method(method, point) for label, method in named.items()}
        for kind, point in dict(zip(kinds, points, strict=True)).items()
    }
    compared = [by_kind[kind] for kind in kinds]
    is_dense = any(each.alphabet for each in compared[0].values())
    if is_dense and max(settings["pilots"]) > MOST_DENSE_PILOTS:
        raise ValueError(f"Dense pilots are limited to {MOST_DENSE_PILOTS}. Ask for fewer.")
    if out is not None and is_leader():
        check_folder(Path(out), [channels, *named.values()])

    saved = None if out is None else SavedPoints(Path(out), sweep, compared, metrics)
    total, resumed = len(points) * len(named), saved.resumed if saved else 0
    if progress:
        for note in settings["notes"]:
            progress(0, 0, note)
        if resumed:
            progress(0, 0, f"Resuming: {resumed} of {total} rows were already saved in {out}.")
    counter = Counter((total - resumed) * realizations, progress)
    rows = []
    for number, point in enumerate(points):
        if saved:
            rows += saved.measure(number, counter)
        else:
            rows += measure_point(point, compared[number], realizations, counter, metrics)
    results = Results({"methods": list(named)} | settings, versions(), rows)
    if out is not None and saved and is_leader():
        pairs = zip(points, compared, strict=True)
        schedules = [row for pair in pairs for row in schedule_rows(*pair, realizations)]
        with making_room(Path(out), holds_the_same(Path(out), results), metrics):
            _report(results, schedules, Path(out))
            saved.discard()
    return results


def _report(results: Results, schedules: list[Row], out: Path) -> None:
    from jaxmc.experiments.plots.comparison import plot_comparison  # matplotlib is slow to import

    save_results(results, out / "results.json")
    save_table(results.rows, out / "results.csv")
    for score in results.scores:
        name = "results" if score == "nmse_db" else file_stem(score)
        with atomic_write(out / f"{name}.tex") as temporary:
            temporary.write_text(results.latex(score), encoding="utf-8")
    if schedules:
        save_table(schedules, out / "schedules.csv")
    plot_comparison(results, schedules, out)
