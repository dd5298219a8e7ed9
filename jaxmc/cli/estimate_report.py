"""What `jaxmc estimate` says of its estimates."""

import collections

import numpy as np

from jaxmc.api.estimate import Details
from jaxmc.cli.display import say
from jaxmc.estimators.findings import Finding
from jaxmc.files.layout import Layout
from jaxmc.files.outer_axes import TIME
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation
from jaxmc.link.paths import Paths
from jaxmc.link.power import quick_rms, rms

_DOUBTFUL_NMSE_DB = -3
_BLOCK = 256  # channels
_MEASUREMENTS = {
    "frequency_offset": ("Frequency offset", ", in cycles a symbol"),
    "timing": ("Timing", ", in symbols"),
    "signal_power": ("Signal power", ""),
}


def _spread(figures: np.ndarray, form: str, unit: str = "") -> str:
    low, middle, high = (f"{x:{form}}" for x in np.percentile(figures, (0, 50, 100)))
    return f"{middle}{unit}" if low == high else f"median {middle}{unit}, from {low} to {high}"


def _rms(rows: np.ndarray) -> np.ndarray:
    quick = quick_rms(rows)
    return rms(rows[:, None]) if quick is None else quick


def advise(layout: Layout, link: Link) -> None:
    """Point to the axes that the file names and the estimate does not use."""
    if layout.has_subcarriers and not link.wideband:
        say(
            "Each subcarrier is estimated alone. With --wideband they are estimated together, "
            "which is far more accurate on few pilots and fills subcarriers that have none."
        )
    if TIME.find(layout.axes) and not link.time_varying:
        say(
            "Each snapshot is estimated alone. If they are equally spaced times of one channel, "
            "--time-varying estimates them together, and predicts those that have no pilot."
        )


def report(
    method: str,
    geometry: Geometry,
    details: Details,
    observation: AnyObservation,
    live: np.ndarray,
    channels: np.ndarray | None,
) -> None:
    rx, tx = (f"{array}{',' * (',' in str(array))}" for array in geometry)
    sent = f"and {tx} transmit antennas"
    if is_grid(observation) and geometry.tx == AntennaArray.independent(geometry.tx.elements):
        sent = f"antennas and {geometry.tx.elements} stream{'s' * (geometry.tx.elements > 1)}"
    say(f"Method: {method}, for {rx} receive {sent}.")
    if not live.any():
        return
    if details.route is not None:
        counts = collections.Counter(np.asarray(details.route)[live].tolist()).most_common()
        say(f"Routes: {', '.join(f'{route} for {count}' for route, count in counts)}.")
    if channels is not None:
        pairs = (np.asarray(x).reshape(live.size, -1) for x in (details.estimate, channels))
        # In blocks, since the whole batch in double precision would double the peak memory.
        blocks = zip(*(np.array_split(x, -(-live.size // _BLOCK)) for x in pairs), strict=True)
        figures = np.hstack([(_rms(found - true), _rms(true)) for found, true in blocks])
        errors, sizes = figures[:, live.ravel()]
        if (sizes > 0).any():
            true_db = 20 * np.log10(errors[sizes > 0] / sizes[sizes > 0] + 1e-15)
            say(f"True NMSE, against the file's channel: {_spread(true_db, '.1f', ' dB')}.")
    if details.noise_var is None:
        say("Noise variance: unknown, and not needed by this method.")
    else:
        used, source = np.asarray(details.noise_var), "estimated"
        if observation.noise_var is not None:
            kept = np.isclose(used.mean(), np.mean(observation.noise_var), 1e-3, 0)
            source = "given" if kept else "corrected"
        say(f"Noise variance ({source}): {_spread(used[live], '.3g')}.")
    _report_findings(details, live)
    if details.predicted_nmse_db is None:
        say("Predicted NMSE: none; auto, adaptive, fast, gridless and gaussian give one.")
        return
    predicted = np.asarray(details.predicted_nmse_db)[live]
    say(f"Predicted NMSE: {_spread(predicted, '.1f', ' dB')}.")
    if doubtful := np.count_nonzero(predicted > _DOUBTFUL_NMSE_DB):
        say(
            f"{doubtful} of {predicted.size} estimates are predicted to be little better than "
            "zero. Check the axes and the array shapes, or measure more pilots."
        )


def _report_findings(details: Details, live: np.ndarray) -> None:
    counts = np.asarray(details._flags)[live].sum(axis=0)
    if found := [f"{code} in {n}" for code, n in zip(Finding, counts, strict=True) if n]:
        say(f"Findings: {', '.join(found)}.")
    for name, (title, unit) in _MEASUREMENTS.items():
        if (figures := getattr(details, name)) is None:
            continue
        each = [x[np.isfinite(x)] for x in np.asarray(figures)[live].T]
        shown = (_spread(x, ".3g") if x.size else "not shown by the pilots" for x in each)
        say(f"{title} of each stream{unit}: {'; '.join(shown)}.")


def stored(
    details: Details, matrices: tuple[int, ...]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """For a container: the figures that a link's matrices share, and what else was found."""
    figures = {}
    for name in "predicted_nmse_db", "noise_var":
        if getattr(details, name) is not None:
            figure = np.asarray(getattr(details, name))
            band = (1,) * (len(matrices) - figure.ndim)
            figures[name] = np.broadcast_to(figure.reshape(figure.shape + band), matrices)
    of_links = {} if details.paths is None else _path_variables(details.paths)
    if details.offsets is not None:
        fitted = details.offsets._asdict().items()
        of_links |= {f"offset_{name}": np.asarray(x) for name, x in fitted if x is not None}
    if details.null_tones is not None and np.any(details.null_tones):
        of_links["null_tones"] = np.asarray(details.null_tones)
    for name in "noise_cov", *_MEASUREMENTS:
        if (part := getattr(details, name)) is not None:
            of_links[name] = np.asarray(part)
    flags = np.asarray(details._flags)
    for finding in Finding:
        if flags[..., finding.place].any():
            of_links[f"finding_{finding.replace('-', '_')}"] = flags[..., finding.place]
    return figures, of_links


def _path_variables(paths: Paths) -> dict[str, np.ndarray]:
    """Without the slots that no channel uses."""
    batch = np.ndim(paths.rx_angles) - 2
    used = np.asarray(np.any(np.asarray(paths.gains), axis=tuple(range(batch))))
    slots = np.arange(max(1, int(used.reshape(len(used), -1).any(axis=1).sum())))
    parts = dict(vars(paths))
    for end in "rx", "tx":
        if getattr(paths._arrays, end)._has_places:
            parts[f"{end}_azimuths"], parts[f"{end}_elevations"] = paths.directions(end)
    return {
        f"path_{name}": np.asarray(part).take(slots, batch)
        for name, part in parts.items()
        if part is not None and not name.startswith("_") and np.size(part)
    }
