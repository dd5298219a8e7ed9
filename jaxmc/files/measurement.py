"""Reading pilot measurements."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.files import beams, grid, numbering, selection
from jaxmc.files.axes import Axes, squeezed
from jaxmc.files.beams import Beams
from jaxmc.files.cells import printable
from jaxmc.files.errors import FileError, FilePath, naming
from jaxmc.files.formats import open_contents
from jaxmc.files.layout import Layout, Matrices, Request, Shape, request_of
from jaxmc.files.limits import check_sparsity
from jaxmc.files.masks import observed_entries
from jaxmc.files.noise import noise_covariance, noise_variance
from jaxmc.files.variables import Contents, complex_type, unusable
from jaxmc.link.geometry.arrays import ArraySize
from jaxmc.link.geometry.band import Band
from jaxmc.link.grid import GridObservation
from jaxmc.link.observation import AnyObservation, BeamObservation, Observation, channel_shape


class Measurement(NamedTuple):
    """An observation, and how its file was read.

    Attributes:
        notes: Short sentences for the user, on what was read.
        layout: The file's arrangement of axes, for `write_estimate`.
        rx_shape, tx_shape: (count,) or (rows, columns), where the file states them.
        beams: What the values were measured through; None for entries of the channel.
        channel: The true channels, where the file holds them as `channel`.
        band: The subcarriers, where a variable numbers them.
        noise_cov: The variable of that name, for the argument of that name.
    """

    observation: AnyObservation | GridObservation
    notes: list[str]
    layout: Layout
    rx_shape: ArraySize | None
    tx_shape: ArraySize | None
    beams: Beams | None
    channel: np.ndarray | None
    band: Band | None
    noise_cov: np.ndarray | None


def read_observation(
    path: FilePath,
    *,
    var: str | None = None,
    mask_var: str | None = None,
    axes: Axes | None = None,
    shape: Shape | None = None,
    noise_var: ArrayLike | None = None,
    wideband: bool | Band = False,
    time_varying: bool = False,
) -> AnyObservation | GridObservation:
    """Read pilots from a NumPy, MATLAB, Octave, HDF5, NetCDF, text or raw file.

    Unobserved entries are those outside a mask variable; failing that, NaN or empty cells;
    failing those, exact zeros. A file that could be read in two ways is refused, with a remedy.

    Args:
        var: The variable with the values. By default `values`, `OH`, `H_Omega`, or the only
            candidate.
        mask_var: The variable with the mask. By default `mask` or `Omega`. "nonzero" makes
            zeros and NaN the gaps, and "finite" only NaN.
        axes: A name for each axis, as in "user,rx,tx,subcarrier". All but rx and tx are batch
            axes. Three axes are by default (rx, tx, batch) from MATLAB and Octave, and
            (batch, rx, tx) elsewhere. "parts" is an axis of real and imaginary parts, and "rx:tx"
            a flattened matrix. For a pilot log, the columns that tell channels apart.
        shape: The size of a channel, as "8x12" or (8, 12), for text that leaves it open. For
            raw samples, the size of each axis, as in "64x4x8"; the first may be left out.
        noise_var: A scalar or one per channel. By default the file's `noise_var`, if it has one.
        wideband: Put the axis or column named subcarrier last in the batch, which gives
            (..., subcarriers, rx, tx). If the file's subcarriers do not rise in equal steps, pass
            `read_band(path)` here and to `estimate`.
        time_varying: Put the axis or column named time or symbol before that.

    Returns:
        NumPy arrays: complex values of shape (..., rx, tx), zero outside a boolean mask.
        A file with a combiner or a precoder gives a `BeamObservation`, and one with `received`
        and `pilots` a `GridObservation`.

    Raises:
        ValueError: The file is missing, damaged, ambiguous or too large.
    """
    found = read_measurement(path, var, mask_var, axes, shape, noise_var, wideband, time_varying)
    if found.band and not numbering.is_even(found.band) and not isinstance(wideband, Band):
        with naming(path):
            raise FileError(
                "its subcarriers do not rise in equal steps, and an observation does not hold "
                "their numbers. Pass wideband=jaxmc.read_band(path), here and to estimate."
            )
    return found.observation


def read_band(path: FilePath) -> Band:
    """The `Band` that a file's variable `subcarrier` describes, to pass as `wideband`.

    The variable holds a whole number or a frequency for each row, in any order and with any gaps.

    Raises:
        ValueError: The file has no such variable, or its numbers describe no band.
    """
    with open_contents(path, Request()) as contents:
        return numbering.only_band(contents)


def read_measurement(
    path: FilePath,
    var: str | None = None,
    mask_var: str | None = None,
    axes: Axes | None = None,
    shape: Shape | None = None,
    noise_var: ArrayLike | None = None,
    wideband: bool | Band = False,
    time_varying: bool = False,
) -> Measurement:
    """`read_observation`, with an account of how the file was read."""
    request = request_of(path, axes, shape, wideband, time_varying)._replace(mask_var=mask_var)
    with open_contents(path, request) as contents:
        observation: AnyObservation | GridObservation
        if stored := grid.choose(contents, var, request):
            found, observation = _of_grid(contents, stored, request)
            rx, tx, through = found.values.shape[-2], observation.pilots.shape[-1], None
        else:
            found, observation, through = _of_matrices(contents, var, request)
            rx, tx = channel_shape(observation)[-2:]
        noise, note = noise_variance(noise_var, contents, found)
        if stored and noise is not None and noise.ndim:
            noise = noise.mean(axis=(-2, -1))
        return Measurement(
            observation._replace(noise_var=noise),
            [printable(line) for line in (*found.notes, note)],
            found.layout,
            selection.stated_shape(contents, found.stored, "rx", rx),
            selection.stated_shape(contents, found.stored, "tx", tx),
            through,
            _true_channel(contents, found, (*found.values.shape[:-2], rx, tx)),
            found.band,
            noise_covariance(contents, found, rx) if noise_var is None else None,
        )


def _of_matrices(
    contents: Contents, var: str | None, request: Request
) -> tuple[Matrices, AnyObservation, Beams | None]:
    wanted = request.mask_var
    named_mask = selection.choose_mask(contents, unusable(""), wanted) if wanted else None
    variable = beams.choose_values(contents, var, named_mask)
    found, through = beams.load(contents, variable, request)
    stored_mask, values = selection.choose_mask(contents, variable, wanted), found.values
    mask, note = observed_entries(contents, found, stored_mask, wanted, through is not None)
    np.copyto(values, 0, where=~mask)
    found.notes.extend([note, *_check_observed(values, mask, found.layout)])
    observation: AnyObservation = Observation(values, mask)
    if through:
        if through.paired:
            values, mask = values[..., 0, :], mask[..., 0, :]
        observation = BeamObservation(values, mask=mask, **through._asdict())
    check_sparsity(channel_shape(observation), int(np.count_nonzero(mask)))
    return found, observation, through


def _of_grid(
    contents: Contents, stored: grid.StoredGrid, request: Request
) -> tuple[Matrices, GridObservation]:
    stored_mask = selection.choose_mask(contents, stored.received, request.mask_var)
    found, pilots, mask = grid.load(contents, stored, stored_mask, request)
    used = np.asarray(pilots.any(axis=-1) if mask is None else mask)[..., None, None]
    used = np.broadcast_to(used, found.values.shape)
    found.notes.append(_check_observed(np.where(used, found.values, 0), used, found.layout)[0])
    return found, GridObservation(found.values[..., 0], pilots, None, mask)


def _true_channel(contents: Contents, found: Matrices, shape: tuple[int, ...]) -> np.ndarray | None:
    stored = selection.companion(contents.variables, found.stored, ["channel"])
    if stored is None or stored.kind not in ("f", "c"):
        return None
    stored = stored.along(found.stored)
    if (stored.shape, stored.kind) == (found.stored.shape, found.stored.kind):
        stored = found.folding.unfold(stored)
    expected = found.layout.stored_shape(shape)
    if squeezed(stored.shape) != squeezed(expected):
        return None  # The pilots are of use without it.
    channel = found.layout.from_file(stored.load().reshape(expected))
    return channel.astype(complex_type(channel.dtype), "C") if np.isfinite(channel).all() else None


def _check_observed(values: np.ndarray, mask: np.ndarray, layout: Layout) -> list[str]:
    observed = np.count_nonzero(mask)
    if not observed:
        raise FileError(
            "nothing is observed: every entry is NaN, empty, zero or outside the mask. "
            "Check that the measurements were saved, and that the mask is 1 where they are."
        )
    faulty = ~np.isfinite(values)
    if faulty.any():
        first = layout.to_file(values)[layout.to_file(faulty)][0]
        fault = "infinite (Inf)" if np.isinf(first) else "NaN"
        raise FileError(
            f"the observed entry at {layout.position(faulty)} is {fault}. "
            "Correct it, or mark it as unobserved."
        )
    notes = [f"{observed:,} of {mask.size:,} entries are observed ({observed / mask.size:.0%})."]
    has_signal = values.any(axis=(-2, -1))
    if silent := has_signal.size - np.count_nonzero(has_signal):
        notes.append(
            f"Channels that are all zeros or have nothing observed: {silent:,} of "
            f"{has_signal.size:,}."
        )
    return notes
