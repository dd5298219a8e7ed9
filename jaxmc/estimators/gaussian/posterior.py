"""Conditioning H ~ CN(0, A diag(spectrum) A^H) on the pilots.

With K the pilots' covariance and z = K^-1 values, the mean is A diag(spectrum) A^H S^H z. Few
pilots are solved for exactly. Many go through conjugate gradients, and what needs K^-1 whole is
then averaged over a few channels drawn from the prior. Those draws also measure the error.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.forward import differentiated_as
from jaxmc.estimators.gaussian.covariance import Route, route_for
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.problem import Problem
from jaxmc.prox.linalg import (
    adjoint,
    computed_once,
    energy,
    inverse_factor,
    one_at_a_time,
    product,
    safe_sqrt,
    scaled,
    squared_modulus,
)

_DRAWS, _MOST_STEPS = 3, 200
# The cost is cubic in the pilots, whose number a program cannot know: it holds these sizes.
_CAPACITIES = (40, 96, 176, 320, 512, 720, 1024)
# L^-1 is summed, with random signs, into this many rows. That leaves `expected` within about 12%,
# where one channel's `found` scatters by 100%, and saves most of the work.
_SKETCH = 64


class Posterior(NamedTuple):
    mean: Array
    error: Array  # the expected squared error per entry
    images: Array  # a^H S^H z for each atom a, and then the same with a probe for the values
    expected: Array  # the first's mean square under the prior, a^H S^H K^-1 S a
    trace: Array  # of K^-1, which is the mean of ||z||^2 under the prior
    surprise: Array  # values^H z per pilot, which is 1 under the prior
    solutions: Array  # z, and the same for the probe and the draws: the start for the next spectrum

    @property
    def found(self) -> Array:
        return squared_modulus(self.images[0])

    @property
    def noise_ratio(self) -> Array:
        return energy(self.solutions[0]) / jnp.maximum(self.trace, 1e-30)


def no_solutions(problem: Problem, probed: bool = False) -> Array:
    return jnp.zeros((1 + probed + _DRAWS, *problem.values.shape), problem.values.dtype)


def least_noise(problem: Problem) -> Array:
    """Below this, rounding would make K indefinite."""
    pilots = problem.sensing.size
    return 2 * jnp.finfo(pilots.dtype).eps * jnp.clip(pilots, 50, _CAPACITIES[-1])


def condition(
    spectrum: Array,
    noise_var: Array,
    problem: Problem,
    grid: AngleGrid,
    start: Array,
    steps: Array | int,
    seed: Array | int = 0,
    *,
    probe: Array | None = None,
    final: Array | bool = True,
    turn: Array | int = 0,
    route: Route | None = None,
) -> Posterior:
    """`start` and `steps` matter only to conjugate gradients, and `seed` to the draws.

    A `probe` is solved for beside the values. The mean and its error are zero unless `final`.
    Each `turn` has a sketch of its own, so that rounds do not add up the same error.
    """
    values, sensing, _ = problem
    route = route or route_for(sensing, grid)
    sizes = [size for size in _CAPACITIES if size < min(values.size, route.most_samples)]
    if sensing.diagonal and not sensing.entrywise:
        sizes = []  # all pairs are measured, so their number is known
    if values.size <= route.most_samples or sizes:
        sizes.append(min(values.size, route.most_samples))
    way = (sensing.size > jnp.array(sizes)).sum() if sizes else 0

    def drawn() -> tuple[Array, Array]:
        signs = _signs(2 * seed + 1, (_DRAWS, grid.size), values)
        draws = jax.vmap(grid.combine)(scaled(signs, safe_sqrt(spectrum)[None]))
        signs = _signs(2 * seed + 2, (_DRAWS, *values.shape), values)
        noise = scaled(signs, jnp.sqrt(noise_var) * sensing.observed[None])
        return draws, jax.vmap(sensing.forward)(draws) + noise

    draws, seen = _only_if(final | (way == len(sizes)), drawn)
    given = jnp.stack([values] if probe is None else [values, probe])
    targets = jnp.concatenate([given, seen])

    order = _observed_first(sensing.observed.ravel())
    exact = functools.partial(_exact, targets, spectrum, noise_var, problem, route)
    signs = _signs(2 * (seed + turn), (_CAPACITIES[-1],), values)
    ways = [functools.partial(exact, order[:size], signs[:size]) for size in sizes]
    if not sizes or sizes[-1] < values.size:
        ways.append(
            functools.partial(_iterative, targets, spectrum, noise_var, problem, grid, start, steps)
        )
    # A gradient would else keep the matrices of every size, for every round.
    solutions, expected, trace = jax.checkpoint(lambda: jax.lax.switch(way, ways))()

    image = jax.vmap(lambda z: grid.correlate(sensing.adjoint(z)))
    images = image(solutions[: len(given)])

    def mean_and_error() -> tuple[Array, Array]:
        gains = scaled(jnp.concatenate([images[:1], image(solutions[-_DRAWS:])]), spectrum[None])
        means = jax.vmap(grid.combine)(gains)
        return means[0], squared_modulus(means[1:] - draws).mean()

    surprise = jnp.vdot(values, solutions[0]).real / jnp.maximum(sensing.size, 1)
    mean, error = _only_if(final, mean_and_error)
    return Posterior(mean, error, images, expected, trace, surprise, solutions)


def _only_if(wanted: Any, compute: Callable[[], Any]) -> Any:
    if wanted is True:
        return compute()
    once = jax.jit(compute)
    return jax.lax.cond(wanted, once, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(once)))


def _signs(seed: Array | int, shape: tuple[int, ...], like: Array) -> Array:
    """Random QPSK symbols, the same for every channel. One word of the generator gives 16."""
    count, key = math.prod(shape), jax.random.key(seed, impl="threefry2x32")
    words = computed_once(jax.random.bits(key, (1, -(-count // 16)), jnp.uint32))
    bits = words >> jnp.arange(0, 32, 2, jnp.uint32)[:, None]
    parts = (jnp.where(bits & bit, 0.5**0.5, -(0.5**0.5)).astype(like.real.dtype) for bit in (1, 2))
    return jax.lax.complex(*parts).ravel()[:count].reshape(shape)


def _observed_first(observed: Array) -> Array:
    """Unobserved samples fill the spare places, and have nothing to do with the others."""
    places, before = jnp.arange(len(observed)), jnp.cumsum(observed > 0)
    ranks = jnp.where(observed > 0, before - 1, before[-1] + places - before)
    return jnp.zeros_like(places).at[ranks].set(places)


def _exact(
    targets: Array,
    spectrum: Array,
    noise_var: Array,
    problem: Problem,
    route: Route,
    chosen: Array,
    signs: Array,
) -> tuple[Array, Array, Array]:
    observed = problem.sensing.observed.ravel()
    chosen = jnp.arange(len(chosen)) if len(chosen) == len(observed) else chosen
    diagonal = jnp.where(observed[chosen] > 0, noise_var, 1)
    flat = targets.reshape(len(targets), -1)
    matrix = route.build(spectrum, chosen) + jnp.diag(diagonal)
    places = np.arange(len(chosen))
    rows = places[:, None] % _SKETCH == places[:_SKETCH]
    sketch = jnp.where(rows, scaled(signs, observed[chosen])[:, None], 0)
    solve = differentiated_as(_by_substitution, _by_inverse_factor)
    solved, whitener = solve(matrix, flat[:, chosen].T, sketch)
    solutions = jnp.zeros_like(flat).at[:, chosen].set(solved.T).reshape(targets.shape)
    return solutions, route.information(whitener, chosen), energy(whitener)


@one_at_a_time
def _by_substitution(matrix: Array, right_sides: Array, sketch: Array) -> tuple[Array, Array]:
    """matrix^-1 right_sides, and sketch^H L^-1 for matrix = L L^H. NaN if it is indefinite."""
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    solve = functools.partial(jax.lax.linalg.triangular_solve, factor, left_side=True, lower=True)
    both = solve(jnp.hstack([solve(right_sides), sketch]), transpose_a=True, conjugate_a=True)
    count = right_sides.shape[1]
    return both[:, :count], adjoint(both[:, count:])


def _by_inverse_factor(matrix: Array, right_sides: Array, sketch: Array) -> tuple[Array, Array]:
    whitener = inverse_factor(matrix)
    solved = product(adjoint(whitener), product(whitener, right_sides))
    return solved, product(adjoint(sketch), whitener)


def _iterative(
    targets: Array,
    spectrum: Array,
    noise_var: Array,
    problem: Problem,
    grid: AngleGrid,
    start: Array,
    steps: Array | int,
) -> tuple[Array, Array, Array]:
    sensing = problem.sensing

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
        return z + jax.scipy.sparse.linalg.cg(apply, change, tol=1e-4, maxiter=_MOST_STEPS)[0]

    solved, terms = differentiated_as(solve, followed), (spectrum, noise_var, sensing)
    solutions = jax.lax.map(lambda pair: solved(terms, *pair, steps), (targets, start))
    images = jax.vmap(lambda z: grid.correlate(sensing.adjoint(z)))(solutions[-_DRAWS:])
    return (
        solutions,
        squared_modulus(images).mean(axis=0),
        energy(solutions[-_DRAWS:]) / _DRAWS,
    )
