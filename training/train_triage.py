"""Train the network that ends `auto`'s short way, on the shipped networks and simulated channels.

python training/train_triage.py jaxmc/learning/models/triage.npz
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from small_networks import Case, best_weights, mean_loss_of_gain

from jaxmc.estimators.auto.auto import Auto
from jaxmc.estimators.auto.shortcut import TRIAGE_LAYOUT, glance, shortcut
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import stage
from jaxmc.learning.archive import write_archive
from jaxmc.learning.examples import draw_example, example_key
from jaxmc.learning.storage import shipped_auto
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import AnyObservation
from jaxmc.runtime.chunks import map_each
from jaxmc.runtime.mappings import make_room
from jaxmc.simulation.scenario import Scenario, geometry_of

STREAM = 0xFFFF_0007
# Ranges of the sampling ratio and of the SNR in dB.
_MATRIX, _BAND = ((0.08, 0.8), (-2, 36)), ((0.02, 0.3), (-2, 36))
_SMALL_BAND, _NOISY_BAND = ((0.05, 0.6), (-2, 36)), ((0.04, 0.3), (-3, 6))
_THIN_BAND, _USUAL = ((0.02, 0.15), (5, 30)), ((0.15, 0.6), (5, 32))
_RAYS_ON_A_BAND: dict[str, Any] = {
    "model": "clustered",
    "spread_deg": 0.1,
    "k_factor_db": 0,
    "subcarriers": 32,
    "delay_spread": 0.06,
}
# The link, its draws, their ranges, and whether the noise is hidden.
LINKS = [
    (Scenario(16, 64, pilots=1, model="mixed"), 2200, _MATRIX, False),
    (Scenario(16, 64, pilots=1, model="scattered"), 1000, _MATRIX, False),
    (Scenario(32, 32, pilots=1, model="mixed"), 3000, _MATRIX, False),
    (Scenario(32, 32, pilots=1, model="mixed"), 800, _MATRIX, True),
    (Scenario(32, 32, 14, 1), 120, _MATRIX, False),
    (Scenario(32, 32, 3, 1, phase_error_deg=8, gain_error_db=1), 150, _MATRIX, False),
    (Scenario(32, 32, 3, 1, phase_error_deg=30, gain_error_db=2), 120, _MATRIX, False),
    (Scenario(32, 32, 3, 1, phase_error_deg=360, gain_error_db=2), 120, _MATRIX, False),
    (Scenario(64, 64, pilots=1, model="mixed"), 200, _MATRIX, False),
    (Scenario(64, 64, 4, 1), 400, _MATRIX, False),
    (Scenario(4, 16, pilots=1, model="mixed", subcarriers=16), 700, _SMALL_BAND, False),
    (Scenario(8, 32, pilots=1, model="mixed", subcarriers=32), 360, _BAND, False),
    # Either side of the decision: clusters that are almost rays, and a few that are not.
    (Scenario(32, 32, 8, 1, model="clustered", spread_deg=0.3, k_factor_db=5), 400, _MATRIX, False),
    (Scenario(16, 64, 8, 1, model="clustered", spread_deg=0.2), 300, _MATRIX, False),
    (Scenario(16, 64, 4, 1, model="clustered", spread_deg=3), 600, _MATRIX, False),
    (Scenario(32, 32, 3, 1, model="clustered", spread_deg=4), 400, _MATRIX, False),
    (Scenario(8, 32, pilots=1, model="scattered", subcarriers=32), 120, _BAND, False),
    (Scenario(8, 32, pilots=1, model="mixed", subcarriers=32), 400, _NOISY_BAND, False),
    (Scenario(8, 32, 20, 1, **_RAYS_ON_A_BAND), 140, _THIN_BAND, False),
    (Scenario("2x4", "4x8", 14, 1, **_RAYS_ON_A_BAND), 120, _THIN_BAND, False),
    # Many narrow clusters, with and without a line of sight, where paths add little.
    (Scenario(16, 64, 20, 1, model="clustered", spread_deg=1), 400, _USUAL, False),
    (Scenario(16, 64, 10, 1, model="clustered", spread_deg=2), 400, _USUAL, False),
    (Scenario(16, 64, 12, 1, model="clustered", spread_deg=2, k_factor_db=9), 400, _USUAL, False),
]


@stage
def _example(scenario: Scenario, place: Array, spans: tuple[Any, Any]) -> Any:
    ranges = (jnp.array(ends, jnp.float32) for ends in spans)
    return draw_example(example_key(0, place), scenario, None, *ranges)[:2]


def error_db(candidate: Candidate, setting: Setting, channel: Array) -> float:
    matrix = np.asarray(candidate.matrix) * np.asarray(setting.scale)
    return 20 * np.log10(np.linalg.norm(matrix.ravel() - np.ravel(channel)))


def long_way_db(
    auto: Auto, observation: AnyObservation, geometry: Geometry, channel: Array
) -> float:
    setting, choice, *_ = auto._long_way(observation, geometry, False)
    return error_db(choice.candidate, setting, channel)


def draw_case(auto: Auto, link: tuple[Any, ...], place: np.ndarray) -> Case:
    scenario, _, spans, blind = link
    geometry, (channel, observation) = geometry_of(scenario), _example(scenario, place, spans)
    observation = observation._replace(noise_var=None) if blind else observation
    sketch = glance(observation, geometry)
    networks = auto._shortcut_networks(geometry)
    found = shortcut(*networks, observation, geometry, sketch)[0] if sketch.scattered else None
    if found is None or not np.any(found.signs):
        inputs = TRIAGE_LAYOUT["first/kernel"].shape[0]
        return Case(np.zeros(inputs, np.float32), np.float32(np.nan))
    short = error_db(found.candidate, found.setting, channel)
    return Case(found.signs, np.float32(short - long_way_db(auto, observation, geometry, channel)))


def simulate_link(number: int) -> Case:
    auto, link = jax.device_put(shipped_auto()), LINKS[number]
    places = np.array([(STREAM, number, i) for i in range(link[1])], np.uint32)
    make_room()
    cases = map_each(lambda place: draw_case(auto, link, place), places.__getitem__, len(places))
    print(f"Simulated link {number + 1} of {len(LINKS)}.", flush=True)
    return jax.tree.map(lambda part: part[np.isfinite(cases.gain_db)], cases)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the file to write")
    out = parser.parse_args().out
    parts = [simulate_link(number) for number in range(len(LINKS))]
    cases = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    weights = best_weights(TRIAGE_LAYOUT, mean_loss_of_gain, cases, steps=6000)
    write_archive(out, "triage", {"recipe": "training/train_triage.py"}, weights)
