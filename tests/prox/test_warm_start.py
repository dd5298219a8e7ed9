"""Warm starts save decompositions and change nothing beyond rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import complex_normal, numpy_shrink, relative_error, with_spectrum

import jaxmc
from jaxmc.prox.warm import Basis, WarmStart, first_start, shrink_from

SHAPE = 40, 32
SPECTRA = {
    "spread": np.linspace(0.1, 4, 32),
    "crowded at the threshold": np.append(1 + np.linspace(-0.01, 0.01, 30), [3, 5]),
    "at the threshold": np.append(np.ones(31), 4),
    "repeated": np.repeat([0.5, 2.0], 16),
    "rank two": np.append(np.zeros(30), [2, 3]),
}
shrink = jax.jit(shrink_from)


def ready(basis):
    return WarmStart(basis, *jnp.zeros(3, jnp.float32))


def own_vectors(matrix):
    """Strongest first, which is the reverse of a decomposition's order."""
    return Basis.exact(np.linalg.svd(matrix.T, full_matrices=False)[0].astype(np.complex64))


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("drift", [1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 1.0])
def test_any_drift_gives_the_exact_result(spectrum, drift):
    rng = np.random.default_rng(0)
    matrix = with_spectrum(rng, SHAPE, SPECTRA[spectrum])
    basis = own_vectors(matrix)
    for _ in range(25):
        matrix = matrix + drift * complex_normal(rng, *SHAPE)
        found, (basis, *_) = shrink(ready(basis), matrix.astype(np.complex64), np.float32(1))
        assert relative_error(found, numpy_shrink(matrix, 1.0)) < 3e-5


@pytest.mark.parametrize(("drift", "decomposes"), [(1e-3, False), (0.3, True)])
def test_only_a_large_change_is_decomposed(drift, decomposes):
    rng = np.random.default_rng(1)
    before = with_spectrum(rng, SHAPE, SPECTRA["spread"])
    after = (before + drift * complex_normal(rng, *SHAPE)).astype(np.complex64)
    _, (basis, wait, *_) = shrink(ready(own_vectors(before)), after, np.float32(1))
    first, *_, last = np.linalg.norm(basis.rows.joined() @ after.T, axis=1)
    assert (first < last, wait > 0) == (decomposes, decomposes)


@pytest.mark.parametrize(
    ("scale", "threshold"),
    [(0, 0), (0, 1), (1, 0), (1, 1e-12), (1, 1e12), (1e-25,) * 2, (1e25,) * 2],
)
def test_extreme_matrices_and_thresholds(scale, threshold):
    unit = with_spectrum(np.random.default_rng(2), SHAPE, SPECTRA["spread"])
    matrix = (scale * unit).astype(np.complex64)
    found, start = shrink(ready(own_vectors(unit)), matrix, np.float32(threshold))
    expected = numpy_shrink(scale * unit, threshold) if threshold else matrix
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * scale)
    assert np.isfinite(start.wait)


def test_double_precision_always_decomposes(double):
    assert first_start(jnp.zeros((64, 64), jnp.complex128), 100) is None
    assert first_start(jnp.zeros((64, 64), jnp.complex64), 100) is not None


@pytest.mark.parametrize("method", ["paper", "svt"])
def test_single_precision_follows_double_at_any_snr(method):
    for snr_db in -5.0, 0.0, 10.0, 40.0:
        scenario = jaxmc.Scenario(32, 32, 3, 200, snr_db)
        _, observation = jaxmc.simulate(jax.random.key(0), scenario, 4)
        single, double = (
            jaxmc.estimate(observation, method, precision=name) for name in ("single", "double")
        )
        assert max(map(relative_error, single, double)) < 3e-5


@pytest.mark.parametrize(
    ("pilots", "snr_db"), [(300, 30), (400, 0), (400, 30), (800, 20), (1200, 30)]
)
@pytest.mark.optimised
@pytest.mark.slow
def test_the_papers_iteration_forgets_its_early_errors(pilots, snr_db):
    _, observation = jaxmc.simulate(jax.random.key(5), jaxmc.Scenario(64, 64, 2, pilots, snr_db), 4)
    single, double = (
        jaxmc.estimate(observation, "paper", precision=name) for name in ("single", "double")
    )
    assert max(map(relative_error, single, double)) < 1e-5


@pytest.mark.slow
def test_the_gradient_is_that_of_the_decomposition():
    _, observation = jaxmc.simulate(jax.random.key(0), jaxmc.Scenario(32, 32, 2, 300, 20), 2)

    def energy(tau_s, dtype):
        given = observation._replace(values=observation.values.astype(dtype))
        return (jnp.abs(jaxmc.ADMM(tau_s=tau_s, iterations=40)(given)) ** 2).sum()

    with jax.enable_x64(True):
        slope = float(energy(0.01 + 1e-8, complex) - energy(0.01 - 1e-8, complex)) / 2e-8
    assert float(jax.grad(energy)(0.01, np.complex64)) == pytest.approx(slope, rel=0.01)
