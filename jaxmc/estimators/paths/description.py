"""A path fit with its uncertainty, on any pilots."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.paths.refinement import Fit, fit_of
from jaxmc.estimators.paths.search import MOST_PATHS, Quality, path_evidence, slot_counts
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.link.coverage import are_few, resemblance, tempered
from jaxmc.link.fisher import centre_phase
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.paths import Paths, by_end, gain_shape, origin_phase, sum_of_paths
from jaxmc.prox.linalg import energy, scaled, solve_positive, total

_EXACT, _LIGHT = 2e-3, 0.05  # an NMSE; and shares of the pilots, fitted or left
_SHOWS = 3.0  # deviations from zero, past which a curvature gives a range


class Description(NamedTuple):
    paths: Paths  # in the observation's units
    candidate: Candidate
    ambiguous: Array  # whether some path has an alias that is another channel


@stage
def describe(
    fit: Fit, quality: Quality, setting: Setting, geometry: Geometry, *, slots: int = MOST_PATHS
) -> Description:
    problem, coverage = setting.problem, setting.coverage
    model, used = fit.model(geometry), fit.powers > 0
    matrix = model.matrix()
    level = jnp.maximum(quality.residual_var, setting.noise_var * (quality.excess > -3))
    gram = model.gram(problem.sensing)
    covariance = _covariance(fit, gram, level, geometry)
    unfamiliar = are_few(coverage, geometry) & (not setting.on_entries)
    doubtful = coverage.regular | (coverage.likeness > 0.5) | unfamiliar
    if geometry.squints:  # which shows each subcarrier other side lobes
        doubtful &= coverage.likeness > 0.25
    elif not setting.on_entries:  # all pairs of any beams look regular, though none has an alias
        doubtful &= (coverage.likeness > 0.25) | unfamiliar | (setting.hidden > 0)
    look_alikes = jax.lax.cond(
        doubtful,
        lambda: _look_alikes(*jax.lax.stop_gradient((fit, setting)), geometry),
        lambda: jnp.ones_like(fit.powers),
    )
    # A path that is one of n look-alikes is the wrong one in all but one case of n.
    misplaced = fit.powers @ (1 - 1 / look_alikes)
    # Regular pilots that are nearly used up can also pair one path's angles with another's.
    patterned = coverage.regular & setting.on_entries
    crowding = patterned * jnp.minimum(quality.load * coverage.aliases, 1) ** 2
    misplaced += crowding * (fit.powers.sum() - fit.powers.max()) / 2
    signal = jnp.maximum(1 - fit.misfit / jnp.maximum(problem.sensing.size, 1), 1e-3)
    power = jnp.maximum(energy(matrix) / matrix.size, 1e-12)
    whole = model.whole_gram(coverage.wanted) / jnp.maximum(total(coverage.wanted), 1)
    loose = jnp.abs(total(covariance * whole))
    unsure = loose
    if geometry.time is not None:
        # Doubt of a Doppler shift is no reason to cut back the snapshots that were heard.
        other = np.arange(len(gram)) // len(fit.gains) != 2 * geometry.polarizations
        pairs = np.outer(other, other)
        held = _covariance(fit, gram * pairs, level, geometry) * pairs
        unsure = jnp.abs(total(held * whole))
    doubt = jnp.minimum((unsure + 2 * misplaced) / power, 1)
    missed = jnp.where(quality.excess > 3, quality.residual_var - setting.noise_var, 0)
    error = (loose + missed) / (jnp.minimum(power, 2 * signal) + missed) + misplaced / power
    error = jnp.where(quality.paths > 0, jnp.minimum(error + setting.hidden, 1), 1)

    plain = setting.random
    cautious = tempered(matrix, problem, coverage, jnp.where(plain, 1, 1 - doubt**2), held=False)
    # A strong path that the beams hear only weakly is no reason to cut back so exact a fit.
    exact = (doubt < _EXACT) & (quality.load < _LIGHT) & (quality.residual_var < _LIGHT)
    kept = jnp.where(exact, matrix, cautious)
    error = jnp.maximum(error, jnp.minimum(energy(matrix - kept) / matrix.size / power, 1))
    candidate = Candidate(
        kept,
        jnp.where(plain, 10 ** (quality.nmse_db / 10), error),
        quality.residual_var,
        path_evidence(fit, quality.residual_var, setting, geometry),
    )
    ambiguous = used & (look_alikes > 1)
    aliased = ambiguous | (coverage.period < 1)
    paths = _as_paths(fit, jnp.diag(covariance), aliased, setting.scale, geometry)
    order = jnp.argsort(-fit.powers)

    def placed(part: Array) -> Array:
        kept = jnp.where(used.reshape(-1, *(1,) * (part.ndim - 1)), part, jnp.zeros_like(part))
        return jnp.pad(kept[order], [(0, slots - len(part))] + [(0, 0)] * (part.ndim - 1))

    return Description(jax.tree.map(placed, paths), candidate, ambiguous.any())


def _covariance(fit: Fit, gram: Array, noise_var: Array, geometry: Geometry) -> Array:
    """Of the parameters, given that gains are of order one and frequencies lie in their range."""
    ranges = np.concatenate([axis.spreads() for axis in geometry.axes]) + 1e-6
    prior = np.repeat(
        1 / np.append(np.full(2 * geometry.polarizations, 0.5), ranges), len(fit.gains)
    )
    used = jnp.tile(fit.powers > 0, len(gram) // len(fit.gains))
    pairs = used[:, None] & used[None]
    precision = jnp.where(pairs, 2 * gram, 0) + jnp.diag(noise_var * jnp.asarray(prior, gram.dtype))
    unit = jax.lax.rsqrt(jnp.diag(precision))
    identity, sizes = jnp.eye(len(gram), dtype=gram.dtype), jnp.outer(unit, unit)
    rounding = 30 * jnp.finfo(gram.dtype).eps * identity
    inverse = solve_positive(precision * sizes + rounding, identity)
    return jnp.where(pairs, jnp.nan_to_num(inverse, nan=1e6) * sizes * noise_var, 0)


def _look_alikes(fit: Fit, setting: Setting, geometry: Geometry) -> Array:
    """For each path, how many distinct paths give nearly the same pilots, itself included."""
    if not geometry.separable:
        # Those of the plane wave from the same direction, which are as many or more.
        kept = np.delete(np.arange(geometry.frequencies), [*geometry.curvatures.values()])
        geometry = geometry.far_field()
        fit = fit_of(fit.gains, fit.frequencies[:, kept], setting.problem, geometry)
    sensing, grid = setting.problem.sensing, AngleGrid(geometry, 2)

    def count(path: tuple[Array, Array, Array]) -> Array:
        gains, rx, tx = path
        matrix = sum_of_paths(geometry, gains[None], rx[:, None], tx[:, None])
        seen, own = resemblance(matrix, sensing, setting.coverage, grid, 1e-4)
        alike = seen * (seen > 0.5)
        # A grid can miss an alias by as much as it misses the path.
        found = (seen * ~own).max() > 0.65
        return jnp.where(found, jnp.maximum(alike.sum() / (alike * own).sum(), 2), 1)

    def if_used(path: tuple[Array, Array, Array]) -> Array:
        one = jnp.ones_like(setting.scale)
        return jax.lax.cond((path[0] != 0).any(), lambda: count(path), lambda: one)

    return jax.lax.map(if_used, (fit.gains, fit.rx.T, fit.tx.T))


@stage
def no_paths(scale: Array, geometry: Geometry) -> Paths:
    """Unused slots, in the structure of `describe`'s paths."""
    slots, gains = slot_counts(geometry, MOST_PATHS)[-1], geometry.polarizations
    frequencies = jnp.zeros((slots, geometry.frequencies), scale.dtype)
    empty = jnp.zeros((slots, gains), scale.dtype) + 0j
    variances = jnp.zeros(slots * (2 * gains + geometry.frequencies), scale.dtype)
    fit = Fit(empty, frequencies, empty, empty, empty)
    return jax.tree.map(jnp.zeros_like, _as_paths(fit, variances, fit.powers > 0, scale, geometry))


