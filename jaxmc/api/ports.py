"""The details of independent ports, which were estimated one by one, as those of one channel."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmc.link.ports import rejoined


def joined_details(details: Any, axis: int, outer: int) -> Any:
    """`paths` and `offsets` keep the ports as their last batch axis."""
    found = jax.tree.map(np.asarray, details)
    place, end = found.estimate.ndim - 3 - outer, "tx" if axis == -1 else "rx"
    matrices = {name: getattr(found, name) for name in ("estimate", "error_var", "outliers")}
    joined = {name: rejoined(x, axis, outer) for name, x in matrices.items() if x is not None}
    if found.predicted_nmse_db is not None:
        nmse = 10 ** (np.nan_to_num(found.predicted_nmse_db.astype(float)) / 10)
        power = (np.abs(found.estimate).astype(float) ** 2).reshape(*nmse.shape, -1).mean(axis=-1)
        power /= np.maximum(1 - nmse, 0.1)
        with np.errstate(invalid="ignore"):
            whole = 10 * np.log10((nmse * power).sum(axis=-1) / power.sum(axis=-1))
        joined["predicted_nmse_db"] = whole.astype(found.predicted_nmse_db.dtype)
    if found.noise_var is not None:
        joined["noise_var"] = found.noise_var.mean(axis=-1)
    if found._route is not None:
        joined["_route"] = found._route.max(axis=-1)
    if found._flags is not None:
        joined["_flags"] = found._flags.any(axis=place)
    for name in "dead_rx", "dead_tx", "dead_rx_beams", "dead_tx_beams", "null_tones":
        if (flags := getattr(found, name)) is not None:
            joined[name] = flags[..., 0] if name == f"dead_{end}" else flags.any(axis=place)
    like_given = jax.device_put if isinstance(details.estimate, jax.Array) else np.asarray
    return replace(details, **{name: like_given(part) for name, part in joined.items()})
