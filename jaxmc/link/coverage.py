"""What the pilots can tell apart, read from the image that they make of a single path.

Random pilots give a peak on a low, even floor. Regular ones give aliases or a wide peak.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.frame import Frame
from jaxmc.link.geometry.scan import AngleGrid, strongest
from jaxmc.link.problem import Problem, at_unit_power
from jaxmc.link.sensing.base import FAINT, Sensing
from jaxmc.prox.linalg import count_of, largest, scaled, squared_modulus, total

# A comb's delays are taken to be the shortest only if this many fit between its aliases.
_NARROWEST_WINDOW = 4
# Shares of directions that no pilot sees: the least that counts, and the most that is borne.
UNSEEN, MOST_HIDDEN = 0.02, 0.1
_FEW_DIMENSIONS = 40


class Coverage(NamedTuple):
    """Of one channel's pilots. None of it has a derivative."""

    sampling: Array  # the share of the channel's dimensions that is measured
    regular: Array  # whether the image is one that random pilots would not give
    aliases: Array  # how many beams look like the path, itself among them
    likeness: Array  # of the likest other beam, from 0 to 1
    period: Array  # the delay, in symbols, at which a comb of subcarriers repeats; 1 without one
    window: Array | None  # per outer cell of the frame, 1 in the one period that is used
    centre: Array  # of that period, in symbols
    fastest: Array  # the largest Doppler shift that has no slower alias, in cycles per snapshot
    wanted: Array  # 1 for the matrix's entries that count, and 0 on the gaps of a band


class Gaps(NamedTuple):
    """What the pilots leave open, whichever method is used."""

    unusual: Array  # anything but random entries, on which the networks learned to predict
    aliased: Array  # whether distinct directions give nearly the same pilots
    hidden: Array  # the share of directions that no pilot sees
    period: Array  # as in `Coverage`

    @property
    def serious(self) -> Array:
        return self.aliased | (self.hidden > MOST_HIDDEN)

    @classmethod
    def of(cls, coverage: Coverage, hidden: Array, on_entries: bool) -> "Gaps":
        # Any few beams make neighbouring directions look somewhat alike.
        aliased = coverage.regular & (coverage.likeness > (0.35 if on_entries else 0.8))
        unusual = (hidden > UNSEEN) | coverage.regular | (not on_entries)
        return cls(unusual, aliased, hidden, coverage.period)


def gaps_of(problem: Problem, geometry: Geometry) -> Gaps:
    unit = at_unit_power(problem)[0]
    on_entries = problem.sensing.entrywise
    return Gaps.of(coverage_of(unit, geometry), hidden_share(unit, geometry), on_entries)


def coverage_of(problem: Problem, geometry: Geometry, wanted: Array | None = None) -> Coverage:
    """For plane waves at the carrier: pilots that tell those apart serve curved ones too.

    Paths that differ only outside the channel's `wanted` entries are no aliases.
    """
    (values, sensing, _), geometry = jax.lax.stop_gradient(problem), geometry.far_field()
    frame, real = Frame(geometry), values.real.dtype
    pilots = jnp.maximum(sensing.dimensions(), 1)
    wanted = jnp.ones(geometry.channel_shape) if wanted is None else wanted
    wanted = geometry.as_stack(wanted.astype(real)).reshape(geometry.matrix_shape)
    sampling = jnp.minimum(pilots / jnp.maximum(total(wanted), 1), 1)
    energy = squared_modulus(frame.fft(sensing.adjoint(values))).ravel()
    # On entries of uniform arrays, every beam has the same image.
    even = sensing.entrywise and geometry.uniform
    if even:
        others = _flat_image(sensing.observed - sampling * wanted, pilots, frame)
    else:
        others, path = _image(strongest(energy), sensing, wanted, frame, values.dtype)
    period, window, centre = jnp.ones((), real), None, jnp.zeros((), real)
    fastest, bands = jnp.full((), 0.5, real), geometry.subcarriers or 1
    others = others.reshape(-1, bands, others.shape[-1])
    if geometry.wideband:
        cells = _comb_period(others[0].max(axis=1))
        window, centre = _delay_window(energy.reshape(len(others), bands, -1).sum((0, 2)), cells)
        period = cells / bands
        others = jnp.where((_shifts(bands, real) <= period / 2)[None, :, None], others, 0)
    if geometry.time is not None:
        heard = sensing.energies.reshape(len(others), -1).sum(axis=1)
        fastest = jnp.minimum(unaliased_doppler(heard), geometry.time.fastest)
        fastest *= jnp.count_nonzero(heard) > 1  # one snapshot shows no motion, so it is held
        shifts = _shifts(len(others), real)
        others = jnp.where((shifts <= fastest)[:, None, None], others, 0)
        # A path leaks into the next cell.
        slow = (shifts <= fastest + 1 / len(others)).astype(real)
        window = slow if window is None else jnp.outer(slow, window).ravel()

    # Under random pilots each other beam is exponential, with this mean.
    count = others.size * period * jnp.maximum(2 * fastest, 1 / len(others))
    effective = pilots / geometry.polarizations
    if sensing.entrywise and not even:
        seen = squared_modulus(sensing.forward(path))  # weak elements count for less
        effective = jnp.maximum(seen.sum() ** 2 / ((seen**2).sum() + 1e-30), 1)
    floor = (1 - sampling) / effective + 1e-6
    crowding = total((others / floor) ** 2) - 2 * count
    # On the few pilots of one polarisation, chance has a longer tail.
    margin = 9 if geometry.polarizations == 1 else 15
    peaked = largest(others) > floor * (math.log(others.size) + margin)
    # The beams of a redundant frame are correlated, and so stray further together.
    regular = peaked | (crowding > 50 * jnp.sqrt(count * others.size / geometry.entries) + 100)
    aliases = 1 + regular * total(jnp.where(others > 3 * floor, others, 0))
    return Coverage(
        sampling, regular, aliases, largest(others), period, window, centre, fastest, wanted
    )


