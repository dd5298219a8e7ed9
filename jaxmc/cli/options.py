"""The options that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, get_args

import typer

from jaxmc.experiments.defaults import MOST_PATHS, MOST_REALIZATIONS
from jaxmc.files.atomic import refuse_overwriting

if TYPE_CHECKING:
    from jaxmc.link.geometry.arrays import ArraySize

_Number = TypeVar("_Number", int, float)
# Past these, a command would run out of memory or seem to hang.
_MOST = dict(paths=MOST_PATHS, realizations=MOST_REALIZATIONS, batch=10**5, validation=10**6)
_LOWEST_SNR_DB = -300
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def count(text: str) -> int:
    """A whole number, which may be written as 1e4."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def count_option(metavar: str, text: str) -> Any:
    def parse(value: str) -> int:
        try:
            return count(value)
        except ValueError:
            raise typer.BadParameter(f"{value!r} is not a whole number.") from None

    return typer.Option(metavar=metavar, help=text, show_default=False, parser=parse)


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def optional(kind: type, metavar: str, text: str) -> Any:
    """The type of an option that may be left out, as an entry of a group."""
    return Annotated[kind | None, (count_option if kind is int else option)(metavar, text)]


def _is_switch(hint: Any) -> bool:
    return get_args(hint)[0] is bool


def shared(group: Mapping[str, Any], after: str, without: str = "") -> Callable[[Any], Any]:
    """Show typer a group of options in the place of a command's `**` parameter, which gets them."""

    def extend(command: Any) -> Any:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        added = [
            own[0].replace(name=name, annotation=hint, default=False if _is_switch(hint) else None)
            for name, hint in group.items()
            if name != without
        ]
        place = [parameter.name for parameter in own].index(after) + 1
        command.__signature__ = inspect.Signature(own[:place] + added + own[place:])
        return command

    return extend


_SIZE = (
    "antennas: a count for a line, 8x8 for a plane, 8x8x2 with two polarisations, or a file of "
    "positions or responses. Default: 64, or the file's."
)
_WIDEBAND = "Take the axis or column named subcarrier as one channel's band."
_TIME_VARYING = "Take the axis or column named time or symbol as one channel's snapshots."
Rx = Annotated[str | None, option("SIZE", f"Receive {_SIZE}")]
Tx = Annotated[str | None, option("SIZE", f"Transmit {_SIZE}")]
Paths = Annotated[int | None, count_option("N", "Paths, or clusters, in a channel. Default: 2.")]
Seed = Annotated[int | None, count_option("S", "Seed of the random draws. Default: 0.")]
Wideband = Annotated[bool, typer.Option("--wideband", help=_WIDEBAND)]
TimeVarying = Annotated[bool, typer.Option("--time-varying", help=_TIME_VARYING)]

