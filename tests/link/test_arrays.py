from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import complex_normal, relative_error

import jaxmc
from benchmarks.common import setups
from jaxmc import AntennaArray
from jaxmc.link.coverage import coverage_of
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.layout_detection import detect_layouts
from jaxmc.link.paths import Paths, path_channel
from jaxmc.link.problem import problem_of

# The index of the element at (i, j) of the pair that the tool is given, (3, 4), and polarisation p.
INDEX = {
    "jaxmc": lambda i, j, p: p + 2 * (j + 4 * i),
    "sionna": lambda i, j, p: i + 3 * j + 12 * p,
    "matlab": lambda i, j, p: i + 3 * j + 12 * p,
    "quadriga": lambda i, j, p: p + 2 * (i + 3 * j),
    "deepmimo": lambda i, j, p: i + 3 * j + 12 * p,
}


@pytest.mark.parametrize("order", INDEX)
def test_elements_are_in_each_tools_order(order):
    array = AntennaArray((3, 4), spacing=(0.7, 0.4), polarizations=2, order=order)
    angles, gains = np.array([0.3, -0.8]), np.array([1, 0.5j])
    paths = Paths(gains.reshape(1, 2, 1), angles[None], np.zeros((1, 1)))
    expected = np.zeros(24, complex)
    for i, j, p in np.ndindex(3, 4, 2):
        turns = np.dot([0.7 * i, 0.4 * j], np.sin(angles))
        expected[INDEX[order](i, j, p)] = gains[p] * np.exp(-2j * np.pi * turns)
    found = jax.jit(lambda p: path_channel(p, Geometry(array, 1)))(paths)
    assert relative_error(found[:, 0], expected) < 1e-5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: AntennaArray((2, 2, 2)), "polarizations=2"),
        (lambda: AntennaArray(4, spacing=0), "spacing"),
        (lambda: AntennaArray(4, order="fortran"), "order must be one of"),
        (lambda: AntennaArray.from_positions(np.full((4, 3), np.nan)), "finite"),
        (lambda: AntennaArray.from_positions(np.ones((3, 8))), "Transpose"),
        (lambda: AntennaArray.from_responses(np.full((4, 9), np.inf)), "finite"),
        (lambda: Geometry.of((4, 6), AntennaArray(4, polarizations=2), None), "8 elements"),
    ],
)
def test_a_bad_array_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_arrays_of_every_kind_are_stored_whole(tmp_path):
    rng = np.random.default_rng(0)
    panel = AntennaArray((2, 3), spacing=(0.6, 0.5), polarizations=2, order="quadriga")
    for pair in (
        (panel.with_gains(complex_normal(rng, 12)), AntennaArray(5)),
        (AntennaArray.from_positions(rng.random((4, 3))), AntennaArray.from_responses(np.eye(3))),
    ):
        jaxmc.save_arrays(pair, tmp_path / "arrays")
        assert jaxmc.load_arrays(tmp_path / "arrays") == pair


def pilots_of(array, rng):
    def line(count):
        return np.exp(1j * np.arange(count)[:, None] * rng.uniform(-3, 3, (12, 1, 3)))

    tx = np.ones((12, 1, 3))
    for axis in array._axes:
        factor = line(axis.count) if axis.polarizations == 1 else complex_normal(rng, 12, 2, 3)
        tx = (tx[:, :, None] * factor[:, None]).reshape(12, -1, 3)
    channels = (line(16) * complex_normal(rng, 12, 1, 3)) @ tx.swapaxes(1, 2)
    mask = rng.random(channels.shape) < 0.3
    return jaxmc.Observation((channels + 0.1 * complex_normal(rng, *mask.shape)) * mask, mask)


PLANE, POLARISED = AntennaArray((4, 8)), AntennaArray((1, 16), polarizations=2, order="sionna")


@pytest.mark.parametrize(("true", "given"), [(PLANE, 32), (PLANE, (8, 4)), (POLARISED, 32)])
def test_a_wrong_reading_of_the_elements_is_named(true, given):
    observation = pilots_of(true, np.random.default_rng(1))
    assert detect_layouts(observation, Geometry(16, given)) == {"tx": true}
    assert not detect_layouts(observation, Geometry(16, true))


def test_channels_that_sionna_generated_are_in_sionnas_order():
    """Sionna 2.2's CDL-D at 28 GHz, between cross-polarised PanelArrays of 1x2 and 3x4."""
    channels = np.load(Path(__file__).parents[1] / "data/sionna_cdl_d.npy")
    observation = jaxmc.Observation(channels, np.ones(channels.shape, bool))
    rx, tx = (AntennaArray(shape, polarizations=2, order="sionna") for shape in [(1, 2), (3, 4)])
    assert not detect_layouts(observation, Geometry(rx, tx))
    row_major = AntennaArray((3, 4), polarizations=2)
    assert detect_layouts(observation, Geometry(rx, row_major)) == {"tx": tx}


@pytest.mark.parametrize("kind", ["ring", "polarised", "uneven table"])
def test_random_pilots_on_any_array_are_not_taken_for_regular_ones(kind):
    rng = np.random.default_rng(2)
    channels, array = setups.ring(rng, 300, 16)
    if kind == "polarised":
        array = AntennaArray((2, 4), polarizations=2)
    elif kind == "uneven table":
        table = np.exp(1j * np.outer(range(16), np.linspace(-2, 2, 60)))
        array = AntennaArray.from_responses(table * rng.lognormal(size=(16, 1)))
    geometry, (values, mask, _) = Geometry(array, array), setups.entries(rng, channels, 0.3, 20)

    def regular(one):
        return coverage_of(problem_of(one, geometry)[0], geometry).regular

    assert jax.jit(jax.vmap(regular))(jaxmc.Observation(values, mask)).sum() <= 1
