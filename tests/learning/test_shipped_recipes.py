"""The recipes and scripts behind the shipped weights still run."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from jaxmc.estimators.auto.gate import GATE_LAYOUT
from jaxmc.learning.archive import check_arrays, read_archive
from jaxmc.learning.recipe import Recipe
from jaxmc.learning.storage import SHIPPED_FOLDER

ROOT = Path(__file__).parents[2]
TINY = "--rx 8 --tx 8 --pilots 32 --snr-db 20"
SCRIPTS = {
    "train_gate.py": ("gate.npz --links 1 --share 0.01", "Validation loss"),
    "average.py": ("mean.npz fast fast", "Wrote mean.npz"),
    "ablation.py": ("--steps 2 --only rank\\ 8", "4 clusters, rank 8"),
    "tune_svt.py": ("--side 16", "threshold 8.0, step 2.0: mean -"),
    "train_unrolled.py": (f"{TINY} --layers 2 --steps 2 --out model.npz", "Wrote model.npz"),
    "evaluate.py": (f"{TINY} --methods ls --realizations 2", "ls"),
}


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_models_makes_every_shipped_file_and_each_stage_after_its_start():
    plan = subprocess.run(
        ["make", "-nB", "models"], cwd=ROOT, capture_output=True, text=True
    ).stdout
    made = []
    for source, name in re.findall(r"(training/\S+) (?:--out )?out/models/(\S+)", plan):
        if source.endswith(".toml"):
            Recipe.load(ROOT / source, {}).architecture()
            start = tomllib.loads((ROOT / source).read_text()).get("start")
            assert start is None or start.removeprefix("../out/models/") in made
        made.append(name)
    assert {path.name for path in SHIPPED_FOLDER.glob("*.npz")} <= set(made)
    assert len(made) == len([*(ROOT / "training").glob("*.toml")]) + 2  # the gate, and a mean


@pytest.mark.parametrize("script", sorted(path.name for path in (ROOT / "training").glob("*.py")))
@pytest.mark.slow
def test_each_script_runs_for_a_few_steps(script, tmp_path):
    options, expected = SCRIPTS[script]
    line = [sys.executable, ROOT / "training" / script, *shlex.split(options)]
    run = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (run.returncode, expected in run.stdout) == (0, True), run.stderr
    if script == "train_gate.py":
        check_arrays(read_archive(tmp_path / "gate.npz", "gate")[1], GATE_LAYOUT)
