"""Millimetre-wave MIMO channel estimation from few pilots.

The names below, and those in `jaxmc.baselines`, are public. Every other module is private.
"""

from jaxmc import baselines
from jaxmc._estimate import estimate, estimate_details
from jaxmc._methods import estimator
from jaxmc._version import __version__
from jaxmc.estimators.admm.paper import ADMM
from jaxmc.experiments.evaluation import evaluate
from jaxmc.experiments.results import load_results
from jaxmc.files.measurement import read_observation
from jaxmc.learning.loop import train
from jaxmc.learning.storage import load_model, save_model
from jaxmc.link.bound import cramer_rao_bound_db
from jaxmc.link.metrics import nmse_db, spectral_efficiency
from jaxmc.link.observation import Observation
from jaxmc.prox.singular import svt
from jaxmc.simulation.pilots import observe
from jaxmc.simulation.scenario import Scenario, simulate, simulate_paths

__all__ = [
    "ADMM",
    "Observation",
    "Scenario",
    "__version__",
    "baselines",
    "cramer_rao_bound_db",
    "estimate",
    "estimate_details",
    "estimator",
    "evaluate",
    "load_model",
    "load_results",
    "nmse_db",
    "observe",
    "read_observation",
    "save_model",
    "simulate",
    "simulate_paths",
    "spectral_efficiency",
    "svt",
    "train",
]
