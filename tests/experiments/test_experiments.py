import csv
import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc.experiments import scoring
from jaxmc.experiments.draws import _dense_pilots
from jaxmc.experiments.plots.study import plot_study
from jaxmc.experiments.study import Study, run_study

LINK = {"rx": 16, "tx": 16, "pilots": 128, "snr_db": 20, "seed": 11, "realizations": 6}


def zero_filled(observation):
    return observation.values


def untimed(rows):
    return [row | {"ms_per_estimate": None} for row in rows]


def test_rows_are_the_scores_of_simulates_draws(small):
    channels, observation = small
    paper, own = jaxmc.evaluate(["paper", zero_filled], **LINK).rows
    estimates = jaxmc.estimate(observation, jaxmc.ADMM())
    errors = np.asarray(jaxmc.nmse_db(estimates, channels))
    efficiency = float(jaxmc.spectral_efficiency(estimates, channels, 0.01).mean())
    assert paper["nmse_db"] == pytest.approx(errors.mean(), abs=1e-3)
    assert paper["nmse_db_by_iteration"][-1] == pytest.approx(errors.mean(), abs=2e-3)
    assert paper["nmse_db_ci95"] == pytest.approx(stats.t.ppf(0.975, 5) * stats.sem(errors), 1e-3)
    assert paper["spectral_efficiency"] == pytest.approx(efficiency, abs=1e-3)
    assert paper["bound_db"] < paper["nmse_db"]
    assert paper["perfect_spectral_efficiency"] > paper["spectral_efficiency"]
    assert own["method"] == "zero_filled"
    assert abs(own["nmse_db"] - jaxmc.nmse_db(observation.values, channels).mean()) < 1e-4


@pytest.mark.slow
def test_the_block_size_changes_nothing(monkeypatch):
    methods = "paper,vamp-phase"
    whole = jaxmc.evaluate(methods, **LINK).rows
    monkeypatch.setattr(scoring, "_BLOCK_ENTRIES", 4 * 256)
    assert untimed(jaxmc.evaluate(methods, **LINK).rows) == untimed(whole)


def test_points_that_share_dense_pilots_share_their_decomposition():
    _dense_pilots.cache_clear()
    rows = jaxmc.evaluate("vamp-phase,vamp", **LINK | {"snr_db": (0, 10)}).rows
    assert _dense_pilots.cache_info().misses == 1
    assert [row["training"] for row in rows[:2]] == [
        "dense phase, with array gain",
        "sampled entries",
    ]
    assert rows[0]["nmse_db"] < rows[1]["nmse_db"] - 3


def test_users_channels_are_scaled_and_zero_ones_left_out(small):
    options = {"pilots": 128, "snr_db": 20}
    (plain,) = jaxmc.evaluate("paper", channels=small[0], **options).rows
    faded = np.concatenate([small[0] * np.logspace(-20, 5, 6)[:, None, None], 0 * small[0][:2]])
    (row,) = jaxmc.evaluate("paper", channels=faded, **options).rows
    assert (row["realizations"], row["zero_channels"], row["paths"]) == (6, 2, None)
    assert row["nmse_db"] == pytest.approx(plain["nmse_db"], abs=1e-2)


def test_a_failing_method_is_not_averaged_into_success():
    def failing(observation):
        return observation.values.at[0].set(np.nan)

    (row,) = jaxmc.evaluate(failing, **LINK).rows
    assert (row["nmse_db"], row["failures"], row["zero_channels"]) == (None, 1, 0)


def test_reports_hold_users_labels_as_text(tmp_path):
    label = r"=cmd|$\frac{$ [bold]_名"
    methods = {label: zero_filled, "unrolled": "unrolled"}
    results = jaxmc.evaluate(methods, **LINK | {"snr_db": (20, np.inf)}, out=tmp_path)
    plots = {"nmse_vs_snr", "nmse_vs_iteration", "schedules", "spectral_efficiency"}
    plots |= {"precoded_rate", "precoded_loss"}
    assert {path.stem for path in tmp_path.glob("*.png")} == plots
    assert {path.stem for path in tmp_path.glob("*.pdf")} == plots
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["method"] == "'" + label
    text = (tmp_path / "results.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail)["format"] == 1
    assert jaxmc.load_results(tmp_path / "results.json").rows == results.rows


def test_format_1_results_open_whole(tmp_path):
    sample = Path(__file__).parents[1] / "data/format1/results.json"
    document = json.loads(sample.read_text())
    assert {"format": 1} | dataclasses.asdict(jaxmc.load_results(sample)) == document
    for text, cause in (json.dumps(document | {"format": 2}), "Upgrade"), ('{"format', "damaged"):
        (tmp_path / "other.json").write_text(text)
        with pytest.raises(ValueError, match=cause):
            jaxmc.load_results(tmp_path / "other.json")


@pytest.mark.slow
def test_x64_mode_does_not_change_the_draws():
    expected = untimed(jaxmc.evaluate("paper", **LINK).rows)
    with jax.enable_x64(True):
        assert untimed(jaxmc.evaluate("paper", **LINK).rows) == expected


@pytest.mark.slow
def test_a_study_resumes_and_refuses_other_settings(tmp_path):
    sizes = {"side": 16, "efficiency_side": 16, "paths": (2,), "paths_pilots": 128}
    study = Study(
        realizations=3,
        snr_db=(0.0, 20.0),
        pilots=(128,),
        efficiency_pilots=(64,),
        methods=("paper", "svt", "omp-fixed-binary", "unrolled"),
        **sizes,
    )

    def interrupt(done, total, _):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_study(study, tmp_path / "a", interrupt)
    with pytest.raises(ValueError, match=r"other settings \(seed\)"):
        run_study(dataclasses.replace(study, seed=1), tmp_path / "a")
    resumed, fresh = run_study(study, tmp_path / "a"), run_study(study, tmp_path / "b")
    assert (resumed.resumed, fresh.resumed) == (2, 0)
    for name, rows in fresh.sweeps.items():
        assert untimed(resumed.sweeps[name]) == untimed(rows)
    longer = dataclasses.replace(study, paths=(2, 3))
    assert run_study(longer, tmp_path / "b").resumed == 4
    with pytest.raises(ValueError, match=r"other settings \(paths\)"):
        run_study(study, tmp_path / "b")
    plot_study(resumed.sweeps, tmp_path / "a")
    expected = {f"{name}.{kind}" for name in fresh.sweeps for kind in ("png", "pdf", "csv")}
    assert {path.name for path in (tmp_path / "a").iterdir()} == {*expected, "results.json"}
