"""What the front door says of doubtful input: one warning for each cause."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.api.grid_checks import is_plain_grid, of_grid
from jaxmc.api.methods import Callback
from jaxmc.api.slips import slips_in
from jaxmc.estimators.base import Estimator
from jaxmc.estimators.offsets.fit import have_a_mean
from jaxmc.estimators.outputs import Findings, Misfit, Outputs, Route
from jaxmc.link.coverage import MOST_HIDDEN, Gaps
from jaxmc.link.geometry import Geometry
from jaxmc.link.observation import Observation

_LEAST_POWER, _MOST_POWER = 1 / 50, 20
_MOST_LISTED = 5
_ENDS = "receive", "transmit"
_RECOVERED_DB = -8
_WRONG_NOISE = 0.3, 3.2  # the noise found, over the stated. Less is corrected in silence.
_MISFITS = {
    Misfit.UNEXPLAINED: "No model fits the pilots of {}, though they stand far above the stated "
    "noise, so only what was measured is estimated. Either the scattering is too rich for so few "
    "pilots, or the axes, the arrays, the beams or noise_var are not as stated.",
    Misfit.NOISE_OR_SCATTERING: "In the pilots of {}, noise and rich scattering look alike, so "
    "they were taken for noise, and the estimate shrinks towards zero. Give noise_var.",
    Misfit.DISTORTED: "No model fits the pilots of {}: what is left grows with the signal, as "
    "under clipping, phase noise or a drifting gain. The predicted error counts it.",
    Misfit.BEYOND_REACH: "No model fits the pilots of {}: what is left is not noise. The channel "
    "jumps between symbols, as under a frequency offset, or its delays lie far from the receiver's "
    'timing. The predicted error counts it. For a phase on each symbol, pass offsets="symbol".',
}
_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the library this is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def about_input(batch: CheckedBatch, function: Callback, name: str = "") -> None:
    if empty := np.count_nonzero(batch.pilots == 0):
        warn(f"{empty} of {batch.count} channels have nothing observed; they come back as zero.")
    if isinstance(function, Estimator) and (
        message := function._unmodelled(batch.shape, batch.observation, name)
    ):
        warn(message)
    live = batch.amplitude > 0
    if not (isinstance(function, Estimator) and function._presumes_unit_power and live.any()):
        return
    power = (batch.amplitude[live] / batch.beam_gain) ** 2
    noise = 0 if batch.noise_var is None else batch.noise_var[live] / min(batch.beam_gain, 1) ** 2
    far = (power < _LEAST_POWER) | (power > _MOST_POWER * (1 + noise))
    # Fading alone takes a few channels of a batch that far from 1.
    if far.mean() > 0.2:
        warn(
            f"This method presumes unit power per entry, but {far.sum()} of {batch.count} channels "
            f"have a power near {np.median(power[far]):.2g}. Scale values and noise_var, or "
            "choose a method by its name: those work at any scale."
        )


def about_rank(sufficient: np.ndarray | None) -> None:
    if sufficient is not None and not sufficient.all():
        warn(
            f"The tracked rank was too small to be exact for {np.count_nonzero(~sufficient)} of "
            f"{sufficient.size} channels. Raise rank, or leave it out for the full decomposition."
        )


def about_outputs(outputs: Outputs, batch: CheckedBatch, geometry: Geometry) -> None:
    """Where the pilots were described wrongly, this also raises the predictions."""
    about_rank(outputs.rank_sufficient)
    messages = list[str]()
    if is_plain_grid(batch):
        messages += of_grid(batch)
    elif outputs.gaps is not None:
        messages += _of_pilots(outputs.gaps, outputs.predicted_nmse_db, batch, geometry)
    if (findings := outputs.findings) is not None:
        slips, odd = [], np.flatnonzero((findings.route != Route.PATHS) & (batch.amplitude > 0))
        # On a grid an interferer passes for late paths, so a warning of those settles nothing.
        if (not messages or is_plain_grid(batch)) and odd.size >= max(batch.count / 4, 1):
            slips = slips_in(batch, outputs, odd)
        for message, least_db in slips:
            outputs.predicted_nmse_db[odd] = np.fmax(outputs.predicted_nmse_db[odd], least_db)
            messages.append(message)
        if slips and findings.null_tones.size:
            # Beside a break in the band, sound tones look null in some channels.
            null = findings.null_tones
            findings = findings._replace(null_tones=null & null.all(axis=0))
        messages += _of_faults(findings, batch)
        if not slips:  # which would explain all that follows
            if batch.noise_var is not None and (overruled := _wrong_noise(outputs, batch)).any():
                messages.append(_of_noise(overruled, outputs.noise_var, batch))
            messages += _of_misfits(findings, batch)
    messages += _of_unseen_turn(outputs, batch)
    for message in messages:
        warn(message)


def _of_unseen_turn(outputs: Outputs, batch: CheckedBatch) -> Iterator[str]:
    phases = outputs.offsets and outputs.offsets.symbol_phases
    if phases is None or not batch.digital[1] or phases.shape[-1] == 1:
        return
    if (turned := np.array([not have_a_mean(np.exp(1j * own)) for own in phases])).any():
        yield (
            f"The symbols' phases are scattered in {_some(turned)}, and each symbol is one "
            "transmit antenna, so they hide a turn of that array: the estimates are right only up "
            "to a phase slope across the columns. Beams with random phases avoid this."
        )


def _some(chosen: Any) -> str:
    return "this channel" if len(chosen) == 1 else f"{chosen.sum()} of {len(chosen)} channels"


def _of_pilots(
    gaps: Gaps, predicted_db: Any, batch: CheckedBatch, geometry: Geometry
) -> Iterator[str]:
    live = batch.amplitude > 0
    aliased, hidden = gaps.aliased & live, (gaps.hidden > MOST_HIDDEN) & live
    if predicted_db is not None:
        aliased &= predicted_db > _RECOVERED_DB
    on_entries = isinstance(batch.observation, Observation)
    better = (
        "Pilots at random entries, spread over all rows and columns, avoid this."
        if on_entries
        else "Beams with random phases, or more of them, avoid this."
    )
    if aliased.any():
        mask = batch.take(np.flatnonzero(aliased)[:1], np.complex128, None).mask
        cause = _pattern(mask[0]) if on_entries else "too few or too regular beams"
        yield (
            f"The pilots of {_some(aliased)} cannot tell some directions from their aliases "
            f"({cause}), so the unobserved part "
            f"{'may be wrong' if predicted_db is None else 'was not recovered'}. {better}"
        )
    elif hidden.any():
        yield (
            f"The pilots of {_some(hidden)} do not see {np.median(gaps.hidden[hidden]):.0%} of the "
            f"directions, so a path there stays unobserved. {better}"
        )
    if (comb := (gaps.period < 1) & live).any():
        period = np.median(gaps.period[comb])
        yield (
            f"The pilots of {_some(comb)} lie on a comb of subcarriers, which aliases delays that "
            f"are {period:.3g} symbols ({period * geometry.outer_shape[-1]:.3g} taps) "
            "apart. The shortest are taken. For longer delays, stagger the comb or draw the "
            "subcarriers at random."
        )


def _pattern(mask: Any) -> str:
    mask = mask.reshape(-1, *mask.shape[-2:]).any(axis=0)
    rows, columns = mask.any(axis=1), mask.any(axis=0)
    if rows.all() and columns.all():
        return "a regular mask, such as a comb, a checkerboard or blocks"
    return (
        f"a regular mask, with pilots in {rows.sum()} of {len(rows)} rows and "
        f"{columns.sum()} of {len(columns)} columns"
    )


def _listed(items: list[Any]) -> str:
    return ", ".join(map(str, items[:_MOST_LISTED])) + ", ..." * (len(items) > _MOST_LISTED)


def _runs(chosen: Any) -> str:
    """Such as "0 to 3, 32"."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return _listed([f"{a} to {b - 1}" if b > a + 1 else a for a, b in edges.tolist()])


