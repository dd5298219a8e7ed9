"""Finding paths one at a time, and how many there are."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimators.evidence import evidence_of, fitted_likelihood
from jaxmc.estimators.paths.pursuit import pursue
from jaxmc.estimators.paths.refinement import Fit, fit_of, refine, select
from jaxmc.estimators.setting import Setting
from jaxmc.estimators.stages import stage, when
from jaxmc.link.checks import is_traced
from jaxmc.link.coverage import allowed_atoms
from jaxmc.link.fisher import PathModel, centre_phase
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid, leaders, strongest
from jaxmc.link.metrics import decibels
from jaxmc.link.problem import Problem
from jaxmc.link.sensing.base import FAINT
from jaxmc.prox.linalg import product, scaled, squared_modulus

MOST_PATHS = 40
# A step costs the square of the slots, so the search moves to more only when it fills them.
SLOTS = (5, 14, MOST_PATHS)
_FALSE_ALARM = 0.01
_UNLIKELY = 3.0  # in nats, that pilots which are mostly noise show any path
# A path that explains fewer noise variances than this has been replaced by later ones.
_NEGLIGIBLE = 3.0
_CLEAR_MISS = 1.5  # nats below the detection threshold
_UNREFINED = 0.85  # the share of a path's energy that shows before all are refined together
_LEADERS, _ROUGH_LOAD = 64, 0.2
_LARGEST_WORKSPACE, _LARGEST_FINE_SCAN, _LARGE_SCAN = 2**25, 2048, 2**17


class _Search(NamedTuple):
    fit: Fit
    best: Fit
    lead: Array  # the penalised log-likelihood of `fit` over that of `best`
    misses: Array  # paths tried since `best`
    tried: Array
    energies: Array | None = None  # of the atoms, kept where they cost several scans

    def with_slots(self, slots: int) -> "_Search":
        return self._replace(fit=self.fit.with_slots(slots), best=self.best.with_slots(slots))


class Quality(NamedTuple):
    """How well a fit explains a problem at unit power."""

    paths: Array
    load: Array  # fitted degrees of freedom per pilot
    residual_var: Array
    excess: Array  # of residual_var over the known noise, in standard deviations of chance
    weakest: Array  # the weakest path's energy over the detection threshold
    error: Array  # the NMSE, if the residual is all noise
    nmse_db: Array  # the same in dB, with what exceeds a stated noise counted as channel
    unfinished: Array  # whether the search stopped only for lack of slots


class PathFit(NamedTuple):
    matrix: Array
    quality: Quality
    search: _Search


def freedom(geometry: Geometry) -> float:
    """Complex degrees of freedom per path."""
    return geometry.polarizations + geometry.dimensions / 2


def detection_threshold(geometry: Geometry) -> float:
    """The peak energy, in noise variances, that noise alone passes with a small probability."""
    # Each ring is another chance, though a lesser one: its atoms overlap those of the next.
    rings = math.prod(len(axis.rings(1)) for axis in geometry.apertures if axis) ** 0.5
    on_grid = math.log(geometry.entries * rings / geometry.polarizations / _FALSE_ALARM)
    # Between the beams lie more independent chances the higher the level (Rice's formula).
    return on_grid + (freedom(geometry) - 1) * math.log(on_grid)


def path_penalty(geometry: Geometry, paths: Array) -> Array:
    """Each path already found makes another more likely, as in false discovery rate control."""
    return detection_threshold(geometry) - jnp.log1p(paths)


def path_evidence(
    fit: Fit, noise_var: Array, setting: Setting, geometry: Geometry, more: Array | float = 0.0
) -> Array:
    """Each path pays for its place and its precision. `more` is paid for other parameters."""
    used, gains = fit.powers > 0, geometry.polarizations
    precision = freedom(geometry) * jnp.log1p(fit.powers * setting.pilots / (gains * noise_var))
    occam = (used * (precision + math.log(geometry.entries / gains))).sum() + more
    occam -= jax.scipy.special.gammaln(1.0 + fit.paths)  # their order is no parameter
    occam += _UNLIKELY * (fit.paths > 0)
    likelihood = fitted_likelihood(noise_var, occam, setting.pilots)
    return evidence_of(likelihood, noise_var, setting.pilots, setting.stated)


def rounding_floor(geometry: Geometry, like: Array) -> float:
    longest = max(16, *(axis.count for axis in geometry.axes))
    return float(4 * longest * jnp.finfo(like.dtype).eps) ** 2


def is_large(geometry: Geometry) -> bool:
    """Whether ranges or squint on a wide link make a scan as dear as a step of refinement."""
    return not geometry.separable and AngleGrid(geometry, 2).size > _LARGE_SCAN


def slot_counts(geometry: Geometry, most_paths: int) -> list[int]:
    """The sizes that a search goes through. Large links get fewer, to bound its memory."""
    fitting = math.isqrt(_LARGEST_WORKSPACE // geometry.matrix_shape[0]) // geometry.polarizations
    if not geometry.separable:  # whose Jacobian is held whole
        kinds = 2 * geometry.polarizations + geometry.frequencies
        fitting = _LARGEST_WORKSPACE // (geometry.entries * kinds)
    most = max(1, min(most_paths, int(geometry.entries / freedom(geometry) / 2), max(fitting, 5)))
    return sorted({min(slots, most) for slots in SLOTS[:-1]} | {most})


@stage
def find_paths(
    setting: Setting,
    geometry: Geometry,
    earlier: _Search | None = None,
    most: Array | int = MOST_PATHS,
    *,
    slots: int = SLOTS[0],
) -> PathFit:
    """Begin or continue the search, until it ends or fills `slots`, or has `most` paths."""
    values, sensing, _ = setting.problem
    real, floor = setting.scale.dtype, rounding_floor(geometry, setting.scale)
    # A stated noise variance may be wrong, so it counts only as far as the residual bears it out.
    problem, stated = Problem(values, sensing, floor), jnp.maximum(setting.noise_var, floor)
    pilots, steps = sensing.size, 12 if slots <= SLOTS[0] else 8 if slots <= SLOTS[1] else 3
    # On planes, bands and large arrays, a finer grid costs more than refinement does.
    fine = geometry.dimensions <= 2 and geometry.entries <= _LARGEST_FINE_SCAN
    grid = AngleGrid(geometry, 4 if fine else 2)
    kept = None if earlier is None else earlier.energies
    energies = sensing.atom_energies(grid) if kept is None else kept
    energies = jnp.maximum(energies, FAINT * energies.mean() + 1e-30)
    allowed = allowed_atoms(setting.coverage, grid)

    def hopeful(search: _Search) -> Array:
        # Above a known noise level something is surely left, so the search tries longer.
        unexplained = setting.known & (search.fit.misfit > 2 * pilots * stated)
        at_noise = search.fit.misfit < (pilots + 2 * jnp.sqrt(pilots)) * stated
        patience = jnp.where(
            unexplained, 4, jnp.where(at_noise & (search.lead < -_CLEAR_MISS), 1, 2)
        )
        return (
            (search.misses < patience)
            & ((search.fit.paths + 1) * freedom(geometry) * 1.5 <= pilots)
            & (search.tried < 1.5 * max(slots, MOST_PATHS))
        )

    def scan(fit: Fit) -> tuple[Array, Array]:
        correlations = grid.correlate(sensing.adjoint(fit.residual))
        return correlations, grid.pool_polarizations(
            squared_modulus(correlations) * (allowed / energies)
        )

    def try_path(search: _Search, frequency: Array, gain: Array) -> _Search:
        slot, (gains, frequencies, *_) = jnp.argmax(search.fit.powers == 0), search.fit
        gains, frequencies = gains.at[slot].set(gain), frequencies.at[slot].set(frequency)
        return try_fit(search, fit_of(gains, frequencies, problem, geometry))

    def try_fit(search: _Search, grown: Fit) -> _Search:
        # Refining a peak of the noise takes many steps and changes no verdict.
        peak = (1 - grown.misfit / (search.fit.misfit + 1e-30)) * pilots
        faint = peak < path_penalty(geometry, search.fit.paths) - _CLEAR_MISS
        load = grown.paths * freedom(geometry) / pilots
        rough = thrifty and slots > SLOTS[0] and ~setting.coverage.regular & (load < _ROUGH_LOAD)
        # Rough steps gain a little less, so there are more, except on a band, where each is dear.
        usual = jnp.where(rough, max(steps, 5), steps) if geometry.matrices == 1 else steps
        allowance = jnp.where(faint & (load < 1 / 20), 2, usual)
        if not geometry.separable:
            # While paths come several at a time, the next round's steps will serve these too.
            allowance = jnp.where(grown.paths > search.fit.paths + 1, 2, allowance)
            allowance = jnp.where(faint & (load < 1 / 10), 1, allowance)
        refined = refine(grown, problem, geometry, allowance, rough)
        borne_out = jnp.minimum(stated, refined.misfit / pilots * (1 + 3 / jnp.sqrt(pilots)))
        return _judged(search, refined, Problem(values, sensing, borne_out + floor), geometry)

    def goes_on(search: _Search) -> Array:
        return hopeful(search) & (search.fit.paths < jnp.minimum(most, slots))

    def try_strongest(search: _Search) -> _Search:
        correlations, energy = scan(search.fit)
        index = strongest(energy)
        frequency, polarizations = (
            grid.frequencies(index).astype(real),
            grid.polarizations_of(index),
        )
        gain = scaled(
            correlations[polarizations],
            1 / (energies[polarizations] if energies.ndim else energies),
        )
        return try_path(search, frequency, gain * centre_phase(geometry, frequency[None])[0])

    def try_leaders(search: _Search) -> _Search:
        """One scan serves for as long as its leaders stay ahead of what it left out."""
        energy = scan(search.fit)[1]
        indices = leaders(energy, _LEADERS)
        frequencies = grid.frequencies(indices).astype(real)
        atoms = PathModel.at(geometry, jnp.ones((len(indices), 1), values.dtype), frequencies)
        usable = energy[indices] > 0

        def gains_in(fit: Fit) -> Array:
            halfway = product(sensing.adjoint(fit.residual), atoms.tx)
            return scaled((atoms.rx.conj() * halfway).sum(axis=0), usable / energies)

        def add(state: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
            search, gains, _ = state
            best = jnp.argmax(squared_modulus(gains))
            search = try_path(search, frequencies[best], gains[best][None])
            gains = gains_in(search.fit)
            ahead = squared_modulus(gains).max() * energies > energy[indices[-1]]
            return search, gains, ahead & (search.misses == 0) & goes_on(search)

        start = search, gains_in(search.fit), jnp.asarray(True)
        return jax.lax.while_loop(lambda state: state[2], add, start)[0]

    def try_several(search: _Search) -> _Search:
        """Where atoms only approximate paths, and where scans and steps are both dear."""
        fit, indices = search.fit, grid.distinct_leaders(scan(search.fit)[1], _LEADERS // 2)
        frequencies = grid.frequencies(indices).astype(real)
        # Where time allows, the first are found one by one, the surest way to count a few.
        room = jnp.minimum(most, slots) - fit.paths if slots > SLOTS[0] or is_large(geometry) else 1
        room = jnp.minimum(room, pilots / freedom(geometry) / 1.5 - fit.paths)
        least = _UNREFINED * path_penalty(geometry, fit.paths) * fit.misfit / pilots
        gains, frequencies = pursue(fit, frequencies, sensing, geometry, room, least)
        return try_fit(search, fit_of(gains, frequencies, problem, geometry))

    if earlier is None:
        gains = jnp.zeros((slots, geometry.polarizations), values.dtype)
        frequencies = jnp.zeros((slots, geometry.frequencies), real)
        empty, zero = fit_of(gains, frequencies, problem, geometry), jnp.zeros_like(setting.scale)
        earlier = _Search(empty, empty, zero, zero, zero)
    thrifty = earlier.fit.model(geometry).separates(sensing)
    thrifty &= min(geometry.matrix_shape) > 2 and not energies.ndim
    try_next = try_leaders if thrifty and geometry.matrices > 1 else try_strongest
    try_next = try_next if geometry.separable else try_several
    search = jax.lax.while_loop(
        goes_on, try_next, earlier.with_slots(slots)._replace(energies=None)
    )
    search = search._replace(energies=energies if is_large(geometry) else None)
    quality = _assess(search.best, setting, geometry, hopeful(search))
    return PathFit(search.best.model(geometry).matrix(), quality, search)


def as_path_fit(fit: Fit, setting: Setting, geometry: Geometry) -> PathFit:
    """The first of a channel's paths, found in another way."""
    zero = jnp.zeros_like(setting.scale)
    quality = _assess(fit, setting, geometry, jnp.asarray(True))
    return PathFit(fit.model(geometry).matrix(), quality, _Search(fit, fit, zero, zero, fit.paths))


