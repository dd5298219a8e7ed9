"""The factors of a response: what a direction or a delay looks like along one axis.

An array is a Kronecker product of axes. A band is one more, and so is time. A path has a few
real frequencies on each axis, and the estimators know nothing else of it.
"""

import abc
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.prox.linalg import computed_once

# A blur is a dense product, unless it is long or has only a few taps to each side.
_SHORTEST_TAPPED_BLUR, _LONGEST_DENSE_BLUR, _FEW_TAPS = 64, 256, 3
_SPEED_OF_LIGHT = 299_792_458.0


def phasors(places: np.ndarray, frequencies: Array) -> Array:
    """exp(-j place . frequency), as (elements, paths)."""
    phase = (jnp.asarray(places, frequencies.dtype)[:, None, :] * frequencies[None]).sum(-1)
    return lax.complex(jnp.cos(phase), -jnp.sin(phase))


def times(array: Array, matrix: np.ndarray, axis: int = -1) -> Array:
    """array @ a constant matrix along one axis, in the array's precision.

    No axis is moved: XLA would fuse the transpose into its neighbours, and not vectorise them.
    """
    factor, axis = jnp.asarray(matrix, array.dtype), axis % array.ndim
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    if math.prod(after) == 1:
        result = jnp.matmul(array.reshape(-1, len(matrix)), factor, precision="highest")
    else:
        stack = array.reshape(-1, len(matrix), math.prod(after))
        factor = jnp.asarray(matrix.T, array.dtype)
        result = jnp.matmul(jnp.tile(factor, (len(stack), 1, 1)), stack, precision="highest")
    return result.reshape(*before, matrix.shape[1], *after)


class Axis(abc.ABC):
    """Hashable, since it is fixed at compilation. Transforms act on an array's last axis.

    `receive` tells on which side of H = sum of gain a_R a_T^H the axis stands.
    """

    count: int
    # Whether the elements are equally spaced, so that an FFT gives the beams.
    uniform: ClassVar[bool] = False
    # Whether the covariance of two elements depends on the difference of their indices alone.
    shift_invariant: ClassVar[bool] = False
    # Of an axis in front of the arrays: the attribute of `Paths` that holds its angle.
    parameter: ClassVar[str]

    @property
    def polarizations(self) -> int:
        """How many independent gains a path has along this axis."""
        return 1

    @property
    @abc.abstractmethod
    def places(self) -> np.ndarray:
        """(elements, frequencies): the phase of each element per unit of each frequency."""

    @property
    def linear(self) -> bool:
        """Whether `places` alone gives the response."""
        return True

    @property
    def angle_count(self) -> int:
        return self.places.shape[1]

    @property
    def dimensions(self) -> int:
        """How many of its frequencies change a path: one element has no angle."""
        return self.places.shape[1] * (self.count > 1)

    @property
    def unit_modulus(self) -> bool:
        """Whether every atom is known to have modulus 1 on every element."""
        return self.uniform

    def respond(self, frequencies: Array, centred: bool) -> Array:
        """(elements, paths), with the phase taken at the centre or else at the origin."""
        return phasors(self.places - centred * self.places.mean(axis=0), frequencies)

    def derive(self, frequencies: Array) -> Array:
        """The centred response's derivative in each frequency: (frequencies, elements, paths)."""
        slopes = jnp.asarray((self.places - self.places.mean(axis=0)).T, frequencies.dtype)
        return -1j * slopes[:, :, None] * self.respond(frequencies, True)[None]

    def log_slopes(self, frequencies: Array) -> list[Array]:
        """For each frequency, `derive` over -j times the response, if that is real."""
        slopes = (self.places - self.places.mean(axis=0)).T
        return [jnp.asarray(slope[:, None], frequencies.dtype) for slope in slopes]

    def to_angles(self, frequencies: Array) -> Array:
        return frequencies

    def to_frequencies(self, angles: Array) -> Array:
        return angles

    def angle_errors(self, frequencies: Array, deviations: Array) -> Array:
        """The deviations of the angles, from those of the frequencies."""
        return deviations

    def grating_lobes(self, frequencies: Array) -> Array:
        """For each angle, whether another one has the same response."""
        return jnp.zeros((len(frequencies), self.angle_count), bool)

    def aim(self, drawn: Array) -> Array:
        """Valid angles, from `angle_count` independent ones around broadside."""
        return drawn

    def tight_frame(self) -> tuple[np.ndarray | None, float]:
        """The dense frame of an axis that needs one, and the dimension that its beams span."""
        return None, self.count

    def atoms(self, oversampling: int) -> int:
        return len(self.grid(oversampling, True))

    def spreads(self) -> np.ndarray:
        """The variance of each frequency over all the paths that there can be."""
        return self.grid(4, True).var(axis=0)

    def frequencies_at(self, index: Array, oversampling: int, receive: bool) -> Array:
        """Those of some atoms: (..., frequencies)."""
        return jnp.asarray(self.grid(oversampling, receive))[index]

    @abc.abstractmethod
    def grid(self, oversampling: int, receive: bool) -> np.ndarray:
        """The frequencies at which `correlate` looks: (atoms, frequencies)."""

    @abc.abstractmethod
    def correlate(self, values: Array, oversampling: int, receive: bool) -> Array:
        """Elements to atoms: the inner product with each atom's response."""

    @abc.abstractmethod
    def combine(self, gains: Array, oversampling: int, receive: bool) -> Array:
        """The adjoint of `correlate`."""

    @abc.abstractmethod
    def blur(self, energy: Array, oversampling: int, width: float, axis: int) -> Array:
        """Average each atom's energy with its neighbours' along `axis`, `width` beams wide."""


