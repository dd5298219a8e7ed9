"""What a command imports, how it stops, and its cache of compilations."""

import signal
import socket
import sys

import jax
import numpy as np
import pytest

from jaxmc.cli import cluster

TIMEOUT = 240
LIST_MODULES = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
MAIN = "from jaxmc.cli import main; main()"
# A test run in the background would pass on its own disregard of Ctrl-C.
FOREGROUND = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"


def imports(launch, line, status, **environment):
    process = launch(line, program=("-c", LIST_MODULES + MAIN), **environment)
    output, error = process.communicate(timeout=TIMEOUT)
    assert process.returncode == status, error
    return set(output.splitlines()[-1].split()), error


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("--help", 0),
        ("--version", 0),
        ("evaluate --help", 0),
        ("--coordinator 127.0.0.1:9 --processes 2 --process-id 1 train --help", 0),
        ("estimate in.npz", 2),
        ("estimate in.npz --out e.npz --noise-var 1 --snr-db 3", 2),
        ("evaluate --rx 8 --pilots 4OO", 2),
        ("train --batch 10000000 --out m.npz", 2),
        ("simulate --paths 100000000 --out s.npz", 2),
    ],
)
def test_help_and_option_errors_import_no_jax(launch, line, status):
    assert not imports(launch, line, status)[0] & {"jax", "numpy"}


@pytest.mark.slow
def test_estimate_imports_only_what_it_uses_and_heals_its_cache(launch, tmp_path, small):
    np.savez(tmp_path / "in.npz", **small[1]._asdict())
    line, cache = "estimate in.npz --method paper-5 --out e.npz", tmp_path / "cache"
    options = {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    unused = {"optax", "flax", "matplotlib", "h5py", "scipy.special", "rich"}
    unused |= {"jaxmc.learning.loop", "jaxmc.experiments.sweep", "jaxmc.experiments.plots"}
    assert not imports(launch, line, 0, **options)[0] & unused

    entry = max(cache.iterdir(), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert imports(launch, line, 0, **options)[1] == ""
    assert entry.stat().st_size > 0.9 * size


@pytest.mark.parametrize(
    "where",
    [
        # Python drops exceptions from here, and JAX has such a callback.
        "gc.callbacks.append(lambda *_: signal.raise_signal(signal.SIGINT)); gc.collect()",
        # As in a compilation, the main thread does not come back to Python.
        "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]); "
        "os.kill(os.getpid(), signal.SIGINT); threading.Event().wait()",
    ],
    ids=["garbage collection", "blocked"],
)
def test_ctrl_c_is_never_lost_and_leaves_no_part_of_a_file(launch, tmp_path, where):
    program = f"""{FOREGROUND}import gc, os, threading
from jaxmc.cli import main, startup
from jaxmc.files.atomic import atomic_write
def work(_):
    with atomic_write("result") as part:
        part.write_text("half")
        {where}
    raise SystemExit(0)
startup.start_jax = work
main()"""
    assert launch("evaluate", program=("-c", program)).wait(TIMEOUT) == 130
    assert not list(tmp_path.iterdir())


WRITING = """import os, signal, threading
from jaxmc.files.atomic import atomic_write
def work(_=None):
    with atomic_write("result") as part:
        part.write_text("half")
        {}
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Event().wait(60)
"""
BLOCKED = "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])"
AS_COMMAND = "from jaxmc.cli import main, startup; startup.start_jax = work; main()"
BACKGROUND = "signal.signal(signal.SIGINT, signal.SIG_IGN)\n"


@pytest.mark.parametrize(
    "program",
    [
        WRITING.format("pass") + "work()",
        WRITING.format(BLOCKED) + AS_COMMAND,
        WRITING.format(BLOCKED) + BACKGROUND + AS_COMMAND,
    ],
    ids=["library", "command", "background"],
)
def test_sigterm_leaves_no_part_of_a_file(launch, tmp_path, program):
    assert launch("evaluate", program=("-c", program)).wait(TIMEOUT) == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


def test_a_programs_own_handler_of_sigterm_stays(launch, tmp_path):
    own = "signal.signal(signal.SIGTERM, lambda *_: exit(7)); work()"
    assert launch("", program=("-c", WRITING.format("pass") + own)).wait(TIMEOUT) == 7
    assert not list(tmp_path.iterdir())


@pytest.fixture
def bound(monkeypatch):
    """The address that a coordinator would be told to listen at. Nothing is opened or looked up."""
    hosts, told = {"debian": "127.0.1.1", "node": "192.0.2.7"}, []

    def look_up(host, _):
        if host not in hosts:
            raise socket.gaierror("no such name")
        return [(0, 0, 0, "", (hosts[host], 0))]

    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **x: told.extend(x.values()))
    return lambda address, number=0: (cluster.join(address, 2, number), told.pop())[1]


def test_the_coordinator_listens_where_the_others_will_call(bound, monkeypatch):
    for address in "127.0.0.1:9", "[::1]:9", "localhost:9", "node:9":
        assert bound(address) == address
    with pytest.raises(ValueError, match="JAX_COORDINATOR_BIND_ADDRESS=IP:9"):
        bound("debian:9")
    assert bound("debian:9", number=1) is None
    with pytest.raises(ValueError, match="'typo', which is unknown"):
        bound("typo:9")
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.1:9")
    assert bound("node:9") == bound("debian:9") == "127.0.0.1:9"


def test_sigterm_ends_a_process_of_a_cluster(launch):
    program = """import time
from jaxmc.cli import main, startup
join = startup.start_jax
startup.start_jax = lambda context: (join(context), print(flush=True), time.sleep(20), exit(0))
main()"""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = f"--coordinator {address} --processes 1 --process-id 0 evaluate"
    process = launch(line, program=("-c", program))
    process.stdout.readline()
    process.terminate()
    assert process.wait(TIMEOUT) == -signal.SIGTERM


def test_windows_is_told_that_it_cannot_join_processes(command, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    status, _, error = command("--coordinator 127.0.0.1:9 --processes 2 --process-id 0 evaluate")
    assert (status, "WSL" in error) == (2, True)