def all_paths(
    setting: Setting, geometry: Geometry, first: PathFit, most: int = MOST_PATHS
) -> PathFit:
    """Go on with a search that filled the fewest slots, through as many more as it needs."""
    fit = first
    for slots in slot_counts(geometry, most)[1:]:
        # Under a trace the branches must agree in shape.
        padded = fit._replace(search=fit.search.with_slots(slots)) if is_traced(fit) else fit
        more = functools.partial(find_paths, setting, geometry, fit.search, slots, slots=slots)
        fit = when(fit.quality.unfinished, more, lambda padded=padded: padded)  # type: ignore[misc]
    return fit


def _judged(search: _Search, fit: Fit, problem: Problem, geometry: Geometry) -> _Search:
    old, pilots = search.fit, problem.sensing.size

    def level(fit: Fit) -> Array:
        return jnp.maximum(fit.misfit / pilots, problem.noise_var)

    def surprise(fit: Fit) -> Array:
        # Minus the log-likelihood per pilot, at the best noise level that is not below the known.
        return jnp.log(level(fit) / level(old)) + fit.misfit / (pilots * level(fit))

    matters = fit.powers * pilots > _NEGLIGIBLE * level(fit)
    fit = fit_of(jnp.where(matters[:, None], fit.gains, 0), fit.frequencies, problem, geometry)
    penalty = path_penalty(geometry, old.paths)
    gain = (pilots - freedom(geometry) * fit.paths) * (surprise(old) - surprise(fit))
    lead = search.lead + gain - penalty * (fit.paths - old.paths)
    return _Search(
        fit,
        select(lead > 0, fit, search.best),
        jnp.minimum(lead, 0),
        jnp.where(lead > 1, 0, search.misses + 1),
        search.tried + 1,
    )


