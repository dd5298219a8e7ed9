import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import arrays_in, relative_error, slow

import jaxmc
from jaxmc.learning.archive import FORMAT, read_archive
from jaxmc.learning.checkpoint import Origin
from jaxmc.learning.examples import TRAINING, VALIDATION, sources_of
from jaxmc.learning.loop import _recorded
from jaxmc.learning.recipe import Recipe
from jaxmc.learning.start import recipe_and_start

SAMPLES = Path(__file__).parents[1] / "data/format1"
TINY = {"rx": 16, "tx": 16, "pilots": 128, "snr_db": 20, "layers": 5, "steps": 24, "validation": 8}
LIGHT = {"kind": "adaptive", "layers": 2, "width": 8, "rank": 4, "context": "light"}
LIGHT |= {"alternating": True, "staggered": True}


@pytest.fixture(scope="module")
def trained():
    return jaxmc.train(**TINY)


def assert_same_weights(first, second):
    jax.tree.map(np.testing.assert_array_equal, first.weights, second.weights)


def interrupt_at(step):
    def progress(done, *_):
        if done == step:
            raise KeyboardInterrupt

    return progress


def resume(out, **options):
    steps = []
    return jaxmc.train(out=out, progress=lambda done, *_: steps.append(done), **options), steps


def test_training_helps_on_unseen_draws(small, trained):
    before, after = (
        jaxmc.nmse_db(method(small[1]), small[0]).mean()
        for method in (jaxmc.ADMM(iterations=5), trained)
    )
    assert after < before - 3
    assert [entry["step"] for entry in trained.history] == list(range(0, 25, 2))


@pytest.mark.slow
def test_rematerialisation_changes_only_rounding(trained):
    found = jaxmc.train(**TINY, remat=True).history[-1]["validation_nmse_db"]
    assert found == pytest.approx(trained.history[-1]["validation_nmse_db"], abs=0.05)


def test_training_says_when_the_rank_was_too_small():
    with pytest.warns(UserWarning, match="Rank 1 was too small to be exact"):
        model = jaxmc.train(**TINY | {"rank": 1, "steps": 2})
    assert model.history[-1]["rank_too_small"] == 1


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, trained):
    out = tmp_path / "model.npz"
    with pytest.raises(KeyboardInterrupt):
        jaxmc.train(out=out, progress=interrupt_at(11), **TINY)
    assert not out.exists()
    with pytest.raises(ValueError, match="other seed"):
        jaxmc.train(out=out, **TINY, seed=1)
    resumed, steps = resume(out, **TINY)
    assert steps[0] >= 11
    assert_same_weights(resumed, trained)
    assert resumed.history == trained.history
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]


def test_a_model_file_round_trips_with_its_recipe(tmp_path, small, trained):
    path = tmp_path / "no suffix"
    jaxmc.save_model(trained, path)
    loaded = jaxmc.load_model(path)
    assert_same_weights(loaded, trained)
    assert (loaded.recipe["pilots"], loaded.history) == (128, trained.history)
    assert relative_error(jaxmc.estimate(small[1], path), trained(small[1])) < 1e-5


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("format1", "unrolled"),
        ("format1", "adaptive"),
        ("format2", "unrolled"),
        ("format3", "adaptive-light"),
        ("format3", "adaptive-deep"),
        ("format4", "schedule"),
        ("format5", "schedule"),
    ],
)
def test_stored_models_give_the_estimates_that_they_gave(folder, name):
    stored = arrays_in(SAMPLES.with_name(folder) / "estimates.npz")
    model = jaxmc.load_model(SAMPLES.with_name(folder) / f"{name}.npz")
    assert model.recipe["kind"] == name.split("-")[0]
    found = model(jaxmc.Observation(stored["values"], stored["mask"], 0.01))
    assert relative_error(found, stored[name]) < 1e-4


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_a_stored_checkpoint_resumes_even_if_interrupted_again(tmp_path, folder):
    samples, out = SAMPLES.with_name(folder), tmp_path / "m"
    (tmp_path / "m.checkpoint").write_bytes((samples / "step12.ckpt").read_bytes())
    with pytest.raises(KeyboardInterrupt):
        jaxmc.train(out=out, progress=interrupt_at(16), **TINY)
    resumed, steps = resume(out, **TINY)
    assert steps[0] == 17
    expected = jaxmc.load_model(samples / "unrolled.npz")
    assert resumed.history[-1] == pytest.approx(expected.history[-1], abs=0.05)
    assert jaxmc.load_model(out).weights.keys() == expected.weights.keys()


