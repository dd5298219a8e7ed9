"""Files that could be misread: each reads right, or says why not and what to do."""

import numpy as np
import pytest
from files_samples import (
    CHANNEL,
    DATA,
    MASK,
    VALUES,
    WITH_NAN,
    assert_close,
    assert_reads,
    assert_refused,
    refusal,
    remedies,
    saved,
    written,
)
from scipy.io import savemat

from jaxmc.files.arrays import read_array
from jaxmc.files.channels import read_channels
from jaxmc.files.measurement import read_measurement, read_observation

LOG = (DATA / "doubtful/batch_log_by_frame.csv").read_text()
BLOCKS = (DATA / "doubtful/batch_blocks_between_blank_lines.csv").read_text()
GAPPED = np.where(MASK, VALUES, complex(np.nan, np.nan))


def advised_axes(message):
    return remedies(message)[0]["axes"]


@pytest.mark.parametrize("matlab", [False, True])
@pytest.mark.parametrize(("part", "axis"), [(0, 0), (0, 1), (0, 2), *((..., n) for n in range(4))])
def test_parts_on_any_axis(tmp_path, part, axis, matlab):
    def store(values, **more):
        values = np.moveaxis(values, 0, -1) if matlab and values.ndim == 3 else values
        arrays = {"x": np.stack([values.real, values.imag], axis), **more}
        savemat(tmp_path / "a.mat", arrays)
        return tmp_path / "a.mat" if matlab else saved(tmp_path, **arrays)

    axes = advised_axes(refusal(store(GAPPED[part])))
    assert_close(store(GAPPED[part]), part, axes=axes)
    if not matlab:
        for mask in MASK[part], np.stack([MASK[part]] * 2, axis):
            assert_close(store(VALUES[part] + 7 * ~MASK[part], mask=mask), part, axes=axes)
    path = store(CHANNEL[part])
    channels = read_channels(path, axes=advised_axes(refusal(path, read_channels))).channels
    np.testing.assert_array_equal(channels, CHANNEL[part].reshape(-1, 8, 12))


@pytest.mark.parametrize(
    "names",
    ["I Q", "H_I H_Q", "Hr Hi", "real_H imag_H", "ReY ImY", "inphase quadrature", "a/I a/Q"],
)
def test_parts_in_variables(tmp_path, names):
    arrays = dict(zip(names.split(), (VALUES.real, VALUES.imag), strict=True))
    assert_reads(saved(tmp_path, **arrays, mask=MASK))
    # Beside a complex matrix they may be anything.
    assert_reads(saved(tmp_path, **{name: np.ones((3, 3)) for name in arrays}, x=VALUES))


def test_one_of_two_pairs_can_be_named(tmp_path):
    path = saved(tmp_path, a_I=VALUES.real, a_Q=VALUES.imag, b_I=CHANNEL.real, b_Q=CHANNEL.imag)
    assert_refused(path, "'a' .*'b' .*--var")
    assert_reads(path, var="a")


def test_amplitude_and_phase(tmp_path):
    size, radians, degrees = abs(GAPPED[0]), np.angle(GAPPED[0]), np.angle(GAPPED[0], deg=True)
    decibels = 20 * np.log10(size)
    assert_close(saved(tmp_path, H_abs=size, H_angle=radians % (2 * np.pi)))
    assert_close(saved(tmp_path, mag_dB=decibels, phase_deg=degrees))
    assert_close(saved(tmp_path, mag=size, phase_rad=radians + 4 * np.pi))
    assert_refused(saved(tmp_path, mag=decibels, phase=radians), "negative.*mag_dB")
    assert_refused(saved(tmp_path, mag=size, phase=degrees), "phase_deg or phase_rad")
    assert_close(saved(tmp_path, mag_dBm=decibels, phase=radians))
    rows = (f"{r},{t},{degrees[r, t]},{decibels[r, t]}\n" for r, t in np.argwhere(MASK[0]))
    assert_close(written(tmp_path, "rx,tx,Phase (deg),Magnitude (dB)\n" + "".join(rows)))


