"""Complex numbers saved as two real ones, in variables or columns whose names say so."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmc.files.errors import FileError
from jaxmc.files.variables import from_parts

_REAL = ("real", "re", "r"), ("imaginary", "imag", "im", "i")
_IQ = ("inphase", "in_phase", "in-phase", "i"), ("quadrature", "q")
_POLAR = (
    ("amplitude", "magnitude", "modulus", "ampl", "amp", "mag", "abs"),
    ("phase", "angle", "pha", "ang", "arg", "phi"),
)
_UNIT = re.compile(r"[\W_]*(db|deg(?:rees?)?|rad(?:ians?)?|\u00b0)[)\]]?(?=[\W_]*\d*$)")
_BRACKETS = re.compile(r"\s+[(\[][^\d()\[\]]*[)\]]$")
_LONGEST_NAME = 200
# A little over a turn, for rounded figures.
_TURN = 6.3


class Pair(NamedTuple):
    """The positions of two names that are the parts of one, which is `stem`."""

    first: int
    second: int
    stem: str
    polar: bool


def find_pairs(names: Sequence[str]) -> list[Pair]:
    """Names that differ only as H_re and H_im, I3 and Q3, or mag_dB and phase_deg do."""
    plain = [_BRACKETS.sub("", _UNIT.sub("", name.lower()))[:_LONGEST_NAME] for name in names]
    pairs, taken = [], set()
    for words in _REAL, _IQ, _POLAR:
        seconds: dict[tuple[str, str], list[int]] = {}
        for at, name in enumerate(plain):
            for key in _around(name, words[1]):
                seconds.setdefault(key, []).append(at)
        for at, name in enumerate(plain):
            for key in _around(name, words[0]):
                other = next((n for n in seconds.get(key, ()) if n not in taken and n != at), None)
                if other is not None and at not in taken:
                    taken |= {at, other}
                    stem = (names[at][: len(key[0])] + key[1]).strip("_ /")
                    pairs.append(Pair(at, other, stem, words is _POLAR))
    return sorted(pairs)


def _around(name: str, words: Sequence[str]) -> Iterator[tuple[str, str]]:
    """What stands before and after each of the words in a name."""
    for word in words:
        for match in re.finditer(word, name):
            yield name[: match.start()], name[match.end() :]


def join(
    first: np.ndarray, second: np.ndarray, names: Sequence[str], polar: bool, doubts: list[str]
) -> np.ndarray:
    """The complex array from two parts with these names, which may state dB and degrees."""
    if not polar:
        return from_parts(first, second)
    amplitude_unit, phase_unit = (
        match[1] if (match := _UNIT.search(name.lower())) else "" for name in names
    )
    with np.errstate(all="ignore"):
        amplitude = 10 ** (first / 20) if amplitude_unit == "db" else first
        if (amplitude < 0).any():
            raise FileError(
                f"the amplitude '{names[0]}' has negative values. If it is in dB, name it "
                f"{names[0]}_dB; otherwise save real and imaginary parts."
            )
        in_degrees = phase_unit.startswith(("deg", "\u00b0"))
        largest = np.abs(second[np.isfinite(second)]).max(initial=0)
        if not phase_unit and largest > _TURN:
            in_degrees = largest <= 360
            doubts.append(
                f"the phase '{names[1]}' reaches {largest:.4g}, and was taken as "
                f"{'degrees' if in_degrees else 'radians'}. "
                f"Name it {names[1]}_deg or {names[1]}_rad to say which it is."
            )
        phase = np.deg2rad(second) if in_degrees else second
        return from_parts(amplitude * np.cos(phase), amplitude * np.sin(phase))
