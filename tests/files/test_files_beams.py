"""Files of measurements through beams."""

import numpy as np
import pytest
from files_samples import CHANNEL, MASK, VALUES, assert_reads, assert_refused, saved
from numpy.testing import assert_array_equal
from scipy.io import savemat

from jaxmc.files.beams import Beams
from jaxmc.files.channels import read_channels
from jaxmc.files.measurement import read_measurement
from jaxmc.files.output import write_simulation
from jaxmc.link.observation import BeamObservation


def phases(*shape):
    return np.exp(2j * np.pi * np.random.default_rng(shape).random(shape))


W, F = phases(8, 4), phases(12, 6)
Y = W.conj().T @ CHANNEL @ F
PAIR_W, PAIR_F = phases(8, 20), phases(12, 20)
PAIRS = np.einsum("rp,nrt,tp->np", PAIR_W.conj(), CHANNEL, PAIR_F)


def assert_beams(path, values, *beams, **options):
    found = read_measurement(path, **options)
    assert_array_equal(found.observation.values, values, strict=True)
    for read, expected in zip(found.beams, Beams(*beams), strict=True):
        assert_array_equal(read, expected, strict=True)
    return found


def matlab(folder, **arrays):
    savemat(folder / "data.mat", arrays)
    return folder / "data.mat"


@pytest.mark.parametrize("names", ["values combiner precoder", "Y W F", "y W P", "values W F"])
def test_names(tmp_path, names):
    arrays = dict(zip(names.split(), (Y, W, F), strict=True))
    found = assert_beams(saved(tmp_path, **arrays, channel=CHANNEL, rx_shape=[2, 4]), Y, W, F)
    assert_array_equal(found.channel, CHANNEL)
    assert found.rx_shape == (2, 4)


def test_an_absent_side_is_the_identity(tmp_path):
    assert_beams(saved(tmp_path, Y=CHANNEL @ F, P=F), CHANNEL @ F, None, F)
    assert_beams(matlab(tmp_path, Y=Y[0], W=W, F=np.zeros((0, 0)), P=2.0), Y[0], W, None)


def test_beams_for_each_channel(tmp_path):
    each = phases(3, 8, 4)
    assert_beams(saved(tmp_path, Y=Y, W=each, F=F), Y, each, F)
    last = {"Y": np.moveaxis(Y, 0, -1), "W": np.moveaxis(each, 0, -1)}
    assert_beams(matlab(tmp_path, **last, F=F), Y, each, F)
    assert_refused(saved(tmp_path, Y=Y, W=each[:2], F=F), "do not fit a batch of 3")


def test_zeros_are_measurements_and_nan_is_a_gap(tmp_path):
    values = Y * MASK[:, :4, :6]
    assert assert_beams(saved(tmp_path, Y=values, W=W, F=F), values, W, F).observation.mask.all()
    path = saved(tmp_path, Y=np.where(values == 0, np.nan, Y), W=W, F=F)
    assert_array_equal(assert_beams(path, values, W, F).observation.mask, values != 0)


def test_paired_values_are_known_by_their_shape(tmp_path):
    beams = {"W": PAIR_W, "F": PAIR_F}
    expected = PAIR_W, PAIR_F, True
    assert_beams(saved(tmp_path, Y=PAIRS, **beams), PAIRS, *expected)
    assert_beams(saved(tmp_path, Y=PAIRS[0], **beams), PAIRS[0], *expected)
    assert_beams(matlab(tmp_path, Y=PAIRS.T, **beams), PAIRS, *expected)
    mask = np.arange(20) % 3 > 0
    for vector in PAIRS[:1], PAIRS[:1].T:
        assert_beams(matlab(tmp_path, y=vector, mask=mask, **beams), PAIRS[0] * mask, *expected)


def test_flags_settle_what_shapes_cannot(tmp_path):
    square, beams = phases(20, 20), {"W": PAIR_W, "F": PAIR_F}
    assert_beams(saved(tmp_path, Y=square, **beams), square, PAIR_W, PAIR_F)
    path = saved(tmp_path, Y=square, **beams, paired=True, noise_before_combining=1)
    assert_beams(path, square, PAIR_W, PAIR_F, True, True)
    assert_refused(saved(tmp_path, Y=square[:8], **beams), "may be paired")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"Y": Y, "W": W.conj().T, "F": F}, "combiner 'W' .*transposed"),
        ({"values": Y, "W": W, "F": F.T}, "precoder 'F' .*transposed"),
        ({"values": Y, "W": W.T, "F": F.T}, "transposed"),
        ({"values": Y, "combiner": W[:, :3]}, "combiner .*4 beams"),
        ({"Y": Y, "W": W, "F": F, "P": F}, "both be the precoder"),
        ({"Y": Y, "W": W * np.nan}, "NaN"),
        ({"Y": Y, "W": W, "paired": 2}, "0 or 1"),
    ],
)
def test_beams_that_do_not_fit(tmp_path, arrays, message):
    assert_refused(saved(tmp_path, **arrays), message)


def test_unrelated_namesakes_leave_entries_alone(tmp_path):
    for arrays in (
        {"values": VALUES, "P": 2.0, "F": np.arange(12.0)[None], "w": phases(8, 8)},
        {"Y": VALUES, "P": np.ones((5, 3))},
        {"OH": VALUES, "F": phases(12, 12)},
    ):
        assert_reads(saved(tmp_path, **arrays))
        assert read_measurement(tmp_path / "data.npz").beams is None
    assert_refused(saved(tmp_path, values=VALUES, F=phases(5, 5)), "give it another name")
    assert_refused(saved(tmp_path, values=VALUES, P=np.ones((12, 12))), "Name it precoder")
    assert_beams(saved(tmp_path, values=VALUES, precoder=np.eye(12)), VALUES, None, np.eye(12) + 0j)


def test_beam_values_are_full_channels_only_on_request(tmp_path):
    path = saved(tmp_path, values=Y, W=W, F=F)
    with pytest.raises(ValueError, match="several variables"):
        read_channels(path)
    with pytest.raises(ValueError, match=r"beside beams.*--var values"):
        read_channels(saved(tmp_path, values=Y, W=np.ones((8, 4))))
    assert_array_equal(read_channels(path, var="values").channels, Y)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("part", [0, slice(None)])
@pytest.mark.parametrize("paired", [False, True])
def test_simulations_come_back(tmp_path, suffix, part, paired):
    values = (PAIRS if paired else Y)[part]
    beams = Beams(PAIR_W, PAIR_F, True) if paired else Beams(phases(3, 8, 4)[part], F, False, True)
    observation = BeamObservation(values, mask=values.real > 0, noise_var=0.5, **beams._asdict())
    write_simulation(tmp_path / f"a{suffix}", CHANNEL[part], observation)
    found = assert_beams(tmp_path / f"a{suffix}", values * observation.mask, *beams)
    assert_array_equal(found.observation.mask, observation.mask, strict=True)
    assert_array_equal(found.channel, CHANNEL[part], strict=True)
    with pytest.raises(ValueError, match="cannot hold beams"):
        write_simulation(tmp_path / "a.npy", CHANNEL[part], observation)


def test_a_true_channel_of_another_shape_is_left_out(tmp_path):
    assert_array_equal(
        read_measurement(saved(tmp_path, OH=VALUES, channel=CHANNEL)).channel, CHANNEL
    )
    for other in CHANNEL[0], CHANNEL.mT, 36, "six":
        assert read_measurement(saved(tmp_path, values=VALUES, channel=other)).channel is None
