"""The classical estimator on resource grids."""

import runpy

import jax
import numpy as np
import pytest

import jaxmc
from benchmarks.common import setups
from jaxmc import GridObservation
from jaxmc.baselines import Wiener
from jaxmc.simulation.patterns import pilot_grid

pytestmark = pytest.mark.slow
TONES, SYMBOL = 96, np.arange(14)[:, None, None, None]


def slots(pilots, offsets=0.0, timings=0.0, noise_var=0.01):
    """Four slots of two streams on two antennas, with 100 ns of delay spread at 30 kHz."""
    rng = np.random.default_rng(0)
    delays = rng.exponential(0.003, (12, 1)) + np.array(timings) * np.ones(2)
    waves = np.exp(-2j * np.pi * np.arange(TONES)[:, None, None] * delays)
    still = np.einsum("kls,blrs->bkrs", waves, setups.normal(rng, 4, 12, 2, 2)) / np.sqrt(12)
    channels = still[:, None] * np.exp(2j * np.pi * SYMBOL * np.array(offsets))
    received = (channels * pilots[:, :, None]).sum(-1)
    received += np.sqrt(noise_var) * setups.normal(rng, *received.shape)
    received[:, ~pilots.any(axis=-1)] = np.nan
    return channels, GridObservation(received.astype(np.complex64), pilots, noise_var)


@pytest.mark.parametrize(
    ("kind", "ports", "symbols", "offsets", "timings"),
    [
        ("dmrs1", (0, 1), (2, 11), (0.04, -0.03), (0.05, -0.02)),
        ("dmrs1", (0, 2), (2, 7, 11), 0.09, 0.15),
        ("dmrs2", (0, 1), (2, 11), (0.02, 0.0), (0.03, 0.0)),
        ("dmrs1-double", (0, 4), (2,), 0.0, 0.0),
        ("dmrs2-double", (0, 6), (2, 10), (0.03, -0.03), 0.02),
        ("srs2", (0, 1), (13,), 0.0, (0.0, 0.04)),
    ],
)
def test_streams_come_apart_whatever_their_code_and_offsets(kind, ports, symbols, offsets, timings):
    pilots = pilot_grid(TONES, ports, kind, symbols)
    channels, grid = slots(pilots, offsets, timings)
    # The filter passes about six modes of a stream, each with the noise over the pilots' energy.
    expected = 10 * np.log10(6 * 0.01 / np.count_nonzero(pilots[..., 0]))
    assert setups.db_of_mean(jax.jit(Wiener())(grid), channels) < expected + 3.5


def test_scale_and_an_unknown_noise_change_little_and_silence_gives_zero():
    channels, grid = slots(pilot_grid(TONES, 2))
    plain = jaxmc.estimate(grid, "wiener")
    other = jaxmc.estimate(GridObservation(1e-12 * grid.received, 8 * grid.pilots), "wiener")
    assert setups.db_of_mean(8e12 * other, np.asarray(plain)) < -50
    assert setups.db_of_mean(plain, channels) < -28
    assert not np.any(jax.jit(Wiener())(grid._replace(received=np.zeros_like(grid.received))))


def test_other_pilots_are_refused(small):
    with pytest.raises(ValueError, match="resource grid"):
        jaxmc.estimate(small[1], "wiener")


def test_the_fields_names_are_the_same_methods():
    for name, method in ("sbl", "gaussian"), ("nomp", "gridless"):
        assert type(jaxmc.estimator(name)) is type(jaxmc.estimator(method))


def test_it_is_as_strong_as_the_reference_receiver(shared_channels):
    reference = runpy.run_path(str(shared_channels.parent / "reference/slots.py"))
    for name, slot in reference["cases"](reference["Cell"](), 0):
        if name.startswith(("control", "clean", "offset", "opposite", "double")):
            found = jax.jit(Wiener())(GridObservation(slot.received, slot.pilots, slot.noise_var))
            classical = slot.nmse_db(reference["classical"](slot))
            assert slot.nmse_db(np.asarray(found)) < classical + 0.3, name
