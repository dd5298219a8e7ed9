"""The one test of a reading: estimate under it, and compare the evidence."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmc.estimators.base import Estimator, Names
from jaxmc.estimators.findings import NOTHING, Finding
from jaxmc.estimators.gaussian.beamwise.heard import may_be_whole
from jaxmc.estimators.offsets.compensated import Compensated
from jaxmc.estimators.offsets.fit import have_a_mean
from jaxmc.estimators.outputs import Outputs, Route
from jaxmc.estimators.readings import beams, grids, interference, offsets, tones
from jaxmc.estimators.readings.reading import Proposal, Reading, View, on_rows
from jaxmc.estimators.stages import at_hand
from jaxmc.link.geometry import Geometry
from jaxmc.link.geometry.wavefront_detection import in_near_field
from jaxmc.link.grid import is_grid

# A reading must win by so many nats, and by this share of its evidence, which is approximate.
_CLEARLY, _SHARE = 15.0, 0.02
_MOST_ADOPTED, _REFINEMENTS = 3, 3
_CLEAR_DB = -18.0  # an NMSE. A poorer estimate has gained little from either reading.


def nearer(outputs: Outputs, geometry: Geometry) -> Geometry | None:
    """The link in the near field, if paths did not explain an estimate that shows it."""
    repairs: Any = outputs.repairs
    if repairs.route not in (Route.NETWORK, Route.POSTERIOR):
        return None
    return in_near_field(np.asarray(outputs.estimate), geometry)


def reread(
    for_trial: Callable[[tuple[int, int]], Estimator],
    plain: Reading,
    outputs: Outputs,
    names: Names,
) -> Outputs:
    """The outputs of the plain reading, or in their shapes those of one that clearly wins."""
    band = for_trial(plain.groups).wideband
    numbered, view = getattr(band, "numbers", None) is not None, View(plain, outputs)
    grid = is_grid(plain.observation)
    if not (grid or np.any(plain.observation.values)):
        return outputs
    if not grid and not view.paired and plain.geometry.band and tones.looks_like_taps(view):
        # Nothing that a band's model says of the entries between the pilots holds for taps.
        least = 10 * np.log10(max(1 - view.usable.mean(), 1e-9))
        predicted = np.maximum(outputs.predicted_nmse_db, least, dtype=outputs.noise_var.dtype)
        return outputs._replace(predicted_nmse_db=predicted, findings=_with(NOTHING, Finding.TAPS))

    def under(reading: Reading) -> View:
        method = for_trial(reading.groups)
        method = Compensated(method, reading.offsets) if reading.offsets else method
        found = method._estimate(*reading[:2], (*names, "offsets"))
        return View(reading, at_hand(found))

    def tried(proposal: Proposal) -> View:
        found = under(proposal.reading)
        for _ in range(_REFINEMENTS if proposal.refined else 0):
            found = under(proposal.refined(found.outputs))  # type: ignore[misc]
        return found

    for _ in range(_MOST_ADOPTED):
        trials = [tried(proposal) for proposal in _proposals(view, numbered)]
        if not (trials := [x for x in trials if _is_credible(x)]):
            break
        # The network has no evidence of its own.
        given = under(plain) if _repairs(view).route == Route.NETWORK else view
        best = max(trials, key=_evidence)
        if not _evidence(best) - _evidence(given) > _CLEARLY + _SHARE * abs(
            _repairs(best).evidence
        ):
            break
        if not _repairs(view := best).doubtful:
            break
    return _as_given(view, outputs, plain) if view.reading.findings else outputs


def _proposals(view: View, numbered: bool) -> Iterator[Proposal]:
    if is_grid(view.reading.observation):
        if may_be_whole(*view.reading[:2]):
            yield from grids.of_grid(view, numbered)
        return
    if wrong_beams := [*beams.conjugates(view)]:
        yield from wrong_beams
    if (link := nearer(view.outputs, view.reading.geometry)) is not None:
        yield Proposal(view.reading._replace(geometry=link).naming(Finding.NEAR_FIELD))
    if not view.paired and view.usable.any():
        yield from tones.breaks(view, numbered)
        yield from offsets.undeclared(view)
        yield from interference.interferers(view)


def _is_credible(view: View) -> bool:
    """A grid's evidence is taken in white noise, where groups gain by following an interferer."""
    found, error_db = view.outputs.findings, view.outputs.predicted_nmse_db
    coloured = found[Finding.INTERFERENCE.place] or found[Finding.NOISY_ANTENNA.place]
    if Finding.INTERFERENCE in view.reading.findings and not view.reading.geometry.outer:
        # On one subcarrier, an interferer among clusters is only one more cluster.
        return bool(error_db < _CLEAR_DB)
    rolled = view.reading.shift and is_grid(view.reading.observation)
    most_db = _CLEAR_DB if view.reading.groups[0] else grids.BLURRED_DB if rolled else np.inf
    return not (found[Finding.MISMATCH.place] or (coloured and error_db > most_db))


