"""`auto`, `gaussian` and sites on resource grids and on series of whole matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import complex_normal, relative_error

import jaxmc
from jaxmc import AntennaArray, GridObservation
from jaxmc.estimators.gaussian.beamwise.blocks import Atoms, Plan
from jaxmc.estimators.gaussian.beamwise.heard import heard_of
from jaxmc.estimators.gaussian.beamwise.samples import at_elements
from jaxmc.estimators.gaussian.beamwise.solver import Beamwise
from jaxmc.estimators.gaussian.beamwise.survey import Pilots
from jaxmc.estimators.gaussian.gaussian import surveyed
from jaxmc.estimators.gaussian.model import Prior
from jaxmc.link.batch import aligned, checked
from jaxmc.link.geometry import Geometry

pytestmark = pytest.mark.slow

SHAPE, NOISE_VAR = (8, 48, 6, 4), 0.03


def pattern(name="dmrs type 1", shape=SHAPE):
    symbol, k, stream = np.indices((*shape[:2], shape[3]))
    sent, group, code = np.isin(symbol, (1, 6)), stream // 2, stream % 2
    covers = {
        "kronecker": (k % 4 == stream) * 2,
        "dmrs type 1": (k % 2 == group) * (-1) ** (code * (k // 2)) * 2**0.5,
        "dmrs type 2": (k % 6 // 2 == group) * (-1) ** (code * k) * 2**0.5,
        "srs": np.exp(2j * np.pi * k * stream / 4),
    }
    phases = 1j ** np.random.default_rng(0).integers(4, size=(*shape[:2], 1))
    return sent * covers[name] * phases


def clusters(count, seed=1, shape=SHAPE, doppler=0.01):
    """Six clusters that stay where they are, of ten rays that fade."""
    site, rng = np.random.default_rng(0), np.random.default_rng(seed)
    delays = np.repeat(np.linspace(0, 0.06, 6), 10)
    steps = np.repeat(site.uniform(-0.4, 0.4, 6), 10) + site.normal(0, 0.02, 60)
    symbol, k, antenna = np.indices(shape[:3])[..., None]
    turns = symbol * site.uniform(-doppler, doppler, 60) - k * delays + antenna * steps
    sizes = np.exp(-delays / 0.05)
    gains = complex_normal(rng, count, 60, shape[3]) * (sizes / np.linalg.norm(sizes))[:, None]
    return np.einsum("tkrp,nps->ntkrs", np.exp(2j * np.pi * turns), gains)


def received(channels, pilots=None, noise_var=NOISE_VAR):
    pilots = pattern() if pilots is None else pilots
    values = np.einsum("ntkrs,tks->ntkr", channels, pilots)
    values += noise_var**0.5 * complex_normal(np.random.default_rng(2), *values.shape)
    return GridObservation(values, pilots, noise_var)


def error_db(estimates, channels):
    return 20 * np.log10(relative_error(estimates, channels))


def honesty_db(details, channels):
    errors = np.abs(details.estimate - channels) ** 2
    return 10 * np.log10(np.broadcast_to(details.error_var, errors.shape).mean() / errors.mean())


@pytest.mark.parametrize("width", [12, 24])
def test_the_posterior_is_that_of_the_dense_gaussian_model(double, width):
    """With the block as it is, and projected on half of its samples."""
    shape, rng = (4, width, 2, 2), np.random.default_rng(0)
    pilots = complex_normal(rng, 4, width, 2) * np.array([1, 0, 1, 0])[:, None, None]
    observation = GridObservation(complex_normal(rng, *shape[:3]), pilots, 0.1)
    geometry = Geometry.of(shape, None, None, True, True, grid=True)
    plan, symbols = Plan(2, 12, width, width, True), np.array([True, False, True, False])
    heard = heard_of(aligned(checked(observation, 2), 2, np), np.True_, symbols, 2)
    samples, survey = surveyed(heard, geometry)
    still = survey.sync._replace(timing=np.zeros(2), offset=np.zeros(2))
    atoms = Atoms(jnp.linspace(0, 0.01, 12), jnp.linspace(-0.1, 0.1, 5))
    spectrum = rng.random((2, len(atoms.dopplers), 2, len(atoms.delays))) / 100
    pilots = Pilots(samples, survey._replace(sync=still))
    solver = jax.jit(lambda: Beamwise.of(pilots, geometry, plan, atoms=atoms)[:5])()
    solver = Beamwise(*solver, geometry, plan)
    prior = Prior(solver.by_role(jnp.asarray(spectrum)), samples.noise_var)
    mean = jax.jit(lambda: solver.posterior(prior, None).mean)()

    t, k = np.indices(shape[:2])[..., None, None]
    waves = np.exp(
        2j * np.pi * (t * np.array(atoms.dopplers)[:, None] - k * np.array(atoms.delays))
    )
    sensing = np.einsum("tkvd,tks->tkvsd", waves[[0, 2]], samples.pilots).reshape(2 * width, -1)
    expected = np.zeros(shape, complex)
    for beam, powers in enumerate(spectrum):
        cross = powers.reshape(-1, 1) * sensing.conj().T
        covariance = sensing @ cross + float(samples.noise_var) * np.eye(2 * width)
        values = np.asarray(samples.values)[:, :, beam].ravel()
        gains = (cross @ np.linalg.solve(covariance, values)).reshape(powers.shape)
        expected[:, :, beam] = np.einsum("tkvd,vsd->tks", waves, gains)
    assert relative_error(mean, expected) < 1e-6
    assert at_elements(mean, samples, geometry).shape == shape


@pytest.mark.parametrize("name", ["kronecker", "dmrs type 1", "dmrs type 2", "srs"])
def test_usual_pilots_give_the_slot_and_its_error_without_a_warning(name):
    channels = clusters(4)
    details = jaxmc.estimate_details(received(channels, pattern(name)))
    assert error_db(details.estimate, channels) < -20
    assert abs(honesty_db(details, channels)) < 2
    assert set(details.route) == {"posterior"}
    assert not details.paths.found.any()


@pytest.mark.parametrize("factor", [None, 0.1, 10])
def test_the_stated_noise_is_a_hint(factor, recwarn):
    channels = clusters(4)
    observation = received(channels)
    details = jaxmc.estimate_details(observation._replace(noise_var=factor and factor * NOISE_VAR))
    assert (
        error_db(details.estimate, channels) < error_db(jaxmc.estimate(observation), channels) + 0.3
    )
    np.testing.assert_allclose(details.noise_var, NOISE_VAR, rtol=0.5)
    assert ["contradict noise_var" in str(w.message) for w in recwarn] == [True] * bool(factor)


def test_users_of_unequal_power_and_any_scale():
    channels = clusters(4) * np.array([1, 0.1, 10, 1])
    observation = received(channels)
    estimates = jaxmc.estimate(observation)
    assert error_db(estimates[..., 0], channels[..., 0]) < -18
    assert error_db(estimates[..., 1], channels[..., 1]) < -4
    tiny = GridObservation(1e-12 * observation.received, 1e3 * observation.pilots, 3e-26)
    assert relative_error(1e15 * np.asarray(jaxmc.estimate(tiny)), estimates) < 1e-2


@pytest.mark.parametrize("delay", [-0.05, 0.05])
def test_a_timing_error_costs_nothing(delay):
    channels = clusters(4) * np.exp(-2j * np.pi * delay * np.arange(48))[:, None, None]
    assert error_db(jaxmc.estimate(received(channels)), channels) < -20


def test_delays_that_alias_draw_a_warning_and_raise_the_prediction():
    echo = 0.4 * clusters(4, seed=3) * np.exp(-2j * np.pi * 0.17 * np.arange(48))[:, None, None]
    channels = clusters(4) + echo
    with pytest.warns(UserWarning, match="alias delays"):
        details = jaxmc.estimate_details(received(channels))
    assert honesty_db(details, channels) > -3


def test_streams_that_send_the_same_pilots_draw_a_warning():
    with pytest.warns(UserWarning, match="cannot separate the streams"):
        jaxmc.estimate(received(clusters(4), pattern()[..., [0, 0, 2, 3]]))


def test_a_known_interferer_costs_little():
    channels, towards = clusters(4), np.exp(2j * np.pi * 0.5 * np.arange(6))
    clean = received(channels)
    jam = complex_normal(np.random.default_rng(3), *clean.received.shape[:-1], 1) * towards
    covariance = np.outer(towards, towards.conj()) + NOISE_VAR * np.eye(6)
    jammed = GridObservation(clean.received + jam, clean.pilots)
    details = jaxmc.estimate_details(jammed, noise_cov=covariance)
    assert error_db(details.estimate, channels) < -15
    assert abs(honesty_db(details, channels)) < 3


def test_a_wide_band_with_a_gap_is_solved_in_blocks():
    shape = 8, 601, 2, 4
    channels, numbers = clusters(1, shape=shape), np.delete(np.arange(601), 300)
    observation = received(channels[:, :, numbers], pattern(shape=shape)[:, numbers])
    details = jaxmc.estimate_details(observation, "gaussian", wideband=jaxmc.Band(numbers))
    errors = (np.abs(details.estimate - channels[:, :, numbers]) ** 2).mean(axis=(0, 1, 3, 4))
    assert 10 * np.log10(errors.reshape(25, -1).mean(axis=1).max()) < -18
    assert abs(honesty_db(details, channels[:, :, numbers])) < 2


def test_a_few_paths_on_a_grid_reach_the_bound():
    scenario = jaxmc.Scenario(
        6, 4, 2, 1, 20, snapshots=8, doppler=0.02, subcarriers=48, delay_spread=0.02
    )
    paths = jaxmc.simulate_paths(jax.random.key(0), scenario, 12)
    channels = np.asarray(jaxmc.simulate(jax.random.key(0), scenario, 12)[0])
    observation = received(channels)
    details = jaxmc.estimate_details(observation, tx_shape=4)
    excess = jaxmc.nmse_db(details.estimate, channels, wideband=True, time_varying=True)
    assert (excess - jaxmc.cramer_rao_bound_db(paths, observation, 6, 4)).mean() < 1.5


@pytest.mark.parametrize("subcarriers", [1, 64])
def test_a_series_is_predicted_with_an_error_that_grows(subcarriers):
    channels = clusters(3, shape=(12, subcarriers, 6, 2), doppler=0.03)
    channels = channels if subcarriers > 1 else channels[:, :, 0]
    values = channels + 0.1 * complex_normal(np.random.default_rng(0), *channels.shape)
    mask = np.ones(channels.shape[1:], bool)
    mask[9:] = False
    details = jaxmc.estimate_details(
        jaxmc.Observation(values, mask, 0.01),
        "gaussian",
        wideband=subcarriers > 1,
        time_varying=True,
    )
    held = error_db(np.repeat(values[:, 8:9], 3, axis=1), channels[:, 9:])
    assert error_db(details.estimate[:, 9:], channels[:, 9:]) < held - 4
    assert abs(honesty_db(details, channels)) < 3
    assert (np.diff(np.asarray(details.error_var).reshape(3, 12, -1).mean((0, 2))[8:]) > 0).all()


def test_the_pure_estimator_agrees_under_jit_and_has_a_gradient(double):
    shape = 2, 12, 2, 2
    channels = clusters(1, shape=shape)
    pilots = pattern(shape=(8, 12, 2, 2))[[1, 6]]
    observation, method = received(channels, pilots), jaxmc.estimator("gaussian")

    def loss(values):
        error = method(observation._replace(received=values)) - channels
        return jnp.vdot(error, error).real

    values, change = observation.received, complex_normal(np.random.default_rng(0), 1, *shape[:3])
    traced, gradient = jax.jit(jax.value_and_grad(loss))(values)
    assert float(traced) == pytest.approx(float(loss(values)), rel=1e-6)
    difference = (loss(values + 1e-6 * change) - loss(values - 1e-6 * change)) / 2e-6
    assert float((gradient * change).sum().real) == pytest.approx(float(difference), rel=0.01)


def test_a_site_learned_from_slots_helps_there_and_does_no_harm_elsewhere(tmp_path):
    site = jaxmc.learn_site(received(clusters(40, seed=5), noise_var=1.0))
    jaxmc.save_model(site, tmp_path / "site.npz")
    here = clusters(6)
    elsewhere = here[..., ::-1, :] * np.exp(-2j * np.pi * 0.04 * np.arange(48))[:, None, None]
    for channels, gain_db, most_db in (here, 0.25, -12.7), (elsewhere, -0.2, 0):
        observation = received(channels, pattern("kronecker"), noise_var=1.0)
        helped = jaxmc.estimate(observation, tmp_path / "site.npz")
        assert error_db(helped, channels) < most_db
        assert (
            error_db(helped, channels) < error_db(jaxmc.estimate(observation), channels) - gain_db
        )


def test_independent_ports_are_estimated_one_by_one():
    users = np.asarray(jaxmc.simulate(jax.random.key(0), jaxmc.Scenario(32, 1, 2, 16, 20), 12)[0])
    channels = users.reshape(2, 6, 32).swapaxes(1, 2)
    rng = np.random.default_rng(0)
    values, mask = channels + 0.05 * complex_normal(rng, 2, 32, 6), rng.random((2, 32, 6)) < 0.6
    ports = AntennaArray.independent(6)
    observation = jaxmc.Observation(values, mask, 0.0025)
    details = jaxmc.estimate_details(observation, "gridless", tx_shape=ports)
    columns = (part.swapaxes(1, 2)[..., None] for part in (values, mask))
    apart = jaxmc.estimate(jaxmc.Observation(*columns, 0.0025), "gridless")[..., 0].swapaxes(1, 2)
    np.testing.assert_array_equal(details.estimate, apart)
    assert error_db(details.estimate, channels) < -24
    assert abs(honesty_db(details, channels)) < 3
    assert details.predicted_nmse_db.shape == (2,)
    assert details.paths.found.shape == (2, 6)
    pure = jaxmc.estimator("gridless", tx_shape=ports)(observation)
    assert relative_error(pure, apart) < 1e-4


@pytest.mark.parametrize("method", ["auto", "fast"])
def test_error_var_restates_the_predicted_nmse(small, method):
    channels, observation = small
    details = jaxmc.estimate_details(observation, method)
    power = (np.abs(channels) ** 2).mean(axis=(1, 2), keepdims=True)
    stated = 10 * np.log10(details.error_var / power)
    np.testing.assert_allclose(stated[:, 0, 0], details.predicted_nmse_db, atol=0.5)
    assert jaxmc.estimate_details(observation, "ls").error_var is None