def _assess(fit: Fit, setting: Setting, geometry: Geometry, unfinished: Array) -> Quality:
    """The predicted error here is that on random entries; see `description` for other pilots."""
    pilots = jnp.maximum(setting.problem.sensing.size, 1)
    fitted = freedom(geometry) * fit.paths
    spare = jnp.maximum(pilots - fitted, 1)
    floor = rounding_floor(geometry, pilots)
    residual_var = jnp.maximum(fit.misfit / spare, floor)
    noise_var = jnp.where(setting.known, jnp.maximum(setting.noise_var, floor), residual_var)
    excess = (residual_var / noise_var - 1) * jnp.sqrt(spare)
    missed = jnp.where(excess > 3, residual_var - noise_var, 0)
    noise_var = jnp.where(excess < -3, residual_var, noise_var)

    # The fitted noise is chi-squared, with its median a third of a degree below its mean.
    inflation = 1 + (1 - setting.coverage.sampling) * fitted / spare
    error = (noise_var + missed) * (fitted - 1 / 3) / pilots * inflation
    power = jnp.maximum(1 - fit.misfit / pilots, floor)
    weakest = jnp.where(fit.powers > 0, fit.powers, jnp.inf).min()
    weakest *= pilots / (residual_var * detection_threshold(geometry))
    found = fit.paths > 0
    nmse_db = jnp.where(found, decibels((missed + error) / (missed + power)), 0)
    error = jnp.where(found, error / power, 1)
    weakest = jnp.where(found, weakest, 0)
    return Quality(
        fit.paths, fitted / pilots, residual_var, excess, weakest, error, nmse_db, unfinished
    )
