"""Files that could be misread: each reads right, or says why not and what to do."""

import re

import numpy as np
import pytest
from files_samples import CHANNEL, DATA, MASK, VALUES, WITH_NAN, assert_reads, assert_refused, saved
from scipy.io import savemat

from jaxmc.files.channels import read_channels
from jaxmc.files.measurement import read_measurement, read_observation

LOG = (DATA / "doubtful/batch_log_by_frame.csv").read_text()
BLOCKS = (DATA / "doubtful/batch_blocks_between_blank_lines.csv").read_text()
GAPPED = np.where(MASK, VALUES, complex(np.nan, np.nan))
# A file reads right as it is, unless its message advises axes.
MESSAGES = {
    "batch_blocks_between_blank_lines.csv": "3 blocks between blank lines",
    "batch_log_by_frame.csv": "averaged.*'frame'",
    "batch_log_by_freq.csv": "averaged.*'freq'",
    "batch_real_imag_second.npy": "real and imaginary",
    "first_mask_inverted.npz": "inverted",
    "first_real_imag_first.npy": "real and imaginary",
    "first_real_imag_last.npy": "real and imaginary",
    "first_zeros_and_one_nan.npy": "39 exact zeros beside 1 NaN",
}


def assert_close(path, part=0, **options):
    observation = read_observation(path, **options)
    np.testing.assert_allclose(observation.values, VALUES[part], atol=1e-9, strict=True)
    np.testing.assert_array_equal(observation.mask, MASK[part], strict=True)


def complaint(path, reader=read_observation, **options):
    """The first warning or the refusal. The tests turn warnings into errors."""
    with pytest.raises((UserWarning, ValueError)) as caught:
        reader(path, **options)
    return str(caught.value).removeprefix(str(path))


def advised_axes(message):
    return re.search(r"give --axes (\S+)", message)[1]


def written(folder, text):
    (folder / "data.txt").write_text(text)
    return folder / "data.txt"


@pytest.mark.parametrize("path", sorted((DATA / "doubtful").iterdir()), ids=lambda path: path.name)
def test_samples_read_right_or_advise_what_does(path):
    part = 0 if path.name.startswith("first") else slice(None)
    if path.name not in MESSAGES:
        return assert_close(path, part)
    message = complaint(path)
    assert re.search(MESSAGES[path.name], message)
    if "give --axes" in message:
        return assert_close(path, part, axes=advised_axes(message))
    with pytest.warns(UserWarning, match=MESSAGES[path.name]) as caught:
        assert_close(path, part)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("default::UserWarning")
def test_the_command_prints_the_warning(command):
    status, _, errors = command(
        "estimate --method svt --out e.npy", DATA / "doubtful/first_mask_inverted.npz"
    )
    assert status == 0 and "inverted" in errors and len(errors.splitlines()) == 1


@pytest.mark.parametrize("matlab", [False, True])
@pytest.mark.parametrize(("part", "axis"), [(0, 0), (0, 1), (0, 2), *((..., n) for n in range(4))])
def test_parts_on_any_axis(tmp_path, part, axis, matlab):
    def store(values, **more):
        values = np.moveaxis(values, 0, -1) if matlab and values.ndim == 3 else values
        arrays = {"x": np.stack([values.real, values.imag], axis), **more}
        savemat(tmp_path / "a.mat", arrays)
        return tmp_path / "a.mat" if matlab else saved(tmp_path, **arrays)

    axes = advised_axes(complaint(store(GAPPED[part])))
    assert_close(store(GAPPED[part]), part, axes=axes)
    if not matlab:
        for mask in MASK[part], np.stack([MASK[part]] * 2, axis):
            assert_close(store(VALUES[part] + 7 * ~MASK[part], mask=mask), part, axes=axes)
    path = store(CHANNEL[part])
    channels = read_channels(path, axes=advised_axes(complaint(path, read_channels))).channels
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
    with pytest.warns(UserWarning, match="taken as degrees.*phase_deg"):
        assert_close(saved(tmp_path, mag=size, phase=degrees))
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
    assert names or axes in complaint(path)
    assert_close(path, axes=axes)
    assert_close(path, axes=axes, shape="8x12")


def test_paired_columns_above_a_row_of_units(tmp_path):
    text = (DATA / "doubtful/first_real_imag_columns.csv").read_text()
    assert_close(written(tmp_path, text.replace("\n", "\n" + "V," * 23 + "V\n", 1)))


