"""The words for each finding."""

from typing import Any

import numpy as np

from jaxmc.api.batch import CheckedBatch
from jaxmc.estimators.findings import Finding
from jaxmc.estimators.outputs import Outputs, Repairs
from jaxmc.link.grid import is_grid
from jaxmc.link.observation import Observation

_MOST_LISTED = 5
_MESSAGES = {
    Finding.EMPTY: "{count} of {channels} channels have nothing observed; they come back as zero.",
    Finding.ALIASED: "The pilots of {some} cannot tell some directions from their aliases "
    "({pattern}), so the unobserved part {outcome}. {better}",
    Finding.HIDDEN: "The pilots of {some} do not see {hidden:.0%} of the directions, so a path "
    "there stays unobserved. {better}",
    Finding.COMB: "The pilots of {some} lie on a comb of subcarriers, which aliases delays that "
    "are {period:.3g} symbols ({taps:.3g} taps) apart. The shortest are taken. For longer delays, "
    "stagger the comb or draw the subcarriers at random.",
    Finding.INSEPARABLE: "The pilots of {some} cannot separate the streams: some stream sends "
    "none, or sends what the others send, so its estimate is a guess. Give each stream a comb, a "
    "cover code or a cyclic shift of its own, and leave out streams that are silent.",
    Finding.LATE: "The pilots of {some} alias delays that are a comb's period apart, and some "
    "power arrives nearly that late. Any later path is mistaken for an early one, or for another "
    "stream's. Use a denser comb or fewer cyclic shifts, or correct the timing.",
    Finding.NO_MOTION: "Only one symbol holds pilots in {some}, which shows no motion, so the "
    "estimate holds for a user that stands still. Add a later pilot symbol.",
    Finding.FFT_ORDER: "The tones of {some} are in FFT order, and were read so. To save the "
    "search, pass wideband=Band(np.r_[0:{middle}, -{half}:0]), or give the file a subcarrier "
    "variable.",
    Finding.MISSING_DC: "The DC tone seems to have been removed from {some}, which were read with "
    "a gap in the middle. To save the search, pass wideband={gapped}, or give the file a "
    "subcarrier variable.",
    Finding.ROTATED: "In {some}, the tones from {rotation[0]:.0f} up are rotated by about "
    "{rotation[1]:.0f} degrees against those below, as Wi-Fi does with its 20 MHz sub-bands. The "
    "estimates have that rotation too.",
    Finding.TAPS: "Nearly all power of {some} lies in a few neighbouring rows of the band, so "
    "these look like delay taps, and wideband takes subcarriers. Take an FFT along that axis "
    "first, which needs all of an entry's taps, or estimate each tap without wideband.",
    Finding.ANTENNA_DELAYS: "Each antenna of {some} has a delay of its own, as under cyclic shifts "
    "or unequal cables, and the estimate allows for that. To save the search, pass "
    'offsets="antenna" (--offsets antenna).',
    Finding.SNAPSHOT_OFFSETS: "Each snapshot of {some} has a gain and a delay of its own, as "
    'packets do, and the estimate allows for that. To save the search, pass offsets="snapshot" '
    "(--offsets snapshot).",
    Finding.SYMBOL_PHASES: "Each column of the values of {some} has a phase of its own, as under "
    "phase noise or a frequency offset. They were removed, so each estimate is right only up to "
    'one phase. To say that this is expected, pass offsets="symbol" (--offsets symbol).',
    Finding.UNSEEN_TURN: "The symbols' phases are scattered in {some}, and each symbol is one "
    "transmit antenna, so they hide a turn of that array: the estimates are right only up to a "
    "phase slope across the columns. Beams with random phases avoid this.",
    Finding.CONJUGATED_COMBINER: "The pilots of {some} fit far better with the combiner "
    "conjugated, and were read so. As values = combiner^H H precoder, pass combiner.conj().",
    Finding.CONJUGATED_PRECODER: "The pilots of {some} fit far better with the precoder "
    "conjugated, and were read so. As values = combiner^H H precoder, pass precoder.conj().",
    Finding.CONJUGATED_GRID: "The grid of {some} matches its pilots only when it is conjugated, as "
    "when I and Q are swapped. The estimate is for received.conj(): equalise that. If the grid is "
    "right, the pilots are conjugated: pass pilots.conj().",
    Finding.PRECODING_GROUPS: "The channel of {some} jumps every {group} resource blocks, as under "
    "a precoder for each group of blocks, and each group was estimated apart.",
    Finding.NEAR_FIELD: "The pilots of {some} fit spherical waves far better than plane ones, and "
    "were read so. To save the search and get the ranges, pass {large}_shape as "
    "AntennaArray(..., near_field=True) (--near-field {large}).",
    Finding.INTERFERENCE: "The pilots of {some} hold an interferer, and the estimate allows for "
    "that. {covariance}",
    Finding.NOISY_ANTENNA: "Some receive antennas of {some} are far noisier than the rest: "
    "{dead_rx} (counted from 0). details.noise_cov has their noise, for the equaliser.",
    Finding.WRONG_NOISE: "The pilots of {some} contradict noise_var = {noise[0]:.3g}, so auto used "
    "its own estimate, about {noise[1]:.3g}. {noise[2]}; or leave it out.",
    Finding.CLIPPED: "The pilots of {some} are clipped, and the estimate allows for that. Lower "
    "the receiver's gain.",
    Finding.QUANTISED: "The pilots of {some} have few bits, and each value was taken as an "
    "interval.",
    Finding.OUTLIERS: "Outliers were left out: {outliers} (counted from 0). estimate_details marks "
    "them all.",
    Finding.LOST: "Parts of the grid of {some} hold no pilots, as when a fragment is lost on its "
    "way, and were left out. estimate_details marks them as outliers.",
    Finding.UNSENT_SYMBOL: "In {some}, the pilots of symbol {unsent} (counted from 0) were not "
    "sent, and were left out. Check the positions of the DM-RS.",
    Finding.NULL_TONES: "Null tones were left out in {some}: rows {null} of the band (counted from "
    "0). They hold no channel, as guard tones and the DC tone do not, and their estimates follow "
    "from the other tones.",
    Finding.PADDING: "The {padded} (counted from 0) hold only exact zeros in {some}. They were "
    "left out as padding, and their estimates are zero.",
    Finding.DEAD_RX: "Dead receive {units[0]} were left out in {some}: {dead_rx} (counted from 0). "
    "Their pilots hold no signal, or drown it in noise. {dead}",
    Finding.DEAD_TX: "Dead transmit {units[1]} were left out in {some}: {dead_tx} (counted from "
    "0). Their pilots hold no signal, or drown it in noise. {dead}",
    Finding.SILENT_STREAM: "A stream of {some} is not heard, so its estimate is near zero. Check "
    "its port and its scrambling.",
    Finding.MISMATCH: "The pilots of {some} do not match what was received, so the estimate is "
    "near zero. Check the scrambling, the slot number and the ports.",
    Finding.UNEXPLAINED: "No model fits the pilots of {some}, though they stand far above the "
    "stated noise, so only what was measured is estimated. Either the scattering is too rich for "
    "so few pilots, or the axes, the arrays, the beams or noise_var are not as stated.",
    Finding.NOISE_OR_SCATTERING: "In the pilots of {some}, noise and rich scattering look alike, "
    "so they were taken for noise, and the estimate shrinks towards zero. Give noise_var.",
    Finding.DISTORTED: "No model fits the pilots of {some}: what is left grows with the signal, as "
    "under clipping, phase noise or a drifting gain. The predicted error counts it.",
    Finding.BEYOND_REACH: "No model fits the pilots of {some}: what is left is not noise. The "
    "channel jumps between symbols, or its delays span more than the pilots can follow. The "
    'predicted error counts it. For a phase on each symbol, pass offsets="symbol".',
}