def _of_faults(findings: Findings, batch: CheckedBatch) -> Iterator[str]:
    if (clipped := np.asarray(findings.clipped)).any():
        yield (
            f"The pilots of {_some(clipped)} are clipped: many values tie for the largest. "
            f"{findings.outliers[clipped].sum()} were left out, and estimate_details marks them as "
            "outliers. Lower the receiver's gain."
        )
    if (outliers := (findings.outliers.T & ~clipped).T).any():
        places = np.argwhere(np.reshape(outliers, batch.values_shape))
        yield (
            f"Outliers were left out: {len(places)} of the values, which the rest contradict, at "
            f"{_listed([tuple(place) for place in places[: _MOST_LISTED + 1].tolist()])} "
            "(counted from 0). estimate_details marks them all."
        )
    if (null := findings.null_tones).any():
        yield (
            f"Null tones were left out in {_some(np.asarray(null.any(axis=1)))}: rows "
            f"{_runs(null.any(axis=0))} of the band (counted from 0). They hold no channel, as "
            "guard tones and the DC tone do not, and their estimates follow from the other tones."
        )
    ends = findings.dead_rows, findings.dead_columns
    for axis, (dead, end, digital) in enumerate(zip(ends, _ENDS, batch.digital, strict=True)):
        if findings.padding.size and (padded := findings.padding.all(axis=2 - axis)).any():
            dead = dead & ~padded
            yield (
                f"The {end} antennas or streams {_runs(padded.any(axis=0))} (counted from 0) hold "
                f"only exact zeros in {_some(np.asarray(padded.any(axis=1)))}. They were left out "
                "as padding, and their estimates are zero."
            )
        if dead.any():
            yield (
                f"Dead {end} {'antennas' if digital else 'beams'} were left out in "
                f"{_some(np.asarray(dead.any(axis=1)))}: "
                f"{_listed(np.flatnonzero(dead.any(axis=0)).tolist())} (counted from 0). Their "
                "pilots hold no signal, or drown it in noise, and the estimates are what a "
                "sound link would see."
            )


