"""A model of one site: the power that its channels share, over angles and delays."""

import json
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto.auto import Auto, best_result, by_any_route
from jaxmc.estimators.auto.faults import Faults, evident_faults, setting_without
from jaxmc.estimators.auto.routes import Result, Routes
from jaxmc.estimators.auto.whole_matrices import by_beams, whole_or
from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.gaussian.beamwise.beamwise import Pilots
from jaxmc.estimators.gaussian.beamwise.blocks import Plan
from jaxmc.estimators.gaussian.beamwise.shared import Layout, under_shared
from jaxmc.estimators.gaussian.shared_spectrum import Atoms, under_spectrum
from jaxmc.estimators.outputs import Misfit, Outputs, Route
from jaxmc.estimators.paths.search import all_paths
from jaxmc.estimators.setting import Candidate, Setting
from jaxmc.estimators.stages import at_hand, first_of, stage, when
from jaxmc.link.geometry.arrays import AntennaArray, as_array
from jaxmc.link.geometry.band import Band
from jaxmc.link.geometry.geometry import Geometry
from jaxmc.link.observation import AnyObservation, channel_shape
from jaxmc.link.pytree import TRACED, register_pytree
from jaxmc.prox.linalg import scaled

# A posterior under the right spectrum gains nothing from a second opinion.
_SHARPNESS, _FAVOUR = 5.0, 0.6
# `auto` is not run if the site beat it by this many dB on held-out pilots, and the channel's
# divergence is under this limit. Typical channels reach 0.8, and 5 of a site's 12 paths give 1.2.
_CLEAR_GAIN_DB, _TYPICAL = 2.0, 0.85
# Under this many times the noise, and under this NMSE, the pilots may resolve single paths.
_NEAR_NOISE, _WELL_KNOWN = 2.0, 0.05

_setting_without = stage(setting_without)


@register_pytree
@dataclass(frozen=True, eq=False, repr=False)
class Site(Estimator):
    """What `learn_site` returns: a method for its own arrays and band, on any pilots.

    It blends the posterior under its spectrum with `auto`, by their predicted errors. A channel
    that does not fit the spectrum gets `auto` alone. A typical one, in stated noise, gets the
    posterior alone if the site's `report` shows a clear gain, which is many times faster.
    """

    spectrum: Any = field(metadata=TRACED)
    _auto: Auto = field(metadata=TRACED)
    _link: Geometry
    # With a `_layout`, the spectrum is over beams that are solved apart, in blocks this wide.
    _atoms: Any
    _record: str = "{}"  # JSON, because a pytree's constants must be hashable
    _layout: Layout | None = field(default=None, metadata=TRACED)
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
        atoms: Atoms | int,
        report: dict[str, Any],
        layout: Layout | None = None,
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
        routes = self._auto._routes(observation, geometry, names)
        if self._layout is None:
            result = first_of(
                (self.report.get("gain_db") or 0) > _CLEAR_GAIN_DB and routes.known,
                lambda: self._alone(routes),
                lambda: self._improved(best_result(routes)),
            )
            return result.outputs(geometry).only(names)

        def by_shared_beams(routes: Routes, faults: Faults, pilots: Pilots, plan: Plan) -> Outputs:
            own = by_beams(routes, faults, pilots, plan)
            outputs, share = self._with_shared_beams(own, pilots, plan)
            findings: Any = own.findings
            route = when(share > 0.5, lambda: np.int32(Route.SITE), lambda: findings.route)
            return outputs._replace(findings=findings._replace(route=route))

        return whole_or(routes, by_shared_beams, lambda: by_any_route(routes)).only(names)

    def _with_shared_beams(self, own: Outputs, pilots: Pilots, plan: Plan) -> tuple[Outputs, Any]:
        """The blend, and the site's share in it. Its beams hold only in white noise."""
        samples = pilots.samples
        same_kind = self.spectrum.shape[::2] == (samples.values.shape[2], samples.pilots.shape[2])
        if not same_kind or samples.beam_gains is not None:
            return own, 0.0
        width = min(plan.width, self._atoms)
        plan = plan._replace(width=width, rank=min(plan.rank, width))
        figures = own.only(("estimate", "predicted_nmse_db", "noise_var", "error_var"))
        shared = under_shared(self.spectrum, self._layout, pilots, figures, self._link, plan=plan)
        blend, share = _blended_outputs(figures, shared)
        return own._replace(**blend), at_hand(share)

    def _alone(self, routes: Routes) -> tuple[Result, Any]:
        """The posterior, and whether `auto` would add nothing to it."""
        link, faults = self._link, evident_faults(routes.observation, self._link)
        setting = _setting_without(faults, routes.observation, routes.known, link)
        guess = setting.problem.noise_var
        shared, divergence = under_spectrum(self.spectrum, setting, link, guess, atoms=self._atoms)
        error, noise_var, divergence = at_hand((shared.error, shared.noise_var, divergence))
        unresolved = (error > _NEAR_NOISE * noise_var) | (error > _WELL_KNOWN)
        paths = None
        if routes.with_paths:
            fit = all_paths(setting, link, routes.diagnosis(faults, search=True).fit)
            paths = routes.paths(fit, setting)
        result = Result(setting, shared, np.int32(Route.SITE), faults, paths)
        return result, (divergence < _TYPICAL) & unresolved & (error < 1)

    def _improved(self, own: Result) -> Result:
        setting, guess = own.setting, own.candidate.noise_var
        shared = under_spectrum(self.spectrum, setting, self._link, guess, atoms=self._atoms)[0]
        candidate, route = _blended(own.candidate, shared, own.route, setting)
        # Pilots that only the site explains are no misfit.
        misfit = when(
            at_hand(route) == Route.SITE, lambda: np.int32(Misfit.NONE), lambda: own.misfit
        )
        return own._replace(candidate=candidate, route=route, misfit=misfit)


@stage
def _blended(
    own: Candidate, shared: Candidate, route: Array, setting: Setting
) -> tuple[Candidate, Array]:
    """By predicted errors, since held-out pilots cannot credit a site for telling aliases apart."""
    usable = jnp.isfinite(shared.error) & jnp.isfinite(shared.matrix).all()
    shared = jax.tree.map(lambda a, b: jnp.where(usable, a, b), shared, own)
    # A site's prediction deserves more trust, unless its spectrum says nothing.
    favour = 1 + _FAVOUR * jnp.clip(1 - shared.error / (1.001 - setting.coverage.sampling), 0, 1)
    share = usable / (1 + ((shared.error + 1e-15) / (favour * own.error + 1e-15)) ** _SHARPNESS)
    blend = jax.tree.map(lambda a, b: scaled(a, share) + scaled(b, 1 - share), shared, own)
    return blend._replace(noise_var=own.noise_var), jnp.where(share > 0.5, Route.SITE, route)


@stage
def _blended_outputs(own: Outputs, shared: Outputs) -> tuple[dict[str, Any], Array]:
    usable = jnp.isfinite(shared.predicted_nmse_db) & jnp.isfinite(shared.estimate).all()
    behind = 10 ** ((shared.predicted_nmse_db - own.predicted_nmse_db) / 10)
    share = jnp.where(usable, 1 / (1 + behind**_SHARPNESS), 0)

    def blend(name: str) -> Array:
        mine, theirs = getattr(own, name), getattr(shared, name)
        return mine + scaled(jnp.where(usable, theirs, mine) - mine, share)

    return {name: blend(name) for name in ("estimate", "predicted_nmse_db", "error_var")}, share
