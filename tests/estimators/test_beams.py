import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import complex_normal, relative_error

import jaxmc
from benchmarks.common import setups
from jaxmc import BeamObservation, Scenario, baselines

KEY = jax.random.key(21)
LINK = Scenario(24, 32, 3, 1, 20)


def through(channels, kind, counts, paired=False, snr_db=20.0):
    beams = (
        jaxmc.codebook(kind, elements, count, key=jax.random.key(seed))
        for seed, (elements, count) in enumerate(zip(channels.shape[-2:], counts, strict=True))
    )
    return jaxmc.observe_beams(KEY, channels, *beams, snr_db, paired=paired)


def test_identity_beams_give_what_entries_give(small):
    values, mask, noise_var = small[1]
    expected = jaxmc.estimate(small[1], "paper")
    beams = BeamObservation(values, np.eye(16), np.eye(16), noise_var, mask)
    assert relative_error(jaxmc.estimate(beams, "paper"), expected) < 1e-5
    # The pure callable cannot see that they are identities, so it takes the general route.
    assert relative_error(jaxmc.estimator("paper")(beams), expected) < 1e-4


@pytest.mark.parametrize("early", [False, True])
def test_the_linear_baselines_match_their_formulas(early):
    rng = np.random.default_rng(0)
    combiner, precoder, root = (complex_normal(rng, *shape) for shape in [(4, 3), (5, 4), (20, 20)])
    values, covariance = complex_normal(rng, 3, 4), root @ root.conj().T / 20
    observation = BeamObservation(values, combiner, precoder, 0.3, noise_before_combining=early)
    sensing = np.kron(combiner.conj().T, precoder.T)
    noise = 0.3 * np.kron(combiner.conj().T @ combiner if early else np.eye(3), np.eye(4))
    gain = covariance @ sensing.conj().T
    expected = gain @ np.linalg.solve(sensing @ gain + noise, values.ravel())
    found = jaxmc.estimate(observation, baselines.LMMSE(covariance))
    assert relative_error(found.ravel(), expected) < 1e-4
    least = np.linalg.pinv(sensing) @ values.ravel()
    assert relative_error(jaxmc.estimate(observation, "ls").ravel(), least) < 1e-4


ONES = np.ones((3, 5))


