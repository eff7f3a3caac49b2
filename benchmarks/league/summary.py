"""Turn records into Markdown."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from benchmarks.league.problems import HALVES, listings
from benchmarks.league.records import Record, are_timed
from benchmarks.league.rules import (
    DENSE_BUDGET,
    DENSE_SIZE_LIMIT,
    GRADIENT_BUDGET,
    GTOL,
    MATRIX_FREE_BUDGET,
)
from benchmarks.league.scipy_solvers import TIME_CAP_SECONDS
from benchmarks.league.solvers import BY_NAME, PEERS
from benchmarks.tabulating import Row, markdown_table, rounded

Runs = dict[str, Record]  # One solver's, by problem.

_SAME_VALUE = 1e-5
_PEER_NAMES = {peer.name for peer in PEERS}
_RULES = f"""\
- Budgets: {GRADIENT_BUDGET.limit:,} evaluations for quasi-Newton methods; \
{MATRIX_FREE_BUDGET.limit:,} evaluations plus Hessian-vector products for matrix-free Newton \
methods; {DENSE_BUDGET.limit - 1:,} steps for dense ones. `jaxtr.auto` is held to the budget for \
the derivatives that it used. SciPy runs also end after {TIME_CAP_SECONDS:g} s.
- Peers keep their default settings, apart from tolerances and limits. SciPy gets one BLAS thread, \
as more would compete with XLA's.
- jaxtr takes the rule through `stop`, so like its peers it ends without looking for negative \
curvature.
- Dense solvers run only for n ≤ {DENSE_SIZE_LIMIT}.
- Work is evaluations plus Hessian-vector products; a dense Hessian counts as n products.
- Times leave out compilation (trace, lower and compile, from cleared caches). A short solved run \
takes the best of up to 20 warm repeats.
- Memory is XLA's plan for the compiled call. For SciPy it is an estimate: tracemalloc's peak over \
the first steps of an untimed run, plus XLA's plan for the derivatives."""


def by_solver(records: Sequence[Record]) -> dict[str, Runs]:
    """Group the records: jaxtr's presets, then other jaxtr methods, then the peers."""
    present = dict.fromkeys(record.solver for record in records)
    names = dict.fromkeys([*(name for name in BY_NAME if name in present), *present])
    return {
        name: {record.problem: record for record in records if record.solver == name}
        for name in sorted(names, key=lambda name: name in _PEER_NAMES)
    }


def geometric_mean_ratio(
    runs: Runs, baseline: Runs, cost: str, problems: Collection[str]
) -> tuple[float, int]:
    """Geometric mean of cost over the baseline's where both solve, and on how many problems."""
    ratios = [
        getattr(runs[name], cost) / getattr(baseline[name], cost)
        for name in problems
        if name in runs and name in baseline and runs[name].solved and baseline[name].solved
    ]
    return (statistics.geometric_mean(ratios) if ratios else math.nan), len(ratios)


def headline(records: Sequence[Record]) -> list[Row]:
    """A row for each solver. Ratios are to the first, over the problems that both solve."""
    solvers, lowest = by_solver(records), _lowest_values(records)
    baseline = next(iter(solvers.values()))
    small = [name for name, run in baseline.items() if run.n <= DENSE_SIZE_LIMIT]
    large = [name for name in baseline if name not in small]

    def row_of(solver: str, runs: Runs) -> Row:
        def ratio(cost: str, problems: Collection[str]) -> float | None:
            mean, count = geometric_mean_ratio(runs, baseline, cost, problems)
            return mean if count else None

        overview = _overview(solver, runs, lowest)
        counts = {
            "Solver": solver,
            "Solved": f"{sum(run.solved for run in runs.values())} of {len(runs)}",
            "At the lowest f": overview["Solved at the lowest f"],
        }
        if not are_timed(records):
            return counts | {"Relative work": ratio("work", baseline)}
        return counts | {
            "Relative time": ratio("seconds", baseline),
            f"Time, n ≤ {DENSE_SIZE_LIMIT}": ratio("seconds", small),
            f"Time, n > {DENSE_SIZE_LIMIT}": ratio("seconds", large),
            "Relative work": ratio("work", baseline),
            "Median compile, s": overview["Median compile, s"],
        }

    return [row_of(solver, runs) for solver, runs in solvers.items()]


def speed_ups(records: Sequence[Record]) -> str:
    """A line for each other solver: how many times faster the first is, where both solve."""
    if not are_timed(records):
        return ""
    (first, baseline), *others = by_solver(records).items()
    means = {name: geometric_mean_ratio(runs, baseline, "seconds", runs) for name, runs in others}
    return "".join(
        f"{first} is {rounded(mean)} times as fast as {name} (problems that both solve: {count}).\n"
        for name, (mean, count) in means.items()
        if count
    )


