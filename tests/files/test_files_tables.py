"""Every cell of a table is accounted for, and what a refusal advises works."""

import re

import numpy as np
import pytest
from files_samples import (
    DATA,
    MASK,
    VALUES,
    WITH_NAN,
    assert_close,
    assert_refused,
    refusal,
    remedies,
    written,
)

from jaxmc.files.measurement import read_observation

SAMPLES = sorted([*(DATA / "doubtful").iterdir(), *(DATA / "tables").iterdir()])
# The others read as they are.
CAUSES = {
    "batch_blocks_between_blank_lines.csv": "3 blocks",
    "batch_log_by_frame.csv": "differ in the column 'frame'",
    "batch_log_by_freq.csv": "differ in the column 'freq'",
    "batch_real_imag_second.npy": "real and imaginary",
    "first_mask_inverted.npz": "inverted",
    "first_real_imag_first.npy": "real and imaginary",
    "first_real_imag_last.npy": "real and imaginary",
    "first_zeros_and_one_nan.npy": "39 exact zeros",
    "either_log_zero_gaps.csv": "40 exact zeros",
    "either_parts_on_an_axis.npy": "real and imaginary",
    "either_summary_row.csv": "row 'Mean' is a summary.*Delete it",
    "either_unwrapped_phase.csv": "Name it phase_deg or phase_rad",
    "refuse_repeats_differ.csv": "differ in the column 'run'",
    "refuse_two_logs_joined.csv": "header comes again",
}
EDITS = {
    "either_summary_row.csv": ("Mean.*", ""),
    "either_unwrapped_phase.csv": ("phase", "phase_rad"),
}
HEADER, *ROWS = (DATA / "good/first_pilot_log_from_0.csv").read_text().splitlines()


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_samples_read_right_or_advise_what_does(path, tmp_path, command):
    expected = VALUES if path.name.startswith("batch") else VALUES[0]
    if path.name.startswith("refuse"):
        expected = np.stack([expected, -expected])
    options, estimate = {}, "estimate --method ls --out e.npy"
    if cause := CAUSES.get(path.name):
        message = refusal(path)
        assert re.search(cause, message)
        status, _, errors = command(estimate, path)
        assert status == 2 and message in errors
        if path.name in EDITS:
            path = written(tmp_path, re.sub(*EDITS[path.name], path.read_text()))
        else:
            options = remedies(message)[0]
    observation = read_observation(path, **options)
    np.testing.assert_allclose(observation.values, expected, atol=2e-4)
    np.testing.assert_array_equal(observation.mask, expected != 0, strict=True)
    if path.name in ("first_nvar.mat", "read_log_with_noise.csv"):
        assert observation.noise_var == 0.01
    if options:
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
        assert command(f"{estimate} {flags}", path)[0] == 0
        np.testing.assert_allclose(
            np.load("e.npy")[expected != 0], expected[expected != 0], atol=1e-4
        )


def log_with(folder, name, cells, rows=ROWS):
    lines = (f"{row},{cell}" for row, cell in zip(rows, np.resize(cells, len(rows)), strict=True))
    return written(folder, "\n".join([f"{HEADER},{name}", *lines]))


FULL = [f"{r},{t},{z.real},{z.imag}" for (r, t), z in np.ndenumerate(VALUES[0] + 7 * ~MASK[0])]


@pytest.mark.parametrize("name", ["Mask", "valid", "is_observed"])
@pytest.mark.parametrize("spelling", [int, float, bool])
def test_flags(tmp_path, name, spelling):
    assert_close(log_with(tmp_path, name, MASK[0].astype(spelling), FULL))


def test_flags_of_an_unknown_name_or_value(tmp_path):
    path = log_with(tmp_path, "CRC", MASK[0].astype(int), FULL)
    as_mask, as_axis, ignored = remedies(refusal(path))
    assert_close(path, **as_mask)
    np.testing.assert_array_equal(read_observation(path, **as_axis).mask, [~MASK[0], MASK[0]])
    assert read_observation(path, **ignored).mask.all()
    assert_refused(log_with(tmp_path, "mask", [1, 0.5]), "row 3, column 5 .* no flag")


@pytest.mark.parametrize(("name", "cells"), [("gain_dB", [3]), ("status", ["ok", "ok", "bad"])])
def test_columns_that_could_change_the_values(tmp_path, name, cells):
    message = refusal(path := log_with(tmp_path, name, cells))
    assert f"'{name}' could change" in message
    assert_close(path, **remedies(message)[-1])


@pytest.mark.parametrize(("name", "cells"), [("site", ["roof"]), ("time", range(56))])
def test_columns_that_cannot(tmp_path, name, cells):
    assert_close(log_with(tmp_path, name, cells))


def test_a_column_without_a_name_gets_advice_that_works(tmp_path):
    message = refusal(log_with(tmp_path, "", MASK[0].astype(int), FULL))
    assert "name it mask" in message and remedies(message) == [{"axes": "rx,tx"}]


def test_advice_names_what_else_it_would_ignore(tmp_path):
    path = log_with(tmp_path, "run,crc", ["1,1", "2,0"])
    assert "ignored too: 'crc'" in refusal(path)


