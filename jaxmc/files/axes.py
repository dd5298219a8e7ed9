"""The names that a user gives to a file's axes, and advice on them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmc.files.errors import FileError, size_text
from jaxmc.files.variables import Variable, from_parts

AXES_OPTION = "--axes (axes=)"
SHAPE_OPTION = "--shape (shape=)"
PARTS = "parts"
NR_AXES = "subcarrier,symbol,rx,tx"
FLATTENED = (
    f"If matrices were flattened, give their size with {SHAPE_OPTION} and name that axis in "
    f"{AXES_OPTION}: rx:tx if row follows row, as in batch,rx:tx, or tx:rx for MATLAB's H(:)."
)

Axes = str | Sequence[str]

_PARTS_NAME = re.compile(r"parts?|complex|iq|ri|re_?im|real_?imag")
_MOST_AXES = 32


@dataclass(frozen=True)
class Folding:
    """How a stored array holds a complex one: axes may be flattened, and one may hold the parts.

    Attributes:
        stored: The shape in the file.
        groups: For each axis in the file, the names of those that it holds, the slowest first.
        sizes: The size for each of those names.
    """

    stored: tuple[int, ...]
    groups: tuple[tuple[str, ...], ...]
    sizes: tuple[int, ...]

    @property
    def names(self) -> list[str]:
        return [name for group in self.groups for name in group]

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name != PARTS)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for name, n in zip(self.names, self.sizes, strict=True) if name != PARTS)

    def unfold(self, variable: Variable) -> Variable:
        """The values, or another array of their shape, with one axis for each of `axes`."""
        if self.shape == self.stored:
            return variable
        if PARTS not in self.names:
            return replace(variable, shape=self.shape)
        parts = replace(variable, shape=self.sizes)
        at = self.names.index(PARTS)
        return replace(
            variable,
            shape=self.shape,
            kind="c",
            read=lambda: from_parts(*np.moveaxis(parts.load(), at, 0)),
        )

    def unfold_mask(self, mask: Variable) -> Variable:
        """A mask that is flattened as the values are, or repeated for both parts."""
        if mask.shape == self.stored and PARTS in self.names:
            both = self.unfold(mask)
            return replace(both, kind=mask.kind, read=lambda: both.load().real)
        if all(len(set(group) - {PARTS}) < 2 for group in self.groups):
            return mask
        shared = tuple(
            n if name in ("rx", "tx") else 1 for name, n in zip(self.axes, self.shape, strict=True)
        )
        for shape in self.shape, shared:
            sizes = iter(shape)
            flat = [math.prod(next(sizes) for name in g if name != PARTS) for g in self.groups]
            if squeezed(mask.shape) == squeezed(flat):
                return replace(mask, shape=shape)
        return mask


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def words(axes: Axes | None) -> list[str]:
    axes = () if axes is None else axes
    names = [re.sub(r"[\s()\[\]]+", "_", str(name)) for name in np.ravel(np.array(axes, object))]
    text = axes if isinstance(axes, str) else ",".join(names)
    return re.findall(r"[^\s,;()\[\]]+", text.lower())


def usual_axes(ndim: int, matlab: bool) -> tuple[str, ...]:
    batch = ("batch",) * (ndim - 2)
    return ("rx", "tx", *batch) if matlab else (*batch, "rx", "tx")


def folding_of(
    subject: str,
    variable: Variable,
    axes: Axes | None,
    shape: tuple[int, int] | None,
    unnamed: str = "batch",
) -> Folding:
    """What each axis of a variable holds, by the user's names or else by its format's habit.

    Where "..." stands for a single axis, that axis is `unnamed`.
    """
    ndim = len(variable.shape)
    has = f"{subject} has {ndim} {'axis' if ndim == 1 else 'axes'} ({size_text(variable.shape)})"
    if axes is None:
        if ndim > 3:
            raise FileError(
                f"{has}, so the antennas' axes are not known. Name each axis with {AXES_OPTION}, "
                f"as in {_example(variable)}. {parts_advice(variable)}".strip()
            )
        names = usual_axes(ndim, variable.from_matlab)
        return Folding(variable.shape, tuple((name,) for name in names), variable.shape)
    groups = _groups(axes)
    if ("...",) in groups:
        gap = groups.index(("...",))
        count = ndim - len(groups) + 1
        groups[gap : gap + 1] = [(unnamed if count == 1 else "batch",)] * count
    stored = variable.shape
    if len(groups) == 1 and len(squeezed(stored)) == 1:
        stored = squeezed(stored)  # MATLAB and text give a vector two axes.
    dropped = len(groups) - len(stored)
    if dropped < 0 or (dropped and not variable.from_matlab) or sum(map(len, groups)) > _MOST_AXES:
        raise FileError(
            f"{has}, but {AXES_OPTION} names {len(groups)}. "
            f"Name each one, as in {_example(variable)}."
        )
    stored += (1,) * dropped
    # On any other axis, "complex" is a word like any other.
    groups = [
        tuple(
            (PARTS if variable.kind == "f" and (size == 2 or len(group) > 1) else "batch")
            if _PARTS_NAME.fullmatch(name)
            else name
            for name in group
        )
        for group, size in zip(groups, stored, strict=True)
    ]
    if sum(group.count(PARTS) for group in groups) > 1:
        raise FileError(f"{AXES_OPTION} must name {PARTS} only once, not as in {axes!r}.")
    sizes = (n for pair in zip(groups, stored, strict=True) for n in _factors(*pair, shape))
    return Folding(variable.shape, tuple(groups), tuple(sizes))


def antenna_names(names: list[str]) -> list[str]:
    """With rx and tx in the place of other tools' words for the antennas."""
    for side, word in ("rx", "receive"), ("tx", "transmit"):
        # In Sionna's own words, rx counts the receivers and rx_ant their antennas.
        pattern = rf"(num_|n_)?({side}|{word})_?ant(ennas?)?"
        is_antenna = [bool(re.fullmatch(pattern, name)) for name in names]
        if any(is_antenna):
            names = [
                side if antenna else "batch" if name == side else name
                for name, antenna in zip(names, is_antenna, strict=True)
            ]
    return names