NUMBERING = {
    "element_order": optional(
        str,
        "TOOL",
        "Whose numbering the elements follow: jaxmc (the default), sionna, matlab, deepmimo or "
        "quadriga. Shapes are then the pairs that were given to that tool.",
    ),
    "spacing": optional(
        str, "LIST", "Element spacing in wavelengths: one, or one an axis. Default: 0.5."
    ),
}
NearField = optional(str, "END", "Where paths are spherical waves: rx, tx or both.")
CarrierHz = optional(
    float, "HZ", "The frequency at the middle of the band. With --spacing-hz, beams squint."
)
# What evaluate and simulate are told of large arrays and wide bands.
LARGE = {
    "near_field": NearField,
    "distance": optional(
        str, "R", "With --near-field: ranges run from this many wavelengths to twice as many."
    ),
    "spacing_hz": optional(str, "HZ", "The subcarrier spacing, such as 312.5e6."),
    "carrier_hz": CarrierHz,
}
# What evaluate and simulate are told of the radio.
RADIO = {
    "offsets": optional(str, "LIST", "Offsets to draw: symbol, antenna or snapshot, or several."),
    "offset_deg": optional(str, "DEG", "Deviation of their phases. Default: any phase."),
    "offset_db": optional(float, "DB", "Deviation of their gains. Default: 1."),
    "offset_delay": optional(str, "S", "Deviation of their delays, in symbols. Default: 0.02."),
    "interference_db": optional(str, "DB", "Add an interferer, this much stronger than a channel."),
    "adc_bits": optional(int, "B", "Quantise I and Q to this many bits. Default: exact values."),
}
# The options that take one level or several.
SWEPT = ["phase_error_deg", "gain_error_db", "doppler", "distance", "spacing_hz"]
SWEPT += ["offset_deg", "offset_delay", "interference_db"]
# What evaluate, simulate and train are told of the channels and of how they are measured.
LINK = {
    "seed": Seed,
    "model": optional(
        str,
        "NAME",
        "Channel model: paths (the paper's, and the default), clustered, gaussian, mixed, "
        "scattered, varied, authors (that of the authors' program), or 3GPP's cdl-a to cdl-e and "
        "tdl-a to tdl-e.",
    ),
    "element_pattern": optional(
        str, "NAME", "Of a CDL: isotropic (the default), sector at the station, or sector-both."
    ),
    "direction": optional(str, "NAME", "Of a CDL: downlink (the default), or uplink (in a slot)."),
    "spread_deg": optional(float, "DEG", "Angular spread within a cluster. Default: 5."),
    "k_factor_db": optional(
        float, "DB", "Line of sight over the clusters' power. Default: no line of sight."
    ),
    **NUMBERING,
    "rx_beams": optional(int, "N", "Measure through this many receive beams."),
    "tx_beams": optional(int, "N", "Measure through this many transmit beams."),
    "codebook": optional(str, "NAME", "The beams: random (the default), dft or switch."),
    "phase_bits": optional(int, "B", "Bits of the phase shifters. Default: exact."),
    "subcarriers": optional(int, "N", "Simulate a band of this many subcarriers."),
    "delay_spread": optional(
        float,
        "S",
        "Of a band: seconds times the subcarrier spacing. Default: 0.05, or in a slot 0.003.",
    ),
    "wideband": Wideband,
    "time_varying": TimeVarying,
    "snapshots": optional(int, "N", "Simulate a moving link over this many snapshots."),
    "doppler": optional(
        str,
        "SHIFT",
        "The largest Doppler shift: Hz times the seconds a snapshot or an OFDM symbol. "
        "Default: 0.02, or in a slot 0.001.",
    ),
    "blocks": optional(
        int, "N", "Simulate a 5G slot of this many resource blocks, by default on 4 antennas."
    ),
    "streams": optional(int, "N", "A slot's streams, of all users. Default: one an antenna."),
    "users": optional(int, "N", "Users who share them, each with the array --tx. Default: 1."),
    "pattern": optional(
        str,
        "NAME",
        "A slot's pilots: dmrs1 (the default), dmrs2, dmrs1-double, dmrs2-double, or on a comb "
        "srs2, srs4 or srs8.",
    ),
    "pilot_symbols": optional(
        str, "LIST", "The symbols with pilots, from 0, or the first of each pair. Default: 2,11."
    ),
    "phase_error_deg": optional(str, "DEG", "Deviation of the elements' phase errors."),
    "gain_error_db": optional(str, "DB", "Deviation of the elements' gain errors."),
    "error_seed": optional(int, "S", "Give all channels the same element errors."),
    "channels": optional(
        Path,
        "FILE",
        "Full channel matrices (.npy, .npz, .mat, HDF5 or text) to use in place of simulated "
        "ones. Each is scaled to unit power per entry.",
    ),
    "var": optional(str, "NAME", "The variable to read, if the file has several."),
    "axes": optional(
        str,
        "NAMES",
        "The file's axes in order, such as user,rx,tx,subcarrier; all but rx and tx are batch "
        "axes. Default for three: rx,tx,batch from MATLAB and batch,rx,tx elsewhere. "
        "parts is an axis of real and imaginary parts, and rx:tx a flattened matrix.",
    ),
}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def numbers(context: typer.Context, name: str, kind: Callable[[str], _Number]) -> list[_Number]:
    """An option's values, which commas separate. There are none if it was left out."""
    if (text := context.params.get(name)) is None:
        return []
    try:
        return [kind(part) for part in str(text).split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is count else "numbers"
        message = f"{_flag(name)} takes {wanted} separated by commas, not {text!r}."
        raise ValueError(message) from None


def check_limits(context: typer.Context) -> None:
    if (ends := context.params.get("near_field")) not in (None, "rx", "tx", "both"):
        raise ValueError(f"--near-field must be rx, tx or both, not {ends!r}.")
    for name, most in _MOST.items():
        if (largest := max(numbers(context, name, count), default=0)) > most:
            raise ValueError(f"--{name} must be at most {most:,}, not {largest:,}.")
    for snr_db in numbers(context, "snr_db", float):
        if snr_db < _LOWEST_SNR_DB:
            raise ValueError(f"--snr-db must be at least {_LOWEST_SNR_DB}, not {snr_db:g}.")


def check_plot(plot: Path, *others: Any) -> None:
    refuse_overwriting(plot, *others)
    if plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"--plot must end in one of {', '.join(_PLOT_SUFFIXES)}, not {plot}.")


