import dataclasses
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import arrays_in, relative_error

import jaxmc
from benchmarks.common import setups
from jaxmc.estimators.auto.auto import best_result
from jaxmc.learning.archive import read_archive, write_archive

SAMPLES = Path(__file__).parents[1] / "data/format1"


def site_channels(seed, count, paths=12):
    """Some of twelve fixed directions, which fade independently."""
    rng = np.random.default_rng(seed)
    rx, tx = np.exp(1j * np.arange(16)[:, None] * rng.uniform(-3, 3, (2, 1, 12)))
    gains = setups.normal(rng, count, 1, 12) * (np.arange(12) < paths)
    return setups.unit((rx * gains) @ tx.conj().T)


@pytest.fixture(scope="module")
def site():
    observation = setups.entries(np.random.default_rng(0), site_channels(0, 120)[:100], 0.15, 20)
    return jaxmc.learn_site(observation)


def gain_over_auto(site, channels, share=0.15, **changes):
    observation = setups.entries(np.random.default_rng(1), channels, share, 20)._replace(**changes)
    errors = [setups.mean_db(jaxmc.estimate(observation, m), channels) for m in ("auto", site)]
    return errors[0] - errors[1]


@pytest.mark.slow
def test_a_site_beats_auto_on_new_channels_and_says_so(site):
    assert gain_over_auto(site, site_channels(0, 120)[100:]) > 4
    assert gain_over_auto(site, site_channels(0, 120)[100:], noise_var=None) > 3
    assert site.report["gain_db"] > 3
    assert site.report["channels"] == 100


@pytest.mark.slow
def test_channels_from_elsewhere_fall_back_on_auto(site):
    rng = np.random.default_rng(2)
    assert gain_over_auto(site, site_channels(1, 20), 0.4) > -0.5
    assert gain_over_auto(site, setups.few_paths(rng, 20, 16, 16), 0.3) > -0.5


@pytest.mark.slow
def test_most_typical_channels_need_no_auto(site, monkeypatch):
    channels = site_channels(0, 120)[100:]
    observation = setups.entries(np.random.default_rng(1), channels, 0.15, 5)
    blended = jaxmc.estimate(observation, dataclasses.replace(site, _record="{}"))
    counted = Mock(wraps=best_result)
    monkeypatch.setattr("jaxmc.learning.site.best_result", counted)
    alone = jaxmc.estimate(observation, site)
    assert counted.call_count <= len(channels) / 4
    details = jaxmc.estimate_details(observation, site)
    assert setups.mean_db(alone, channels) < setups.mean_db(blended, channels) + 0.2
    np.testing.assert_array_equal(details.estimate, alone)
    assert details.paths is not None


@pytest.mark.slow
@pytest.mark.parametrize(("paths", "share"), [(2, 0.15), (5, 0.15), (12, 0.4)])
def test_paths_that_the_pilots_resolve_are_still_fitted(site, paths, share):
    assert gain_over_auto(site, site_channels(0, 20, paths), share) > -0.2


@pytest.mark.slow
def test_a_batch_that_shares_nothing_costs_little():
    rng = np.random.default_rng(3)
    channels = setups.few_paths(rng, 80, 16, 16, 6)
    site = jaxmc.learn_site(setups.entries(rng, channels[:50], 0.3, 20))
    assert gain_over_auto(site, channels[50:], 0.3) > -0.5


@pytest.mark.slow
def test_the_stored_site_gives_the_same_estimates(tmp_path):
    case = arrays_in(SAMPLES / "site_estimates.npz")
    jaxmc.save_model(jaxmc.load_model(SAMPLES / "site.npz"), tmp_path / "again")
    observation = jaxmc.Observation(case["values"], case["mask"], case["noise_var"])
    assert relative_error(jaxmc.estimate(observation, tmp_path / "again"), case["estimate"]) < 0.02


def test_the_stored_calibration_opens_whole():
    rx, tx = jaxmc.load_arrays(SAMPLES / "arrays.npz")
    panel = jaxmc.AntennaArray((1, 2), spacing=0.6, polarizations=2, order="sionna")
    assert rx == panel.with_gains([1, 0.5j, 0, -2])
    np.testing.assert_array_equal(tx.positions, np.eye(3))


def test_a_site_refuses_other_links_and_damaged_files(small, tmp_path):
    site = jaxmc.load_model(SAMPLES / "site.npz")
    with pytest.raises(ValueError, match=r"learned on channels of shape \(16, 16\)"):
        jaxmc.estimate(jaxmc.Observation(np.ones((4, 4)), np.ones((4, 4))), site)
    with pytest.raises(ValueError, match="Leave rx_shape out"):
        jaxmc.estimate(small[1], site, (4, 4))
    with pytest.raises(ValueError, match="Leave out wideband"):
        jaxmc.estimate(small[1], site, wideband=True)
    header, tables = read_archive(SAMPLES / "site.npz", "site")
    write_archive(tmp_path / "cut", "site", header, {"spectrum": tables["spectrum"][1:]})
    write_archive(tmp_path / "new", "site", header | {"format": 3}, tables)
    for name, cause in ("cut", "damaged"), ("new", "Upgrade jaxmc"):
        with pytest.raises(ValueError, match=cause):
            jaxmc.load_model(tmp_path / name)


@pytest.mark.slow
def test_a_site_beats_the_published_hybrid_figure(shared_channels):
    channels = setups.cdl(shared_channels, "C")
    observation = setups.hybrid(np.random.default_rng(4), channels, 0)
    estimates = jaxmc.estimate(observation, jaxmc.learn_site(observation))
    assert setups.db_of_mean(estimates, channels) < -2.1 - 2


@pytest.mark.optimised
@pytest.mark.slow
def test_a_site_of_polarised_panels(shared_channels):
    channels, rng = (
        setups.unit(np.load(shared_channels / "sionna_site_cdl_c.npy")),
        np.random.default_rng(5),
    )
    panels = setups.sionna_panel(2, 2), setups.sionna_panel(4, 4)
    site = jaxmc.learn_site(setups.entries(rng, channels[:250], 0.3, 20), *panels)
    new = channels[1000:1100]
    assert setups.mean_db(jaxmc.estimate(setups.entries(rng, new, 0.3, 20), site), new) < -12
