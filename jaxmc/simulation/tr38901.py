"""The clustered and tapped delay lines of 3GPP TR 38.901, clauses 7.7.1 and 7.7.2."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from jaxmc.link.checks import check_choice
from jaxmc.link.directions import angles_towards
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.arrays import AntennaArray
from jaxmc.link.paths import Paths, gain_shape
from jaxmc.prox.linalg import scaled
from jaxmc.simulation.motion import draw_taps
from jaxmc.simulation.ranges import draw_ranges
from jaxmc.simulation.tr38901_tables import RAY_OFFSETS, Profile, profile_of

CDL, TDL = (tuple(f"{kind}-{letter}" for letter in "abcde") for kind in ("cdl", "tdl"))
# Whether the base station's elements, and the user's, have the pattern of table 7.3-1.
_SECTORS = {"isotropic": (False, False), "sector": (True, False), "sector-both": (True, True)}
_BEAM_WIDTH_DEG, _FRONT_TO_BACK_DB = 65, 30
# Of the largest Doppler shift: that of a TDL's line of sight.
_DIRECT_SHIFT = 0.7


class Cdl(NamedTuple):
    """The attributes of a `Scenario` that describe a clustered delay line."""

    model: str
    element_pattern: str
    direction: str

    def check(self, geometry: Geometry) -> None:
        check_choice("element_pattern", self.element_pattern, tuple(_SECTORS))
        check_choice("direction", self.direction, ("downlink", "uplink"))
        for end, array in zip(("rx", "tx"), geometry, strict=True):
            if not array._has_places:
                raise ValueError(
                    f"{self.model} needs the elements' positions, which {end}, {array}, lacks. "
                    "Give a shape or positions, or use a TDL model. For a slot's users, give users."
                )

    @property
    def rays(self) -> int:
        profile = profile_of(self.model)
        direct = int(profile.line_of_sight)
        return (len(profile.powers) - direct) * len(RAY_OFFSETS) + direct

    def paths(
        self, key: Array, geometry: Geometry, delay_spread: float, doppler: ArrayLike, distance: Any
    ) -> Paths:
        """Twenty rays for each cluster and then any line of sight, at unit mean power per entry."""
        ray_key, phase_key, motion_key = jax.random.split(key, 3)
        profile, rays = profile_of(self.model), len(RAY_OFFSETS)
        first = int(profile.line_of_sight)
        rows = np.append(np.repeat(np.arange(first, len(profile.powers)), rays), range(first))
        rows, count = rows.astype(int), len(rows)
        # Each of a cluster's four angles takes the offsets in a random order of its own.
        offsets = jnp.tile(jnp.asarray(RAY_OFFSETS, jnp.float32), (4, count // rays, 1))
        offsets = jax.random.permutation(ray_key, offsets, -1, independent=True).reshape(4, -1)
        offsets = jnp.pad(offsets, ((0, 0), (0, first))) * np.float32(profile.spreads[:, None])
        station, user = _directions(offsets + np.float32(profile.angles[rows].T), jnp)

        shares = profile.powers[rows] / np.bincount(rows)[rows] / self._power(profile, geometry)
        sizes = jnp.sqrt(np.float32(shares) * self._gains(station, user, jnp))
        phases = jax.random.uniform(phase_key, (count, 2, 2), jnp.float32, maxval=2 * math.pi)
        coupling = scaled(jnp.exp(1j * phases), np.sqrt(_kept(profile), dtype=np.float32)[None])
        if first:
            coupling = coupling.at[-1].set(coupling[-1, 0, 0] * np.diag(np.array([1, -1], "f")))
        rx_field, tx_field = map(_fields, geometry)
        gains = jnp.einsum("pa,nab,qb->npq", rx_field, coupling, tx_field, precision="highest")
        gains = scaled(gains, sizes[:, None, None]).reshape(count, *gain_shape(geometry))

        azimuth, zenith = math.pi * jax.random.uniform(motion_key, (2,), jnp.float32)
        shifts = (user * _unit(2 * azimuth, zenith, jnp)[None]).sum(axis=-1)
        rx, tx = (user, station) if self.direction == "downlink" else (station, user)
        delays = jnp.asarray(profile.delays[rows] * delay_spread, jnp.float32)
        return Paths(
            gains,
            # The standard has exp(+j r.d) at both ends, and `Paths` the conjugate at the receiver.
            angles_towards(-rx, geometry.rx),
            angles_towards(tx, geometry.tx),
            delays=delays if geometry.wideband else None,
            dopplers=None if geometry.time is None else jnp.asarray(doppler, jnp.float32) * shifts,
            **draw_ranges(key, count, rays, geometry, distance),
        )

    def _gains(self, station: Any, user: Any, xp: Any) -> Any:
        """The product of both elements' power gains, for rays along these unit vectors."""
        gains = xp.ones_like(station[..., 0] * user[..., 0])
        for way, sector in zip((station, user), _SECTORS[self.element_pattern], strict=True):
            if sector:
                x, y, z = xp.moveaxis(way, -1, 0)
                off_axis = xp.arctan2(y, x) ** 2 + xp.arctan2(z, xp.hypot(x, y)) ** 2
                loss_db = 12 * off_axis / math.radians(_BEAM_WIDTH_DEG) ** 2
                gains = gains * 10 ** (-xp.minimum(loss_db, _FRONT_TO_BACK_DB) / 10)
        return gains

    def _power(self, profile: Profile, geometry: Geometry) -> float:
        """The mean power of an entry, over all ways to couple the rays and over their phases."""
        azimuths, zeniths = (x.ravel() for x in np.meshgrid(RAY_OFFSETS, RAY_OFFSETS))
        offsets = np.stack([azimuths, azimuths, zeniths, zeniths]) * profile.spreads[:, None]
        rx, tx = map(_fields, geometry)
        power = 0.0
        for row, (share, centre) in enumerate(zip(profile.powers, profile.angles, strict=True)):
            direct = row == 0 and profile.line_of_sight
            station, user = _directions(centre[:, None] + offsets * (not direct), np)
            pairs = (rx * (1, -1) @ tx.T) ** 2 if direct else rx**2 @ _kept(profile) @ tx.T**2
            power += share * pairs.mean() * self._gains(station[:, None], user[None], np).mean()
        return power


