"""The CDL and TDL models, against stored summaries of Sionna's."""

import jax
import numpy as np
import pytest

import jaxmc
from benchmarks.accuracy import tr38901
from benchmarks.accuracy import tr38901_summaries as summaries
from jaxmc import AntennaArray, Scenario
from jaxmc.simulation.tr38901 import TDL
from jaxmc.simulation.tr38901_tables import profile_of

KEY = jax.random.key(9)
# Each CDL once, on each kind of link in turn, and TDLs with and without a line of sight.
CASES = [summaries.CASES[number] for number in (0, 4, 8, 11, 13, 15, 18)]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_statistics_are_sionnas(case):
    row = tr38901.compared(case, 500)
    assert max(row[name] for name in summaries.STATISTICS) < 4, row
    assert row["power"] == pytest.approx(1, abs=0.08)


def test_the_summaries_tell_the_models_apart():
    with np.load(tr38901.STORED) as stored:
        b, c = (stored[f"{summaries.CASES[number].name} tx"] for number in (3, 6))
    assert summaries.worst_deviation(b, c) > 20


@pytest.mark.parametrize("model", TDL)
def test_the_tables_have_unit_delay_spread(model):
    delays, powers, *_ = profile_of(model)
    assert (powers @ delays**2 - (powers @ delays) ** 2) ** 0.5 == pytest.approx(1, abs=0.01)


def test_a_slot_is_an_uplink_and_its_paths_are_listed():
    link = Scenario(2, blocks=1, model="cdl-d")
    channels, paths = jaxmc.simulate(KEY, link, 1)[0], jaxmc.simulate_paths(KEY, link, 1)
    assert paths.gains.shape == (1, link._rays) == (1, 13 * 20 + 1)
    np.testing.assert_allclose(channels[0, 0, 0, 0, 0], paths.gains.sum(), atol=1e-4)
    assert link._cdl.direction == "uplink"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "cdl-f"}, "model must be"),
        ({"model": "cdl-a", "element_pattern": "38.901"}, "element_pattern must be"),
        ({"model": "cdl-a", "direction": "up"}, "direction must be"),
        ({"model": "tdl-a", "direction": "uplink"}, "is for the CDL models"),
        ({"model": "cdl-d", "k_factor_db": 3}, "powers of its table"),
        ({"model": "tdl-a", "distance": 9, "rx": AntennaArray(8, near_field=True)}, "no distance"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**{"rx": 8, "tx": 8, "pilots": 8} | options)
