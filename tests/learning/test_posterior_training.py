"""Training the update of `gaussian`."""

from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import arrays_in, relative_error

import jaxmc

pytestmark = pytest.mark.slow
TINY = {"kind": "posterior", "layers": 2, "width": 4}
ENTRIES = {"rx": 8, "tx": 8, "pilots": 32, "snr_db": 0, "model": "clustered"}
SLOT = {"rx": 2, "tx": 1, "blocks": 2, "snr_db": 0, "model": "tdl-a"}


@pytest.mark.parametrize(("link", "from_pilots"), [(ENTRIES, False), (SLOT, True)])
def test_a_few_steps_beat_plain_sparse_bayesian_learning(link, from_pilots):
    draws = jaxmc.simulate(jax.random.key(0), jaxmc.Scenario(**link), 100)
    channels, pilots = jax.tree.map(np.asarray, draws)
    seen, unseen = (jax.tree.map(lambda x, own=own: x[own], pilots) for own in np.s_[:70, 70:])
    source = {"observation": seen} if from_pilots else link
    model = jaxmc.train(**TINY, **source, steps=120, validation=8, learning_rate=0.01)
    before, after = (
        np.mean(np.abs(jaxmc.estimate(unseen, method) - channels[70:]) ** 2)
        for method in (jaxmc.untrained(**TINY), model)
    )
    assert after < 0.9 * before


def test_a_stored_posterior_gives_the_estimates_that_it_gave():
    samples = Path(__file__).parents[1] / "data/format5"
    stored, model = arrays_in(samples / "posterior_estimates.npz"), samples / "posterior.npz"
    entries = jaxmc.Observation(stored["values"], stored["mask"])
    slot = jaxmc.GridObservation(stored["received"], stored["pilots"], 1.0)
    assert relative_error(jaxmc.estimate(entries, model), stored["on_entries"]) < 1e-3
    assert relative_error(jaxmc.estimate(slot, model), stored["on_slot"]) < 1e-3
