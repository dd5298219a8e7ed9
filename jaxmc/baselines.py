"""Baselines with their options, and the dense pilots that the paper gives OMP and VAMP."""

from jaxmc.estimators.baselines.linear import LMMSE, LS
from jaxmc.estimators.baselines.omp import OMP
from jaxmc.estimators.baselines.svt import SVT, TunedSVT
from jaxmc.estimators.baselines.tssr import TSSR
from jaxmc.estimators.baselines.vamp import VAMP
from jaxmc.estimators.baselines.wiener import Wiener
from jaxmc.simulation.dense import draw_dense_pilots, observe_dense

__all__ = [
    "LMMSE",
    "LS",
    "OMP",
    "SVT",
    "TSSR",
    "VAMP",
    "TunedSVT",
    "Wiener",
    "draw_dense_pilots",
    "observe_dense",
]