def _shifts(count: int, real: np.dtype) -> Array:
    return jnp.asarray(np.abs(np.fft.fftfreq(count)), real)


def unaliased_doppler(heard: Array) -> Array:
    """Half of the least Doppler shift that looks like none, from each snapshot's pilot energy."""
    likeness = squared_modulus(jnp.fft.fft(heard + 0j, 32 * len(heard)))
    return first_alias(likeness / (likeness[0] + 1e-30)) / 2


def first_alias(likeness: Array) -> Array:
    """In cycles, the first peak past the main lobe of a likeness over one cycle; 1 without one."""
    half = likeness[: len(likeness) // 2 + 1]
    peaks = (half >= jnp.append(half[1:], 0)) & (jax.lax.cummin(half) < 0.5)
    alias = peaks & (half > 0.7)  # DM-RS type 2 repeats at exactly 0.75
    return jnp.where(alias.any(), jnp.argmax(alias) / len(likeness), 1).astype(likeness.dtype)


def _by_shift(image: Array, cell: Array | int, geometry: Geometry) -> Array:
    """Relative to one cell, and rolled so that the outer axes count delay and Doppler from it."""
    image = image.ravel() / jnp.maximum(image.ravel()[cell], 1e-20)
    image = image.reshape(*geometry.outer_shape, -1)
    for axis in range(len(geometry.outer)):
        place = cell // math.prod(image.shape[axis + 1 :])
        image = jnp.roll(jnp.flip(image, axis), place + 1, axis)
    return image.reshape(geometry.matrices, -1)


def _flat_image(unevenness: Array, pilots: Array, frame: Frame) -> Array:
    """`_image` of the first beam of uniform arrays: the spectrum of the mask less its mean."""
    spectrum = squared_modulus(frame.fft(unevenness + pilots / unevenness.size + 0j))
    return jnp.minimum(_by_shift(spectrum, 0, frame.geometry), 1).at[0, 0].set(0)


def _image(
    cell: Array, sensing: Sensing, wanted: Array, frame: Frame, dtype: np.dtype
) -> tuple[Array, Array]:
    """How like the path in one cell each other beam is through the pilots, and that path."""
    one_hot = jnp.arange(math.prod(frame.shape)) == cell
    path = frame.ifft(one_hot.astype(dtype).reshape(frame.shape[1:]))
    seen, own = (
        _by_shift(squared_modulus(frame.fft(matrix)), cell, frame.geometry)
        for matrix in (sensing.back_project(sensing.forward(path)), scaled(path, wanted))
    )
    return jnp.maximum(jnp.minimum(seen, 1) - 2 * own, 0), path


def _comb_period(likeness: Array) -> Array:
    """In cells, the least delay that looks like none at all; all the cells if there is none."""
    count = len(likeness)
    cells = jnp.arange(count, dtype=likeness.dtype)
    following = jnp.roll(likeness, -1)
    # An alias between two cells splits over both.
    alias = (likeness + following > 0.75) & (likeness >= 0.3) & (cells <= count / 2)
    first = jnp.argmax(alias)
    lean = following[first] ** 0.5
    period = cells[first] + (lean > 0.25) * lean / (lean + likeness[first] ** 0.5 + 1e-9)
    return jnp.where(alias.any() & (period >= _NARROWEST_WINDOW), period, count)


def _delay_window(profile: Array, period: Array) -> tuple[Array, Array]:
    """The period of delays that starts in the quietest spot just before the receiver's timing."""
    count = len(profile)
    delays = jnp.asarray(-np.fft.fftfreq(count) * count, profile.dtype)
    level = (profile + (jnp.roll(profile, 1) + jnp.roll(profile, -1)) / 2) / (
        profile.mean() + 1e-30
    )
    early = (delays <= -1) & (delays >= -period / 2)
    start = delays[jnp.argmin(jnp.where(early, jnp.log(level + 0.1) - delays / period, jnp.inf))]
    inside = (delays - start) % count < period - 0.25
    return (inside | (period == count)).astype(profile.dtype), (start + (period - 1) / 2) / count


def allowed_atoms(coverage: Coverage, grid: AngleGrid) -> Array | float:
    """1 for the atoms whose delay and Doppler shift are in the window, and 0 for their aliases."""
    if coverage.window is None:
        return 1.0
    real, geometry = coverage.period.dtype, grid.geometry
    inside = jnp.ones(1, real)
    if geometry.time is not None:
        inside = (_shifts(grid.shape[0], real) <= coverage.fastest).astype(real)
    if geometry.wideband:
        delays = jnp.asarray(-np.fft.fftfreq(grid.shape[len(geometry.outer) - 1]), real)
        prompt = (delays - coverage.centre + coverage.period / 2) % 1 <= coverage.period
        inside = jnp.outer(inside, prompt.astype(real)).ravel()
    return jnp.repeat(inside, grid.size // len(inside))


def resemblance(
    path: Array, sensing: Sensing, coverage: Coverage, grid: AngleGrid, faintest: float
) -> tuple[Array, Array]:
    """How like one path's pilots each atom's are, from 0 to about 1, and which atoms are its own.

    Atoms that are measured below `faintest` of the mean count for less.
    """
    energies = sensing.atom_energies(grid)
    energies = jnp.maximum(energies, faintest * energies.mean() + 1e-30)
    image = sensing.adjoint(sensing.forward(path))
    seen = grid.pool_polarizations(squared_modulus(grid.correlate(image)) / energies)
    whole = grid.pool_polarizations(squared_modulus(grid.correlate(path)))
    own = whole > 0.1 * whole.max()
    seen *= jnp.where(own, 1, allowed_atoms(coverage, grid))
    if grid.geometry.time is not None:
        # A short burst of pilots blurs the Doppler shift, which makes no second path.
        own = jnp.tile(own.reshape(grid.shape[0], -1).any(axis=0), grid.shape[0])
    return seen / (jnp.where(own, seen, 0).max() + 1e-30), own


def are_few(coverage: Coverage, geometry: Geometry) -> Array:
    """Whether beams are so few that any leave look-alikes. A band may repeat the same ones."""
    return coverage.sampling * geometry.narrowband().entries < _FEW_DIMENSIONS


def hidden_share(problem: Problem, geometry: Geometry) -> Array:
    """The share of directions and polarisations in which a path would go unnoticed."""
    energies = problem.sensing.atom_energies(AngleGrid(geometry.far_field(), 1))
    return jnp.mean(energies <= FAINT * energies.mean(), dtype=energies.dtype)


def comb_error(estimate: Array, coverage: Coverage, geometry: Geometry) -> Array:
    """The squared error, relative to the estimate's power, that a comb's aliases may cause.

    The shortest delays are trusted where they look like those of a synchronised receiver: they
    begin at zero or, since receivers start a few taps early, soon after it, and have died away by
    the end of the period.
    """
    if geometry.band is None:
        return jnp.zeros_like(coverage.period)
    count, period = geometry.band.count, coverage.period
    taper = jnp.asarray(np.hanning(count + 2)[None, 1:-1, None], period.dtype)
    bands = estimate.reshape(geometry.matrices // count, count, -1)
    profile = squared_modulus(jnp.fft.fft(scaled(bands, taper), axis=1))
    profile = profile.sum(axis=(0, 2)) / (profile.sum() + 1e-30)
    delays = jnp.asarray(-np.fft.fftfreq(count), period.dtype) - coverage.centre
    delays = ((delays + 0.5) % 1 - 0.5 + coverage.centre) / period
    tap = 1 / (count * period)
    early = jnp.maximum(0.1, 1.5 * tap)
    prompt = profile @ ((delays >= -early) & (delays <= jnp.clip(8 * tap, early, 0.45)))
    late = profile @ ((delays > jnp.minimum(0.6 + 2 * tap, 0.75)) | (delays < -0.1 - 2 * tap))
    return (period < 1) * jnp.where(prompt > 0.15, late, 1.0)


def tempered(
    estimate: Array, problem: Problem, coverage: Coverage, trust: Array | float, held: bool = True
) -> Array:
    """An estimate of a problem at unit power, cut back where no pilot supports it.

    The part that the pilots do not see is multiplied by `trust`, and by less if it is far stronger
    than what they do see. An estimate that does not even fit them gives way to the pilots alone.
    With `held` the factor has no derivative, so that training still sees a part that was cut.
    """
    values, sensing, noise_var = problem
    estimate = jnp.where(count_of(~jnp.isfinite(estimate)) == 0, estimate, 0)
    seen = sensing.back_project(sensing.forward(estimate))
    unseen = estimate - seen
    power = total(squared_modulus(unseen)) / unseen.size / jnp.maximum(1 - coverage.sampling, 0.05)
    limit = jnp.where(coverage.regular, 1.5, 4.0)
    if not sensing.entrywise:
        trust *= jnp.clip(sensing.dimensions() / 12 - 0.4, 0, 1)  # a few beams foretell nothing
    kept = trust * limit / jnp.maximum(power, limit)
    kept = jax.lax.stop_gradient(kept) if held else kept
    signal = 1.0 if noise_var is None else jnp.clip(1 - noise_var, 0, 1)
    return jnp.where(
        problem.misfit(estimate) < 1.5,
        estimate - scaled(unseen, 1 - kept),
        scaled(sensing.back_project(values), signal),
    )
