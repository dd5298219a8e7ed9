"""Antenna arrays: what users say of theirs, and the axes that follow from it."""

import copy
import hashlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.link.checks import check_choice, check_positive, whole_number, without_torch
from jaxmc.link.geometry.axes import Axis, Ports, Uniform, Unrelated
from jaxmc.link.geometry.manifolds import Manifold, Positions, Table

Shape = tuple[int, ...]

# From the slowest index to the fastest: the first and second entry of `shape`, and polarisation.
_NESTING = {"jaxmc": "01p", "sionna": "p10", "matlab": "p10", "deepmimo": "p10", "quadriga": "10p"}
ELEMENT_ORDERS = tuple(_NESTING)
# In wavelengths. Half a wavelength is less than this many metres above 1.6 GHz.
_CLOSEST_ELEMENTS = 0.095


class AntennaArray:
    """One end of a link. Accepted wherever `rx`, `tx`, `rx_shape` or `tx_shape` is.

    Args:
        shape: A count for a line, or a pair for a plane: (rows, columns), or with another
            `order` the pair that was given to that tool.
        spacing: In wavelengths: one figure, or one for each entry of `shape`.
        polarizations: 2 for dual-polarised elements, which share each path's angles.
        order: Whose numbering the elements follow: "jaxmc" (row by row, polarisation fastest),
            "sionna", "matlab", "deepmimo" or "quadriga". Row r of R, column c of C and
            polarisation p of P is element p + P (c + C r) in the first, r + R c + R C p in Sionna
            and MATLAB, c + C r + R C p in DeepMIMO, whose pair is (C, R), and p + P (r + R c) in
            QuaDRiGa.
        near_field: Paths are spherical waves at this array, plane waves among them. See
            docs/arrays.md.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        spacing: float | Sequence[float] = 0.5,
        polarizations: int = 1,
        order: str = "jaxmc",
        near_field: bool = False,
    ) -> None:
        self._shape = _counts("shape", shape)
        check_positive("spacing", spacing)
        if spacing is None or np.shape(spacing) not in ((), (1,), (len(self._shape),)):
            raise ValueError(
                f"spacing must be one figure, or one for each of the {len(self._shape)} axes, "
                f"not {spacing!r}."
            )
        self._spacing = tuple(map(float, np.broadcast_to(spacing, len(self._shape))))
        if whole_number("polarizations", polarizations) > 2:
            raise ValueError(f"polarizations must be 1 or 2, not {polarizations}.")
        self._order = order.lower() if isinstance(order, str) else order
        check_choice("order", self._order, ELEMENT_ORDERS)
        self._polarizations = int(polarizations)
        self._manifold: Manifold | None = None
        self._gains: np.ndarray | None = None
        self._independent = False
        self._near_field = _flag("near_field", near_field)

    @classmethod
    def from_positions(
        cls, positions: ArrayLike, *, order: str = "jaxmc", near_field: bool = False
    ) -> "AntennaArray":
        """Equal elements anywhere: `positions` is (elements, 3), in wavelengths.

        `order` names the tool that made the channels, for the signs of `paths.directions`.
        """
        places = _finite("positions", positions, "iuf").astype(float)
        if places.ndim != 2 or places.shape[1] != 3 or not len(places):
            hint = " Transpose them." if places.ndim == 2 and len(places) == 3 else ""
            raise ValueError(f"positions must have shape (elements, 3), not {places.shape}.{hint}")
        if len(distinct := np.unique(places.round(6), axis=0)) < len(places):
            warnings.warn(
                "Some elements share a position, so they are taken to have one response. For two "
                "polarisations, use AntennaArray(shape, polarizations=2).",
                stacklevel=2,
            )
        if len(distinct) > 1 and (gap := _usual_gap(distinct)) < _CLOSEST_ELEMENTS:
            warnings.warn(
                f"positions are in wavelengths, and elements {gap:.2g} apart look like metres. "
                "Divide them by the wavelength, 299792458 / carrier in Hz.",
                stacklevel=2,
            )
        return cls._of_manifold(Positions(places), order)._in_near_field(
            _flag("near_field", near_field)
        )

    @classmethod
    def from_responses(cls, responses: ArrayLike) -> "AntennaArray":
        """A measured array: `responses` is (elements, directions), at any scale.

        Paths are interpolated between neighbouring columns, so keep the columns in order of angle.
        """
        table = _finite("responses", responses, "iufc").astype(complex)
        if table.ndim != 2 or not table.any():
            raise ValueError(
                "responses must have shape (elements, directions) and not be all zero; "
                f"these have shape {table.shape}."
            )
        return cls._of_manifold(Table(table))

    @classmethod
    def independent(cls, count: int) -> "AntennaArray":
        """Ports that share no angles: separate users, or precoded layers."""
        array = cls(whole_number("count", count))
        array._independent = count > 1
        return array

    @classmethod
    def _of_manifold(cls, manifold: Manifold, order: str = "jaxmc") -> "AntennaArray":
        array = cls(manifold.count, order=order)
        array._manifold = manifold
        return array

    def _in_near_field(self, near_field: bool = True) -> "AntennaArray":
        if near_field and not self._has_places:
            raise ValueError(
                f"The near field needs the elements' positions, which {self} lack. Give a shape "
                "or positions, or leave out near_field."
            )
        array = copy.copy(self)
        array._near_field = near_field
        return array

    @property
    def _has_places(self) -> bool:
        return self.responses is None and not self._independent

    def with_gains(self, gains: ArrayLike | None) -> "AntennaArray":
        """The same array with a complex factor on each element's response. Zero is a dead one."""
        array = copy.copy(self)
        array._gains = None
        if gains is not None:
            array._gains = _finite("gains", gains, "iufc").astype(complex)
            if array._gains.shape != (self.elements,) or not array._gains.any():
                raise ValueError(
                    f"gains must hold {self.elements} numbers, not all zero; "
                    f"these have shape {array._gains.shape}."
                )
            array._gains.setflags(write=False)
        return array

    @property
    def shape(self) -> Shape:
        return self._shape

    @property
    def spacing(self) -> tuple[float, ...]:
        return self._spacing

    @property
    def polarizations(self) -> int:
        return self._polarizations

    @property
    def order(self) -> str:
        return self._order

    @property
    def near_field(self) -> bool:
        return self._near_field

    @property
    def elements(self) -> int:
        return math.prod(self._shape) * self._polarizations

    @property
    def positions(self) -> np.ndarray | None:
        """What `from_positions` was given, if that made this array."""
        return self._manifold.data if isinstance(self._manifold, Positions) else None

    @property
    def responses(self) -> np.ndarray | None:
        """What `from_responses` was given, if that made this array."""
        return self._manifold.data if isinstance(self._manifold, Table) else None

    @property
    def gains(self) -> np.ndarray | None:
        """From `calibrate` or `with_gains`; None for a perfect array."""
        return self._gains

    @property
    def dead_elements(self) -> tuple[int, ...]:
        return () if self._gains is None else tuple(np.flatnonzero(self._gains == 0).tolist())

    @property
    def _axes(self) -> tuple[Axis, ...]:
        """From the slowest index to the fastest, for plane waves at one frequency."""
        if self._manifold is not None:
            return (self._manifold,)
        if self._independent:
            return (Ports(self.elements),)
        lines = map(Uniform, self._shape, self._spacing)
        named: dict[str, Axis] = {str(number): line for number, line in enumerate(lines)}
        if self._polarizations > 1:
            named["p"] = Unrelated(self._polarizations)
        return tuple(named[name] for name in _NESTING[self._order] if name in named)

    @property
    def _reversed(self) -> bool:
        """Whether the axes nest against the order of `shape`, in which angles are reported."""
        return len(self._shape) == 2 and "10" in _NESTING[self._order]

    def _key(self) -> tuple[Any, ...]:
        gains = None if self._gains is None else self._gains.tobytes()
        layout = self._shape, self._spacing, self._polarizations, self._order
        return *layout, self._manifold, self._independent, self._near_field, gains

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AntennaArray) and self._key() == other._key()

    def __repr__(self) -> str:
        tables = [x for x in (self.positions, self.responses, self._gains) if x is not None]
        digest = hashlib.sha256(b"".join(map(np.ndarray.tobytes, tables))).hexdigest()[:12]
        return f"AntennaArray({self}{f', data {digest}' * bool(tables)})"

    def __str__(self) -> str:
        if self._manifold is not None:
            source = "given positions" if self.responses is None else "measured responses"
            words = [f"{self.elements} elements with {source}"]
        elif self._independent:
            words = [f"{self.elements} independent ports"]
        else:
            size = "x".join(map(str, self._shape))
            words = [f"a line of {size}" if len(self._shape) == 1 else f"a {size} plane"]
            if set(self._spacing) != {0.5}:
                words.append(f"{' x '.join(f'{s:g}' for s in self._spacing)} wavelengths apart")
            words += ["dual-polarised"] * (self._polarizations > 1)
        words += [f"in {self._order} order"] * (self._order != "jaxmc")
        words += ["in the near field"] * self._near_field
        return ", ".join(words + ["with element gains"] * (self._gains is not None))


