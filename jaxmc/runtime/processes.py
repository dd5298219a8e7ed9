"""Sharing work among the processes of a `jax.distributed` run. One process is the usual case."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

Batch = Any  # a pytree whose leaves share their first axis


def is_leader() -> bool:
    """Whether this is the one process that prints and writes files."""
    return jax.process_index() == 0


def _gather(part: np.ndarray) -> np.ndarray:
    # As bytes, because JAX would round double precision on the way.
    raw = np.ascontiguousarray(part).reshape(-1).view(np.uint8)
    whole = np.array(multihost_utils.process_allgather(raw, tiled=True))
    return whole.view(part.dtype).reshape(jax.process_count() * len(part), *part.shape[1:])


def map_processes(compute: Callable[[np.ndarray], Batch], count: int) -> Batch:
    """`compute(arange(count))`, with each process computing a share and receiving the whole."""
    if jax.process_count() == 1:
        return compute(np.arange(count))
    share = -(-count // jax.process_count())
    mine = np.minimum(jax.process_index() * share + np.arange(share), count - 1)
    return jax.tree.map(lambda part: _gather(np.asarray(part))[:count], compute(mine))


def same_everywhere(number: int) -> bool:
    return not np.ptp(map_processes(lambda _: np.array([number]), jax.process_count()))


def check_same_progress(progress: int) -> None:
    """Refuse to resume when the processes found different amounts of saved work."""
    if not same_everywhere(progress):
        raise ValueError(
            "The processes found different saved progress. To resume on several machines, "
            "put the output in a folder that all of them see."
        )
