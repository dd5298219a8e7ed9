"""Ranges for drawn paths, at the arrays that stand in their near field."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.checks import check_positive, is_traced
from jaxmc.link.geometry import Geometry

_RANGE_STREAM = 0xFFFF_0013
_DEFAULT_APERTURES = 5


def aperture_of(geometry: Geometry) -> float:
    """In wavelengths, the width of the largest array in the near field."""
    return max((axis.width for axis in geometry.apertures if axis and axis.curving), default=0.0)


def check_distance(distance: Any, geometry: Geometry, model: str) -> None:
    if distance is None:
        return
    if not geometry.curvatures:
        raise ValueError(
            "distance needs an array in the near field: give AntennaArray(..., near_field=True), "
            "or --near-field."
        )
    if model in ("gaussian", "mixed", "scattered", "varied") or model.startswith("tdl"):
        raise ValueError(f"The {model} model takes no distance. Use paths, clustered or a CDL.")
    if is_traced(distance):
        return
    if np.ndim(distance):
        raise ValueError(f"distance must be one number of wavelengths, not {distance!r}.")
    check_positive("distance", distance)
    if distance <= (width := aperture_of(geometry)) / 2:
        raise ValueError(
            f"distance is in wavelengths, and {distance:g} lies within an array that is "
            f"{width:.3g} wide. Give metres over the wavelength: 3 m at 28 GHz is 280."
        )


def draw_ranges(
    key: Array, count: int, rays: int, geometry: Geometry, distance: Any
) -> dict[str, Any]:
    """Uniform from `distance` to twice that. Each run of `rays` paths shares its ranges."""
    if distance is None:
        distance = _DEFAULT_APERTURES * aperture_of(geometry)
    found = {}
    for end in geometry.curvatures:
        own = jax.random.fold_in(key, _RANGE_STREAM + (end == "tx"))
        factors = jax.random.uniform(own, (-(-count // rays),), jnp.float32, 1, 2)
        found[f"{end}_ranges"] = jnp.repeat(factors, rays)[:count] * jnp.float32(distance)
    return found
