"""The cost of a warm `jaxtr.minimize` call without the user's jit, over the same solve jitted.

Run `python -m benchmarks.call_overhead`. The problems are tiny, so the fixed cost dominates.
A plain call traces the objective each time; that part, with making its key, is also timed alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxtr
from benchmarks.fixed_steps import chained_rosenbrock, rosenbrock_start
from benchmarks.measuring import best_seconds_in_turn
from benchmarks.tabulating import RESULTS, Row, publish
from jaxtr.driver.compiling import tracing
from jaxtr.driver.reading import arguments, variables

ROUNDS = 500


def line_misfit(line: dict[str, jax.Array], inputs: jax.Array, outputs: jax.Array) -> jax.Array:
    return jnp.sum((line["slope"] * inputs + line["intercept"] - outputs) ** 2)


def network_misfit(weights: list[jax.Array], inputs: jax.Array) -> jax.Array:
    """Its custom derivative rules are part of the key, and are traced too."""
    hidden = inputs
    for matrix in weights:
        hidden = jax.nn.softplus(jax.nn.relu(hidden @ matrix))
    return jnp.sum((hidden - 1) ** 2)


def compare(
    problem: str, fun: Callable[..., jax.Array], x0: Any, args: tuple, method: str, rounds: int
) -> Row:
    def solve(x0: Any, args: tuple) -> Any:
        return jaxtr.minimize(fun, x0, args, method=method)

    jitted = jax.jit(solve)

    def trace() -> None:
        tracing.problem(fun, *variables.read(x0), arguments.read(args), has_aux=False)

    calls = [lambda: solve(x0, args), lambda: jitted(x0, args), trace]
    plain_result, *_ = jax.block_until_ready([call() for call in calls])
    plain_seconds, jitted_seconds, trace_seconds = best_seconds_in_turn(calls, rounds)
    return {
        "Problem": problem,
        "Method": method,
        "Evaluations": int(plain_result.nfev),
        "Plain call, µs": 1e6 * plain_seconds,
        "Under jit, µs": 1e6 * jitted_seconds,
        "Tracing alone, µs": 1e6 * trace_seconds,
        "Plain over jit": plain_seconds / jitted_seconds,
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    inputs = jnp.linspace(0, 1, 8)
    line = {"slope": jnp.zeros(()), "intercept": jnp.zeros(())}
    problems = [
        ("Rosenbrock, n = 2", chained_rosenbrock, rosenbrock_start(2), ()),
        ("line fit, dict and args", line_misfit, line, (inputs, 3 * inputs + 1)),
        ("three layers with relu", network_misfit, [jnp.eye(2)] * 3, (jnp.ones((1, 2)),)),
    ]
    print(f"Microseconds per call, best of {ROUNDS}, float64\n")
    rows = [compare(*case, method, ROUNDS) for case in problems for method in ("auto", "lbfgs")]
    publish(rows, RESULTS / "call_overhead.csv")


if __name__ == "__main__":
    main()