def _groups(axes: Axes) -> list[tuple[str, ...]]:
    names = antenna_names(words(axes))
    groups = [tuple(name.split(":")) if "rx" in name or "tx" in name else (name,) for name in names]
    flat = [name for group in groups for name in group]
    if flat.count("rx") != 1 or flat.count("tx") != 1 or flat.count("...") > 1:
        raise FileError(
            f"{AXES_OPTION} must name rx once and tx once, as in rx,tx,batch, not {axes!r}."
        )
    return groups


def _factors(group: tuple[str, ...], size: int, shape: tuple[int, int] | None) -> list[int]:
    if len(group) == 1:
        return [size]
    known = {PARTS: 2} | dict(zip(("rx", "tx"), shape or (), strict=False))
    open_count = sum(name not in known for name in group)
    rest, left_over = divmod(size, math.prod(known.get(name, 1) for name in group))
    if open_count > 1 or left_over or (not open_count and rest != 1):
        raise FileError(
            f"an axis of {size} cannot be split into {':'.join(group)}. Give the size of a matrix "
            f"with {SHAPE_OPTION}, and check {AXES_OPTION}."
        )
    return [known.get(name, rest) for name in group]


def parts_advice(variable: Variable) -> str:
    """The axes to give if a real array holds the two parts of a complex one."""
    shape, choices = variable.shape, []
    if variable.kind != "f":
        return ""
    for at in (at for at, size in enumerate(shape) if size == 2):
        names = list(usual_axes(len(shape) - 1, variable.from_matlab))
        if len(shape) == 2:
            names = ["rx:tx"]
        choices.append(",".join([*names[:at], PARTS, *names[at:]]))
    if choices:
        return (
            "If the axis of length 2 holds real and imaginary parts, give "
            f"--axes {' or '.join(choices[:3])} (axes=)"
            + (f" and the size with {SHAPE_OPTION}." if len(shape) == 2 else ".")
        )
    if len(shape) == 2 and shape[1] % 2 == 0:
        return (
            "If columns of real and imaginary parts alternate, give --axes rx,tx:parts (axes=), "
            "or rx,parts:tx if all the real ones come first."
        )
    return ""


def _example(variable: Variable) -> str:
    ndim, matlab = len(variable.shape), variable.from_matlab
    usual = ",".join(usual_axes(ndim, matlab))
    if ndim == 4:
        if matlab:
            return f"{NR_AXES} for MATLAB's nrPerfectChannelEstimate, or {usual}"
        return (
            f"batch,subcarrier,rx,tx, or {NR_AXES} for MATLAB's nrPerfectChannelEstimate, or "
            "user,rx,tx,subcarrier for DeepMIMO"
        )
    if matlab or ndim < 4:
        return usual if ndim > 1 else "rx:tx"
    return {
        6: "receiver,rx,transmitter,tx,time,subcarrier for Sionna RT",
        7: "batch,receiver,rx,transmitter,tx,time,subcarrier for Sionna",
    }.get(ndim, "batch,rx,tx,...")
