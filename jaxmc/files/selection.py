"""Finding the values, the mask and the settings among a file's variables."""

from collections.abc import Sequence

import numpy as np

from jaxmc.files.errors import FileError, listing
from jaxmc.files.variables import SETTINGS, Contents, Variable
from jaxmc.link.geometry.arrays import ELEMENT_ORDERS, AntennaArray, ArraySize

VALUE_NAMES = ("values", "oh", "h_omega")
CHANNEL_NAMES = ("channel", "channels", "h", "hest", "h_freq")
MASK_NAMES = ("mask", "omega")
NOISE_COV = "noise_cov"
ARRAY_PARTS = "polarizations", "spacing", "order"

VAR_OPTION = "--var (var=)"
MASK_OPTION = "--mask-var (mask_var=)"
# Words for --mask-var that let the values mark their own gaps.
NONZERO, FINITE = "nonzero", "finite"


def choose_matrices(
    contents: Contents, wanted: str | None, usual_names: Sequence[str], mask: Variable | None = None
) -> Variable:
    """The variable named `wanted`, else the one with a usual name, else the only candidate."""
    if wanted is not None:
        return by_name(contents.variables, wanted, VAR_OPTION)
    variables = [v for v in contents.variables if v is not mask]
    usual = [v for v in variables if v.leaf in usual_names]
    candidates = (
        [v for v in usual if _holds_matrices(v)]
        or [v for v in usual if v.leaf in VALUE_NAMES and not v.kind]
        or _candidates(variables)
        or usual
        or (variables if len(variables) == 1 else [])
    )
    if len(candidates) == 2 and usual_names == VALUE_NAMES:  # pilots beside their true channel
        candidates = [v for v in candidates if v.name != "channel"]
    if len(candidates) > 1:
        raise FileError(
            f"several variables could hold the data: {_listed(candidates)}. "
            f"Choose one with {VAR_OPTION}."
        )
    if not candidates:
        raise FileError(
            f"no variable is a numeric matrix; the file holds {_listed(variables)}. "
            f"Save the data as a plain array, or name it with {VAR_OPTION}."
        )
    return candidates[0]


def _holds_matrices(variable: Variable) -> bool:
    # MATLAB gives its scalars and vectors two axes too.
    return variable.kind in ("f", "c") and sum(size > 1 for size in variable.shape) >= 2


def _candidates(variables: list[Variable]) -> list[Variable]:
    """Every matrix, but for real ones of other shapes beside complex ones, such as positions."""
    matrices = [
        v
        for v in variables
        if _holds_matrices(v) and v.leaf not in (*MASK_NAMES, *SETTINGS, NOISE_COV, "error_var")
    ]
    complex_shapes = {v.shape for v in matrices if v.kind == "c"}
    return [v for v in matrices if v.shape in complex_shapes] or matrices


def by_name(variables: list[Variable], wanted: str, option: str) -> Variable:
    """The variable with this path, or with this end of a path. Dots may stand for slashes."""

    def path(name: str) -> str:
        return "/" + name.replace(".", "/").strip("/")

    end = path(str(wanted))
    matches = (
        [v for v in variables if path(v.name) == end]
        or [v for v in variables if path(v.name).endswith(end)]
        or [v for v in variables if path(v.name).lower().endswith(end.lower())]
    )
    if len(matches) == 1:
        return matches[0]
    fault = "several variables are" if matches else "no variable is"
    raise FileError(
        f"{fault} named '{wanted}'; the file holds {_listed(matches or variables)}. "
        f"Give one of these to {option}."
    )


def companion(variables: list[Variable], owner: Variable, names: Sequence[str]) -> Variable | None:
    """The variable with one of `names` that is nearest to `owner`: in its group, or above."""
    found = [
        v
        for v in variables
        if v.leaf in names and v is not owner and f"{owner.name}/".startswith(v.group)
    ]
    return min(found, key=lambda v: (-len(v.group), names.index(v.leaf)), default=None)


def choose_mask(contents: Contents, values: Variable, wanted: str | None = None) -> Variable | None:
    if wanted in (NONZERO, FINITE) and all(v.leaf != wanted for v in contents.variables):
        return None
    if wanted is not None:
        return by_name(contents.variables, wanted, MASK_OPTION)
    masks = [v for v in contents.variables if not _is_frequency(v, values)]
    return companion(masks, values, MASK_NAMES)


def _is_frequency(variable: Variable, values: Variable) -> bool:
    """Whether omega is angular frequencies: a scalar, or a vector of other numbers than 0 and 1."""
    if variable.leaf != "omega" or not variable.kind or _holds_matrices(variable):
        return False
    is_scalar = not set(variable.shape) - {1}
    return variable.shape != values.shape and (
        is_scalar or not np.isin(variable.load(), (0, 1)).all()
    )


def stated_shape(contents: Contents, owner: Variable, end: str, antennas: int) -> ArraySize | None:
    """The file's `rx_shape` or `tx_shape`: (count,) for a line, (rows, columns) for a plane.

    With `rx_polarizations`, `rx_spacing` and `rx_order` beside it, it is an `AntennaArray`.
    """
    stored = [companion(contents.variables, owner, [f"{end}_{n}"]) for n in ("shape", *ARRAY_PARTS)]
    if stored[0] is None:
        return None
    sizes, *others = (part.load().ravel().tolist() for part in stored if part)
    if all(stored):
        try:
            (polarizations,), spacing, (order,) = others
            described = {"polarizations": int(polarizations), "order": ELEMENT_ORDERS[int(order)]}
            return AntennaArray([*map(int, sizes)], spacing=spacing, **described)  # type: ignore[arg-type]
        except (IndexError, OverflowError, TypeError, ValueError) as error:
            raise FileError(
                f"'{end}_shape' and its companions describe no array: {error}"
            ) from None
    are_counts = stored[0].kind == "f" and np.isin(sizes, range(1, antennas + 1)).all()
    if not are_counts or len(sizes) not in (1, 2) or np.prod(sizes) != antennas:
        raise FileError(
            f"'{stored[0].name}' is {sizes[:4]}, which does not describe {antennas} "
            "antennas. Correct it, or name the antenna axes with --axes (axes=)."
        )
    return tuple(map(int, sizes))


def _listed(variables: Sequence[Variable]) -> str:
    return listing([str(variable) for variable in variables]) or "nothing"
