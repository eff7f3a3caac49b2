"""Count the constrained problems that each solver solves, or time the small ones."""

import argparse
import functools
import importlib.util
import warnings
from pathlib import Path

import jax
import numpy as np

from benchmarks.constrained import problems, runs
from benchmarks.constrained.solvers import SOLVERS, by_jaxtr
from benchmarks.measuring import best_seconds_in_turn
from benchmarks.tabulating import RESULTS, Row, publish

_PACKAGES = {"IPOPT": "ipyopt", "slsqp-jax": "slsqp_jax"}  # Run only where they are installed.


def count_solved(ends: dict[runs.Key, runs.End]) -> list[Row]:
    groups: dict[tuple[str, str], list[runs.End]] = {}
    for key, end in ends.items():
        groups.setdefault((key.solver, key.start), []).append(end)
    return [
        {
            "Solver": solver,
            "Start": start,
            "Problems": len(group),
            "Solved": sum(end.is_solved for end in group),
            "Successes not solved": sum(end.success and not end.is_solved for end in group),
            "Solved without success": sum(end.is_solved and not end.success for end in group),
            "No answer": sum(end.work is None for end in group),
            "Median work": int(np.median([end.work or 0 for end in group if end.is_solved] or 0)),
        }
        for (solver, start), group in groups.items()
    ]


def time_solved(names: list[str]) -> list[Row]:
    ours, theirs = [], []
    for problem in map(problems.load, names):
        at, whole = problems.derivatives(problem), jax.jit(functools.partial(by_jaxtr, problem))
        calls = [
            functools.partial(whole, problem.start),
            functools.partial(SOLVERS["SLSQP"], problem, problem.start, at, 1),
        ]
        ends = [call() for call in calls]
        errors = [problems.errors(problem, np.asarray(end.x), at) for end in ends]
        if all(runs.End(*each).is_solved for each in errors) and all(end.success for end in ends):
            for times, seconds in zip((ours, theirs), best_seconds_in_turn(calls, 10), strict=True):
                times.append(1e3 * seconds)
    ratios = np.divide(theirs, ours)
    row = {"Problems": len(ours), "jaxtr, ms": _mean(ours), "SLSQP, ms": _mean(theirs)}
    return [{**row, "Times faster": _mean(ratios), "Least": ratios.min(), "Most": ratios.max()}]


def _mean(values: list[float] | np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(values))))


def main() -> None:
    installed = [s for s in SOLVERS if s not in _PACKAGES or importlib.util.find_spec(_PACKAGES[s])]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["classic", "all", "speed"])
    parser.add_argument("--every", type=int, default=1, help="Take every so-many-th problem.")
    parser.add_argument("--solvers", nargs="+", choices=installed, default=installed)
    parser.add_argument("--rerun", nargs="+", default=[], help="Solvers whose saved runs to drop.")
    parser.add_argument("--output", type=Path, default=RESULTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    names = problems.names(classic=options.table != "all")[:: options.every]
    if options.table == "speed":
        rows = time_solved(names)
    else:
        path = options.output / "constrained_runs.csv"
        runs.write(
            path, {k: v for k, v in runs.read(path).items() if k.solver not in options.rerun}
        )
        starts = ["standard", "perturbed"] if options.table == "classic" else ["standard"]
        keys = [runs.Key(n, s, start) for n in names for s in options.solvers for start in starts]
        rows = count_solved(runs.complete(path, keys))
    sample = "" if options.every == 1 else f"_every_{options.every}"
    publish(rows, options.output / f"constrained_{options.table}{sample}.csv")


if __name__ == "__main__":
    main()
