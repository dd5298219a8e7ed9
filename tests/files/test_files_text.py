"""Text as people, spreadsheets and libraries save it."""

import re

import numpy as np
import pytest
from files_samples import DATA, MASK, VALUES, WITH_NAN, assert_reads, assert_refused

from jaxmc.files.measurement import read_measurement, read_observation
from jaxmc.files.text.numbers import parse

MATRIX = (DATA / "good/first_matlab_i.csv").read_text()
GAPS = MATRIX.replace("NaN", "")
LOG = (DATA / "good/first_pilot_log_from_0.csv").read_text()
COMMAS = "," * 11 + "\n"


def each_line(text, change):
    return "".join(change(at, line) + "\n" for at, line in enumerate(text.splitlines()))


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return tmp_path / "data.csv"

    return write


SPELLINGS = {
    "semicolons": lambda text: "sep=;\n" + text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "bars": lambda text: text.replace(",", " | "),
    "quoted": lambda text: re.sub(r"[^,\n]+", lambda c: f'"{c[0].replace(".", ",")}"', text),
    "excel text": lambda text: re.sub(r"[^,\n]+", r'="\g<0>"', text),
    "upper case": str.upper,
    "windows": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "old mac": lambda text: text.replace("\n", "\r").rstrip(),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n  \n"),
    "titles": lambda text: '"Run 3, 28 GHz"\nrx,8,tx,12,ok\n% 1,2\n# made today\n' + text,
    "padded title": lambda text: "Sounding" + COMMAS * 2 + text,
    "typography": lambda text: text.replace("-", "\u2212").replace(",", ",\u00a0"),
    "remarks": lambda text: each_line(text, lambda _, line: line + ",checked"),
    "pandas index": lambda text: each_line(text, lambda at, line: f"{at},{line}"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("text", [MATRIX, GAPS, LOG], ids=["matrix", "gaps", "log"])
def test_spellings_give_the_clean_result(written, text, spelling):
    assert_reads(written(SPELLINGS[spelling](text)), VALUES[0], MASK[0])


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1251", "shift_jis"]
)
def test_encodings(written, encoding):
    assert_reads(
        written("\u0417\u043e\u043d\u0434 20\u00b0\n" + MATRIX, encoding), VALUES[0], MASK[0]
    )


@pytest.mark.parametrize(
    "text",
    [
        MATRIX.replace(",", "   "),
        re.sub(r"(?<=\d)([+-])", r" \1 ", MATRIX).replace(",", "  "),
        re.sub(r"(-?[\d.]+)\+?(-?[\d.]+)i", r"(\1,\2)", MATRIX),
        MATRIX.replace("\n", ",\n"),
        MATRIX.replace("\n", "\n\n", 2),
        each_line(MATRIX, lambda at, line: line + "\n" * (at == 2)),
        (DATA / "tables/read_labels_from_4.csv").read_text().replace("\n", ",\n"),
        each_line(MATRIX, lambda at, line: f"{at / 2 - 1},{line}"),
        COMMAS + MATRIX.replace("\n", "\n" + COMMAS),
        MATRIX.replace("NaN", "#N/A"),
        MATRIX.replace("NaN", "NA+0i"),
        MATRIX.replace("NaN", "0"),
        ",".join(map(str, range(12))) + "\n" + GAPS,
        "," + ",".join(map(str, range(12))) + "\n" + SPELLINGS["pandas index"](GAPS),
        "".join(f",tx{at}" for at in range(12)) + "\n" + each_line(GAPS, "rx{},{}".format),
        LOG.replace(",", " "),
        LOG.replace("rx,tx,re,im", "# rx tx re im"),
        LOG.replace("rx,tx,re,im", "Rx Antenna,tx_index,Real (V),Imaginary part\n-,-,V,V"),
        LOG.replace("rx,tx,re,im", "rx,tx,I,Q") + "0,0,,\n",
        LOG + LOG,
        re.sub(r"(\.\d+),(-?[\d.]+)", r"\1+\2j", LOG).replace("re,im", "value"),
    ],
    ids=lambda text: text[:24],
)
def test_other_programs_forms(written, text):
    assert_reads(written(text), VALUES[0], MASK[0])


@pytest.mark.parametrize(
    ("sign", "encoding"), [("\u2212", "utf-8"), ("\u2013", "cp1252"), ("-", "utf-16-be")]
)
@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("digits", [0, 2, 8])
def test_tables_are_not_taken_for_another_encoding(written, sign, encoding, separator, digits):
    values = (10 * VALUES[0]).round(digits)
    rows = (separator.join(f"{z:.{digits}f}" for z in row) for row in values)
    assert_reads(written("\n".join(rows).replace("-", sign), encoding), values, values != 0)


def test_savetxt_defaults(tmp_path):
    np.savetxt(tmp_path / "a.txt", WITH_NAN[0], header="one channel")
    assert_reads(tmp_path / "a.txt", VALUES[0], MASK[0])


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("1e-5-2e-7i", 1e-5 - 2e-7j),
        ("(1+-2J)", 1 - 2j),
        ("-2,5E+1i", -25j),
        ("3-i", 3 - 1j),
        ("1+j2", 1 + 2j),
        (".5 + 2*I", 0.5 + 2j),
        *[(cell, None) for cell in ("1_000", "1+2", "j", "1 2", "(1+2j", "1.2.3", "-", "0x10")],
    ],
)
def test_cells(cell, number):
    assert parse(cell) == number


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("oops" + MATRIX[3:], "row 1, column 1"),
        ("oops" + GAPS, "row 1, column 1"),
        ("1.2+oops" + COMMAS + GAPS, "row 1, column 1"),
        ("title\n\n" + GAPS + "#DIV/0!" + COMMAS, "row 11, column 1"),
        ("0.5,oops,0.25\n1.5,2.5,3.5\n", "row 1, column 2"),
        ("1+2i,\n3+4i,oops\n", "row 2, column 2"),
        (MATRIX[4:], "row 1 is too short"),
        (MATRIX + "0.5," * 11 + "0.25", "row 9 holds real numbers"),
        (MATRIX.replace("\n", ",-61.5\n"), "column 13 holds real numbers"),
        (MATRIX + "Noise:\n" + MATRIX.splitlines()[0], "2 blocks"),
        ("0.5,,0.7\n1+2i,3i,1-i\n", "labelled 0.5, , 0.7"),
        ("re1,im1,re0,im0\n1,2,3,4\n", "labelled 1, 0"),
        (MATRIX + MATRIX.replace("\n", ",1\n", 1), "row 9 is too long"),
        (GAPS + COMMAS, "row 9 is ambiguous.*--shape"),
        (GAPS.replace("\n", ",\n"), "column 13 is ambiguous"),
        ("1,5;2.5\n1;2\n", "decimal mark is ambiguous"),
        ("1,234;567\n12,345;2\n", "decimals or thousands"),
        ("only words\n", "cannot read row 1"),
        (COMMAS * 3, "nothing is observed"),
        ("\n\n", "nothing is observed"),
        (LOG.partition("\n")[2], "needs a header"),
        (LOG.replace("re,im", "magnitude,phase"), "real and imaginary"),
        (LOG.replace("re,im", "re,im,real"), "all mean re"),
        ("rx,tx,re,im\n", "no rows"),
        (LOG + "1,2,3\n", "row 58 is too short"),
        (LOG + "1,2,0,5,0,25\n", "row 58 is too long"),
        (LOG + "1,2,3,\n", "row 58, column 4 .* missing"),
        (LOG + "1,2,inf,0\n", "row 58, column 3 .* infinite"),
        (LOG + "1,2,x,0\n", "row 58, column 3"),
        (LOG + "1,2,(0.5),0\n", "row 58, column 3"),
        (" (1+2j), (3+4j)\n (5+6j), (7+8j) x\n", "row 2, column 2"),
        (LOG + "-1,2,3,4\n", "row 58, column 1"),
        (LOG + "1,2.5,3,4\n", "row 58, column 2"),
        (LOG + "1,99999999999,3,4\n", "limit"),
        ("rx,tx,re,im\n2,3,1,1\n", "counted from 0 or from 1"),
        (
            "batch,rx,tx,re,im\n" + "".join(f"{n},0,0,1,1\n{n},4000,4000,1,1\n" for n in range(9)),
            "row 3, column 2 .* only 2 of 4,000",
        ),
        ("1," * 2**20, "limit"),
    ],
    ids=lambda text: text[:24],
)
def test_faults_are_located(written, text, message):
    assert_refused(written(text), message)


