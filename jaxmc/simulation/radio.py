"""Drawing what a real radio adds: offsets, an interferer, and converters of few bits."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.checks import check_positive, is_traced, whole_number
from jaxmc.link.geometry import Geometry
from jaxmc.link.grid import is_grid
from jaxmc.link.interference import with_noise_cov
from jaxmc.link.observation import AnyObservation, BeamObservation, through_beams
from jaxmc.link.paths import gain_shape, path_channel
from jaxmc.prox.linalg import scaled
from jaxmc.simulation.channels import complex_normal, draw_element_gains, draw_paths
from jaxmc.simulation.converters import MOST_BITS, quantised

_OFFSET_STREAM, _SYMBOL_STREAM, _INTERFERER_STREAM = 0xFFFF_0030, 0xFFFF_0031, 0xFFFF_0032
_DEFAULT_DB, _DEFAULT_DELAY = 1.0, 0.02


class Radio(NamedTuple):
    """The attributes of a `Scenario` that describe one."""

    offsets: tuple[str, ...] | None
    offset_deg: Any
    offset_db: Any
    offset_delay: Any
    interference_db: Any
    noise_cov: bool
    adc_bits: int | None

    def check(self, geometry: Geometry) -> None:
        sizes = {name: getattr(self, name) for name in self._fields[1:4]}
        for name, size in sizes.items():
            if size is not None and not self.offsets:
                raise ValueError(f'{name} needs offsets (--offsets), such as "symbol".')
            if is_traced(size) or name != "offset_deg" or size != math.inf:
                check_positive(name, size, or_zero=True)
        if "snapshot" in (self.offsets or ()) and geometry.time is None:
            raise ValueError('offsets="snapshot" needs snapshots (--snapshots), such as 16.')
        level = self.interference_db
        if level is not None and not is_traced(level) and not abs(level) <= 100:
            raise ValueError(f"interference_db must be within 100 dB of 0, not {level}.")
        if not isinstance(self.noise_cov, bool | np.bool_) or (self.noise_cov and level is None):
            raise ValueError(
                "Here noise_cov is True or False: whether the methods are told the covariance of "
                "the interferer that interference_db (--interference-db) draws."
            )
        if self.adc_bits is not None and whole_number("adc_bits", self.adc_bits) > MOST_BITS:
            raise ValueError(
                f"adc_bits must be at most {MOST_BITS}, not {self.adc_bits}. Leave it out for "
                "exact values."
            )

    @property
    def _degrees(self) -> Any:
        return math.inf if self.offset_deg is None else self.offset_deg

    def in_channel(self, key: Array, channel: Array, geometry: Geometry) -> Array:
        """The channel with a gain and a delay on each antenna, each snapshot, or both."""
        axes = {"antenna": (-2, -1), "snapshot": (0,), "symbol": ()}
        decibels = _DEFAULT_DB if self.offset_db is None else self.offset_db
        deviation = _DEFAULT_DELAY if self.offset_delay is None else self.offset_delay
        for axis in (axis % channel.ndim for name in self.offsets or () for axis in axes[name]):
            own = jax.random.fold_in(jax.random.fold_in(key, _OFFSET_STREAM), axis)
            (gain_key, delay_key), count = jax.random.split(own), channel.shape[axis]
            shape = [count if n == axis else 1 for n in range(channel.ndim)]
            factor = draw_element_gains(gain_key, count, self._degrees, decibels).reshape(shape)
            if (tones := geometry.subcarriers) is not None:
                delays = deviation * jax.random.normal(delay_key, shape, jnp.float32)
                numbers = np.arange(tones, dtype=np.float32) - (tones - 1) / 2
                numbers = numbers.reshape(*(1,) * (channel.ndim - 3), -1, 1, 1)
                factor = factor * jnp.exp(-2j * np.pi * (numbers * delays))
            channel = channel * factor.astype(channel.dtype)
        return channel

    def in_values(self, key: Array, observation: Any, geometry: Geometry) -> AnyObservation:
        """With the interferer, then each symbol's phase, and then the converters."""
        values, covariance = observation.values, None
        observed = np.True_ if observation.mask is None else observation.mask
        held = np.True_ if is_grid(observation) else observed  # a grid holds its data too
        if self.interference_db is not None:
            path_key, gain_key, own = jax.random.split(
                jax.random.fold_in(key, _INTERFERER_STREAM), 3
            )
            alone = Geometry(geometry.rx, 1).far_field()
            gains = complex_normal(gain_key, (1, *gain_shape(alone)))
            path = draw_paths(path_key, alone, 1)._replace(gains=gains)
            response = path_channel(path, alone).astype(values.dtype)
            power = 10 ** (jnp.asarray(self.interference_db, values.real.dtype) / 10)
            response = scaled(response, jnp.sqrt(power / (jnp.abs(response) ** 2).mean()))
            sent = complex_normal(own, (*values.shape[:-2], 1, values.shape[-1]))
            heard = sent.astype(values.dtype) * response.reshape(*(1,) * (values.ndim - 2), -1, 1)
            if isinstance(observation, BeamObservation):
                heard = through_beams(heard, observation._replace(precoder=None))
            values += jnp.where(held, heard, 0)
            noise = observation.noise_var * jnp.eye(len(response), dtype=power.dtype)
            covariance = response * response.conj().T + noise
        if "symbol" in (self.offsets or ()):
            shape = [1] * (values.ndim - 1) + [values.shape[-1]]
            shape[0] = values.shape[0] if geometry.time else 1
            own = jax.random.fold_in(key, _SYMBOL_STREAM)
            phases = draw_element_gains(own, math.prod(shape), self._degrees, 0.0)
            values = values * phases.reshape(shape).astype(values.dtype)
        if self.adc_bits is not None:
            values = jnp.where(held, quantised(values, observed, self.adc_bits), 0)
        observation = observation._replace(values=values)
        told = covariance if self.noise_cov else None
        return with_noise_cov(observation, told, len(geometry.outer))
