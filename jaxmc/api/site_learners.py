"""Sparse Bayesian learning of one spectrum from many channels' pilots, for either solver."""

from typing import Any

import jax
import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.estimators.gaussian import shared
from jaxmc.estimators.gaussian.beamwise.blocks import Plan
from jaxmc.estimators.gaussian.beamwise.heard import heard_of, may_be_whole, symbols_of
from jaxmc.estimators.gaussian.beamwise.samples import end_covariances
from jaxmc.estimators.gaussian.beamwise.solver import Beamwise
from jaxmc.estimators.gaussian.beamwise.survey import Pilots
from jaxmc.estimators.gaussian.gaussian import Choice, surveyed
from jaxmc.estimators.gaussian.joint import fine_oversampling
from jaxmc.estimators.gaussian.shared import Fineness, Lesson, SiteBasis
from jaxmc.estimators.setting import prepare, with_noise_flag
from jaxmc.estimators.stages import stage
from jaxmc.learning.site import Site
from jaxmc.learning.storage import shipped_auto
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.axes import Uniform
from jaxmc.link.geometry.scan import AngleGrid
from jaxmc.link.observation import AnyObservation, BeamObservation
from jaxmc.runtime.chunks import map_each

MOST_CHANNELS, _MOST_GRIDS, _CHECKED_CHANNELS, _HELD_OUT = 4096, 512, 32, 8  # one pilot in 8
_EARLY_CHANNELS = 200  # enough to shape the spectrum in the rounds before the check
_BLOCK_ATOMS = 2**21
_LENT_FREEDOM = 4.0
_covariances = stage(end_covariances)


