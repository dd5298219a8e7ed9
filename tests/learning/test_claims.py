"""Learned against hand-tuned, on fewer draws than results/ uses and on other seeds."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxmc

pytestmark = pytest.mark.slow


def gains(method, over, **link):
    """In dB, at each point of a sweep."""
    rows = jaxmc.evaluate([method, over], seed=78, **link).rows
    ours, theirs = ([r["nmse_db"] for r in rows if r["method"] == name] for name in (method, over))
    return np.subtract(theirs, ours)


GRID = {"pilots": (400, 800, 1200), "snr_db": (0, 10, 20, 30), "realizations": 12}


def test_unrolled_leads_the_paper_on_the_grid():
    found = gains("unrolled", "paper", **GRID)
    assert found.min() > 2.5
    assert found.mean() > 4


def test_schedule_leads_constant_where_it_was_trained():
    assert gains("schedule", "constant", pilots=800, snr_db=20, realizations=40).min() > 1


@pytest.mark.parametrize(
    "link", [{"pilots": 800}, {"rx": 16, "tx": 32, "model": "cdl-c", "pilots": 160}]
)
def test_no_layer_is_much_worse_than_zero(link):
    rows = jaxmc.evaluate("schedule,unrolled", **link, snr_db=20, realizations=12, seed=78).rows
    assert max(max(row["nmse_db_by_iteration"]) for row in rows) < 1


@pytest.mark.parametrize("model", ["cdl-b", "cdl-d"])
@pytest.mark.parametrize("method", ["schedule", "unrolled"])
def test_on_cdl_the_learned_keep_up_with_the_paper(method, model):
    link = {"rx": 16, "tx": 32, "model": model, "pilots": 160, "realizations": 40}
    assert gains(method, "paper", snr_db=(0, 20), **link).min() > -0.5


def test_constant_is_nowhere_behind_its_start():
    assert gains("constant", "paper-20", **GRID).min() > 0


def test_tuning_helps_the_papers_100_iterations():
    assert gains("paper-tuned", "paper", pilots=800, snr_db=(0, 30), realizations=8).min() > 0


@pytest.mark.parametrize(("pilots", "snr_db"), [(800, 0), (400, 20), (1200, 30)])
def test_constant_matches_a_direct_search(pilots, snr_db):
    link = jaxmc.Scenario(64, 64, 2, pilots, snr_db)
    searched, tested = (jaxmc.simulate(jax.random.key(n), link, n) for n in (5, 30))

    def error(logs, channels, observation):
        rho, tau_h, tau_s = 0.005 * np.exp(logs[0]), *np.exp(logs[1:])

        def one(seen):
            norm = jax.numpy.linalg.norm(seen.values, 2)
            return jaxmc.ADMM(rho, rho * tau_h * norm, rho * tau_s, iterations=20)(seen)

        return float(jaxmc.nmse_db(jax.vmap(one)(observation), channels).mean())

    coarse = itertools.product((-1.0, 2.5), (-1.0, 0.0, 1.0), np.linspace(-1.5, 1.5, 4))
    start = np.array(min(coarse, key=lambda logs: error(logs, *searched)))
    options = {"initial_simplex": start + np.vstack([np.zeros(3), np.eye(3) / 2]), "maxfev": 40}
    best = minimize(error, start, searched, "Nelder-Mead", options=options).x
    control = jaxmc.load_model("constant")  # at the paper's scale, as `evaluate` runs it
    constant = jaxmc.nmse_db(jaxmc.estimate(tested[1], control), tested[0]).mean()
    assert constant < error(best, *tested) + 0.3


@pytest.mark.parametrize(
    ("side", "paths", "pilots", "draws"), [(12, 1, 72, 40), (12, 10, 72, 40), (128, 10, 2500, 2)]
)
def test_unrolled_leads_on_other_arrays_and_paths(side, paths, pilots, draws):
    link = {"rx": side, "tx": side, "paths": paths, "pilots": pilots, "realizations": draws}
    assert gains("unrolled", "paper", snr_db=(10, 30), **link).min() > 0


@pytest.mark.parametrize("name", ["H_16x64_MIMO_CDL_C_ULA_test.mat", "nist_60ghz_32x32.npy"])
def test_unrolled_leads_on_other_peoples_channels(shared_channels, name):
    link = {"channels": shared_channels / name, "pilots": 307, "realizations": 16}
    assert gains("unrolled", "paper", snr_db=(10, 20, 30), **link).min() > 0