@pytest.mark.parametrize("comment", ["", "# "])
@pytest.mark.parametrize("alternate", [False, True])
@pytest.mark.parametrize("names", ["re{} im{}", "I{} Q{}", "tx{}_real tx{}_imag", "Re Im", ""])
def test_parts_in_columns(tmp_path, names, alternate, comment):
    def arranged(*halves):
        return np.stack(halves, -1 if alternate else 1).reshape(-1, 24)

    labels = [[[name.format(at) for at in range(12)]] for name in names.split()]
    header = ",".join(arranged(*labels)[0]) if names else ""
    path = tmp_path / "a.csv"
    table = arranged(GAPPED[0].real, GAPPED[0].imag)
    np.savetxt(path, table, delimiter=",", header=header, comments=comment)
    axes = None if names else "rx,tx:parts" if alternate else "rx,parts:tx"
    assert names or axes in refusal(path)
    assert_close(path, axes=axes)
    assert_close(path, axes=axes, shape="8x12")


def test_paired_columns_above_a_row_of_units(tmp_path):
    text = (DATA / "doubtful/first_real_imag_columns.csv").read_text()
    assert_close(written(tmp_path, text.replace("\n", "\n" + "V," * 23 + "V\n", 1)))


@pytest.mark.parametrize("dtype", [float, np.int16])
def test_real_values_need_the_users_word(tmp_path, dtype):
    values = (100 * abs(CHANNEL) + 1).astype(dtype)
    path = saved(tmp_path, x=values)
    for reader in read_observation, read_channels:
        message = refusal(path, reader)
        assert "no imaginary part" in message
        np.testing.assert_array_equal(reader(path, **remedies(message)[-1])[0], values)
    assert_refused(saved(tmp_path, x=values[:2]), "as complex numbers", axes="batch,rx,tx")
    assert read_observation(saved(tmp_path, x=values[:2] + 0j)).mask.all()


@pytest.mark.parametrize(
    ("flatten", "part", "axes"),
    [
        (lambda a: a.reshape(3, 96), ..., "batch,rx:tx"),
        (lambda a: a.T.reshape(96, 3), ..., "tx:rx,batch"),
        (lambda a: a[0].ravel(), 0, "rx:tx"),
        (lambda a: a[0].T.reshape(96, 1), 0, "tx:rx"),
    ],
)
def test_flattened_matrices(tmp_path, flatten, part, axes):
    path = saved(tmp_path, values=flatten(VALUES + 7 * ~MASK), mask=flatten(MASK))
    assert "flattened" in refusal(path)
    assert "flattened" in refusal(path, shape="8x12")
    assert_refused(path, "cannot be split.*--shape", axes=axes)
    assert_close(path, part, axes=axes, shape="8x12")
    message = refusal(saved(tmp_path, H=flatten(CHANNEL)), read_channels, axes=axes)
    assert "Only a file of pilots takes --shape" in message


def test_other_files_are_told_of_the_options_that_they_lack(tmp_path):
    assert "takes --var" in refusal(DATA / "bad/two_candidates.npz", read_array)
    assert "takes" not in refusal(DATA / "bad/two_candidates.npz", read_channels)
    blocks = ("\n".join(",".join(map(str, row)) for row in matrix) for matrix in CHANNEL)
    path = written(tmp_path, "\n\n".join(blocks))
    assert "takes --shape" in refusal(path, read_channels)
    np.testing.assert_array_equal(read_channels(path, axes="batch,rx,tx").channels, CHANNEL)


def test_a_long_channel_can_be_confirmed(tmp_path):
    path = saved(tmp_path, values=VALUES.reshape(3, 96))
    assert_reads(path, VALUES.reshape(3, 96), MASK.reshape(3, 96), axes="rx,tx")


@pytest.mark.parametrize("name", ["Time (s)", "packet_id", "Freq [GHz]"])
def test_a_log_column_that_tells_pilots_apart(tmp_path, name):
    path = written(tmp_path, LOG.replace("frame", name))
    assert_close(path, ..., axes=advised_axes(refusal(path)))


def test_a_stamp_on_every_row_is_no_axis(tmp_path):
    head, *rows = LOG.splitlines()
    stamped = [f"{at / 8}{row[1:]}" for at, row in enumerate(rows)]
    assert "column batch" in refusal(written(tmp_path, "\n".join([head, *stamped])))
    assert_close(written(tmp_path, "\n".join([head, *stamped[:56]])))


