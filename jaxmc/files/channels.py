"""Reading full channel matrices, to evaluate or train on."""

from typing import NamedTuple

import numpy as np

from jaxmc.files import beams, numbering, selection
from jaxmc.files.axes import Axes
from jaxmc.files.cells import printable
from jaxmc.files.errors import FileError, FilePath, taking_only
from jaxmc.files.formats import open_contents
from jaxmc.files.layout import Matrices, Request, load_matrices
from jaxmc.files.masks import load_mask, notable_zeros
from jaxmc.files.variables import Contents
from jaxmc.link.geometry.arrays import ArraySize


class ChannelSet(NamedTuple):
    """Complex channels, (n, [snapshots,] [subcarriers,] rx, tx), with a `Measurement`'s fields."""

    channels: np.ndarray
    notes: list[str]
    rx_shape: ArraySize | None = None
    tx_shape: ArraySize | None = None


def read_channels(
    path: FilePath,
    *,
    var: str | None = None,
    axes: Axes | None = None,
    wideband: bool = False,
    time_varying: bool = False,
) -> ChannelSet:
    """Read channels as they were saved: at their own scale, and with all-zero ones kept.

    `var` is by default `channel`, `channels`, `H`, `hest`, `h_freq`, or the only candidate.
    The other arguments are as in `read_observation`.
    """
    request = Request(axes, None, wideband, bool(time_varying))
    with taking_only("--var", "--axes"), open_contents(path, request) as contents:
        variable = selection.choose_matrices(contents, var, selection.CHANNEL_NAMES)
        found = load_matrices(contents, variable, request)
        channels = found.values
        if (faulty := ~np.isfinite(channels)).any():
            raise FileError(
                f"the entry at {found.layout.position(faulty)} is not finite: it is missing, NaN "
                "or Inf. Give full channel matrices; for measured pilots, use jaxmc estimate."
            )
        if var is None and (sign := _sign_of_pilots(contents, found)):
            raise FileError(
                f"{sign}. For measured pilots, use jaxmc estimate; if these are full channels, "
                f"give --var {variable.name} (var=)."
            )
        if found.band and not numbering.is_even(found.band):
            raise FileError(
                "its subcarriers do not rise in equal steps. Leave out --wideband (wideband=), or "
                "save the channels in order of frequency, on a part of the band that has no gap."
            )
        return ChannelSet(
            channels.reshape(-1, *channels.shape[-2 - len(request.outer_axes) :]),
            [printable(note) for note in found.notes],
            selection.stated_shape(contents, variable, "rx", channels.shape[-2]),
            selection.stated_shape(contents, variable, "tx", channels.shape[-1]),
        )


def _sign_of_pilots(contents: Contents, found: Matrices) -> str:
    variable = found.stored
    mask = selection.choose_mask(contents, variable)
    if variable.leaf in selection.VALUE_NAMES and mask and not load_mask(mask, found).all():
        return f"'{mask.name}' marks entries as unobserved"
    if variable.leaf in beams.VALUE_NAMES and any(beams.candidates(contents, variable)):
        return f"'{variable.name}' stands beside beams"
    if variable.leaf != "channel" and (zeros := notable_zeros(found.values, np.array(True))):
        return f"{zeros:,} entries are exactly zero, as the gaps between pilots are"
    return ""
