"""A model of one site: the power that its channels share, over angles and delays."""

import json
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxmc.estimators.auto.auto import Auto, best_result
from jaxmc.estimators.auto.faults import Faults, evident_faults, setting_without
from jaxmc.estimators.auto.result import FIGURES, Chosen, Result, most_evident
from jaxmc.estimators.auto.routes import Routes
from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.findings import Finding, flags_of
from jaxmc.estimators.gaussian.beamwise.blocks import Plan
from jaxmc.estimators.gaussian.beamwise.heard import Heard
from jaxmc.estimators.gaussian.gaussian import surveyed
from jaxmc.estimators.gaussian.shared import Fineness, SiteBasis, under_beams, under_spectrum
from jaxmc.estimators.outputs import Outputs, Route
from jaxmc.estimators.stages import at_hand, first_of, stage, when
from jaxmc.link.geometry.arrays import AntennaArray, as_array
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import AnyObservation, channel_shape
from jaxmc.link.pytree import TRACED, register_pytree

# `auto` is not run if the site beat it by this many dB on held-out pilots, and the channel's
# divergence is under this limit. Typical channels reach 0.8, and 5 of a site's 12 paths give 1.2.
_CLEAR_GAIN_DB, _TYPICAL = 2.0, 0.85
# Under this many times the noise, and under this NMSE, the pilots may resolve single paths.
_NEAR_NOISE, _WELL_KNOWN = 4.0, 0.05

_UNEVEN = "interference", "noisy-antenna", "outliers", "lost-values", "unsent-symbol", "null-tones"
_NOT_WHITE = flags_of({Finding(code): np.True_ for code in _UNEVEN})

_setting_without = stage(setting_without)


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Site(Estimator):
    """What `learn_site` returns: a method for its own arrays and band, on any pilots.

    The posterior under its spectrum is one more model for `auto` to choose by evidence, so a
    channel that does not fit the spectrum loses nothing. A typical one, in stated noise, gets the
    posterior alone if the site's `report` shows a clear gain, which is many times faster.
    """

    spectrum: Any = field(metadata=TRACED)
    _auto: Auto = field(metadata=TRACED)
    _link: Geometry
    # With a `_layout`, the spectrum is over beams that are solved apart, and this is unused.
    _atoms: Any
    _record: str = "{}"  # JSON, because a pytree's constants must be hashable
    _layout: SiteBasis | None = field(default=None, metadata=TRACED)
    _stops_early: ClassVar[bool] = True
    _staged: ClassVar[bool] = True
    _models_squint: ClassVar[bool] = True
    _ports_apart: ClassVar[bool] = False
    _differentiable: ClassVar[bool] = False

    @classmethod
    def _of(
        cls,
        spectrum: np.ndarray,
        auto: Auto,
        link: Geometry,
        atoms: Fineness | int,
        report: dict[str, Any],
        layout: SiteBasis | None = None,
    ) -> "Site":
        return cls(spectrum, auto, link, atoms, json.dumps(report), layout, **link.link._asdict())

    @property
    def report(self) -> dict[str, Any]:
        """`channels`, and on held-out pilots the errors `site_db` and `auto_db`, and `gain_db`."""
        return json.loads(self._record)

    def __repr__(self) -> str:
        return f"Site({self._link.rx}; {self._link.tx})"

    def _geometry(self, observation: AnyObservation) -> Geometry:
        link, shape = self._link, channel_shape(observation)
        if self.wideband and not link.wideband:
            raise ValueError("This site was learned on single subcarriers. Leave out wideband.")
        band = self.wideband
        if isinstance(band, Band) and band._axis(link.channel_shape[-3]) != link.band:
            raise ValueError("This site was learned on another band. Leave out wideband.")
        if self._link_for(observation).time_varying and link.time is None:
            raise ValueError("This site was learned on single snapshots. Leave out time_varying.")
        if shape[-len(link.channel_shape) :] != link.channel_shape:
            raise ValueError(
                f"This site was learned on channels of shape {link.channel_shape}, which does not "
                f"fit {shape}. Check the axes, or learn a site on these pilots."
            )
        for name, own in zip(("rx_shape", "tx_shape"), link, strict=True):
            given = as_array(name, getattr(self, name))
            # A bare count is only the default of callers that know no better.
            if given not in (own, AntennaArray(own.elements)):
                raise ValueError(f"This site's {name} is {own}, not {given}. Leave {name} out.")
        return link

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        routes = self._auto._routes(observation, geometry, names)._replace(with_network=False)
        clear = self._layout is None and (self.report.get("gain_db") or 0) > _CLEAR_GAIN_DB
        result = first_of(
            clear and routes.known, lambda: self._alone(routes), lambda: self._weighed(routes)
        )
        return result.reported().only(names)

    def _alone(self, routes: Routes) -> tuple[Result, Any]:
        faults = evident_faults(routes.observation, self._link)
        result, suffices = self._jointly(routes, faults)
        return routes.with_its_paths(result), suffices

    def _weighed(self, routes: Routes) -> Result:
        own = best_result(routes)
        if self._layout is None:
            shared = self._jointly(routes, own.faults)[0]
            outputs = shared.outputs._replace(paths=own.outputs.paths)
            return most_evident(own, shared._replace(outputs=outputs))
        solver, streams = routes.solver(own.faults), self._link.tx.elements
        kind = (self._link.rx.elements, streams)
        if not is_grid(routes.observation):
            kind = kind[0] * streams, 1
        # Its beams hold only in white noise.
        stated = getattr(routes.observation, "noise_shape", None) is not None
        if self.spectrum.shape[::2] != kind or stated:
            return own

        def by_plan(heard: Heard, plan: Plan) -> Result:
            pilots = surveyed(heard, self._link)
            terms = self.spectrum, self._layout, pilots, own.outputs.noise_var, self._link
            beams = under_beams(*terms, plan=plan)
            figures = solver.tracked(beams.outputs).only((*FIGURES, "noise_var"))._asdict()
            shared = own._replace(
                outputs=own.outputs._replace(**{k: x for k, x in figures.items() if x is not None}),
                evidence=beams.evidence,
                route=np.int32(Route.SITE),
                doubtful=np.False_,
            )
            return most_evident(own, shared)

        usable = solver.apart & ~(own.flags & _NOT_WHITE).any()
        return when(usable, lambda: solver.by_plan(by_plan), lambda: own)

    def _reviewed(
        self, observation: AnyObservation, geometry: Geometry, names: Names, outputs: Outputs
    ) -> Outputs:
        return self._auto._reviewed(observation, geometry, names, outputs)

    def _jointly(self, routes: Routes, faults: Faults) -> tuple[Result, Any]:
        """The posterior, and whether `auto` would add nothing to it."""
        setting = _setting_without(faults, routes.observation, routes.known, self._link)
        shared, divergence = under_spectrum(self.spectrum, setting, self._link, self._atoms)
        error, noise_var, divergence = at_hand((shared.error, shared.noise_var, divergence))
        unresolved = (error > _NEAR_NOISE * noise_var) | (error > _WELL_KNOWN)
        result = routes.result(shared, setting, faults, Route.SITE, Chosen.POSTERIOR)
        return result, (divergence < _TYPICAL) & unresolved & (error < 1)
