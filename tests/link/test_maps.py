"""Every kind of sensing and of frame passes the same tests."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import complex_normal, relative_error, slow
from scipy.ndimage import gaussian_filter1d

from jaxmc import AntennaArray, BeamObservation, Observation
from jaxmc.estimators.paths.element_gains import AXES, Along, unfolded
from jaxmc.link.batch import aligned, checked
from jaxmc.link.fisher import PathModel
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.axes import Uniform, times
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.geometry.scan import AngleGrid, leaders
from jaxmc.link.observation import through_beams
from jaxmc.link.problem import problem_of
from jaxmc.link.sensing.entries import Entries

RNG = np.random.default_rng(0)
RING = np.column_stack([np.cos(np.arange(6.0)), np.sin(np.arange(6.0)), np.zeros(6)])
TABLE = np.exp(-1j * np.outer(RNG.normal(size=6) * 3, np.linspace(-1, 1, 40)))
GEOMETRIES = {
    "lines": Geometry(4, 6),
    "plane and polarisations": Geometry((2, 2), AntennaArray(3, polarizations=2, order="sionna")),
    "positions": Geometry(4, AntennaArray.from_positions(RING)),
    "table": Geometry(AntennaArray.from_responses(TABLE), 6),
    "band": Geometry(4, 6, 5),
    "planes on a band": Geometry((2, 2), (2, 3), 3),
    "gains": Geometry(AntennaArray(4).with_gains(complex_normal(RNG, 4)), 6),
}
KINDS = ["entries", "all pairs", "some pairs", "paired", "digital", "dependent", "early noise"]


def observation_of(kind, geometry, channel):
    rng, (rx, tx) = np.random.default_rng(1), channel.shape[-2:]
    combiner, precoder = complex_normal(rng, rx, 3), 5 * complex_normal(rng, tx, 3)
    if kind == "entries":
        return Observation(channel, rng.random(channel.shape) < 0.6, 1.0)
    if kind == "dependent":
        precoder = precoder[:, [0, 1, 2, 2, 0, 1, 1]]
    beams = BeamObservation(
        None,
        None if kind == "digital" else combiner,
        precoder,
        1.0,
        paired=kind == "paired",
        noise_before_combining=kind == "early noise",
    )
    values = np.asarray(through_beams(jnp.asarray(channel), beams))
    mask = rng.random(values.shape) < 0.7 if kind == "some pairs" else None
    return beams._replace(values=values, mask=mask)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["lines", "band", slow("gains")])
def test_sensing_has_its_adjoint_and_solves_its_equation(double, name, kind):
    geometry, rng = GEOMETRIES[name], np.random.default_rng(2)
    wideband = geometry.wideband
    matrix, other = complex_normal(rng, 2, *geometry.matrix_shape)
    gains = np.ones(4) if geometry.rx.gains is None else geometry.rx.gains
    channel = matrix.reshape(geometry.channel_shape) * gains[:, None]
    one = aligned(checked(observation_of(kind, geometry, channel), wideband), wideband, np)

    @jax.jit
    def maps(one):
        (values, sensing, _), _ = problem_of(one, geometry)
        samples = complex_normal(rng, *values.shape) * sensing.observed
        solved = sensing.solve(values, other, jnp.asarray(0.3), 0 * other)
        return (
            (sensing.forward(matrix), values),
            (jnp.vdot(samples, sensing.forward(other)), jnp.vdot(sensing.adjoint(samples), other)),
            (sensing.adjoint(sensing.forward(solved) - values) + 0.3 * solved, other),
        )

    for found, expected in maps(one):
        assert relative_error(found, np.asarray(expected)) < 1e-6


@pytest.mark.parametrize("name", list(GEOMETRIES)[:-1])
def test_frames_and_grids_have_their_adjoints(double, name):
    geometry, rng = GEOMETRIES[name], np.random.default_rng(3)
    frame, grid = Frame(geometry, 2), AngleGrid(geometry, 2)
    matrix = complex_normal(rng, *geometry.matrix_shape)
    pairs = (
        (frame.analyse, frame.synthesise, frame.shape),
        (grid.correlate, grid.combine, [grid.size]),
    )
    for forward, adjoint, shape in pairs:
        coefficients = complex_normal(rng, *shape)
        left = np.vdot(coefficients, jax.jit(forward)(matrix))
        assert left == pytest.approx(np.vdot(jax.jit(adjoint)(coefficients), matrix), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "staggered", "offsets"), [("lines", True, 3), ("planes on a band", False, 32)]
)
def test_a_frame_is_tight(double, name, staggered, offsets):
    frame = Frame(GEOMETRIES[name], 2, staggered)
    matrix = complex_normal(np.random.default_rng(4), *frame.geometry.matrix_shape)
    coefficients = jax.jit(frame.analyse)(matrix)
    assert len(coefficients) == offsets
    assert np.linalg.norm(coefficients) == pytest.approx(np.linalg.norm(matrix))
    assert relative_error(jax.jit(frame.synthesise)(coefficients), matrix) < 1e-9


@pytest.mark.parametrize("name", ["lines", "planes on a band"])
def test_the_expected_curvature_is_exact_where_rows_and_columns_are_chosen_apart(double, name):
    geometry, rng = GEOMETRIES[name], np.random.default_rng(5)
    gains, frequencies = complex_normal(rng, 3, 1), rng.uniform(-3, 3, (3, geometry.frequencies))
    mask = np.outer(*(np.arange(count) % 3 != 1 for count in geometry.matrix_shape)) * 1.0

    @jax.jit
    def curvatures(gains, frequencies, mask):
        model = PathModel.at(geometry, gains, frequencies)
        return model.expected_gram(Entries(mask)), model.gram(Entries(mask))

    found, exact = curvatures(gains, frequencies, mask)
    assert relative_error(found, np.asarray(exact)) < 1e-9


@pytest.mark.parametrize("kind", ["all pairs", "digital", "dependent", "early noise"])
@pytest.mark.parametrize("name", ["lines", slow("planes on a band")])
def test_all_pairs_give_the_normal_equations_without_the_jacobian(double, name, kind):
    geometry, rng = GEOMETRIES[name], np.random.default_rng(7)
    gains, frequencies = complex_normal(rng, 2, 1), rng.uniform(-3, 3, (2, geometry.frequencies))
    observation = observation_of(kind, geometry, complex_normal(rng, *geometry.channel_shape))
    one = aligned(checked(observation, geometry.wideband), geometry.wideband, np)

    @jax.jit
    def both_ways(one):
        values, sensing, _ = problem_of(one, geometry)[0]
        assert sensing.all_pairs
        model, ways = PathModel.at(geometry, jnp.asarray(gains), frequencies), []
        for way in sensing, dataclasses.replace(sensing, orthogonal=False):
            matrix = unfolded(sensing.adjoint(values), geometry)
            ends = (Along(way, matrix, AXES[end]) for end in ("rx", "tx"))
            changes = [along.solve(values, jnp.zeros((), complex), 30.0) for along in ends]
            ways.append([*model.normal_equations(way, values), *changes])
        return [*ways[0], model.samples(sensing)], [*ways[1], sensing.forward(model.matrix())]

    for found, exact in zip(*both_ways(one), strict=True):
        assert relative_error(found, np.asarray(exact)) < 1e-7


def test_leaders_are_the_peaks_of_the_strongest_stretches():
    energy = np.random.default_rng(6).random(1280).astype(np.float32)
    energy[[700, 701, 5, 1279]] = 9, 8, 7, 6
    assert leaders(jnp.asarray(energy), 3).tolist() == [700, 5, 1279]
    assert len(leaders(jnp.asarray(energy), 64)) == 10


@pytest.mark.parametrize("axis", [0, 1, -2, -1])
def test_a_constant_matrix_acts_along_any_axis(axis):
    array = np.random.default_rng(0).normal(size=(2, 3, 4, 5)).astype(np.float32)
    matrix = np.random.default_rng(1).normal(size=(array.shape[axis], 7))
    expected = np.moveaxis(np.moveaxis(array, axis, -1) @ matrix, -1, axis)
    assert relative_error(times(jnp.asarray(array), matrix, axis), expected) < 1e-6


@pytest.mark.parametrize(
    ("count", "axis", "width", "reach"),
    [(40, 1, 3.0, 11), (300, 1, 3.0, 11), (301, -2, 3.0, 11), (64, 1, 0.9, 3)],
)
def test_a_blur_is_gaussian_and_wraps_around(count, axis, width, reach):
    energy = np.random.default_rng(0).random((2, count, 3)).astype(np.float32)
    expected = gaussian_filter1d(energy, width, axis, mode="wrap", radius=reach)
    assert relative_error(Uniform(count).blur(jnp.asarray(energy), 1, width, axis), expected) < 1e-6
