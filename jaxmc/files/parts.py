"""Complex numbers saved as two real ones, in variables or columns whose names say so."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmc.files.errors import FileError
from jaxmc.files.variables import Variable, from_parts

_REAL = ("real", "re", "r"), ("imaginary", "imag", "im", "i")
_IQ = ("inphase", "in_phase", "in-phase", "i"), ("quadrature", "q")
_POLAR = (
    ("amplitude", "magnitude", "modulus", "ampl", "amp", "mag", "abs"),
    ("phase", "angle", "pha", "ang", "arg", "phi"),
)
_KNOWN_UNITS = r"db(?:m|fs|[mu]?v|w)?|deg(?:rees?)?|rad(?:ians?)?|\u00b0"
# At the end of a name or before its number, or else any in brackets, except the H of real(H).
_UNIT = re.compile(
    rf"[\W_]*({_KNOWN_UNITS})[)\]]?(?=[\W_]*\d*$)|(?:\s+\(|\s*\[)([^\d()\[\]]*)[)\]]$"
)
_LINEAR = re.compile(r"|-|[mu\u03bc]?v|lin(ear)?|a\.?u\.?|counts?")
_LONGEST_NAME, _MOST_HALVES = 200, 1000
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
    plain = [_UNIT.sub("", name.lower()[:_LONGEST_NAME]).removesuffix(" part") for name in names]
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


def joined(variables: list[Variable]) -> list[Variable]:
    """With each pair of real variables, such as H_real and H_imag, as one."""
    kept = {v.name: v for v in variables}
    reals = [v for v in variables if v.kind == "f"][:_MOST_HALVES]
    has_complex = any(v.kind == "c" and sum(n > 1 for n in v.shape) > 1 for v in variables)
    for pair in find_pairs([v.name for v in reals]):
        first, second = reals[pair.first], reals[pair.second].along(reals[pair.first])
        # Beside a complex matrix, names such as I and Q could be anything.
        is_meant = first.leaf.endswith(("re", "real")) or not has_complex
        if is_meant and first.shape == second.shape and pair.stem not in kept:
            is_bare = first.group in (pair.stem, f"{pair.stem}/")
            name = f"{first.name}+{second.name.rpartition('/')[2]}" if is_bare else pair.stem
            del kept[first.name], kept[second.name]
            kept[name] = replace(as_one(first, second, pair.polar), name=name)
    return list(kept.values())


def as_one(first: Variable, second: Variable, polar: bool) -> Variable:
    def read() -> np.ndarray:
        return join(first.load(), second.load(), (first.name, second.name), polar)

    return replace(first, kind="c", read=read)


@np.errstate(all="ignore")
def join(first: np.ndarray, second: np.ndarray, names: Sequence[str], polar: bool) -> np.ndarray:
    """The complex array from two parts with these names, which may state their units."""
    units = [(m[1] or m[2]) if (m := _UNIT.search(name.lower())) else "" for name in names]
    in_db, in_degrees = units[0].startswith("db"), units[1].startswith(("deg", "\u00b0"))
    if polar:
        is_angle = in_degrees or units[1].startswith("rad") or not units[1]
        are_known = is_angle and (in_db or bool(_LINEAR.fullmatch(units[0])))
    else:
        are_known = not in_db and (units[0] == units[1] or not all(units))
    if not are_known:
        raise FileError(
            f"the units of '{names[0]}' and '{names[1]}' cannot be joined. Save real and imaginary "
            "parts in one linear unit, or an amplitude (linear or dB) and a phase (rad or deg)."
        )
    if not polar:
        return from_parts(first, second)
    amplitude = 10 ** (first / 20) if in_db else first
    if (amplitude < 0).any():
        raise FileError(
            f"the amplitude '{names[0]}' has negative values. If it is in dB, name it "
            f"{_UNIT.sub('', names[0])}_dB; otherwise save real and imaginary parts."
        )
    if not units[1] and (largest := np.abs(second[np.isfinite(second)]).max(initial=0)) > _TURN:
        raise FileError(
            f"the phase '{names[1]}' reaches {largest:.4g}, so it may be in degrees or unwrapped "
            f"radians. Name it {names[1]}_deg or {names[1]}_rad."
        )
    phase = np.deg2rad(second) if in_degrees else second
    return from_parts(amplitude * np.cos(phase), amplitude * np.sin(phase))
