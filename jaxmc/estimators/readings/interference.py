"""An interferer beside entries or beams: power from one direction that changes with every symbol.

The posterior takes it for channel, so its covariance starts from what a tight fit leaves. A grid
learns its own.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmc.estimators.auto.null_tones import has_delays
from jaxmc.estimators.findings import Finding
from jaxmc.estimators.outputs import Outputs
from jaxmc.estimators.readings.reading import Proposal, Reading, View
from jaxmc.link.interference import with_noise_cov

# An eigenvalue over the largest that noise gives, and the share of the power from its direction
# that no path explains.
_STANDS_OUT, _UNEXPLAINED = 2.5, 0.3
_FEWEST_SYMBOLS, _FEWEST_TONES = 12, 8
# Scattered entries of one subcarrier cannot tell it from a cluster that is wide at one end.
MOSTLY_MEASURED = 0.9
_CAUTION = 2.0  # on the interferer's power, of which a fit has taken a part
_FILLS = 30  # rounds in which the values that were not measured are filled in
_NATS_EACH = 1.4  # the price of a parameter of the covariance, as of a spectrum


def interferers(view: View) -> Iterator[Proposal]:
    reading, combiner, rows = view.reading, view.beams[0], view.values.shape[2]
    stated = getattr(reading.observation, "noise_shape", None) is not None
    if stated or reading.offsets or rows < 2 or view.usable.any(axis=2).sum() < _FEWEST_SYMBOLS:
        return
    if combiner is not None and (
        combiner[..., 0, 0].size > 1
        or np.linalg.cond(combiner[0, 0].conj().T @ combiner[0, 0]) > 1e4
    ):
        return

    def refined(outputs: Outputs) -> Reading:
        return _beside(
            view, _away_from(view.unfolded(outputs.estimate) / view.size, view), rows // 2
        )

    residual = view.values if reading.geometry.time else view.residual(view.rough[0])
    if _shows_one(view, residual):
        yield Proposal(_beside(view, residual, 1), refined)  # the next may be paths that it missed


def _away_from(channel: np.ndarray, view: View) -> np.ndarray:
    """The residual without the fit's symbol patterns, whose errors would tilt the interferer."""
    residual, expected = view.residual(channel), _as_rows(view.expected(channel))
    if not view.usable.all():
        return residual
    _, sizes, patterns = np.linalg.svd(expected, full_matrices=False)
    patterns = patterns[: min(np.count_nonzero(sizes > 1e-3 * sizes[0]), expected.shape[1] // 3)]
    left = _as_rows(residual) - _as_rows(residual) @ patterns.conj().T @ patterns
    left /= (1 - len(patterns) / left.shape[1]) ** 0.5
    return np.moveaxis(left.reshape(len(left), *residual.shape[:2], -1), 0, 2)


def _colour(view: View) -> np.ndarray:
    """A factor of the covariance that thermal noise has in the rows."""
    combiner = view.beams[0]
    if combiner is None or not view.reading.observation.noise_before_combining:
        return np.eye(view.values.shape[2])
    return np.linalg.cholesky(combiner[0, 0].conj().T @ combiner[0, 0])


def _as_rows(part: np.ndarray) -> np.ndarray:
    return np.moveaxis(part, 2, 0).reshape(part.shape[2], -1)


def _scatter(part: np.ndarray) -> np.ndarray:
    return _as_rows(part) @ _as_rows(part).conj().T


def _shows_one(view: View, residual: np.ndarray) -> bool:
    live = view.usable.any(axis=(0, 1, 3))
    heard, rows = view.usable.sum(axis=2), int(live.sum())
    # Antennas that are seldom heard together show less of what they share.
    together = (heard * (heard - 1)).sum() / heard.sum() / max(rows - 1, 1)
    banded, count = residual.shape[1] >= _FEWEST_TONES, int(np.count_nonzero(heard))
    if rows < 2 or not (banded or together > MOSTLY_MEASURED):
        return False
    even = np.linalg.inv(_colour(view))[live]
    if together < MOSTLY_MEASURED:
        even = np.diag(1 / (np.linalg.norm(_as_rows(residual), axis=1) + 1e-30))[live] * count**0.5
    values = even @ view.values
    quiet = residual = even @ residual
    if banded and view.same_beams:
        # Scattering keeps to a few delays, and an interferer fills them all.
        quiet = np.fft.fft(residual, axis=1, norm="ortho")
        profile = (np.abs(quiet) ** 2).sum(axis=(0, 2, 3))
        profile += np.roll(profile, 1) + np.roll(profile, -1)
        quiet = quiet[:, profile <= np.median(profile)]
    share = quiet.shape[1] / residual.shape[1]
    strengths, directions = np.linalg.eigh(_scatter(quiet) / share)
    # A strong interferer may have left the tight fit no room for a few paths.
    floor = strengths[: rows - 1 - min(3, (rows - 1) // 3)]
    noise, spread = floor.mean() + 1e-5 * count, (1 + np.sqrt(rows / count / share)) ** 2
    if strengths[-1] < (1 + (_STANDS_OUT - 1) * together) * spread * noise:
        return False
    if not (banded or _is_white(floor, count - rows + len(floor))):
        return False
    # The beams that listen to this direction and to no other.
    direction, loading = directions[:, -1], np.eye(rows) * (noise + 0.01 * strengths[-1])
    left, whole = (np.linalg.solve(_scatter(x) + loading, direction) for x in (residual, values))
    if np.vdot(direction, whole).real < _UNEXPLAINED * np.vdot(direction, left).real:
        return False
    unfitted, received = left.conj() @ residual, whole.conj() @ values
    if banded:
        return not (view.same_beams and has_delays(unfitted, np, 4))
    return not any(_has_few_directions(x, view.directions) for x in (unfitted, received))


def _is_white(strengths: np.ndarray, samples: int) -> bool:
    """Whether eigenvalues spread no more than those of white noise, by Marchenko and Pastur."""
    count, samples = sorted((len(strengths), samples))
    if count < 2:
        return count == 1
    strengths = np.maximum(strengths[-count:], 1e-6 * strengths[-1] + 1e-30)
    ratio = min(count / samples, 0.95)
    expected = 1 + (1 / ratio - 1) * np.log1p(-ratio)
    deviation = np.sqrt(-np.log1p(-ratio) - ratio) / count
    return bool(np.log(strengths.mean()) - np.log(strengths).mean() < expected + 5 * deviation)


def _has_few_directions(series: np.ndarray, patterns: np.ndarray) -> bool:
    """Whether a few transmit directions explain it better than they would white noise."""
    left = series.reshape(-1, series.shape[-1]).T
    whole, steps = np.vdot(left, left).real + 1e-30, min(4, len(left) // 4)
    for _ in range(steps):
        sizes = (np.abs(patterns) ** 2).sum(axis=1) + 1e-6
        best = np.argmax((np.abs(patterns.conj() @ left) ** 2).sum(axis=1) / sizes)
        atom = patterns[best] / np.sqrt(sizes[best])
        left = left - np.outer(atom, atom.conj() @ left)
        patterns = patterns - np.outer(patterns @ atom.conj(), atom)
    # In nats. The best of many directions takes the logarithm of their number from noise.
    gained = -left.size * np.log(np.vdot(left, left).real / whole + 1e-30)
    return bool(gained > steps * (np.log(len(patterns)) + 1.5 + 1.2 * left.shape[1]))


def _beside(view: View, residual: np.ndarray, most: int) -> Reading:
    """With white noise, and the `most` eigenvalues of this residual that stand out of it."""
    reading, colour, combiner = view.reading, _colour(view), view.beams[0]
    heard = _as_rows(view.usable).any(axis=0)
    residual, values, usable = (_as_rows(x)[:, heard] for x in (residual, view.values, view.usable))
    (rows, count), whitener, filled = residual.shape, np.linalg.inv(colour), residual
    for _ in range(1 if usable.all() else _FILLS):
        white = whitener @ filled
        levels, vectors = np.linalg.eigh(white @ white.conj().T / count)
        floor = np.median(levels[:-1]) / usable.mean() + 1e-6 * levels[-1]
        edge = _STANDS_OUT * (1 + (rows / count) ** 0.5) ** 2 * floor
        kept = int(np.sum(levels > edge).clip(1, most if usable.all() else 1))
        spikes = vectors[:, -kept:]
        shrunk = spikes * (1 - floor / levels[-kept:]).clip(0)
        filled = np.where(usable, residual, colour @ shrunk @ (spikes.conj().T @ white))
    floor = max(np.median(levels[:-kept]) / usable.mean(), 1e-5 * levels[-1])
    thermal = colour @ colour.conj().T
    covariance = (
        floor * thermal + (colour @ spikes * _CAUTION * levels[-kept:]) @ (colour @ spikes).conj().T
    )

    def noise_alone(covariance: np.ndarray) -> float:
        """Its log-likelihood, at the best scale. Each evidence is counted from that."""
        each = np.where(usable.T[:, None] & usable.T[..., None], covariance, np.eye(rows))
        power = np.vdot(values.T, np.linalg.solve(each, values.T[..., None])).real / usable.sum()
        return float(-usable.sum() * np.log(power) - np.linalg.slogdet(each)[1].sum())

    price = _NATS_EACH * rows * kept + noise_alone(thermal) - noise_alone(covariance)
    if combiner is not None:
        back = np.linalg.pinv(combiner[0, 0])
        unheard = np.eye(back.shape[1]) - combiner[0, 0] @ back
        covariance = back.conj().T @ covariance @ back + floor * unheard
    given, outer = reading.observation, reading.geometry.outer
    told: Any = with_noise_cov(given, covariance * view.size**2, len(outer))
    dtype = np.result_type(given.values, np.complex64)
    told = told._replace(
        noise_var=np.full(
            reading.geometry.channel_shape[:-2], told.noise_var, np.finfo(dtype).dtype
        ),
        noise_shape=np.array(told.noise_shape, dtype, ndmin=given.values.ndim),
    )
    return reading._replace(observation=told).naming(Finding.INTERFERENCE, price=price)
