"""What the commands that read a file of pilots share."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxmc.cli import options
from jaxmc.cli.display import say
from jaxmc.cli.options import optional

if TYPE_CHECKING:
    from jaxmc.estimators.base import Estimator
    from jaxmc.files.measurement import Measurement
    from jaxmc.link.geometry.arrays import ArraySize
    from jaxmc.link.geometry.geometry import Link
    from jaxmc.link.observation import AnyObservation

File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="Pilots in .npy, .npz, .mat, HDF5, NetCDF or text. Unobserved entries are given by a "
        "mask variable, or NaN or empty cells, or else exact zeros. Beam pilots are Y, W and F, "
        "and a resource grid is received and pilots. Text is a matrix of complex cells, or a log "
        "with columns rx, tx, re, im.",
        show_default=False,
    ),
]
OPTIONS = {
    "noise_var": optional(
        float,
        "V",
        "Noise variance, in the values' units squared. Default: the file's, or estimated.",
    ),
    "snr_db": optional(
        float, "DB", "In place of --noise-var: each channel's own power over the noise."
    ),
    "var": options.LINK["var"],
    "mask_var": optional(
        str,
        "NAME",
        "The variable or column with the mask, if it is not mask or Omega. nonzero makes zeros "
        "and NaN the gaps, and finite only NaN.",
    ),
    "axes": options.LINK["axes"],
    "shape": optional(
        str,
        "RXxTX",
        "The matrix size, such as 8x12, if a pilot log leaves it open; or that of each axis of raw "
        "samples, such as 64x4x8.",
    ),
    "rx_shape": optional(
        str,
        "SIZE",
        "The receive array: 4x8 for a plane, 4x8x2 with two polarisations, or a file of positions "
        "or responses. Default: the file's, or a line.",
    ),
    "tx_shape": optional(str, "SIZE", "The same for the transmit array."),
    **options.NUMBERING,
    "near_field": options.NearField,
    "arrays": optional(Path, "FILE", "Both arrays, as jaxmc calibrate stored them."),
    "wideband": options.Wideband,
    "subcarrier_numbers": optional(
        str,
        "LIST",
        "As --wideband, with each row's number: 0:31,-32:-1 for FFT order, or -28:2:28. Default: "
        "the file's variable subcarrier, or rising in equal steps.",
    ),
    "spacing_hz": optional(
        float, "HZ", "As --wideband, with the subcarrier spacing: for delays in seconds."
    ),
    "carrier_hz": options.CarrierHz,
    "time_varying": options.TimeVarying,
}
# What the radio does to the pilots.
RADIO = {
    "offsets": optional(
        str, "LIST", "What the radio does not hold steady: symbol, antenna or snapshot, or several."
    ),
    "noise_cov": optional(
        Path,
        "FILE",
        "The covariance of noise and interference at the receive antennas, in place of "
        "--noise-var. Default: the variable noise_cov beside the pilots.",
    ),
}
_NOISES = "noise_var", "snr_db", "noise_cov"
_RUN = re.compile(r"([+-]?\d{1,6})(?:(?::([+-]?[1-9]\d{0,5}))?(?::|\.\.)([+-]?\d{1,6}))?")


def check_options(context: typer.Context) -> None:
    raw = context.params
    noises = [f"--{name.replace('_', '-')}" for name in _NOISES if raw.get(name) is not None]
    if len(noises) > 1:
        raise ValueError(f"Give {noises[0]} or {noises[1]}, not both.")
    described = (raw[name] for name in ("rx_shape", "tx_shape", "element_order", "spacing"))
    if raw.get("arrays") is not None and any(described):
        raise ValueError(
            "--arrays describes both arrays. Leave out their shapes, order and spacing."
        )
    options.check_limits(context)
    _subcarrier_numbers(context)


def _subcarrier_numbers(context: typer.Context) -> list[int] | None:
    """From runs that are written as in MATLAB, with both ends included."""
    if (text := context.params["subcarrier_numbers"]) is None:
        return None
    numbers: list[int] = []
    for part in text.split(","):
        run = range(0)
        if match := _RUN.fullmatch(part.replace(" ", "")):
            first, step, last = int(match[1]), int(match[2] or 1), int(match[3] or match[1])
            run = range(first, last + (1 if step > 0 else -1), step)
        if not run:
            raise ValueError(
                f"--subcarrier-numbers takes whole numbers, FIRST:LAST or FIRST:STEP:LAST, "
                f"separated by commas, as in -32:-1,1:32; not {part!r}."
            )
        numbers += run
    return numbers


def inputs(context: typer.Context) -> list[str | Path | None]:
    """The files that no output may replace."""
    names = "file", "arrays", "rx_shape", "tx_shape", "noise_cov"
    return [context.params.get(name) for name in names]


def radio(context: typer.Context, found: Measurement) -> dict[str, Any]:
    """The arguments `offsets` and `noise_cov`."""
    from jaxmc.files.arrays import read_matrix

    raw, covariance = context.params, None
    if raw["noise_cov"] is not None:
        covariance = read_matrix(raw["noise_cov"], "noise_cov")
    elif found.noise_cov is not None and all(raw[name] is None for name in _NOISES):
        covariance = found.noise_cov
        say("The file's 'noise_cov' takes the place of a noise variance.")
    return {"offsets": raw["offsets"], "noise_cov": covariance}


def read_pilots(
    context: typer.Context, method: Estimator | None = None
) -> tuple[AnyObservation, Link, Measurement]:
    """A `method` that was learned on a band or in time brings those axes with it."""
    from jaxmc.files.measurement import read_measurement
    from jaxmc.files.numbering import is_even
    from jaxmc.link.geometry.band import Band
    from jaxmc.link.geometry.geometry import Link
    from jaxmc.link.grid import link_for
    from jaxmc.link.observation import channel_shape

    raw, numbers = context.params, _subcarrier_numbers(context)
    learned = Link() if method is None else method._link_for(None)
    frequencies = options.given(spacing_hz=raw["spacing_hz"], carrier_hz=raw["carrier_hz"])
    link = Link(
        wideband=bool(raw["wideband"] or numbers or frequencies or learned.wideband),
        time_varying=raw["time_varying"] or learned.time_varying,
    )
    found = read_measurement(
        Path(raw["file"]),
        **{name: raw[name] for name in ("var", "mask_var", "axes", "shape")},
        # With --snr-db, a placeholder keeps the reader from using the file's noise.
        noise_var=raw["noise_var"] if raw["snr_db"] is None else 0.0,
        wideband=Band(numbers) if numbers else link.wideband,
        time_varying=link.time_varying,
    )
    link = link_for(found.observation, link)
    # A site that was learned without numbers fits any even band.
    if found.band and not numbers and not (learned.wideband is True and is_even(found.band)):
        numbers = found.band.numbers
    if numbers or frequencies:
        if not frequencies and isinstance(learned.wideband, Band):
            frequencies = {n: getattr(learned.wideband, n) for n in ("spacing_hz", "carrier_hz")}
        link = link._replace(wideband=Band(numbers, **frequencies))
    observation = _as_held(found)
    if raw["snr_db"] is not None:
        observation = _at_snr(observation, raw["snr_db"], link)
    channels = channel_shape(observation)
    ends = zip(("rx", "tx"), _arrays(context, found, channels), channels[-2:], strict=True)
    rx, tx = (options.in_its_field(context, *end) for end in ends)
    for note in found.notes:
        say(note)
    return observation, link._replace(rx_shape=rx, tx_shape=tx), found


def _as_held(found: Measurement) -> AnyObservation:
    """A grid as the library holds it, and like the others, zero where nothing was observed."""
    import numpy as np

    from jaxmc.link.grid import GridObservation

    if not isinstance(found.observation, GridObservation):
        return found.observation
    beams = found.observation._as_beams()
    return beams._replace(values=np.where(beams.mask, beams.values, 0))


def _at_snr(observation: AnyObservation, snr_db: float, link: Link) -> AnyObservation:
    import numpy as np

    from jaxmc.link.observation import BeamObservation, own_axes
    from jaxmc.link.power import noise_at_snr

    axes = own_axes(observation)["values"] + link.outer
    noise = noise_at_snr(observation.values, observation.mask, snr_db, axes)
    beams = observation if isinstance(observation, BeamObservation) else None
    if beams and beams.noise_before_combining and beams.combiner is not None:
        noise = noise / (np.abs(beams.combiner) ** 2).sum(axis=-2).mean()
    return observation._replace(noise_var=noise)


def _arrays(
    context: typer.Context, found: Measurement, channels: tuple[int, ...]
) -> tuple[ArraySize | None, ArraySize | None]:
    from jaxmc.learning.array_files import load_arrays
    from jaxmc.link.grid import is_grid

    if context.params.get("arrays") is not None:
        return load_arrays(context.params["arrays"])
    rx = options.array(context, "rx_shape", found.rx_shape, channels[-2])
    # An order or a spacing does not make an array of a grid's streams.
    if is_grid(found.observation) and not (context.params["tx_shape"] or found.tx_shape):
        return rx, None
    return rx, options.array(context, "tx_shape", found.tx_shape, channels[-1])
