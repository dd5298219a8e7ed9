"""Make the tables and figures in results/, and stamp each with its commit.

A job whose files are current is skipped, so an interrupted run goes on when it is started again.
Several runs into one folder share the jobs, and a job that times waits until it can run alone.
"""

import argparse
import contextlib
import fcntl
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.common.jobs import JOBS, Job
from benchmarks.common.ledger import WORK, is_current, locked, publish, source_of
from benchmarks.common.machine import processor
from jaxmc.runtime.cores import core_count

ROOT = Path(__file__).resolve().parents[1]
_LACKING = {
    "channels": "the folder of other people's channels (--channels)",
    "sionna": "Sionna (the `sionna` extra, or --sionna PYTHON)",
    "scico": "SCICO (--scico PYTHON)",
    "earlier": "an earlier checkout (--earlier FOLDER)",
}
Inputs = dict[str, Path]


def chosen(jobs: list[Job], names: list[str]) -> list[Job]:
    """In the order of the names. A name is a job's, a folder's, `timed` or `untimed`."""
    found = []
    for name in names:
        some = [
            job
            for job in jobs
            if name in (job.name, job.name.split("/")[0], "timed" if job.is_timed else "untimed")
        ]
        if not some:
            raise ValueError(f"There is no job {name}. --list shows them.")
        found += some
    return list(dict.fromkeys(found))


def run(job: Job, inputs: Inputs, out: Path, root: Path = ROOT, again: bool = False) -> str:
    """Returns what became of the job."""
    if lacking := [_LACKING[name] for name in job.needs if name not in inputs]:
        return f"skipped, since it needs {' and '.join(lacking)}"
    with contextlib.ExitStack() as stack:
        try:
            claim = stack.enter_context(locked(out, job.name, fcntl.LOCK_EX | fcntl.LOCK_NB))
        except BlockingIOError:
            return "left to another run, which has taken it"
        if not again and is_current(out, job.files, source_of(root)):
            return "current"
        turn = locked(out, "cores", fcntl.LOCK_EX if job.is_timed else fcntl.LOCK_SH)
        return _make(job, inputs, out, root, [claim.fileno(), stack.enter_context(turn).fileno()])


def _make(job: Job, inputs: Inputs, out: Path, root: Path, locks: list[int]) -> str:
    source, log, start = source_of(root), out / WORK / f"{job.name}.log", time.perf_counter()
    # A study resumes from the points in its folder, so each state of the sources has its own.
    folder = out / WORK / job.name / source.digest
    folder.mkdir(parents=True, exist_ok=True)
    python = inputs["sionna"] if "sionna" in job.needs else sys.executable
    with log.open("w") as stream:
        status = subprocess.call(
            [python, *job.words(inputs | {"out": folder})],
            cwd=root,
            env=os.environ | {"PYTHONPATH": str(root)},
            stdout=stream,
            stderr=stream,
            pass_fds=locks,  # a job that outlives this process keeps them
        )
    made = {name: folder / Path(name).name for name in job.files}
    if status or not all(path.exists() for path in made.values()):
        return f"FAILED; see {log}"
    source = source if source_of(root).digest == source.digest else source.changed()
    seconds = round(time.perf_counter() - start)
    facts = {"job": job.name, "processor": processor(), "cores": core_count(), "seconds": seconds}
    publish(out, made, source, facts)
    shutil.rmtree(folder.parent)
    return f"made at {source.commit} in {seconds} s"


def _inputs(options: argparse.Namespace) -> Inputs:
    """Those that are present."""
    paths = {name: getattr(options, name) for name in (*_LACKING, "reference")}
    inputs = {name: path.absolute() for name, path in paths.items() if path and path.exists()}
    probe = "import importlib.util as u; raise SystemExit(not u.find_spec('sionna'))"
    if "sionna" in inputs and subprocess.call([inputs["sionna"], "-c", probe]):
        del inputs["sionna"]
    return inputs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="JOB", help="a job, a folder of them, `timed` or `untimed`")
    add("--skip", nargs="+", default=[], metavar="JOB", help="leave these out")
    add("--list", action="store_true", help="show which jobs are current, and make nothing")
    add("--again", action="store_true", help="make current files too")
    add("--out", type=Path, default=ROOT / "results", help="the folder to write")
    add("--channels", type=Path, default=ROOT.parent / "shared/channels", help="their folder")
    add("--sionna", type=Path, default=Path(sys.executable), help="a Python that has Sionna")
    add("--scico", type=Path, help="a Python that has SCICO")
    add("--earlier", type=Path, help="a checkout of an earlier commit, to time against")
    add("--reference", type=Path, help="time this file's admm as the NumPy baseline")
    options = parser.parse_args()
    try:
        jobs, skipped = chosen(JOBS, options.names) or JOBS, chosen(JOBS, options.skip)
        source = source_of(ROOT)
    except ValueError as error:
        parser.error(str(error))
    except (OSError, subprocess.CalledProcessError):
        parser.error("Results carry their commit, so make them in a git checkout.")
    inputs, out, outcomes = _inputs(options), options.out.absolute(), []
    for job in (job for job in jobs if job not in skipped):
        print(f"{job.name}: ", end="", flush=True)
        if options.list:
            state = "current" if is_current(out, job.files, source) else "to be made"
            print(state, *(f"needs {name}" for name in job.needs), sep=", ")
            continue
        outcomes.append(run(job, inputs, out, again=options.again))
        print(outcomes[-1], flush=True)
    sys.exit(any(outcome.startswith("FAILED") for outcome in outcomes))


if __name__ == "__main__":
    main()
