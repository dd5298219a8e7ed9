"""What learned models hand the paper's step, layer by layer, beside the paper's own values."""

from typing import Any

import jax
import numpy as np

from jaxmc.api.methods import resolve
from jaxmc.estimators.admm.paper import ADMM
from jaxmc.estimators.base import Estimator, run
from jaxmc.experiments.defaults import Row
from jaxmc.experiments.draws import Point
from jaxmc.experiments.methods import Compared
from jaxmc.experiments.summary import point_columns
from jaxmc.learning.model import Model
from jaxmc.runtime.chunks import map_compiled, taker

PARAMETERS = "rho", "tau_h", "tau_s"
MOST_DRAWS = 32


def schedule_rows(point: Point, methods: Compared, count: int) -> list[Row]:
    """One row for each model and layer: medians over the point's first draws."""
    models = {
        label: model
        for label, (model, *_) in methods.items()
        if isinstance(model, Model) and model._architecture.has_schedules
    }
    if not models:
        return []
    with jax.enable_x64(False):
        draws = point.draw(np.arange(min(count, MOST_DRAWS)))
        live = np.flatnonzero(draws.channels.reshape(len(draws.numbers), -1).any(axis=1))
        if not live.size:
            return []
        take = taker(jax.tree.map(lambda part: part[live], draws.observation))

        learned = {
            label: np.median(map_compiled(_schedules, model, take, live.size, 1), axis=1).T
            for label, model in models.items()
        }
        one_step = resolve(ADMM(iterations=1), point.geometry.link)
        paper = np.median(map_compiled(_schedules, one_step, take, live.size, 1), axis=(1, 2))
    return [
        {"method": label, **point_columns(point), "layer": layer}
        | _named("", values)
        | _named("paper_", paper)
        for label, layers in learned.items()
        for layer, values in enumerate(layers, 1)
    ]


def _schedules(method: Estimator, observation: Any) -> Any:
    return run(method, observation, ("schedule",))["schedule"]


def _named(prefix: str, values: Any) -> dict[str, float]:
    return {
        prefix + name: float(f"{float(value):.6g}")
        for name, value in zip(PARAMETERS, values, strict=True)
    }
