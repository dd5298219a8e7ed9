"""`make results`: resuming, sharing and stamping, with a job that takes no time."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("fcntl")

import jaxmc
from benchmarks.common import ledger
from benchmarks.common.jobs import JOBS, Job
from benchmarks.common.spread import over_draws, with_spread
from benchmarks.make_results import chosen, run

RESULTS = Path(__file__).parents[2] / "results"
SCRIPT = """
import pathlib, sys
(pathlib.Path(sys.argv[1]) / "table.csv").write_text("snr_db,format\\n10,1\\n")
sys.exit(pathlib.Path("fail").exists())
"""


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_job_is_stamped_and_made_again_only_when_it_is_not_current(tmp_path):
    def commit():
        author = "-c user.name=test -c user.email=test@example.org -c commit.gpgsign=false"
        for line in "init -q", "add benchmarks", f"{author} commit -q --allow-empty -m change":
            subprocess.run(["git", *line.split()], cwd=tmp_path, check=True)
        return subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=tmp_path, text=True)[:7]

    def outcome(**changes):
        return run(job._replace(**changes), {}, out, tmp_path)

    script, out = tmp_path / "benchmarks/job.py", tmp_path / "results"
    job, table = Job("a/table", "benchmarks/job.py {out}", ("a/table.csv",)), out / "a/table.csv"
    script.parent.mkdir()
    script.write_text(SCRIPT)
    first = commit()
    assert outcome(needs=("sionna",)).startswith("skipped, since it needs Sionna")
    with ledger.locked(out, job.name):
        assert outcome().startswith("left to another run")
    assert outcome().startswith("made")
    assert table.read_text() == f"snr_db,format,commit\n10,1,{first}\n"

    second = commit()  # of no source
    assert outcome() == "current"
    script.write_text(SCRIPT.replace("10", "20"))
    (tmp_path / "fail").touch()
    assert outcome().startswith("FAILED")
    assert table.read_text().endswith(f"10,1,{first}\n")
    (tmp_path / "fail").unlink()
    assert outcome().startswith(f"made at {second}-dirty")
    assert outcome() == "current"

    third = commit()
    assert outcome().startswith("made")
    assert table.read_text().endswith(f"20,1,{third}\n")
    assert ledger.read_index(out)["a/table.csv"]["commit"] == third
    table.write_text("edited")
    assert outcome().startswith("made")


def test_stamped_results_still_load(tmp_path):
    plain, stamped = RESULTS / "comparison/results.json", tmp_path / "results.json"
    stamped.write_bytes(ledger.stamped(plain, "1234abc"))
    assert '"commit": "1234abc"' in stamped.read_text()
    assert jaxmc.load_results(stamped) == jaxmc.load_results(plain)


def test_jobs_are_chosen_by_name():
    assert [job.name for job in chosen(JOBS, ["paper", "accuracy", "paper"])] == [
        "paper",
        "accuracy",
    ]
    with pytest.raises(ValueError, match="no job papers"):
        chosen(JOBS, ["papers"])


def test_every_file_in_results_belongs_to_one_job():
    made = [name for job in JOBS for name in job.files]
    files = {path.relative_to(RESULTS).as_posix() for path in RESULTS.rglob("*") if path.is_file()}
    assert len(made) == len(set(made))
    assert {name for name in files if not name.startswith(ledger.WORK)} <= {*made, ledger.INDEX}


def test_a_figure_is_the_mean_of_five_draws_with_their_spread():
    rows = over_draws(lambda draw: [{"snr_db": 10, "auto": [draw - 1, draw + 1]}], "snr_db")
    assert list(rows) == [{"snr_db": 10, "auto": 2, "auto_std": 1.58}]
    assert with_spread({"auto": np.arange(10)}) == {"auto": 4.5, "auto_std": 3.16}
    with pytest.raises(ValueError, match="needs 5"):
        with_spread({"auto": [1, 2]})


def test_an_interrupted_table_goes_on_from_its_last_draw(tmp_path):
    made = []

    def table(draw):
        made.append(draw)
        if made == [0, 1, 2]:
            raise KeyboardInterrupt
        return [{"snr_db": 10, "auto": draw}]

    with pytest.raises(KeyboardInterrupt):
        list(over_draws(table, "snr_db", kept=tmp_path / "draws.json"))
    rows = list(over_draws(table, "snr_db", kept=tmp_path / "draws.json"))
    assert rows == [{"snr_db": 10, "auto": 2, "auto_std": 1.58}]
    assert made == [0, 1, 2, 2, 3, 4]
    assert not list(tmp_path.iterdir())
