"""Real radios: captures, offsets and interference."""

import jax
import numpy as np
import pytest
from helpers import complex_normal, relative_error, slow

import jaxmc
from benchmarks.accuracy import radios
from benchmarks.common.setups import mean_db
from jaxmc import Band, BeamObservation, Observation, Scenario
from jaxmc.link.batch import aligned
from jaxmc.link.geometry import Geometry
from jaxmc.link.interference import with_noise_cov
from jaxmc.link.problem import problem_of

ENTRIES = Observation(np.ones((4, 6), complex), np.ones((4, 6), bool))
GUARDS = "rows 0 to 3, 32, 61 to 63 of the band"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_db", "warning"),
    [
        ("control", -36.5, None),
        ("comb_late_delays", -36.5, None),
        ("guard_junk", -35, GUARDS),
        ("guard_zeros", -35, GUARDS),
        ("dc_spike", -36.5, "rows 32 of the band"),
        ("padded_streams", -33, "streams 4 to 7"),
        ("cyclic_shifts", -30, None),
        ("timing_per_tx", -30, None),
    ],
)
def test_captures_are_estimated(name, most_db, warning):
    error, details, said = radios.capture(name, **radios.REMEDIES.get(name, {}))
    assert error < most_db and abs(details.predicted_nmse_db.mean() - error) < 3
    assert [warning in message for message in said] == [True] * bool(warning)
    assert details.null_tones.any() == ("rows" in (warning or ""))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_db", "finding", "warning"),
    [
        ("fft_order", -34.6, "fft-order", r"Band(np.r_[0:32, -32:0])"),
        ("dc_removed", -33.9, "missing-dc", "Band(np.r_[-32:0, 1:33])"),
        ("upper_half_rotated", -30, "rotated-band", "from 33 up are rotated"),
        ("cyclic_shifts", -30.1, "antenna-delays", 'offsets="antenna"'),
        ("timing_per_tx", -30, "antenna-delays", 'offsets="antenna"'),
        ("taps", 0, "taps", "look like delay taps"),
    ],
)
def test_a_capture_that_is_described_wrongly_is_read_rightly(name, most_db, finding, warning):
    error, details, (said,) = radios.capture(name)
    assert error < most_db and details.predicted_nmse_db.mean() > error - 3
    assert set(details.findings) == {(finding,)} and warning in said


@pytest.mark.slow
def test_numbered_tones_come_back_on_their_rows_with_an_honest_prediction():
    with np.load(radios.CAPTURES / "dc_removed.npz") as file:
        rows = np.random.default_rng(0).permutation(64)
        values, mask, channels = (file[name][:, rows] for name in ("values", "mask", "channel"))
    # Far from the rest, a tone without pilots makes the band mostly gaps.
    band, wider = Band(np.r_[-32:0, 1:33, 150][[*rows, 64]]), [(0, 0), (0, 1), (0, 0), (0, 0)]
    observation = Observation(np.pad(values, wider), np.pad(mask, wider))
    details = jaxmc.estimate_details(observation, "gridless", wideband=band)
    error = mean_db(details.estimate[:, :64], channels)
    assert error < -34 and abs(details.predicted_nmse_db.mean() - error) < 3


@pytest.mark.slow
def test_the_fitted_delays_are_the_antennas_own():
    with np.load(radios.CAPTURES / "control.npz") as file:
        values, mask = file["values"], file["mask"]
    delays = np.array([0, -0.2, 0.1, 0.03, -0.05, 0.15, -0.11, 0.07])
    ramps = np.exp(-2j * np.pi * np.arange(64)[:, None, None] * delays)
    values[0] = 0
    observation = Observation((values * ramps).astype(np.complex64), mask)
    details = jaxmc.estimate_details(observation, wideband=True, offsets="antenna")
    found = jax.tree.map(lambda part: np.asarray(part)[1:], details.offsets)
    assert not details.estimate[0].any()
    assert np.abs(found.tx_delays - (delays - np.median(delays))[None]).max() < 1e-3
    assert np.abs(found.rx_delays).max() < 1e-3 and found.symbol_phases is None


@pytest.mark.slow
def test_a_phase_on_each_symbol_costs_little():
    channels, observation, phases = radios.with_symbol_phases(np.random.default_rng(0), 12)
    details = jaxmc.estimate_details(observation, "gridless", offsets="symbol")
    assert mean_db(radios.in_phase(details.estimate, channels), channels) < -34
    agreement = np.abs(np.exp(1j * (details.offsets.symbol_phases - phases)).mean(axis=1))
    assert np.median(agreement) > 0.998


@pytest.mark.slow
def test_a_stated_interferer_costs_little():
    errors = []
    for power in 0, 1:
        channels, observation, cov = radios.interfered_beams(np.random.default_rng(0), 12, power)
        errors.append(mean_db(jaxmc.estimate(observation, "gridless", noise_cov=cov), channels))
    assert errors[1] < errors[0] + 1.5 < -30


@pytest.mark.slow
def test_an_interferer_through_beams_is_found_and_told_from_paths():
    for power, most_db in (0, -33), (0.1, -30):
        channels, observation, _ = radios.interfered_beams(np.random.default_rng(0), 12, power)
        details, _ = radios.heard(observation)
        assert mean_db(details.estimate, channels) < most_db
        assert set(details.findings) == {("interference",) * bool(power)}