def message_of(finding: Finding, chosen: np.ndarray, outputs: Outputs, batch: CheckedBatch) -> str:
    """For the chosen channels of a batch."""
    count = np.count_nonzero(chosen)
    some = "this channel" if batch.count == 1 else f"{count} of {batch.count} channels"
    facts = {"some": some, "count": count, "channels": batch.count} | _of_link(batch)
    if finding in (Finding.ALIASED, Finding.HIDDEN, Finding.COMB):
        facts |= _of_gaps(chosen, outputs, batch)
    elif finding == Finding.WRONG_NOISE:
        given, found = (np.median(x[chosen]) for x in (batch.noise_var, outputs.noise_var))  # type: ignore[index]
        hint = "It is a variance, not a figure in dB" if given > found else "Check its units"
        facts["noise"] = given, found, hint
    elif outputs.repairs is not None:
        facts |= _of_repairs(chosen, outputs.repairs, batch)
    return _MESSAGES[finding].format_map(facts)


def _of_link(batch: CheckedBatch) -> dict[str, Any]:
    facts: dict[str, Any] = {"units": ["antennas" if x else "beams" for x in batch.digital]}
    facts["covariance"] = "If its covariance is known, pass noise_cov (--noise-cov)."
    facts["large"] = "rx" if batch.geometry.rx.elements >= batch.geometry.tx.elements else "tx"
    facts["dead"] = "The estimates are what a sound link would see."
    if is_grid(batch.observation):
        facts["dead"] = "Their estimates are near zero, so an equaliser ignores them."
        facts["covariance"] = "details.noise_cov has its covariance, for the equaliser."
    return facts


