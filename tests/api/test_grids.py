"""Resource grids: the usual pilot patterns, and what is refused."""

import jax
import numpy as np
import pytest
from helpers import complex_normal, relative_error

import jaxmc
from jaxmc import GridObservation

SYMBOLS, SUBCARRIERS, RX, STREAMS = 6, 48, 4, 4
NOISE_VAR = 0.01


def pattern(name):
    """Four streams, as (symbols, subcarriers, streams)."""
    symbol, k, stream = np.indices((SYMBOLS, SUBCARRIERS, STREAMS))
    apart, adjacent = (symbol == 1) | (symbol == 4), (symbol == 2) | (symbol == 3)
    group, code = stream // 2, stream % 2
    covers = {
        "kronecker": apart * (k % 4 == stream) * 2,
        "dmrs type 1": apart * (k % 2 == group) * (-1) ** (code * (k // 2)) * 2**0.5,
        "dmrs type 2": apart * (k % 6 // 2 == group) * (-1) ** (code * k) * 2**0.5,
        "dmrs on two symbols": adjacent * (k % 2 == 0) * (-1) ** (code * (k // 2) + group * symbol),
        "dmrs on one symbol": (symbol == 2) * (k % 2 == group) * (-1) ** (code * (k // 2)),
        "srs": apart * np.exp(2j * np.pi * k * stream / STREAMS),
    }
    return covers[name] * 1j ** np.random.default_rng(0).integers(4, size=(SYMBOLS, SUBCARRIERS, 1))


def slot(name="dmrs type 1"):
    """Three paths, and an observation with data wherever there is no pilot."""
    rng, pilots = np.random.default_rng(1), pattern(name)
    symbol, k, antenna = np.indices((SYMBOLS, SUBCARRIERS, RX))[..., None]
    turns = symbol * np.array([0.01, -0.008, 0.004]) - k * np.array([0.005, 0.03, 0.06])
    responses = np.exp(2j * np.pi * (turns + antenna * np.array([0.1, -0.3, 0.35])))
    channel = responses @ complex_normal(rng, 3, STREAMS) / 3**0.5
    sent = np.where(pilots.any(axis=-1, keepdims=True), pilots, complex_normal(rng, *pilots.shape))
    received = np.einsum("tkrs,tks->tkr", channel, sent)
    received += NOISE_VAR**0.5 * complex_normal(rng, *received.shape)
    return channel, GridObservation(received, pilots, NOISE_VAR)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["kronecker", "dmrs type 1", "dmrs type 2", "dmrs on two symbols", "srs"]
)
@pytest.mark.parametrize(
    ("method", "goal_db"), [("gridless", -22), ("ls", -14), (jaxmc.ADMM(), -14)]
)
def test_the_streams_are_separated_and_the_slot_is_filled(method, goal_db, name):
    channel, observation = slot(name)
    if name == "dmrs on two symbols":
        goal_db = -14  # a cover code across the only two symbols hides the Doppler shifts
    assert 20 * np.log10(relative_error(jaxmc.estimate(observation, method), channel)) < goal_db


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gridless", "ls"])
def test_the_channel_of_a_single_pilot_symbol_is_held(method):
    channel, observation = slot("dmrs on one symbol")
    held = np.broadcast_to(channel[2], channel.shape)
    with pytest.warns(UserWarning, match="Only one symbol"):
        assert relative_error(jaxmc.estimate(observation, method), held) < 0.15


@pytest.mark.slow
def test_a_network_predicts_its_error_on_a_grid():
    channel, observation = slot()
    details = jaxmc.estimate_details(observation, jaxmc.load_model("fast"))
    error_db = 20 * np.log10(relative_error(details.estimate, channel))
    assert error_db < -14
    assert details.predicted_nmse_db == pytest.approx(error_db, abs=2)


@pytest.mark.slow
def test_only_the_pilots_elements_are_read():
    observation = slot()[1]
    received, pilots, used = observation.received, observation.pilots, observation.pilots.any(-1)
    expected = jaxmc.estimate(observation, "ls")
    holes = GridObservation(np.where(used[..., None], received, np.nan), pilots, NOISE_VAR)
    np.testing.assert_array_equal(jaxmc.estimate(holes, "ls"), expected)
    with_data = GridObservation(
        received, np.where(used[..., None], pilots, np.nan), NOISE_VAR, used
    )
    assert relative_error(jaxmc.estimate(with_data, "ls"), expected) < 1e-5


def test_a_callable_is_given_a_grid_with_one_batch_axis():
    def repeated(grid):
        assert grid.noise_var.shape == grid.received.shape[:1] == (6,)
        return np.repeat(grid.received[..., None], STREAMS, axis=-1)

    observation = slot()[1]
    received = observation.received * np.arange(1, 7).reshape(2, 3, 1, 1, 1)
    batch = GridObservation(received, observation.pilots, np.ones((2, 3)))
    estimates = jaxmc.estimate(jax.tree.map(np.asarray, batch), repeated)
    assert relative_error(estimates[..., 1, :, :, 0], received[..., 1, :, :]) < 1e-6


def spoiled(part, place):
    part = part.copy()
    part[place] = np.nan
    return part


@pytest.mark.parametrize(
    ("field", "change", "cause"),
    [
        ("received", lambda x: x[..., 0], "Keep an axis of length 1"),
        ("received", lambda x: np.moveaxis(x, -1, 0), "antennas of received last"),
        ("received", lambda x: spoiled(x, (1, 2, 3)), r"\(1, 2, 3\) is not finite"),
        ("pilots", lambda x: np.moveaxis(x, -1, 0), "Put the streams last"),
        ("pilots", lambda x: x[..., 0], "Put the streams last"),
        ("pilots", lambda x: x.swapaxes(0, 1), "symbols before the subcarriers"),
        ("pilots", lambda x: x[[1, 4]], "Give the whole grid"),
        ("pilots", lambda x: np.stack([x, x]), "one pattern for all slots"),
        ("pilots", lambda x: 0 * x, "pilots must be finite and not all zero"),
        ("pilots", lambda x: spoiled(x, (0, 0)), "pilots must be finite"),
        ("mask", lambda _: np.ones((SUBCARRIERS, SYMBOLS)), "mask has shape"),
        ("mask", lambda _: np.full((SYMBOLS, SUBCARRIERS), 0.5), "only 0 and 1"),
        ("noise_var", lambda _: -1.0, "noise_var"),
        ("noise_var", lambda _: np.ones(RX), "noise_var has shape"),
    ],
)
def test_parts_that_do_not_fit_the_grid_are_refused(field, change, cause):
    observation = slot()[1]
    observation = observation._replace(**{field: change(getattr(observation, field))})
    with pytest.raises(ValueError, match=cause):
        jaxmc.estimate(observation, "ls")


@pytest.mark.parametrize("method", ["svt", "tssr"])
def test_matrix_completion_refuses_a_grid_by_name(method):
    with pytest.raises(ValueError, match=f"{method} .* a resource grid"):
        jaxmc.estimate(slot()[1], method)


@pytest.mark.parametrize("method", ["paper", "paper-5", "schedule", "unrolled", "vamp", "lmmse"])
def test_methods_that_fall_behind_least_squares_refuse_a_grid_by_name(method):
    with pytest.raises(ValueError, match="worse than ls"):
        jaxmc.estimate(slot()[1], method)
    with pytest.raises(ValueError, match="worse than ls"):
        jaxmc.estimator(method)(slot()[1])


def test_any_method_names_streams_that_the_pilots_cannot_separate():
    observation = slot()[1]
    same = observation._replace(pilots=observation.pilots[..., [0, 0, 2, 3]])
    with pytest.warns(jaxmc.PilotWarning, match="cannot separate the streams"):
        details = jaxmc.estimate_details(same, lambda grid: grid.received[..., None].repeat(4, -1))
    assert details.findings == ("inseparable-streams",)
