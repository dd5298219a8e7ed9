"""Look for hangs and crashes in long runs. A stage that passes its time limit ends the program.

python -m benchmarks.speed.stress
"""

import faulthandler
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxmc

LIMIT_SECONDS = 900


def many_realizations() -> None:
    methods = ("paper-20", "adaptive", "fast", "auto")
    rows = jaxmc.evaluate(methods, rx=32, tx=32, snr_db=20, realizations=10_000).rows
    assert not any(row["failures"] for row in rows)


def one_large_vmap() -> None:
    _, observation = jaxmc.simulate(jax.random.key(0), jaxmc.Scenario(32, 32, 2, 200, 20), 10_000)
    assert np.isfinite(jax.jit(jax.vmap(jaxmc.ADMM(iterations=3)))(observation)).all()


def many_training_steps() -> None:
    for kind in "unrolled", "adaptive":
        model = jaxmc.train(kind=kind, rx=16, tx=32, layers=5, steps=1000)
        assert model.history[-1]["validation_nmse_db"] < model.history[0]["validation_nmse_db"]


def many_threads() -> None:
    _, observation = jaxmc.simulate(jax.random.key(0), jaxmc.Scenario(), 16)
    methods = ["paper-20", "fast", "auto", "adaptive"]
    expected = [jaxmc.estimate(observation, method) for method in methods]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda method: jaxmc.estimate(observation, method), methods * 25))
    np.testing.assert_array_equal(found, expected * 25)


if __name__ == "__main__":
    for stage in many_realizations, one_large_vmap, many_training_steps, many_threads:
        faulthandler.dump_traceback_later(LIMIT_SECONDS, exit=True)
        start = time.perf_counter()
        stage()
        print(f"{stage.__name__}: passed in {time.perf_counter() - start:.0f} s", flush=True)
