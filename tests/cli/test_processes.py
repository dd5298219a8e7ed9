"""Commands as processes of their own: killed, on two devices, and in pairs."""

import socket
import time

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.experiments.study import Study, run_study

LINK = {"rx": 16, "tx": 16, "pilots": 128, "snr_db": 20}
EVALUATE = LINK | {"methods": "paper,vamp-phase", "realizations": 37}
TRAIN = LINK | {"layers": 5, "steps": 24, "batch": 3, "validation": 5}
TIMEOUT = 240


def flags(options):
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())


def finish(process):
    output, error = process.communicate(timeout=TIMEOUT)
    assert process.returncode == 0, error
    return output


@pytest.fixture(params=["two devices", "two processes"])
def spread(request, launch, tmp_path):
    """Run a command on two devices, and give the file or folder that it wrote."""

    def run(line, **options):
        if request.param == "two devices":
            finish(launch(f"{line} --out first", JAX_NUM_CPU_DEVICES="2", **options))
            return tmp_path / "first"
        with socket.create_server(("127.0.0.1", 0)) as probe:
            cluster = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
        pair = [
            launch(f"{cluster} --process-id {number} {line} --out {name}", **options)
            for number, name in enumerate(("first", "second"))
        ]
        assert ["Wrote" in finish(process) for process in pair] == [True, False]
        assert not list(tmp_path.glob("second*"))
        return tmp_path / "first"

    return run


def assert_same_scores(rows, expected_rows):
    for row, expected in zip(rows, expected_rows, strict=True):
        for name in "nmse_db", "nmse_db_ci95", "spectral_efficiency", "bound_db":
            assert row[name] == pytest.approx(expected[name], abs=1e-4)


@pytest.mark.slow
def test_evaluate_gives_the_results_of_one_device(spread):
    found = jaxmc.load_results(spread(f"evaluate {flags(EVALUATE)}") / "results.json")
    assert found.versions["devices"] == 2
    assert_same_scores(found.rows, jaxmc.evaluate(**EVALUATE).rows)


@pytest.mark.slow
def test_reproduce_gives_the_results_of_one_device(spread, tmp_path):
    study = Study(
        realizations=7,
        side=32,
        snr_db=(20.0,),
        pilots=(300,),
        paths=(3,),
        paths_pilots=300,
        efficiency_pilots=(300,),
        methods=("paper", "omp-fixed-binary", "fast"),
    )
    shortened = (
        "from jaxmc.cli import main; from jaxmc.experiments import study; "
        f"study.QUICK = study.{study!r}; main()"
    )
    out = spread("reproduce --quick", program=("-c", shortened))
    assert (out / "nmse_vs_paths.pdf").exists()
    run_study(study, tmp_path / "alone")
    found, expected = (jaxmc.load_results(x / "results.json") for x in (out, tmp_path / "alone"))
    assert found.versions["devices"] == 2
    assert_same_scores(found.rows, expected.rows)


@pytest.mark.optimised
@pytest.mark.slow
def test_train_gives_the_weights_of_one_device(spread):
    found, expected = jaxmc.load_model(spread(f"train {flags(TRAIN)}")), jaxmc.train(**TRAIN)
    jax.tree.map(np.testing.assert_array_equal, found.weights, expected.weights)


@pytest.mark.slow
def test_a_killed_training_run_resumes_to_the_same_weights(launch, tmp_path):
    options = TRAIN | {"steps": 400}
    process = launch(f"train {flags(options)} --out m.npz")
    deadline = time.monotonic() + TIMEOUT
    while not (tmp_path / "m.npz.checkpoint").exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    process.kill()
    process.wait()
    assert not (tmp_path / "m.npz").exists()
    resumed = jaxmc.train(out=tmp_path / "m.npz", **options)
    jax.tree.map(np.testing.assert_array_equal, resumed.weights, jaxmc.train(**options).weights)
