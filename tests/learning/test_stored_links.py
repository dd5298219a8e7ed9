"""Sites and arrays of format 2. Those of format 1 are in test_sites.py."""

from pathlib import Path

import numpy as np
import pytest
from helpers import arrays_in, relative_error

import jaxmc
from jaxmc import AntennaArray
from jaxmc.learning.archive import read_archive
from jaxmc.learning.array_files import NEWEST

DATA = Path(__file__).parents[1] / "data"
SAMPLES = DATA / "format2"


def test_the_stored_arrays_open_whole():
    rx, tx = jaxmc.load_arrays(SAMPLES / "arrays.npz")
    placed = AntennaArray.from_positions(np.eye(3), order="sionna", near_field=True)
    assert (rx, tx) == (placed.with_gains([1, 0.5j, -2]), AntennaArray.independent(2))


def test_the_stored_sites_know_their_links():
    band, grid = (jaxmc.load_model(SAMPLES / f"{name}_site.npz") for name in ("band", "grid"))
    assert band.wideband == jaxmc.Band(np.r_[1:5, -4:0], spacing_hz=120e3)
    assert (band.time_varying, grid.wideband, grid.time_varying) == (False, True, True)
    assert (grid.tx_shape, grid.report["channels"]) == (AntennaArray.independent(2), 12)


@pytest.mark.parametrize(
    "name",
    ["format1/site", "format1/arrays", "format2/band_site", "format2/grid_site", "format2/arrays"],
)
def test_each_is_written_again_as_it_was_in_the_newest_format(tmp_path, name):
    stored, again = DATA / f"{name}.npz", tmp_path / "again"
    if name.endswith("site"):
        jaxmc.save_model(jaxmc.load_model(stored), again)
    else:
        jaxmc.save_arrays(jaxmc.load_arrays(stored), again)
    content = "site" if name.endswith("site") else "pair of arrays"
    found, expected = (read_archive(path, content) for path in (again, stored))
    expected[0]["format"] = NEWEST
    np.testing.assert_equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["band", "grid"])
def test_the_stored_sites_are_no_worse_than_they_were(command, name):
    case, site = SAMPLES / f"{name}_site_estimates.npz", SAMPLES / f"{name}_site.npz"
    axes = ["--axes", "batch,subcarrier,rx,tx"] * (name == "band")
    status, _, error = command("estimate --out e.npy", case, "--method", site, *axes)
    assert status == 0, error
    stored = arrays_in(case)
    now, then = (
        relative_error(x, stored["channel"]) for x in (np.load("e.npy"), stored["estimate"])
    )
    assert now < 1.01 * then