def test_a_column_of_noise(tmp_path):
    assert assert_close(log_with(tmp_path, "nVar", [0.5], ROWS * 2)).noise_var == 0.25
    for name, cells in ("noise_var", [1, 2]), ("noise power (dB)", [3]), ("noise_var", ["low"]):
        assert_refused(path := log_with(tmp_path, name, cells), "--noise-var")
        assert assert_close(path, noise_var=2).noise_var == 2
    text = "batch,rx,tx,re,im,noise_var\n1,0,0,1,1,0.5\n2,0,0,1,1,0.25\n"
    assert read_observation(written(tmp_path, text)).noise_var.tolist() == [0.5, 0.25]


def test_joined_logs(tmp_path):
    assert_close(written(tmp_path, "\n".join([HEADER, *ROWS[:20], HEADER, *ROWS[20:]])))
    assert_refused(written(tmp_path, "\n".join([HEADER, *ROWS, "tx,rx,re,im", *ROWS])), "row 58")
    other = [f"{r},{t},{z.real},{z.imag}" for (r, t), z in np.ndenumerate(VALUES[1]) if z]
    path = written(tmp_path, "\n".join([HEADER, *ROWS, *other]))
    (averaged,) = remedies(refusal(path))
    np.testing.assert_array_equal(read_observation(path, **averaged).mask, MASK[0] | MASK[1])


def test_an_open_quote_hides_no_rows(tmp_path):
    assert_refused(log_with(tmp_path, "note", ["", "", '"']), "quote in row 4")


@pytest.mark.parametrize(
    "header", ["re (mV),im (V)", "re (dB),im (dB)", "mag (mW),phase", "mag,phase (cycles)"]
)
def test_units_that_are_not_understood(tmp_path, header):
    assert_refused(written(tmp_path, f"rx,tx,{header}\n0,0,1,1\n"), "units")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("rx,tx,re,im\n0,0,1,1\n4095,4095,1,1\n", {}),
        ("rx,tx,re,im\n0,0,1,1\n4095,4095,1,1\n", {"shape": "4096x4096"}),
        ("\n".join([HEADER, *ROWS, "4095,0,1,1"]), {}),
        ("tone,rx,tx,re,im\n0,0,0,1,1\n1,0,0,1,1\n9000,0,0,1,1\n", {"wideband": True}),
        ("time,rx,tx,re,im\n0,0,0,1,1\n1,0,0,1,1\n9000,0,0,1,1\n", {"time_varying": True}),
    ],
    ids=range(5),
)
def test_a_stray_index_makes_no_vast_channel(tmp_path, text, options):
    assert_refused(written(tmp_path, text), "have a row|too few", **options)


def test_a_size_is_advised_only_if_it_would_be_taken(tmp_path):
    assert "--shape" not in refusal(written(tmp_path, "rx,tx,re,im\n0,0,1,1\n4095,4095,1,1\n"))
    path = written(tmp_path, "rx,tx,re,im\n0,0,1,1\n511,1,1,1\n")
    assert "--shape" in refusal(path)
    assert read_observation(path, shape="512x2").mask.sum() == 2


def labelled(folder, rows, columns, matrix=WITH_NAN[0], corner=""):
    lines = [[corner, *columns], *([label, *row] for label, row in zip(rows, matrix, strict=True))]
    return written(folder, "".join(",".join(map(str, line)) + "\n" for line in lines))


def named(stem, numbers):
    return [f"{stem}{number}" for number in numbers]


def test_labels(tmp_path):
    assert_close(labelled(tmp_path, range(4, 12), range(100, 124, 2)))
    assert_close(labelled(tmp_path, "ABCDEFGH", named("Tx ", range(1, 13)), corner="antenna"))
    assert_close(labelled(tmp_path, named("TX_", range(12)), range(8), WITH_NAN[0].T))
    assert_close(labelled(tmp_path, range(12), named("rx", range(8)), WITH_NAN[0].T))
    assert_close(labelled(tmp_path, range(12), range(8), WITH_NAN[0].T, corner="tx\\rx"))


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (range(8), sorted(named("tx", range(12)))),
        ([0, 1, 2, 3, 5, 6, 7, 8], range(12)),
        (range(8, 0, -1), range(12)),
        (range(8), [*named("tx", range(11)), "rssi"]),
    ],
)
def test_labels_that_count_no_antennas(tmp_path, rows, columns):
    assert_refused(path := labelled(tmp_path, rows, columns), "equal steps.*--shape")
    assert_close(path, shape="8x12")


def test_labels_after_the_values(tmp_path):
    def with_last(labels, matrix):
        rows = ([*row, label] for row, label in zip(matrix, labels, strict=True))
        return written(tmp_path, "".join(",".join(map(str, row)) + "\n" for row in rows))

    assert_close(with_last(named("Tx ", range(12)), WITH_NAN[0].T))
    assert_close(with_last(["all good", "rx3 is weak"] * 4, WITH_NAN[0]))
    assert_refused(with_last([*named("rx", range(7)), "mean"], WITH_NAN[0]), "row 'mean'")


def test_summaries(tmp_path):
    assert_refused(labelled(tmp_path, [*range(7), "Total"], range(12)), "row 'Total'")
    assert_refused(labelled(tmp_path, range(8), [*range(11), "average"]), "column 'average'")
