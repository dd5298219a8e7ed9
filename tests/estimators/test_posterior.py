"""The Gaussian posterior under a given spectrum, against dense algebra."""

import jax
import numpy as np
import pytest
from helpers import relative_error

import jaxmc
from benchmarks.common import setups
from jaxmc.estimators.gaussian.covariance import by_lags, gram_for
from jaxmc.estimators.gaussian.joint import Joint, capacities_for
from jaxmc.estimators.gaussian.model import Prior
from jaxmc.estimators.gaussian.shared import _turns
from jaxmc.estimators.gaussian.update import updated
from jaxmc.estimators.setting import prepare
from jaxmc.link.geometry.scan import AngleGrid


def link(pilots, rx=None, tx=None):
    geometry = jaxmc.estimator("gaussian", rx, tx)._geometry(pilots)
    grid = AngleGrid(geometry, 2)
    spectrum = np.random.default_rng(1).exponential(size=grid.size).astype(np.float32) ** 3
    return prepare(pilots, geometry), grid, spectrum / spectrum.sum()


@pytest.mark.parametrize(
    ("beams", "share", "tolerance"), [(False, 0.3, 1e-3), (False, 0.9, 0.15), (True, 0.9, 0.15)]
)
def test_the_mean_is_exact_and_the_sketch_is_close(beams, share, tolerance):
    rng = np.random.default_rng(0)
    pilots = setups.entries(rng, setups.normal(rng, 8, 16), share, 10)
    if beams:
        ends = (setups.normal(rng, n, n).astype(np.complex64) / n**0.5 for n in (8, 16))
        pilots = jaxmc.BeamObservation(pilots.values, *ends, mask=pilots.mask, noise_var=0.1)
    setting, grid, spectrum = link(pilots)
    problem, atoms = setting.problem, np.eye(grid.size, dtype=np.complex64)
    solver = Joint(setting, grid, capacities_for(problem.sensing, grid))
    prior, memory = Prior(spectrum.reshape(solver.space.shape), np.float32(0.1)), solver.start()[1]
    found, (tally, _) = jax.jit(
        lambda: (solver.posterior(prior, memory), solver.tally(prior, memory, np.int32(0)))
    )()

    seen = jax.vmap(lambda x: problem.sensing.forward(grid.combine(x)).ravel())(atoms)
    seen = np.asarray(seen, complex).T
    inverse = np.linalg.inv((seen * spectrum) @ seen.conj().T + 0.1 * np.eye(len(seen)))
    gains = spectrum * (seen.conj().T @ inverse @ np.ravel(problem.values))
    assert relative_error(found.mean, grid.combine(gains.astype(np.complex64))) < 1e-3
    expected = (seen.conj() * (inverse @ seen)).sum(axis=0).real
    assert relative_error(tally.expected.ravel() / spectrum, expected) < tolerance

    used = np.flatnonzero(problem.sensing.observed)
    inverse, values = inverse[np.ix_(used, used)], np.ravel(problem.values)[used]
    scale = (values.conj() @ inverse @ values).real / len(used)
    log_likelihood = np.linalg.slogdet(inverse / scale)[1]
    assert float(found.log_likelihood) == pytest.approx(log_likelihood, abs=0.05)


def test_untrained_the_update_is_mackays():
    rng = np.random.default_rng(0)
    setting, grid, spectrum = link(setups.entries(rng, setups.normal(rng, 8, 16), 0.3, 10))
    solver = Joint(setting, grid, capacities_for(setting.problem.sensing, grid))
    prior = Prior(spectrum.reshape(solver.space.shape), np.float32(0.1))
    weights = jax.tree.map(jax.numpy.asarray, jaxmc.untrained("posterior").weights)

    def one_round():
        tally = solver.tally(prior, solver.start()[1], np.int32(0))[0]
        return tally, updated(weights, 0, prior, tally, setting.stated, solver.space)[0]

    tally, following = jax.jit(one_round)()
    assert relative_error(following.spectrum, prior.spectrum * tally.found / tally.expected) < 0.05
    assert float(following.noise_var) == pytest.approx(float(setting.noise_var), rel=0.02)


def test_turned_polarisations_by_lags_match_the_turned_pilots():
    rng, panels = np.random.default_rng(0), (setups.sionna_panel(1, 2), setups.sionna_panel(2, 2))
    setting, grid, spectrum = link(setups.entries(rng, setups.normal(rng, 4, 8), 0.6, 10), *panels)
    chosen, whitener = np.arange(32), setups.normal(rng, 5, 32).astype(np.complex64)
    lags = by_lags(setting.problem.sensing, grid, turned=True)
    ends = gram_for(setting.problem.sensing.mixed(*_turns(grid.geometry, whitener)), grid)
    assert relative_error(*(x.build(spectrum, chosen) for x in (lags, ends))) < 1e-4
    assert relative_error(*(x.information(whitener, chosen) for x in (lags, ends))) < 1e-4
