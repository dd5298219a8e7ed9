"""The front door: checks, chunks, and every core."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from jaxmc.api import warnings
from jaxmc.api.batch import CheckedBatch
from jaxmc.api.error_map import error_var_of
from jaxmc.api.findings import codes_of, findings_of
from jaxmc.api.methods import Callback, Method, on_radio, resolve, without_noise_cov
from jaxmc.api.ports import joined_details
from jaxmc.api.progress import progress_line
from jaxmc.api.running import Take, call_in_chunks, run_estimator
from jaxmc.estimators.base import Estimator
from jaxmc.estimators.evidence import nmse_under
from jaxmc.estimators.gaussian.gaussian import posterior_of
from jaxmc.estimators.outputs import Offsets, Outputs, Repairs, Route
from jaxmc.estimators.stages import compiling_for, stage
from jaxmc.learning.storage import load_model
from jaxmc.link.checks import check_choice
from jaxmc.link.geometry.arrays import ArraySize
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Geometry, Link
from jaxmc.link.grid import GridObservation, is_grid, link_for
from jaxmc.link.measurements import Measurements, measured
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import AnyObservation
from jaxmc.link.offsets import OffsetNames
from jaxmc.link.paths import Paths
from jaxmc.link.ports import by_port
from jaxmc.runtime.chunks import map_each

_FOR_WARNINGS = "rank_sufficient", "repairs", "findings", "gaps", "offsets"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Details:
    """Estimates with what the method can say about them; None where it cannot.

    It unpacks as its first four attributes.

    Attributes:
        estimate: As `estimate` returns it.
        predicted_nmse_db: Per channel, from the observation alone. NaN where every observed
            value is zero. From auto, gridless, gaussian, sites and adaptive models.
        noise_var: Per channel, the one that was used. That is the given one, unless there was none
            or the pilots contradict it.
        paths: The path fit of auto and gridless, strongest first.
        error_var: With `predicted_nmse_db`, the predicted variance of each entry's error, in the
            estimate's units squared. It broadcasts to the estimate.
        outliers: From auto, in the shape of the values: True at those that it left out.
        dead_rx, dead_tx: From auto, per channel and antenna: True where it heard no signal.
        dead_rx_beams, dead_tx_beams: The same for each beam, at an end that has beams.
        null_tones: From auto on a band, per channel and row: True where it found no channel.
        offsets: The fitted values of those that were declared. `paths` are without them.
        noise_cov: On a grid, the covariance of noise and interference, for an equaliser. It
            broadcasts to (..., subcarriers, rx, rx), and is accepted as `noise_cov`.
        frequency_offset: On a grid, per stream, in cycles a symbol. NaN where no pilots show it.
        timing: On a grid, per stream: the delay of the strongest path, in symbols.
        signal_power: On a grid, per stream: the channel's mean power on the blocks that it uses.
    """

    estimate: Array
    predicted_nmse_db: Array | None = None
    noise_var: Array | None = None
    paths: Paths | None = None
    _: KW_ONLY
    outliers: Array | None = None
    dead_rx: Array | None = None
    dead_tx: Array | None = None
    dead_rx_beams: Array | None = None
    dead_tx_beams: Array | None = None
    null_tones: Array | None = None
    offsets: Offsets | None = None
    error_var: Array | None = None
    noise_cov: Array | None = None
    frequency_offset: Array | None = None
    timing: Array | None = None
    signal_power: Array | None = None
    # As numbers, so that the record passes through `jit`.
    _route: Array | None = None
    _flags: Array | None = None

    def __iter__(self) -> Iterator[Any]:
        return iter((self.estimate, self.predicted_nmse_db, self.noise_var, self.paths))

    @property
    def route(self) -> np.ndarray | None:
        """From auto, per channel: "paths", "network" or "posterior"; or "site"."""
        names = np.array([route.name.lower() for route in Route])
        return None if self._route is None else names[np.asarray(self._route)]

    @property
    def findings(self) -> Any:
        """Per channel, a tuple of short codes for what was found in its pilots."""
        return None if self._flags is None else codes_of(np.asarray(self._flags))


DETAILS = (
    "estimate",
    "predicted_nmse_db",
    "noise_var",
    "paths",
    "error_var",
    "noise_shape",
    "timing",
)


def estimate(
    observation: AnyObservation | GridObservation,
    method: Method = "auto",
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    precision: str | None = None,
    wideband: bool | Band = False,
    time_varying: bool = False,
    offsets: OffsetNames = None,
    noise_cov: Any = None,
) -> Complex[Array, "*batch rx tx"]:
    """Estimate channels: check the input, split it into chunks and use every core.

    Args:
        observation: An `Observation`, `BeamObservation` or `GridObservation`, with any batch axes.
        method: A name (docs/methods.md), a model or its file, or a callable from a batched
            observation to estimates.
        rx_shape, tx_shape: (rows, columns) of a plane, or an `AntennaArray`; a line if left out.
        precision: "single" or "double". Left out, it is single unless the values are double and
            JAX's x64 mode is on. Outside that mode, double results are NumPy arrays.
        wideband: The last batch axis holds equally spaced subcarriers of one channel. A `Band`
            gives their numbers and frequencies.
        time_varying: The axis before the subcarriers, or before rx without a band, holds equally
            spaced snapshots of one channel. Those with no pilot are interpolated or predicted.
        offsets: What the radio does not hold steady: one or several of "symbol" (a phase for each
            column of the values), "antenna" and "snapshot" (a gain and a delay for each). The
            estimate is the channel without the first, and with the others.
        noise_cov: (..., rx, rx): the covariance of noise and interference at the antennas, in any
            one symbol. It takes the place of the observation's `noise_var`.
    """
    link = Link(rx_shape, tx_shape, wideband, time_varying)
    return estimated(
        observation, method, link, precision, ("estimate",), offsets, noise_cov
    ).estimate


def estimate_details(
    observation: AnyObservation | GridObservation,
    method: Method = "auto",
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    precision: str | None = None,
    wideband: bool | Band = False,
    time_varying: bool = False,
    offsets: OffsetNames = None,
    noise_cov: Any = None,
) -> Details:
    """`estimate`, with the predicted NMSE, the noise variance, the paths and the faults."""
    link = Link(rx_shape, tx_shape, wideband, time_varying)
    return estimated(observation, method, link, precision, DETAILS, offsets, noise_cov)


def estimated(
    observation: AnyObservation | GridObservation,
    method: Method,
    link: Link,
    precision: str | None,
    names: tuple[str, ...],
    offsets: OffsetNames = None,
    noise_cov: Any = None,
) -> Details:
    told = on_radio(resolve(method, link_for(observation, link)), offsets, noise_cov)
    told = told._on_grids() if isinstance(told, Estimator) and is_grid(observation) else told
    function = without_noise_cov(told)
    built_in = function if isinstance(function, Estimator) else None
    batch = CheckedBatch(observation, link, function, getattr(built_in and told, "noise_cov", None))
    geometry = batch.geometry
    if built_in and (ports := built_in._apart(batch.observation, geometry)):
        single, axis = ports
        outer = len(geometry.outer)
        apart = by_port(batch.observation, axis, outer, np)
        return joined_details(estimated(apart, single, Link(), precision, names), axis, outer)
    x64 = jnp.result_type(float) == np.float64
    if precision is None:
        precision = "double" if x64 and batch.dtype in (np.float64, np.complex128) else "single"
    check_choice("precision", precision, ("single", "double"))
    dtype = np.complex128 if precision == "double" else np.complex64
    factors = _rescaling(batch, function, dtype)
    warnings.about_input(batch, function, method if isinstance(method, str) else "")

    def take(indices: np.ndarray) -> AnyObservation:
        return batch.take(indices, dtype, factors)

    waiting = np.ones(batch.count, bool)

    def counted(indices: np.ndarray) -> AnyObservation:
        advance(int(waiting[np.unique(indices)].sum()))
        waiting[indices] = False
        return take(indices)

    with (
        jax.enable_x64(x64 or precision == "double"),
        compiling_for(batch.count, geometry.entries),
        progress_line(batch.count) as advance,
    ):
        if built_in:
            wanted = *(name for name in names if name in Outputs._fields), *_FOR_WARNINGS
            wanted += ("predicted_nmse_db",) * ("error_var" in names)
            outputs = run_estimator(built_in, counted, batch.count, geometry, wanted)
            if not built_in._staged:
                _audit_predictions(outputs, take, geometry)
        else:
            outputs = Outputs(call_in_chunks(function, counted, batch.count, geometry))
    if factors is not None:
        outputs = _with_scale(outputs, factors)
    outputs = outputs._replace(findings=findings_of(outputs, batch))
    with compiling_for(batch.count, geometry.entries):
        warnings.about_outputs(outputs, batch)

    def finish(array: np.ndarray) -> Any:
        array = array.reshape(batch.batch + array.shape[1:])
        return jax.device_put(array) if x64 or precision == "single" else array

    with np.errstate(over="ignore"):
        return jax.tree.map(
            finish, _details(outputs, batch, names, getattr(built_in, "_staged", False))
        )


def _details(
    outputs: Outputs, batch: CheckedBatch, names: tuple[str, ...], doubts_noise: bool
) -> Details:
    if names == ("estimate",):
        return Details(outputs.estimate)
    if outputs.predicted_nmse_db is not None:
        outputs.predicted_nmse_db[batch.amplitude == 0] = np.nan
    noise_var = outputs.noise_var
    if batch.noise_var is not None:
        used = noise_var if doubts_noise and noise_var is not None else batch.noise_var
        # The given figure itself, where only rounding has changed it.
        noise_var = np.where(np.isclose(used, batch.noise_var, 1e-3, 0), batch.noise_var, used)
    found = {} if outputs.repairs is None else _repairs(outputs.repairs, batch)
    found |= {"offsets": outputs.offsets, "_flags": outputs.findings}
    if "error_var" in names:
        found["error_var"] = error_var_of(outputs, batch)
    if is_grid(batch.observation) and "noise_shape" in names and noise_var is not None:
        found["noise_cov"] = _noise_cov(outputs, noise_var, batch)
    if is_grid(batch.observation) and "timing" in names:
        found |= _measurements(outputs.estimate, found["error_var"], batch)._asdict()
    paths = outputs.paths and outputs.paths._between(batch.geometry)
    return Details(outputs.estimate, outputs.predicted_nmse_db, noise_var, paths, **found)


def _noise_cov(outputs: Outputs, noise_var: np.ndarray, batch: CheckedBatch) -> np.ndarray:
    shape, given = outputs.noise_shape, batch.observation.noise_shape  # type: ignore[union-attr]
    if shape is None and given is not None:
        stated = batch.observation.noise_var[..., :1, : given.shape[-3], None, None]
        whole = (stated * given[..., :1, :, :, :]).reshape(batch.count, *given.shape[-3:])
        return whole.astype(outputs.estimate.dtype)
    shape = np.eye(batch.shape[-2])[None] if shape is None else shape
    return (noise_var[:, None, None, None] * shape).astype(outputs.estimate.dtype)


def _measurements(estimates: np.ndarray, error_var: Any, batch: CheckedBatch) -> Measurements:
    assert batch.geometry.band is not None
    each, given = [], batch.observation
    for number, place in enumerate(np.ndindex(batch.batch)):
        sent = (given.precoder[place][..., 0] != 0) & (given.mask[place][..., 0] != 0)  # type: ignore[union-attr]
        errors = None if error_var is None else error_var[number]
        each.append(measured(estimates[number], errors, sent, batch.geometry.band))
    return Measurements(*map(np.stack, zip(*each, strict=True)))


def _repairs(repairs: Repairs, batch: CheckedBatch) -> dict[str, Any]:
    found: dict[str, Any] = {"outliers": repairs.outliers, "_route": repairs.route}
    if repairs.null_tones.size:
        found["null_tones"] = repairs.null_tones
    dead = repairs.dead_rows, repairs.dead_columns
    for end, lines, array, digital in zip(
        ("rx", "tx"), dead, batch.geometry, batch.digital, strict=True
    ):
        found[f"dead_{end}"] = np.zeros((batch.count, array.elements), bool)
        if lines.size:
            found[f"dead_{end}" if digital else f"dead_{end}_beams"] = lines
    return found


def _audit_predictions(outputs: Outputs, take: Take, geometry: Geometry) -> None:
    """Networks learned their predictions on random pilots. Elsewhere a posterior checks them."""
    if outputs.predicted_nmse_db is None or outputs.gaps is None:
        return
    doubtful = np.flatnonzero(outputs.gaps.unusual)
    if doubtful.size:
        weights = load_model("gaussian").weights
        expected = map_each(
            lambda pair: _nmse_db_under(posterior_of(weights, pair[1], geometry), pair[0]),
            lambda numbers: (outputs.estimate[doubtful[numbers]], take(doubtful[numbers])),
            doubtful.size,
        )
        # On a grid a network's own figure counts the aliases that interpolation has removed.
        if not is_grid(take(doubtful[:1])):
            expected = np.fmax(outputs.predicted_nmse_db[doubtful], expected)
        outputs.predicted_nmse_db[doubtful] = expected


@stage
def _nmse_db_under(posterior: Outputs, estimate: Array) -> Array:
    error = 10 ** (posterior.predicted_nmse_db / 10)
    return decibels(nmse_under(posterior.estimate, error, estimate))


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


def _with_scale(outputs: Outputs, factors: np.ndarray) -> Outputs:
    paths = outputs.paths
    for array in outputs.estimate, *(() if paths is None else (paths.gains, paths.gain_std)):
        array.T[...] *= factors
    if outputs.error_var is not None:
        with np.errstate(over="ignore"):
            outputs.error_var.T[...] *= factors * factors
    if outputs.noise_var is None:
        return outputs
    return outputs._replace(noise_var=outputs.noise_var * factors * factors)