def _of_misfits(findings: Findings, batch: CheckedBatch) -> Iterator[str]:
    live = batch.amplitude > 0
    for kind, message in _MISFITS.items():
        # A rich channel among others is no slip, and its prediction speaks for it.
        if (chosen := live & (findings.misfit == kind)).sum() > live.sum() / 2:
            yield message.format(_some(chosen))


def _wrong_noise(outputs: Outputs, batch: CheckedBatch) -> np.ndarray:
    assert batch.noise_var is not None and outputs.findings is not None
    power, live, ratio = batch.amplitude**2, batch.amplitude > 0, outputs.findings.noise_ratio
    # A nominal noise level beside noiseless values harms nothing.
    matters = live & ((batch.noise_var > 0.3 * power) | (outputs.noise_var > 1e-5 * power))
    matters &= outputs.findings.misfit != Misfit.DISTORTED
    too_high, too_low = matters & (ratio < _WRONG_NOISE[0]), matters & (ratio > _WRONG_NOISE[1])
    # Scattering can pass for noise in a poor estimate or two, and noise for scattering in an
    # overfit. A wrong figure shows in many.
    sure = too_low & (outputs.predicted_nmse_db < _RECOVERED_DB)
    too_high &= too_high.sum() > live.sum() / 4
    return np.asarray(too_high | (too_low & (sure.sum() > live.sum() / 2)))


def _of_noise(overruled: np.ndarray, own: np.ndarray, batch: CheckedBatch) -> str:
    assert batch.noise_var is not None
    given, found = np.median(batch.noise_var[overruled]), np.median(own[overruled])
    hint = "It is a variance, not a figure in dB" if given > found else "Check its units"
    return (
        f"The pilots of {_some(overruled)} contradict noise_var = {given:.3g}, so auto used its "
        f"own estimate, about {found:.3g}. {hint}; or leave it out."
    )
