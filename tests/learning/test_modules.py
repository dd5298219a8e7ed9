"""A user's own Flax module, LISTA and LAMP, and the maps that they are written on."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import relative_error

import jaxmc
from jaxmc.estimators.networks.sparse_coding import LISTA

SAMPLES = Path(__file__).parents[1] / "data/format5"
LINK = {"rx": 16, "tx": 16, "pilots": 128, "snr_db": 20}
TINY = LINK | {"steps": 24, "validation": 4, "learning_rate": 0.1}


class Gain(nnx.Module):
    """Two layers, with every sort of state."""

    def __init__(self, seed=0, power=1):
        self.header = nnx.Param(jnp.array([3 + 1j, 0.3j], jnp.complex64))
        self.fixed = nnx.BatchStat(1 + jax.random.uniform(jax.random.key(seed), ()))
        self.dropout, self.power = nnx.Dropout(1e-9, rngs=nnx.Rngs(0)), power

    def __call__(self, observation):
        values = self.dropout(observation.values) * self.fixed[...] ** self.power
        return [gain * values for gain in self.header[...]]


@pytest.fixture(scope="module")
def trained():
    return jaxmc.train(Gain(), **TINY | {"steps": 150})


def test_every_layer_of_a_module_learns_and_evaluate_draws_them(trained):
    gains = trained.module.header[...] * trained.module.fixed[...]
    np.testing.assert_allclose(gains, 1, atol=0.2)
    assert trained.module.fixed[...] == Gain().fixed[...]
    (row,) = jaxmc.evaluate({"mine": trained}, **LINK, realizations=6).rows
    assert row["nmse_db_by_iteration"] == pytest.approx([-3, row["nmse_db"]], abs=0.4)


def test_a_module_is_stored_without_its_code_and_serves_at_any_scale(small, trained, tmp_path):
    jaxmc.save_model(trained, path := tmp_path / "own.npz")
    loaded, (values, mask, noise_var) = jaxmc.load_model(path, like=Gain(seed=1)), small[1]
    faint = jaxmc.Observation(np.where(mask, 1e-6 * values, np.nan), mask, 1e-12 * noise_var)
    assert relative_error(1e6 * loaded(faint), jaxmc.estimate(small[1], trained)) < 1e-5
    assert loaded.history == trained.history
    with pytest.raises(ValueError, match="like=module"):
        jaxmc.estimate(small[1], path)
    with pytest.raises(ValueError, match="do not fit this LISTA"):
        jaxmc.load_model(path, like=LISTA(2))
    jaxmc.plot_loss(loaded, tmp_path / "loss.svg")
    assert "<svg" in (tmp_path / "loss.svg").read_text()


@pytest.mark.slow
def test_a_module_resumes_unless_its_code_changed_and_can_be_fine_tuned(trained, tmp_path):
    def stop(done, *_):
        if done == 20:
            raise KeyboardInterrupt

    options = TINY | {"steps": 150, "out": tmp_path / "own.npz"}
    with pytest.raises(KeyboardInterrupt):
        jaxmc.train(Gain(), **options, progress=stop)
    with pytest.raises(ValueError, match="other module code"):
        jaxmc.train(Gain(power=2), **options)
    resumed = jaxmc.train(Gain(), **options)
    jax.tree.map(np.testing.assert_array_equal, resumed.weights, trained.weights)
    tuned = jaxmc.train(Gain(), **TINY | {"steps": 1}, start=options["out"])
    assert tuned.history[0]["validation_loss"] == min(x["validation_loss"] for x in trained.history)


class Transposing(Gain):
    def __call__(self, observation):
        return observation.values[:3]


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        (Gain, {}, "an instance of a Flax NNX module"),
        (nnx.Dropout(0.1), {}, "nothing to train"),
        (Gain(), {"layers": 3}, "layers is for the built-in kinds"),
        (None, {"kind": "module"}, r"train\(module"),
        (None, {"layer_weight": -1}, "layer_weight"),
        (Transposing(), {}, r"of shape \(16, 16\).*It gave \(3, 16\)"),
    ],
)
def test_what_cannot_be_trained_is_refused(module, options, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.train(module, **TINY, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lista", "lamp"])
def test_a_sparse_coder_learns_and_is_the_module_that_users_see(small, kind, tmp_path):
    jaxmc.train(kind=kind, layers=4, **TINY, out=tmp_path / "coder.npz")
    model = jaxmc.load_model(tmp_path / "coder.npz")
    before, after = jaxmc.untrained(kind, layers=4)(small[1]), model(small[1])
    assert jaxmc.nmse_db(after, small[0]).mean() < min(jaxmc.nmse_db(before, small[0]).mean(), -12)
    values, mask = small[1].values[0], small[1].mask[0]
    scale = np.sqrt(np.mean(np.abs(values[mask]) ** 2))
    layers = model.module(jaxmc.Observation(values / scale, mask))
    assert layers.shape == (4, 16, 16) and relative_error(scale * layers[-1], after[0]) < 1e-4


@pytest.mark.parametrize(
    "link",
    [{"rx": 4, "tx": 6, "rx_beams": 3, "tx_beams": 4}, {"rx": 2, "blocks": 1, "streams": 2}],
    ids=["beams", "slot"],
)
def test_the_linear_model_explains_the_pilots_and_has_its_adjoints(link):
    drawn = jaxmc.simulate(jax.random.key(0), jaxmc.Scenario(**link, snr_db=np.inf), 1)
    channel, observation = jax.tree.map(lambda x: x[0], drawn)

    @jax.jit
    def pairs(channel, observation):
        model = jaxmc.linear_model(observation, oversampling=2)
        matrix = channel.reshape(-1, channel.shape[-1])
        inner = jnp.vdot(model.adjoint(model.values), matrix), jnp.vdot(model.values, model.values)
        again = model.as_channel(model.from_beams(model.to_beams(matrix)))
        return (model.forward(matrix), model.values), inner, (again, channel)

    assert max(relative_error(*pair) for pair in pairs(channel, observation)) < 1e-4
    with pytest.raises(ValueError, match="one channel"):
        jaxmc.linear_model(drawn[1])


@pytest.mark.parametrize("name", ["lista", "lamp", "module"])
def test_stored_modules_give_the_estimates_that_they_gave(name):
    model = jaxmc.load_model(SAMPLES / f"{name}.npz", like=Gain(1) if name == "module" else None)
    with np.load(SAMPLES / "module_estimates.npz") as stored:
        found = model(jaxmc.Observation(stored["values"], stored["mask"], 0.01))
        assert relative_error(found, stored[name]) < 1e-4
