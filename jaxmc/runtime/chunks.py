"""Mapping a function over a large batch in fixed-size chunks, on this process's devices."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc.estimators.groups import in_groups
from jaxmc.estimators.stages import jit_for_worker
from jaxmc.runtime.cores import core_count, run_on_cores
from jaxmc.runtime.devices import on_cpu, working_devices

# A chunk's state should stay in a core's cache; an accelerator wants far more at once.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 4096, 2**20
_LARGEST_CPU_CHUNK = 16
_CALL_ENTRIES = 8 * _CPU_ENTRIES
_STAGE_MATRICES = 4  # a staged estimator holds this many times the state of the others
_XLA_ALIGNMENT = 64
_MANY_ITEMS = 8  # for each worker

Batch = Any  # a pytree whose leaves share their first axis


def chunk_size(entries: int) -> int:
    """How many matrices of this many entries a device takes at once, at most."""
    if not on_cpu():
        return max(1, _ACCELERATOR_ENTRIES // entries)
    return int(np.clip(_CPU_ENTRIES // entries, 1, _LARGEST_CPU_CHUNK))


def taker(batch: Batch) -> Callable[[np.ndarray], Batch]:
    """The `take` of a batch that is in memory."""
    return lambda indices: jax.tree.map(lambda part: part[indices], batch)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("batch",))


def _in_turn(solve: Callable[[Batch], Batch], batch: Batch, rounds: int, used: jax.Array) -> Batch:
    """Split a batch into `rounds` chunks and solve the first `used`; the rest are padding."""
    chunks = jax.tree.map(lambda x: x.reshape(rounds, -1, *x.shape[1:]), batch)
    shapes = jax.eval_shape(solve, jax.tree.map(lambda x: x[0], chunks))

    def fill(number: jax.Array, outputs: Batch) -> Batch:
        solved = solve(jax.tree.map(lambda x: x[number], chunks))
        return jax.tree.map(lambda whole, part: whole.at[number].set(part), outputs, solved)

    empty = jax.tree.map(lambda like: jnp.zeros((rounds, *like.shape), like.dtype), shapes)
    filled = jax.lax.fori_loop(0, used, fill, empty)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), filled)


@functools.lru_cache(maxsize=128)
def _compiled(
    function: Callable[..., Batch],
    structure: Any,
    static: tuple[Any, ...],
    rounds: int,
    devices: tuple[Any, ...],
) -> Any:
    def on_device(leaves: list[jax.Array], batch: Batch, used: jax.Array) -> Batch:
        def solve(chunk: Batch) -> Batch:
            return function(jax.tree.unflatten(structure, leaves), chunk, *static)

        return solve(batch) if rounds == 1 else _in_turn(solve, batch, rounds, used)

    if len(devices) == 1:
        return jit_for_worker(on_device)
    split, whole = PartitionSpec("batch"), PartitionSpec()
    specs: dict[str, Any] = {"in_specs": (whole, split, whole), "out_specs": split}
    return jit_for_worker(jax.shard_map(on_device, mesh=_mesh(devices), check_vma=False, **specs))


def map_compiled(
    function: Callable[..., Batch],
    shared: Any,
    take: Callable[[np.ndarray], Batch],
    count: int,
    chunk: int,
    static: tuple[Any, ...] = (),
    rounds: int = 1,
) -> Batch:
    """Gather `function(shared, take(indices), *static)` over indices 0 .. count - 1.

    Every call has one shape, the last chunk being padded, so the function compiles once. A call
    works through up to `rounds` chunks on each device, which spreads the cost of making it.
    """
    leaves, structure = jax.tree.flatten(shared)
    devices = len(chosen := working_devices())
    everywhere = NamedSharding(_mesh(chosen), PartitionSpec()) if devices > 1 else None
    leaves = jax.device_put(leaves, everywhere)
    compiled = _compiled(function, structure, static, rounds, chosen)
    workers = max(1, core_count() // devices) if on_cpu() else 1
    slots = np.arange(rounds * chunk)

    def call(indices: np.ndarray) -> Batch:
        used = -(-len(indices) // (chunk * devices))
        places = (used * chunk * np.arange(devices)[:, None] + slots).ravel()
        outputs = compiled(leaves, take(np.minimum(indices[0] + places, count - 1)), np.int32(used))
        wanted = np.flatnonzero(np.tile(slots < used * chunk, devices))[: len(indices)]
        kept = slice(len(indices)) if devices == 1 else wanted
        return jax.tree.map(lambda x: np.asarray(x)[kept], outputs)

    return _gather(call, _shrinking_shares(count, chunk * devices, rounds, workers), workers)


def _shrinking_shares(count: int, chunk: int, rounds: int, workers: int) -> list[int]:
    """Where each call starts, and then `count`. The last are short, so workers end together."""
    bounds, parts = [0], workers + (workers > 1)
    while (left := count - bounds[-1]) > 0:
        bounds.append(min(bounds[-1] + chunk * min(-(-left // (chunk * parts)), rounds), count))
    return bounds


def map_matrices(
    function: Callable[..., Batch],
    shared: Any,
    take: Callable[[np.ndarray], Batch],
    count: int,
    entries: int,
    static: tuple[Any, ...] = (),
) -> Batch:
    """`map_compiled`, in the chunks that suit matrices of this many entries."""
    chunk = chunk_size(entries)
    if on_cpu():
        rounds = int(np.clip(_CALL_ENTRIES // (chunk * entries), 1, _CALL_ENTRIES // _CPU_ENTRIES))
    else:
        chunk, rounds = _accelerator_chunk(count, entries), 1
    return map_compiled(function, shared, take, count, chunk, static, rounds)


def _accelerator_chunk(count: int, entries: int) -> int:
    # A power of two keeps the padding under half, and the compilations few.
    share = -(-count // len(working_devices()))
    return min(chunk_size(entries), 1 << (share - 1).bit_length())


def map_each(
    solve: Callable[[Batch], Batch], take: Callable[[np.ndarray], Batch], count: int
) -> Batch:
    """Gather `solve` over single items, for functions that compile and decide as they go."""
    devices = working_devices()
    workers = max(core_count() if on_cpu() else 1, len(devices))
    if count >= _MANY_ITEMS * workers:
        workers *= 2  # a core would idle while its worker waits to run Python between two programs

    def call(indices: np.ndarray) -> Batch:
        # Each device compiles for itself, which on the CPU would buy nothing.
        device = devices[0 if on_cpu() else indices[0] % len(devices)]
        with jax.default_device(device) if len(devices) > 1 else contextlib.nullcontext():
            outputs = solve(jax.tree.map(lambda part: part[0], take(indices)))
        return jax.tree.map(lambda part: np.asarray(part)[None], outputs)

    return map_chunks(call, count, 1, workers)


def map_staged(
    solve: Callable[[Batch], Batch], take: Callable[[np.ndarray], Batch], count: int, entries: int
) -> Batch:
    """As `map_each`, but an accelerator takes a chunk at once, grouped by route."""
    if on_cpu() or count == 1:
        return map_each(solve, take, count)
    devices = working_devices()
    chunk = _accelerator_chunk(count, entries * _STAGE_MATRICES)

    def call(indices: np.ndarray) -> Batch:
        with jax.default_device(devices[indices[0] // chunk % len(devices)]):
            return in_groups(solve, take(np.resize(indices, chunk)), len(indices))

    return map_chunks(call, count, chunk, len(devices))


def _aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """An empty array that JAX can take over on the CPU without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _XLA_ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _XLA_ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def map_chunks(call: Callable[[np.ndarray], Batch], count: int, chunk: int, workers: int) -> Batch:
    """Gather `call(indices)` over chunks of 0 .. count - 1 into NumPy arrays."""
    return _gather(call, [*range(0, count, chunk), count], workers)


def _gather(call: Callable[[np.ndarray], Batch], bounds: list[int], workers: int) -> Batch:
    gathered: list[Batch] = []
    lock = threading.Lock()

    def task(number: int) -> None:
        start, stop = bounds[number : number + 2]
        parts, structure = jax.tree.flatten(call(np.arange(start, stop)))
        parts = [np.asarray(part) for part in parts]
        with lock:
            if not gathered:
                empty = [_aligned((bounds[-1], *part.shape[1:]), part.dtype) for part in parts]
                gathered.extend([structure, empty])
        for whole, part in zip(gathered[1], parts, strict=True):
            whole[start:stop] = part[: stop - start]

    run_on_cores(task, len(bounds) - 1, workers)
    return jax.tree.unflatten(*gathered)
