"""Other people's packages on the same draws as jaxmc. Each is skipped where it is absent."""

import importlib.util
import json
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from benchmarks.common import setups
from benchmarks.common.spread import DRAWS, Row, over_draws
from benchmarks.speed.references import RHO
from benchmarks.speed.timing import SNR_DB, in_turns, seconds

_LMMSE = "lmmse, true covariance"


def time_scico(python: Path) -> Iterator[Row]:
    """To the objective that the paper's 100 iterations reach, at 64 x 64 with 800 pilots."""
    _, batch = jaxmc.simulate(jax.random.key(0), jaxmc.Scenario(snr_db=SNR_DB), 4)
    values, mask = np.asarray(batch.values), np.asarray(batch.mask)
    problems = {
        "tau_h": RHO * np.linalg.norm(values, 2, axis=(1, 2)),
        "tau_s": np.full(len(values), 0.1 / (1 + SNR_DB)),
        "goal": jaxmc.ADMM().solve(batch).objective[:, -1],
    }
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "problems.npz"
        np.savez(file, values=values, mask=mask, **problems)
        command = [python, Path(__file__).with_name("scico_peer.py"), file]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    yield {"solver": "scico"} | json.loads(printed.splitlines()[-1])
    each = [jax.tree.map(lambda part, n=n: part[n], batch) for n in range(len(values))]
    jaxmc.estimate(each[0], "paper")
    ms = 1e3 * seconds(lambda: [jaxmc.estimate(one, "paper") for one in each])[0] / len(each)
    yield {"solver": "paper", "rho": RHO, "iterations": 100, "reached": True, "ms": round(ms, 1)}


def site_peers(folder: Path) -> Iterator[Row]:
    """On one mask for all channels, which the mixture needs, and on a mask for each.

    Only the peers see true channels. `auto`, the slowest, gets a fifth of the channels a draw.
    """
    rng = np.random.default_rng(0)
    channels = setups.unit(np.load(folder / "sionna_site_cdl_c.npy"))
    past, new = np.split(channels, [1000])
    link, flat = (setups.sionna_panel(2, 2), setups.sionna_panel(4, 4)), past.reshape(1000, -1)
    methods: dict[str, Any] = {
        "site": jaxmc.learn_site(setups.entries(rng, past, 0.3, SNR_DB), *link),
        _LMMSE: jaxmc.baselines.LMMSE(flat.T @ flat.conj() / len(flat)),
    }
    has_mixture = importlib.util.find_spec("gmm_estimator")
    mixture = {"gmm-estimator, true channels": _mixture(flat)} if has_mixture else {}

    def table(draw: int) -> Iterator[Row]:
        noisy = setups.entries(rng, new, 1, SNR_DB)
        for masks, shape, peers in ("one", new.shape[1:], mixture), ("each", new.shape, {}):
            mask = rng.random(shape) < 0.3
            whole, fifth = noisy._replace(mask=mask), np.s_[draw::DRAWS]
            calls = {
                x: partial(jaxmc.estimate, whole, m, *link) for x, m in (methods | peers).items()
            }
            timed = {name: (*x, new) for name, x in in_turns(calls, len(new)).items()}
            if masks == "one":
                part = whole._replace(values=whole.values[fifth])
                call = {"auto": partial(jaxmc.estimate, part, "auto", *link)}
                timed["auto"] = (*in_turns(call, len(part.values))["auto"], new[fifth])
            for name, (ms, estimates, true) in timed.items():
                row = {"masks": masks, "method": name, "nmse_db": setups.mean_db(estimates, true)}
                yield row | {"ms": ms, "time_over_lmmse": ms / timed[_LMMSE][0]}

    return over_draws(table, "masks method", digits=3)


def _mixture(channels: np.ndarray) -> Any:
    """The mixture with full covariances whose size explains a held-out fifth best."""
    from gmm_estimator import GmmEstimator

    def fitted(components: int, samples: np.ndarray) -> Any:
        model = GmmEstimator(n_components=components, covariance_type="full", random_state=0)
        return model.fit(samples.astype(complex))

    kept, held = np.split(channels, [len(channels) * 4 // 5])
    model = fitted(max((1, 2, 4), key=lambda n: fitted(n, kept).score(held)), channels)

    def estimate(observation: jaxmc.Observation) -> np.ndarray:
        values, mask = np.asarray(observation.values), np.asarray(observation.mask[0])
        rows = np.eye(mask.size, dtype=complex)[mask.ravel()]
        noise = float(observation.noise_var[0]) * np.eye(len(rows), dtype=complex)
        return model.estimate(values[:, mask], noise, rows, 1.0).reshape(values.shape)

    return estimate
