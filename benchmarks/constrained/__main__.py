"""Count the constrained problems that each solver solves, or time the small ones."""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize

import jaxtr
from benchmarks.constrained import problems
from benchmarks.constrained.problems import FEASIBLE, STATIONARY, Problem
from benchmarks.measuring import best_seconds_in_turn
from benchmarks.tabulating import RESULTS, publish

_MOST_VARIABLES = 1000
_MOST_CONSTRAINTS = 1000  # With many more, one step of trust-constr takes minutes.
_PEER_OPTIONS = {"SLSQP": {"ftol": 1e-12}, "trust-constr": {"gtol": 1e-8, "xtol": 1e-12}}


def by_jaxtr(problem: Problem, start: Any, **limits: Any) -> jaxtr.Result:
    has_bounds = np.isfinite([problem.lower, problem.upper]).any()
    return jaxtr.minimize(
        problem.fun,
        start,
        bounds=(problem.lower, problem.upper) if has_bounds else None,
        constraints=jaxtr.Constraint(problem.constraints, 0, problem.ceilings),
        **limits,
    )


def by_scipy(
    method: str, problem: Problem, start: np.ndarray, at: Callable[..., Any], seconds: float
) -> Any:
    """All that it asks about one point comes from one call of compiled code."""
    latest = functools.lru_cache(1)(lambda key: at(np.frombuffer(key)))
    deadline = time.perf_counter() + seconds

    def entry(index: int, rows: Any = ...) -> Callable[[np.ndarray], Any]:
        return lambda x: latest(x.tobytes())[index][rows]

    def keep_time(*_: Any) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    kinds = {"eq": slice(problem.equalities), "ineq": slice(problem.equalities, None)}
    return optimize.minimize(
        entry(0),
        start,
        jac=entry(1),
        method=method,
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[
            {"type": kind, "fun": entry(2, rows), "jac": entry(3, rows)}
            for kind, rows in kinds.items()
            if problem.ceilings[rows].size
        ],
        callback=keep_time,
        options={"maxiter": 3000, **_PEER_OPTIONS[method]},
    )


def count_solved(chosen: list[Problem], solvers: list[str], seconds: float) -> list[dict[str, Any]]:
    runs: dict[tuple[str, str], list[tuple[bool, bool, int]]] = {}
    for problem in chosen:
        at = problems.derivatives(problem)
        for kind, start in {"standard": problem.start, "perturbed": problem.perturbed(0)}.items():
            for solver in solvers:
                try:
                    if solver == "jaxtr":
                        end = by_jaxtr(problem, start, max_time=seconds)
                    else:
                        end = by_scipy(solver, problem, start, at, seconds)
                except (ValueError, np.linalg.LinAlgError):  # SciPy refuses NaN and some shapes.
                    end = optimize.OptimizeResult(x=start, success=False, nfev=0, message="Raised")
                violation, slope = problems.errors(problem, np.asarray(end.x), at)
                is_solved = violation <= FEASIBLE and slope <= STATIONARY
                work = int(end.nfev + getattr(end, "nhev", 0))
                runs.setdefault((solver, kind), []).append((is_solved, bool(end.success), work))
                if not (is_solved and end.success):
                    figures = f"violation {violation:.0e}, slope {slope:.0e}, work {work}"
                    print(problem.name, kind, solver, figures, end.message[:50], flush=True)
        jax.clear_caches()
    return [
        {
            "Solver": solver,
            "Start": kind,
            "Problems": len(ends),
            "Solved": sum(solved for solved, _, _ in ends),
            "Successes not solved": sum(claimed and not solved for solved, claimed, _ in ends),
            "Median work": int(np.median([work for _, _, work in ends])),
        }
        for (solver, kind), ends in sorted(runs.items())
    ]


def time_solved(chosen: list[Problem], seconds: float) -> list[dict[str, Any]]:
    rows = []
    for problem in chosen:
        at, whole = problems.derivatives(problem), jax.jit(functools.partial(by_jaxtr, problem))
        calls = [
            functools.partial(whole, problem.start),
            functools.partial(by_scipy, "SLSQP", problem, problem.start, at, seconds),
        ]
        ends = [call() for call in calls]
        errors = [problems.errors(problem, np.asarray(end.x), at) for end in ends]
        is_solved = all(
            violation <= FEASIBLE and slope <= STATIONARY for violation, slope in errors
        )
        if is_solved and all(end.success for end in ends):
            ours, theirs = best_seconds_in_turn(calls, 10)
            rows.append(
                {"Problem": problem.name, "jaxtr, ms": 1e3 * ours, "SLSQP, ms": 1e3 * theirs}
            )
    means = {key: float(np.exp(np.mean(np.log([r[key] for r in rows])))) for key in [*rows[0]][1:]}
    return [*rows, {"Problem": "Geometric mean", **means}]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["classic", "all", "speed"])
    parser.add_argument("--every", type=int, default=1, help="Take every so-many-th problem.")
    parser.add_argument("--without", nargs="+", default=[], help="Problems to leave out.")
    parser.add_argument("--seconds", type=float, default=10, help="For each run.")
    parser.add_argument("--solvers", nargs="+", default=["jaxtr", *_PEER_OPTIONS])
    parser.add_argument("--output", type=Path, default=RESULTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    names = problems.names(classic=options.table != "all")[:: options.every]
    names = [name for name in names if name not in options.without]
    chosen = list(filter(None, (problems.load(name, _MOST_VARIABLES) for name in names)))
    chosen = [problem for problem in chosen if problem.count <= _MOST_CONSTRAINTS]
    if options.table == "speed":
        rows = time_solved(chosen, options.seconds)
    else:
        rows = count_solved(chosen, options.solvers, options.seconds)
    publish(rows, options.output / f"constrained_{options.table}.csv")


if __name__ == "__main__":
    main()