@pytest.mark.parametrize("between", ["\n\n\n", "\n# next\n", "\n\nChannel\n", "\n,,,,,,,,,,,\n"])
def test_blocks(tmp_path, between):
    path = written(tmp_path, "Channel\n" + BLOCKS.replace("\n\n", between))
    assert remedies(refusal(path)) == [{"shape": "8x12"}, {"shape": "24x12"}]
    assert_reads(path, shape="8x12")
    assert_reads(path, axes="subcarrier,rx,tx")
    for options in {"shape": "24x12"}, {"axes": "rx,tx"}:
        assert_reads(path, VALUES.reshape(24, 12), MASK.reshape(24, 12), **options)


def test_unequal_blocks_are_one_matrix_only_on_request(tmp_path):
    path = written(tmp_path, BLOCKS.partition("\n")[2])
    (options,) = remedies(refusal(path))
    assert read_observation(path, **options).values.shape == (23, 12)


def displayed(matrix, scale, width, colon=""):
    text = f"   {scale:.1e} *\n\n" if scale != 1 else ""
    for start in range(0, 12, width):
        end = min(start + width, 12)
        span = f"Columns {start + 1} through {end}" if end > start + 1 else f"Column {end}"
        text += f"  {span}{colon}\n\n" * (width < 12)
        for row in matrix[:, start:end] / scale:
            cells = (f"{z.real:12.8f} {'+-'[int(z.imag < 0)]} {abs(z.imag):.8f}i" for z in row)
            text += " ".join(cells) + "\n"
        text += "\n"
    return text


@pytest.mark.parametrize(("width", "colon"), [(12, ""), (6, ""), (11, ":")])
def test_matlab_display(tmp_path, width, colon):
    for scale in 1, 1e3, 1e-2:
        text = f">> H\n\nH =\n\n{displayed(WITH_NAN[0], scale, width, colon)}>> \n"
        assert_close(written(tmp_path, text))
    pages = (f"H(:,:,{n + 1}) =\n\n{displayed(VALUES[n], 10**n, width, colon)}" for n in range(3))
    assert_close(written(tmp_path, "".join(pages)), ...)


def test_a_display_with_columns_left_out_is_refused(tmp_path):
    text = displayed(VALUES[0], 1, 6).replace("Columns 7", "Columns 13")
    assert_refused(written(tmp_path, text), "columns from 13.*whole display")


@pytest.mark.parametrize("values", [VALUES, WITH_NAN])
def test_masks_that_disagree_with_the_gaps(tmp_path, values):
    assert_refused(path := saved(tmp_path, values=values, Omega=1 - MASK), "'Omega' is inverted")
    assert_reads(path, **remedies(refusal(path))[0])
    square = ..., slice(8)
    path = saved(tmp_path, values=values[square], mask=MASK[square].mT)
    assert_refused(path, "'mask' is transposed")
    assert_reads(path, VALUES[square], MASK[square], **remedies(refusal(path))[0])


def test_a_dense_transposed_mask(tmp_path):
    mask = np.ones((8, 8), bool)
    mask[0, 3] = False
    assert_refused(saved(tmp_path, values=CHANNEL[0, :, :8] * mask, mask=mask.T), "transposed")


def test_zeros_inside_a_mask(tmp_path):
    path = saved(tmp_path, values=VALUES, mask=np.ones_like(MASK))
    gaps, measured = remedies(refusal(path))
    assert_reads(path, **gaps)
    assert read_observation(path, **measured).mask.all()


def test_flags_under_another_name(tmp_path):
    path = saved(tmp_path, values=np.where(MASK, VALUES, 7), seen=MASK)
    used, ignored = remedies(refusal(path))
    assert_reads(path, **used)
    assert read_observation(path, **ignored).mask.all()
    assert_reads(saved(tmp_path, values=VALUES, seen=MASK))


def test_zeros_beside_nan(tmp_path):
    values = VALUES.copy()
    values[0, 0, 0] = np.nan
    gaps, measured = remedies(refusal(path := saved(tmp_path, values=values)))
    assert_reads(path, **gaps)
    assert read_observation(path, **measured).mask.sum() == 287
    assert_reads(saved(tmp_path, values=values, mask=MASK))


