"""Staged estimators on a whole batch at once, as an accelerator needs them.

The code for one channel runs under a `vmap` that is not compiled. Each decision brings one flag a
channel to the host and splits the group, and each stage runs vectorised over its group alone. All
else stays on the device, and the number of waits depends on the routes taken, not on the batch.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

_AXIS = "jaxmc_channels"
_SHRINK = 4  # between the sizes that groups are padded to, each of which compiles anew
_local = threading.local()


class Group(NamedTuple):
    members: np.ndarray  # a flag for each channel of the batch
    trace: Any

    def where(self, condition: Any) -> "Group":
        return self._replace(members=self.members & _flags(condition))

    def without(self, other: "Group") -> "Group":
        return self._replace(members=self.members & ~other.members)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        outer, _local.group = getattr(_local, "group", None), self
        try:
            yield
        finally:
            _local.group = outer

    def run(self, function: Callable[[], Any]) -> Any:
        """The result holds for the members. It is None if there are none."""
        with self.entered():
            return function() if self.members.any() else None

    def either(self, condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        rest = self.without(some := self.where(condition))
        first, second = some.run(then), rest.run(otherwise)
        if some.members.any() and rest.members.any():
            return _chosen(condition, first, second)
        return first if some.members.any() else second

    def call(self, function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
        """One program for all members. Arguments that they share are not repeated."""
        members, size = np.flatnonzero(self.members), len(self.members)
        while size // _SHRINK >= len(members):
            size //= _SHRINK
        leaves, structure = jax.tree.flatten(arguments)
        axes = tuple(0 if isinstance(leaf, jax.core.Tracer) else None for leaf in leaves)
        places = np.maximum(np.cumsum(self.members) - 1, 0)
        static = function, structure, axes, tuple(options.items())
        return _vectorised(*static, leaves, np.resize(members, size), places)


def current_group() -> Group | None:
    """None outside `in_groups`, and inside a program that it is tracing."""
    group = getattr(_local, "group", None)
    return group if group is not None and group.trace == get_opaque_trace_state() else None


def in_groups(solve: Callable[[Any], Any], batch: Any, count: int) -> Any:
    """`solve` for the first `count` channels of a batch. The others are padding."""
    members = np.arange(len(jax.tree.leaves(batch)[0])) < count

    def one(channel: Any) -> Any:
        return Group(members, get_opaque_trace_state()).run(lambda: solve(channel))

    return jax.vmap(one, axis_name=_AXIS)(jax.device_put(batch))


def _flags(condition: Any) -> np.ndarray:
    """The only place that waits for the device."""
    return np.asarray(jax.lax.all_gather(jnp.asarray(condition, bool), _AXIS))


@jax.jit
def _chosen(condition: Any, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _vectorised(
    function: Callable[..., Any],
    structure: Any,
    axes: tuple[int | None, ...],
    options: tuple[tuple[str, Any], ...],
    leaves: list[Any],
    members: jax.Array,
    places: jax.Array,
) -> Any:
    def one(*parts: Any) -> Any:
        return function(*jax.tree.unflatten(structure, parts), **dict(options))

    gathered = [
        leaf if axis is None else jax.lax.all_gather(leaf, _AXIS)[members]
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    place = places[jax.lax.axis_index(_AXIS)]
    return jax.tree.map(lambda part: part[place], jax.vmap(one, axes)(*gathered))
