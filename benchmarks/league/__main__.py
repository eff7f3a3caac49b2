"""Benchmark jaxtr beside optax, optimistix and SciPy. Runs already in the output are kept."""

import argparse
import functools
from collections.abc import Sequence
from pathlib import Path

from benchmarks.league.problems import HALVES, cutest_task, listings
from benchmarks.league.records import read_records, write_records
from benchmarks.league.report import write_report
from benchmarks.league.rules import Solver
from benchmarks.league.runner import run_league
from benchmarks.league.solvers import BY_NAME, PACKAGES, find_solvers
from benchmarks.league.summary import speed_ups
from benchmarks.tabulating import RESULTS, save_environment


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(argv)
    if options.set == "workloads":
        parser.error("The workloads are now part of `python -m benchmarks.models`.")
    try:
        found = {solver.name: solver for name in options.solvers for solver in find_solvers(name)}
        names = _select_problems(options)
    except (ValueError, ImportError, AttributeError) as error:
        parser.error(str(error))
    suffix = "" if options.perturb is None else f"-perturbed-{options.perturb}"
    # A sample has its own file, or its report would mix in the saved runs of the other problems.
    sample = "" if options.every == 1 else f"-every-{options.every}"
    path = options.output / f"cutest{suffix}{sample}.csv"
    if not options.report_only:
        solvers = list(found.values())
        if options.rerun:
            _forget(path, names, solvers)
        save_environment(path, PACKAGES)
        load = functools.partial(cutest_task, seed=options.perturb)
        run_league(names, load, solvers, path, is_timed=not options.untimed)
    if records := read_records(path):
        print(f"{write_report(path)}\n{speed_ups(records)}\nWrote {path.with_suffix('.md')}")
    else:
        print(f"No runs in {path}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.league", description=__doc__)
    parser.add_argument(
        "set", nargs="?", choices=["cutest", "workloads"], metavar="cutest", help="the only set"
    )
    parser.add_argument(
        "--solvers",
        nargs="+",
        default=["jaxtr.auto", "peers"],
        metavar="NAME",
        help=f"{', '.join(BY_NAME)}, peers, or module:NAME for a dict from label to jaxtr method "
        "(default: jaxtr.auto peers)",
    )
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="for instance ROSENBR")
    parser.add_argument(
        "--half", choices=HALVES, help="the even or the odd rows of the CUTEst list"
    )
    parser.add_argument(
        "--every", type=int, default=1, metavar="K", help="only every K-th problem of the list"
    )
    parser.add_argument("--perturb", type=int, metavar="SEED", help="perturb the starts")
    parser.add_argument("--output", type=Path, default=RESULTS / "league", metavar="DIR")
    parser.add_argument(
        "--untimed", action="store_true", help="for a busy machine: the report shows no times"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--rerun", action="store_true", help="redo the selected runs; keep the rest")
    mode.add_argument("--report-only", action="store_true", help="report on the saved runs")
    return parser


def _select_problems(options: argparse.Namespace) -> list[str]:
    if options.every < 1:
        raise ValueError(f"--every must be 1 or more, got {options.every}.")
    sample = list(listings().items())[:: options.every]
    names = [name for name, row in sample if options.half in (None, row.half)]
    wanted = set(options.problems or names)
    if unknown := wanted.difference(names):
        raise ValueError(f"Not among the selected problems: {', '.join(sorted(unknown))}.")
    return [name for name in names if name in wanted]


def _forget(path: Path, names: Sequence[str], solvers: Sequence[Solver]) -> None:
    selected = {(name, solver.name) for name in names for solver in solvers}
    write_records(path, [r for r in read_records(path) if (r.problem, r.solver) not in selected])


if __name__ == "__main__":
    main()
