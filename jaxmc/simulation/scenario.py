"""A simulated link, and its realizations."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Complex

from jaxmc.link.checks import (
    check_choice,
    check_positive,
    check_seed,
    check_size,
    check_snr,
    is_traced,
    whole_number,
)
from jaxmc.link.geometry.arrays import array_shape, as_array
from jaxmc.link.geometry.axes import Snapshots
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Geometry, check_band_size, check_squint
from jaxmc.link.grid import GridBeams
from jaxmc.link.observation import AnyObservation, BeamObservation
from jaxmc.link.offsets import offset_names
from jaxmc.link.paths import Paths
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.simulation import channels
from jaxmc.simulation.beams import check_codebook, codebook, observe_through
from jaxmc.simulation.mixture import Stage, draw_independent, draw_mixed, draw_scattered
from jaxmc.simulation.motion import DEFAULT_DOPPLER, check_motion
from jaxmc.simulation.patterns import SYMBOLS
from jaxmc.simulation.pilots import check_pilots, draw_mask, observe_one, realization_keys
from jaxmc.simulation.radio import Radio
from jaxmc.simulation.ranges import check_distance
from jaxmc.simulation.slots import SLOT_DELAY_SPREAD, SLOT_DOPPLER, Slot
from jaxmc.simulation.tr38901 import CDL, TDL, Cdl, draw_tdl
from jaxmc.simulation.varied import draw_varied

_MIXTURES = "mixed", "scattered", "varied"
CHANNEL_MODELS = ("paths", "clustered", "gaussian", *_MIXTURES, "authors", *CDL, *TDL)
_MOST_ANTENNAS = 4096
_MOST_PATHS, _MOST_SUBCARRIERS = 10**6, 2**16
_MOST_IN_A_DRAW, _MOST_IN_A_BATCH = 2**27, 2**30  # numbers in one array
_IN_PARTS = "Draw them in parts, which `first` numbers."
_PAPER_PILOTS, _PAPER_SIDE, _SLOT_ANTENNAS = 800, 64, 4
_DELAY_SPREAD = 0.05
DEFAULT_SAMPLING = _PAPER_PILOTS / 64**2
# Attributes of a `Scenario` that describe links beyond the paper's.
BAND_AND_BEAMS = "subcarriers", "delay_spread", "rx_beams", "tx_beams", "codebook", "phase_bits"
MOTION = "snapshots", "doppler"
CDL_OPTIONS = "element_pattern", "direction"
SLOT = "blocks", "streams", "users", "pattern", "pilot_symbols"
_ERROR_STREAM, _BEAM_STREAM = 0xFFFF_0020, 0xFFFF_0021


@register_pytree
@dataclass(frozen=True)
class Scenario:
    """A simulated link: a hashable pytree whose `pilots`, `snr_db` and `doppler` may be traced.

    Attributes:
        rx, tx: A count (a line), (rows, columns) (a plane in row-major order) or an
            `AntennaArray`; 64 if left out. In a slot `tx` is each user's array, and left out they
            are 4 and one antenna for each layer.
        paths: The number of paths, or of clusters.
        pilots: How many distinct entries are measured, over all snapshots and subcarriers; 800 if
            left out. With beams, how many of their pairs; all if left out.
        snr_db: The noise variance is 10^(-snr_db / 10).
        model: "paths" (the paper's), "clustered", "gaussian" (independent entries), "mixed"
            (a random kind per realization), "scattered" (many clusters of random widths), "varied"
            (the widest mixture), "authors" (that of the authors' program), or one of 3GPP
            TR 38.901: "cdl-a" to "cdl-e" and "tdl-a" to "tdl-e". See docs/api.md for those.
        element_pattern: Of a CDL model: "isotropic" (the default), "sector" for the standard's
            element at the base station, or "sector-both" for it at the user too.
        direction: Of a CDL model: "downlink", in which `tx` is the base station, or "uplink". Left
            out it is the first, and in a slot the second.
        spread_deg: The standard deviation of ray angles within a cluster.
        k_factor_db: Power of the line of sight over that of the clusters; None for none.
        subcarriers: Makes the link wideband, with channels of shape (subcarriers, rx, tx).
        delay_spread: The mean and the deviation of the exponential delays, in symbols: seconds
            times the subcarrier spacing. Left out it is 0.05, and in a slot 0.003.
        snapshots: Makes the link move. They are a channel's first axis, before any subcarriers.
        doppler: The largest Doppler shift, in cycles per snapshot: Hz times the seconds between
            snapshots. Left out it is 0.02, and in a slot 0.001. Each path's is this times the
            cosine of a uniform angle.
        blocks: Makes the link a 5G slot of this many resource blocks of 12 subcarriers, whose
            snapshots are OFDM symbols, 14 if left out. It gives a `GridObservation`, and channels
            of shape (symbols, subcarriers, rx, streams).
        streams, users: A slot's streams, and the users who share them equally; 1 if left out. Each
            has a channel of its own. One with more antennas than layers sends through random
            orthonormal beams. Left out, `streams` is one for each antenna of each user.
        pattern: A slot's pilots, from TS 38.211: "dmrs1" (the default) or "dmrs2", either with
            "-double" for double symbols, or an SRS on a comb: "srs2", "srs4" or "srs8".
        pilot_symbols: The symbols that hold them, from 0; of double ones, the first of each pair.
            Left out they are (2, 11), for double symbols (2, 10), and for an SRS the last.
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
        adc_bits: Quantises the I and Q of each value to this many bits, with the best uniform step
            for Gaussian values of the observation's power. `noise_var` leaves that error out.
    """

    rx: Any = None
    tx: Any = None
    paths: int = 2
    pilots: Any = field(default=None, metadata=TRACED)
    snr_db: Any = field(default=30.0, metadata=TRACED)
    _: KW_ONLY
    model: str = "paths"
    spread_deg: float = 5.0
    k_factor_db: float | None = None
    subcarriers: int | None = None
    delay_spread: Any = None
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
    adc_bits: int | None = None
    blocks: int | None = None
    streams: int | None = None
    users: int | None = None
    pattern: str | None = None
    pilot_symbols: Any = None
    element_pattern: str | None = None
    direction: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.snr_db, ArrayLike | Sequence | None):  # type: ignore[arg-type]
            return  # `vmap` and `lower` rebuild their arguments from placeholders
        self._fill_in()
        for side in "rx", "tx":
            array = as_array(side, getattr(self, side))
            if array.elements > _MOST_ANTENNAS:
                raise ValueError(
                    f"{side} must have at most {_MOST_ANTENNAS} elements, not {array}."
                )
            shape = array_shape(side, array)
            object.__setattr__(self, side, array.elements if shape == (array.elements,) else shape)
        whole_number("paths", self.paths, most=_MOST_PATHS)
        check_choice("model", self.model, CHANNEL_MODELS)
        slot = self._slot
        check_motion(self.snapshots if slot is None else slot.symbols, self.doppler)
        self._check_band()
        if slot is None:
            check_band_size(geometry_of(self))
        else:
            self._check_slot(slot)
        check_squint(_drawn_on(self))
        check_distance(self.distance, _drawn_on(self), self.model)
        for array, beams in zip(geometry_of(self), (self.rx_beams, self.tx_beams), strict=True):
            check_codebook(self.codebook, array, 1 if beams is None else beams, self.phase_bits)
        self._check_size()
        if self.pilots is None and self._has_entries:
            object.__setattr__(self, "pilots", _PAPER_PILOTS)
        if self.pilots is not None:
            check_pilots(self.pilots, self._slots)
        self._check_errors()
        object.__setattr__(self, "offsets", offset_names(self.offsets) or None)
        self._radio.check(geometry_of(self))
        check_snr(self.snr_db)
        self._check_standard()
        check_positive("spread_deg", self.spread_deg, or_zero=True)
        if self.k_factor_db is not None and not abs(self.k_factor_db) <= 100:
            raise ValueError(f"k_factor_db must be within 100 dB of 0, not {self.k_factor_db}.")

    def _fill_in(self) -> None:
        """The defaults that depend on whether the link is a slot."""
        defaults: dict[str, Any] = {"rx": _PAPER_SIDE, "tx": _PAPER_SIDE}
        if self.blocks is None:
            if given := [name for name in SLOT if getattr(self, name) is not None]:
                raise ValueError(f"{given[0]} describes a slot, which needs blocks (--blocks).")
            defaults["delay_spread"] = _DELAY_SPREAD
        else:
            users = 1 if self.users is None else whole_number("users", self.users)
            antennas = 1 if self.tx is None else as_array("tx", self.tx).elements
            streams = users * antennas if self.streams is None else self.streams
            defaults = {"rx": _SLOT_ANTENNAS, "tx": -(-whole_number("streams", streams) // users)}
            defaults |= {"streams": streams, "users": users, "pattern": "dmrs1"}
            defaults["delay_spread"] = SLOT_DELAY_SPREAD
        vars(self).update({name: x for name, x in defaults.items() if getattr(self, name) is None})
        if self.pilot_symbols is not None:
            vars(self)["pilot_symbols"] = tuple(np.ravel(self.pilot_symbols).tolist())

    def _check_slot(self, slot: Slot) -> None:
        slot.check(*(as_array("An array", size).elements for size in (self.rx, self.tx)))
        if self.pilots is not None or self._has_beams:
            raise ValueError(
                "A slot's pilots follow from its pattern and pilot_symbols, and every antenna "
                "hears them. Leave out pilots, sampling, rx_beams and tx_beams."
            )
        if self.subcarriers not in (None, slot.tones):
            raise ValueError(
                f"{slot.blocks} blocks hold {slot.tones} subcarriers, not {self.subcarriers}. "
                "Give one block for each 12, and to simulate leave subcarriers out."
            )

    def _check_band(self) -> None:
        check_positive("delay_spread", self.delay_spread, or_zero=True)
        if self.subcarriers is None and self.blocks is None:
            if (self.spacing_hz, self.carrier_hz) != (None, None):
                raise ValueError("spacing_hz and carrier_hz need subcarriers (--subcarriers).")
            return
        if self.subcarriers is not None:
            whole_number("subcarriers", self.subcarriers, most=_MOST_SUBCARRIERS)
        if 0 < self.delay_spread < 1e-5 or self.delay_spread > 1:
            warnings.warn(
                f"delay_spread is in symbols, so {self.delay_spread:g} is unlikely to be meant. "
                "Give seconds times the subcarrier spacing: 50 ns at 1.44 MHz is 0.072.",
                stacklevel=4,
            )

    def _check_size(self) -> None:
        geometry = _drawn_on(self)
        rx, tx, matrices = geometry.rx.elements, geometry.tx.elements, geometry.matrices
        at_once = math.prod(geometry.outer_shape[-1:])  # see `channels.summed`
        antennas = at_once * rx + (at_once if geometry.squints else 1) * tx
        check_size(_MOST_IN_A_DRAW, "Ask for fewer paths.", rays=self._rays, responses=antennas)
        rows, columns = max(rx, self.rx_beams or 0), max(tx, self.tx_beams or 0)
        remedy = "Ask for fewer beams, antennas, subcarriers or snapshots."
        check_size(_MOST_IN_A_DRAW, remedy, matrices=matrices, rows=rows, columns=columns)

    def _check_standard(self) -> None:
        if self.model in CDL:
            self._cdl.check(_drawn_on(self))
        elif given := [name for name in CDL_OPTIONS if getattr(self, name) is not None]:
            raise ValueError(f"{given[0]} is for the CDL models, such as cdl-c, not {self.model}.")
        if self.model in CDL + TDL and self.k_factor_db is not None:
            raise ValueError(f"{self.model} has the powers of its table. Leave k_factor_db out.")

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
    def _cdl(self) -> Cdl:
        usual = "downlink" if self.blocks is None else "uplink"
        return Cdl(self.model, self.element_pattern or "isotropic", self.direction or usual)

    @property
    def _slot(self) -> Slot | None:
        if self.blocks is None:
            return None
        described = {name: getattr(self, name) for name in SLOT}
        return Slot(**described, symbols=SYMBOLS if self.snapshots is None else self.snapshots)

    @property
    def _has_entries(self) -> bool:
        return self.blocks is None and not self._has_beams

    @property
    def _has_beams(self) -> bool:
        return (self.rx_beams, self.tx_beams) != (None, None)

    @property
    def _has_element_errors(self) -> bool:
        return self.phase_error_deg is not None or self.gain_error_db is not None

    @property
    def _doppler(self) -> Any:
        usual = DEFAULT_DOPPLER if self.blocks is None else SLOT_DOPPLER
        return usual if self.doppler is None else self.doppler

    @property
    def _rays(self) -> int:
        if self.model in CDL:
            return self._cdl.rays
        return self.paths * (channels.RAYS_PER_CLUSTER if self.model == "clustered" else 1)

    @property
    def _slots(self) -> int:
        """How many values could be measured: entries, pairs of beams, or a slot's pilots."""
        geometry = geometry_of(self)
        if slot := self._slot:
            return int(slot.pilots().any(axis=-1).sum()) * geometry.rx.elements
        rx, tx = self.rx_beams or geometry.rx.elements, self.tx_beams or geometry.tx.elements
        return geometry.matrices * rx * tx


def geometry_of(scenario: Scenario) -> Geometry:
    """As estimators are told of it: a receiver knows a slot's streams, but not who sends them."""
    band = Band(spacing_hz=scenario.spacing_hz, carrier_hz=scenario.carrier_hz)
    if slot := scenario._slot:
        shape = slot.symbols, slot.tones, as_array("rx", scenario.rx).elements, slot.streams
        return Geometry.of(shape, scenario.rx, None, band, True, grid=True)
    time = () if scenario.snapshots is None else (Snapshots(scenario.snapshots),)
    if scenario.subcarriers is None:
        return Geometry(scenario.rx, scenario.tx, outer=time)
    return Geometry(scenario.rx, scenario.tx, outer=(*time, band._axis(scenario.subcarriers)))


def _drawn_on(scenario: Scenario) -> Geometry:
    """The link from one transmitter's antennas."""
    return Geometry(scenario.rx, scenario.tx, outer=geometry_of(scenario).outer)


def outer_counts(geometry: Geometry, slot: bool) -> dict[str, int]:
    """The `snapshots`, `subcarriers` and `streams` of a scenario on this link, if it has them."""
    axes = {"snapshots": geometry.time, "subcarriers": geometry.band}
    counts = {name: axis.count for name, axis in axes.items() if axis is not None}
    return counts | ({"streams": geometry.tx.elements} if slot else {})


def realization_paths(key: Array, scenario: Scenario) -> Paths:
    """The paths behind the channel that `draw_realization` draws from this key."""
    slot = scenario._slot
    if slot and (slot.users > 1 or slot.layers < _drawn_on(scenario).tx.elements):
        raise ValueError("A slot has one list of paths only with one user and no precoding.")
    return _draw_paths(jax.random.split(key)[0], scenario)


def _draw_paths(key: Array, scenario: Scenario) -> Paths:
    if scenario.model in CDL:
        spreads = scenario.delay_spread, scenario._doppler
        return scenario._cdl.paths(key, _drawn_on(scenario), *spreads, scenario.distance)
    rays = channels.RAYS_PER_CLUSTER if scenario.model == "clustered" else 1
    paths, geometry = _plain_paths(key, scenario), _drawn_on(scenario)
    return channels.on_link(
        key, paths, geometry, scenario.delay_spread, scenario._doppler, rays, scenario.distance
    )


def _plain_paths(key: Array, scenario: Scenario) -> Paths:
    geometry = _drawn_on(scenario)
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
    draw = functools.partial(_from_one_transmitter, scenario=scenario, dtype=dtype)
    return slot.channel(key, draw) if (slot := scenario._slot) else draw(key)


def _from_one_transmitter(key: Array, scenario: Scenario, dtype: DTypeLike) -> Array:
    stage = Stage(_drawn_on(scenario), scenario._doppler, scenario.blocks is not None)
    if scenario.model == "gaussian":
        return draw_independent(key, stage, scenario.delay_spread).astype(dtype)
    if scenario.model in TDL:
        spreads = scenario.delay_spread, stage.doppler
        return draw_tdl(key, scenario.model, stage.geometry, *spreads).astype(dtype)
    if scenario.model == "mixed":
        return draw_mixed(key, stage).astype(dtype)
    if scenario.model == "varied":
        return draw_varied(key, stage).astype(dtype)
    if scenario.model == "scattered":
        return draw_scattered(key, stage).astype(dtype)
    real, paths = jnp.finfo(dtype).dtype, _draw_paths(key, scenario)
    paths = jax.tree.map(lambda x: x.astype(jnp.result_type(x, real)), paths)
    return channels.summed(paths, stage.geometry)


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
    if slot := scenario._slot:
        return slot.observe(key, channel, snr_db)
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
) -> tuple[Complex[Array, "realizations ... rx tx"], Any]:
    """Draw channels and observe them. Works under `jit`, with `realizations` static.

    The observation is an `Observation`, a `BeamObservation` or, of a slot, a `GridObservation`.
    Realization i of a key is the same in any batch; `first` numbers the first one returned.
    `dtype=jnp.complex128` gives the same draws in double precision, under JAX's x64 mode.
    """
    if not is_traced(first):
        whole_number("first", first, least=0)
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        raise ValueError(f"dtype must be complex64 or complex128, not {jnp.dtype(dtype)}.")
    if scenario.blocks and scenario.noise_cov:
        raise ValueError(
            "A GridObservation cannot state a covariance. Leave noise_cov out, or use evaluate."
        )
    count = whole_number("realizations", realizations)
    entries = max(scenario._slots, geometry_of(scenario).entries)
    check_size(_MOST_IN_A_BATCH, _IN_PARTS, realizations=count, entries=entries)
    return _simulate(key, scenario, first, count, dtype)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _simulate(
    key: Array, scenario: Scenario, first: ArrayLike, count: int, dtype: DTypeLike
) -> tuple[Array, Any]:
    def realization(key: Array) -> tuple[Array, Any]:
        channel, observation = draw_realization(key, scenario, dtype=dtype)
        return channel, observation.as_grid() if isinstance(observation, GridBeams) else observation

    # A loop, not vmap: each realization then rounds alike whatever the size of the batch.
    return jax.lax.map(realization, realization_keys(key, first, count))


def simulate_paths(
    key: Array, scenario: Scenario, realizations: int, *, first: ArrayLike = 0
) -> Paths:
    """The paths behind the channels that `simulate` draws from the same arguments."""
    count = whole_number("realizations", realizations)
    check_size(_MOST_IN_A_DRAW, _IN_PARTS, realizations=count, rays=scenario._rays)
    keys = realization_keys(key, first, count)
    paths = jax.vmap(lambda key: realization_paths(key, scenario))(keys)
    return paths._between(_drawn_on(scenario))
