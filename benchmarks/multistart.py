"""`multistart` against optax and optimistix, a million starts, and the controls of a long study.

Run `python -m benchmarks.multistart`. It uses whatever device JAX finds.
"""

import argparse
import functools
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxtr
from benchmarks.fixed_steps import chained_rosenbrock
from benchmarks.measuring import best_seconds, peak_bytes, time_call
from benchmarks.tabulating import RESULTS, Row, publish

GTOL = 1e-6
MAX_STEPS = 2000

Objective = Callable[[jax.Array], jax.Array]


class Case(NamedTuple):
    name: str
    fun: Objective
    starts: jax.Array


def lennard_jones(positions: jax.Array) -> jax.Array:
    is_self = jnp.eye(len(positions), dtype=bool)
    squared_distances = jnp.sum((positions[:, None] - positions[None]) ** 2, axis=-1)
    attraction = jnp.where(is_self, 0, 1 / jnp.where(is_self, 1, squared_distances) ** 3)
    return 2 * jnp.sum(attraction**2 - attraction)  # Each pair appears twice.


def himmelblau(x: jax.Array) -> jax.Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def cases() -> list[Case]:
    def box(count: int, shape: tuple[int, ...], half_width: float) -> jax.Array:
        corner = np.full(shape, half_width)
        return jaxtr.sample_starts(jax.random.key(0), count, -corner, corner, kind="uniform")

    return [
        Case("Rosenbrock, n = 2", chained_rosenbrock, box(4096, (2,), 2.0)),
        Case("Rosenbrock, n = 10", chained_rosenbrock, box(4096, (10,), 2.0)),
        Case("12 atoms", lennard_jones, box(256, (12, 3), 1.5)),
    ]


def optax_lbfgs(fun: Objective, x0: jax.Array) -> jax.Array:
    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def goes_on(carry: Any) -> jax.Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((jnp.abs(grad).max() > GTOL) & (count < MAX_STEPS))

    return jax.lax.while_loop(goes_on, step, (x0, optimiser.init(x0)))[0]


def optimistix_bfgs(fun: Objective, x0: jax.Array) -> jax.Array:
    """Stepped by hand, as it has no gradient test. Its own then fires only once x stops moving."""
    import equinox
    import optimistix

    def with_aux(x: jax.Array, args: None) -> tuple[jax.Array, None]:
        return fun(x), None

    solver = optimistix.BFGS(rtol=0.0, atol=float(jnp.finfo(x0.dtype).tiny))
    scalar = jax.ShapeDtypeStruct((), x0.dtype)
    first = solver.init(with_aux, x0, None, {}, scalar, None, frozenset())
    arrays, static = equinox.partition(first, equinox.is_array)

    def step(carry: Any) -> Any:
        x, arrays, count = carry
        state = equinox.combine(arrays, static)
        x, state, _ = solver.step(with_aux, x, None, {}, state, frozenset())
        return x, equinox.filter(state, equinox.is_array), count + 1

    def goes_on(carry: Any) -> jax.Array:
        _, state, count = carry
        can_move = ~state.terminate & (state.search_state.step_size > 0) & (count < MAX_STEPS)
        return (count == 0) | ((jnp.abs(state.f_info.grad).max() > GTOL) & can_move)

    return jax.lax.while_loop(goes_on, step, (x0, arrays, 0))[0]


def solvers(fun: Objective) -> dict[str, Callable[[jax.Array], jax.Array]]:
    """Each maps the starts to the final points."""

    def study(starts: jax.Array, **options: Any) -> jax.Array:
        return jaxtr.multistart(fun, starts, gtol=GTOL, max_steps=MAX_STEPS, **options).results.x

    found = {
        "multistart": study,
        "multistart, lbfgs": functools.partial(study, method="lbfgs"),
        "multistart under jit": jax.jit(study),
    }
    for name, peer in (("optax.lbfgs", optax_lbfgs), ("optimistix BFGS", optimistix_bfgs)):
        solve = functools.partial(peer, fun)
        found[f"{name}, vmap"] = jax.jit(jax.vmap(solve))
        found[f"{name}, lax.map"] = jax.jit(functools.partial(jax.lax.map, solve))
    return found


def share_converged(fun: Objective, x: jax.Array) -> float:
    """Judged afresh from the final points, and with NumPy, whose `max` never drops a NaN."""
    grad = np.asarray(jax.jit(jax.vmap(jax.grad(fun)))(x)).reshape(len(x), -1)
    return float(np.mean(np.abs(grad).max(axis=1) <= GTOL))


def compare(case: Case, allowance: float = 1.5) -> list[Row]:
    measured = {}
    for name, solve in solvers(case.fun).items():
        if hasattr(solve, "lower"):  # Spares the slow peers a run that would only compile them.
            solve = solve.lower(case.starts).compile()
        else:
            solve(case.starts)
        call = functools.partial(solve, case.starts)
        x, seconds = time_call(call)
        measured[name] = best_seconds(call, seconds, allowance), share_converged(case.fun, x)
    baseline = min(seconds for name, (seconds, _) in measured.items() if name.endswith("vmap"))
    return [
        {
            "Problem": case.name,
            "Starts": len(case.starts),
            "Solver": name,
            "Time, ms": 1e3 * seconds,
            "Converged, %": 100 * share,
            "Speed-up over the best vmap": baseline / seconds,
        }
        for name, (seconds, share) in measured.items()
    ]