@pytest.mark.parametrize(
    ("observation", "method", "cause"),
    [
        (BeamObservation(ONES, np.ones((3, 8)), np.ones((9, 5))), "auto", "transposed"),
        (BeamObservation(ONES, np.ones((9, 5)), np.ones((8, 3))), "auto", "swapped"),
        (BeamObservation(ONES, np.ones((8, 5)), np.ones((9, 5))), "auto", "paired=True"),
        (BeamObservation(ONES, np.full((8, 3), np.nan), None), "auto", "combiner must be finite"),
        (BeamObservation(ONES, np.ones((8, 3)), None), "svt", "svt .* cannot take beam"),
    ],
)
def test_bad_beams_are_refused(observation, method, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmc.estimate(observation, method)


def test_a_band_through_beams_has_one_noise_variance_for_each_channel():
    channels = np.ones((2, 8, 4, 6))
    found = jaxmc.observe_beams(KEY, channels, np.ones((4, 3)), None, 20, wideband=True)
    assert found.values.shape == (2, 8, 3, 6)
    np.testing.assert_allclose(found.noise_var, np.full(2, 0.01, np.float32), 1e-6, strict=True)


def test_codebooks_have_unit_norm_and_their_kinds_structure():
    dft, switch = jaxmc.codebook("dft", (2, 4), 8), jaxmc.codebook("switch", 8, 3)
    assert relative_error(dft.conj().T @ dft, np.eye(8)) < 1e-6
    assert (np.count_nonzero(switch, axis=0) == 1).all()
    np.testing.assert_allclose(jaxmc.codebook("random", 4, 9, key=KEY, bits=2) ** 4, 1 / 16, 1e-4)


@pytest.mark.parametrize(
    ("kind", "counts", "paired"),
    [("random", (12, 16), False), ("random", (200, 200), True), ("dft", (24, 32), False)],
)
@pytest.mark.slow
def test_auto_reaches_the_bound_through_beams(kind, counts, paired):
    channels, _ = jaxmc.simulate(KEY, LINK, 24)
    observation = through(channels, kind, counts, paired)
    bound = jaxmc.cramer_rao_bound_db(jaxmc.simulate_paths(KEY, LINK, 24), observation).mean()
    details = jaxmc.estimate_details(observation)
    error = jaxmc.nmse_db(details.estimate, channels).mean()
    assert error < bound + 1.5
    assert details.predicted_nmse_db.mean() == pytest.approx(error, abs=2)


@pytest.mark.parametrize(
    ("method", "most_db"),
    [("adaptive", -20), ("fast", -16), ("unrolled", -8), ("paper", -4), ("omp", -6), ("vamp", -6)],
)
@pytest.mark.slow
def test_the_other_methods_work_through_beams(method, most_db):
    channels, _ = jaxmc.simulate(KEY, LINK, 24)
    estimates = jaxmc.estimate(through(channels, "random", (16, 22)), method)
    assert jaxmc.nmse_db(estimates, channels).mean() < most_db


@pytest.mark.parametrize(("letter", "snr_db", "most_db"), [("A", 0, -3.5), ("C", 15, -4.5)])
@pytest.mark.slow
def test_auto_against_the_published_hybrid_figures(shared_channels, letter, snr_db, most_db):
    channels = setups.cdl(shared_channels, letter)[:12]
    observation = setups.hybrid(np.random.default_rng(5), channels, snr_db)
    assert setups.db_of_mean(jaxmc.estimate(observation), channels) < most_db


@pytest.mark.slow
def test_no_cluster_through_hybrid_beams_passes_for_paths_from_elsewhere(shared_channels):
    """On this draw, paths explain two channels' pilots well and miss the channels altogether."""
    rng, channels = np.random.default_rng(20_261_223), setups.cdl(shared_channels, "A")
    for draw in *[setups.digital] * 4, setups.hybrid, setups.hybrid:
        observation = draw(rng, channels, 15)
    details = jaxmc.estimate_details(observation)
    errors = setups.each_db(details.estimate, channels)
    assert errors.max() < -8 and setups.db_of_mean(details.estimate, channels) < -16
    assert (errors - details.predicted_nmse_db).max() < 10


@pytest.mark.slow
def test_the_released_dense_pilots_are_paired_beams(small):
    pilots = baselines.draw_dense_pilots(KEY, 16, 16, 120, "phase")
    observation = baselines.observe_dense(KEY, small[0], pilots, 20.0)
    assert jaxmc.nmse_db(jaxmc.estimate(observation, "gridless"), small[0]).mean() < -25


@pytest.mark.parametrize("method", ["omp", "vamp"])
def test_grad_through_a_search_names_the_methods_that_have_one(small, method):
    one = jax.tree.map(lambda part: part[0], small[1])

    def loss(values):
        return jnp.abs(jaxmc.estimator(method)(one._replace(values=values))).sum()

    with pytest.raises(ValueError, match=r"have gradients: adaptive.* gridless, gaussian, auto"):
        jax.make_jaxpr(jax.grad(loss))(one.values)


def test_vmap_takes_a_scalar_noise_variance(small):
    observation, method = small[1]._replace(noise_var=0.01), jaxmc.ADMM(iterations=3)
    assert relative_error(jax.vmap(method)(observation), method(observation)) < 1e-5


@pytest.mark.slow
def test_auto_under_jit_is_auto(small):
    found = jax.jit(jaxmc.estimator("auto"))(small[1])
    assert relative_error(found, jaxmc.estimate(small[1])) < 1e-3
