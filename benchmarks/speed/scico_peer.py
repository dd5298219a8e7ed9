"""SCICO's ADMM on the paper's objective, timed until it reaches a given value of it.

SCICO 0.0.7 needs an older JAX than jaxmc, so peers.py runs this file in another environment:
python scico_peer.py PROBLEMS.npz
"""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, LinearSubproblemSolver

_PENALTIES = (0.001, 0.003, 0.01, 0.03, 0.1)
_MOST_ITERATIONS = 400


def _beam_parts(x: jax.Array) -> jax.Array:
    beams = jnp.fft.fft(jnp.fft.ifft(x, axis=0, norm="ortho"), axis=1, norm="ortho")
    return jnp.stack([beams.real, beams.imag])


def _solver(values: Any, mask: Any, tau_h: float, tau_s: float, rho: float) -> ADMM:
    """The unknown is (H, X) in real and imaginary parts, so CG is exact in four steps."""
    shape = (2, 2, *values.shape)

    def operator(apply: Any) -> Any:
        return linop.LinearOperator(shape, eval_fn=apply, input_dtype=np.float32, jit=True)

    class Nuclear(functional.NuclearNorm):
        prox = staticmethod(jax.jit(lambda v, lam=1.0, **_: _nuclear_prox(v, lam)))

    misfit = operator(lambda x: jnp.stack([x[0] - x[1], mask * x[0]]))
    target = jnp.zeros(shape).at[1].set(jnp.stack([values.real, values.imag]))
    return ADMM(
        f=loss.SquaredL2Loss(y=target, A=misfit),
        g_list=[tau_h * Nuclear(), tau_s * functional.L1Norm()],
        C_list=[operator(lambda x: x[0]), operator(lambda x: _beam_parts(x[1, 0] + 1j * x[1, 1]))],
        rho_list=[rho, rho],
        x0=jnp.zeros(shape),
        subproblem_solver=LinearSubproblemSolver(cg_kwargs={"tol": 1e-5, "maxiter": 6}),
    )


def _nuclear_prox(parts: jax.Array, weight: float) -> jax.Array:
    shrunk = functional.NuclearNorm().prox(parts[0] + 1j * parts[1], weight)
    return jnp.stack([shrunk.real, shrunk.imag])


def _objective(solver: ADMM, values: Any, mask: Any, tau_h: float, tau_s: float) -> float:
    h, s = (np.asarray(z[0] + 1j * z[1], complex) for z in solver.z_list)
    x = np.fft.ifft(np.fft.fft(s, axis=0, norm="ortho"), axis=1, norm="ortho")
    misfit = np.linalg.norm(h - x) ** 2 + np.linalg.norm(mask * h - values) ** 2
    sparse = np.abs(s.real).sum() + np.abs(s.imag).sum()
    return tau_h * np.linalg.norm(h, "nuc") + tau_s * sparse + misfit / 2


def _iterations(problem: tuple[Any, ...], goal: float, rho: float) -> tuple[int, float]:
    """How many steps reach the goal, and the median time of one, which leaves out compilation."""
    solver, times = _solver(*problem, rho), []
    while len(times) < _MOST_ITERATIONS and _objective(solver, *problem) > goal:
        start = time.perf_counter()
        solver.step()
        jax.block_until_ready(solver.u_list)
        times.append(time.perf_counter() - start)
    return len(times), float(np.median(times))


def main() -> None:
    with np.load(sys.argv[1]) as file:
        *parts, goals = (file[name] for name in ("values", "mask", "tau_h", "tau_s", "goal"))
    problems = [(v, m, float(h), float(s)) for v, m, h, s in zip(*parts, strict=True)]
    rho = min(_PENALTIES, key=lambda rho: _iterations(problems[0], goals[0], rho)[0])
    counts, times = np.transpose([_iterations(*x, rho) for x in zip(problems, goals, strict=True)])
    reached = bool(counts.max() < _MOST_ITERATIONS)
    ms = round(1e3 * float(np.mean(counts * times)), 1)
    print(json.dumps({"rho": rho, "iterations": counts.mean(), "reached": reached, "ms": ms}))


if __name__ == "__main__":
    main()
