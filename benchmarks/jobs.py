"""Every job of `make results`: its command, and the files that it leaves in results/."""

from pathlib import Path
from typing import NamedTuple

_CDL = " ".join(f"{{channels}}/H_16x64_MIMO_CDL_{letter}_ULA_test.mat" for letter in "ABCDE")
_FILES = f"{_CDL} {{channels}}/nist_60ghz_32x32.npy"
_CHANNELS, _SIONNA = ("channels",), ("sionna",)


class Job(NamedTuple):
    name: str
    command: str  # Python's arguments. It writes its files straight into {out}.
    files: tuple[str, ...]
    needs: tuple[str, ...] = ()
    is_timed: bool = False
    options: tuple[str, ...] = ()  # inputs that it is given as --NAME where they are present

    def words(self, inputs: dict[str, Path]) -> list[str]:
        given = [f"--{name}={inputs[name]}" for name in self.options if name in inputs]
        return [word.format_map(inputs) for word in self.command.split()] + given


def _table(name: str, command: str, needs: tuple[str, ...] = (), *pictures: str) -> Job:
    files = f"{name}.csv", *(str(Path(name).with_name(picture)) for picture in pictures)
    return Job(name, f"benchmarks/cached.py benchmarks/{command}", files, needs)


def _part(script: str, name: str, needs: tuple[str, ...] = (), *pictures: str) -> Job:
    """One of the tables of a script that has its own folder in results/."""
    command = f"{script}.py {'{channels}' * bool(needs)} --only {name} --out {{out}}"
    return _table(f"{script}/{name}", command, needs, *pictures)


def _timed(name: str, needs: tuple[str, ...] = (), *pictures: str, is_cold: bool = False) -> Job:
    job = _table(f"benchmark/{name}", f"run.py --only {name} --out {{out}}", needs, *pictures)
    command = job.command.split(maxsplit=1)[1] if is_cold else job.command
    return job._replace(command=command, is_timed=True, options=(*needs, "reference", "earlier"))


def _study(name: str, command: str, figures: tuple[str, ...], tables: tuple[str, ...]) -> Job:
    files = ["results.json", *(f"{table}.csv" for table in tables)]
    files += [f"{figure}.{kind}" for figure in figures for kind in ("png", "pdf")]
    return Job(name, f"-m jaxmc {command} --out {{out}}", tuple(f"{name}/{x}" for x in files))


_CURVES = "nmse_vs_snr", "nmse_vs_iteration", "spectral_efficiency"
JOBS = [
    _table("accuracy", f"accuracy.py --out {{out}}/accuracy.csv {_FILES}", _CHANNELS),
    _table("unrolled", f"unrolled.py --out {{out}}/unrolled.csv {_FILES}", _CHANNELS),
    _study("paper", "reproduce", *[(*_CURVES, "nmse_vs_paths")] * 2),
    _study(
        "comparison",
        "evaluate --pilots 400,800,1200",
        (*_CURVES, "schedules"),
        ("results", "schedules"),
    ),
]
