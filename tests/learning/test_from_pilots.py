"""Training with no true channels."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc.api import train as front
from jaxmc.api.batch import CheckedBatch
from jaxmc.learning.examples import TRAINING, VALIDATION
from jaxmc.learning.pilot_loss import judged
from jaxmc.learning.recipe import Recipe
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.observation import through_beams
from jaxmc.link.problem import problem_of

KEY = jax.random.key(3)


def drawn(count, **link):
    return jax.tree.map(np.asarray, jaxmc.simulate(KEY, jaxmc.Scenario(**link), count))


@pytest.fixture
def auto_finds(monkeypatch):
    """In place of `auto`, which is slow to compile: a noise at this share of the pilots' power."""

    def set_share(share=None):
        def details(given, **_):
            noise_var = given.noise_var if share is None else np.full(len(given.mask), share)
            return SimpleNamespace(noise_var=noise_var.reshape(len(noise_var), -1).mean(axis=1))

        monkeypatch.setattr(front, "estimate_details", details)

    set_share()
    return set_share


def test_the_judged_error_is_the_true_one_on_average():
    channels, pilots = drawn(400, rx=8, tx=8, pilots=30, snr_db=0, model="gaussian")
    geometry = CheckedBatch(pilots, Link()).geometry

    def one(key, channel, observation):
        def solve(shown):
            return (estimate := 0.8 * shown.values + 0.3 * channel), estimate[None]

        estimate, errors, noise = judged(solve, key, observation, geometry)
        power = observation.noise_var / noise
        return (errors[0] - noise) * power, jnp.mean(jnp.abs(estimate - channel) ** 2)

    found, true = jax.jit(jax.vmap(one))(jax.random.split(KEY, 400), channels, pilots)
    assert float(found.mean()) == pytest.approx(float(true.mean()), rel=0.15)


@pytest.mark.parametrize("kind", ["sweep", "before combining", "paired", "slot"])
def test_a_model_that_copies_its_pilots_gains_nothing_by_their_noise(kind):
    if kind == "slot":
        pilots = drawn(200, rx=2, blocks=4, snapshots=1, pilot_symbols=[0], snr_db=-40)[1]
    else:
        ends = (jaxmc.codebook("random", 6, 5, key=key) for key in jax.random.split(KEY))
        flags = {"paired": kind == "paired", "noise_before_combining": kind == "before combining"}
        pilots = jaxmc.observe_beams(KEY, np.zeros((200, 6, 6)), *ends, 0, **flags)
    batch = CheckedBatch(pilots, Link())

    def one(key, observation):
        def solve(shown):
            problem = problem_of(shown, batch.geometry)[0]
            estimate = batch.geometry.as_channel(problem.sensing.adjoint(problem.values)) / 2
            return jnp.abs(through_beams(estimate, observation)).max(), estimate[None]

        size, errors, noise = judged(solve, key, observation, batch.geometry)
        return size, errors[0] / noise

    sizes, ratios = jax.jit(jax.vmap(one))(
        jax.random.split(KEY, 200), batch.take_scaled(np.arange(200))
    )
    assert sizes.min() > 0 and ratios.mean() > 1.05  # zero would score 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "options"),
    [
        ({"rx": 8, "tx": 8, "pilots": 32}, {"kind": "adaptive", "width": 4, "context": False}),
        ({"rx": 8, "tx": 8, "rx_beams": 6, "tx_beams": 6}, {"kind": "lista"}),
        ({"rx": 2, "blocks": 2, "snapshots": 1, "pilot_symbols": [0]}, {"kind": "lista"}),
    ],
    ids=["entries", "beams", "slot"],
)
@pytest.mark.usefixtures("auto_finds")
def test_pilots_alone_improve_the_estimates_of_unseen_channels(link, options):
    channels, pilots = drawn(80, **link, snr_db=0 if "blocks" in link else 10)
    seen, unseen = (jax.tree.map(lambda x, own=own: x[own], pilots) for own in np.s_[:60, 60:])
    options, steps = options | {"layers": 2}, 200 if "rx_beams" in link else 36
    model = jaxmc.train(observation=seen, **options, steps=steps, validation=8, learning_rate=0.05)
    before, after = (
        np.mean(np.abs(method(unseen) - channels[60:]) ** 2)
        for method in (jaxmc.untrained(**options), model)
    )
    assert after < 0.9 * before


@pytest.mark.slow
@pytest.mark.usefixtures("auto_finds")
def test_the_command_trains_from_a_file_as_python_does_from_its_pilots(command):
    command("simulate --rx 8 --tx 8 --pilots 32 --snr-db 10 --realizations 10 --out pilots.mat")
    line = "train --pilots-file pilots.mat --kind lamp --layers 2 --steps 3 --validation 2"
    status, output, _ = command(f"{line} --out model.npz")
    assert status == 0 and "error on pilots" in output
    options = {"kind": "lamp", "layers": 2, "steps": 3, "validation": 2}
    model = jaxmc.train(observation=jaxmc.read_observation("pilots.mat"), **options)
    assert jaxmc.load_model("model.npz").history == model.history
    assert command(f"{line} --out pilots.mat")[0] == 2


@pytest.mark.parametrize("factor", [None, 0, 0.1, 1])
def test_the_noise_is_the_one_that_the_default_finds(auto_finds, factor):
    pilots = drawn(10, rx=8, tx=8, pilots=32, snr_db=10)[1]
    power = (np.abs(pilots.values) ** 2).sum(axis=(1, 2)) / 32
    auto_finds(0.2)
    stated = pilots._replace(noise_var=None if factor is None else factor * 0.2 * power)
    (source,) = front._sources(Recipe(observation=stated))
    assert [len(source.channels[stream].values) for stream in (TRAINING, VALIDATION)] == [8, 2]
    np.testing.assert_allclose(source.channels[TRAINING].noise_var, 0.2, rtol=1e-4)
    assert any("auto finds" in note for note in source.notes) == (factor != 1)


def test_slips_are_refused_and_pilots_as_channels_name_the_way(small, tmp_path):
    channels, pilots = small
    np.savez(file := tmp_path / "pilots.npz", values=pilots.values, mask=pilots.mask)
    for given in pilots, pilots.values, np.where(pilots.mask, pilots.values, np.nan), file:
        with pytest.raises(ValueError, match="give them as observation"):
            jaxmc.train(channels=given)
    slips = {
        "Leave snr_db out": {"snr_db": 10},
        "Leave channels out": {"channels": channels},
        "loss needs true channels": {"loss": jaxmc.nmse_db},
        "Expected an Observation": {"observation": channels},
        "at least 2": {"observation": jax.tree.map(lambda part: part[0], pilots)},
    }
    for message, options in slips.items():
        with pytest.raises(ValueError, match=message):
            jaxmc.train(**{"observation": pilots} | options)