def _as_paths(
    fit: Fit, variances: Array, aliased: Array, scale: Array, geometry: Geometry
) -> Paths:
    """With gains at the first elements and angles from broadside."""
    shape = len(fit.gains), *gain_shape(geometry)
    gains = scaled(fit.gains * centre_phase(geometry, fit.frequencies).conj(), scale)
    real, imag, rest = jnp.split(
        variances.reshape(-1, shape[0]).T, [geometry.polarizations, 2 * geometry.polarizations], 1
    )
    found = by_end(geometry, lambda axis, f: axis.to_angles(f), fit.frequencies)
    deviations = by_end(
        geometry, lambda axis, f, d: axis.angle_errors(f, d), fit.frequencies, jnp.sqrt(rest)
    )
    lobes = by_end(geometry, lambda axis, f: axis.grating_lobes(f), fit.frequencies)
    spacing = geometry.band and geometry.band.spacing_hz
    return Paths(
        (gains * origin_phase(geometry, found.get("delays"))).reshape(shape),
        **found,
        **{f"{name.removesuffix('s')}_std": part for name, part in deviations.items()},
        **_ranges(fit.frequencies, jnp.sqrt(rest), geometry),
        delays_s=found["delays"] / spacing if spacing else None,
        gain_std=(jnp.sqrt(real + imag) * scale).reshape(shape),
        aliased=aliased | lobes["rx_angles"].any(axis=1) | lobes["tx_angles"].any(axis=1),
    )


def _ranges(frequencies: Array, deviations: Array, geometry: Geometry) -> dict[str, Any]:
    found, wavelength = {}, geometry.band and geometry.band.wavelength_m
    for end, column in geometry.curvatures.items():
        curvature, deviation = frequencies[:, column], deviations[:, column]
        shows = jnp.abs(curvature) > _SHOWS * deviation
        found[f"{end}_ranges"] = ranges = jnp.where(shows, 1 / curvature, jnp.inf)
        found[f"{end}_range_std"] = jnp.where(shows, deviation / curvature**2, jnp.inf)
        if wavelength:
            found[f"{end}_ranges_m"] = ranges * wavelength
    return found
