"""The observation that the sample files hold, and small tools for the tests of files."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from jaxmc.files.measurement import read_observation

DATA = Path(__file__).parent / "data"
with np.load(DATA / "expected.npz") as expected:
    VALUES, MASK, CHANNEL = expected["values"], expected["mask"], expected["channel"]
WITH_NAN = np.where(MASK, VALUES, np.nan)

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs GNU Octave")


def assert_reads(path, values=VALUES, mask=MASK, **options):
    observation = read_observation(path, **options)
    np.testing.assert_array_equal(observation.values, values, strict=True)
    np.testing.assert_array_equal(observation.mask, mask, strict=True)
    return observation


def assert_refused(path, message, **options):
    with pytest.raises(ValueError, match=message) as caught:
        read_observation(path, **options)
    assert len(str(caught.value).splitlines()) == 1
    # The file's name must not be what matches.
    assert caught.match("(?s):.*(" + message + ")")


def refusal(path, reader=read_observation, **options):
    with pytest.raises(ValueError) as caught:
        reader(path, **options)
    return str(caught.value).removeprefix(str(path))


def remedies(message):
    """The options that a refusal says to give, each as arguments."""
    found = re.findall(r"give --([a-z-]+) (\S+?)[.;,]?(?: |$)", message)
    return [{name.replace("-", "_"): value} for name, value in found]


def written(folder, text):
    (folder / "data.txt").write_text(text)
    return folder / "data.txt"


def assert_close(path, part=0, atol=1e-9, **options):
    observation = read_observation(path, **options)
    np.testing.assert_allclose(observation.values, VALUES[part], atol=atol)
    np.testing.assert_array_equal(observation.mask, MASK[part], strict=True)
    return observation


def saved(folder, **arrays):
    np.savez(folder / "data.npz", **arrays)
    return folder / "data.npz"


def run_octave(folder, script):
    command = ["octave-cli", "--norc", "--quiet", "--eval", script]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
