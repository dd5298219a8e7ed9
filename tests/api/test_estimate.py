import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import relative_error, slow

import jaxmc
from jaxmc import Observation
from jaxmc.runtime.chunks import map_chunks

SCALE_FREE = ["auto", "gridless", "adaptive", "fast"]
METHODS = [*SCALE_FREE, "paper", "unrolled", "svt", "svt-tuned", "omp", "vamp", "tssr"]


@pytest.mark.parametrize("method", METHODS)
def test_awkward_observations_give_finite_estimates(small, method):
    values, mask = small[0].copy(), small[1].mask.copy()
    mask[0, 3], mask[0, :, 5:9] = False, False
    mask[1] = True
    values[2] = 0
    mask[3] = np.arange(256).reshape(16, 16) == 17
    values[4] = 1
    for noise_var in 0.0, 0.01:
        found = np.asarray(jaxmc.estimate(Observation(values, mask, noise_var), method))
        assert np.isfinite(found).all()
        assert not found[2].any()
        assert relative_error(found[1], values[1]) < 0.3


@pytest.mark.parametrize("method", METHODS)
def test_entries_outside_the_mask_never_matter(small, method):
    values, mask, noise_var = small[1]
    spoilt = Observation(np.where(mask, values, np.nan), mask, noise_var)
    np.testing.assert_array_equal(jaxmc.estimate(spoilt, method), jaxmc.estimate(small[1], method))


@pytest.mark.parametrize("method", METHODS)
def test_snr_pilots_and_batch_size_do_not_recompile(small, compilations, method):
    others = [
        jax.tree.map(np.asarray, jaxmc.observe(jax.random.key(1), small[0][chosen], pilots, snr_db))
        for chosen, pilots, snr_db in [([0], 70, 5.0), (np.arange(19) % 6, 200, 33.0)]
    ]
    jaxmc.estimate(small[1], method)
    if method in ("auto", "gridless"):  # they compile a stage when a channel first needs it
        for observation in others:
            jaxmc.estimate(jax.tree.map(lambda part: part[::-1], observation), method)
        others += [jax.tree.map(lambda part: part[:1], each) for each in others]
    compilations.clear()
    for observation in others:
        jaxmc.estimate(observation, method)
    assert not compilations


def test_the_recompilation_check_can_fail(compilations):
    jax.jit(lambda x: x + 1)(np.ones(3))
    assert compilations


@pytest.mark.parametrize("method", SCALE_FREE)
def test_each_channel_scales_on_its_own(small, method):
    values, mask, noise_var = small[1]
    factors = np.array([1e-12, 1e12, 3e-7j, -1, 1e-25, 1e25 * np.exp(1j)])
    expected = np.asarray(jaxmc.estimate(small[1], method))
    observation = Observation(values * factors[:, None, None], mask, noise_var * abs(factors) ** 2)
    found = np.asarray(jaxmc.estimate(observation, method)) / factors[:, None, None]
    assert max(map(relative_error, found, expected)) < 1e-3


def test_batch_axes_are_kept_and_chunks_change_nothing(small):
    values, mask, noise_var = small[1]
    flat = jaxmc.estimate(small[1], "paper")
    nested = Observation(values.reshape(2, 3, 16, 16), mask.reshape(2, 3, 16, 16), noise_var[0])
    np.testing.assert_array_equal(jaxmc.estimate(nested, "paper"), flat.reshape(2, 3, 16, 16))
    single = jaxmc.estimate(Observation(values[4], mask[4], noise_var[4]), "paper")
    np.testing.assert_array_equal(single, flat[4])
    assert relative_error(flat, jaxmc.estimator("paper")(small[1])) < 1e-4


def test_the_default_is_auto(small):
    np.testing.assert_array_equal(jaxmc.estimate(small[1]), jaxmc.estimate(small[1], "auto"))


@pytest.mark.parametrize("method", ["auto", "unrolled"])
@pytest.mark.slow
def test_double_precision_is_on_request(small, method):
    single = jaxmc.estimate(small[1], method)
    double = jaxmc.estimate(small[1], method, precision="double")
    assert (single.dtype, double.dtype) == (np.complex64, np.complex128)
    assert relative_error(single, double) < 1e-3


def test_a_named_estimator_works_under_the_users_jit(small):
    found = jax.jit(jaxmc.estimator("fast"))(small[1])
    assert relative_error(found, jaxmc.estimate(small[1], "fast")) < 1e-4


def test_a_users_callable_may_be_plain_numpy_with_state(small):
    gain = [2]

    def method(observation):
        return gain[0] * np.asarray(observation.values)

    np.testing.assert_array_equal(jaxmc.estimate(small[1], method), 2 * small[1].values)
    gain[0] = 3
    np.testing.assert_array_equal(jaxmc.estimate(small[1], method), 3 * small[1].values)
    with pytest.raises(ValueError, match="one matrix for each channel"):
        jaxmc.estimate(small[1], lambda observation: observation.values[0])


def test_threads_may_call_at_once(small):
    methods = ["paper", "fast", "auto"]
    expected = [jaxmc.estimate(small[1], method) for method in methods]
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda m: jaxmc.estimate(small[1], m), methods * 8, timeout=200))
    np.testing.assert_array_equal(found, expected * 8)


@pytest.mark.parametrize("factor", [1e-5, 1e3])
def test_the_literal_admm_warns_when_the_power_is_far_from_one(small, factor):
    values, mask, noise_var = small[1]
    with pytest.warns(UserWarning, match="unit power"):
        jaxmc.estimate(Observation(values * factor, mask, noise_var * factor**2), jaxmc.ADMM())


