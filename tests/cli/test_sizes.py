"""Sizes that no machine holds are refused before memory is taken for them."""

import jax
import pytest

import jaxmc


@pytest.mark.parametrize("name", ["simulate", "evaluate", "train"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--subcarriers 1e9", "subcarriers must be at most 65,536"),
        ("--snapshots 4096 --subcarriers 64", "too large to estimate as one"),
        ("--blocks 1e9", "at most 275"),
        ("--blocks 2 --streams 1e9", "at most"),
        ("--paths 1e6 --model clustered", "fewer paths"),
        ("--paths 1e6 --subcarriers 64", "fewer paths"),
        ("--rx-beams 65536 --tx-beams 65536", "fewer beams"),
        ("--rx 4096 --rx-beams 65536", "4,096 elements times 65,536 beams"),
    ],
)
def test_a_command_refuses_a_link(command, name, options, cause):
    status, _, error = command(f"{name} --out made.npz {options}")
    assert (status, cause in error) == (2, True), error


@pytest.mark.parametrize(
    "options", [{"steps": 10**30}, {"validation": 10**6}, {"layers": 10**4, "rx": 1024}]
)
def test_a_training_is_refused(options):
    with pytest.raises(ValueError, match=r"at most|past the limit"):
        jaxmc.train(**options)


@pytest.mark.parametrize("draw", [jaxmc.simulate, jaxmc.simulate_paths])
def test_a_batch_is_refused(draw):
    with pytest.raises(ValueError, match="in parts"):
        draw(jax.random.key(0), jaxmc.Scenario(), 10**9)
