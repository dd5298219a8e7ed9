import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from helpers import arrays_in, relative_error

import jaxmc

INPUTS = next(Path(__file__).parents[1].glob("files/data/**/expected.npz")).parent
LINK = "--rx 16 --tx 16 --pilots 128 --snr-db 20"


@pytest.mark.parametrize("path", sorted((INPUTS / "good").iterdir()), ids=lambda path: path.name)
def test_every_good_file_gives_the_same_estimate(command, path):
    status, _, _ = command("estimate --method paper --noise-var 0.01 --out e.npy", path)
    expected = arrays_in(INPUTS / "expected.npz")
    wanted = jaxmc.estimate(jaxmc.Observation(expected["values"], expected["mask"], 0.01), "paper")
    assert status == 0
    assert relative_error(np.load("e.npy"), wanted if "batch" in path.name else wanted[0]) < 1e-4


@pytest.mark.parametrize("path", sorted((INPUTS / "bad").iterdir()), ids=lambda path: path.name)
def test_every_bad_file_exits_with_one_line(command, path):
    status, _, error = command("estimate --out e.npy", path)
    assert (status, error.count("\n")) == (2, 1)
    assert path.name in error
    assert not Path("e.npy").exists()


def test_simulate_then_estimate(command, small):
    assert command(f"simulate {LINK} --seed 11 --realizations 6 --out p.mat")[0] == 0
    np.testing.assert_allclose(jaxmc.read_observation("p.mat").values, small[1].values, atol=1e-5)
    status, output, _ = command("estimate p.mat --out e.mat --plot e.png")
    assert status == 0
    assert "Noise variance (given): 0.01." in output
    assert "Predicted NMSE: median -" in output
    saved = scipy.io.loadmat("e.mat")
    assert jaxmc.nmse_db(np.moveaxis(saved["estimate"], 2, 0), small[0]).mean() < -25
    assert saved["predicted_nmse_db"].size == 6
    assert Path("e.png").read_bytes().startswith(b"\x89PNG")


def test_a_tensor_keeps_its_axes_and_its_silent_users(command, small):
    values = 1e-8 * small[1].values.reshape(3, 2, 16, 16).transpose(0, 2, 3, 1)
    values[1] = 0
    np.save("t.npy", values)
    status, output, _ = command("estimate t.npy --axes user,rx,tx,tone --snr-db 20 --out e.npz")
    found = arrays_in("e.npz")
    assert status == 0
    assert "2 of 6" in output
    assert not found["estimate"][1].any()
    assert relative_error(1e8 * found["estimate"][2, :, :, 1], small[0][5]) < 0.1
    # This channel is in a fade, so its SNR is not the stated one, and auto finds the true noise.
    assert found["noise_var"][0, 0] == pytest.approx(1e-18, rel=0.3, abs=0)
    command("estimate t.npy --axes user,rx,tx,tone --snr-db 20 --method paper --out p.npz")
    power = np.sum(np.abs(values[0, :, :, 0]) ** 2) / 128
    assert arrays_in("p.npz")["noise_var"][0, 0] == pytest.approx(power / 101, rel=1e-4, abs=0)


@pytest.mark.slow
def test_train_then_evaluate(command):
    status, output, error = command(f"train {LINK} --layers 5 --steps 24 --out [red]m.npz")
    assert status == 0
    assert Path("[red]m.loss.png").exists()
    assert "Training: 24/24" in error
    assert "\r" not in error
    assert "\x1b" not in error + output
    status, output, _ = command(f"evaluate {LINK} --realizations 6 --methods paper-5,[red]m.npz")
    control, learned = jaxmc.load_results("out/evaluate/results.json").rows
    assert learned["nmse_db"] < control["nmse_db"] - 2
    assert any("[red]m.npz" in x and f"{learned['nmse_db']:.2f}" in x for x in output.splitlines())


@pytest.mark.slow
def test_evaluate_says_how_it_read_a_channel_file(command, shared_channels):
    path = shared_channels / "H_16x64_MIMO_CDL_A_ULA_test.mat"
    line = "evaluate --methods paper,unrolled --pilots 307 --snr-db 20 --channels"
    status, output, _ = command(line, path)
    paper, unrolled = jaxmc.load_results("out/evaluate/results.json").rows
    assert (status, paper["rx"], paper["tx"], paper["realizations"]) == (0, 16, 64, 51)
    assert "hest" in output
    assert max(paper["nmse_db"], unrolled["nmse_db"]) < -5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("estimate in.npz --out in.npz", "overwrite the input"),
        ("estimate in.npz --out e.xlsx", "suffix"),
        ("estimate in.npz --out e.npy --plot e.doc", "--plot"),
        ("estimate in.npz --out e.npy --noise-var 1 --snr-db 3", "not both"),
        ("estimate in.npz --out e.npy --noise-var -1", "negative|positive"),
        ("estimate in.npz --out e.npy --rx-shape 3x3", "9 elements"),
        ("estimate in.npz --out e.npy --method in.npz", "not a jaxmc model"),
        ("estimate absent.npz --out e.npy", "absent.npz"),
        ("evaluate --pilots 5000", "exceed"),
        ("evaluate --pilots 4OO", "--pilots takes whole numbers"),
        ("evaluate --snr-db nan", "snr_db"),
        ("evaluate --snr-db 0,-1000", "at least -300"),
        ("estimate in.npz --out e.npy --snr-db -1000", "at least -300"),
        ("evaluate --paths 2,100000000", "at most 1,000,000"),
        ("evaluate --realizations 1e9", "at most 100,000,000"),
        ("evaluate --pilots 1e9", "exceed"),
        ("evaluate --pilots 1.5", "whole numbers"),
        ("train --batch 1e7 --out m.npz", "at most 100,000"),
        ("evaluate --rx 8by8", "--rx"),
        ("evaluate --methods papr", "Did you mean paper"),
        ("evaluate --realizations 0", "realizations"),
        ("evaluate --seed -1", "seed"),
        ("evaluate --out in.npz", "is a file"),
        ("simulate --pilots 1,2 --out s.npz", "one value"),
        ("simulate --realizations 100000 --out s.npz", "limit"),
        ("train --channels in.npz --out in.npz", "overwrite the input"),
        ("train --out in.npz/m.npz", "not a folder"),
        ("train absent.toml --out m.npz", "Cannot read the recipe"),
        ("reproduce --out in.npz", "is a file"),
        ("--processes 2 evaluate", "together"),
    ],
)
def test_bad_input_exits_with_its_cause_and_writes_nothing(command, line, cause):
    shutil.copy(INPUTS / "expected.npz", "in.npz")
    status, _, error = command(line)
    assert (status, error.count("\n")) == (2, 1)
    assert any(word in error for word in cause.split("|"))
    assert [path.name for path in Path().iterdir()] == ["in.npz"]
    assert Path("in.npz").read_bytes() == (INPUTS / "expected.npz").read_bytes()


def test_a_device_out_of_memory_gives_one_line(command, monkeypatch):
    def exhaust(_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    monkeypatch.setattr("jaxmc.cli.startup.start_jax", exhaust)
    status, _, error = command("evaluate")
    assert (status, error.count("\n"), "memory" in error) == (2, 1, True)


def test_the_list_of_commands_is_not_cut_short(command):
    assert "..." not in command("--help")[1].partition("Commands:")[2]


@pytest.mark.parametrize("name", ["estimate", "evaluate", "train", "simulate", "reproduce"])
def test_help_is_there(command, name):
    status, output, _ = command(f"{name} --help")
    assert status == 0
    assert "--out" in output