@dataclass(frozen=True)
class Uniform(Axis):
    """Equally spaced elements. The frequency is the phase step, 2 pi spacing sin(angle)."""

    count: int
    spacing: float = 0.5
    uniform = shift_invariant = True

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.count, dtype=float)[:, None]

    def to_angles(self, frequencies: Array) -> Array:
        sines = ((frequencies / jnp.pi + 1) % 2 - 1) / (2 * self.spacing)
        return jnp.arcsin(jnp.clip(sines, -1, 1))

    def to_frequencies(self, angles: Array) -> Array:
        return 2 * self.spacing * jnp.pi * jnp.sin(angles)

    def angle_errors(self, frequencies: Array, deviations: Array) -> Array:
        return sine_errors(self.to_angles(frequencies), deviations / (2 * np.pi * self.spacing))

    def grating_lobes(self, frequencies: Array) -> Array:
        nearest = 1 / self.spacing - jnp.abs(jnp.sin(self.to_angles(frequencies)))
        return (nearest < 1) & (self.count > 1)

    def atoms(self, oversampling: int) -> int:
        return self.count * oversampling if self.count > 1 else 1

    def grid(self, oversampling: int, receive: bool) -> np.ndarray:
        steps = 2 * np.pi * np.fft.fftfreq(self.atoms(oversampling))[:, None]
        return -steps if receive else steps

    def correlate(self, values: Array, oversampling: int, receive: bool) -> Array:
        # XLA's FFT of one element can fail on the layout that it chose for it.
        return jnp.fft.fft(values, self.atoms(oversampling)) if self.count > 1 else values + 0j

    def combine(self, gains: Array, oversampling: int, receive: bool) -> Array:
        if self.count == 1:
            return gains + 0j
        return jnp.fft.ifft(gains, norm="forward")[..., : self.count]

    def blur(self, energy: Array, oversampling: int, width: float, axis: int) -> Array:
        count, width = self.atoms(oversampling), width * oversampling
        distance = np.abs(np.fft.fftfreq(count) * count) / width
        kernel = np.where(distance < 4, np.exp(-0.5 * distance**2), 0)
        kernel /= kernel.sum()
        reach = int(np.count_nonzero(kernel)) // 2
        if count <= _LONGEST_DENSE_BLUR and (count < _SHORTEST_TAPPED_BLUR or reach > _FEW_TAPS):
            return times(energy, kernel[np.arange(count)[:, None] - np.arange(count)], axis)
        head, _, tail = jnp.split(energy, [reach, count - reach], axis)
        wrapped = computed_once(jnp.concatenate([tail, energy, head], axis))
        terms = (
            float(kernel[tap - reach]) * lax.slice_in_dim(wrapped, tap, tap + count, 1, axis)
            for tap in range(2 * reach + 1)
        )
        return functools.reduce(jnp.add, terms)