@pytest.mark.parametrize("axes", [None, "batch,rx,tx"])
@pytest.mark.parametrize("dtype", [float, complex, np.int16])
def test_real_values_always_warn(tmp_path, dtype, axes):
    path = saved(tmp_path, x=(100 * abs(CHANNEL) + 1).astype(dtype))
    for reader in read_observation, read_channels:
        with pytest.warns(UserWarning, match="no imaginary part"):
            reader(path, axes=axes)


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
    assert "flattened" in complaint(path)
    assert "flattened" in complaint(path, shape="8x12")
    assert_refused(path, "cannot be split.*--shape", axes=axes)
    assert_close(path, part, axes=axes, shape="8x12")
    channels = read_channels(saved(tmp_path, H=flatten(CHANNEL)), axes=axes, shape="8x12").channels
    np.testing.assert_array_equal(channels, CHANNEL[part].reshape(-1, 8, 12))


def test_a_long_channel_can_be_confirmed(tmp_path):
    path = saved(tmp_path, values=VALUES.reshape(3, 96))
    assert_reads(path, VALUES.reshape(3, 96), MASK.reshape(3, 96), axes="rx,tx")


@pytest.mark.parametrize("name", ["Time (s)", "packet_id", "Freq [GHz]"])
def test_a_log_column_that_tells_pilots_apart(tmp_path, name):
    path = written(tmp_path, LOG.replace("frame", name))
    assert_close(path, ..., axes=advised_axes(complaint(path)))


def test_a_stamp_on_every_row_is_no_axis(tmp_path):
    head, *rows = LOG.splitlines()
    stamped = [f"{at / 8}{row[1:]}" for at, row in enumerate(rows)]
    assert "column named batch" in complaint(written(tmp_path, "\n".join([head, *stamped])))
    assert_close(written(tmp_path, "\n".join([head, *stamped[:56]])))


@pytest.mark.parametrize("between", ["\n\n\n", "\n# next\n", "\n\nChannel\n", "\n,,,,,,,,,,,\n"])
def test_blocks(tmp_path, between):
    path = written(tmp_path, "Channel\n" + BLOCKS.replace("\n\n", between))
    with pytest.warns(UserWarning, match="3 blocks"):
        assert_reads(path)
    assert_reads(path, shape="8x12")
    assert_reads(path, axes="subcarrier,rx,tx")
    for options in {"shape": "24x12"}, {"axes": "rx,tx"}:
        assert_reads(path, VALUES.reshape(24, 12), MASK.reshape(24, 12), **options)


def test_unequal_blocks_stay_one_matrix(tmp_path):
    with pytest.warns(UserWarning, match="blocks of 7 to 8"):
        assert len(read_observation(written(tmp_path, BLOCKS.partition("\n")[2])).values) == 23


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
def test_inverted_masks(tmp_path, values):
    with pytest.warns(UserWarning, match="'Omega' is inverted"):
        assert_reads(saved(tmp_path, values=values, Omega=1 - MASK))


def test_zeros_beside_nan(tmp_path):
    values = VALUES.copy()
    values[0, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="taken as unobserved"):
        assert_reads(saved(tmp_path, values=values))
    assert_reads(saved(tmp_path, values=values, mask=MASK))
    with pytest.warns(UserWarning, match="taken as measured"):
        assert read_observation(saved(tmp_path, values=np.round(9 * values))).mask.sum() == 287
    with pytest.warns(UserWarning, match="120 entries are exactly zero"):
        read_channels(saved(tmp_path, x=VALUES))


def test_names_of_the_noise(tmp_path):
    assert read_observation(DATA / "doubtful/first_nvar.mat").noise_var == 0.01
    for name in "nVar", "noiseVar", "noise_variance", "noise_power", "noiseEst":
        path = saved(tmp_path, values=VALUES, **{name: [1, 2, 3]})
        assert read_observation(path).noise_var.tolist() == [1, 2, 3]
    for name, value in ("N0", 1), ("sigma2", 1), ("noise_dB", -20), ("nVar", -1), ("nVar", [1, 2]):
        path = saved(tmp_path, values=VALUES, **{name: value})
        with pytest.warns(UserWarning, match="not used.*--noise-var"):
            assert read_observation(path).noise_var is None
        assert read_observation(path, noise_var=2).noise_var == 2


@pytest.mark.parametrize("antennas", [(4, 2), (4,)])
def test_the_axes_of_a_5g_grid(tmp_path, antennas):
    grid = np.arange(24 * 14 * np.prod(antennas)).reshape(24, 14, *antennas) + 1j
    savemat(tmp_path / "a.mat", {"hest": grid})
    for reader in read_observation, read_channels:
        assert "subcarrier,symbol,rx,tx" in complaint(tmp_path / "a.mat", reader)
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
        octave("D", "diagonal matrix", DIAGONAL + "1\n" * 8),
        octave("D", "complex diagonal matrix", DIAGONAL + "(0,1)\n" * 8),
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
