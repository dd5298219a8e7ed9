"""Beams that were given with the wrong conjugate."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxmc.estimators.findings import Finding
from jaxmc.estimators.readings.reading import Proposal, Reading, View, responses

_FINDINGS = {"combiner": Finding.CONJUGATED_COMBINER, "precoder": Finding.CONJUGATED_PRECODER}
_SHARPER = 1.3
_MOST_MATRICES = 8


def _conjugated(reading: Reading, *names: str) -> Reading:
    given = reading.observation
    observation = given._replace(**{name: getattr(given, name).conj() for name in names})
    return reading._replace(observation=observation).naming(*(_FINDINGS[name] for name in names))


def conjugates(view: View) -> Iterator[Proposal]:
    """The beams under which the strongest direction stands out most, if they are others."""
    beams = dict(zip(_FINDINGS, view.beams, strict=True))
    names = [name for name, x in beams.items() if x is not None and np.iscomplex(x).any()]
    if not names or {*_FINDINGS.values()} & {*view.reading.findings}:
        return
    given = view.reading.observation
    values = view.unfolded(
        given.values if given.mask is None else np.where(given.mask, given.values, 0)
    )
    heard = np.argwhere(values.reshape(*values.shape[:2], -1).any(axis=2))
    some = tuple(heard[:: -(-len(heard) // _MOST_MATRICES)].T)
    values = values[some] / np.abs(values).max()

    arrays = dict(zip(_FINDINGS, view.reading.geometry, strict=True))

    def patterns(name: str, flipped: bool) -> np.ndarray:
        """(matrices, directions, beams), each at unit norm."""
        each, own = responses(arrays[name]).conj().T[None], beams[name]
        if own is not None:
            own = own[0] if own[..., 0, 0].size == 1 else own[some]
            each = each @ (own.conj() if flipped else own)
        return each / (np.linalg.norm(each, axis=-1, keepdims=True) + 1e-30)

    def peak(flipped: tuple[str, ...]) -> float:
        rx, tx = (patterns(name, name in flipped) for name in _FINDINGS)
        image = (rx * values[:, None] if view.paired else rx @ values) @ tx.conj().mT
        return float((np.abs(image) ** 2).sum(axis=0).max())

    ways = [way for count in (1, 2) for way in itertools.combinations(names, count)]
    best, way = max((peak(way), way) for way in ways)
    if best > _SHARPER * peak(()):
        yield Proposal(_conjugated(view.reading, *way))
