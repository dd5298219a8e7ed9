"""A 5G slot: its users, their layers, and the resource grid that a receiver hears."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from jaxmc.link.checks import whole_number
from jaxmc.link.grid import BLOCK, GridBeams, GridObservation
from jaxmc.prox.linalg import product, scaled
from jaxmc.simulation.channels import complex_normal
from jaxmc.simulation.patterns import pilot_grid
from jaxmc.simulation.pilots import variance_at

# At 30 kHz: 100 ns, and 28 Hz, which is a brisk walk at 5 GHz.
SLOT_DELAY_SPREAD, SLOT_DOPPLER = 0.003, 0.001
_MOST_BLOCKS, _MOST_ENTRIES = 275, 2**27
_USER_STREAM, _PRECODER_STREAM = 0xFFFF_0040, 0xFFFF_0041


class Slot(NamedTuple):
    """The attributes of a `Scenario` that describe one, and its length."""

    blocks: int
    streams: int
    users: int
    pattern: str
    pilot_symbols: Any
    symbols: int

    def check(self, rx: int, tx: int) -> None:
        if whole_number("blocks", self.blocks) > _MOST_BLOCKS:
            raise ValueError(
                f"blocks counts resource blocks of {BLOCK} subcarriers, and a carrier has at most "
                f"{_MOST_BLOCKS}, not {self.blocks}."
            )
        if self.streams % self.users:
            raise ValueError(
                f"{self.users} users cannot share {self.streams} streams equally. streams counts "
                "those of all users."
            )
        if self.layers > tx:
            raise ValueError(
                f"A user's {self.layers} layers need as many antennas, and tx has {tx}. "
                "Leave tx out, or give users."
            )
        if self.symbols * self.tones * rx * tx * self.users > _MOST_ENTRIES:
            raise ValueError(
                f"This slot's channel has over {_MOST_ENTRIES:,} entries. Ask for fewer blocks or "
                "antennas."
            )
        self.pilots()

    @property
    def tones(self) -> int:
        return BLOCK * self.blocks

    @property
    def layers(self) -> int:
        return self.streams // self.users

    def pilots(self) -> np.ndarray:
        return pilot_grid(self.tones, self.streams, self.pattern, self.pilot_symbols, self.symbols)

    def channel(self, key: Array, draw: Callable[[Array], Array]) -> Array:
        """The streams of all users, where `draw` gives the channel from one user's antennas."""

        def user(key: Array) -> Array:
            channel = draw(key)
            if (antennas := channel.shape[-1]) == self.layers:
                return channel
            own = jax.random.fold_in(key, _PRECODER_STREAM)
            beams = jnp.linalg.qr(complex_normal(own, (antennas, self.layers)))[0]
            layers = product(channel.reshape(-1, antennas), beams.astype(channel.dtype))
            return layers.reshape(*channel.shape[:-1], -1)

        if self.users == 1:
            return user(key)
        each = jax.lax.map(
            user, jax.random.split(jax.random.fold_in(key, _USER_STREAM), self.users)
        )
        return jnp.moveaxis(each, 0, -2).reshape(*each.shape[1:-1], -1)

    def observe(self, key: Array, channel: Array, snr_db: ArrayLike) -> GridBeams:
        """Symbols without pilots carry 16-QAM of unit power on every stream."""
        pilots, (data_key, noise_key) = self.pilots(), jax.random.split(key)
        real, imag = 2 * jax.random.randint(data_key, (2, *pilots.shape), 0, 4, jnp.int32) - 3
        data = (real + 1j * imag) / math.sqrt(10)
        sent = jnp.where(pilots.any(axis=(1, 2), keepdims=True), pilots, data).astype(channel.dtype)
        noise_var = variance_at(snr_db, channel)
        noise = complex_normal(noise_key, channel.shape[:-1]).astype(channel.dtype)
        received = (channel * sent[:, :, None]).sum(axis=-1) + scaled(noise, jnp.sqrt(noise_var))
        return GridObservation(received, pilots.astype(channel.dtype), noise_var)._as_beams()
