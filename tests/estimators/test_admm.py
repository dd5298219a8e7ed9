import runpy
from pathlib import Path

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import arrays_in, complex_normal, dft, random_mask, relative_error

import jaxmc
from jaxmc import ADMM, Observation


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-9), (np.complex64, 1e-5)])
def test_it_matches_the_authors_program(authors, dtype, tolerance):
    settings = {name: authors[name].item() for name in ("rho", "tau_h", "tau_s", "rho_growth")}
    observation = Observation(
        authors["values"].astype(dtype), authors["mask"], authors["noise_var"]
    )
    with jax.enable_x64(dtype == np.complex128):
        found = ADMM(**settings, iterations=int(authors["iterations"]))(observation)
    assert found.dtype == dtype
    assert relative_error(found, authors["admm"]) < tolerance


def test_the_defaults_are_the_papers_values(authors):
    method = ADMM(iterations=int(authors["iterations"]), rho_growth=authors["rho_growth"].item())
    observation = Observation(authors["values"], authors["mask"], authors["noise_var"])
    found = jaxmc.estimate(observation, method, precision="double")
    assert relative_error(found, authors["admm"]) < 1e-9


def test_tau_s_is_held_below_0_db(small):
    observation = small[1]._replace(noise_var=10**0.1)
    assert relative_error(ADMM()(observation), ADMM(tau_s=0.1)(observation)) < 1e-5


def test_it_reaches_the_optimum_that_cvxpy_finds(double):
    rng = np.random.default_rng(0)
    mask = random_mask(rng, (4, 5), 13)
    values = mask * (np.outer(complex_normal(rng, 4), complex_normal(rng, 5)))
    h, s = cvxpy.Variable((4, 5), complex=True), cvxpy.Variable((4, 5), complex=True)
    problem = cvxpy.Problem(
        cvxpy.Minimize(
            0.3 * cvxpy.normNuc(h)
            + 0.1 * cvxpy.sum(cvxpy.abs(cvxpy.real(s)) + cvxpy.abs(cvxpy.imag(s)))
            + cvxpy.sum_squares(h - dft(2, 2) @ s @ dft(5).conj().T) / 2
            + cvxpy.sum_squares(cvxpy.multiply(mask, h) - values) / 2
        )
    )
    problem.solve(solver="SCS", eps=1e-9)
    method = ADMM(rho=0.3, tau_h=0.3, tau_s=0.1, iterations=2000, rx_shape=(2, 2))
    solution = method.solve(Observation(values, mask))
    assert solution.objective[-1] == pytest.approx(problem.value, rel=1e-6)
    assert relative_error(solution.estimate, h.value) < 1e-5
    assert relative_error(solution.beamspace, s.value) < 1e-5
    assert max(solution.primal_residual[-1], solution.dual_residual[-1]) < 1e-8
    assert solution.primal_residual[0] > 0.1


@pytest.mark.parametrize("rank", [None, 3])
def test_gradients_match_finite_differences(double, small, rank):
    channel, mask = small[0][0].astype(complex), small[1].mask[0]
    rng = np.random.default_rng(1)
    point = np.full(8, 0.2), np.float64(0.4), np.float64(0.05), small[1].values[0].astype(complex)

    @jax.jit
    def loss(rho, tau_h, tau_s, values):
        method = ADMM(rho, tau_h, tau_s, iterations=8, rank=rank)
        return jaxmc.nmse_db(method(Observation(values, mask)), channel)

    gradients = jax.grad(loss, range(4))(*point)
    directions = rng.normal(size=8), 1.0, 1.0, complex_normal(rng, 16, 16)
    for which, (gradient, direction) in enumerate(zip(gradients, directions, strict=True)):
        ahead, behind = (
            float(loss(*point[:which], point[which] + step * direction, *point[which + 1 :]))
            for step in (1e-7, -1e-7)
        )
        assert (gradient * direction).sum().real == pytest.approx((ahead - behind) / 2e-7, rel=1e-4)


def test_gradients_are_finite_at_a_zero_channel():
    def energy(values):
        return jnp.abs(ADMM(iterations=3)(Observation(values, np.eye(4), 0.1)) - 1).sum()

    assert np.isfinite(jax.grad(energy)(jnp.zeros((4, 4), jnp.complex64))).all()


def test_it_works_under_jit_and_vmap(small):
    method = ADMM(iterations=10)
    assert relative_error(jax.jit(jax.vmap(method))(small[1]), method(small[1])) < 1e-5


def test_a_tracked_subspace_says_when_its_rank_is_too_small(small):
    settings = {"rho": 0.3, "tau_h": 1.5, "tau_s": 0.01}
    exact = ADMM(**settings)(small[1])
    assert relative_error(jaxmc.estimate(small[1], ADMM(**settings, rank=8)), exact) < 1e-3
    with pytest.warns(UserWarning, match="rank was too small"):
        jaxmc.estimate(small[1], ADMM(rank=2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rho": 0}, "rho must be finite and positive"),
        ({"rho": [0.1, -1], "iterations": 2}, "rho must be finite and positive"),
        ({"tau_h": float("nan")}, "tau_h"),
        ({"tau_s": [0.1] * 3}, "each of the 100 iterations"),
        ({"iterations": 0}, "iterations"),
        ({"rho_growth": -1}, "rho_growth"),
        ({"rank": 0}, "rank"),
    ],
)
def test_bad_parameters_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        ADMM(**options)(Observation(np.eye(4), np.eye(4), 0.1))


def test_estimators_and_scenarios_are_rebuilt_from_gradients_and_placeholders():
    slopes = jax.grad(lambda method: -method.rho)(ADMM(rho=0.1))
    assert (slopes.rho, slopes.rho_growth) == (-1, 0)
    link = jaxmc.Scenario(4, 4, pilots=5, snapshots=2, doppler=0.1)
    add = jax.vmap(lambda x, method, link: x + method.rho + link.pilots, (0, None, None))
    assert add(np.ones(2), ADMM(rho=2.0), link).tolist() == [8, 8]
    assert jax.jit(lambda link: link.pilots).lower(link).compile()(link) == 5


def test_the_benchmarks_references_compute_the_same_thing():
    tests = Path(__file__).parents[1]
    references = runpy.run_path(str(tests.parent / "benchmarks/speed/references.py"))
    case = arrays_in(tests / "data/reference/authors_16x16.npz")
    values, mask, tau_s = case["values"][None], case["mask"][None], case["tau_s"].item()
    found = references["numpy_admm"](values, mask, 0.005, case["tau_h"][None], tau_s)
    assert relative_error(found[0], case["admm"]) < 1e-12
    assert relative_error(references["plain_jax_admm"](values, mask, tau_s)[0], case["admm"]) < 1e-3
