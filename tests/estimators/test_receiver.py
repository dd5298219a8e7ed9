"""`auto` on slots as a receiver meets them, with default settings."""

import functools

import jax
import numpy as np
import pytest
from helpers import relative_error

import jaxmc
from benchmarks.common.setups import mean_db, normal
from benchmarks.learned.posterior import CELLS, SYMBOL_S, details_of
from benchmarks.slots import cases
from benchmarks.slots.cases import CASES, Cell

pytestmark = pytest.mark.slow


@functools.cache
def outcome(name):
    """The slots, their details, and the true and the predicted NMSE."""
    slots = CASES[name](Cell(CELLS["4 antennas, 12 blocks, TDL-C"], 6))
    details = jax.tree.map(np.asarray, details_of(slots.observation))
    return slots, details, slots.nmse_db(details.estimate), slots.db(details.error_var)


def classical(name):
    slots = outcome(name)[0]
    return slots.nmse_db(jaxmc.estimate(slots.observation, "wiener"))


def named(details, finding):
    return sum(finding in codes for codes in details.findings) > len(details.findings) / 2


@pytest.mark.parametrize(
    ("name", "lead_db", "finding"),
    [
        ("interferer_0_db", 0, "interference"),
        ("interferer_20_db", 0, "interference"),
        ("interferer_on_3_blocks", 3, "interference"),
        ("interferer_and_spur", 0, "null-tones"),
        ("noisy_antenna", 0, "noisy-antenna"),
        ("clipped", 0, "clipped"),
    ],
)
def test_noise_that_is_not_white_is_learned(name, lead_db, finding):
    _, details, error, predicted = outcome(name)
    assert error < classical(name) - lead_db
    assert predicted == pytest.approx(error, abs=3) and named(details, finding)


@pytest.mark.parametrize(
    ("name", "loss_db", "finding"),
    [
        ("dc_spur", 2.5, "null-tones"),
        ("lost_fragment", 2.5, "lost-values"),
        ("fft_order", 0.1, "fft-order"),
        ("swapped_i_and_q", 0.1, "conjugated-grid"),
        ("pilot_symbol_not_sent", 2.5, "unsent-symbol"),
        ("precoder_every_2_blocks", 6, "precoding-groups"),
    ],
)
def test_a_slip_is_corrected_and_named(name, loss_db, finding):
    _, details, error, predicted = outcome(name)
    assert error < outcome("control")[2] + loss_db
    assert predicted == pytest.approx(error, abs=3) and set(details.findings) == {(finding,)}


@pytest.mark.parametrize(
    ("name", "loss_db"),
    [
        ("offset_1400_hz", 1),
        ("offset_2500_hz_three_symbols", 1),
        ("opposite_offsets", 4),
        ("double_symbol", 8),
        ("hopping", 6),
        ("one_block", 8),
        ("phase_noise_with_ptrs", 3),
    ],
)
def test_a_layout_or_an_offset_costs_little_and_is_no_fault(name, loss_db):
    _, details, error, predicted = outcome(name)
    assert error < outcome("control")[2] + loss_db
    assert predicted > error - 3 and set(details.findings) == {()}


def test_pilots_that_match_nothing_give_zero_and_say_so():
    slots, _, error, predicted = outcome("wrong_scrambling")
    assert abs(error) < 0.3 and abs(predicted) < 1
    with pytest.warns(jaxmc.PilotWarning, match="Check the scrambling") as caught:
        jaxmc.estimate(slots.observation)
    assert [warning.message.finding for warning in caught] == ["pilots-do-not-match"]


def test_the_symbol_that_was_not_sent_is_named():
    with pytest.warns(jaxmc.PilotWarning, match="the pilots of symbol 7 "):
        jaxmc.estimate(outcome("pilot_symbol_not_sent")[0].observation)


def test_the_covariance_rejects_the_interferer_and_the_error_lies_where_it_does():
    slots, details, *_ = outcome("interferer_20_db")
    true = slots.sinr_db(slots.channels, slots.covariance)
    assert slots.sinr_db(details.estimate, details.noise_cov) > true - 3.5
    by_block = outcome("interferer_on_3_blocks")[1].error_var.reshape(6, 14, 12, -1).mean((0, 1, 3))
    assert set(np.argsort(by_block)[-3:]) == {2, 3, 4}
    assert outcome("noisy_antenna")[1].error_var.mean(axis=(0, 1, 2, 4)).argmax() == 1


def test_a_covariance_for_each_subcarrier_beats_its_mean():
    slots = outcome("interferer_on_3_blocks")[0]
    each, mean = (
        slots.nmse_db(details_of(slots.observation, "gaussian", noise_cov=covariance).estimate)
        for covariance in (slots.covariance, slots.covariance.mean(axis=1))
    )
    assert each < mean - 3


