"""The solver for any pilots: H ~ CN(0, A diag(spectrum) A^H) over a grid of paths A.

With K the pilots' covariance and z = K^-1 values, the mean is A diag(spectrum) A^H S^H z. Few
pilots are solved for exactly. Many go through conjugate gradients, and what needs K^-1 whole is
then averaged over a few channels drawn from the prior. Those draws also measure the error.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.forward import differentiated_as
from jaxmc.estimators.gaussian.covariance import Gram, gram_for, most_samples
from jaxmc.estimators.gaussian.model import Posterior, Prior, Space, Tally, blurred
from jaxmc.estimators.setting import Setting
from jaxmc.link.checks import is_traced
from jaxmc.link.coverage import allowed_atoms
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.axes import Axis
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.sensing.base import Sensing, fixed_signs
from jaxmc.prox.linalg import (
    adjoint,
    energy,
    inverse_factor,
    one_at_a_time,
    product,
    safe_sqrt,
    scaled,
    squared_modulus,
    total,
)

OVERSAMPLING, FINEST, _MOST_ATOMS = 2, 4, 2**15
_DRAWS, _STEPS, _LAST_STEPS = 3, 25, 200
# The cost is cubic in the pilots, so programs are compiled for these counts. Beyond them, which is
# written as a capacity of 0, conjugate gradients take over.
_CAPACITIES = (40, 96, 176, 320, 512, 720, 1024)
# L^-1 is summed, with random signs, into this many rows. That leaves `expected` within about 12%,
# where one channel's `found` scatters by 100%, and saves most of the work.
_SKETCH = 64


def fine_oversampling(geometry: Geometry) -> int:
    """For a spectrum that several fading draws pin down, as far as its grid stays small."""
    finer = range(OVERSAMPLING, FINEST + 1)
    return max(
        (n for n in finer if AngleGrid(geometry, n).size <= _MOST_ATOMS), default=OVERSAMPLING
    )


def grid_for(geometry: Geometry) -> AngleGrid:
    """Each polarisation, and each antenna of a lone array on a band, is such a draw."""
    lone = geometry.matrices > 1 and min(array.elements for array in geometry) == 1
    several = lone or geometry.polarizations > 1
    return AngleGrid(geometry, fine_oversampling(geometry) if several else OVERSAMPLING)


def capacities_for(sensing: Sensing, grid: AngleGrid, pilots: Any = None) -> tuple[int, ...]:
    """The one that holds so many pilots, or all that may be needed if their count is traced."""
    samples, most = sensing.weights.size, most_samples(sensing, grid)
    sizes = [size for size in _CAPACITIES if size < min(samples, most)]
    if sensing.diagonal and not sensing.entrywise:
        sizes = []  # all pairs are measured, so their number is known
    if samples <= most or sizes:
        sizes.append(min(samples, most))
    sizes += [0] * (samples > most)
    if pilots is None and is_traced(sensing):
        return tuple(sizes)
    pilots = np.count_nonzero(sensing.weights) if pilots is None else pilots
    return (next((size for size in sizes if size >= pilots), 0),)


class _Solved(NamedTuple):
    solutions: Array  # z, and the same for the draws
    expected: Array  # a^H S^H K^-1 S a for each atom a
    trace: Array  # of K^-1
    log_determinant: Array  # of K over the noise


class Joint(NamedTuple):
    """A `Solver`. Its memory holds z, and the same for the draws."""

    setting: Setting
    grid: AngleGrid
    capacities: tuple[int, ...]
    gram: Gram | None = None
    seed: Any = 0  # of the draws

    @property
    def _roles(self) -> list[tuple[Axis, ...]]:
        geometry = self.grid.geometry
        outer = [() if axis is None else (axis,) for axis in (geometry.time, geometry.band)]
        return [*outer, geometry.rows.axes[len(geometry.outer) :], geometry.columns.axes]

    @property
    def space(self) -> Space:
        roles, fineness, coverage = self._roles, self.grid.oversampling, self.setting.coverage

        def blur(maps: Array, role: int, width: float) -> Array:
            return blurred(maps, roles[role], fineness, role, width)

        shape = tuple(math.prod(axis.atoms(fineness) for axis in axes) for axes in roles)
        allowed = jnp.broadcast_to(allowed_atoms(coverage, self.grid), self.grid.size)
        return Space(
            shape,
            blur,
            tuple(math.prod(axis.count for axis in axes) for axes in roles),
            tuple(sum(axis.dimensions for axis in axes) for axes in roles),
            coverage.sampling,
            self.grid.geometry.polarizations,
            allowed.reshape(shape).astype(coverage.sampling.dtype),
            through_beams=not self.setting.on_entries,
            polarized=self.grid.geometry.polarizations > 1,
        )

    def start(self) -> tuple[Prior, Array]:
        setting, allowed = self.setting, self.space.allowed
        values = setting.problem.values
        noise_var = jnp.where(setting.known, jnp.clip(setting.noise_var, 0.03, 0.7), 0.3)
        flat = allowed * self.grid.geometry.polarizations / total(allowed)
        memory = jnp.zeros((1 + _DRAWS, *values.shape), values.dtype)
        return Prior((1 - noise_var) * flat, noise_var), memory

    def tally(self, prior: Prior, memory: Array, number: Array) -> tuple[Tally, Array]:
        sensing, level = self.setting.problem.sensing, self._level(prior)
        seen = self._drawn(prior, level)[1] if 0 in self.capacities else 0 * memory[1:]
        solutions, expected, trace, _ = self._solved(prior, level, seen, memory, _STEPS, number)
        found = squared_modulus(self.grid.correlate(sensing.adjoint(solutions[0])))
        found, expected = (
            prior.spectrum * x.reshape(prior.spectrum.shape) for x in (found, jnp.abs(expected))
        )
        residual = energy(scaled(solutions[0], level))
        return Tally(found, expected, residual, level * trace, sensing.size), solutions

    def posterior(self, prior: Prior, memory: Array) -> Posterior:
        values, sensing, _ = self.setting.problem
        level, (draws, seen) = self._level(prior), self._drawn(prior, prior.noise_var)
        solutions, *_, log_determinant = self._solved(prior, level, seen, memory, _LAST_STEPS, 0)

        def mean(z: Array) -> Array:
            image = sensing.adjoint(z)
            matrix = self.grid.combine(scaled(self.grid.correlate(image), prior.spectrum.ravel()))
            if not sensing.entrywise:
                return matrix
            # The noise that was added against rounding is no noise of the pilots.
            return matrix + sensing.back_project(scaled(z, level - prior.noise_var))

        means, pilots = jax.vmap(mean)(solutions), jnp.maximum(sensing.size, 1)
        surprise = jnp.abs(jnp.vdot(values, solutions[0]).real) / pilots + 1e-20
        log_likelihood = -log_determinant - pilots * jnp.log(level * surprise)
        error = energy(means[1:] - draws) / draws.size
        return Posterior(means[0], error, log_likelihood, surprise)

    def _level(self, prior: Prior) -> Array:
        """The noise in K, which must outweigh its rounding."""
        pilots = jnp.clip(self.setting.problem.sensing.size, 50, _CAPACITIES[-1])
        power = total(prior.spectrum) / self.grid.geometry.polarizations
        rounding = 2 * jnp.finfo(pilots.dtype).eps * pilots * jnp.maximum(power, 1)
        return prior.noise_var + jax.lax.stop_gradient(rounding)

    def _drawn(self, prior: Prior, noise_var: Array) -> tuple[Array, Array]:
        """Channels from the prior, and their pilots."""
        values, sensing, _ = self.setting.problem
        signs = fixed_signs(2 * self.seed + 1, (_DRAWS, self.grid.size), values)
        draws = jax.vmap(self.grid.combine)(scaled(signs, safe_sqrt(prior.spectrum).reshape(1, -1)))
        signs = fixed_signs(2 * self.seed + 2, (_DRAWS, *values.shape), values)
        noise = scaled(signs, safe_sqrt(noise_var) * sensing.observed[None])
        return draws, jax.vmap(sensing.forward)(draws) + noise

    def _solved(
        self, prior: Prior, level: Array, seen: Array, start: Array, steps: int, number: Any
    ) -> _Solved:
        """Each round has a sketch of its own, so that rounds do not add up the same error."""
        (values, sensing, _), sizes = self.setting.problem, self.capacities
        terms = jnp.concatenate([values[None], seen]), prior.spectrum.ravel(), level, sensing

        def solve(size: int) -> _Solved:
            if not size:
                return _iterative(*terms, self.grid, start, steps)
            chosen = _observed_first(sensing.observed.ravel())[:size]
            signs = fixed_signs(2 * (self.seed + number), (size,), values)
            return _exact(*terms, self.gram or gram_for(sensing, self.grid), chosen, signs)

        if len(sizes) == 1:
            return solve(sizes[0])
        way = (sensing.size > jnp.array(sizes[:-1])).sum()
        ways = [functools.partial(solve, size) for size in sizes]
        # A gradient would else keep the matrices of every size, for every round.
        return jax.checkpoint(lambda: jax.lax.switch(way, ways))()


def _observed_first(observed: Array) -> Array:
    """Unobserved samples fill the spare places, and have nothing to do with the others."""
    places, before = jnp.arange(len(observed)), jnp.cumsum(observed > 0)
    ranks = jnp.where(observed > 0, before - 1, before[-1] + places - before)
    return jnp.zeros_like(places).at[ranks].set(places)


def _exact(
    targets: Array,
    spectrum: Array,
    noise_var: Array,
    sensing: Sensing,
    gram: Gram,
    chosen: Array,
    signs: Array,
) -> _Solved:
    observed = sensing.observed.ravel()
    chosen = jnp.arange(len(chosen)) if len(chosen) == len(observed) else chosen
    diagonal = jnp.where(observed[chosen] > 0, noise_var, 1)
    flat = targets.reshape(len(targets), -1)
    matrix = gram.build(spectrum, chosen) + jnp.diag(diagonal)
    places = np.arange(len(chosen))
    rows = places[:, None] % _SKETCH == places[:_SKETCH]
    sketch = jnp.where(rows, scaled(signs, observed[chosen])[:, None], 0)
    solve = differentiated_as(_by_substitution, _by_inverse_factor)
    solved, whitener, pivots = solve(matrix, flat[:, chosen].T, sketch)
    solutions = jnp.zeros_like(flat).at[:, chosen].set(solved.T).reshape(targets.shape)
    log_determinant = total(jnp.log(pivots**2 / diagonal))
    return _Solved(solutions, gram.information(whitener, chosen), energy(whitener), log_determinant)


@one_at_a_time
def _by_substitution(matrix: Array, right_sides: Array, sketch: Array) -> tuple[Array, ...]:
    """matrix^-1 right_sides, sketch^H L^-1 and the diagonal of L, for matrix = L L^H."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    solve = functools.partial(jax.lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    both = solve(jnp.hstack([solve(right_sides), sketch]), transpose_a=True, conjugate_a=True)
    count = right_sides.shape[1]
    return both[:, :count], adjoint(both[:, count:]), jnp.diagonal(factor).real