@pytest.mark.parametrize("folder", ["format4", "format5"])
def test_a_stored_checkpoint_of_a_schedule_resumes(tmp_path, folder):
    samples = SAMPLES.with_name(folder)
    (tmp_path / "m.checkpoint").write_bytes((samples / "step12.ckpt").read_bytes())
    resumed, steps = resume(tmp_path / "m", kind="schedule", **TINY)
    assert steps[0] == 13
    expected = jaxmc.load_model(samples / "schedule.npz")
    assert resumed.history[-1] == pytest.approx(expected.history[-1], abs=0.05)
    assert resumed.history[-1]["validation_nmse_db"] < resumed.history[0]["validation_nmse_db"] - 2


@pytest.mark.slow
def test_a_stored_checkpoint_of_format_3_resumes(tmp_path):
    samples = SAMPLES.with_name("format3")
    (tmp_path / "m.checkpoint").write_bytes((samples / "step12.ckpt").read_bytes())
    with pytest.warns(UserWarning, match="Rank 4"):
        resumed, steps = resume(tmp_path / "m", **TINY | LIGHT)
    assert steps[0] == 13
    expected = jaxmc.load_model(samples / "adaptive-light.npz")
    assert resumed.history[-1] == pytest.approx(expected.history[-1], abs=0.05)


@pytest.mark.parametrize("start", ["unrolled", slow("fast")])
def test_a_fine_tuning_of_a_model_since_replaced_resumes(tmp_path, start):
    (tmp_path / "m.checkpoint").write_bytes((SAMPLES / f"from_{start}.ckpt").read_bytes())
    options = {key: x for key, x in TINY.items() if key != "layers"}
    resumed, steps = resume(tmp_path / "m", start=start, **options)
    assert steps[0] == 13
    expected = json.loads((SAMPLES / "fine_tuned.json").read_text())[start]
    assert resumed.history[-1]["validation_nmse_db"] == pytest.approx(expected, abs=0.05)


def test_options_that_change_the_start_are_refused():
    with pytest.raises(ValueError, match="has layers = 3"):
        recipe_and_start(None, {"start": "fast", "layers": 5}, None)
    assert recipe_and_start(None, {"start": "fast"}, None)[1] is jaxmc.load_model("fast")


def test_a_checkpoint_knows_the_ranges_of_a_start_since_replaced():
    origin = Origin.of(SAMPLES / "from_unrolled.ckpt")
    found = recipe_and_start(None, {"start": "unrolled"}, origin)[1]._architecture
    assert (found.snr_db, found.sampling) == ((0, 30), (0.0732421875, 0.48828125))


@pytest.mark.parametrize(
    "stored",
    [SAMPLES / "unrolled.npz", SAMPLES / "adaptive.npz", "constant", "wideband", "fast"],
)
def test_a_model_of_any_format_is_saved_in_the_newest(tmp_path, stored):
    jaxmc.save_model(model := jaxmc.load_model(stored), tmp_path / "m")
    again = jaxmc.load_model(tmp_path / "m")
    assert read_archive(tmp_path / "m", "model")[0]["format"] == FORMAT
    assert (again._architecture, again.recipe) == (model._architecture, model.recipe)
    assert_same_weights(again, model)


def test_a_format_1_model_can_be_fine_tuned(tmp_path):
    start = jaxmc.load_model(SAMPLES / "unrolled.npz")
    jaxmc.train(start=SAMPLES / "unrolled.npz", out=tmp_path / "m", **TINY)
    tuned = jaxmc.load_model(tmp_path / "m")
    losses = [entry["validation_nmse_db"] for entry in tuned.history]
    assert losses[0] == pytest.approx(start.history[-1]["validation_nmse_db"], abs=0.05)
    assert min(losses) < losses[0]
    assert tuned.weights.keys() == start.weights.keys()