def array(
    context: typer.Context,
    name: str,
    stored: "ArraySize | None" = None,
    elements: int | None = None,
) -> "ArraySize | None":
    """The array of the option `name`, or else the stored one, with the order and spacing given."""
    flag, text = _flag(name), context.params[name]
    order, spacing = context.params["element_order"], context.params["spacing"]
    if (text, order, spacing) == (None, None, None):
        return stored
    from jaxmc.link.geometry.arrays import AntennaArray, array_shape, as_array

    if text is not None and (Path(text).is_file() or Path(text).suffix[1:2].isalpha()):
        from jaxmc.files.arrays import read_array

        return read_array(text, order or "jaxmc")
    if (size := text or stored or elements) is None:
        raise ValueError(f"--element-order and --spacing need {flag}.")
    plain, spacings = as_array(flag, size), numbers(context, "spacing", float)
    if len(spacings) == 2 > len(plain.shape):
        spacings = spacings[1:]  # a line beside a plane takes the figure along the plane's rows
    spacing, order = spacings or plain.spacing, order or plain.order
    described = AntennaArray(
        plain.shape, spacing=spacing, polarizations=plain.polarizations, order=order
    )
    return array_shape(flag, described)


def in_its_field(
    context: typer.Context, end: str, size: "ArraySize | None", elements: int | None = None
) -> "ArraySize | None":
    """The array at "rx" or "tx", in the near field if --near-field says so."""
    if (ends := context.params.get("near_field")) not in (end, "both"):
        return size
    if (size := size or elements) is None:
        raise ValueError(f"--near-field {ends} needs --{end}.")
    from jaxmc.link.geometry.arrays import as_array

    return as_array(end, size)._in_near_field()


def large_flags(context: typer.Context) -> str:
    chosen = given(**{name: context.params[name] for name in LARGE if name != "distance"})
    return " ".join(
        f"{_flag(name)} {value:{'g' if isinstance(value, float) else ''}}"
        for name, value in chosen.items()
    )


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set, so that the library's defaults hold for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def link_options(context: typer.Context) -> dict[str, Any]:
    """Those of the shared options above that the user set, with pilots and SNRs as lists."""
    check_limits(context)
    raw = context.params
    chosen = {
        name: raw.get(name)
        for name in (*LINK, *RADIO, "paths", "carrier_hz")
        if name not in NUMBERING
    }
    chosen |= {name: raw[name] or None for name in ("wideband", "time_varying")}
    chosen["pilot_symbols"] = numbers(context, "pilot_symbols", count) or None
    for name in SWEPT:
        levels = numbers(context, name, float)
        chosen[name] = levels[0] if len(levels) == 1 else levels or None
    for name, kind in ("paths", count), ("pilots", count), ("snr_db", float):
        if isinstance(raw[name], str):
            chosen[name] = numbers(context, name, kind)
    ends = {end: in_its_field(context, end, array(context, end)) for end in ("rx", "tx")}
    return given(**chosen, **ends)
