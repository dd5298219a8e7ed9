"""Keeping compiled programs within the kernel's limit on memory mappings.

XLA maps every kernel on its own, and the process crashes when Linux refuses one more.
"""

import contextlib
import gc
from collections.abc import Hashable, Iterator
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_FULLEST = 0.6

_compiled: set[Hashable] = set()


@contextlib.contextmanager
def first_use(program: Hashable) -> Iterator[bool]:
    """Whether `program` has yet to be compiled. If so, this makes room for it."""
    new = program not in _compiled
    if new:
        make_room()
    yield new
    _compiled.add(program)


def make_room() -> None:
    """Drop JAX's compiled programs if they near the limit. They compile again when needed."""
    try:
        share = _MAPS.read_bytes().count(b"\n") / int(_LIMIT.read_bytes())
    except OSError:  # not Linux
        return
    if share > _FULLEST:
        _compiled.clear()
        jax.clear_caches()
        gc.collect()