def test_the_advice_after_a_divergence_works(tmp_path, trained):
    with pytest.raises(ValueError, match="Lower learning_rate"):
        jaxmc.train(start=SAMPLES / "unrolled.npz", out=tmp_path / "m", learning_rate=1e4, **TINY)
    jaxmc.train(start=SAMPLES / "unrolled.npz", out=tmp_path / "m", learning_rate=0.1, **TINY)
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_an_array_of_channels_trains_as_its_file_does(tmp_path, small):
    np.save(tmp_path / "h.npy", small[0])
    (from_file,) = sources_of(Recipe(channels=tmp_path / "h.npy"))
    (from_array,) = sources_of(Recipe(channels=small[0].reshape(2, 3, 16, 16)))
    assert from_array.fingerprint() == from_file.fingerprint()
    for bad in np.ones(4), np.full((3, 4, 4), np.nan), object():
        with pytest.raises(ValueError, match="channels"):
            jaxmc.train(channels=bad)


@pytest.mark.slow
def test_a_users_loss_is_what_is_minimised(tmp_path, small):
    def distance_from_half(estimates, channels):
        return jaxmc.nmse_db(estimates, channels / 2)

    options = TINY | {"channels": small[0], "out": tmp_path / "m", "steps": 60}
    with pytest.raises(KeyboardInterrupt):
        jaxmc.train(loss=distance_from_half, progress=interrupt_at(5), **options)
    for other in None, jaxmc.nmse_db:
        with pytest.raises(ValueError, match="other loss"):
            jaxmc.train(loss=other, **options)
    model = jaxmc.train(loss=distance_from_half, **options)
    assert np.linalg.norm(model(small[1])) / np.linalg.norm(small[0]) == pytest.approx(0.5, abs=0.1)
    assert jaxmc.load_model(tmp_path / "m").recipe["loss"] == "distance_from_half"


@pytest.mark.parametrize("loss", ["mse", lambda a, b: abs(a - b), lambda a, b: (a - b).sum((1, 2))])
def test_a_loss_of_another_form_is_refused(loss):
    with pytest.raises(ValueError, match="one real figure for each channel"):
        jaxmc.train(loss=loss, **TINY)


def test_a_row_of_arrays_can_have_a_link_of_its_own():
    own = {"model": "paths", "pilots": 32, "snr_db": 40}
    recipe = Recipe(model="mixed", sampling=0.25, snr_db=0, arrays=[[8, 8, 1], [8, 8, 3, own]])
    found = [(s.scenario.model, s.sampling, s.snr_db, s.weight) for s in sources_of(recipe)]
    assert found == [("mixed", (0.25, 0.25), (0, 0), 1), ("paths", (0.5, 0.5), (40, 40), 3)]
    assert recipe.architecture().snr_db == (0, 40)


@pytest.mark.slow
def test_a_trained_constant_is_ahead_of_its_start_at_both_ends():
    link = {"rx": 16, "tx": 16, "pilots": 100, "snr_db": [0, 30]}
    model = jaxmc.train(kind="constant", steps=48, **link)
    rows = jaxmc.evaluate({"start": "paper-20", "end": model}, realizations=40, **link).rows
    errors = {(row["method"], row["snr_db"]): row["nmse_db"] for row in rows}
    assert errors["end", 0] < errors["start", 0] - 1
    assert errors["end", 30] < errors["start", 30]


def edited(change):
    def write(path):
        arrays = arrays_in(SAMPLES / "unrolled.npz")
        header = json.loads(arrays.pop("header").tobytes())
        change(header, arrays)
        np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    return write


