"""Directions, against channels that Sionna 2.2 and DeepMIMO 4.0 generated: data/directions.py."""

from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import arrays_in
from numpy.testing import assert_allclose

import jaxmc
from jaxmc import AntennaArray
from jaxmc.link.paths import Paths

DATA = Path(__file__).parents[1] / "data"
PANEL = np.array([(0, y / 2, z / 2) for y in range(4) for z in range(3)])


def arrays_of(tool, generated):
    if tool == "deepmimo":
        return AntennaArray((6, 4), order=tool), AntennaArray((5, 3), order=tool)
    tx = AntennaArray((3, 5), spacing=0.4, polarizations=2, order="sionna")
    if tool == "sionna":
        return AntennaArray((4, 6), order=tool), tx
    return AntennaArray.from_positions(generated["rx_positions"], order="sionna"), tx


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["sionna", "deepmimo", "sionna positions"])
def test_fitted_directions_are_the_tools_own(tool):
    generated = arrays_in(DATA / f"directions_{tool.split()[0]}.npz")
    channels = generated["channel"] / generated["channel"].std()
    pilots = jaxmc.observe(jax.random.key(0), channels, channels[0].size // 2, 30)
    paths = jaxmc.estimate_details(pilots, "gridless", *arrays_of(tool, generated)).paths
    for end in "rx", "tx":
        found = np.array(paths.directions(end))[..., :2]
        assert np.degrees(abs(found - generated[end])).max() < 0.5
    if tool == "deepmimo":
        assert abs(np.angle(paths.gains[:, :2])).max() < 0.1
    if tool == "sionna positions":
        assert_allclose((np.sin(paths.rx_angles[:, :2]) ** 2).sum(axis=-1), 1, atol=1e-5)
        assert (np.asarray(paths.rx_angle_std[:, :2]) > 0).all()


def unit_vector(azimuth, elevation):
    level = np.cos(elevation)
    return np.array([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)])


@pytest.mark.parametrize(
    ("array", "steps", "degrees"),
    [
        (AntennaArray((3, 4), order="quadriga"), [(0, 0, 1), (0, 1, 0)], (30, 20)),
        (AntennaArray((3, 4), order="matlab"), [(0, 0, -1), (0, 1, 0)], (-50, 10)),
        (AntennaArray((3, 4), order="sionna"), [(0, 0, -1), (0, 1, 0)], (30, -20)),
        (AntennaArray((4, 3), order="deepmimo"), [(0, 1, 0), (0, 0, 1)], (30, 20)),
        (AntennaArray(4, order="sionna"), [(0, 1, 0)], (30, 0)),
    ],
)
def test_each_tool_has_a_rising_phase_towards_the_path_at_both_ends(array, steps, degrees):
    rising = np.array(steps) @ unit_vector(*np.radians(degrees))
    paths = Paths(np.ones(1), np.arcsin(-rising)[None], np.arcsin(rising)[None])
    for end in "rx", "tx":
        assert_allclose(np.degrees(paths.directions(end, array))[:, 0], degrees, atol=1e-3)


def test_an_axis_of_one_element_sees_nothing():
    paths = Paths(np.ones(1), np.array([[0.9, -0.5]]), np.array([[0.9, 0.5]]))
    for end in "rx", "tx":
        found = paths.directions(end, AntennaArray((1, 8), order="sionna"))
        assert_allclose(found, [[0.5], [0]], atol=1e-6)


def test_simulated_paths_know_their_arrays_also_under_jit():
    link = jaxmc.Scenario(8, AntennaArray.from_positions(PANEL), 2, 40)
    paths = jaxmc.simulate_paths(jax.random.key(0), link, 3)
    azimuth, elevation = jax.jit(lambda paths: paths.directions("rx"))(paths)
    assert_allclose(np.sin(azimuth), np.sin(paths.rx_angles[..., 0]), atol=1e-5)
    assert not elevation.any()
    vectors = np.moveaxis(unit_vector(*paths.directions("tx")), 0, -1)
    assert_allclose(vectors[..., 1:], np.sin(paths.tx_angles[..., 1:]), atol=1e-5)
    assert len(list(paths)) == 3


@pytest.mark.parametrize(("columns", "normal"), [([0, 1, 2], 0), ([1, 0, 2], 1), ([1, 2, 0], 2)])
def test_a_planar_array_reports_a_whole_direction(columns, normal):
    (axis,) = AntennaArray.from_positions(PANEL[:, columns] + 3)._axes
    direction = np.full(3, -0.4)
    direction[normal] = 0.68**0.5
    found = axis.to_angles(axis.to_frequencies(jax.numpy.arcsin(direction)[None]))
    assert_allclose(np.sin(found[0]), direction, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("up", 8), "end must be one of rx, tx"),
        (("rx",), "do not know their arrays"),
        (("rx", (2, 4)), "Give the array that they were found with"),
        (("rx", AntennaArray.independent(4)), "no geometry"),
        (("rx", AntennaArray.from_responses(np.eye(3))), "no geometry"),
    ],
)
def test_directions_need_a_fitting_array(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Paths(np.ones(1), np.zeros((1, 1)), np.zeros((1, 1))).directions(*arguments)


@pytest.mark.parametrize("carrier_hz", [2.4e9, 28e9, 300e9])
def test_positions_in_metres_draw_a_warning(carrier_hz):
    with pytest.warns(UserWarning, match="look like metres"):
        AntennaArray.from_positions(PANEL * 3e8 / carrier_hz)
    AntennaArray.from_positions(PANEL / 4)


def test_stored_positions_keep_their_tool(tmp_path):
    arrays = AntennaArray.from_positions(PANEL, order="sionna"), AntennaArray(2)
    jaxmc.save_arrays(arrays, tmp_path / "arrays.npz")
    assert jaxmc.load_arrays(tmp_path / "arrays.npz") == arrays