def _repairs(view: View) -> Any:
    return view.outputs.repairs


def _evidence(view: View) -> float:
    return float(_repairs(view).evidence) + _of_outliers(view) - view.reading.price


def _of_outliers(view: View) -> float:
    """The evidence for a power of their own, since a model's covers only the other values."""
    observation = view.reading.observation
    if is_grid(observation) or not np.any(outliers := _repairs(view).outliers):
        return 0.0
    observed = np.broadcast_to(observation.mask is None or observation.mask != 0, outliers.shape)
    energy = np.abs(np.asarray(observation.values, complex)[observed]) ** 2
    parts = (energy[which] for which in (outliers[observed], ~outliers[observed]))
    return sum(
        x.size * np.log(x.size / energy.size * energy.mean() / x.mean()) for x in parts if x.any()
    )


def _with(flags: np.ndarray, *findings: Finding) -> np.ndarray:
    return flags | np.isin(np.arange(len(flags)), [finding.place for finding in findings])


def _as_given(view: View, like: Outputs, plain: Reading) -> Outputs:
    """On the user's rows, and in the structure that the other channels of a batch have."""
    reading, found, repairs = view.reading, view.outputs, _repairs(view)
    if reading.turns is not None:
        found = found._replace(estimate=found.estimate * reading.turns[:, None, None])
    if reading.shift:

        def back(tree: Any, axis: int) -> Any:
            return on_rows(tree, axis, lambda x: np.roll(x, -reading.shift, axis))

        axis = len(reading.geometry.outer) - 1
        (estimate, error_var, outliers), (noise_shape, null_tones) = (
            back((found.estimate, found.error_var, repairs.outliers), axis),
            back((found.noise_shape, repairs.null_tones), 0),
        )
        found = found._replace(estimate=estimate, error_var=error_var, noise_shape=noise_shape)
        repairs = repairs._replace(outliers=outliers, null_tones=null_tones)
    if Finding.SYMBOL_PHASES in reading.findings:
        assert found.offsets is not None
        # Scattered phases hide the channel's own, which a user who did not declare them expects.
        if not have_a_mean(np.exp(1j * found.offsets.symbol_phases)):
            found = found._replace(predicted_nmse_db=np.float32(3), error_var=None)
    if found.paths is not None and like.paths is not None:
        # Paths in the near field have ranges, and fewer slots.
        absent = dict.fromkeys(name for name, part in vars(like.paths).items() if part is None)
        spare = max(len(like.paths.gains) - len(found.paths.gains), 0)
        paths = jax.tree.map(
            lambda x: np.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)),
            found.paths._replace(**absent),
        )
        found = found._replace(paths=paths)
    found = found._replace(
        repairs=repairs._replace(figures=np.array(reading.figures)),
        findings=_with(found.findings, *reading.findings),
        offsets=found.offsets
        and found.offsets._replace(
            **{k: None for k, x in (like.offsets or found.offsets)._asdict().items() if x is None}
        ),
    )
    return Outputs(*map(_shaped_as, found, like))


def _shaped_as(found: Any, like: Any) -> Any:
    """What the reading's model does not have is left empty. NaN leaves an error map open."""
    leaves, structure = jax.tree.flatten(like)
    own = jax.tree.leaves(found)
    own = own if len(own) == len(leaves) else [None] * len(leaves)
    blank = np.nan if isinstance(like, np.ndarray) else 0
    each = (
        np.asarray(x, y.dtype)
        if x is not None and np.shape(x) == y.shape
        else np.full_like(y, blank)
        for x, y in zip(own, leaves, strict=True)
    )
    return jax.tree.unflatten(structure, each)