DAMAGE = {
    "Cannot load the model": lambda p: p.write_bytes((SAMPLES / "unrolled.npz").read_bytes()[:700]),
    "Cannot load": lambda p: p.write_bytes(pickle.dumps({"weights": 1})),
    "not a jaxmc model": lambda p: np.savez(p, x=np.ones(3)),
    "holds a checkpoint": lambda p: p.write_bytes((SAMPLES / "step12.ckpt").read_bytes()),
    "Upgrade jaxmc": edited(lambda h, a: h.update(format=FORMAT + 1)),
    "lacks 'architecture'": edited(lambda h, a: h.pop("architecture")),
    "layers must be at most": edited(lambda h, a: h["architecture"].update(layers=10**9)),
    "in place of": edited(lambda h, a: h["architecture"].update(layers=6)),
    "is missing": edited(lambda h, a: a.pop("shared")),
    "not finite": edited(lambda h, a: a["shared"].fill(np.nan)),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_damaged_model_is_refused(tmp_path, cause):
    DAMAGE[cause](tmp_path / "model.npz")
    with pytest.raises(ValueError, match=cause):
        jaxmc.load_model(tmp_path / "model.npz")


def test_a_users_channels_are_scaled_and_split(tmp_path, small):
    np.save(tmp_path / "h.npy", np.concatenate([1e-9 * small[0], 0 * small[0][:1]]))
    (source,) = sources_of(Recipe(channels=tmp_path / "h.npy"))
    training, validation = source.channels[TRAINING], source.channels[VALIDATION]
    assert (len(training), len(validation)) == (5, 1)
    assert not any(np.array_equal(channel, validation[0]) for channel in training)
    np.testing.assert_allclose(np.mean(np.abs(training) ** 2, axis=(1, 2)), 1, rtol=1e-5)


@pytest.mark.slow
def test_fine_tuning_starts_from_a_shipped_model_and_improves_it(tmp_path):
    scenario = jaxmc.Scenario(16, 16, 1, 128, 20)
    np.save(tmp_path / "h.npy", jaxmc.simulate(jax.random.key(0), scenario, 60)[0])
    options = {"channels": tmp_path / "h.npy", "pilots": 128, "snr_db": 35, "validation": 12}
    tuned = jaxmc.train(start="fast", steps=60, **options)
    losses = [entry["validation_nmse_db"] for entry in tuned.history]
    assert min(losses) + 0.1 < losses[0] < -20
    assert (tuned.recipe["kind"], tuned.recipe["channels"]) == ("adaptive", "h.npy")
    with pytest.raises(ValueError, match="fine-tuning keeps"):
        jaxmc.train(start="fast", layers=9, **options)


@pytest.mark.parametrize(
    "stage",
    ["constant", "paper-tuned", "adaptive"]
    + [f"{name}-2" for name in ("unrolled", "schedule", "fast", "scattered", "wideband")],
)
def test_shipped_models_were_made_by_their_recipes(stage):
    name = stage.removesuffix("-2")
    recipe = Recipe.load(Path(__file__).parents[2] / "training" / f"{stage}.toml", {})
    expected = _recorded(recipe)
    if name in ("fast", "scattered", "wideband"):  # they name their first stage as the model
        expected["start"] = expected["start"].removesuffix("-1.npz")
    assert jaxmc.load_model(name).recipe == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_options_override_a_recipe_file(tmp_path, encoding):
    path = tmp_path / "recipe.toml"
    path.write_bytes('layers = 3\r\nsampling = [0.1, 0.5]\r\ntx = "4x4"\r\n'.encode(encoding))
    recipe = Recipe.load(path, {"pilots": 512})
    assert (recipe.layers, recipe.architecture().sampling) == (3, (0.5, 0.5))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("layer = 3", "Unknown recipe key 'layer'"),
        ("layers = ", "not TOML"),
        ("steps = 0", "steps"),
        ("pilots = 5000", "exceed"),
        ("sampling = 1.5", "sampling"),
        ('snr_db = "high"', "snr_db"),
        ("arrays = [[8, 8]]", "rx, tx, weight"),
        ("arrays = [[8, 8, 1, {steps = 2}]]", "may end in a table"),
        ("learning_rate = -1", "learning_rate"),
        ("learning_rate = [1, 2]", "learning_rate"),
        ('k_factor_db = "x"', "k_factor_db"),
        ('kind = "deep"', "kind"),
        ('kind = "adaptive"\ncontext = "wide"', "context must be"),
        ('kind = "adaptive"\nstaggered = "yes"', "staggered must be true or false"),
        ("alternating = true", "for adaptive models"),
        ('channels = "absent.npy"', "absent.npy"),
    ],
)
def test_a_bad_recipe_is_refused(tmp_path, text, cause):
    (tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        jaxmc.train(tmp_path / "recipe.toml")
