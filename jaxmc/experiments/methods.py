"""The methods of a comparison, by label."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxmc.api.methods import Callback, Method, on_radio, resolve
from jaxmc.api.warnings import warn
from jaxmc.estimators.base import Estimator
from jaxmc.estimators.baselines.linear import LMMSE
from jaxmc.estimators.baselines.omp import OMP
from jaxmc.estimators.baselines.sample_covariance import SampleCovariance
from jaxmc.estimators.baselines.svt import SVT
from jaxmc.estimators.baselines.tssr import TSSR
from jaxmc.estimators.baselines.vamp import VAMP
from jaxmc.experiments.draws import Point

Methods = Method | Sequence[Method] | Mapping[str, Method]

_UNAWARE = "-unaware"
_SPARSE = re.compile(r"(omp|vamp)(-fixed)?(?:-(binary|phase)(-unit)?)?")


class ComparedMethod(NamedTuple):
    """A method, and the dense pilots that it gets in place of sampled entries, if any."""

    function: Callback
    alphabet: str | None = None
    unit_norm: bool = False
    own_pilots: str = "sampled entries"
    folds: tuple[Callback, ...] = ()  # if any, one of these serves each realization
    unaware: bool = False  # of an interferer's covariance, where the observation states it

    @property
    def training(self) -> str:
        if self.alphabet is None:
            return self.own_pilots
        return f"dense {self.alphabet}, {'unit norm' if self.unit_norm else 'with array gain'}"


Compared = Mapping[str, ComparedMethod]  # by label


def labelled(methods: Methods) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        found = {str(label): method for label, method in methods.items()}
    else:
        if isinstance(methods, str):
            whole = os.path.exists(methods)
            methods = [methods] if whole else [m.strip() for m in methods.split(",") if m.strip()]
        found = {}
        for method in methods if isinstance(methods, Sequence) else [methods]:
            if isinstance(method, str) and "=" in method and not os.path.exists(method):
                label, name = (part.strip() for part in method.split("=", 1))
                if not label or label in found:
                    raise ValueError(f"In {method!r}, give a label of its own before the =.")
                found[label] = name
            elif isinstance(method, str | os.PathLike):
                found[os.fspath(method)] = method
            else:
                label = getattr(method, "__name__", type(method).__name__)
                found[f"{label} {len(found) + 1}" if label in found else label] = method
    if not found:
        raise ValueError("There is no method to evaluate. Name one, such as paper or auto.")
    return found


def compared_method(method: Method, point: Point) -> ComparedMethod:
    """Built-in methods are told of the offsets that are drawn, unless they are named -unaware."""
    if isinstance(method, str) and method.endswith(_UNAWARE):
        return _on_steady_radio(method.removesuffix(_UNAWARE), point)._replace(unaware=True)
    found, scenario = _on_steady_radio(method, point), point.scenario
    impaired = scenario.offsets or scenario.adc_bits or scenario.interference_db is not None
    if found.alphabet and impaired:
        raise ValueError(
            f"{method} brings its own pilots, which have no offsets or interferer, and are not "
            "quantised."
        )
    if not isinstance(found.function, Estimator):
        return found
    function, *folds = (on_radio(each, scenario.offsets) for each in (found.function, *found.folds))
    return found._replace(function=function, folds=tuple(folds))


def _on_steady_radio(method: Method, point: Point) -> ComparedMethod:
    """Beyond `estimate`'s methods: -fixed for the paper's sparsity, dense pilots, lmmse-sample."""
    geometry, paths, scenario = point.geometry, point.paths, point.scenario
    link = geometry.link
    pilots = f"{scenario.codebook} beams" if scenario._has_beams else "sampled entries"
    pilots = scenario.pattern or pilots
    if isinstance(method, str) and method == "lmmse-sample":
        fitted = (LMMSE(SampleCovariance.of(channels)) for channels in point.other_channels())
        folds = tuple(resolve(function, link) for function in fitted)
        return ComparedMethod(folds[0], own_pilots=pilots, folds=folds)
    if not isinstance(method, str) or not (_SPARSE.fullmatch(method) or method == "tssr-fixed"):
        function: Any = resolve(method, link)
        if isinstance(method, str) and getattr(function, "_any_scale", False):
            # Here the channels' scale is known to be the paper's, and need not be measured.
            function = replace(function, _any_scale=False)
        if isinstance(function, Estimator):
            name = method if isinstance(method, str) else ""
            if message := function._unmodelled(geometry.channel_shape, None, name):
                warn(message)
        return ComparedMethod(function, own_pilots=pilots)
    sparsity = paths if "-fixed" in method else None
    if "-fixed" in method and paths is None:
        raise ValueError(f"{method} needs the number of paths, which these channels do not have.")
    if not (parts := _SPARSE.fullmatch(method)):
        return ComparedMethod(resolve(TSSR(SVT(), VAMP(sparsity)), link), own_pilots=pilots)
    if parts[3] and (scenario._has_beams or link.outer):
        raise ValueError(f"{method} brings its own pilots, for one matrix. Here, use {parts[1]}.")
    function = (OMP if parts[1] == "omp" else VAMP)(sparsity)
    return ComparedMethod(resolve(function, link), parts[3], bool(parts[4]), pilots)
