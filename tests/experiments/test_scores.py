"""Rates, users' metrics, the LMMSE baseline with a covariance, and the LaTeX table."""

import csv
import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import complex_normal, relative_error
from matplotlib.text import Text

import jaxmc
from jaxmc.estimators.baselines.sample_covariance import SampleCovariance
from jaxmc.experiments.methods import labelled
from jaxmc.experiments.plots import comparison
from jaxmc.experiments.results import Results
from jaxmc.experiments.sweep import plan_sweep

LINK = {"rx": 16, "tx": 16, "pilots": 128, "snr_db": 20, "seed": 11, "realizations": 6}


def zero_filled(observation):
    return observation.values


def noise_power(estimates, channels, noise_var):
    return 1e-9 * noise_var


def test_rates_and_metrics_are_the_means_over_simulates_draws(small):
    channels, (values, _, noise_var) = small
    two = functools.partial(jaxmc.precoded_rate, streams=2)
    metrics = {"two streams": two, "tiny": noise_power}
    (row,) = jaxmc.evaluate(zero_filled, **LINK, metrics=metrics).rows
    expected = {
        "precoded_rate": jaxmc.precoded_rate(values, channels, noise_var),
        "perfect_precoded_rate": np.log2(1 + np.linalg.norm(channels, 2, (1, 2)) ** 2 / 0.01),
        "two streams": two(values, channels, noise_var),
        "tiny": 1e-11,
    }
    for name, figures in expected.items():
        np.testing.assert_allclose(row[name], np.mean(figures), rtol=1e-5)


@pytest.mark.slow
def test_a_bands_metric_is_the_mean_over_its_subcarriers():
    link = {"rx": 4, "tx": 4, "subcarriers": 3, "pilots": 24, "snr_db": 10, "realizations": 3}
    (row,) = jaxmc.evaluate("lmmse-sample", **link, metrics={"own": jaxmc.precoded_rate}).rows
    assert row["own"] == pytest.approx(row["precoded_rate"], rel=1e-5)


