"""Between a file's order of axes and the library's (..., rx, tx)."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmc.files import numbering
from jaxmc.files.axes import (
    AXES_OPTION,
    FLATTENED,
    NR_AXES,
    PARTS,
    SHAPE_OPTION,
    Axes,
    Folding,
    antenna_names,
    folding_of,
    parts_advice,
    words,
)
from jaxmc.files.errors import FileError, FilePath, listing, naming, size_text
from jaxmc.files.limits import check_antennas, check_entries
from jaxmc.files.outer_axes import BAND, TIME, OuterAxis
from jaxmc.files.variables import Contents, Variable, complex_type
from jaxmc.link.geometry.band import Band

Shape = str | Sequence[int]
_SHAPE = re.compile(r"\(?\s*\d{1,18}(?:(?:\s*[x,*\u00d7]\s*|\s+)\d{1,18}){1,15}\s*\)?")
# No usual link has this many times more antennas on one side, but a flattened matrix does.
_FLAT_RATIO = 16


class Request(NamedTuple):
    """What the user has said of a file's arrangement.

    Attributes:
        shape: The size of a matrix.
        sizes: Those of more axes than two, for raw samples. They end in `shape`.
    """

    axes: Axes | None = None
    shape: tuple[int, int] | None = None
    wideband: bool | Band = False
    time_varying: bool = False
    sizes: tuple[int, ...] = ()
    mask_var: str | None = None

    @property
    def outer_axes(self) -> list[OuterAxis]:
        """Those that are to be part of each channel, in the library's order."""
        return [TIME] * self.time_varying + [BAND] * bool(self.wideband)


