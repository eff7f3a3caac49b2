"""`auto` beside SciPy's L-BFGS-B on sif2jax's bounded problems with up to 10,000 variables.

Run `python -m benchmarks.bounded`. It resumes; delete the CSV file to start again.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import jaxtr
from benchmarks.league.records import Record, read_records, write_records
from benchmarks.league.rules import GRADIENT_BUDGET, GTOL
from benchmarks.league.scipy_solvers import TIME_CAP_SECONDS
from benchmarks.league.summary import by_solver, geometric_mean_ratio
from benchmarks.measuring import best_seconds, compile_cold, time_call
from benchmarks.tabulating import RESULTS, Row, captioned, save_environment, saved_environment

LARGEST = 10_000
BUDGET = GRADIENT_BUDGET.limit  # For jaxtr, Hessian-vector products count against it too.
OURS, PEER = "jaxtr.auto", "scipy.L-BFGS-B"


def projected_gradient(x: Any, grad: Any, lower: Any, upper: Any) -> Any:
    """max|P(x − g) − x|, in a form that a large x does not round to zero."""
    return abs(grad.clip(x - upper, x - lower)).max()


def jaxtr_run(fun: Any, x0: np.ndarray, box: tuple[Any, Any]) -> Callable[[], tuple[Any, ...]]:
    def solve(x0: jax.Array, box: tuple[Any, Any]) -> tuple[Any, ...]:
        def stop(state: jaxtr.State) -> jax.Array:
            done = projected_gradient(state.x, state.grad, *box) <= GTOL
            return done | (state.nfev + state.nhev >= BUDGET)

        result = jaxtr.minimize(fun, x0, bounds=box, stop=stop)
        return result.x, result.nfev, result.nhev

    operands = jax.tree.map(jnp.asarray, (x0, box))
    compiled, _ = compile_cold(solve, *operands)
    return lambda: compiled(*operands)


def scipy_run(both: Any, x0: np.ndarray, box: tuple[Any, Any]) -> Callable[[], tuple[Any, ...]]:
    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = both(x)
        return float(np.asarray(value)), np.asarray(grad)

    def run() -> tuple[Any, ...]:
        deadline = time.perf_counter() + TIME_CAP_SECONDS

        def watch(intermediate_result: Any) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        options = {"gtol": GTOL, "ftol": 0.0, "maxfun": BUDGET, "maxiter": BUDGET}
        result = scipy.optimize.minimize(
            value_and_grad,
            x0,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*box),
            callback=watch,
            options=options,
        )
        return result.x, result.nfev, 0

    return run


def measure(problem: Any) -> list[Record]:
    box = tuple(np.asarray(side, float) for side in problem.bounds)
    x0, args = np.asarray(problem.y0, float).clip(*box), problem.args

    def fun(x: jax.Array) -> jax.Array:
        return problem.objective(x, args)

    both, _ = compile_cold(jax.value_and_grad(fun), x0)
    records = []
    for solver, run in ((OURS, jaxtr_run(fun, x0, box)), (PEER, scipy_run(both, x0, box))):
        with threadpool_limits(1, user_api="blas"):
            (x, nfev, nhev), seconds = time_call(run)
            x, (value, grad) = np.asarray(x), jax.device_get(both(x))
            measure = float(projected_gradient(x, grad, *box))
            solved = np.isfinite(value) and measure <= GTOL and nfev + nhev <= BUDGET
            seconds = best_seconds(run, seconds, allowance=0.1) if solved else seconds
        ending = "solved" if solved else "unsolved"
        counts = {"nfev": int(nfev), "nhev": int(nhev), "seconds": seconds}
        records.append(Record(problem.name, x0.size, solver, ending, value, measure, **counts))
    return records


def summarise(records: list[Record]) -> list[Row]:
    runs, rows = by_solver(records), []
    for label, low, high in (("All", 0, LARGEST), ("n ≤ 30", 0, 30), ("n > 30", 31, LARGEST)):
        names = [name for name, run in runs[OURS].items() if low <= run.n <= high]
        ratio, _ = geometric_mean_ratio(runs[PEER], runs[OURS], "seconds", names)
        pairs = [(runs[OURS][name], runs[PEER][name]) for name in names]
        shared = [(a, b) for a, b in pairs if a.solved and b.solved]
        gaps = [(a.value - b.value) / max(1, abs(b.value)) for a, b in shared]
        speed_ups = [b.seconds / a.seconds for a, b in shared]
        rows.append(
            {
                "Problems": f"{label} ({len(names)})",
                "jaxtr solves": sum(a.solved for a, _ in pairs),
                "L-BFGS-B solves": sum(b.solved for _, b in pairs),
                "Speed-up, geometric mean": ratio,
                "Speed-up, median": statistics.median(speed_ups) if shared else None,
                "jaxtr ends lower": sum(gap < -1e-5 for gap in gaps),
                "jaxtr ends higher": sum(gap > 1e-5 for gap in gaps),
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=RESULTS / "bounded.csv")
    parser.add_argument("--half", type=int, choices=(0, 1), help="every other problem")
    options = parser.parse_args()
    import sif2jax  # Slow to import, and turns x64 on.

    found = {p.name: p for p in sif2jax.bounded_minimisation_problems if p.y0.size <= LARGEST}
    names = sorted(found) if options.half is None else sorted(found)[options.half :: 2]
    records = read_records(options.output)
    missing = [name for name in names if name not in {r.problem for r in records}]
    for name in tqdm(missing):
        records += measure(found[name])
        write_records(options.output, records)
        save_environment(options.output, ("jaxtr", "jax", "scipy"))
    print(captioned(summarise(records), saved_environment(options.output)))


if __name__ == "__main__":
    main()
