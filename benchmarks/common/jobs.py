"""Every job of `make results`: its command, and the files that it leaves in results/."""

from pathlib import Path
from typing import NamedTuple

_CDL = " ".join(f"{{channels}}/H_16x64_MIMO_CDL_{letter}_ULA_test.mat" for letter in "ABCDE")
_FILES = f"{_CDL} {{channels}}/nist_60ghz_32x32.npy"
_CACHED = "-m benchmarks.common.cached "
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
    return Job(name, f"{_CACHED}benchmarks.{command}", files, needs)


def _part(script: str, name: str, needs: tuple[str, ...] = (), *pictures: str) -> Job:
    """One of the tables of a script that has its own folder in results/."""
    command = f"{script} {'{channels}' * bool(needs)} --only {name} --out {{out}}"
    return _table(f"{script.split('.')[1]}/{name}", command, needs, *pictures)


def _radios(name: str, needs: tuple[str, ...] = (), *pictures: str) -> Job:
    job = _table(f"radios/{name}", f"accuracy.radios {name} --out {{out}}", needs, *pictures)
    return job._replace(options=needs)


def _receiver(name: str) -> Job:
    return _table(f"receiver/{name}", f"slots.receiver {name} --out {{out}}")


def _timed(name: str, needs: tuple[str, ...] = (), *pictures: str) -> Job:
    job = _table(f"benchmark/{name}", f"speed.run --only {name} --out {{out}}", needs, *pictures)
    return job._replace(is_timed=True, options=("channels", "scico", "earlier", "reference"))


def _with(job: Job, words: str) -> Job:
    return job._replace(command=f"{job.command} {words}")


def _cold(job: Job) -> Job:
    """For a job whose figures include compilation."""
    return job._replace(command="-m " + job.command.removeprefix(_CACHED))


def _study(name: str, command: str, figures: tuple[str, ...], tables: tuple[str, ...]) -> Job:
    files = ["results.json", *(f"{table}.csv" for table in tables)]
    files += [f"{figure}.{kind}" for figure in figures for kind in ("png", "pdf")]
    return Job(name, f"-m jaxmc {command} --out {{out}}", tuple(f"{name}/{x}" for x in files))


_CURVES = "nmse_vs_snr", "nmse_vs_iteration", "spectral_efficiency"
JOBS = [
    _study("paper", "reproduce", *[(*_CURVES, "nmse_vs_paths")] * 2),
    _study(
        "comparison",
        "evaluate --pilots 400,800,1200",
        (*_CURVES, "schedules"),
        ("results", "schedules"),
    ),
    _table("unrolled", f"learned.unrolled --out {{out}}/unrolled.csv {_FILES}", _CHANNELS),
    _part("learned.learned_cdl", "shipped"),
    _part("learned.learned_cdl", "trained"),
    _table("from_pilots", "learned.from_pilots --out {out}/from_pilots.csv"),
    *(
        _table(f"posterior/{name}", f"learned.posterior {name} --out {{out}}")
        for name in ("learned", "slots", "below_noise")
    ),
    _table("accuracy", f"accuracy.entries --out {{out}}/accuracy.csv {_FILES}", _CHANNELS),
    _table("robustness", "accuracy.robustness --first 9000 --out {out}/robustness.csv"),
    _table("tr38901", "accuracy.tr38901 --out {out}/tr38901.csv"),
    _table("sionna/fresh", "accuracy.sionna_fresh --out {out}/fresh.csv", _SIONNA),
    _part("accuracy.scenarios", "published", _CHANNELS),
    _part("accuracy.scenarios", "mismatch"),
    _part("accuracy.scenarios", "arrays", _CHANNELS, "orders.png"),
    _part("accuracy.scenarios", "subcarriers", _CHANNELS),
    _part("accuracy.scenarios", "sites", _CHANNELS),
    _part("accuracy.motion", "tracking", _CHANNELS),
    _part("accuracy.motion", "prediction", _CHANNELS),
    _with(_part("accuracy.near_field", "gao"), "--compared 2"),
    _part("accuracy.near_field", "picture")._replace(files=("near_field/sources.png",)),
    _radios("captures"),
    _radios("few_bits"),
    _radios("interference"),
    _radios("packets", _CHANNELS, "packets.png"),
    _radios("false_warnings"),
    _receiver("cases"),
    _receiver("speed")._replace(is_timed=True),
    _cold(_receiver("first_calls"))._replace(is_timed=True),
    _table(
        "sionna/slots",
        "slots.against_sionna --channels {channels}/sionna_slots.npz --out {out}/slots.csv",
        (*_SIONNA, *_CHANNELS),
    ),
    _table("sionna/layouts", "slots.layouts --out {out}/layouts.csv", _SIONNA),
    _table("sionna/pusch", "slots.pusch --out {out}", _SIONNA, "pusch.png"),
    _table("sionna/interferer", "slots.interferer --out {out}", _SIONNA, "interferer.png"),
    _with(_timed("estimates", (), "accuracy_vs_time.png"), "--sides 64"),
    _timed("clustered", _CHANNELS),
    _timed("grid"),
    _timed("first_calls"),
    _timed("earlier", ("earlier",)),
    _timed("site_peers", _CHANNELS),
    _timed("scico", ("scico",)),
]
