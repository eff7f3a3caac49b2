"""Solves of a set length, for measuring the cost of a step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxtr
from benchmarks.measuring import compile_cold


def chained_rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_start(n: int) -> jax.Array:
    return jnp.where(jnp.arange(n) % 2 == 0, -1.2, 1.0)


def compile_fixed_steps(
    fun: Callable[[jax.Array], jax.Array], x0: jax.Array, method: Any, steps: int, history: int = 0
) -> Any:
    """Compile a map from the start to the `Result` of at most `steps` trials."""

    def solve(x0: jax.Array) -> Any:
        return jaxtr.minimize(fun, x0, method=method, gtol=0.0, max_steps=steps, history=history)

    return compile_cold(solve, x0)[0]
