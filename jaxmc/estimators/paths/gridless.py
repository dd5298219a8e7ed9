"""Paths with continuous angles, their number found from the data."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.base import Estimator, Outputs
from jaxmc.estimators.paths.refinement import Fit, fit_of, refine, select
from jaxmc.link.arrays import Geometry
from jaxmc.link.checks import whole_number
from jaxmc.link.fisher import centre_phase
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import Observation, at_unit_power
from jaxmc.link.paths import Paths
from jaxmc.link.pytree import register_pytree
from jaxmc.link.scan import AngleGrid
from jaxmc.prox.linalg import scaled, squared_modulus

MOST_PATHS = 40
_FALSE_ALARM = 0.01
# A step costs the square of the slots, so the search moves to more only when it fills them.
# Pairs of (slots, refinement steps for each new path).
_STAGES = ((5, 12), (14, 8), (math.inf, 3))
# A path that explains fewer noise variances than this has been replaced by later ones.
_NEGLIGIBLE = 3.0


class _Search(NamedTuple):
    fit: Fit
    best: Fit
    lead: Array  # the penalised log-likelihood of `fit` over that of `best`
    misses: Array  # paths tried since `best`
    tried: Array


@register_pytree
@dataclass(frozen=True, eq=False)
class Gridless(Estimator):
    """Fit H = sum of gain a_R(angle) a_T(angle)^H by least squares, a path at a time.

    Each path is detected on an oversampled FFT of the residual, and then all are refined
    jointly. The fit that is kept has the best likelihood after a false-alarm penalty per path.
    """

    most_paths: int = MOST_PATHS
    _stops_early: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("most_paths", self.most_paths)

    def _solve(self, observation: Observation, geometry: Geometry) -> Outputs:
        unit, scale = at_unit_power(observation)
        fit = search_paths(unit, geometry, self.most_paths)
        quality = assess(fit, unit, geometry)
        noise_var = quality.residual_var if unit.noise_var is None else unit.noise_var
        return {
            "estimate": scaled(fit.model(geometry).matrix(), scale),
            "paths": _as_paths(fit, geometry, scale),
            "quality": quality,
            "predicted_nmse_db": quality.nmse_db,
            "noise_var": noise_var * scale * scale,
        }


def _freedom(geometry: Geometry) -> float:
    """Complex degrees of freedom per path."""
    return 1 + sum(count > 1 for count in sum(geometry, ())) / 2


def detection_threshold(geometry: Geometry) -> float:
    """The peak energy, in noise variances, that noise alone passes with a small probability."""
    on_grid = math.log(geometry.entries / _FALSE_ALARM)
    # Between the beams lie more independent chances the higher the level (Rice's formula).
    return on_grid + (_freedom(geometry) - 1) * math.log(on_grid)


def _rounding_floor(geometry: Geometry, like: Array) -> float:
    return float(4 * max(*sum(geometry, ()), 16) * jnp.finfo(like.dtype).eps) ** 2


def search_paths(observation: Observation, geometry: Geometry, most_paths: int) -> Fit:
    """The best path fit to an observation at unit power."""
    values, mask, noise_var = observation
    floor = jnp.asarray(_rounding_floor(geometry, mask), mask.dtype)
    known = noise_var is not None
    observation = observation._replace(noise_var=jnp.maximum(noise_var, floor) if known else floor)
    freedom, pilots = _freedom(geometry), mask.sum()
    most_paths = max(1, min(most_paths, int(geometry.entries / freedom / 2)))

    no_angles = jnp.zeros((0, len(sum(geometry, ()))), mask.dtype)
    empty = fit_of(jnp.zeros(0, values.dtype), no_angles, observation, geometry)
    zero = jnp.zeros((), mask.dtype)
    search = _Search(empty, empty, zero, zero, zero)
    for slots, steps in _STAGES:
        slots = int(min(slots, most_paths))

        def unfinished(search: _Search, slots: int = slots) -> Array:
            # Above a known noise level something is surely left, so the search tries longer.
            unexplained = known & (search.fit.misfit > 2 * pilots * observation.noise_var)
            return (
                (search.misses < jnp.where(unexplained, 4, 2))
                & (search.fit.paths < slots)
                & ((search.fit.paths + 1) * freedom * 1.5 <= pilots)
                & (search.tried < 1.5 * most_paths)
            )

        search = jax.lax.while_loop(
            unfinished,
            lambda search, steps=steps: _try_path(search, observation, geometry, steps),  # type: ignore[misc]
            search._replace(fit=search.fit.with_slots(slots), best=search.best.with_slots(slots)),
        )
        if slots == most_paths:
            break
    return search.best


def _try_path(search: _Search, observation: Observation, geometry: Geometry, steps: int) -> _Search:
    old, pilots, freedom = search.fit, observation.mask.sum(), _freedom(geometry)
    fit = refine(_with_strongest(old, observation, geometry), observation, geometry, steps)

    def level(fit: Fit) -> Array:
        return jnp.maximum(fit.misfit / pilots, observation.noise_var)

    def surprise(fit: Fit) -> Array:
        # Minus the log-likelihood per pilot, at the best noise level that is not below the known.
        return jnp.log(level(fit) / level(old)) + fit.misfit / (pilots * level(fit))

    matters = squared_modulus(fit.gains) * pilots > _NEGLIGIBLE * level(fit)
    fit = fit_of(jnp.where(matters, fit.gains, 0), fit.frequencies, observation, geometry)
    # Each path already found makes another more likely, as in false discovery rate control.
    penalty = detection_threshold(geometry) - jnp.log1p(old.paths)
    gain = (pilots - freedom * fit.paths) * (surprise(old) - surprise(fit))
    lead = search.lead + gain - penalty * (fit.paths - old.paths)
    ahead = lead > 0
    return _Search(
        fit,
        select(ahead, fit, search.best),
        jnp.minimum(lead, 0),
        jnp.where(lead > 1, 0, search.misses + 1),
        search.tried + 1,
    )


def _with_strongest(fit: Fit, observation: Observation, geometry: Geometry) -> Fit:
    """The fit with the residual's strongest direction in a free slot."""
    # Planes have three or four axes, where a finer grid costs more than refinement does.
    grid = AngleGrid(geometry, 4 if _freedom(geometry) <= 2 else 2)
    correlations = grid.correlate(fit.residual)
    index = _argmax(squared_modulus(correlations))
    frequency = grid.frequencies(index).astype(fit.frequencies.dtype)
    gain = correlations[index] * centre_phase(geometry, frequency[None])[0] / observation.mask.sum()
    slot = jnp.argmax(fit.gains == 0)
    gains, frequencies = fit.gains.at[slot].set(gain), fit.frequencies.at[slot].set(frequency)
    return fit_of(gains, frequencies, observation, geometry)


