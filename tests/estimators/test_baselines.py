import jax
import numpy as np
import pytest
from helpers import complex_normal, dft, random_mask, relative_error

import jaxmc
from jaxmc import Observation
from jaxmc.baselines import OMP, SVT, TSSR, VAMP, draw_dense_pilots, observe_dense

KEY = jax.random.key(0)


def mean_db(estimates, channels):
    return float(jaxmc.nmse_db(estimates, channels).mean())


def sparse_channel(rng, rx, tx, support):
    return dft(*rx) @ (support * complex_normal(rng, *support.shape)) @ dft(*tx).conj().T


def test_svt_matches_the_authors_program(authors):
    observation = Observation(authors["values"], authors["mask"], authors["noise_var"])
    found = jaxmc.estimate(observation, "svt", precision="double")
    assert relative_error(found, authors["svt"]) < 1e-9


@pytest.mark.parametrize("method", ["svt", "svt-tuned"])
@pytest.mark.parametrize("pilots", [175, 256])
def test_svt_does_not_diverge_on_dense_masks(small, method, pilots):
    observation = jaxmc.observe(KEY, small[0], pilots, 30)
    assert mean_db(jaxmc.estimate(observation, method), small[0]) < -14


@pytest.mark.slow
def test_tuning_strengthens_svt_and_tssr():
    channels, observation = jaxmc.simulate(KEY, jaxmc.Scenario(64, 64, 2, 1200, 20), 4)
    literal, tuned, literal_tssr, tssr = (
        mean_db(jaxmc.estimate(observation, method), channels)
        for method in ("svt", "svt-tuned", TSSR(SVT(), VAMP(2)), "tssr")
    )
    assert literal == pytest.approx(-7, abs=1.5)
    assert tuned < -19
    assert tssr < -19 < literal_tssr


@pytest.mark.parametrize("method", [OMP(), OMP(sparsity=5)], ids=["by noise", "by sparsity"])
@pytest.mark.parametrize(("rx", "tx"), [((16,), (16,)), ((2, 4), (4, 6))])
def test_omp_recovers_noiseless_channels_on_the_grid(method, rx, tx):
    rng = np.random.default_rng(0)
    shape = np.prod(rx), np.prod(tx)
    channels = np.stack([sparse_channel(rng, rx, tx, random_mask(rng, shape, 5)) for _ in range(8)])
    observation = Observation(channels, random_mask(rng, shape, 90), 0.0)
    found = jaxmc.estimate(observation, method, rx, tx, precision="double")
    assert relative_error(found, channels) < 1e-10


@pytest.mark.parametrize("alphabet", ["binary", "phase"])
def test_dense_pilots_measure_what_the_paper_says(small, alphabet):
    pilots = draw_dense_pilots(KEY, 16, 16, 120, alphabet)
    w, f = np.asarray(pilots.combiners), np.asarray(pilots.precoders)
    assert set(w.ravel()) == ({0, 1} if alphabet == "binary" else {1, -1, 1j, -1j})
    clean = np.einsum("tr,nrc,tc->nt", w, small[0], f)
    noise = observe_dense(KEY, small[0], pilots, 10).values - clean
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.1, rel=0.15)
    level = draw_dense_pilots(KEY, 16, 16, 120, alphabet, unit_norm=True)
    np.testing.assert_allclose(np.linalg.norm(level.precoders, axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize("alphabet", ["binary", "phase"])
@pytest.mark.parametrize("method", [OMP(), VAMP()], ids=["omp", "vamp"])
def test_both_recover_sparse_channels_from_dense_pilots(alphabet, method):
    rng = np.random.default_rng(1)
    supports = [random_mask(rng, (16, 16), 5) for _ in range(6)]
    supports[0][0, 0] = supports[1][0, 3] = True  # beams that binary vectors favour
    channels = np.stack([8 * sparse_channel(rng, (16,), (16,), s) for s in supports])
    observation = observe_dense(KEY, channels, draw_dense_pilots(KEY, 16, 16, 120, alphabet), 30)
    assert jaxmc.nmse_db(method(observation), channels).max() < -40


@pytest.mark.parametrize("method", [VAMP(), VAMP(sparsity=20)], ids=["em", "fixed"])
@pytest.mark.parametrize("noise_var", [1e-2, 1e-4])
def test_vamp_comes_close_to_knowing_the_support(method, noise_var):
    rng = np.random.default_rng(2)
    basis, mask = np.kron(dft(32), dft(32).conj()), random_mask(rng, (32, 32), 350)
    channels, values, oracles = [], [], []
    for _ in range(16):
        atoms = basis[:, rng.random(1024) < 20 / 1024] * np.sqrt(1024 / 20)
        channels.append(atoms @ complex_normal(rng, atoms.shape[1]))
        values.append(channels[-1] + np.sqrt(noise_var) * complex_normal(rng, 1024))
        seen = atoms[mask.ravel()]
        gram = seen.conj().T @ seen + noise_var * np.eye(atoms.shape[1])
        oracles.append(atoms @ np.linalg.solve(gram, seen.conj().T @ values[-1][mask.ravel()]))
    channels, values, oracles = (np.reshape(x, (16, 32, 32)) for x in (channels, values, oracles))
    found = jaxmc.estimate(Observation(values, mask, noise_var), method)
    assert mean_db(found, channels) < mean_db(oracles, channels) + 2


@pytest.mark.parametrize("method", [VAMP(), VAMP(sparsity=2)], ids=["em", "fixed"])
@pytest.mark.parametrize("model", ["paths", "gaussian"])
def test_vamp_never_diverges(method, model):
    for pilots in 1, 6, 40, 200, 256:
        for snr_db in -20.0, 10.0, np.inf:
            scenario = jaxmc.Scenario(16, 16, 4, pilots, snr_db, model=model)
            channels, observation = jaxmc.simulate(KEY, scenario, 16)
            errors = jaxmc.nmse_db(jaxmc.estimate(observation, method), channels)
            assert errors.mean() < (3 if snr_db > 0 else 15), (pilots, snr_db)
