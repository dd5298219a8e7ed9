import jax
import numpy as np
import pytest

import jaxmc

SAVED_CURVE_DB = {0: -7.4, 5: -11.0, 10: -13.3, 15: -14.9, 20: -17.4, 25: -18.4}


@pytest.mark.filterwarnings("ignore:This method presumes unit power")
@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("snr_db", SAVED_CURVE_DB)
def test_their_channel_and_score_give_their_saved_curve(snr_db):
    scenario = jaxmc.Scenario(64, 64, 2, 400, snr_db, model="authors")
    # At 0 dB the score of 200 draws scatters by 0.3 dB, which is nearly all of the margin there.
    draws = 1000 if snr_db == 0 else 200
    channels, observation = jaxmc.simulate(jax.random.key(0), scenario, draws)
    estimates = jaxmc.estimate(observation, jaxmc.ADMM(rho_growth=1.02))
    error, power = (
        np.linalg.norm(x, 2, axis=(1, 2)) ** 2 for x in (estimates - channels, channels)
    )
    score = 10 * np.log10(np.mean(error / power))
    print(f"{snr_db} dB: {score:.1f} dB")
    assert score == pytest.approx(SAVED_CURVE_DB[snr_db], abs=1.5)
