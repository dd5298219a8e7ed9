"""Train the gate of `auto`'s network route, on simulated channels.

python training/train_gate.py jaxmc/learning/models/gate.npz
"""

import argparse
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxmc.estimators.auto.auto import Auto
from jaxmc.estimators.auto.faults import evident_faults
from jaxmc.estimators.auto.gate import GATE_LAYOUT, network_route
from jaxmc.estimators.networks.perceptron import Perceptron, Weights, initial_weights
from jaxmc.estimators.outputs import Route
from jaxmc.estimators.stages import stage
from jaxmc.learning.archive import write_archive
from jaxmc.learning.examples import draw_example, example_key
from jaxmc.learning.storage import SHIPPED_FOLDER, load_model
from jaxmc.runtime.chunks import map_each
from jaxmc.runtime.mappings import make_room
from jaxmc.simulation.scenario import Scenario, geometry_of

STREAM = 0xFFFF_0007
# In dB, what the other routes must gain to be worth their time.
PRICES = {Route.PATHS: 0.2, Route.POSTERIOR: 1.0}
# A prediction that is more than this much too good also sends a channel on.
OVERCONFIDENT_DB = 3.5
HIDDEN_SHARE, MISSTATED_SHARE = 0.15, 0.2
STEPS, BATCH, ROUNDS, VALIDATION_SHARE = 8000, 256, 20, 0.1

# Ranges of the sampling ratio and of the SNR in dB.
WIDE, MATRIX, USUAL = ((0.08, 1), (-15, 60)), ((0.08, 0.9), (-2, 36)), ((0.15, 0.6), (5, 32))
BAND, SMALL_BAND = ((0.02, 0.2), (-3, 30)), ((0.05, 0.6), (-10, 45))
CLUSTERS: dict[str, Any] = {"model": "clustered"}
RAYS: dict[str, Any] = {"model": "clustered", "spread_deg": 0.1, "k_factor_db": 0}
# The link, its draws and their ranges.
LINKS: list[tuple[Scenario, int, Any]] = [
    (Scenario(32, 32, pilots=1, model="mixed"), 2200, MATRIX),
    (Scenario(32, 32, pilots=1, model="mixed"), 700, WIDE),
    (Scenario(32, 32, 14, 1), 120, MATRIX),
    (Scenario(32, 32, 3, 1, phase_error_deg=5, gain_error_db=0.5), 120, MATRIX),
    (Scenario(32, 32, 3, 1, phase_error_deg=30, gain_error_db=2), 120, MATRIX),
    (Scenario(32, 32, 3, 1, phase_error_deg=360, gain_error_db=2), 120, MATRIX),
    (Scenario(32, 32, 4, 1, phase_error_deg=15, gain_error_db=1, **CLUSTERS), 120, USUAL),
    # Either side of the decision: clusters that are almost rays, and some that are not.
    (Scenario(32, 32, 8, 1, **RAYS), 400, USUAL),
    (Scenario(32, 32, 3, 1, spread_deg=4, **CLUSTERS), 300, MATRIX),
    (Scenario(16, 64, pilots=1, model="mixed"), 1400, MATRIX),
    (Scenario(16, 64, pilots=1, model="scattered"), 900, USUAL),
    (Scenario(16, 64, 20, 1, spread_deg=1, **CLUSTERS), 300, USUAL),
    (Scenario(16, 64, 6, 1, spread_deg=2, **CLUSTERS), 400, USUAL),
    (Scenario(16, 64, 12, 1, spread_deg=2, k_factor_db=9, **CLUSTERS), 400, USUAL),
    (Scenario(64, 64, pilots=1, model="mixed"), 200, BAND),
    (Scenario(64, 64, 4, 1), 300, MATRIX),
    (Scenario(8, 16, pilots=1, model="mixed"), 1500, WIDE),
    (Scenario(4, 16, pilots=1, model="mixed", subcarriers=16), 700, SMALL_BAND),
    (Scenario(8, 32, pilots=1, model="mixed", subcarriers=32), 350, BAND),
    (Scenario(8, 32, pilots=1, model="scattered", subcarriers=32), 200, BAND),
    (Scenario(8, 32, 20, 1, subcarriers=32, delay_spread=0.06, **RAYS), 100, BAND),
]


class Case(NamedTuple):
    """What the gate sees, and what the other routes gain beyond their price."""

    inputs: Any
    gain_db: Any


@stage
def _example(scenario: Scenario, place: Array, spans: tuple[Any, Any]) -> Any:
    ranges = (jnp.array(ends, jnp.float32) for ends in spans)
    return draw_example(example_key(jnp.uint32(0), place), scenario, None, *ranges)[:2]