class Learner:
    spectrum: np.ndarray
    atoms: Any
    layout: SiteBasis | None = None

    def __init__(self, batch: CheckedBatch, live: np.ndarray, streams: int = 1) -> None:
        self.batch, self.geometry, self.live = batch, batch.geometry, live
        self.checked = batch.live_channels(_CHECKED_CHANNELS, among=live)
        self.noise = np.full(len(live), shared.FIRST_NOISE, np.float32)
        self.strengths = np.ones((len(live), streams, 1), np.float32)
        self.visited = np.zeros(len(live), bool)

    def lesson(self, one: AnyObservation, place: int, seed: Any) -> Lesson:
        raise NotImplementedError

    def blurred(self, energy: np.ndarray) -> Any:
        raise NotImplementedError

    def split(self, channel: int) -> tuple[AnyObservation, np.ndarray]:
        """The observation without some of its pilots, and where those are."""
        raise NotImplementedError

    def change(self, found: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Many channels' energies are steady enough for MacKay's own update."""
        slack = 1e-3 * self.spectrum / self.spectrum.sum() * expected.sum() + 1e-30
        return (found + slack) / (expected + slack)

    def improve(self, number: int, holding_out: bool) -> float:
        """Update the spectrum, and return the old one's degrees of freedom. Fewer are better."""

        def of_one(place: Any) -> Lesson:
            channel = self.live[place]
            held = holding_out and channel in self.checked
            one = self.split(channel)[0] if held else self.batch.channel(channel)
            return self.lesson(one, place, np.uint32(number * len(self.live) + place))

        found, expected = np.zeros((2, *self.spectrum.shape))
        stride = max(1, len(self.live) // _EARLY_CHANNELS) if holding_out else 1
        used = np.arange(0, len(self.live), stride)
        blocks = min(len(used), -(-len(used) * self.spectrum.size // _BLOCK_ATOMS))
        for places in np.array_split(used, blocks):
            part = map_each(of_one, places.__getitem__, len(places))
            found += part.found.sum(axis=0)
            expected += part.expected.sum(axis=0)
            self.noise[places], self.visited[places] = part.noise_var, True
            self.strengths[places] *= part.strengths.reshape(len(places), -1, 1)
        for own in self.noise, self.strengths:
            own[~self.visited] = np.median(own[self.visited], axis=0)
        # Few channels cannot fill a fine grid, so neighbouring atoms lend them weight.
        lent = min(1, 3 / len(self.live))
        found, expected, spectrum = (
            (1 - lent) * x + lent * np.asarray(self.blurred(x.astype(np.float32)))
            for x in (found, expected, self.spectrum)
        )
        spectrum = spectrum * self.change(found, expected)
        # Each stream's typical strength belongs to the site.
        typical = np.median(self.strengths, axis=0)
        self.strengths /= typical
        spectrum = (spectrum + 1e-6 * spectrum.mean()) * typical
        self.spectrum = spectrum.reshape(self.spectrum.shape).astype(np.float32)
        return float(expected.sum())

    def site(self, report: dict[str, Any]) -> Site:
        auto = shipped_auto()
        return Site._of(self.spectrum, auto, self.geometry, self.atoms, report, self.layout)


class _Jointly(Learner):
    def __init__(self, batch: CheckedBatch, fineness: Fineness) -> None:
        super().__init__(batch, batch.live_channels(MOST_CHANNELS))
        self.atoms, self.grid = fineness, AngleGrid(self.geometry, fineness.oversampling)
        self.spectrum = np.full(self.grid.size, 1 / self.grid.size, np.float32)
        self.blur = jax.jit(lambda energy: self.grid.blur(energy, 0.3))

    def lesson(self, one: AnyObservation, place: int, seed: Any) -> Lesson:
        terms = self.spectrum, prepare(one, self.geometry), self.geometry, self.atoms
        return shared.joint_lesson(*terms, self.noise[place], seed)

    def blurred(self, energy: np.ndarray) -> Any:
        return self.blur(energy)

    def split(self, channel: int) -> tuple[AnyObservation, np.ndarray]:
        one, rng = self.batch.channel(channel), np.random.default_rng(channel)
        shape = one.values.shape
        observed = np.broadcast_to(True if one.mask is None else one.mask, shape)
        if isinstance(one, BeamObservation) and not one.paired and np.shape(one.mask) != shape:
            # Whole beams, so that the rest are still all pairs of two sets.
            name, axis = ("combiner", -2) if one.precoder is None else ("precoder", -1)
            count = shape[axis]
            kept = rng.permutation(count) >= min(-(-count // _HELD_OUT), count - 1)
            held = observed & ~(kept if axis == -1 else kept[:, None])
            changes = {"values": one.values * ~held, name: getattr(one, name) * kept}
            return one._replace(**changes), held
        held = observed & (rng.integers(_HELD_OUT, size=shape) == 0)
        return one._replace(values=one.values * ~held, mask=observed & ~held), held


class _ByBeams(Learner):
    """Its beams are the eigenvectors of all pilots together, which needs no calibrated array."""

    def __init__(self, batch: CheckedBatch, live: np.ndarray, plan: Plan) -> None:
        self.plan, self.atoms, self.geometry = plan, plan.width, batch.geometry
        samples, survey = self._surveyed(batch.channel(live[0]))
        super().__init__(batch, live, samples.pilots.shape[2])

        def survey_of(channel: Any) -> Any:
            own: Any = self._surveyed(batch.channel(channel)).survey
            shift = np.asarray(own.sync.timing)
            return own._replace(
                first=own.first + shift.min(), last=own.last + shift.max(), sync=None
            )

        each = map_each(survey_of, live.__getitem__, len(live))
        survey = jax.tree.map(lambda part: np.median(part).astype(part.dtype), each)._replace(
            first=each.first.min(),
            last=each.last.max(),
            fastest=each.fastest.max(),
            sync=survey.sync,
        )
        atoms, first = _start(Pilots(samples, survey), self.geometry, plan=plan)

        def covariances(channel: int) -> Any:
            return _covariances(self._surveyed(batch.channel(channel)).samples, self.geometry)

        sums = (sum(map(np.asarray, parts)) for parts in zip(*map(covariances, live), strict=True))
        bases = (np.linalg.eigh(part)[1] for part in sums)
        self.layout = SiteBasis(*map(np.asarray, atoms), *bases)
        first = np.asarray(first)
        self.spectrum = np.broadcast_to(first.mean(axis=0), first.shape)
        self.noise[:] = each.floor.clip(1e-4, 0.9)

    def lesson(self, one: AnyObservation, place: int, seed: Any) -> Lesson:
        terms = self.spectrum * self.strengths[place], self.layout, self._surveyed(one)
        return shared.beamwise_lesson(
            *terms, self.geometry, self.noise[place], seed, plan=self.plan
        )

    def blurred(self, energy: np.ndarray) -> Any:
        return Uniform(energy.shape[3]).blur(jax.numpy.asarray(energy), 1, 0.8, 3)

    def change(self, found: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """An atom that the pilots hardly see follows its cell's power and its stream's motion."""

        def over(*axes: int) -> np.ndarray:
            sums = [part.sum(axes, keepdims=True) + 1e-12 for part in (found, expected)]
            return sums[0] / sums[1]

        common = over(1) * (over(0, 3) / over(0, 1, 3)) ** 2
        return (found + _LENT_FREEDOM * common) / (expected + _LENT_FREEDOM)

    def split(self, channel: int) -> tuple[AnyObservation, np.ndarray]:
        """Whole matrices are held out, or the beams would not stay apart."""
        one = self.batch.channel(channel)
        observed, shape = True if one.mask is None else one.mask, one.values.shape
        chosen = np.random.default_rng(channel).integers(_HELD_OUT, size=(*shape[:-2], 1, 1)) == 0
        return one._replace(mask=observed & ~chosen), np.broadcast_to(observed & chosen, shape)

    def _surveyed(self, one: AnyObservation) -> Pilots:
        full = symbols_of(one, self.geometry).full
        heard = heard_of(*with_noise_flag(one, self.geometry), full, self.plan.symbols)
        return surveyed(heard, self.geometry)


@stage
def _start(pilots: Pilots, geometry: Geometry, *, plan: Any = None) -> Any:
    solver = Beamwise.of(pilots, geometry, plan)
    return solver.atoms, solver.by_beam(solver.start()[0].spectrum)


def learners_for(batch: CheckedBatch) -> list[Learner]:
    """By beams if every channel's pilots leave them apart. Polarisations are tried two ways."""
    geometry, live = batch.geometry, batch.live_channels(_MOST_GRIDS)

    if may_be_whole(batch.observation, geometry):
        each = (Choice.of(*with_noise_flag(batch.channel(n), geometry), geometry) for n in live)
        plans = [choice.plans[choice.number] for choice in each if choice.apart]
        if len(plans) == len(live):
            return [_ByBeams(batch, live, max(plans))]
    turns = (False, True)[: 1 + shared.can_turn(geometry)]
    return [_Jointly(batch, Fineness(fine_oversampling(geometry), turned)) for turned in turns]
