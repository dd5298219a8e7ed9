"""Train the judge that `auto` uses, on the shipped adaptive model and simulated channels.

python training/train_judge.py jaxmc/learning/models/judge.npz
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxmc.estimators.auto.auto import is_clean
from jaxmc.estimators.auto.judge import JUDGE_LAYOUT, gather_evidence, judge
from jaxmc.estimators.controller import Weights, initial_weights
from jaxmc.estimators.paths.gridless import Gridless
from jaxmc.learning.archive import write_archive
from jaxmc.learning.examples import draw_example, example_key, relative_noise_db
from jaxmc.learning.recipe import Recipe
from jaxmc.learning.storage import load_model
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import at_unit_power
from jaxmc.runtime.chunks import map_compiled
from jaxmc.simulation.scenario import Scenario, geometry_of

RECIPE = Recipe(
    model="mixed",
    sampling=[0.05, 1.0],
    snr_db=[-5, 40],
    # The weights are the numbers of draws with known noise; half as many again hide it.
    arrays=[[8, 8, 2000], [16, 16, 3000], [16, 64, 4000], [32, 32, 4000], [64, 64, 1600],
            ["4x4", "4x8", 1200]],
)  # fmt: skip
# The paper's own channels, which the mixture holds too rarely at low SNR.
LINKS = [*RECIPE.links(), (Scenario(64, 64, 2, 1), 3000)]
STREAM = 0xFFFF_0005  # apart from the adaptive model's draws and from any evaluation
STEPS, BATCH, ROUNDS, VALIDATION_SHARE = 12_000, 256, 20, 0.1


class Case(NamedTuple):
    """All that the loss needs of one draw, since the error of a blend is a quadratic form."""

    evidence: Array
    seen: Array  # Gram matrix of (adaptive - H, gridless - H, values - H, H) over the pilots
    unseen: Array  # the same over the other entries
    noise_db: Array
    clean: Array


def draw_cases(shared: Any, places: Array, blind: bool) -> Case:
    network, scenario = shared
    geometry = geometry_of(scenario)
    ranges = jnp.array(RECIPE.sampling), jnp.array(RECIPE.snr_range())
    channel, observation, _ = draw_example(example_key(0, places[0]), scenario, None, *ranges)
    unit, scale = at_unit_power(observation)
    unit = unit._replace(noise_var=None) if blind else unit
    learned, fit = network._solve(unit, geometry), Gridless()._solve(unit, geometry)
    truth = channel / scale
    terms = [part - truth for part in (learned["estimate"], fit["estimate"], unit.values)]
    flat = jnp.stack([*terms, truth]).reshape(4, -1) / jnp.linalg.norm(truth)
    seen, unseen = (((flat * m.ravel()) @ flat.conj().T).real for m in (unit.mask, 1 - unit.mask))
    evidence = gather_evidence(unit, learned, fit)
    case = Case(evidence, seen, unseen, relative_noise_db(observation), is_clean(fit["quality"]))
    return jax.tree.map(lambda part: part[None], case)


def simulate_cases() -> Case:
    network, parts = load_model("adaptive"), []
    for scenario, weight in LINKS:
        for blind, count in (False, int(weight)), (True, int(weight) // 2):
            places = np.array([(STREAM, len(parts), i) for i in range(count)], np.uint32)
            shared = network, scenario
            parts.append(map_compiled(draw_cases, shared, places.__getitem__, count, 1, (blind,)))
        print(f"Simulated {scenario.rx} x {scenario.tx}.", flush=True)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def losses(weights: Weights, case: Case) -> tuple[Array, Array, Array]:
    """The blend's NMSE, and the errors of the predicted NMSE and noise, all in dB."""
    verdict = judge(weights, case.evidence)
    a, g, trust = verdict[:3]
    blend = jnp.stack([a, g, 0, a + g - 1])
    mixed = (1 - trust) * blend + trust * jnp.array([0, 0, 1, 0])
    error_db = decibels(jnp.abs(blend @ case.unseen @ blend + mixed @ case.seen @ mixed) + 1e-10)
    misjudged = jnp.abs(verdict.nmse_db - jax.lax.stop_gradient(error_db))
    return error_db, misjudged, jnp.abs(verdict.noise_db - case.noise_db)


def mean_loss(weights: Weights, cases: Case) -> Array:
    error_db, misjudged, noise = jax.vmap(losses, (None, 0))(weights, cases)
    return (error_db + 0.2 * misjudged + 0.1 * noise).mean()


def fit(cases: Case) -> Weights:
    """The weights that do best on held-out cases. Clean cases never reach the judge."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(~cases.clean))
    validation, training = (
        jax.tree.map(lambda part, chosen=chosen: jnp.asarray(part[chosen]), cases)
        for chosen in np.split(order, [int(VALIDATION_SHARE * len(order))])
    )
    schedule = optax.cosine_decay_schedule(3e-3, STEPS)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adamw(schedule, weight_decay=0.05))

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        weights, state = carry
        chosen = jax.random.randint(key, (BATCH,), 0, len(training.clean))
        gradient = jax.grad(mean_loss)(weights, jax.tree.map(lambda part: part[chosen], training))
        change, state = optimiser.update(gradient, state, weights)
        return (optax.apply_updates(weights, change), state), None

    weights = initial_weights(JUDGE_LAYOUT, seed=0)
    carry, candidates = (weights, optimiser.init(weights)), []
    for keys in jax.random.split(jax.random.key(0), (ROUNDS, STEPS // ROUNDS)):
        carry, _ = jax.lax.scan(step, carry, keys)
        candidates.append((float(mean_loss(carry[0], validation)), carry[0]))
    loss, best = min(candidates, key=lambda candidate: candidate[0])
    print(f"Validation loss {loss:.3f} dB on {len(validation.clean)} cases.")
    return best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the file to write")
    out = parser.parse_args().out
    write_archive(out, "judge", {"recipe": "training/train_judge.py"}, fit(simulate_cases()))
