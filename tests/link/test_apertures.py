"""Spherical waves and squint in the geometry, against distances written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import complex_normal, relative_error, slow

import jaxmc
from benchmarks.common import large_arrays
from jaxmc import AntennaArray, Band
from jaxmc.link.fisher import PathModel
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.chirps import centred, chirp_z, rotation
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.paths import path_channel
from jaxmc.link.sensing.entries import Entries
from jaxmc.link.sensing.pairs import Pairs

BAND = Band(spacing_hz=1e9, carrier_hz=28e9)
ARC = 4 * np.column_stack([np.cos(np.arange(12) / 6), np.sin(np.arange(12) / 6), np.zeros(12)])


def near(shape, **options):
    return AntennaArray(shape, near_field=True, **options)


LINKS = {
    "line": Geometry(near(40), 2),
    "both ends and effects": Geometry.of((3, 36, 12), near(36), near((3, 4)), BAND),
    "squint in time": Geometry.of((2, 3, 4, 8), 4, AntennaArray(4, polarizations=2), BAND, True),
    "positions": Geometry.of(
        (3, 12, 1), AntennaArray.from_positions(ARC, near_field=True), 1, BAND
    ),
    "sparse panel": Geometry(2, near((2, 6), spacing=0.8, polarizations=2, order="sionna")),
}
CASES = ["line", "both ends and effects", *map(slow, list(LINKS)[2:])]


def test_the_polynomial_rotation_is_as_exact_as_its_argument():
    phases = np.linspace(-7, 7, 1001, dtype=np.float32)
    assert np.abs(rotation(jnp.asarray(phases)) - np.exp(-1j * phases.astype(float))).max() < 2e-6


@pytest.mark.parametrize(("inputs", "outputs"), [(33, 70), (70, 33), (5, 8)])
def test_the_chirp_z_transform_is_its_sum(double, inputs, outputs):
    values, steps = complex_normal(np.random.default_rng(0), 2, 3, inputs), np.array([0.1, -0.13])
    matrices = np.exp(1j * steps[:, None, None] * np.outer(centred(inputs), centred(outputs)))
    found = jax.jit(lambda x: chirp_z(x, steps, outputs))(values)
    assert relative_error(found, values @ matrices) < 1e-12


def test_paths_travel_the_exact_distances_at_each_frequency(double):
    channels, paths = large_arrays.few_paths(
        np.random.default_rng(1), 1, (36,), (30, 60), (3, 4), (5, 9), 3, 3 / 28
    )
    one, geometry = jax.tree.map(lambda x: x[0], paths), LINKS["both ends and effects"]
    found = jax.jit(path_channel, static_argnums=1)(one, geometry)
    assert relative_error(found, channels[0]) < 1e-9


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_is_the_derivative(double, name):
    geometry, rng = LINKS[name], np.random.default_rng(2)
    gains = complex_normal(rng, 2, geometry.polarizations)
    frequencies = rng.uniform(-0.05, 0.05, (2, geometry.frequencies))
    residual = complex_normal(rng, *geometry.matrix_shape)

    @jax.jit
    def slopes(frequencies):
        def match(frequencies):
            return jnp.vdot(residual, PathModel.at(geometry, gains, frequencies).matrix()).real

        model = PathModel.at(geometry, jnp.asarray(gains), frequencies)
        own = model.project(Entries(jnp.ones(residual.shape)), residual)
        return own[2 * gains.size :], jax.grad(match)(frequencies).T.ravel()

    found, expected = slopes(frequencies)
    assert relative_error(found, np.asarray(expected)) < 1e-9


@pytest.mark.parametrize("name", CASES)
def test_the_scan_has_its_adjoint_and_finds_a_path(double, name):
    geometry, rng = LINKS[name], np.random.default_rng(3)
    grid, matrix = AngleGrid(geometry, 2), complex_normal(rng, *geometry.matrix_shape)
    gains = complex_normal(rng, grid.size)
    frequencies = rng.uniform(-1.5, 1.5, (1, geometry.frequencies))
    for end, column in geometry.curvatures.items():
        frequencies[0, column] = 0.8 / geometry.apertures[end == "tx"].nearest

    def path(frequencies):
        return PathModel.at(geometry, jnp.ones((1, geometry.polarizations)) + 0j, frequencies)

    @jax.jit
    def scanned(matrix, gains, frequencies):
        true = path(frequencies).matrix()
        found = path(grid.frequencies(jnp.abs(grid.correlate(true)).argmax())[None]).matrix()
        likeness = jnp.abs(jnp.vdot(found, true)) / geometry.entries
        return (
            jnp.vdot(gains, grid.correlate(matrix)),
            jnp.vdot(grid.combine(gains), matrix),
            likeness,
        )

    left, right, likeness = scanned(matrix, gains, frequencies)
    assert complex(left) == pytest.approx(complex(right), rel=1e-9)
    assert likeness > 0.75


@pytest.mark.parametrize("name", ["line", slow("sparse panel")])
def test_atoms_have_the_energies_that_the_sensing_states(double, name):
    geometry, rng = LINKS[name], np.random.default_rng(5)
    grid, (rx, tx) = AngleGrid(geometry, 1), geometry.matrix_shape
    beams = complex_normal(rng, 1, rx, 2), complex_normal(rng, 1, tx, 2)
    chosen = rng.integers(grid.size, size=5)

    @jax.jit
    def energies(sensing):
        atoms = jax.vmap(lambda index: sensing.forward(grid.matrix(index, complex)))(chosen)
        stated = jnp.broadcast_to(sensing.atom_energies(grid), grid.size)
        return stated[chosen], (jnp.abs(atoms) ** 2).sum(axis=(1, 2))

    for sensing in Entries(rng.random((rx, tx))), Pairs(np.ones((2, 2)), *beams, False):
        stated, measured = energies(sensing)
        assert relative_error(stated, np.asarray(measured)) < 1e-9


@pytest.mark.parametrize("name", ["line", slow("sparse panel")])
def test_the_near_field_frame_is_tight(double, name):
    frame = Frame(LINKS[name], 2)
    matrix = complex_normal(np.random.default_rng(4), *frame.geometry.matrix_shape)
    assert frame.redundancy > Frame(LINKS[name].far_field(), 2).redundancy
    found = jax.jit(lambda x: frame.synthesise(frame.analyse(x)))(matrix)
    assert relative_error(found, matrix) < 1e-9


def test_a_link_stays_separable_where_squint_is_negligible():
    narrow = Band(spacing_hz=30e3, carrier_hz=28e9)
    assert Geometry.of((48, 16, 4), 16, 4, narrow).uniform
    assert Geometry.of((48, 16, 4), 16, 4, Band(spacing_hz=1e7)).uniform
    assert Geometry.of((48, 16, 4), 16, 4, Band(spacing_hz=1e7, carrier_hz=28e9)).squints


def test_links_that_cannot_be_served_are_refused_before_any_work(compilations):
    def estimate(shape, *arrays, **link):
        pilots = jaxmc.Observation(np.ones(shape, np.complex64), np.ones(shape, bool))
        jaxmc.estimate(pilots, "auto", *arrays, **link)

    with pytest.raises(ValueError, match=r"ranges and delays to scan.*Split the band"):
        estimate((512, 1024, 1), near(1024), wideband=True)
    with pytest.raises(ValueError, match="rx_shape cannot squint"):
        estimate((4, 3, 2), AntennaArray.from_responses(np.eye(3)), wideband=BAND)
    with pytest.raises(ValueError, match="near_field must be True or False"):
        AntennaArray(8, near_field="rx")
    assert not compilations


def test_stored_arrays_keep_the_near_field(tmp_path):
    arrays = near((2, 4), polarizations=2), AntennaArray.from_positions(ARC, near_field=True)
    jaxmc.save_arrays(arrays, tmp_path / "arrays.npz")
    assert jaxmc.load_arrays(tmp_path / "arrays.npz") == arrays
    assert arrays[0] != AntennaArray((2, 4), polarizations=2)
