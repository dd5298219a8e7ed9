"""The wait for a first estimate: what is compiled, what is shown meanwhile, and what is kept."""

import io
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc
from jaxmc.api import cache, progress

FIRST_ESTIMATE = """
import sys, jax, numpy as np, jaxmc
if sys.argv[1:]:
    jaxmc.enable_cache(sys.argv[1])
missed = []
jax.monitoring.register_event_listener(lambda event, **_: missed.append(event.endswith("misses")))
rng = np.random.default_rng(0)
channel = np.outer(np.exp(0.7j * np.arange(32)), np.exp(-1.9j * np.arange(32)))
mask = rng.random((32, 32)) < 0.2
details = jaxmc.estimate_details(jaxmc.Observation(channel + 0.1 * rng.normal(size=(32, 32)), mask))
assert np.linalg.norm(details.estimate - channel) < 0.02 * 32
print(details.route, "flax" in sys.modules, sum(missed) > 0)
"""


@pytest.mark.slow
def test_as_users_compile_it_auto_needs_no_network_and_a_cache_spares_the_second_run(tmp_path):
    plain = {name: x for name, x in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    line = [sys.executable, "-W", "error", "-c", FIRST_ESTIMATE, tmp_path / "cache"]
    for compiled in True, False:
        run = subprocess.run(line, env=plain, capture_output=True, text=True, timeout=300)
        assert (run.stdout, run.stderr) == (f"paths False {compiled}\n", "")


def test_a_cache_that_others_can_write_to_or_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="Cannot make the cache"):
        jaxmc.enable_cache(tmp_path / "file")
    tmp_path.chmod(0o777)
    with pytest.raises(ValueError, match="only you"):
        jaxmc.enable_cache(tmp_path)
    assert Path(jax.config.jax_compilation_cache_dir) != tmp_path


def test_a_cache_that_anyone_can_replace_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(ValueError, match="Anyone can replace"):
        jaxmc.enable_cache(tmp_path / "private")


@pytest.mark.parametrize("variable", ["JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"])
def test_a_command_does_without_a_shared_cache(tmp_path, monkeypatch, variable):
    (shared := tmp_path / "jaxmc").mkdir()
    shared.chmod(0o770)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv(variable, str(tmp_path if variable == "XDG_CACHE_HOME" else shared))
    with pytest.raises(ValueError, match="only you"):
        jaxmc.enable_cache()
    before = jax.config.jax_compilation_cache_dir
    try:
        with pytest.warns(UserWarning, match="not kept.*only you"):
            cache.keep_compilations_if_safe()
        assert jax.config.jax_compilation_cache_dir is None
    finally:
        cache._use(before)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "side"), [(Terminal, 5), (io.StringIO, 6)])
def test_only_a_terminal_sees_the_compilation_and_the_progress(monkeypatch, stream, side):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    jaxmc.estimate(jaxmc.Observation(np.ones((900, side, 7)), np.ones((side, 7))), "ls")
    shown = sys.stderr.getvalue()
    watched = stream is Terminal
    assert ("compiling" in shown, "100% of 900 channels" in shown) == (watched, watched)
    assert shown.endswith("\x1b[2K") if watched else not shown  # which erases the line
