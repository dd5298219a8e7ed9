"""A received resource grid and its pilots: finding them, and how their axes fit."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmc.files import selection
from jaxmc.files.axes import AXES_OPTION, PARTS, antenna_names, words
from jaxmc.files.errors import FileError
from jaxmc.files.layout import Matrices, Request, load_matrices
from jaxmc.files.limits import check_entries
from jaxmc.files.masks import as_flags
from jaxmc.files.outer_axes import BAND, TIME
from jaxmc.files.variables import Contents, Variable, complex_type, from_parts

# The others are those of MATLAB's nrChannelEstimate.
_RECEIVED_NAMES, _PILOT_NAMES = ("received", "rxgrid"), ("pilots", "refgrid", "refsym")
_SYMBOL, _SUBCARRIER, _STREAM = "symbol", "subcarrier", "stream"
_SLOT, _BLOCK = 14, 12  # symbols and subcarriers

# The size of each axis of the received grid, in the file's order. Batch axes are named by number.
Sizes = dict[str, int]


class StoredGrid(NamedTuple):
    received: Variable
    pilots: Variable


def choose(contents: Contents, wanted: str | None, request: Request) -> StoredGrid | None:
    """The received grid and its pilots, unless the file or the user speaks of other values."""
    arrays = [v for v in contents.variables if v.kind and math.prod(v.shape) > 1]
    axes = antenna_names(words(request.axes))
    named = [v for v in arrays if v.leaf in _RECEIVED_NAMES]
    if any("tx" in name.split(":") for name in axes):
        return None
    if wanted is not None:
        received = selection.choose_matrices(contents, wanted, ())
    elif len(named) == 1 and not any(v.leaf in selection.VALUE_NAMES for v in arrays):
        received = named[0]
    else:
        return None
    pilots = selection.companion(arrays, received, _PILOT_NAMES)
    if pilots is None and received in named and (axes or received.leaf == "rxgrid"):
        raise FileError(
            f"the received grid {received} comes without its pilots. Save them as pilots or "
            "refGrid, with zeros where a stream sends none, or as refInd and refSym."
        )
    return StoredGrid(received, pilots) if pilots and (axes or received in named) else None


def load(
    contents: Contents, stored: StoredGrid, mask: Variable | None, request: Request
) -> tuple[Matrices, np.ndarray, np.ndarray | None]:
    """The grid as (..., symbols, subcarriers, rx, 1), and its pilots and mask."""
    received = stored.received
    axes = _received_axes(contents, stored, request)
    # The estimate has an axis of streams after that of the antennas.
    at, shape = axes.index("rx") + 1, received.padded(len(axes))
    widened = replace(received, shape=(*shape[:at], 1, *shape[at:]), axes=())
    whole = Request([*axes[:at], "tx", *axes[at:]], None, request.wideband or True, True)
    found = load_matrices(contents, widened, whole)._replace(stored=received)
    sizes = _sizes([name for name in found.folding.names if name != "tx"], received)

    if stored.pilots.leaf == "refsym":
        pilots = _scattered(contents, stored.pilots, sizes)
    else:
        pilots = _arranged(stored.pilots, received, sizes, _STREAM)
    if np.isinf(pilots).any():
        raise FileError(f"the pilots {stored.pilots} hold Inf. Save zero where none is sent.")
    pilots = np.where(np.isnan(pilots), 0, pilots).astype(complex_type(pilots.dtype), order="C")
    if not pilots.any():
        raise FileError(f"the pilots {stored.pilots} are all zero or NaN. Save the symbols sent.")
    flags = as_flags(_arranged(mask, received, sizes)[..., 0], mask).copy() if mask else None
    *slots, symbols, subcarriers, _, _ = found.values.shape
    count = math.prod(slots)
    found.notes[:] = [
        f"Read the axes of {received} as ({', '.join(axes)}): {count:,} resource "
        f"grid{'s' * (count != 1)} of {symbols} symbols and {subcarriers} subcarriers.",
        f"The pilots {stored.pilots} have {pilots.shape[-1]} stream{'s' * (pilots.shape[-1] > 1)}. "
        f"Resource elements used: those {f'of the mask {mask}' if mask else 'with a pilot'}.",
    ]
    return found, pilots, flags


def _received_axes(contents: Contents, stored: StoredGrid, request: Request) -> list[str]:
    received, pilots = stored
    names, ndim = antenna_names(words(request.axes or received.axes)), len(received.shape)
    if names.count("...") == 1:
        gap = names.index("...")
        names[gap : gap + 1] = ["batch"] * (ndim - len(names) + 1)
    fits = len(names) == len(received.padded(len(names)))
    if fits and names.count("rx") == len(TIME.find(names)) == len(BAND.find(names)) == 1:
        return names
    if request.axes is not None or received.is_labelled:
        raise FileError(
            f"{received} is a resource grid, so {AXES_OPTION} must name each of its {ndim} axes, "
            "with symbol, subcarrier and rx among them: as in batch,symbol,subcarrier,rx, or "
            "batch,receiver,rx,symbol,subcarrier for Sionna."
        )
    if ndim < 2 + (not received.from_matlab):
        raise FileError(
            f"the received grid {received} must have the axes (symbols, subcarriers, rx). Keep an "
            "axis of length 1 for a single symbol or antenna."
        )
    may_hold_parts = received.kind != "c" and ndim > 3
    parts = [at for at in (ndim - 1, 0) if may_hold_parts and received.shape[at] == 2][:1]
    batch = ["batch"] * (ndim - 3 - len(parts))
    orders = [[*batch, _SYMBOL, _SUBCARRIER, "rx"], [_SUBCARRIER, _SYMBOL, "rx", *batch]]
    if received.kind == "c":
        sizes = [_sizes(order, received) for order in orders[: 1 + received.from_matlab]]
        own = int(received.from_matlab)
        # SciPy writes MAT-files in either order. Only a slot's few symbols tell which.
        slots = [
            order
            for order, n in zip(orders, sizes, strict=False)
            if n[_SYMBOL] <= _SLOT < n[_SUBCARRIER]
            and (n[_SYMBOL] != _BLOCK or n[_SUBCARRIER] % _SLOT)  # or slots of one block
            and (pilots.leaf == "refsym" or _order(pilots, received, n, _STREAM))
        ]
        if contents.from_scipy and len(slots) == 1:
            return slots[0]
        is_certain = not contents.from_scipy or received.leaf == "rxgrid"
        if is_certain and sizes[own][_SYMBOL] <= sizes[own][_SUBCARRIER]:
            return orders[own]
    other = orders[1] if received.from_matlab else [*batch, _SUBCARRIER, _SYMBOL, "rx"]
    for at in parts:
        orders[0].insert(at, PARTS)
        other.insert(at, PARTS)
    raise FileError(
        f"the sizes of {received} and {pilots} leave open which axis holds the symbols. Either "
        f"give --axes {','.join(orders[0])} (axes=), or give --axes {','.join(other)}."
        + f" An axis named {PARTS} holds real and imaginary parts."
        * (received.kind != "c")
    )


def _sizes(axes: list[str], received: Variable) -> Sizes:
    roles = [name if name in ("rx", PARTS) else str(at) for at, name in enumerate(axes)]
    roles[TIME.find(axes)[0]], roles[BAND.find(axes)[0]] = _SYMBOL, _SUBCARRIER
    return dict(zip(roles, received.padded(len(axes)), strict=True))


def _order(variable: Variable, received: Variable, sizes: Sizes, *stream: str) -> list[str] | None:
    """The roles of the axes of pilots or a mask: those of the grid, or one for all its slots."""
    # Real pilots have the parts where the grid has them.
    roles = [role for role in sizes if role != PARTS or (stream and variable.kind != "c")]
    orders = []
    if variable.is_labelled and received.axes:
        named = dict(zip(words(received.axes), sizes, strict=False))
        own = [named.get(name, _STREAM) for name in words(variable.axes)]
        orders += [own] * ({_SYMBOL, _SUBCARRIER} <= set(own) and "rx" not in own)
    # Sionna's pattern has an axis of transmitters before that of their streams.
    for streams in stream, stream * 2 * (roles.index("rx") < roles.index(_SYMBOL)), ():
        each = [name for role in roles for name in (streams if role == "rx" else [role])]
        orders += [[role for role in each if not role.isdecimal()], each]
        orders += [[_SYMBOL, _SUBCARRIER, *streams[:1]]] * (
            PARTS not in roles and not variable.from_matlab
        )
    for order in orders:
        shape = variable.padded(len(order))
        if len(shape) == len(order) and all(
            role == _STREAM or size == sizes[role] or (size == 1 and role.isdecimal())
            for role, size in zip(order, shape, strict=True)
        ):
            return order
    return None


def _arranged(variable: Variable, received: Variable, sizes: Sizes, *stream: str) -> np.ndarray:
    """Pilots or a mask as (..., symbols, subcarriers, streams)."""
    if not (order := _order(variable, received, sizes, *stream)):
        raise FileError(
            f"{'the pilots' if stream else 'the mask'} {variable} cannot be laid on the grid "
            f"{received} of {sizes[_SYMBOL]} symbols and {sizes[_SUBCARRIER]} subcarriers. Cover "
            "the whole grid in its order of axes, once for all slots or once for each, with zeros "
            f"where no pilot is sent. If the grid's axes are others, name them with {AXES_OPTION}."
        )
    array = variable.load().reshape(variable.padded(len(order)))
    if PARTS in order:
        array = from_parts(*np.moveaxis(array, order.index(PARTS), 0))
        order.remove(PARTS)
    batch = [role for role in sizes if role.isdecimal()] * any(map(str.isdecimal, order))
    wanted = [*batch, _SYMBOL, _SUBCARRIER, _STREAM]
    moved = np.argsort([wanted.index(role) for role in order], kind="stable")
    leading = [array.shape[order.index(role)] if role in order else 1 for role in wanted[:-1]]
    return array.transpose(moved).reshape(*leading, -1)


def _scattered(contents: Contents, symbols: Variable, sizes: Sizes) -> np.ndarray:
    """The pilots from `refSym` and `refInd`, which counts (subcarriers, symbols, ports) from 1."""
    stored = selection.companion(contents.variables, symbols, ["refind"])
    values = symbols.load().ravel("F")
    indices = stored.load().ravel("F").real.astype(float) - 1 if stored else np.zeros(0)
    is_index = (indices >= 0) & np.isfinite(indices) & (indices == indices.round())
    if not (is_index.all() and values.size == indices.size == np.unique(indices).size):
        raise FileError(
            f"{symbols} needs a refInd with one distinct linear index for each pilot, counted from "
            "1, as nrChannelEstimate does. Save that, or the whole refGrid."
        )
    grid = sizes[_SUBCARRIER], sizes[_SYMBOL]
    check_entries(shape := (*grid, int(indices.max()) // math.prod(grid) + 1))
    pilots = np.zeros(math.prod(shape), complex_type(values.dtype))
    pilots[indices.astype(int)] = values
    return pilots.reshape(shape, order="F").swapaxes(0, 1)