def draw_case(auto: Auto, scenario: Scenario, spans: Any, place: np.ndarray) -> Case:
    channel, observation = jax.tree.map(np.asarray, _example(scenario, place, spans))
    chance, factor = np.random.default_rng(place).uniform((0, -1.1), (1, 1.1))
    if chance < MISSTATED_SHARE:
        observation = observation._replace(noise_var=observation.noise_var * np.float32(10**factor))
    elif chance > 1 - HIDDEN_SHARE:
        observation = observation._replace(noise_var=None)
    geometry = geometry_of(scenario)
    if observation.noise_var is not None:
        noise_var = np.broadcast_to(observation.noise_var, geometry.channel_shape[:-2])
        observation = observation._replace(noise_var=noise_var)
    routes = auto._routes(observation, geometry)
    diagnosis = routes.diagnosis(evident_faults(observation, routes.geometry))
    if not diagnosis.coarse or diagnosis.faults.new:
        return Case(np.zeros(GATE_LAYOUT["first/kernel"].shape[0], np.float32), np.float32(np.nan))

    def error_db(estimate: Array) -> float:
        missed = np.ravel(estimate) - channel.ravel()
        return float(20 * np.log10(np.linalg.norm(missed) / np.linalg.norm(channel.ravel())))

    alone, _, inputs = network_route(
        routes.network, routes.gate, routes.observation, diagnosis, geometry
    )
    own_db = error_db(np.asarray(alone.matrix) * float(diagnosis.setting.scale))
    other = routes.by_evidence(routes.solver(diagnosis.faults), diagnosis.faults)
    gain_db = own_db - error_db(other.outputs.estimate) - PRICES[Route(int(other.route))]
    too_good = own_db - 10 * math.log10(alone.error) - OVERCONFIDENT_DB
    return Case(inputs, np.float32(max(gain_db, too_good)))


def simulate_link(auto: Auto, number: int, share: float) -> Case:
    scenario, draws, spans = LINKS[number]
    places = np.array([(STREAM, number, i) for i in range(math.ceil(share * draws))], np.uint32)
    make_room()
    cases = map_each(
        lambda at: draw_case(auto, scenario, spans, at), places.__getitem__, len(places)
    )
    print(f"Simulated link {number + 1} of {len(LINKS)}.", flush=True)
    return jax.tree.map(lambda part: part[np.isfinite(cases.gain_db)], cases)


def mean_loss(weights: Weights, cases: Case) -> Array:
    # Beyond these the decision is the same. The upper one is wider, since a large gain counts more.
    target = jnp.clip(cases.gain_db, -1.2, 3)
    return ((Perceptron(weights)(cases.inputs)[:, 0] - target) ** 2).mean()


def best_weights(cases: Case, steps: int) -> Weights:
    """The weights that do best on held-out cases."""
    order = np.random.default_rng(0).permutation(len(cases.gain_db))
    validation, training = (
        Case(*(jnp.asarray(part[chosen]) for part in cases))
        for chosen in np.split(order, [math.ceil(VALIDATION_SHARE * len(order))])
    )
    schedule = optax.cosine_decay_schedule(3e-3, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adamw(schedule, weight_decay=0.2))

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        weights, state = carry
        chosen = jax.random.randint(key, (BATCH,), 0, len(training.gain_db))
        gradient = jax.grad(mean_loss)(weights, Case(*(part[chosen] for part in training)))
        change, state = optimiser.update(gradient, state, weights)
        return (optax.apply_updates(weights, change), state), None

    weights = initial_weights(GATE_LAYOUT, seed=0)
    carry, candidates = (weights, optimiser.init(weights)), []
    for keys in jax.random.split(jax.random.key(0), (ROUNDS, math.ceil(steps / ROUNDS))):
        carry, _ = jax.lax.scan(step, carry, keys)
        candidates.append((float(mean_loss(carry[0], validation)), carry[0]))
    loss, best = min(candidates, key=lambda candidate: candidate[0])
    print(f"Validation loss {loss:.3f} on {len(validation.gain_db)} cases.")
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the file to write")
    parser.add_argument("--links", type=int, default=len(LINKS), help="use only the first few")
    parser.add_argument("--share", type=float, default=1, help="of the draws and the steps")
    parser.add_argument("--cases", type=Path, help="keep the simulated cases in this .npz file")
    parser.add_argument("--networks", type=Path, default=SHIPPED_FOLDER, help="their folder")
    options = parser.parse_args()
    names = "scattered", "wideband", "gaussian"
    clusters, bands, posterior = (load_model(options.networks / f"{name}.npz") for name in names)
    auto = jax.device_put(Auto(clusters, bands, initial_weights(GATE_LAYOUT, 0), posterior.weights))
    if options.cases and options.cases.exists():
        cases = Case(**np.load(options.cases))
    else:
        parts = [simulate_link(auto, number, options.share) for number in range(options.links)]
        cases = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
        if options.cases:
            np.savez(options.cases, **cases._asdict())
    weights = best_weights(cases, math.ceil(options.share * STEPS))
    write_archive(options.out, "gate", {"recipe": "training/train_gate.py"}, weights)


if __name__ == "__main__":
    main()