@pytest.mark.parametrize(
    ("metrics", "cause"),
    [
        ([noise_power], "must be a dictionary"),
        ({"rate": "precoded_rate"}, "must be a dictionary"),
        ({"nmse_db": noise_power}, "Rename"),
        ({"Results": noise_power}, "Rename"),
        ({"a/b": noise_power, "a b": noise_power}, "Rename"),
        ({"mean": lambda *_: 1.0}, "one real figure for each channel"),
        ({"complex": lambda x, *_: x[:, 0, 0]}, "one real figure for each channel"),
    ],
)
def test_metrics_of_another_form_are_refused(metrics, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmc.evaluate(zero_filled, **LINK, metrics=metrics)


def test_no_column_can_be_taken_for_a_metric():
    for name in *jaxmc.evaluate(zero_filled, **LINK).rows[0], "nmse_db_by_iteration":
        with pytest.raises(ValueError, match="Rename"):
            jaxmc.evaluate(zero_filled, metrics={name: noise_power})


def test_a_metric_has_its_files_and_they_move_with_their_study(tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "save_figure", lambda _, *paths: [p.touch() for p in paths])
    jaxmc.evaluate(zero_filled, **LINK, metrics={"noise/1e9": noise_power}, out=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        assert float(next(csv.DictReader(file))["noise/1e9"]) == pytest.approx(1e-11)
    assert r"$1.00 \times 10^{-11}$" in (tmp_path / "noise_1e9.tex").read_text()
    (tmp_path / "mine.png").write_text("a user's own")
    with pytest.warns(UserWarning, match="kept-1"):
        jaxmc.evaluate(zero_filled, **LINK, metrics={"mine": noise_power}, out=tmp_path)
    assert not list(tmp_path.glob("noise*"))
    assert {path.suffix for path in tmp_path.glob("kept-1/noise*")} == {".png", ".pdf", ".tex"}
    assert (tmp_path / "kept-1/mine.png").read_text() == "a user's own"


def test_users_names_stay_text_in_every_file(tmp_path, monkeypatch):
    drawn = set()

    def save(figure, *_):
        figure.canvas.draw()
        drawn.update(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(comparison, "save_figure", save)
    metrics = {"=2+3": noise_power, r"$\x$ 5% a--b": noise_power}
    jaxmc.evaluate({r"@$\y$": zero_filled}, **LINK, metrics=metrics, out=tmp_path)
    with (tmp_path / "results.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["method"], "'=2+3" in row, "=2+3" in row) == (r"'@$\y$", True, False)
    assert {r"@\$\y\$", r"\$\x\$ 5% a--b"} <= drawn
    table = (tmp_path / "_x_5_a--b.tex").read_text()
    assert r"\$\textbackslash{}x\$ 5\% a-{}-b &" in table
    assert r"@\$\textbackslash{}y\$ &" in table


@pytest.mark.filterwarnings("ignore:.*held other work")
def test_saved_rows_serve_only_the_same_metrics(tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "plot_comparison", lambda *_: None)
    options = LINK | {"snr_db": (20, 10), "out": tmp_path}

    def interrupt(done, total, _):
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jaxmc.evaluate(zero_filled, **options, metrics={"m": noise_power}, progress=interrupt)
    rows = jaxmc.evaluate(zero_filled, **options, metrics={"m": lambda x, y, noise: noise}).rows
    assert [row["m"] for row in rows] == pytest.approx([0.01, 0.1])


def test_the_latex_table():
    point = {"paths": None, "pilots": 8, "bound_db": None}
    figures = [("[a]_&%", 0, -1.26), ("[a]_&%", np.inf, None), ("b", 0, -0.01), ("b", np.inf, -30)]
    rows = [point | {"method": m, "snr_db": snr, "nmse_db": nmse} for m, snr, nmse in figures]
    rows[2]["nmse_db_ci95"] = 0.26
    assert Results({}, {}, rows).latex().splitlines() == [
        r"\begin{tabular}{lrr}",
        r"\hline",
        r"NMSE (dB) & 0 dB & no noise \\",
        r"\hline",
        r"\multicolumn{3}{l}{\emph{8 pilots}} \\",
        r"{[}a]\_\&\% & $\mathbf{-1.3}$ & -- \\",
        r"b & $0.0 \pm 0.3$ & $\mathbf{-30.0}$ \\",
        r"\hline",
        r"\end{tabular}",
    ]


def test_the_highest_rate_is_bold_and_a_users_metric_has_no_best():
    point = {"paths": None, "pilots": 8, "snr_db": 0}
    rows = [point | {"method": str(x), "precoded_rate": x, "own": x} for x in (1.0, 2.0, 2.001)]
    results = Results({"metrics": ["own"]}, {}, rows)
    assert results.latex("precoded_rate").count(r"\mathbf{2.00}") == 2
    assert "$1.00$" in results.latex("precoded_rate") and "mathbf" not in results.latex("own")


def test_methods_take_labels_unless_the_sign_is_in_a_files_name(tmp_path):
    (file := tmp_path / "rate=3.npz").touch()
    found = labelled(f"paper, Our net = {file},{file}")
    assert found == {"paper": "paper", "Our net": str(file), str(file): str(file)}
    for methods in "=paper", "a=paper,a=ls":
        with pytest.raises(ValueError, match="label of its own"):
            labelled(methods)


def test_older_results_have_the_tables_of_their_scores():
    results = jaxmc.load_results(Path(__file__).parents[1] / "data/format1/results.json")
    assert "perfect knowledge" in results.latex("spectral_efficiency")
    with pytest.raises(ValueError, match="one of nmse_db, spectral_efficiency;"):
        results.latex("precoded_rate")


def site(count, seed):
    """Channels of 4x6 that lie in five dimensions, with no Kronecker structure."""
    basis = complex_normal(np.random.default_rng(0), 5, 24)
    channels = complex_normal(np.random.default_rng(seed), count, 5) @ basis
    return channels.reshape(count, 4, 6).astype(np.complex64)


@pytest.mark.parametrize("count", [12, 60])
def test_the_sample_covariance_is_the_shrunk_matrix(count):
    channels = site(count, 1)
    flat = channels.reshape(count, -1)
    sample = flat.T @ flat.conj() / count
    parts = sample.reshape(4, 6, 4, 6)
    target = np.kron(np.einsum("atbt->ab", parts), np.einsum("rarb->ab", parts)) / np.trace(sample)
    scatter = sum(np.linalg.norm(np.outer(h, h.conj()) - sample) ** 2 for h in flat)
    weight = scatter / count / (count - 1) / np.linalg.norm(sample - target) ** 2
    assert 0 < weight < 1
    column = flat[:1].T
    expected = (weight * target + (1 - weight) * sample) @ column
    assert relative_error(SampleCovariance.of(channels) @ column, expected) < 1e-5


@pytest.mark.parametrize("given", [None, site(13, 1)], ids=["simulated", "given"])
def test_no_channel_is_in_its_own_covariance(given):
    (point,), *_ = plan_sweep(rx=4, tx=6, snr_db=10, channels=given)
    numbers = np.arange(26)
    tested, folds = point.draw(numbers).channels, point.fold(numbers)
    for fold, examples in enumerate(point.other_channels()):
        assert len(examples) >= 10
        assert not np.isin(tested[folds == fold], examples).any()
    assert fold == folds.max()


def test_lmmse_sample_learns_a_site_but_needs_other_channels():
    link = {"pilots": 12, "snr_db": 20}
    plain, learned = jaxmc.evaluate("lmmse,lmmse-sample", channels=site(200, 1), **link).rows
    assert learned["nmse_db"] < plain["nmse_db"] - 8
    with pytest.raises(ValueError, match="at least two"):
        jaxmc.evaluate("lmmse-sample", channels=site(1, 1), **link)


@pytest.mark.slow
def test_lmmse_sample_is_as_good_as_lmmse_with_the_true_covariance():
    flat = np.asarray(jaxmc.simulate(jax.random.key(5), jaxmc.Scenario(8, 8, 2, 1), 50_000)[0])
    flat = flat.reshape(len(flat), -1)
    true = jaxmc.baselines.LMMSE(flat.T @ flat.conj() / len(flat))
    rows = jaxmc.evaluate([true, "lmmse-sample", "lmmse"], rx=8, tx=8, pilots=32, snr_db=20).rows
    ideal, learned, plain = (row["nmse_db"] for row in rows)
    assert learned == pytest.approx(ideal, abs=0.05)
    assert learned < plain
