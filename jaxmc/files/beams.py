"""Measurements through beams: finding the combiner and the precoder, and how they fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmc.files import selection
from jaxmc.files.axes import AXES_OPTION, squeezed, words
from jaxmc.files.errors import FileError, size_text
from jaxmc.files.layout import Matrices, Request, load_matrices
from jaxmc.files.limits import check_antennas
from jaxmc.files.variables import Contents, Variable, complex_type
from jaxmc.link.checks import broadcasts

VALUE_NAMES = ("values", "y")
# Single letters count only as capitals: w, f and p are weights, frequencies and powers.
_LETTERS = {"combiner": ("W",), "precoder": ("F", "P")}
_PAIR = "pair"


class Beams(NamedTuple):
    """What `BeamObservation` takes beside the values: (..., elements, beams) or None, and flags."""

    combiner: np.ndarray | None
    precoder: np.ndarray | None
    paired: bool = False
    noise_before_combining: bool = False


def candidates(contents: Contents, values: Variable) -> list[Variable | None]:
    """The combiner and the precoder that stand beside `values`."""

    def is_matrix(variable: Variable) -> bool:
        return len(variable.shape) > 1 and len(squeezed(variable.shape)) > (variable.kind != "c")

    # MATLAB's [] stands for no matrix.
    arrays = [v for v in contents.variables if v.kind and all(v.shape)]
    sides = []
    for role, letters in _LETTERS.items():
        capitals = [v for v in arrays if v.name.removeprefix(v.group) in letters and is_matrix(v)]
        found = [selection.companion(capitals, values, [letter.lower()]) for letter in letters]
        if values.leaf not in VALUE_NAMES:
            found = []
        if values.leaf not in selection.CHANNEL_NAMES:
            found = [named] if (named := selection.companion(arrays, values, [role])) else found
        if len(found := [v for v in found if v]) > 1:
            raise FileError(f"{found[0]} and {found[1]} could both be the {role}. Name one {role}.")
        sides.append(found[0] if found else None)
    return sides


def choose_values(contents: Contents, wanted: str | None, mask: Variable | None) -> Variable:
    """The variable with the values, which through beams may be a vector."""
    named = [v for v in contents.variables if v.leaf in VALUE_NAMES and v.kind]
    if wanted is None and len(named) == 1 and any(candidates(contents, named[0])):
        return named[0]
    return selection.choose_matrices(contents, wanted, selection.VALUE_NAMES, mask)


def load(contents: Contents, values: Variable, request: Request) -> tuple[Matrices, Beams | None]:
    """The values, paired ones as (..., 1, pairs), and the beams that they were measured through."""
    sides = candidates(contents, values)
    if not any(sides):
        return load_matrices(contents, values, request), None
    pair_axes = _pair_axes(contents, values, sides, request)
    if pair_axes:
        count = max(values.shape) if len(pair_axes) == 1 else values.shape[pair_axes.index(_PAIR)]
        axes = ["rx:tx" if name == _PAIR else name for name in pair_axes]
        found = load_matrices(contents, values, request._replace(axes=axes, shape=(1, count)), True)
        explicit = bool(request.axes or values.axes)
        found, counts = found._replace(layout=replace(found.layout, explicit=explicit)), [count] * 2
    else:
        found = load_matrices(contents, values, request._replace(shape=None), beams=True)
        counts = list(found.values.shape[-2:])
    is_lone = not (all(sides) or pair_axes)
    for at, (role, side) in enumerate(zip(_LETTERS, sides, strict=True)):
        if side and not _fits(contents, role, side, values, counts[at], is_lone):
            return load_matrices(contents, values, request), None
    combiner, precoder = (_load_matrix(side, found) if side else None for side in sides)
    found.notes.append(
        f"The values were measured through {'paired ' * bool(pair_axes)}beams: the combiner is "
        f"{sides[0] or 'the identity'} and the precoder {sides[1] or 'the identity'}."
    )
    before = bool(_flag(contents, values, "noise_before_combining"))
    return found, Beams(combiner, precoder, bool(pair_axes), before)


def _fits(
    contents: Contents, role: str, beams: Variable, values: Variable, count: int, is_lone: bool
) -> bool:
    """False for a lone real W, F or P that has nothing to do with the values. Doubt is refused."""
    elements, columns = _matrix(beams)
    may_be_other = is_lone and beams.leaf != role
    if columns == count:
        is_odd = beams.kind != "c" or selection.choose_mask(contents, values)
        if may_be_other and elements <= count and is_odd:
            raise FileError(
                f"{beams} may be the {role} that '{values.name}' was measured through. Name it "
                f"{role} if it is, or anything else if the values are entries of the channel."
            )
        check_antennas(elements, 1, f"Save the {role} as (antennas, beams).")
        return True
    if may_be_other and beams.kind != "c" and elements != count:
        return False
    remedy = f"Save one column for each beam, or name the values' axes with {AXES_OPTION}"
    if elements == count:
        transpose = "conjugate transpose" if role == "combiner" else "transpose"
        remedy = f"It seems transposed, so save its {transpose}: values = W^H H F"
    raise FileError(
        f"the {role} {beams} must be (antennas, {count} beams) to fit the values {values}. "
        f"{remedy}. If it is no {role}, give it another name."
    )


def _matrix(beams: Variable) -> tuple[int, ...]:
    """The counts of elements and of beams."""
    shape = (*beams.shape, 1, 1)[: max(len(beams.shape), 2)]
    return shape[:2] if beams.from_matlab else shape[-2:]


def _pair_axes(
    contents: Contents, values: Variable, sides: list[Variable | None], request: Request
) -> list[str]:
    """A name for each axis of paired values, of which a vector has one. None for other values."""
    shape, names = values.shape, words(request.axes or values.axes)
    paired = _flag(contents, values, "paired")
    if names and (paired or _PAIR in names):
        if not request.axes and _PAIR not in names:
            # A simulation names the axes that its channels have.
            names = [_PAIR if name == "rx" else name for name in names if name != "tx"]
        if names.count(_PAIR) != 1 or len(names) != len(shape):
            raise FileError(
                f"the values {values} are paired, so {AXES_OPTION} must name each of their axes, "
                f"and one of them {_PAIR}, as in batch,subcarrier,{_PAIR}."
            )
        return names
    is_vector = len(shape) == 1 or (values.from_matlab and len(shape) == 2 and 1 in shape)
    at = 0 if values.from_matlab else -1
    if paired is None and not request.axes and shape:
        paired = len(shape) == 1
        if sides[0] and sides[1] and not paired:
            (rx, count), (tx, other) = _matrix(sides[0]), _matrix(sides[1])
            paired = count == other == (max(shape) if is_vector else shape[at])
            paired &= _matrix(values) != (count, count)
            if paired and not is_vector and _matrix(values) in ((rx, count), (count, tx)):
                raise FileError(
                    f"the values {values} may be paired, or the combiner {sides[0]} or the "
                    f"precoder {sides[1]} transposed. Save paired = 1, or transpose it."
                )
    names = ["batch"] * (1 if is_vector else len(shape))
    return [_PAIR if n == at % len(names) else name for n, name in enumerate(names)] * bool(paired)


def _flag(contents: Contents, values: Variable, name: str) -> bool | None:
    stored = selection.companion(contents.variables, values, [name])
    if stored is None:
        return None
    flag = stored.load().ravel()
    if flag.size != 1 or flag[0] not in (0, 1):
        raise FileError(f"'{stored.name}' is {flag[:4].tolist()}. Save it as one 0 or 1.")
    return bool(flag[0])


def _load_matrix(beams: Variable, found: Matrices) -> np.ndarray:
    """(elements, beams), or one such matrix for each of the values' channels."""
    matrix, batch = _matrix(beams), found.stored_batch
    array = beams.load()
    if not np.isfinite(array).all():
        raise FileError(f"the beams {beams} hold NaN or Inf. Save finite weights.")
    array = array.astype(complex_type(array.dtype))
    if array.size == matrix[0] * matrix[1]:
        return array.reshape(matrix)
    if beams.from_matlab:
        array = np.moveaxis(array, (0, 1), (-2, -1))
    own, missing = array.shape[:-2], (1,) * (len(batch) - array.ndim + 2)
    for sizes in own + missing, missing + own:
        if len(sizes) == len(batch) and broadcasts(sizes, batch):
            each = np.broadcast_to(array.reshape(sizes + matrix), batch + matrix)
            return np.array(found.layout.batch_from_file(each), order="C")
    raise FileError(
        f"the beams {beams} do not fit a batch of {size_text(batch) if batch else 1}. Save one "
        f"(antennas, beams) matrix for all, or one for each channel, with the batch "
        f"{'last' if beams.from_matlab else 'first'}."
    )