def summarise_cutest(records: Sequence[Record]) -> str:
    solvers = by_solver(records)
    baseline_name, baseline = next(iter(solvers.items()))
    sizes = {record.problem: record.n for record in records}
    groups = {
        "All": list(sizes),
        **{half.title(): [p for p in sizes if listings()[p].half == half] for half in HALVES},
        f"n ≤ {DENSE_SIZE_LIMIT}": [p for p, n in sizes.items() if n <= DENSE_SIZE_LIMIT],
        f"n > {DENSE_SIZE_LIMIT}": [p for p, n in sizes.items() if n > DENSE_SIZE_LIMIT],
    }

    def grouped(cell: Callable[[Runs, list[str]], str], rows: dict[str, Runs]) -> str:
        return markdown_table(
            [
                {"Solver": name, **{title: cell(runs, group) for title, group in groups.items()}}
                for name, runs in rows.items()
            ]
        )

    def solved_cell(runs: Runs, problems: list[str]) -> str:
        solved = [runs[name].solved for name in problems if name in runs]
        return f"{sum(solved)} of {len(solved)}" if solved else "-"

    def ratio_table(cost: str) -> str:
        def cell(runs: Runs, problems: list[str]) -> str:
            ratio, count = geometric_mean_ratio(runs, baseline, cost, problems)
            return f"{rounded(ratio)} ({count})" if count else "-"

        return grouped(cell, solvers)

    peer_records = [record for record in records if record.solver in _PEER_NAMES]
    # Solved records come last, and so replace unsolved ones.
    any_peer = {record.problem: record for record in sorted(peer_records, key=lambda r: r.solved)}
    lowest = _lowest_values(records)
    failures = [
        {
            "Problem": name,
            "n": run.n,
            "Ending": run.ending,
            "Largest gradient": run.max_abs_grad,
            "f": f"{run.value:.8g}",
            "Lowest f": f"{lowest[name]:.8g}",
            "Solved by": ", ".join(r.solver for r in records if r.problem == name and r.solved),
        }
        for name, run in baseline.items()
        if not run.solved
    ]
    ratio_note = f"Geometric mean, {baseline_name} = 1, on the problems (counted) that both solve."
    costs = {"Time": "seconds", "Work": "work"} if are_timed(records) else {"Work": "work"}
    return "\n\n".join(
        [
            "## Solved",
            f"Solved means max|g| ≤ {GTOL:g} within the budget, checked afterwards with NumPy.",
            grouped(solved_cell, solvers | ({"Any peer": any_peer} if any_peer else {})),
            *(
                f"## {title}\n\n{ratio_note}\n\n{ratio_table(cost)}"
                for title, cost in costs.items()
            ),
            "## Final values, compilation and memory",
            f"At the lowest f means within {_SAME_VALUE:g} × max(1, |f|) of the lowest value seen, "
            "here or in the problem list. Medians are over the problems that a solver ran.",
            markdown_table([_overview(name, runs, lowest) for name, runs in solvers.items()]),
            f"## Unsolved by {baseline_name}",
            markdown_table(failures) if failures else "None.",
            f"## Rules\n\n{_RULES}",
        ]
    )


def _lowest_values(records: Sequence[Record]) -> dict[str, float]:
    lowest = {name: listing.lowest_f_seen for name, listing in listings().items()}
    for record in records:
        if math.isfinite(record.value):
            lowest[record.problem] = min(lowest[record.problem], record.value)
    return lowest


def _overview(solver: str, runs: Runs, lowest: dict[str, float]) -> Row:
    def is_at_lowest(run: Record) -> bool:
        return run.value - lowest[run.problem] <= _SAME_VALUE * max(1, abs(run.value))

    def median(values: list[float]) -> float | None:
        known = [value for value in values if not math.isnan(value)]
        return float(statistics.median(known)) if known else None

    finished = [run for run in runs.values() if not run.ending.startswith("error")]
    solved = [run for run in finished if run.solved]
    large = [run for run in finished if run.n > DENSE_SIZE_LIMIT]
    endings = Counter(run.ending.partition(":")[0] for run in runs.values() if not run.solved)
    return {
        "Solver": solver,
        "Solved at the lowest f": sum(map(is_at_lowest, solved)),
        "Solved higher": sum(not is_at_lowest(run) for run in solved),
        "Unsolved": ", ".join(f"{count} {ending}" for ending, count in endings.most_common()) or 0,
        "Median evaluations if solved": median([run.nfev for run in solved]),
        "Median compile, s": median([run.compile_seconds for run in finished]),
        f"Median peak KiB, n > {DENSE_SIZE_LIMIT}": median([r.peak_bytes / 1024 for r in large]),
    }
