"""The front door: checks, chunks, and every core."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from jaxmc._batch import CheckedBatch
from jaxmc._methods import Callback, Method, resolve
from jaxmc.estimators.base import Estimator, Outputs, run
from jaxmc.link.arrays import ArraySize, Geometry
from jaxmc.link.checks import check_choice
from jaxmc.link.observation import Observation
from jaxmc.link.paths import Paths
from jaxmc.runtime.chunks import map_chunks, map_matrices

_LEAST_POWER, _MOST_POWER = 1 / 50, 20
_CALLBACK_ENTRIES = 2**17


class Details(NamedTuple):
    """Estimates with what the method can say about them; None where it cannot.

    Attributes:
        estimate: As `estimate` returns it.
        predicted_nmse_db: Per channel, from the observation alone. NaN where every observed
            value is zero. From auto, gridless and adaptive models.
        noise_var: Per channel: the one given, or else the method's own estimate.
        paths: The path fit of auto and gridless, strongest first.
    """

    estimate: Array
    predicted_nmse_db: Array | None = None
    noise_var: Array | None = None
    paths: Paths | None = None


def estimate(
    observation: Observation,
    method: Method = "auto",
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    precision: str | None = None,
) -> Complex[Array, "*batch rx tx"]:
    """Estimate channels: check the input, split it into chunks and use every core.

    Args:
        observation: With any batch axes before (rx, tx).
        method: A name (docs/methods.md), a model file, or a callable from a batched
            `Observation` to estimates.
        rx_shape, tx_shape: (rows, columns) of a planar array; a line if left out.
        precision: "single" or "double". Left out, it is single unless the values are double and
            JAX's x64 mode is on. Outside that mode, double results are NumPy arrays.
    """
    return _estimate(observation, method, rx_shape, tx_shape, precision, ("estimate",)).estimate


def estimate_details(
    observation: Observation,
    method: Method = "auto",
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    precision: str | None = None,
) -> Details:
    """`estimate`, with the predicted NMSE, the noise variance and the paths."""
    return _estimate(observation, method, rx_shape, tx_shape, precision, Details._fields)


def _estimate(
    observation: Observation,
    method: Method,
    rx_shape: ArraySize | None,
    tx_shape: ArraySize | None,
    precision: str | None,
    names: tuple[str, ...],
) -> Details:
    batch = CheckedBatch(observation)
    entries = Geometry.of(batch.shape, rx_shape, tx_shape).entries
    function = resolve(method, rx_shape, tx_shape)
    x64 = jnp.result_type(float) == np.float64
    if precision is None:
        precision = "double" if x64 and batch.dtype in (np.float64, np.complex128) else "single"
    check_choice("precision", precision, ("single", "double"))
    dtype = np.complex128 if precision == "double" else np.complex64
    factors = _rescaling(batch, function, dtype)
    _warn_about_input(batch, function)

    def take(indices: np.ndarray) -> Observation:
        return batch.take(indices, dtype, factors)

    with jax.enable_x64(x64 or precision == "double"):
        if isinstance(function, Estimator):
            static = ((*names, "rank_sufficient"),)
            outputs = map_matrices(run, function, take, batch.count, entries, static)
        else:
            outputs = {"estimate": call_in_chunks(function, take, batch.count, entries)}
    warn_about_rank(outputs.pop("rank_sufficient", np.array(True)))
    if factors is not None:
        _restore_scale(outputs, factors)
    if "predicted_nmse_db" in outputs:
        outputs["predicted_nmse_db"][batch.amplitude == 0] = np.nan
    if "noise_var" in names and batch.noise_var is not None:
        outputs["noise_var"] = batch.noise_var.copy()

    def finish(array: np.ndarray) -> Any:
        array = array.reshape(batch.shape[:-2] + array.shape[1:])
        return jax.device_put(array) if x64 or precision == "single" else array

    with np.errstate(over="ignore"):
        return Details(**jax.tree.map(finish, outputs))


def call_in_chunks(
    function: Callback,
    take: Callable[[np.ndarray], Observation],
    count: int,
    entries: int,
    first_only: bool = False,
) -> np.ndarray:
    """A user's callable, as it is and on one thread: it may be neither pure nor thread-safe."""
    chunk = min(count, max(1, _CALLBACK_ENTRIES // entries))

    def call(indices: np.ndarray) -> np.ndarray:
        observation = jax.tree.map(jnp.asarray, take(np.resize(indices, chunk)))
        estimates = np.asarray(function(observation))
        if estimates.shape != observation.values.shape or estimates.dtype.kind not in "iufc":
            raise ValueError(
                f"The method returned {estimates.dtype}{estimates.shape} for values of shape "
                f"{observation.values.shape}. It must return one matrix for each channel."
            )
        return estimates.astype(observation.values.dtype, copy=False)

    return map_chunks(call, chunk if first_only else count, chunk, workers=1)


def _rescaling(batch: CheckedBatch, function: Callback, dtype: Any) -> np.ndarray | None:
    """Exact factors that bring channels of extreme scale into range, if any needs one."""
    limits = np.finfo(dtype)
    scale_free = isinstance(function, Estimator) and function._scale_free
    highest = float(limits.max) / 1e3 if scale_free else float(limits.max) ** 0.5 / 1e3
    largest = batch.amplitude.max()
    if largest > highest or 0 < largest < float(limits.tiny) * 1e3:
        raise ValueError(
            f"Values of size {largest:.1e} are beyond {limits.dtype}'s range for this method. "
            "Rescale them, or use double precision."
        )
    exponents = batch.exponents()
    return np.ldexp(1.0, exponents) if scale_free and exponents.any() else None


def _restore_scale(outputs: Outputs, factors: np.ndarray) -> None:
    outputs["estimate"] *= factors[:, None, None]
    if "paths" in outputs:
        outputs["paths"].gains[...] *= factors[:, None]
    if "noise_var" in outputs:
        outputs["noise_var"] = outputs["noise_var"] * factors * factors


def _warn_about_input(batch: CheckedBatch, function: Callback) -> None:
    if empty := np.count_nonzero(batch.pilots == 0):
        message = (
            f"{empty} of {batch.count} channels have nothing observed; they come back as zero."
        )
        warnings.warn(message, stacklevel=4)
    live = batch.amplitude > 0
    if not (isinstance(function, Estimator) and function._presumes_unit_power and live.any()):
        return
    power = batch.amplitude[live] ** 2
    noise = 0 if batch.noise_var is None else batch.noise_var[live]
    far = (power < _LEAST_POWER) | (power > _MOST_POWER * (1 + noise))
    # Fading alone takes a few channels of a batch that far from 1.
    if far.mean() > 0.2:
        warnings.warn(
            f"This method presumes unit power per entry, but {far.sum()} of {batch.count} channels "
            f"have a power near {np.median(power[far]):.2g}. Scale values and noise_var, or use "
            "auto, which works at any scale.",
            stacklevel=4,
        )


def warn_about_rank(sufficient: np.ndarray) -> None:
    if not sufficient.all():
        warnings.warn(
            f"The tracked rank was too small to be exact for {np.count_nonzero(~sufficient)} of "
            f"{sufficient.size} channels. Raise rank, or leave it out for the full decomposition.",
            stacklevel=4,
        )
