"""A simulated link, and its realizations."""

import functools
import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Complex

from jaxmc.link.arrays import ArraySize, Geometry, array_shape
from jaxmc.link.checks import check_choice, check_positive, check_snr, is_traced, whole_number
from jaxmc.link.observation import Observation
from jaxmc.link.paths import Paths, path_channel
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.simulation import channels
from jaxmc.simulation.mixture import draw_mixed
from jaxmc.simulation.pilots import check_pilots, observe_one, realization_keys

CHANNEL_MODELS = ("paths", "clustered", "gaussian", "mixed", "authors")
_MOST_ANTENNAS = 4096
DEFAULT_SAMPLING = 800 / 4096  # 800 pilots at 64 x 64


@register_pytree
@dataclass(frozen=True)
class Scenario:
    """A simulated link. Hashable, and a pytree in which `pilots` and `snr_db` may be traced.

    Attributes:
        rx, tx: A count (a line) or (rows, columns) (a plane, elements in row-major order).
        paths: The number of paths, or of clusters.
        pilots: How many distinct entries are measured.
        snr_db: The noise variance is 10^(-snr_db / 10).
        model: "paths" (the paper's), "clustered", "gaussian" (independent entries), "mixed"
            (a random kind per realization) or "authors" (that of the authors' program).
        spread_deg: The standard deviation of ray angles within a cluster.
        k_factor_db: Power of the line of sight over that of the clusters; None for none.
    """

    rx: ArraySize = 64
    tx: ArraySize = 64
    paths: int = 2
    pilots: Any = field(default=800, metadata=TRACED)
    snr_db: Any = field(default=30.0, metadata=TRACED)
    _: KW_ONLY
    model: str = "paths"
    spread_deg: float = 5.0
    k_factor_db: float | None = None

    def __post_init__(self) -> None:
        for side in "rx", "tx":
            shape = array_shape(side, getattr(self, side))
            if math.prod(shape) > _MOST_ANTENNAS:
                raise ValueError(
                    f"{side} must have at most {_MOST_ANTENNAS} elements, not {shape}."
                )
            object.__setattr__(self, side, shape[0] if len(shape) == 1 else shape)
        whole_number("paths", self.paths)
        check_pilots(self.pilots, geometry_of(self).entries)
        check_snr(self.snr_db)
        check_choice("model", self.model, CHANNEL_MODELS)
        check_positive("spread_deg", self.spread_deg, or_zero=True)
        if self.k_factor_db is not None and not abs(self.k_factor_db) <= 100:
            raise ValueError(f"k_factor_db must be within 100 dB of 0, not {self.k_factor_db}.")


def geometry_of(scenario: Scenario) -> Geometry:
    return Geometry(array_shape("rx", scenario.rx), array_shape("tx", scenario.tx))


def default_pilots(geometry: Geometry) -> int:
    return max(1, round(DEFAULT_SAMPLING * geometry.entries))


def split_realization(key: Array) -> tuple[Array, Array]:
    """A realization's keys for its channel and for its pilots."""
    channel_key, pilot_key = jax.random.split(key)
    return channel_key, pilot_key


def draw_scenario_paths(key: Array, scenario: Scenario) -> Paths:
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
        return channels.complex_normal(key, geometry.matrix_shape).astype(dtype)
    if scenario.model == "mixed":
        return draw_mixed(key, geometry).astype(dtype)
    gains, rx, tx = draw_scenario_paths(key, scenario)
    real = jnp.finfo(dtype).dtype
    paths = Paths(gains.astype(dtype), rx.astype(real), tx.astype(real))
    return path_channel(paths, geometry)


def draw_realization(
    key: Array, scenario: Scenario, channel: Array | None = None, dtype: DTypeLike = jnp.complex64
) -> tuple[Array, Observation]:
    """One channel, drawn unless it is given, and its observation."""
    channel_key, pilot_key = split_realization(key)
    if channel is None:
        channel = draw_channel(channel_key, scenario, dtype)
    return channel, observe_one(pilot_key, channel, scenario.pilots, scenario.snr_db)


def simulate(
    key: Array,
    scenario: Scenario,
    realizations: int,
    *,
    first: ArrayLike = 0,
    dtype: DTypeLike = jnp.complex64,
) -> tuple[Complex[Array, "realizations rx tx"], Observation]:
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
) -> tuple[Array, Observation]:
    realization = functools.partial(draw_realization, scenario=scenario, dtype=dtype)
    # A loop, not vmap: each realization then rounds alike whatever the size of the batch.
    return jax.lax.map(realization, realization_keys(key, first, count))


def simulate_paths(
    key: Array, scenario: Scenario, realizations: int, *, first: ArrayLike = 0
) -> Paths:
    """The paths behind the channels that `simulate` draws from the same arguments."""
    keys = realization_keys(key, first, whole_number("realizations", realizations))
    return jax.vmap(lambda key: draw_scenario_paths(split_realization(key)[0], scenario))(keys)