@pytest.mark.parametrize("name", ["paper-20", "schedule", "constant", slow("paper-tuned")])
def test_the_papers_methods_work_at_any_scale_by_name(small, name):
    channels, (values, mask, noise_var) = small
    literal = jaxmc.ADMM(iterations=20) if name == "paper-20" else jaxmc.load_model(name)
    factors = np.array([1e-12, 1e-5, 0.3, 1, 7, 1e4], np.float32)[:, None, None]
    faded = Observation(values * factors, mask, noise_var * factors.ravel() ** 2)
    found = jaxmc.estimate(faded, name) / factors
    assert relative_error(found, jaxmc.estimate(small[1], name)) < 1e-3
    expected = jaxmc.nmse_db(jaxmc.estimate(small[1], literal), channels).mean()
    assert jaxmc.nmse_db(found, channels).mean() < expected + 0.5


def test_a_channel_without_pilots_is_reported_and_spoils_nothing(small):
    mask = small[1].mask & (np.arange(6) != 2)[:, None, None]
    with pytest.warns(UserWarning, match="1 of 6 channels have nothing observed"):
        details = jaxmc.estimate_details(small[1]._replace(mask=mask))
    assert not details.estimate[2].any()
    assert np.isnan(details.predicted_nmse_db).tolist() == (np.arange(6) == 2).tolist()
    assert relative_error(details.estimate[3:], jaxmc.estimate(small[1])[3:]) < 1e-4


ONES = np.ones((2, 4, 4))
WITH_INF = np.where(np.arange(32).reshape(2, 4, 4) == 22, np.inf, 1)


@pytest.mark.parametrize(
    ("observation", "options", "cause"),
    [
        (ONES, {}, "Expected an Observation"),
        (Observation(np.ones(4), np.ones(4)), {}, r"shape \(..., rx, tx\)"),
        (Observation(ONES, np.ones((4, 5))), {}, "mask has shape"),
        (Observation(ONES, 0 * ONES), {}, "Nothing is observed"),
        (Observation(ONES, ONES / 2), {}, "only 0 and 1"),
        (Observation(WITH_INF, ONES), {}, r"\(1, 1, 2\) is not finite"),
        (Observation(ONES * np.nan, ONES), {}, "not finite"),
        (Observation(ONES * 1e60, ONES), {}, "double precision"),
        (Observation(ONES.astype(str), ONES), {}, "array of numbers"),
        (Observation(ONES, ONES, -1.0), {}, "noise_var must be finite"),
        (Observation(ONES, ONES, np.ones(3)), {}, "one value per channel"),
        (Observation(ONES, ONES), {"method": "paper"}, "needs the noise variance"),
        (Observation(ONES, ONES), {"method": "atuo"}, "Did you mean auto"),
        (Observation(ONES, ONES), {"method": 3}, "a name, a model file or a callable"),
        (Observation(ONES, ONES), {"method": jaxmc.ADMM}, r"pass ADMM\(\)"),
        (Observation(ONES, ONES), {"rx_shape": (2, 3)}, "6 elements"),
        (Observation(ONES, ONES), {"precision": "half"}, "precision"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(compilations, observation, options, cause):
    jaxmc.estimator("auto")
    compilations.clear()
    with pytest.raises(ValueError, match=cause):
        jaxmc.estimate(observation, **options)
    assert not compilations


def test_estimate_under_jit_names_the_alternative(small):
    with pytest.raises(ValueError, match=r"jaxmc\.estimator"):
        jax.jit(jaxmc.estimate)(small[1])


def test_importing_changes_no_global_setting():
    program = """
import os, sys, jax, jax._src.xla_bridge as bridge
before = dict(jax.config.values), dict(os.environ)
import jaxmc
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict(os.environ) == before[1] and "matplotlib" not in sys.modules
assert not bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


@pytest.mark.parametrize("count", [1, 7, 5000])
def test_gathered_results_reach_jax_without_a_copy(count):
    gathered = map_chunks(lambda indices: np.outer(indices, [1, 1j]).astype("c8"), count, 64, 2)
    np.testing.assert_array_equal(gathered, np.outer(np.arange(count), [1, 1j]))
    on_cpu = jax.device_put(gathered, jax.devices("cpu")[0])
    assert on_cpu.unsafe_buffer_pointer() == gathered.ctypes.data


@pytest.mark.slow
def test_a_long_batch_through_beams_is_estimated_as_a_short_one(small):
    keys = jax.random.split(jax.random.key(3), 3)
    beams = [jaxmc.codebook("random", 16, 12, key=key) for key in keys[:2]]
    few = jaxmc.observe_beams(keys[2], small[0], *beams, 20)
    many = few._replace(values=np.concatenate([few.values] * 6), noise_var=np.mean(few.noise_var))
    few, many = jaxmc.estimate_details(few), jaxmc.estimate_details(many)
    assert "paths" in few.route
    np.testing.assert_array_equal(many.route[-6:], few.route)
    assert jaxmc.nmse_db(many.estimate[-6:], few.estimate).max() < -50
    np.testing.assert_allclose(many.predicted_nmse_db[-6:], few.predicted_nmse_db, atol=0.05)


@pytest.mark.slow
def test_a_long_batch_has_the_paths_of_a_short_one(small):
    few = jaxmc.estimate_details(small[1])
    many = jaxmc.estimate_details(jax.tree.map(lambda part: np.concatenate([part] * 6), small[1]))
    np.testing.assert_array_equal(many.route[-6:], few.route)
    np.testing.assert_array_equal(many.paths.found[-6:], few.paths.found)
    for name in "gains", "rx_angles", "tx_angles":
        np.testing.assert_allclose(
            getattr(many.paths, name)[-6:], getattr(few.paths, name), atol=2e-3
        )
