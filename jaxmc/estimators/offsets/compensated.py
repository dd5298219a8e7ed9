"""Any method, run on pilots from which a radio's offsets were fitted and removed."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.estimators.auto.faults import Faults, evident_faults, flagged
from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.offsets.fit import OffsetFit, fit_offsets, have_a_mean, refitted
from jaxmc.estimators.offsets.removal import reported, with_offsets, without_offsets
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.readings.reading import Reading
from jaxmc.estimators.setting import Setting, setting_of
from jaxmc.estimators.stages import repeat, stage
from jaxmc.link.geometry import Geometry
from jaxmc.link.metrics import decibels
from jaxmc.link.observation import AnyObservation, BeamObservation, own_axes
from jaxmc.link.pytree import TRACED, register_pytree

_MOST_REFITS = 3


class _Round(NamedTuple):
    outputs: Outputs
    used: OffsetFit
    noise_gain: Array
    next: OffsetFit
    again: Array


@register_pytree
@dataclass(frozen=True, eq=False)
class Compensated(Estimator):
    """Fit the offsets with a few paths, remove them, and run `method`.

    Where its channel suits the pilots better than the paths did, the offsets are fitted to that
    and it runs again. The derivative holds the offsets fixed.
    """

    method: Estimator = field(metadata=TRACED)
    offsets: tuple[str, ...]
    _stops_early: ClassVar[bool] = True
    _staged: ClassVar[bool] = True

    @property
    def _name(self) -> str:
        return self.method._name

    @property
    def _presumes_unit_power(self) -> bool:
        return self.method._presumes_unit_power

    @property
    def _differentiable(self) -> bool:  # type: ignore[override]
        return self.method._differentiable

    @property
    def _models_squint(self) -> bool:  # type: ignore[override]
        return self.method._models_squint

    @property
    def _ports_apart(self) -> bool:  # type: ignore[override]
        return self.method._ports_apart

    def _for_one_port(self, end: str) -> Estimator:
        single: Any = super()._for_one_port(end)
        return replace(single, method=self.method._for_one_port(end))

    def _geometry(self, observation: AnyObservation) -> Geometry:
        geometry = self.method._geometry(observation)
        check_offsets(self.offsets, observation, geometry)
        return geometry

    def _estimate(self, observation: AnyObservation, geometry: Geometry, names: Names) -> Outputs:
        last = self._last_round(observation, geometry, names)
        figures = last.outputs.predicted_nmse_db, last.outputs.noise_var
        on_antennas = not isinstance(observation, BeamObservation)
        found = _figures(*figures, last, geometry, on_antennas=on_antennas)
        return last.outputs._replace(**found).only(names)

    def _on_grids(self) -> Estimator:
        return replace(self, method=self.method._on_grids())

    def _reviewed(
        self, observation: AnyObservation, geometry: Geometry, names: Names, outputs: Outputs
    ) -> Outputs:
        # The trial runs this class too, so it can only be imported once this module has been.
        from jaxmc.estimators.readings.trial import reread

        if (for_trial := getattr(self.method, "_for_trial", None)) is None:
            return outputs
        return reread(for_trial, Reading(observation, geometry, self.offsets), outputs, names)

    def _followed(self, observation: AnyObservation, geometry: Geometry) -> Array:
        held, pilots = jax.lax.stop_gradient((self, observation))
        factors = held._last_round(pilots, geometry, ()).used.fitted.factors
        steady, removed, _ = without_offsets(observation, factors, geometry)
        if self.method._staged:
            estimate = self.method._followed(steady, geometry)
        else:
            estimate = self.method._named(steady, geometry, ("estimate",))["estimate"]
        return with_offsets(estimate, removed, factors, geometry)[0]

    def _last_round(self, observation: AnyObservation, geometry: Geometry, names: Names) -> _Round:
        faults = evident_faults(observation, geometry)
        names = tuple(sorted({*names, "estimate", "repairs", "predicted_nmse_db"}))

        def run_with(fit: OffsetFit) -> _Round:
            steady, removed, noise_gain = without_offsets(observation, fit.fitted.factors, geometry)
            if self.method._staged:
                outputs = Outputs(**self.method._named(steady, geometry, names))
            else:
                outputs = _in_one_stage(self.method, steady, geometry, names=names)
            estimate, matrix = with_offsets(outputs.estimate, removed, fit.fitted.factors, geometry)
            known = faults
            if (found := outputs.repairs) is not None:
                lines: Any = {"rows": found.dead_rows, "columns": found.dead_columns}
                known = faults._replace(outliers=found.outliers, tones=found.null_tones, **lines)
            # The estimate has the arrays' stated gains in it.
            setting = sound_setting(observation, known, geometry.perfect())
            following = refitted(setting, matrix, outputs.predicted_nmse_db, fit, geometry)
            return _Round(outputs._replace(estimate=estimate), fit, noise_gain, *following)

        first = first_fit(observation, geometry, self.offsets)
        return repeat(run_with, first, lambda last: (last.again, last.next), _MOST_REFITS)


def check_offsets(
    offsets: tuple[str, ...], observation: AnyObservation, geometry: Geometry
) -> None:
    if "snapshot" in offsets and geometry.time is None:
        raise ValueError(
            'offsets="snapshot" needs a series of snapshots. Put them on the axis before the '
            "subcarriers, and give time_varying=True (--time-varying)."
        )
    rows = np.shape(observation.values)[-2] if own_axes(observation)["values"] == 2 else 1
    if "symbol" in offsets and rows * (geometry.subcarriers or 1) == 1:
        raise ValueError(
            'With offsets="symbol" each of these values has a phase of its own, so only their '
            "moduli are left. Measure several receive beams or subcarriers in each symbol."
        )


def first_fit(
    observation: AnyObservation, geometry: Geometry, offsets: tuple[str, ...]
) -> OffsetFit:
    setting = sound_setting(observation, evident_faults(observation, geometry), geometry)
    return fit_offsets(setting, geometry, offsets=offsets)


@stage
def sound_setting(observation: AnyObservation, faults: Faults, geometry: Geometry) -> Setting:
    """Without the faults. A mask for each value also keeps whitening from mixing the symbols."""
    mask = ~flagged(faults, observation)
    if observation.mask is not None:
        mask &= observation.mask != 0
    real = jnp.result_type(observation.values, jnp.complex64).type(0).real.dtype
    if observation.noise_var is None:
        observation = observation._replace(noise_var=jnp.zeros(geometry.channel_shape[:-2], real))
    return setting_of(observation._replace(mask=mask), jnp.asarray(False), geometry)


@stage
def _in_one_stage(
    method: Estimator, observation: AnyObservation, geometry: Geometry, *, names: Names = ()
) -> Outputs:
    return Outputs(**method._named(observation, geometry, names))


@stage
def _figures(
    predicted_db: Any,
    noise_var: Any,
    last: _Round,
    geometry: Geometry,
    *,
    on_antennas: bool = False,
) -> dict[str, Any]:
    factors = last.used.fitted.factors
    doubt = last.next.fitted.doubt
    if "symbol" in factors and on_antennas:
        # The phases' own slope across the antennas passes for a turn of the array.
        gains = factors["symbol"].gains
        spread = 1 / (jnp.abs(gains.mean()) ** 2 + 1e-30) - 1
        doubt += jnp.where(have_a_mean(gains), spread / gains.size, gains.shape[-1] > 1)
    found: dict[str, Any] = {"offsets": reported(factors, geometry)}
    if predicted_db is not None:
        found["predicted_nmse_db"] = decibels(jnp.minimum(10 ** (predicted_db / 10) + doubt, 2))
    if last.outputs.error_var is not None and factors.keys() != {"symbol"}:
        # The map is that of the channel without offsets. NaN leaves it to the predicted NMSE.
        found["error_var"] = jnp.full_like(last.outputs.error_var, jnp.nan)
    if noise_var is not None:
        found["noise_var"] = noise_var / last.noise_gain
    return found