def test_empty_rows_can_be_antennas(written):
    assert read_observation(written(GAPS + COMMAS + GAPS)).mask.shape == (17, 12)
    assert read_observation(written(GAPS + COMMAS), shape="9x12").mask.shape == (9, 12)
    titled = written("title\n" + COMMAS + GAPS)
    assert not read_observation(titled, shape="9x12").mask[0].any()
    assert_reads(written(GAPS + COMMAS), VALUES[0], MASK[0], shape=(8, 12))


def test_repeated_pilots_are_averaged_and_zeros_observed(written):
    measurement = read_measurement(written("im,tx,re,rx\n2,1,1,1\n4,1,2,1\n0,2,0,1\n"))
    assert measurement.observation.values.tolist() == [[1.5 + 3j, 0]]
    assert measurement.observation.mask.all()
    assert "averaged" in " ".join(measurement.notes)


def test_shape_settles_a_log(written):
    path = written("rx,tx,re,im\n2,3,1,1\n")
    assert read_observation(path, shape="2x4").values[1, 2] == 1 + 1j
    assert_refused(path, "ambiguous", shape="8x8")
    assert_refused(path, "outside", shape="2x2")


def test_subcarriers_of_a_log_are_a_batch(written):
    path = written("subcarrier,rx,tx,re,im\n12,0,0,1,0\n-12,1,1,0,2\n")
    assert read_observation(path).values.tolist() == [[[0, 0], [0, 2j]], [[1, 0], [0, 0]]]


@pytest.mark.parametrize("header", ["row,col,re,im", "i,j,real,imag", "Row;Column;Re;Im"])
def test_a_log_with_other_names_for_its_antennas_is_told_so(tmp_path, header):
    rows = "\n1,1,1,2\n2,3,1,0.5\n4,2,0,1\n".replace(",", ";" if ";" in header else ",")
    (tmp_path / "log.csv").write_text(header + rows)
    with pytest.raises(ValueError, match="needs a header such as rx,tx,re,im"):
        read_observation(tmp_path / "log.csv")
