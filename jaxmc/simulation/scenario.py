"""A simulated link, and its realizations."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Complex

from jaxmc.link.checks import (
    check_choice,
    check_positive,
    check_seed,
    check_snr,
    is_traced,
    whole_number,
)
from jaxmc.link.geometry.arrays import ArraySize, array_shape, as_array
from jaxmc.link.geometry.axes import Snapshots
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Geometry, check_band_size, check_squint
from jaxmc.link.observation import AnyObservation, BeamObservation
from jaxmc.link.offsets import offset_names
from jaxmc.link.paths import Paths, path_channel
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.simulation import channels
from jaxmc.simulation.beams import check_codebook, codebook, observe_through
from jaxmc.simulation.mixture import draw_mixed, draw_scattered
from jaxmc.simulation.motion import DEFAULT_DOPPLER, check_motion, draw_rayleigh
from jaxmc.simulation.pilots import check_pilots, draw_mask, observe_one, realization_keys
from jaxmc.simulation.radio import Radio
from jaxmc.simulation.ranges import check_distance

CHANNEL_MODELS = ("paths", "clustered", "gaussian", "mixed", "scattered", "authors")
_MOST_ANTENNAS = 4096
_MOST_PATHS = 10**6
_PAPER_PILOTS = 800
DEFAULT_SAMPLING = _PAPER_PILOTS / 64**2
# Attributes of a `Scenario` that describe links beyond the paper's.
BAND_AND_BEAMS = "subcarriers", "delay_spread", "rx_beams", "tx_beams", "codebook", "phase_bits"
MOTION = "snapshots", "doppler"
_ERROR_STREAM, _BEAM_STREAM = 0xFFFF_0020, 0xFFFF_0021


@register_pytree
@dataclass(frozen=True)
class Scenario:
    """A simulated link: a hashable pytree whose `pilots`, `snr_db` and `doppler` may be traced.

    Attributes:
        rx, tx: A count (a line), (rows, columns) (a plane in row-major order) or an
            `AntennaArray`.
        paths: The number of paths, or of clusters.
        pilots: How many distinct entries are measured, over all snapshots and subcarriers; 800 if
            left out. With beams, how many of their pairs; all if left out.
        snr_db: The noise variance is 10^(-snr_db / 10).
        model: "paths" (the paper's), "clustered", "gaussian" (independent entries), "mixed"
            (a random kind per realization), "scattered" (many clusters of random widths) or
            "authors" (that of the authors' program).
        spread_deg: The standard deviation of ray angles within a cluster.
        k_factor_db: Power of the line of sight over that of the clusters; None for none.
        subcarriers: Makes the link wideband, with channels of shape (subcarriers, rx, tx).
        delay_spread: The mean and the deviation of the exponential delays, in symbols: seconds
            times the subcarrier spacing.
        snapshots: Makes the link move. They are a channel's first axis, before any subcarriers.
        doppler: The largest Doppler shift, in cycles per snapshot: Hz times the seconds between
            snapshots; 0.02 if left out. Each path's is this times the cosine of a uniform angle.
        distance: At an array in the near field, each path's or cluster's range is uniform from
            this many wavelengths to twice as many; five times the array's width if left out.
        spacing_hz, carrier_hz: As in `Band`. With both, the arrays squint.
        rx_beams, tx_beams: Measure through this many beams, drawn anew for each realization. If
            only one is given, the other end is digital.
        codebook, phase_bits: The beams' kind and their phase shifters' bits, as in `codebook`.
        phase_error_deg, gain_error_db: The deviations of each element's normal errors, at both
            ends. They are in the channel, and no estimator is told of them.
        error_seed: Gives all realizations the same errors. Left out, each has its own.
        offsets: Those of "symbol", "antenna" and "snapshot" that are drawn, as `estimate` means
            them: the first is only in the values, and the others are in the channel.
        offset_deg, offset_db, offset_delay: The deviations of their normal phases, gains and
            delays in symbols. Left out, any phase is as likely as another, with 1 dB and 0.02.
        interference_db: Adds a plane wave from a random direction that is white over the symbols,
            at this power on each antenna. The noise is then added before any combiner.
        noise_cov: The observation states the covariance of that interferer and the noise.
    """

    rx: ArraySize = 64
    tx: ArraySize = 64
    paths: int = 2
    pilots: Any = field(default=None, metadata=TRACED)
    snr_db: Any = field(default=30.0, metadata=TRACED)
    _: KW_ONLY
    model: str = "paths"
    spread_deg: float = 5.0
    k_factor_db: float | None = None
    subcarriers: int | None = None
    delay_spread: float = 0.05
    rx_beams: int | None = None
    tx_beams: int | None = None
    codebook: str = "random"
    phase_bits: int | None = None
    phase_error_deg: Any = field(default=None, metadata=TRACED)
    gain_error_db: Any = field(default=None, metadata=TRACED)
    error_seed: int | None = None
    snapshots: int | None = None
    doppler: Any = field(default=None, metadata=TRACED)
    distance: Any = field(default=None, metadata=TRACED)
    spacing_hz: float | None = None
    carrier_hz: float | None = None
    offsets: Any = None
    offset_deg: Any = field(default=None, metadata=TRACED)
    offset_db: Any = field(default=None, metadata=TRACED)
    offset_delay: Any = field(default=None, metadata=TRACED)
    interference_db: Any = field(default=None, metadata=TRACED)
    noise_cov: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.snr_db, ArrayLike | Sequence | None):
            return  # `vmap` and `lower` rebuild their arguments from placeholders
        for side in "rx", "tx":
            array = as_array(side, getattr(self, side))
            if array.elements > _MOST_ANTENNAS:
                raise ValueError(
                    f"{side} must have at most {_MOST_ANTENNAS} elements, not {array}."
                )
            shape = array_shape(side, array)
            object.__setattr__(self, side, array.elements if shape == (array.elements,) else shape)
        if whole_number("paths", self.paths) > _MOST_PATHS:
            raise ValueError(f"paths must be at most {_MOST_PATHS:,}, not {self.paths}.")
        check_motion(self.snapshots, self.doppler)
        self._check_band()
        check_band_size(geometry_of(self))
        check_squint(geometry_of(self))
        check_distance(self.distance, geometry_of(self), self.model)
        for array, beams in zip(geometry_of(self), (self.rx_beams, self.tx_beams), strict=True):
            check_codebook(self.codebook, array, 1 if beams is None else beams, self.phase_bits)
        if self.pilots is None and not self._has_beams:
            object.__setattr__(self, "pilots", _PAPER_PILOTS)
        if self.pilots is not None:
            check_pilots(self.pilots, self._slots)
        self._check_errors()
        object.__setattr__(self, "offsets", offset_names(self.offsets) or None)
        self._radio.check(geometry_of(self))
        check_snr(self.snr_db)
        check_choice("model", self.model, CHANNEL_MODELS)
        check_positive("spread_deg", self.spread_deg, or_zero=True)
        if self.k_factor_db is not None and not abs(self.k_factor_db) <= 100:
            raise ValueError(f"k_factor_db must be within 100 dB of 0, not {self.k_factor_db}.")

    def _check_band(self) -> None:
        check_positive("delay_spread", self.delay_spread, or_zero=True)
        if self.subcarriers is None:
            if (self.spacing_hz, self.carrier_hz) != (None, None):
                raise ValueError("spacing_hz and carrier_hz need subcarriers (--subcarriers).")
            return
        whole_number("subcarriers", self.subcarriers)
        if 0 < self.delay_spread < 1e-5 or self.delay_spread > 1:
            warnings.warn(
                f"delay_spread is in symbols, so {self.delay_spread:g} is unlikely to be meant. "
                "Give seconds times the subcarrier spacing: 50 ns at 1.44 MHz is 0.072.",
                stacklevel=4,
            )

    def _check_errors(self) -> None:
        if is_traced(self.phase_error_deg) or self.phase_error_deg != math.inf:
            check_positive("phase_error_deg", self.phase_error_deg, or_zero=True)
        check_positive("gain_error_db", self.gain_error_db, or_zero=True)
        if self.error_seed is not None:
            check_seed(self.error_seed)

    @property
    def band(self) -> bool | Band:
        """What to give `estimate` as `wideband`."""
        return geometry_of(self).link.wideband

    @property
    def _radio(self) -> Radio:
        return Radio(*(getattr(self, name) for name in Radio._fields))

    @property
    def _has_beams(self) -> bool:
        return (self.rx_beams, self.tx_beams) != (None, None)

    @property
    def _has_element_errors(self) -> bool:
        return self.phase_error_deg is not None or self.gain_error_db is not None

    @property
    def _doppler(self) -> Any:
        return DEFAULT_DOPPLER if self.doppler is None else self.doppler

    @property
    def _slots(self) -> int:
        """How many values could be measured: entries, or pairs of beams."""
        geometry = geometry_of(self)
        rx, tx = self.rx_beams or geometry.rx.elements, self.tx_beams or geometry.tx.elements
        return geometry.matrices * rx * tx


def geometry_of(scenario: Scenario) -> Geometry:
    time = () if scenario.snapshots is None else (Snapshots(scenario.snapshots),)
    if scenario.subcarriers is None:
        return Geometry(scenario.rx, scenario.tx, outer=time)
    band = Band(spacing_hz=scenario.spacing_hz, carrier_hz=scenario.carrier_hz)
    return Geometry(scenario.rx, scenario.tx, outer=(*time, band._axis(scenario.subcarriers)))


def outer_counts(geometry: Geometry) -> dict[str, int]:
    """The `snapshots` and `subcarriers` of a scenario on this link, where it has them."""
    axes = {"snapshots": geometry.time, "subcarriers": geometry.band}
    return {name: axis.count for name, axis in axes.items() if axis is not None}


def realization_paths(key: Array, scenario: Scenario) -> Paths:
    """The paths behind the channel that `draw_realization` draws from this key."""
    return _draw_paths(jax.random.split(key)[0], scenario)


def _draw_paths(key: Array, scenario: Scenario) -> Paths:
    rays = channels.RAYS_PER_CLUSTER if scenario.model == "clustered" else 1
    paths, geometry = _plain_paths(key, scenario), geometry_of(scenario)
    return channels.on_link(
        key, paths, geometry, scenario.delay_spread, scenario._doppler, rays, scenario.distance
    )


def _plain_paths(key: Array, scenario: Scenario) -> Paths:
    geometry = geometry_of(scenario)
    if scenario.model == "paths":
        return channels.draw_paths(key, geometry, scenario.paths)
    if scenario.model == "authors":
        return channels.draw_authors_paths(key, geometry, scenario.paths)
    if scenario.model != "clustered":
        raise ValueError(f"The {scenario.model} model has no list of paths; use another model.")
    k_factor = 0.0 if scenario.k_factor_db is None else math.pow(10, scenario.k_factor_db / 10)
    spread = (scenario.spread_deg, scenario.spread_deg)
    scattering = channels.Scattering(scenario.paths, spread, k_factor / (1 + k_factor))
    return channels.draw_clusters(key, geometry, scattering, scenario.paths)


def draw_channel(key: Array, scenario: Scenario, dtype: DTypeLike = jnp.complex64) -> Array:
    geometry = geometry_of(scenario)
    if scenario.model == "gaussian":
        return draw_rayleigh(key, geometry, scenario._doppler).astype(dtype)
    if scenario.model == "mixed":
        return draw_mixed(key, geometry, scenario._doppler).astype(dtype)
    if scenario.model == "scattered":
        return draw_scattered(key, geometry, scenario._doppler).astype(dtype)
    real, paths = jnp.finfo(dtype).dtype, _draw_paths(key, scenario)
    paths = jax.tree.map(lambda x: x.astype(jnp.result_type(x, real)), paths)
    return path_channel(paths, geometry)


def draw_realization(
    key: Array, scenario: Scenario, channel: Array | None = None, dtype: DTypeLike = jnp.complex64
) -> tuple[Array, AnyObservation]:
    """One channel, drawn unless it is given, and its observation."""
    channel_key, pilot_key = jax.random.split(key)
    if channel is None:
        channel = draw_channel(channel_key, scenario, dtype)
    radio, geometry = scenario._radio, geometry_of(scenario)
    channel = radio.in_channel(channel_key, with_errors(channel_key, channel, scenario), geometry)
    observation = observe_as(pilot_key, channel, scenario, scenario.pilots, scenario.snr_db)
    return channel, radio.in_values(pilot_key, observation, geometry)


def with_errors(key: Array, channel: Array, scenario: Scenario) -> Array:
    """The channel behind the scenario's imperfect elements."""
    if not scenario._has_element_errors:
        return channel
    key = key if scenario.error_seed is None else jax.random.key(scenario.error_seed)
    rx_key, tx_key = jax.random.split(jax.random.fold_in(key, _ERROR_STREAM))
    sizes = [0.0 if x is None else x for x in (scenario.phase_error_deg, scenario.gain_error_db)]
    rx = channels.draw_element_gains(rx_key, channel.shape[-2], *sizes)
    tx = channels.draw_element_gains(tx_key, channel.shape[-1], *sizes)
    return channel * jnp.broadcast_to(jnp.outer(rx, tx.conj()), channel.shape)


def observe_as(
    key: Array, channel: Array, scenario: Scenario, pilots: Any, snr_db: ArrayLike
) -> AnyObservation:
    """One channel, measured with the scenario's kind of pilot."""
    if not scenario._has_beams:
        return observe_one(key, channel, pilots, snr_db)
    rx_key, tx_key, mask_key = jax.random.split(jax.random.fold_in(key, _BEAM_STREAM), 3)
    draw = functools.partial(codebook, scenario.codebook, bits=scenario.phase_bits)
    combiner = draw(scenario.rx, scenario.rx_beams, key=rx_key) if scenario.rx_beams else None
    precoder = draw(scenario.tx, scenario.tx_beams, key=tx_key) if scenario.tx_beams else None
    before = scenario.interference_db is not None
    beams = BeamObservation(None, combiner, precoder, noise_before_combining=before)
    observation = observe_through(key, channel, beams, snr_db)
    if pilots is None:
        return observation
    mask = draw_mask(mask_key, observation.values.shape, pilots)
    return observation._replace(values=jnp.where(mask, observation.values, 0), mask=mask)


def simulate(
    key: Array,
    scenario: Scenario,
    realizations: int,
    *,
    first: ArrayLike = 0,
    dtype: DTypeLike = jnp.complex64,
) -> tuple[Complex[Array, "realizations ... rx tx"], AnyObservation]:
    """Draw channels and observe them. Works under `jit`, with `realizations` static.

    Realization i of a key is the same in any batch; `first` numbers the first one returned.
    `dtype=jnp.complex128` gives the same draws in double precision, under JAX's x64 mode.
    """
    if not is_traced(first):
        whole_number("first", first, least=0)
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(f"dtype must be complex64 or complex128, not {jnp.dtype(dtype)}.")
    return _simulate(key, scenario, first, whole_number("realizations", realizations), dtype)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _simulate(
    key: Array, scenario: Scenario, first: ArrayLike, count: int, dtype: DTypeLike
) -> tuple[Array, AnyObservation]:
    realization = functools.partial(draw_realization, scenario=scenario, dtype=dtype)
    # A loop, not vmap: each realization then rounds alike whatever the size of the batch.
    return jax.lax.map(realization, realization_keys(key, first, count))


def simulate_paths(
    key: Array, scenario: Scenario, realizations: int, *, first: ArrayLike = 0
) -> Paths:
    """The paths behind the channels that `simulate` draws from the same arguments."""
    keys = realization_keys(key, first, whole_number("realizations", realizations))
    paths = jax.vmap(lambda key: realization_paths(key, scenario))(keys)
    return paths._between(geometry_of(scenario))
