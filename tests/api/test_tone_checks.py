"""The checks of a band that need no fit: null tones, padding, broken bands and taps."""

import numpy as np
import pytest
from helpers import complex_normal

from jaxmc import Band, BeamObservation, Observation
from jaxmc.estimators.auto.faults import evident_faults
from jaxmc.estimators.outputs import Outputs, Repairs
from jaxmc.estimators.readings.offsets import undeclared
from jaxmc.estimators.readings.reading import Reading, View
from jaxmc.estimators.readings.tones import breaks, looks_like_taps
from jaxmc.link.geometry import Geometry

GUARDS = [0, 1, 2, 3, 32, 61, 62, 63]


def band_of(rng, tones, rx=2, tx=4, paths=6, first_delay=0.05):
    delays = first_delay + rng.exponential(0.03, paths)
    responses = np.exp(-2j * np.pi * np.outer(tones, delays))
    return np.tensordot(responses, complex_normal(rng, paths, rx, tx), 1) / np.sqrt(paths)


def measured(rng, channel, share=0.5):
    mask = rng.random(channel.shape) < share
    return Observation((channel + 0.1 * complex_normal(rng, *channel.shape)) * mask, mask)


def null_tones(observation, band=True):
    geometry = Geometry.of(observation.values.shape, None, None, band)
    return np.flatnonzero(evident_faults(observation, geometry).tones).tolist()


def view_of(rng, channel, share):
    geometry = Geometry.of(channel.shape, None, None, True, channel.ndim == 4)
    none = (np.zeros(shape, bool) for shape in (channel.shape, *channel.shape[-2:]))
    repairs = Repairs(*none, 0, np.zeros(0), *[None] * 4)
    estimate = channel + 0.05 * complex_normal(rng, *channel.shape)
    outputs = Outputs(estimate, noise_var=0.01, repairs=repairs)
    return View(Reading(measured(rng, channel, share), geometry), outputs)


@pytest.mark.parametrize("level", [0, 0.05, 12], ids=["zeros", "noise", "junk"])
@pytest.mark.parametrize("scale", [1e-20, 1, 1e15])
@pytest.mark.parametrize("order", ["rising", "fft", "numbered"])
def test_guard_tones_are_found_in_any_order_and_at_any_scale(level, scale, order):
    rng = np.random.default_rng(0)
    values, mask, _ = measured(rng, band_of(rng, range(64)), 0.8)
    values[GUARDS] = level * complex_normal(rng, 8, 2, 4) * mask[GUARDS]
    rows = {"rising": np.arange(64), "fft": np.r_[32:64, :32], "numbered": rng.permutation(64)}
    rows = rows[order]
    observation = Observation((scale * values[rows]).astype(np.complex64), mask[rows])
    found = null_tones(observation, Band(rows - 32) if order == "numbered" else True)
    assert sorted(rows[found]) == GUARDS


def test_null_tones_are_found_through_beams():
    rng = np.random.default_rng(1)
    beams = complex_normal(rng, 1, 4, 3)
    values = band_of(rng, range(64)) @ beams
    values[32] += 50
    found = evident_faults(BeamObservation(values, None, beams), Geometry(2, 4, 64))
    assert np.flatnonzero(found.tones).tolist() == [32]


def test_fades_taps_and_sparse_matrices_are_not_null():
    rng = np.random.default_rng(2)
    fading = (band_of(rng, range(64), rx, 1, paths) for rx in (1, 4) for paths in [2, 8] * 50)
    assert not any(null_tones(measured(rng, channel, 1)) for channel in fading)
    taps = (np.fft.ifft(band_of(rng, range(64)), axis=0, norm="ortho") for _ in range(20))
    assert not any(null_tones(measured(rng, channel, 1)) for channel in taps)
    diagonal = Observation(np.eye(8, 12), np.ones((8, 12), bool))
    assert not evident_faults(diagonal, Geometry(8, 12)).columns.any()


def test_only_the_last_columns_of_zeros_are_padding():
    rng = np.random.default_rng(3)
    observation = measured(rng, complex_normal(rng, 16, 8))
    observation.values[:, [1, 5, 6, 7]] = 0
    found = evident_faults(observation, Geometry(16, 8))
    assert np.flatnonzero(found.columns).tolist() == [1, 5, 6, 7]
    assert np.flatnonzero(found.padding.any(axis=0)).tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("tones", "turned_from", "finding", "figures"),
    [
        (np.r_[0:24, -24:0], 99, "fft-order", (0, 0, 0)),
        (np.r_[-36:0, 1:37], 99, "missing-dc", (1, 0, 0)),
        (np.r_[-58:-1, 2:59], 99, "missing-dc", (3, 0, 0)),
        (np.arange(64), 32, "rotated-band", (0, 32, 90)),
        (np.arange(64), 33, "rotated-band", (0, 33, 90)),
        (np.arange(128), 32, "rotated-band", (0, 32, 90)),
    ],
)
def test_the_right_reading_of_a_broken_band_is_proposed(tones, turned_from, finding, figures):
    rng = np.random.default_rng(4)
    turn = np.where(tones >= turned_from, 1j, 1)[:, None, None]
    reading = next(breaks(view_of(rng, band_of(rng, tones, 4, 8) * turn, 1), False)).reading
    assert reading.findings == (finding,)
    assert reading.figures[:3] == pytest.approx(figures, rel=0.03)


def test_numbered_tones_are_believed():
    rng = np.random.default_rng(4)
    proposals = breaks(view_of(rng, band_of(rng, np.r_[0:24, -24:0], 4, 8), 1), True)
    assert {x.reading.findings for x in proposals} <= {("rotated-band",)}


def test_taps_are_told_and_whole_bands_need_no_trial():
    rng = np.random.default_rng(5)
    taps = np.fft.ifft(band_of(rng, range(64)), axis=0, norm="ortho")
    assert looks_like_taps(view_of(rng, taps, 0.5))
    links = [(48, 1, 1, 1), (64, 4, 8, 0.25), (16, 2, 2, 1), (100, 2, 1, 0.5)] * 25
    for tones, rx, tx, share in links:
        channel = band_of(rng, range(tones), rx, tx, rng.choice([1, 3, 20]), rng.random())
        view = view_of(rng, channel, share)
        assert not looks_like_taps(view) and not [*breaks(view, False)]


def test_jumps_between_packets_are_told_from_motion():
    rng = np.random.default_rng(6)
    for _ in range(10):
        moving = np.exp(2j * np.pi * np.outer(range(24), rng.uniform(-0.05, 0.05, 3)))
        channel = np.tensordot(moving, [band_of(rng, range(32)) for _ in range(3)], 1)
        jumps = np.exp(2j * np.pi * rng.random((24, 1, 1, 1)))
        for factor, expected in (1, []), (jumps, [("snapshot",)]):
            proposals = undeclared(view_of(rng, channel * factor, 1))
            assert [x.reading.offsets for x in proposals] == expected