def _by_inverse_factor(matrix: Array, right_sides: Array, sketch: Array) -> tuple[Array, ...]:
    whitener = inverse_factor(matrix)
    solved = product(adjoint(whitener), product(whitener, right_sides))
    return solved, product(adjoint(sketch), whitener), 1 / jnp.diagonal(whitener).real


def _iterative(
    targets: Array,
    spectrum: Array,
    noise_var: Array,
    sensing: Sensing,
    grid: AngleGrid,
    start: Array,
    steps: int,
) -> _Solved:
    def covariance(terms: Any, z: Array) -> Array:
        spectrum, noise_var, sensing = terms
        gains = scaled(grid.correlate(sensing.adjoint(z)), spectrum)
        return sensing.forward(grid.combine(gains)) + scaled(z, noise_var)

    def solve(terms: Any, target: Array, last: Array, steps: Array) -> Array:
        apply, (_, noise_var, sensing) = functools.partial(covariance, terms), terms
        # The last solution, at the length that suits this spectrum best.
        length = jnp.vdot(last, target).real / (jnp.vdot(last, apply(last)).real + 1e-30)
        slack = 0.05 * jnp.sqrt(noise_var * sensing.size)
        return jax.scipy.sparse.linalg.cg(
            apply, target, scaled(last, length), atol=slack, maxiter=steps
        )[0]

    def followed(terms: Any, target: Array, *rest: Array) -> Array:
        # A derivative has a size of its own, so neither the start nor the slack suits it.
        z = solve(*jax.lax.stop_gradient((terms, target, *rest)))
        left = target - covariance(terms, z)
        apply = functools.partial(covariance, jax.lax.stop_gradient(terms))
        change = left - jax.lax.stop_gradient(left)
        return z + jax.scipy.sparse.linalg.cg(apply, change, tol=1e-4, maxiter=_LAST_STEPS)[0]

    solved, terms = differentiated_as(solve, followed), (spectrum, noise_var, sensing)
    solutions = jax.lax.map(lambda pair: solved(terms, *pair, steps), (targets, start))
    images = jax.vmap(lambda z: grid.correlate(sensing.adjoint(z)))(solutions[1:])
    expected, trace = squared_modulus(images).mean(axis=0), energy(solutions[1:]) / _DRAWS
    # No factor gives the determinant. Each degree of freedom adds the log of its beam's SNR, and
    # a crowded K spreads its eigenvalues as a random matrix does.
    spare = jnp.clip(noise_var * trace / jnp.maximum(sensing.size, 1), 1e-4, 1)
    fineness = grid.size / grid.geometry.entries
    snr = grid.blur(spectrum, 0.4) * fineness * trace / grid.geometry.polarizations + 1e-6
    own = total(spectrum * expected * jnp.log1p(snr) * (1 + 1 / snr))
    return _Solved(solutions, expected, trace, own + sensing.size * (spare - 1 - jnp.log(spare)))