# A count is a half-wavelength line, and (rows, columns) such a plane in row-major order.
ArraySize = int | Sequence[int] | AntennaArray


def as_array(name: str, size: ArraySize | str) -> AntennaArray:
    """64, (8, 8), "8x8" or, for two polarisations, "8x8x2" as an array."""
    if isinstance(size, AntennaArray):
        return size
    if isinstance(size, str):
        parts = [part.strip() for part in size.lower().split("x")]
        if not all(part.isdecimal() for part in parts):
            raise ValueError(f"{name} must be a count (64) or rows x columns (8x8), not {size!r}.")
        size = [int(part) for part in parts]
        if size[2:] in ([1], [2]):
            return AntennaArray(_counts(name, size[:2]), polarizations=size[2])
    return AntennaArray(_counts(name, size))


def array_shape(name: str, size: ArraySize | str) -> Shape | AntennaArray:
    """The shortest description of an array: a tuple of one or two counts wherever that says all."""
    array = as_array(name, size)
    return array.shape if array == AntennaArray(array.shape) else array


def _usual_gap(places: np.ndarray) -> float:
    """The median distance to the nearest neighbour, over a sample of the elements."""
    sample = places[:: max(1, len(places) // 64)]
    return float(np.median(np.sort(np.linalg.norm(sample[:, None] - places, axis=-1))[:, 1]))


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _counts(name: str, size: Any) -> Shape:
    counts = list(size) if isinstance(size, Sequence) or np.ndim(size) == 1 else [size]
    if len(counts) not in (1, 2):
        raise ValueError(
            f"{name} must be a count (a line) or (rows, columns), not {size!r}. "
            "For two polarisations, use AntennaArray(shape, polarizations=2)."
        )
    return tuple(whole_number(name, count) for count in counts)


def _finite(name: str, values: ArrayLike, kinds: str) -> np.ndarray:
    array = np.asarray(without_torch(values))
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise ValueError(f"{name} must be an array of {wanted}, not of {array.dtype}.")
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise ValueError(f"{name} must be finite, but the entry at {place} is {array[place]}.")
    return array
