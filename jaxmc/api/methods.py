"""From a method's name, file or callable to the thing that runs."""

import dataclasses
import difflib
import functools
import os
import re
from collections.abc import Callable
from typing import Any

from jaxmc.estimators.admm.paper import ADMM
from jaxmc.estimators.base import Estimator
from jaxmc.estimators.baselines.linear import LMMSE, LS
from jaxmc.estimators.baselines.omp import OMP
from jaxmc.estimators.baselines.svt import SVT, TunedSVT
from jaxmc.estimators.baselines.tssr import TSSR
from jaxmc.estimators.baselines.vamp import VAMP
from jaxmc.estimators.baselines.wiener import Wiener
from jaxmc.estimators.offsets.compensated import Compensated
from jaxmc.estimators.paths.gridless import Gridless
from jaxmc.learning.storage import load_model, shipped_auto
from jaxmc.link.geometry.arrays import ArraySize
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Link
from jaxmc.link.observation import AnyObservation
from jaxmc.link.offsets import OffsetNames, offset_names

Callback = Callable[[AnyObservation], Any]
Method = str | os.PathLike[str] | Callback


def _at_any_scale(name: str) -> Estimator:
    return dataclasses.replace(load_model(name), _any_scale=True)


_LEARNED = "gaussian", "adaptive", "scattered", "wideband", "unrolled"
_TUNED = "schedule", "constant", "paper-tuned"
_NO_GRIDS = *_TUNED, "paper", "unrolled", "vamp", "lmmse"
_NAMED: dict[str, Callable[[], Estimator]] = {
    "auto": shipped_auto,
    "gridless": Gridless,
    "nomp": Gridless,
    "sbl": functools.partial(load_model, "gaussian"),
    **{name: functools.partial(load_model, name) for name in _LEARNED},
    "fast": lambda: dataclasses.replace(load_model("fast"), _quick_on_grids=True),
    "paper": functools.partial(ADMM, _any_scale=True),
    **{name: functools.partial(_at_any_scale, name) for name in _TUNED},
    "svt": SVT,
    "svt-tuned": TunedSVT,
    "omp": OMP,
    "omp-fine": lambda: OMP(oversampling=4),
    "vamp": VAMP,
    "tssr": TSSR,
    "ls": LS,
    "lmmse": LMMSE,
    "wiener": Wiener,
}


def estimator(
    method: str | os.PathLike[str] = "auto",
    rx_shape: ArraySize | None = None,
    tx_shape: ArraySize | None = None,
    *,
    wideband: bool | Band = False,
    time_varying: bool = False,
    offsets: OffsetNames = None,
    noise_cov: Any = None,
) -> Estimator:
    """A named method or model file as a pure callable, for use under your own `jit` or `vmap`."""
    link = Link(rx_shape, tx_shape, wideband, time_varying)
    return on_radio(_named(method, link), offsets, noise_cov)


def on_radio(method: Any, offsets: OffsetNames, noise_cov: Any = None) -> Any:
    """A resolved method, told of the radio's offsets and of its noise."""
    names = offset_names(offsets)
    if not isinstance(method, Estimator):
        if names or noise_cov is not None:
            raise ValueError(
                "offsets and noise_cov need one of jaxmc's own methods, not a callable. "
                "Name a method, or deal with them inside the callable."
            )
        return method
    noise_cov = method.noise_cov if noise_cov is None else noise_cov
    if names:
        inner = method.method if isinstance(method, Compensated) else method
        link = {name: getattr(method, name) for name in Link._fields}
        method = Compensated(without_noise_cov(inner), names, **link)
    return method if noise_cov is None else dataclasses.replace(method, noise_cov=noise_cov)


def without_noise_cov(method: Any) -> Any:
    """For running on an observation that already holds it."""
    told = isinstance(method, Estimator) and method.noise_cov is not None
    return dataclasses.replace(method, noise_cov=None) if told else method


def resolve(method: Method, link: Link) -> Callback:
    if isinstance(method, Estimator):
        return _on_link(method, link)
    if isinstance(method, type):
        raise ValueError(f"method is the class {method.__name__}; pass {method.__name__}().")
    return method if callable(method) else _named(method, link)


def _named(method: object, link: Link) -> Estimator:
    if not isinstance(method, str | os.PathLike):
        raise ValueError(f"method must be a name, a model file or a callable, not {method!r}.")
    return _on_link(_lookup("wideband" if link.outer and method == "adaptive" else method), link)


def _lookup(method: str | os.PathLike[str]) -> Estimator:
    if isinstance(method, str):
        if method in _NAMED:
            found = _NAMED[method]()
            return dataclasses.replace(found, _refuses_grids=True) if method in _NO_GRIDS else found
        if cut := re.fullmatch(r"paper-(\d{1,5})", method):
            return ADMM(iterations=int(cut[1]), _any_scale=True, _refuses_grids=True)
    if os.path.exists(method):
        return load_model(method)
    name = os.fspath(method)
    close = difflib.get_close_matches(name.lower(), _NAMED, n=1)
    hint = f"Did you mean {close[0]}?" if close else f"The methods: {', '.join(_NAMED)}."
    raise ValueError(f"{name!r} is neither a method nor a model file that exists. {hint}")


def _on_link(method: Estimator, link: Link) -> Estimator:
    given: dict[str, Any] = {
        name: value
        for name, value in link._asdict().items()
        if value is not None and value is not False
    }
    if given and isinstance(method, Compensated):
        given["method"] = _on_link(method.method, link)
    return dataclasses.replace(method, **given) if given else method