def _of_gaps(chosen: np.ndarray, outputs: Outputs, batch: CheckedBatch) -> dict[str, Any]:
    assert outputs.gaps is not None
    pattern = "too few or too regular beams"
    better = "Beams with random phases, or more of them, avoid this."
    if isinstance(batch.observation, Observation):
        mask = batch.channel(int(chosen.argmax())).mask
        mask = mask.reshape(-1, *mask.shape[-2:]).any(axis=0)
        rows, columns = mask.any(axis=1), mask.any(axis=0)
        pattern = "a regular mask, " + (
            "such as a comb, a checkerboard or blocks"
            if rows.all() and columns.all()
            else f"with pilots in {rows.sum()} of {len(rows)} rows and {columns.sum()} of "
            f"{len(columns)} columns"
        )
        better = "Pilots at random entries, spread over all rows and columns, avoid this."
    period = np.median(outputs.gaps.period[chosen])
    return {
        "pattern": pattern,
        "better": better,
        "outcome": "may be wrong" if outputs.predicted_nmse_db is None else "was not recovered",
        "hidden": np.median(outputs.gaps.hidden[chosen]),
        "period": period,
        "taps": period * (batch.geometry.subcarriers or 1),
    }


def _of_repairs(chosen: np.ndarray, repairs: Repairs, batch: CheckedBatch) -> dict[str, Any]:
    rows, columns, null, padding = (
        np.asarray(x)[chosen].any(axis=0)
        for x in (repairs.dead_rows, repairs.dead_columns, repairs.null_tones, repairs.padding)
    )
    padded = []
    if padding.size:
        lines = {"receive": padding.all(axis=1), "transmit": padding.all(axis=0)}
        padded = [f"{end} antennas or streams {_runs(x)}" for end, x in lines.items() if x.any()]
        rows, columns = rows & ~lines["receive"], columns & ~lines["transmit"]
    outliers = np.reshape((np.asarray(repairs.outliers).T & chosen).T, batch.values_shape)
    places = np.argwhere(outliers[..., 0] if is_grid(batch.observation) else outliers)
    first = [tuple(place) for place in places[: _MOST_LISTED + 1].tolist()]
    missing, row, angle, group = np.median(np.asarray(repairs.figures)[chosen], axis=0)
    tones, edge = batch.geometry.subcarriers or 1, int(missing) // 2
    middle, half = tones - tones // 2, tones // 2
    facts = {
        "dead_rx": _listed(np.flatnonzero(rows).tolist()),
        "dead_tx": _listed(np.flatnonzero(columns).tolist()),
        "null": _runs(null),
        "padded": " and the ".join(padded),
        "outliers": f"{len(places)} of the values, which the rest contradict, at {_listed(first)}",
        "middle": middle,
        "half": half,
        "gapped": f"Band(np.r_[{-middle - edge}:{-edge}, {edge + 1}:{half + edge + 1}])",
        "rotation": (row, 5 * round(angle / 5)),
        "group": round(group),
    }
    if is_grid(batch.observation):
        number = int(chosen.argmax())
        used, lost = batch.channel(number).mask[..., 0, 0], repairs.outliers[number, :, :, 0, 0]
        unsent = used.any(axis=1) & (used == lost).all(axis=1)
        facts["unsent"] = _listed(np.flatnonzero(unsent).tolist())
    return facts


def _listed(items: list[Any]) -> str:
    return ", ".join(map(str, items[:_MOST_LISTED])) + ", ..." * (len(items) > _MOST_LISTED)


def _runs(chosen: Any) -> str:
    """Such as "0 to 3, 32"."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    return _listed([f"{a} to {b - 1}" if b > a + 1 else a for a, b in edges.tolist()])