def measure_many(count: int) -> Row:
    """Himmelblau's function. XLA's plan for the study under `jit` shows the solver's memory."""
    starts = jaxtr.sample_starts(jax.random.key(0), count, [-5, -5], [5, 5])
    jaxtr.multistart(himmelblau, starts)  # Compile, any second stage too.
    study, seconds = time_call(lambda: jaxtr.multistart(himmelblau, starts))
    minima, grouping_seconds = time_call(study.minima)
    program = jax.jit(lambda starts: jaxtr.multistart(himmelblau, starts)).lower(starts).compile()
    return {
        "Starts": count,
        "Time, s": seconds,
        "Converged, %": 100 * float(np.mean(study.results.success)),
        "Minima": len(minima),
        "Grouping into minima, s": grouping_seconds,
        "Solver's memory, kB": program.memory_analysis().temp_size_in_bytes / 1e3,
        "With starts and results, MB": peak_bytes(program) / 1e6,
    }


def costly(x: jax.Array) -> jax.Array:
    """Himmelblau's function, behind some tens of milliseconds of matrix products."""
    matrix = jnp.cos(x[0] * jnp.arange(500.0**2).reshape(500, 500) / 500**2) / 500
    for _ in range(4):
        matrix = jnp.tanh(matrix @ matrix)
    return himmelblau(x) + 1e-6 * matrix.mean()


def seconds_to_stop(solve: Callable[[], Any], after: float) -> float:
    """From Ctrl-C until the last thread has ended."""
    timer = threading.Timer(after, signal.raise_signal, [signal.SIGINT])
    began = time.perf_counter()
    timer.start()
    try:
        solve()
        timer.cancel()
        return np.nan
    except KeyboardInterrupt:
        for thread in threading.enumerate():
            if thread.name.startswith("jaxtr"):
                thread.join()
        return time.perf_counter() - began - after


def measure_long(case: Case, seconds: float = 2.0) -> Row:
    """The overshoot of `max_time`, the wait after Ctrl-C, and the cost of saving and printing."""
    solve = functools.partial(jaxtr.multistart, case.fun, case.starts)
    solve(max_time=seconds)  # Compile, any second stage too.
    short, taken = time_call(lambda: solve(max_time=seconds))
    started = int(np.sum(short.results.status != jaxtr.Status.NOT_STARTED))
    # A study that ends by itself within about ten seconds, or all of a million starts.
    some = case.starts if len(case.starts) >= 10**6 else case.starts[: 5 * started]
    plain, saving = [], []
    with tempfile.TemporaryDirectory() as folder:
        for number in range(3):
            path = os.path.join(folder, str(number))
            study, spent = time_call(lambda: jaxtr.multistart(case.fun, some))
            plain.append(spent)
            saved = functools.partial(jaxtr.multistart, case.fun, some, checkpoint=path)
            saving.append(time_call(saved)[1])
        size = os.path.getsize(path)
    repr(study)  # Compile.
    return {
        "Problem": case.name,
        f"Converged in {seconds:g} s": int(np.sum(short.results.success)),
        "Overshoot, s": taken - seconds,
        "Ctrl-C, s": seconds_to_stop(solve, seconds / 2),
        "Starts saved": len(some),
        "Time, s": min(plain),
        "Saving, %": 100 * (min(saving) / min(plain) - 1),
        "File, MB": size / 1e6,
        "Printing, s": time_call(lambda: repr(study))[1],
    }


def long_cases() -> list[Case]:
    plane = jaxtr.sample_starts(jax.random.key(0), 10**6, [-5, -5], [5, 5])
    atoms = jaxtr.sample_starts(jax.random.key(0), 4096, -1.8, np.full((38, 3), 1.8))
    return [
        Case("Himmelblau", himmelblau, plane),
        Case("38 atoms", lennard_jones, atoms),
        Case("Costly objective", costly, plane[:256]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["peers", "million", "long"], help="run one table")
    only = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    if only in (None, "peers"):
        print(f"float64, to max|g| <= {GTOL:g} in {MAX_STEPS} steps; compilation left out\n")
        publish([row for case in cases() for row in compare(case)], RESULTS / "multistart.csv")
    if only in (None, "million"):
        print("Himmelblau's function, float64, default settings\n")
        rows = [measure_many(count) for count in (10**4, 10**6)]
        publish(rows, RESULTS / "multistart_million.csv")
    if only in (None, "long"):
        print("float64, default settings; compilation left out\n")
        publish([measure_long(case) for case in long_cases()], RESULTS / "multistart_long.csv")


if __name__ == "__main__":
    main()