@dataclass(frozen=True)
class Layout:
    """How a file arranges its channels.

    Attributes:
        axes: A name for each axis in the file; exactly one is "rx" and one "tx".
        explicit: Whether the user gave the names, so that an output keeps this arrangement.
        band: Which of the file's batch axes is moved last, as the subcarriers of one channel.
        subcarriers: Their numbers, where the file gives them.
        time, snapshots: The same for the axis that is moved in front of that.
    """

    axes: tuple[str, ...]
    explicit: bool = False
    band: int | None = None
    subcarriers: tuple[float, ...] | None = None
    time: int | None = None
    snapshots: tuple[float, ...] | None = None

    @property
    def antenna_axes(self) -> tuple[int, int]:
        return self.axes.index("rx"), self.axes.index("tx")

    @property
    def batch_axes(self) -> list[int]:
        return [at for at in range(len(self.axes)) if at not in self.antenna_axes]

    @property
    def has_subcarriers(self) -> bool:
        return bool(BAND.find(self.axes))

    @property
    def outer(self) -> list[int]:
        """Which of the file's batch axes belong to one channel."""
        return [at for at in (self.time, self.band) if at is not None]

    @property
    def _order(self) -> list[int]:
        """The file's axis for each of the library's."""
        batch = self.batch_axes
        outer = [batch[at] for at in self.outer]
        return [*(at for at in batch if at not in outer), *outer, *self.antenna_axes]

    @property
    def _outer_places(self) -> range:
        """Where the library has the axes of `outer`."""
        return range(len(self.axes) - 2 - len(self.outer), len(self.axes) - 2)

    def padded(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """`shape` with the last axes of length one that MATLAB drops."""
        return shape + (1,) * (len(self.axes) - len(shape))

    def stored_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(shape[at] for at in np.argsort(self._order))

    def from_file(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self.padded(array.shape)).transpose(self._order)

    def to_file(self, array: np.ndarray) -> np.ndarray:
        return array.transpose(np.argsort(self._order))

    def batch_from_file(self, array: np.ndarray) -> np.ndarray:
        """For an array that begins with the batch axes, in the file's order."""
        return np.moveaxis(array, self.outer, self._outer_places)

    def batch_to_file(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, self._outer_places, self.outer)

    def position(self, flags: np.ndarray) -> str:
        """Where the first true entry of a (..., rx, tx) array stands in the file."""
        stored = self.to_file(flags)
        index = np.unravel_index(stored.argmax(), stored.shape)
        named = ", ".join(f"{name} {at}" for name, at in zip(self.axes, index, strict=True))
        if flags.ndim == 2:
            return f"row {index[0] + 1}, column {index[1] + 1} ({named}, counting from 0)"
        return f"{named} (counting from 0)"


class Matrices(NamedTuple):
    """A variable, `stored`, as a complex (..., rx, tx) array of the caller's own.

    Attributes:
        band: Where a variable numbers the subcarriers.
    """

    values: np.ndarray
    stored: Variable
    folding: Folding
    layout: Layout
    notes: list[str]
    band: Band | None = None

    @property
    def stored_batch(self) -> tuple[int, ...]:
        return tuple(self.folding.shape[at] for at in self.layout.batch_axes)


def request_of(
    path: FilePath, axes: Axes | None, shape: Shape | None, wideband: bool | Band, moving: bool
) -> Request:
    """From the arguments of the public readers."""
    request = Request(axes, None, wideband, bool(moving))
    if shape is None:
        return request
    text = size_text(np.ravel(np.array(shape, object)).tolist()).lower().strip()
    sizes = tuple(map(int, re.findall(r"\d+", text))) if _SHAPE.fullmatch(text) else (0,)
    with naming(path):
        if not all(sizes):
            raise FileError(
                f"{SHAPE_OPTION} must be two positive counts, as in 8x12, not {shape!r}."
            )
        if len(sizes) == 2:
            check_antennas(sizes[0], sizes[1], f"Check {SHAPE_OPTION}.")
    return request._replace(shape=(sizes[-2], sizes[-1]), sizes=sizes * (len(sizes) > 2))


def load_matrices(
    contents: Contents, variable: Variable, request: Request, beams: bool = False
) -> Matrices:
    """`beams` says that the rows and columns are not antennas."""
    subject = f"'{variable.name}'" if contents.named else "the array"
    variable.check_numeric()
    check_entries(variable.shape)
    is_vector = len(variable.shape) == 1 and ":" not in str(request.axes)
    if is_vector or not variable.shape or not math.prod(variable.shape):
        raise FileError(
            f"{subject} has shape {variable.shape}, which holds no matrix. Save a matrix with a "
            f"row for each rx antenna and a column for each tx antenna. {FLATTENED * is_vector}"
        )
    if contents.log_axes:
        axes = None
        folding = Folding(variable.shape, tuple(zip(contents.log_axes)), variable.shape)
    else:
        axes = _stored_axes(contents, variable) if request.axes is None else request.axes
        missing = [axis.name for axis in request.outer_axes if not axis.find(words(axes))]
        unnamed = missing[0] if len(missing) == 1 else "batch"
        folding = folding_of(subject, variable, axes, request.shape, unnamed)
    layout = Layout(folding.axes, explicit=axes is not None)
    places = {axis: _place(axis, request, folding, layout, contents) for axis in request.outer_axes}
    layout = replace(layout, band=places.get(BAND), time=places.get(TIME))
    rx, tx = (folding.shape[axis] for axis in layout.antenna_axes)
    if not beams:
        check_antennas(rx, tx, f"Name the antenna axes with {AXES_OPTION}. {FLATTENED}")
    if request.sizes not in ((), variable.shape[-len(request.sizes) :]) or (
        request.sizes and contents.named
    ):
        raise FileError(f"{SHAPE_OPTION} takes two counts here. Only raw samples take more.")
    if not request.sizes and request.shape not in (None, (rx, tx)):
        raise FileError(
            f"{subject} holds {rx}x{tx} matrices, but {SHAPE_OPTION} says "
            f"{size_text(request.shape or ())}. Correct the shape, or name the antenna axes with "
            f"{AXES_OPTION}. {parts_advice(variable) or FLATTENED}"
        )
    if variable.kind != "c" and PARTS not in folding.names:
        _check_real(contents, variable, request, folding, layout)
    if not (beams or contents.log_axes or layout.explicit or request.shape):
        _check_usual_axes(contents, variable)
    stored = layout.from_file(folding.unfold(variable).load())
    with np.errstate(all="ignore"):
        matrices = np.require(stored, complex_type(stored.dtype), ["C", "W", "A"])

    notes = [f"Read variable {subject}."] * contents.named + contents.notes
    if variable.skipped:
        notes.append(f"Empty cells were skipped: {listing([*map(str, variable.skipped)])}.")
    found = Matrices(matrices, variable, folding, layout, notes)
    notes += _summary(found, request, not beams)
    return _with_numbers(contents, found, request)


def _stored_axes(contents: Contents, variable: Variable) -> list[str] | None:
    """The names that the file gives, or that follow from its numbers for the subcarriers."""
    shape = variable.shape
    if variable.is_labelled:
        names = antenna_names(words(variable.axes))
        if names.count("rx") == names.count("tx") == 1:
            return names
        raise FileError(
            f"the axes ({', '.join(names)}) do not say which are the antennas. Name them with "
            f"{AXES_OPTION}, as in {','.join([*names[:-2], 'rx,tx'])}."
        )
    numbers = numbering.coordinate(contents, variable, BAND)
    if numbers is None or len(shape) < 4 or variable.from_matlab:
        return None
    fitting = [at for at, size in enumerate(shape) if size == math.prod(numbers.shape)]
    return ["...", BAND.name, "rx", "tx"] if fitting == [len(shape) - 3] else None


def _check_real(
    contents: Contents, variable: Variable, request: Request, folding: Folding, layout: Layout
) -> None:
    """Real numbers are read only with the user's axes, and none of those that could be parts."""
    has_pair = 2 in (folding.shape[at] for at in layout.batch_axes)
    if request.axes is not None and not has_pair:
        return
    advice = parts_advice(variable) or "Save both parts, as in H_re and H_im."
    if not contents.named and len(variable.shape) == 2 and not contents.log_axes:
        advice = f"If this is a pilot log, it needs a header such as rx,tx,re,im. {advice}"
    confirm = f"give --axes {','.join(layout.axes)}"
    raise FileError(
        f"the values are real, with no imaginary part. {advice} If they are meant to be real, "
        f"{'save them as complex numbers' if has_pair else confirm}."
    )


def _check_usual_axes(contents: Contents, variable: Variable) -> None:
    """Refuse a shape that speaks against the usual order, where nobody has named the axes."""
    shape = variable.shape
    if any(v.leaf in ("jaxmc_format", "rx_shape", "tx_shape") for v in contents.variables):
        return
    # A 5G grid has 12 subcarriers a block and 14 or 12 symbols; MATLAB drops last axes of 1.
    is_grid = shape[0] % 12 == 0 and (shape[1] == 14 or (shape[1] == 12 and shape[0] >= 72))
    if variable.from_matlab and is_grid:
        raise FileError(
            f"{size_text(shape)} may be the subcarriers and symbols of nrPerfectChannelEstimate. "
            f"If so, give --axes {NR_AXES} (axes=); if the antennas come first, give --axes "
            f"{','.join(['rx', 'tx', 'batch'][: len(shape)])}."
        )
    short, long = min(shape), max(shape)
    has_factors = any(long % factor == 0 for factor in range(2, math.isqrt(long) + 1))
    if len(shape) == 2 and long > _FLAT_RATIO * short and has_factors:
        raise FileError(
            f"{size_text(shape)} is too long to be taken for one channel. If it is one, give "
            f"--axes rx,tx (axes=). {FLATTENED}"
        )


def _summary(found: Matrices, request: Request, antennas: bool) -> list[str]:
    *batch, rx, tx = found.values.shape
    count, outer = math.prod(batch), request.outer_axes
    notes = [
        f"Read the axes {size_text(found.folding.sizes)} as ({', '.join(found.folding.names)}): "
        f"{count:,} channel{'s' * (count != 1)} of {rx}x{tx}{' beams' * (not antennas)}."
    ]
    if outer:
        sizes = " x ".join(f"{size:,}" for size in batch[-len(outer) :])
        names = " and ".join(axis.plural for axis in outer)
        notes.append(f"Each {sizes} of them are the {names} of one link.")
    return notes


def _with_numbers(contents: Contents, found: Matrices, request: Request) -> Matrices:
    """With what other variables say of the subcarriers and the snapshots."""
    layout, sizes, band = found.layout, found.stored_batch, None
    if contents.log_axes:
        grids = {
            v.name: tuple(v.load().tolist())
            for v in contents.variables
            if v.name in (BAND.name, TIME.name)
        }
        layout = replace(layout, subcarriers=grids.get(BAND.name), snapshots=grids.get(TIME.name))
        return found._replace(layout=layout)
    if layout.time is not None:
        numbering.check_times(contents, found.stored, sizes[layout.time])
    stored = numbering.coordinate(contents, found.stored, BAND)
    if layout.band is not None and stored and not getattr(request.wideband, "numbers", None):
        band = numbering.band_of(stored, sizes[layout.band])
        layout = replace(layout, subcarriers=tuple(stored.load().ravel().astype(float).tolist()))
        found.notes.append(f"The subcarriers are numbered by '{stored.name}'.")
    return found._replace(band=band, layout=layout)


def _place(
    axis: OuterAxis, request: Request, folding: Folding, layout: Layout, contents: Contents
) -> int:
    """Which of the file's batch axes this is."""
    names = [layout.axes[at] for at in layout.batch_axes]
    if len(found := axis.find(names)) == 1:
        return found[0]
    is_alone = len(names) == len(request.outer_axes) == 1
    if is_alone and not contents.log_axes and (not layout.explicit or names == ["batch"]):
        return 0
    remedy = f"Name that column {axis.name}"
    if found:
        remedy = f"Name only one of them {axis.name}, and the others batch"
    elif not contents.log_axes:
        stored = [":".join(group) for group in folding.groups]
        free = [at for at, name in enumerate(stored) if name == "batch"]
        ways = [",".join([*stored[:at], axis.name, *stored[at + 1 :]]) for at in free[-3:]]
        remedy = f"Name their axis {axis.name} with {AXES_OPTION}"
        remedy += f", as in {' or '.join(ways)}" * bool(ways)
    raise FileError(
        f"{axis.option} needs one axis of {axis.plural}, but the axes are "
        f"({', '.join(layout.axes)}). {remedy}."
    )