@pytest.mark.slow
def test_measured_packets_are_one_channel_behind_their_offsets(shared_channels):
    path = shared_channels / "intel5300_packets.npz"
    _, csi, mask, tones, details, _ = radios.measured_packets(path, "ls", offsets="snapshot")
    gains, delays = (np.asarray(x)[..., None, None, None] for x in details.offsets[-2:])
    drift = gains * np.exp(-2j * np.pi * delays * tones[:, None, None])
    steady = (csi * mask / drift).sum(axis=1) / mask.sum(axis=1).clip(1)
    assert mean_db(steady[:, None] * drift * ~mask, csi * ~mask) < -20.5


@pytest.mark.parametrize("kind", ["all pairs", slow("some pairs"), slow("paired")])
def test_a_covariance_leaves_white_noise(kind):
    rng = np.random.default_rng(1)
    colour = complex_normal(rng, 5, 5) * [10, 1, 1, 0.5, 0.3]
    combiner, precoder, channel = (complex_normal(rng, *s) for s in ((5, 4), (3, 4), (5, 3)))
    mask = rng.random((4, 4)) < 0.7 if kind == "some pairs" else None

    def residual(noise):
        values = combiner.conj().T @ (channel @ precoder + colour @ noise)
        values = jax.numpy.diag(values) if kind == "paired" else values
        pilots = BeamObservation(values, combiner, precoder, None, mask, paired=kind == "paired")
        pilots = aligned(with_noise_cov(pilots, colour @ colour.conj().T, 0), 0, jax.numpy)
        values, sensing, noise_var = problem_of(pilots, Geometry(5, 3))[0]
        left = (values - sensing.forward(channel.astype(np.complex64))) / noise_var**0.5
        return left.ravel(), sensing.observed.ravel()

    # What each unit of noise adds to the samples: white noise makes that map's rows orthonormal.
    rows, observed = jax.jit(jax.vmap(residual))(np.eye(20, dtype=np.complex64).reshape(20, 5, 4))
    assert relative_error(rows.T @ rows.conj(), np.diag(observed[0])) < 5e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offsets": "packet"}, "one of symbol, antenna, snapshot"),
        ({"offsets": True}, "one or several of"),
        ({"offsets": ["symbol", "snapshot"]}, "time_varying=True"),
        ({"offsets": "symbol", "method": lambda pilots: pilots.values}, "not a callable"),
        ({"noise_cov": np.eye(6)}, r"shape \(..., 4, 4\)"),
        ({"noise_cov": np.ones((4, 4))}, "add noise_var times the identity"),
        ({"noise_cov": np.eye(4) + 0.5j}, "Hermitian"),
        ({"noise_cov": np.eye(4) * np.nan}, "finite"),
        ({"noise_cov": np.stack([np.eye(4)] * 3)}, "one for each"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.estimate(ENTRIES, **options)


def test_phases_that_leave_only_moduli_are_refused():
    pilots = BeamObservation(np.ones(9), np.ones((4, 9)), np.ones((6, 9)), paired=True)
    with pytest.raises(ValueError, match="only their moduli"):
        jaxmc.estimate(pilots, offsets="symbol")


@pytest.mark.slow
def test_all_options_trace_together_with_a_gradient():
    rng, link = np.random.default_rng(2), {"wideband": Band([4, 0, 1, 3]), "time_varying": True}
    beams = (complex_normal(rng, *shape) for shape in ((3, 4, 3, 4), (4, 3), (6, 4)))
    pilots = BeamObservation(*beams)
    method = jaxmc.estimator("ls", **link, offsets="symbol,antenna,snapshot", noise_cov=np.eye(4))
    slope = jax.eval_shape(jax.grad(lambda pilots: abs(method(pilots)).sum()), pilots)
    assert slope.combiner.shape == (4, 3)


@pytest.mark.slow
def test_a_scenario_draws_what_estimate_means():
    key, link = jax.random.key(0), {"subcarriers": 8, "snapshots": 3, "pilots": 576, "snr_db": 90}
    plain = np.asarray(jaxmc.simulate(key, Scenario(4, 6, **link), 1)[0][0])
    radio = {"offsets": ("snapshot", "symbol"), "interference_db": 0, "noise_cov": True}
    channel, seen = jax.tree.map(
        lambda x: np.asarray(x)[0], jaxmc.simulate(key, Scenario(4, 6, **link, **radio), 1)
    )
    factors = (channel / plain).reshape(3, 8, -1)
    assert relative_error(factors[..., :1] + 0 * factors, factors) < 1e-3
    steps = factors[:, 1:, 0] / factors[:, :-1, 0]
    assert np.abs(steps - steps[:, :1]).max() < 1e-3 < np.ptp(np.angle(steps[:, 0]))
    # Away from the interferer's direction, the values are the channel with a phase on each column.
    strengths, directions = np.linalg.eigh(seen.noise_var.flat[0] * seen.noise_shape[0, 0])
    assert strengths[-1] == pytest.approx(4, rel=1e-3)
    values, expected = (directions[:, :-1].conj().T @ x for x in (seen.values, channel))
    turns = (values * expected.conj()).sum(axis=(1, 2), keepdims=True)
    assert relative_error(expected * turns / np.abs(turns), values) < 1e-2
    assert np.ptp(np.angle(turns)) > 3


@pytest.mark.slow
def test_evaluate_sweeps_an_interferer():
    link = {"rx": 8, "tx": 32, "tx_beams": 22, "paths": 3, "snr_db": 20, "realizations": 8}
    radio = {"interference_db": [-20, 0], "noise_cov": True}
    rows = jaxmc.evaluate("gridless,gridless-unaware", **link, **radio).rows
    found = {(row["method"], row["interference_db"]): row["nmse_db"] for row in rows}
    assert found["gridless", 0] < -25 and found["gridless-unaware", 0] > -10
    assert found["gridless-unaware", -20] < found["gridless-unaware", 0] - 10
