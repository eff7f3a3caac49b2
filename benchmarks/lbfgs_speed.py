"""Time per evaluation and memory of `lbfgs` beside `optax.lbfgs`, on chained Rosenbrock.

Run `python -m benchmarks.lbfgs_speed`. The limit is what no L-BFGS step can avoid: the value and
gradient, and two matrix-vector passes over the pairs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxtr
from benchmarks.fixed_steps import chained_rosenbrock, compile_fixed_steps, rosenbrock_start
from benchmarks.league.jax_solvers import MEMORY, OptaxLbfgs
from benchmarks.league.rules import Budget, Task
from benchmarks.measuring import best_seconds_in_turn, compile_cold, peak_bytes
from benchmarks.tabulating import RESULTS, Row, publish

# (n, evaluations, timed rounds). Every run ends well before convergence.
CASES = ((10, 50, 300), (10**3, 1000, 20), (10**4, 1000, 7), (10**5, 200, 4), (10**6, 50, 2))


def compare(n: int, evaluations: int, rounds: int) -> Row:
    x0 = rosenbrock_start(n)
    method = jaxtr.methods.lbfgs(memory=MEMORY)
    ours = compile_fixed_steps(chained_rosenbrock, x0, method, steps=evaluations - 1)
    peer = OptaxLbfgs(budget=Budget(evaluations)).prepare(
        Task("chained Rosenbrock", chained_rosenbrock, x0, gtol=0.0)
    )
    limit = compile_limit(x0, evaluations)
    counts = (int(ours(x0).nfev), int(peer.run().counts[0]), evaluations)
    if min(counts) < evaluations:
        raise RuntimeError(f"At n = {n} a solver stopped early: {counts[:2]} evaluations.")
    seconds = best_seconds_in_turn([lambda: ours(x0), peer.run, limit], rounds)
    our_us, peer_us, limit_us = (1e6 * s / count for s, count in zip(seconds, counts, strict=True))
    return {
        "Variables": n,
        "jaxtr's evaluations": counts[0],
        "optax's evaluations": counts[1],
        "jaxtr, µs": our_us,
        "optax, µs": peer_us,
        "Speed-up": peer_us / our_us,
        "Limit, µs": limit_us,
        "Limit over jaxtr": limit_us / our_us,
        "jaxtr's vectors": peak_bytes(ours) / x0.nbytes,
        "optax's vectors": peer.peak_bytes / x0.nbytes,
    }


def compile_limit(x0: jax.Array, evaluations: int) -> Callable[[], Any]:
    """A loop of evaluations and bare passes, each feeding the next so that XLA can drop none."""
    pairs = jax.random.normal(jax.random.key(0), (2 * MEMORY, x0.size), x0.dtype) / x0.size

    def loop(x0: jax.Array, pairs: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x, total = carry
            value, grad = jax.value_and_grad(chained_rosenbrock)(x)
            return x - (1e-6 * (pairs @ grad)) @ pairs, total + value

        return jax.lax.fori_loop(0, evaluations, step, (x0, jnp.zeros((), x0.dtype)))

    compiled, _ = compile_cold(loop, x0, pairs)
    return lambda: compiled(x0, pairs)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"Microseconds per evaluation and peak memory in vectors; {MEMORY} pairs, float64\n")
    publish([compare(*case) for case in CASES], RESULTS / "lbfgs_speed.csv")


if __name__ == "__main__":
    main()
