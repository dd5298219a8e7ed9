"""The Gaussian model, as its solvers and its update both see it.

pilots = S A gains + noise. The gains are independent, and their powers are the spectrum. It has
four axes: Doppler shift, delay, receive direction, and transmit direction or stream.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxmc.link.geometry.axes import Axis
from jaxmc.prox.linalg import mean_of, squared_modulus

DOPPLER, DELAY, RX, TX = range(4)


class Prior(NamedTuple):
    """For pilots of unit power."""

    spectrum: Array
    noise_var: Array


class Space(NamedTuple):
    """How the atoms of a spectrum lie."""

    shape: tuple[int, ...]
    # Averages a stack of maps along one of the four axes, over a width in resolution cells.
    blur: Callable[[Array, int, float], Array]
    cells: tuple[Any, ...]  # along each axis, how many atoms the link could resolve
    dimensions: tuple[int, ...]  # of each axis: 2 for a plane, 0 where atoms have no neighbours
    sampling: Any  # the share of the channel that is measured
    power: int  # the total of a flat spectrum that gives the pilots unit power
    allowed: Any = 1.0  # 0 at the atoms that are aliases of others
    looks: Any = 1  # how many blocks of the band a tally sums
    # Where the receiver is synchronised: each atom's Doppler shift and delay, in cycles.
    places: tuple[Array, Array] | None = None
    through_beams: bool = False
    polarized: bool = False


def blurred(
    maps: Array, axes: tuple[Axis, ...], oversampling: int, role: int, width: float
) -> Array:
    """`Space.blur` along an array or a band that has these axes."""
    sizes = [axis.atoms(oversampling) for axis in axes]
    apart = maps.reshape(*maps.shape[: role + 1], *sizes, *maps.shape[role + 2 :])
    for number, axis in enumerate(axes):
        if sizes[number] > 1:
            apart = axis.blur(apart, oversampling, width, role + 1 + number)
    return apart.reshape(maps.shape)


class Tally(NamedTuple):
    """What the pilots say of a prior. With K their covariance, z = K^-1 pilots."""

    found: Array  # power |a^H z|^2 for each atom a
    expected: Array  # its mean under the prior, which is the degrees of freedom that the atom takes
    residual: Array  # the energy that the posterior mean leaves of the pilots
    spare: Array  # the degrees of freedom in which it does so
    pilots: Array

    @property
    def noise_var(self) -> Array:
        """MacKay's estimate."""
        return (self.residual + 1e-20) / (self.spare + 1e-12)


class Posterior(NamedTuple):
    mean: Array
    error: Array  # the variance about it, if the prior is true
    log_likelihood: Array  # of the prior at its best scale, over that of white noise
    surprise: Array  # that scale: pilots^H z for each pilot, which is 1 under the prior
    wanted: Any = 1.0  # weights with a mean of 1: which entries count
    at_pilots: Array | None = None  # the mean on the snapshots that hold pilots

    @property
    def nmse(self) -> Array:
        """As predicted."""
        error, power = (mean_of(x * self.wanted) for x in (self.error, squared_modulus(self.mean)))
        return error / (power + error)


class Solver(Protocol):
    """One channel's pilots, under any prior. `memory` is the solver's own, from call to call."""

    @property
    def space(self) -> Space: ...

    def start(self) -> tuple[Prior, Any]:
        """The prior of the first round, and its memory."""

    def tally(self, prior: Prior, memory: Any, number: Array) -> tuple[Tally, Any]: ...

    def posterior(self, prior: Prior, memory: Any) -> Posterior: ...