def test_each_stream_has_its_measurements():
    slots, details, *_ = outcome("opposite_offsets")
    turns = (slots.channels[:, 1:] * slots.channels[:, :-1].conj()).sum(axis=(1, 2, 3))
    assert np.abs(details.frequency_offset - np.angle(turns) / (2 * np.pi)).max() < 10 * SYMBOL_S
    assert np.median(details.frequency_offset, 0) / SYMBOL_S == pytest.approx([1e3, -1e3], abs=25)
    power = (np.abs(slots.channels) ** 2).mean(axis=(1, 2, 3))
    np.testing.assert_allclose(details.signal_power, power, rtol=0.05)
    slots, details, *_ = outcome("control")
    late = slots.received * np.exp(-2j * np.pi * 0.08 * np.arange(144))[:, None]
    found = details_of(slots._replace(received=late).observation)
    np.testing.assert_allclose(found.timing - details.timing, 0.08, atol=5e-4)
    assert (
        relative_error(details.noise_cov, np.broadcast_to(0.01 * np.eye(4), (6, 144, 4, 4))) < 0.2
    )


def test_one_symbol_shows_no_offset_and_its_error_grows_away_from_it():
    details = outcome("one_symbol")[1]
    assert np.isnan(details.frequency_offset).all()
    assert (np.diff(details.error_var.mean(axis=(0, 2, 3, 4))[2:]) > 0).all()


def test_hops_that_overlap_keep_their_own_phases():
    cell = Cell(CELLS["4 antennas, 12 blocks, TDL-C"], 6)
    used = np.where(cell.symbol < 7, cell.tone < 96, cell.tone >= 48)
    jumped = cell.users[0] * np.where(cell.symbol[..., None] < 7, 1, 1j)
    slots = cell.sent(jumped, cell.dmrs((2, 9)), used)
    assert slots.nmse_db(jaxmc.estimate(slots.observation)) < -27


def test_another_allocation_port_or_scrambling_compiles_nothing(compilations):
    jax.clear_caches()  # or `estimate` may do so in the middle, to make room
    details_of(outcome("control")[0].observation)
    cell = Cell(CELLS["4 antennas, 12 blocks, TDL-C"], 6, seed=1)
    slots = cell.sent(cell.users[0], cell.dmrs((3, 10), (3,)), (cell.tone >= 36) & (cell.tone < 96))
    compilations.clear()
    estimate = details_of(slots.observation).estimate
    assert not compilations
    assert slots.nmse_db(estimate) < -28


def test_a_slot_does_not_depend_on_its_batch():
    (clean, alone, *_), (broken, among, *_) = outcome("control"), outcome("fft_order")
    parts = zip(clean[1:3], broken[1:3], strict=True)
    received, pilots = (np.stack([a[0], b[0]] if a.ndim == 4 else [a, b]) for a, b in parts)
    mixed = details_of(clean._replace(received=received, pilots=pilots).observation)
    assert mixed.findings.tolist() == [(), ("fft-order",)]
    assert relative_error(mixed.estimate, np.stack([alone.estimate[0], among.estimate[0]])) < 1e-4


@pytest.mark.parametrize("name", ["control", "offset_1400_hz", "hopping"])
def test_fast_is_near_auto_in_white_noise(name):
    slots, _, error, _ = outcome(name)
    details = jaxmc.estimate_details(slots.observation, "fast")
    assert slots.nmse_db(details.estimate) < min(error + 3, slots.db(details.error_var) + 3)


def test_a_slot_without_pilots_is_zero_and_has_no_measurements():
    grid = outcome("control")[0].observation
    mask = grid.pilots.any(axis=-1) & (np.arange(6) > 0)[:, None, None]
    details = details_of(grid._replace(mask=mask))
    assert details.findings[0] == ("empty",) and not details.estimate[0].any()
    assert np.isnan(details.timing[0]).all() and np.isfinite(details.timing[1:]).all()


def quiet_slots():
    link = jaxmc.Scenario(4, paths=3, snr_db=40, blocks=12, streams=2, doppler=0.002)
    return jaxmc.simulate(jax.random.key(7), link, 6)


def test_holes_among_the_pilots_are_not_taken_for_late_paths():
    channels, grid = quiet_slots()
    details = details_of(
        grid._replace(mask=np.asarray(grid.mask) & ~np.isin(np.arange(144), [30, 72]))
    )
    assert not any(details.findings)
    error = mean_db(details.estimate, np.asarray(channels))
    assert error < -45 and details.predicted_nmse_db.mean() == pytest.approx(error, abs=6)


def test_outliers_far_over_the_noise_are_not_taken_for_channel():
    (channels, grid), rng = quiet_slots(), np.random.default_rng(0)
    shape = grid.received.shape
    outliers = 7 * normal(rng, *shape) * (rng.random(shape) < 0.02)
    details = details_of(grid._replace(received=grid.received + outliers))
    assert named(details, "outliers") and mean_db(details.estimate, np.asarray(channels)) < -36


@pytest.mark.parametrize(
    ("cell", "snr_db", "name", "most_db"),
    [
        ("8 antennas, 6 blocks, TDL-B", 35, "interferer_20_db", -23),
        ("4 antennas, 12 blocks, TDL-C", 37, "fft_order", -44),
        ("4 antennas, 12 blocks, TDL-C", 37, "precoder_every_2_blocks", -40),
        ("4 antennas, 12 blocks, TDL-C", 5, "pilot_symbol_not_sent", -17),
    ],
)
def test_faults_are_corrected_at_other_snrs(monkeypatch, cell, snr_db, name, most_db):
    monkeypatch.setattr(cases, "NOISE_VAR", 10 ** (-snr_db / 10))
    slots = CASES[name](Cell(CELLS[cell], 6))
    assert slots.nmse_db(details_of(slots.observation).estimate) < most_db