def _argmax(energy: Array) -> Array:
    """In two levels, because XLA vectorises max and not argmax."""
    rows = energy.reshape(-1, math.gcd(len(energy), 256))
    row = jnp.argmax(rows.max(axis=1))
    return row * rows.shape[1] + jnp.argmax(rows[row])


class Quality(NamedTuple):
    """How well a fit explains an observation at unit power."""

    paths: Array
    load: Array  # fitted degrees of freedom per pilot
    residual_var: Array
    excess: Array  # of residual_var over the known noise, in standard deviations of chance
    weakest: Array  # the weakest path's energy over the detection threshold
    nmse_db: Array


def assess(fit: Fit, observation: Observation, geometry: Geometry) -> Quality:
    pilots = jnp.maximum(observation.mask.sum(), 1)
    fitted = _freedom(geometry) * fit.paths
    spare = jnp.maximum(pilots - fitted, 1)
    floor = _rounding_floor(geometry, pilots)
    residual_var = jnp.maximum(fit.misfit / spare, floor)
    known = observation.noise_var
    noise_var = residual_var if known is None else jnp.maximum(known, floor)
    excess = (residual_var / noise_var - 1) * jnp.sqrt(spare)
    missed = jnp.where(excess > 3, residual_var - noise_var, 0)

    # The fitted noise is chi-squared, with its median a third of a degree below its mean.
    inflation = 1 + (1 - pilots / geometry.entries) * fitted / spare
    error = missed + (noise_var + missed) * (fitted - 1 / 3) / pilots * inflation
    power = missed + jnp.maximum(1 - fit.misfit / pilots, floor)
    weakest = jnp.where(fit.gains != 0, squared_modulus(fit.gains), jnp.inf).min()
    weakest *= pilots / (residual_var * detection_threshold(geometry))
    found = fit.paths > 0
    nmse_db = jnp.where(found, decibels(error / power), 0)
    weakest = jnp.where(found, weakest, 0)
    return Quality(fit.paths, fitted / pilots, residual_var, excess, weakest, nmse_db)


def _as_paths(fit: Fit, geometry: Geometry, scale: Array) -> Paths:
    """Strongest first, with gains at the first elements and angles from broadside."""
    gains = scaled(fit.gains * centre_phase(geometry, fit.frequencies).conj(), scale)
    sines = (fit.frequencies / jnp.pi + 1) % 2 - 1
    angles = jnp.where(fit.gains[:, None] != 0, jnp.arcsin(jnp.clip(sines, -1, 1)), 0)
    order = jnp.argsort(-squared_modulus(fit.gains))
    split = len(geometry.rx)
    return Paths(gains[order], angles[order, :split], angles[order, split:])
