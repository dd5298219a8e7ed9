"""Estimators that decide as they go, written once for plain calls and for `jit`.

On concrete values each stage is a program of its own and Python takes the decisions, so a stage
that no channel needs is never compiled. Under a trace the same code becomes one program.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.link.checks import is_traced

_Result = TypeVar("_Result")
_Found = TypeVar("_Found")

_CPU_OPTIONS = {
    # A threaded FFT blocks on XLA's pool from inside that pool, which can deadlock it.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


def jit_for_worker(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit`, for a program that keeps to one core on the CPU."""
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(function, compiler_options=_CPU_OPTIONS if on_cpu else None, **options)


_keepers: list[Callable[[Any], Any]] = [lambda function: function]


def keep_stages_with(keeper: Callable[[Any], Any]) -> None:
    """Pass each stage that has not run yet through `keeper`, which may spare it the tracing."""
    _keepers.append(keeper)


def stage(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Compile a function of pytrees, of NumPy or JAX arrays. Its keyword arguments are static."""
    static = tuple(function.__kwdefaults__ or ())
    nested = jax.jit(function, static_argnames=static)
    alone = functools.cache(lambda: jit_for_worker(_keepers[-1](function), static_argnames=static))

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        return (nested if is_traced(arguments) else alone())(*arguments, **options)

    return call


def under_trace(*values: Any) -> bool:
    # Under `jit` even constants give tracers.
    return is_traced((values, jnp.add(0, 0)))


def at_hand(values: _Result) -> _Result:
    """Concrete results in NumPy, where deciding on them compiles nothing."""
    return values if is_traced(values) else jax.tree.map(np.asarray, values)


def when(condition: Any, then: Callable[[], _Result], otherwise: Callable[[], _Result]) -> _Result:
    if is_traced(condition):
        return jax.lax.cond(condition, then, otherwise)
    return then() if condition else otherwise()


def or_zeros(condition: Any, then: Callable[[], _Result]) -> _Result:
    """Under a trace, `then()` where the condition holds, and else zeros of its shapes."""
    once = jax.jit(then)  # so that it is traced once
    shapes = jax.eval_shape(once)
    return jax.lax.cond(condition, once, lambda: jax.tree.map(jnp.zeros_like, shapes))


def attempt(
    promising: Any,
    trial: Callable[[], tuple[_Found, Any]],
    then: Callable[[_Found], _Result],
    otherwise: Callable[[_Found | None], _Result],
) -> _Result:
    """`then` on what a promising trial found if it succeeded, and else `otherwise`, traced once.

    Where there was no trial, `otherwise` gets None, or zeros under a trace.
    """
    if not (is_traced(promising) or promising):
        return otherwise(None)
    found, succeeded = or_zeros(promising, trial) if is_traced(promising) else trial()
    return when(succeeded, lambda: then(found), lambda: otherwise(found))


def repeat(
    condition: Callable[[_Result], Any],
    body: Callable[[_Result], _Result],
    state: _Result,
    most: int,
) -> _Result:
    """Apply `body` while `condition` holds, at most `most` times."""
    if is_traced(state):
        return jax.lax.while_loop(
            lambda pair: (pair[0] < most) & condition(pair[1]),
            lambda pair: (pair[0] + 1, body(pair[1])),
            (0, state),
        )[1]
    for _ in range(most):
        if not condition(state):
            break
        state = body(state)
    return state
