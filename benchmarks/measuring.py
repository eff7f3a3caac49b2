"""Time and memory of compiled calls, measured the same way in every benchmark."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax


def time_call(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return what `call` returns, and the seconds until it was ready."""
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return output, time.perf_counter() - start


def best_seconds(call: Callable[[], Any], first_seconds: float, allowance: float) -> float:
    """Improve on a first timing with the warm repeats that fit in `allowance` seconds, up to 20."""
    best, spent = first_seconds, 0.0
    for _ in range(20):
        if spent + best > allowance:
            break
        _, seconds = time_call(call)
        best, spent = min(best, seconds), spent + seconds
    return best


def best_seconds_in_turn(calls: Sequence[Callable[[], Any]], rounds: int) -> list[float]:
    """Best time of each call. They take turns, so that a busy spell slows them alike."""
    timings = [[time_call(call)[1] for call in calls] for _ in range(rounds)]
    return [min(column) for column in zip(*timings, strict=True)]


def compile_cold(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return the executable, and the seconds to trace, lower and compile it."""
    jax.clear_caches()  # Or whoever comes second inherits the traces of the first.
    return time_call(lambda: jax.jit(function).lower(*arguments).compile())


def peak_bytes(compiled: Any) -> int:
    """Memory that XLA plans for one call: arguments, outputs and temporaries, less aliases."""
    plan = compiled.memory_analysis()
    return (
        plan.argument_size_in_bytes
        + plan.output_size_in_bytes
        + plan.temp_size_in_bytes
        - plan.alias_size_in_bytes
    )