def _unit(azimuth: Any, zenith: Any, xp: Any) -> Any:
    level = xp.sin(zenith)
    return xp.stack([level * xp.cos(azimuth), level * xp.sin(azimuth), xp.cos(zenith)], axis=-1)


def _directions(angles: Any, xp: Any) -> tuple[Any, Any]:
    """As the base station and the user see them: the first faces +x, and the second -x."""
    return _unit(angles[0], angles[2], xp), _unit(angles[1] - math.pi, angles[3], xp)


def _fields(array: AntennaArray) -> np.ndarray:
    """(polarisations, vertical and horizontal part): one upright, or two at -45 and 45 degrees."""
    slants = np.radians([0] if array.polarizations == 1 else [-45, 45])
    return np.stack([np.cos(slants), np.sin(slants)], axis=1).astype(np.float32)


def _kept(profile: Profile) -> np.ndarray:
    """A ray's power from each of those parts to each."""
    return np.where(np.eye(2), 1, profile.cross_polar)


def draw_tdl(
    key: Array, model: str, geometry: Geometry, delay_spread: float, doppler: ArrayLike
) -> Array:
    """Antennas fade independently, and any line of sight reaches them all in phase."""
    profile, (tap_key, phase_key) = profile_of(model), jax.random.split(key)
    first = int(profile.line_of_sight)
    delays, powers = profile.delays[first:] * delay_spread, profile.powers[first:]
    channel = draw_taps(tap_key, geometry, doppler, delays, powers)
    if not first:
        return channel
    snapshots = 1 if geometry.time is None else geometry.time.count
    turns = _DIRECT_SHIFT * jnp.asarray(doppler, jnp.float32) * np.arange(snapshots, dtype="f")
    turns += jax.random.uniform(phase_key, (), jnp.float32)
    direct = math.sqrt(profile.powers[0]) * jnp.exp(2j * math.pi * turns)
    return channel + direct.reshape(-1, *(1,) * (channel.ndim - 1))
