"""Train the scout that `auto` uses, on the shipped networks and simulated channels.

python training/train_scout.py jaxmc/learning/models/scout.npz
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
from small_networks import Case, best_weights, mean_loss_of_gain, unit_example

from jaxmc.estimators.auto.candidates import consult
from jaxmc.estimators.auto.judge import judged
from jaxmc.estimators.auto.scout import SCOUT_LAYOUT, gather_signs
from jaxmc.estimators.paths.gridless import all_paths
from jaxmc.estimators.paths.search import find_paths
from jaxmc.estimators.stages import stage
from jaxmc.learning.archive import write_archive
from jaxmc.learning.storage import load_model, shipped_weights
from jaxmc.runtime.chunks import map_each
from jaxmc.simulation.scenario import Scenario, geometry_of

# Draws of each link. Those that five paths explain never reach the scout, and cost little.
LINKS = [
    (Scenario(16, 64, pilots=1, model="mixed"), 4500),
    (Scenario(32, 32, pilots=1, model="mixed"), 3000),
    (Scenario(64, 64, pilots=1, model="mixed"), 500),
    (Scenario(16, 16, pilots=1, model="mixed"), 2000),
    (Scenario(16, 64, 14, 1), 250),
    (Scenario(32, 32, 20, 1), 200),
    (Scenario(64, 64, 10, 1), 120),
]
SAMPLING, SNR_DB, STREAM = (0.08, 0.8), (0, 40), 0xFFFF_0006

_signs = stage(gather_signs)


def draw_case(scenario: Scenario, place: np.ndarray) -> Case:
    geometry = geometry_of(scenario)
    setting, truth = unit_example(scenario, place, SAMPLING, SNR_DB)
    first = find_paths(setting, geometry)
    if not first.quality.unfinished:
        inputs = SCOUT_LAYOUT["first/kernel"].shape[0]
        return Case(np.zeros(inputs, np.float32), np.float32(np.nan))
    learned, fit = consult(load_model("adaptive"), setting, geometry), all_paths(setting, geometry)
    blend = judged(shipped_weights("judge"), setting, learned, fit.matrix, fit.quality).matrix
    before, after = (np.linalg.norm(np.asarray(x) - truth) for x in (learned.estimate, blend))
    signs = _signs(setting, geometry, learned, first.matrix, first.quality)
    return Case(signs, np.float32(20 * np.log10(before / after)))


def simulate_cases() -> Case:
    parts: list[Any] = []
    for scenario, count in LINKS:
        places = np.array([(STREAM, len(parts), i) for i in range(count)], np.uint32)
        parts.append(map_each(lambda p, s=scenario: draw_case(s, p), places.__getitem__, count))
        print(f"Simulated {scenario.rx} x {scenario.tx}.", flush=True)
    cases = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    return jax.tree.map(lambda part: part[np.isfinite(cases.gain_db)], cases)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the file to write")
    out = parser.parse_args().out
    weights = best_weights(SCOUT_LAYOUT, mean_loss_of_gain, simulate_cases(), steps=6000)
    write_archive(out, "scout", {"recipe": "training/train_scout.py"}, weights)
