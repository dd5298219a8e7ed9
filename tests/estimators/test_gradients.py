"""Gradients through the estimators that search, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import complex_normal, relative_error

import jaxmc
from jaxmc import Scenario
from jaxmc.estimators.gaussian.joint import Joint
from jaxmc.estimators.gaussian.model import Prior
from jaxmc.estimators.setting import prepare
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.scan import AngleGrid

KEY, STEPS = jax.random.key(7), (1e-6, -1e-6)


def drawn(link):
    channel, observation = jax.tree.map(lambda x: np.asarray(x[0]), jaxmc.simulate(KEY, link, 1))
    values, noise_var = observation.values.astype(complex), np.float64(observation.noise_var)
    return channel.astype(complex), observation._replace(values=values, noise_var=noise_var)


def assert_slopes(value_and_grad, point, *rest):
    """For each part of `point`, half along its gradient, so that no slope is zero by chance."""
    rng = np.random.default_rng(0)
    for which, gradient in enumerate(value_and_grad(point, *rest)[1]):
        parts = np.conj(gradient), complex_normal(rng, *gradient.shape)
        direction = sum(part / np.linalg.norm(part) for part in parts)
        ends = ([*point[:which], point[which] + h * direction, *point[which + 1 :]] for h in STEPS)
        ahead, behind = (float(value_and_grad(end, *rest)[0]) for end in ends)
        slope = (ahead - behind) / (STEPS[0] - STEPS[1])
        assert float((gradient * direction).sum().real) == pytest.approx(slope, rel=0.01)


def error_by_values(method):
    def error(point, channel, observation):
        missed = method(observation._replace(values=point[0])) - channel
        return jnp.vdot(missed, missed).real

    return jax.jit(jax.value_and_grad(error))


@pytest.mark.parametrize(("method", "counts"), [("gridless", (7, 8)), ("gaussian", (10, 5))])
@pytest.mark.slow
def test_gradients_reach_the_beams_and_the_channel(double, method, counts):
    rng, channel = np.random.default_rng(1), drawn(Scenario(8, 10, 2, 1))[0]
    beams = [complex_normal(rng, *shape) / 3 for shape in zip(channel.shape, counts, strict=True)]

    def error(point):
        observation = jaxmc.observe_beams(KEY, *point, 10.0)
        return jaxmc.nmse_db(jaxmc.estimator(method)(observation), channel)

    assert_slopes(jax.jit(jax.value_and_grad(error)), [channel, *beams])


@pytest.mark.parametrize("method", ["gridless", "gaussian"])
@pytest.mark.slow
def test_gradients_reach_the_entries_of_a_band_in_unknown_noise(double, method):
    channel, observation = drawn(Scenario(3, 4, 2, 40, 20, subcarriers=6))
    slopes = error_by_values(jaxmc.estimator(method, wideband=True))
    assert_slopes(slopes, [observation.values], channel, observation._replace(noise_var=None))


@pytest.mark.slow
def test_conjugate_gradients_have_the_derivative_of_the_exact_solve(double):
    geometry, observation = Geometry(6, 6), drawn(Scenario(6, 6, 2, 24, 10))[1]
    setting, grid = prepare(observation, geometry), AngleGrid(geometry, 2)
    spectrum = np.random.default_rng(0).exponential(1 / grid.size, grid.size)

    def slopes(capacity):
        solver = Joint(setting, grid, (capacity,))

        def power(spectrum):
            prior = Prior(spectrum.reshape(solver.space.shape), np.float64(1e-6))
            mean = solver.posterior(prior, solver.start()[1]).mean
            # Far below the slack at which the solve itself stops.
            return 1e-6 * jnp.vdot(mean, mean).real

        return jax.jit(jax.grad(power))(spectrum)

    assert 0 < relative_error(slopes(0), slopes(36)) < 0.01


@pytest.mark.parametrize("method", ["gridless", "gaussian"])
@pytest.mark.slow
def test_single_precision_gradients_are_finite_without_paths_or_noise(method):
    rng, estimator = np.random.default_rng(2), jaxmc.estimator(method)
    combiner, precoder = complex_normal(rng, 6, 5), complex_normal(rng, 8, 6)
    path = combiner.conj().T @ np.ones((6, 8)) @ precoder
    values = jnp.asarray([0 * path, complex_normal(rng, 5, 6), path])

    def estimate(values, noise_var, *beams):
        return estimator(jaxmc.BeamObservation(values, *beams, noise_var))

    each = jax.vmap(estimate, (0, 0, None, None))
    estimates, pull_back = jax.vjp(each, values, np.array([1.0, 1.0, 0.0]), combiner, precoder)
    assert relative_error(estimates[2], np.ones((6, 8))) < 0.3
    assert estimates[1].any() == (method == "gaussian")
    gradients = pull_back(jnp.ones_like(estimates))
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    assert gradients[0][2].any()


@pytest.mark.slow
def test_auto_has_the_gradient_of_its_route(double):
    slopes = error_by_values(jaxmc.estimator("auto"))
    kinds = (2, "paths", 20), (12, "clustered", 20), (2, "clustered", 45)
    for (paths, model, snr_db), route in zip(kinds, ("paths", "network", "posterior"), strict=True):
        channel, observation = drawn(Scenario(16, 16, paths, 128, snr_db, model=model))
        assert jaxmc.estimate_details(observation).route == route
        assert_slopes(slopes, [observation.values], channel, observation)
    for values in np.zeros((16, 16), complex), complex_normal(np.random.default_rng(0), 16, 16):
        assert np.isfinite(slopes([values / 10], channel, observation)[1][0]).all()
