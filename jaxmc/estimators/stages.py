"""Estimators that decide as they go, written once for plain calls and for `jit`.

On concrete values each stage is a program of its own and Python takes the decisions, so a stage
that no channel needs is never compiled. Under a trace the same code becomes one program, and in
`groups.in_groups` it serves a whole batch.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.estimators.groups import current_group
from jaxmc.link.checks import is_traced

_Result = TypeVar("_Result")
_State = TypeVar("_State")

_CPU_OPTIONS = {
    # A threaded FFT blocks on XLA's pool from inside that pool, which can deadlock it.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

# Entries, up to which a lone channel runs in a small part of the time that compiling it takes.
_SMALL = 2**14
_LEVEL, _NEWER_GENERATOR = "xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"
_hurried = contextvars.ContextVar("hurried", default=False)
Kind = Literal["plain", "network", "large"]
_Effort = tuple[tuple[str, Any], ...]  # options of the compiler


def jit_for_worker(function: Callable[..., Any], effort: _Effort = (), **options: Any) -> Any:
    """`jax.jit`, for a program that keeps to one core on the CPU."""
    if jax.default_backend() == "cpu":
        options["compiler_options"] = _CPU_OPTIONS | dict(effort)
    return jax.jit(function, **options)


@functools.cache
def _effort(kind: Kind, hurried: bool) -> _Effort:
    """XLA's older code generator compiles in half the time, and only networks run more slowly.

    Without the optimisers it takes a third of that, but a network would run four times as long.
    A large program of small operations gains nothing from the highest level.
    """
    wanted: dict[str, Any] = {_LEVEL: int(kind != "plain")} if hurried or kind == "large" else {}
    if hurried or kind != "network":
        wanted[_NEWER_GENERATOR] = False
    return tuple(item for item in wanted.items() if _may_set(*item))


@functools.cache
def _may_set(option: str, value: Any) -> bool:
    if jax.default_backend() != "cpu" or option in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda x: x).lower(0).compile({option: value})
    except jax.errors.JaxRuntimeError:  # an XLA that has dropped the option
        return False
    return True


@contextlib.contextmanager
def compiling_for(count: int, entries: int) -> Iterator[None]:
    """Inside, the stages of one small channel are compiled quickly, and run a little slowly."""
    token = _hurried.set(count == 1 and entries <= _SMALL)
    try:
        yield
    finally:
        _hurried.reset(token)


_keepers: list[Callable[[Any], Any]] = [lambda function: function]


def keep_stages_with(keeper: Callable[[Any], Any]) -> None:
    """Pass each stage that has not run yet through `keeper`, which may spare it the tracing."""
    _keepers.append(keeper)


def with_kept_trace(function: Callable[..., _Result]) -> Callable[..., _Result]:
    return _keepers[-1](function)


def stage(function: Callable[..., _Result], kind: Kind = "plain") -> Callable[..., _Result]:
    """Compile a function of pytrees, of NumPy or JAX arrays. Its keyword arguments are static."""
    static = tuple(function.__kwdefaults__ or ())
    nested = jax.jit(function, static_argnames=static)
    kept = functools.cache(lambda: with_kept_trace(function))
    alone = functools.cache(lambda effort: jit_for_worker(kept(), effort, static_argnames=static))

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if not is_traced(arguments):
            return alone(_effort(kind, _hurried.get()))(*arguments, **options)
        if group := current_group():
            return group.call(nested, arguments, options)
        return nested(*arguments, **options)

    return call


def under_trace(*values: Any) -> bool:
    # Under `jit` even constants give tracers.
    return is_traced((values, jnp.add(0, 0)))


def namespace(values: Any) -> Any:
    """NumPy for concrete values, on which it compiles nothing, and else `jax.numpy`."""
    return jnp if is_traced(values) else np


def at_hand(values: _Result) -> _Result:
    """Concrete results in NumPy, where deciding on them compiles nothing."""
    return values if is_traced(values) else jax.tree.map(np.asarray, values)


def when(condition: Any, then: Callable[[], _Result], otherwise: Callable[[], _Result]) -> _Result:
    if not is_traced(condition):
        return then() if condition else otherwise()
    if group := current_group():
        return group.either(condition, then, otherwise)
    return jax.lax.cond(condition, then, otherwise)


def one_of(number: Any, ways: list[Callable[[], _Result]]) -> _Result:
    """The way with this number, or the last if there is none."""
    if is_traced(number) and not current_group():
        return jax.lax.switch(number, ways)
    first, *others = ways
    return when(number == 0, first, lambda: one_of(number - 1, others)) if others else first()


def _zeros_like(function: Callable[..., _Result], *arguments: Any) -> _Result:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def first_of(
    promising: Any, trial: Callable[[], tuple[_Result, Any]], otherwise: Callable[[], _Result]
) -> _Result:
    """A promising trial's result if that succeeds, and else `otherwise`, which is traced once."""
    found: Any
    if not is_traced(promising):
        found, succeeded = trial() if promising else (None, False)
    elif group := current_group():
        tried = group.where(promising).run(trial)
        found, succeeded = (tried[0], tried[1] & promising) if tried else (None, False)
    else:
        once = jax.jit(trial)
        found, succeeded = jax.lax.cond(promising, once, lambda: _zeros_like(once))
    return when(succeeded, lambda: found, otherwise)


def repeat(
    attempt: Callable[[_State], _Result],
    state: _State,
    following: Callable[[_Result], tuple[Any, _State]],
    most: int,
) -> _Result:
    """`attempt(state)`, and up to `most` times more while `following` says so and gives a state."""
    if is_traced(state) and not current_group():
        once = jax.jit(attempt)

        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            found = once(carry[2])
            return carry[0] + 1, *following(found), found

        start = 0, True, state, _zeros_like(once, state)
        return jax.lax.while_loop(lambda carry: (carry[0] <= most) & carry[1], step, start)[3]
    again, state = following(found := attempt(state))
    return when(most and again, lambda: repeat(attempt, state, following, most - 1), lambda: found)