@dataclass(frozen=True)
class Subcarriers(Uniform):
    """Equally spaced subcarriers. Its angle is the delay, in symbols: 1 / subcarrier spacing.

    Element i is subcarrier `first + step * i`. Users hold the elements `rows`, or else all.
    """

    rows: tuple[int, ...] | None = None
    first: int = 0
    step: int = 1
    spacing_hz: float | None = None
    carrier_hz: float | None = None
    parameter = "delays"

    @property
    def wavelength_m(self) -> float | None:
        return self.carrier_hz and _SPEED_OF_LIGHT / self.carrier_hz

    @property
    def scales(self) -> np.ndarray:
        """Each frequency over the carrier, which lies in the middle; all 1 if either is unknown."""
        known = self.spacing_hz is not None and self.carrier_hz is not None
        step = self.step * self.spacing_hz / self.carrier_hz if known else 0  # type: ignore[operator]
        return 1 + step * (np.arange(self.count) - (self.count - 1) / 2)

    def to_angles(self, frequencies: Array) -> Array:
        # Delays lie mostly after the receiver's timing, and seldom far before it.
        return ((frequencies / (2 * jnp.pi) + 0.25) % 1 - 0.25) / self.step

    def to_frequencies(self, angles: Array) -> Array:
        return 2 * jnp.pi * self.step * angles

    def angle_errors(self, frequencies: Array, deviations: Array) -> Array:
        return jnp.minimum(deviations / (2 * jnp.pi), 0.5) / self.step


@dataclass(frozen=True)
class Snapshots(Uniform):
    """Equally spaced times. Its angle is the Doppler shift, in cycles per snapshot.

    `fastest` is the largest shift that a path can have.
    """

    fastest: float = 0.5
    parameter = "dopplers"

    def spreads(self) -> np.ndarray:
        return super().spreads() * (2 * self.fastest) ** 2

    def to_angles(self, frequencies: Array) -> Array:
        return (0.5 - frequencies / (2 * jnp.pi)) % 1 - 0.5

    def to_frequencies(self, angles: Array) -> Array:
        return -2 * jnp.pi * angles

    def angle_errors(self, frequencies: Array, deviations: Array) -> Array:
        return jnp.minimum(deviations / (2 * jnp.pi), 0.5)


@dataclass(frozen=True)
class Unrelated(Axis):
    """Elements whose gains are independent but share their angles, as polarisations do."""

    count: int
    shift_invariant = True

    @property
    def polarizations(self) -> int:
        return self.count

    @property
    def places(self) -> np.ndarray:
        return np.zeros((self.count, 0))

    def grid(self, oversampling: int, receive: bool) -> np.ndarray:
        return self.places

    def correlate(self, values: Array, oversampling: int, receive: bool) -> Array:
        return values

    def combine(self, gains: Array, oversampling: int, receive: bool) -> Array:
        return gains

    def blur(self, energy: Array, oversampling: int, width: float, axis: int) -> Array:
        return jnp.broadcast_to(energy.mean(axis, keepdims=True), energy.shape)


@dataclass(frozen=True)
class Ports(Unrelated):
    """Elements that share no power spectrum either, as separate users do."""

    def blur(self, energy: Array, oversampling: int, width: float, axis: int) -> Array:
        return energy


def sine_errors(angles: Array, deviations: Array) -> Array:
    """Half the span of angles within one deviation of the sine, which is finite at endfire."""
    low, high = (
        jnp.arcsin(jnp.clip(jnp.sin(angles) + d, -1, 1)) for d in (-deviations, deviations)
    )
    return (high - low) / 2


def split_by(array: Array, sizes: Sequence[int]) -> list[Array]:
    """The last axis, cut into pieces of these sizes."""
    return jnp.split(array, np.cumsum(sizes)[:-1], axis=-1)
