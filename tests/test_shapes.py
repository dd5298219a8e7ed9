"""The shapes that the annotations state are those that the arrays have."""

import typing

import jax
import pytest
from jaxtyping import AbstractArray, jaxtyped

import jaxmc
from jaxmc.estimators.gaussian.beamwise.blocks import plans_for
from jaxmc.estimators.gaussian.beamwise.heard import heard_of, symbols_of
from jaxmc.estimators.gaussian.beamwise.solver import Beamwise
from jaxmc.estimators.gaussian.gaussian import surveyed
from jaxmc.link.batch import aligned, checked
from jaxmc.link.geometry import Geometry

KEY, LINK = jax.random.key(0), jaxmc.Scenario(4, 6, 2, 12, 20)


def stated(annotated, values):
    """How many annotations have a shape. Axes of one name must agree."""
    hints = typing.get_type_hints(annotated)
    shaped = {
        k: x for k, x in hints.items() if isinstance(x, type) and issubclass(x, AbstractArray)
    }
    with jaxtyped("context"):
        assert not [name for name, hint in shaped.items() if not isinstance(values[name], hint)]
    return len(shaped)


@pytest.mark.parametrize(
    "function", [jaxmc.nmse_db, jaxmc.spectral_efficiency, jaxmc.precoded_rate]
)
def test_scores(function):
    def scored(key):
        channels = jaxmc.simulate(key, LINK, 3)[0]
        noise = () if function is jaxmc.nmse_db else (0.1,)
        values = {"estimates": channels, "channels": channels, "noise_var": 0.1}
        assert stated(function, values | {"return": function(channels, channels, *noise)})

    jax.eval_shape(scored, KEY)


def test_estimates_and_beams():
    def estimated(key):
        observation, method = jaxmc.simulate(key, LINK, 3)[1], jaxmc.ADMM(iterations=1)
        assert stated(type(method).__call__, {"return": method(observation)})
        assert stated(jaxmc.codebook, {"return": jaxmc.codebook("dft", 4, 4)})

    jax.eval_shape(estimated, KEY)


def test_the_records_of_a_slot():
    def solved(key):
        link = jaxmc.Scenario(3, blocks=5, streams=2)
        channel, grid = jax.tree.map(lambda x: x[0], jaxmc.simulate(key, link, 1))
        geometry = Geometry.of(channel.shape, None, None, True, True, grid=True)
        one, plan = aligned(checked(grid, 2), 2, jax.numpy), plans_for(geometry, True)[0]
        pilots = surveyed(heard_of(one, True, symbols_of(one, geometry).full, 2), geometry)
        pattern = jax.tree.map(lambda x: x[0], Beamwise.of(pilots, geometry, plan).lessons.patterns)
        for record in pilots.samples, pattern:
            assert stated(type(record), record._asdict())

    jax.eval_shape(solved, KEY)