def test_zeros_in_full_channels(tmp_path):
    np.save(path := tmp_path / "a.npy", VALUES)
    message = refusal(path, read_channels)
    assert "120 entries are exactly zero" in message
    np.testing.assert_array_equal(read_channels(path, **remedies(message)[0]).channels, VALUES)


def test_names_of_the_noise(tmp_path):
    assert read_observation(DATA / "doubtful/first_nvar.mat").noise_var == 0.01
    for name in "nVar", "noiseVar", "noise_variance", "noise_power", "noiseEst":
        path = saved(tmp_path, values=VALUES, **{name: [1, 2, 3]})
        assert read_observation(path).noise_var.tolist() == [1, 2, 3]
    for name in "N0", "sigma2", "noise_dB":
        assert read_observation(saved(tmp_path, values=VALUES, **{name: 1})).noise_var is None
    for name, value in ("nVar", -1), ("nVar", [1, 2]), ("noise_cov", np.eye(3)):
        assert_refused(path := saved(tmp_path, values=VALUES, **{name: value}), "--noise-var")
        assert read_observation(path, noise_var=2).noise_var == 2


@pytest.mark.parametrize("antennas", [(4, 2), (4,)])
def test_the_axes_of_a_5g_grid(tmp_path, antennas):
    grid = np.arange(24 * 14 * np.prod(antennas)).reshape(24, 14, *antennas) + 1j
    savemat(tmp_path / "a.mat", {"hest": grid})
    for reader in read_observation, read_channels:
        assert "subcarrier,symbol,rx,tx" in refusal(tmp_path / "a.mat", reader)
    values = read_observation(tmp_path / "a.mat", axes="subcarrier,symbol,rx,tx").values
    np.testing.assert_array_equal(values, grid.reshape(24, 14, 4, -1))


def octave(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"


def octave_matrix(name, matrix):
    rows = "\n".join(" ".join(f"({z.real},{z.imag})" for z in row) for row in matrix)
    return octave(
        name, "complex matrix", "# rows: {}\n# columns: {}\n".format(*matrix.shape) + rows
    )


OCTAVE_VALUES = octave_matrix("x", WITH_NAN[0])
RANGE = "# base, limit, increment\n"
DIAGONAL = "# rows: 8\n# columns: 12\n"
CLOSURE = "@<anonymous>\n@(t) t * values\n# length: 1\n" + octave_matrix("values", CHANNEL[0])


@pytest.mark.parametrize(
    "other",
    [
        octave("omega", "double_range", RANGE + "0 3 0.5"),
        octave("n", "range", RANGE + "1 Inf 1"),
        octave("D", "diagonal matrix", "# rows: 8\n# columns: 8\n" + "1\n" * 8),
        octave("order", "permutation matrix", "# size: 2\n# orient: c\n2\n1"),
        octave("f", "function handle", "# octaveroot: /usr\n# subtype: simple\nsin"),
        octave("f", "function handle", CLOSURE),
    ],
    ids=lambda text: text[8:36],
)
def test_octave_types_beside_the_data(tmp_path, other):
    struct = octave("s", "scalar struct", "# ndims: 2\n 1 1\n# length: 2")
    for text in other + OCTAVE_VALUES, OCTAVE_VALUES + other:
        assert_close(written(tmp_path, text))
        assert_close(written(tmp_path, struct + text), var="s.x")


def test_octave_ranges_and_diagonals_as_data(tmp_path):
    text = octave_matrix("x", CHANNEL[0]) + octave("mask", "diagonal matrix", DIAGONAL + "1\n" * 8)
    found = read_measurement(written(tmp_path, text + octave("rx_shape", "range", RANGE + "2 5 2")))
    np.testing.assert_array_equal(found.observation.mask, np.eye(8, 12))
    assert found.rx_shape == (2, 4)
    text = octave("D", "complex diagonal matrix", DIAGONAL + "(0,1)\n" * 8)
    assert_reads(written(tmp_path, text), 1j * np.eye(8, 12), np.eye(8, 12) > 0)
