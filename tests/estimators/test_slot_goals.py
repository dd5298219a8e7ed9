"""What the learned posterior gains on 5G slots, and how it behaves below the noise."""

import numpy as np
import pytest

import jaxmc
from benchmarks.common import setups
from benchmarks.learned import posterior

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("snr_db", [-5, 0, 10, 20, 30])
def test_a_clean_slot_is_ahead_of_the_classical_filter_and_knows_its_error(snr_db):
    link = posterior.CELLS["4 antennas, 12 blocks, TDL-C"]
    row = posterior.slot_row(*posterior.drawn(link, 12, key=1, snr_db=snr_db))
    assert row["auto"] < row["wiener"] - 1
    assert row["error_var"] == pytest.approx(row["auto"], abs=2)


@pytest.mark.parametrize(("snr_db", "most_db"), [(0, -12.7), (10, -20.4), (20, -27.5)])
def test_one_antenna_on_type_2_pilots_in_unknown_noise(snr_db, most_db):
    assert posterior.slot_row(*posterior.one_antenna(snr_db, 60))["auto"] < most_db


@pytest.mark.parametrize("name", posterior.BELOW_NOISE)
def test_below_the_noise_few_estimates_are_harmful_or_too_sure(name):
    row = posterior.hard_case(name, 100)
    assert row["over_3_db"] <= 0.01
    assert row["over_6_db_too_good"] <= 0.03


def test_pilots_without_structure_are_taken_for_noise_unless_it_is_stated():
    rng = np.random.default_rng(0)
    channels = setups.normal(rng, 8, 16, 32)
    observation = setups.entries(rng, channels, 0.3, 20)
    with pytest.warns(UserWarning, match="Give noise_var"):
        blind = jaxmc.estimate_details(observation._replace(noise_var=None))
    assert np.mean(np.abs(blind.estimate) ** 2) < 0.05
    assert blind.predicted_nmse_db.min() > -1
    told = posterior.details_of(observation)
    assert setups.mean_db(told.estimate, channels) < -1.3  # the measured share alone gives -1.5
