"""Rivals with their options, and the dense pilots that the paper gives OMP and VAMP."""

from jaxmc.estimators.rivals.linear import LMMSE, LS
from jaxmc.estimators.rivals.omp import OMP
from jaxmc.estimators.rivals.svt import SVT, TunedSVT
from jaxmc.estimators.rivals.tssr import TSSR
from jaxmc.estimators.rivals.vamp import VAMP
from jaxmc.simulation.dense import draw_dense_pilots, observe_dense

__all__ = [
    "LMMSE",
    "LS",
    "OMP",
    "SVT",
    "TSSR",
    "VAMP",
    "TunedSVT",
    "draw_dense_pilots",
    "observe_dense",
]
