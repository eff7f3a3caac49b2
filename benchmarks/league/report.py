"""Write the Markdown summary and the performance profiles beside a CSV of records."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.league.records import Record, are_timed, read_records
from benchmarks.league.rules import DENSE_SIZE_LIMIT
from benchmarks.league.summary import by_solver, headline, summarise_cutest
from benchmarks.tabulating import captioned, saved_environment
from jaxtr.report import performance_profile, plot_profile

_COSTS = {"time": "seconds", "work": "work"}
_TITLES = {"time": "Time", "work": "Evaluations plus Hessian-vector products"}


def write_report(records_path: Path) -> str:
    """Report on every record in the CSV, and return the Markdown."""
    records = read_records(records_path)
    sections = [
        f"# Benchmark: {records_path.stem}",
        captioned(headline(records), saved_environment(records_path)),
        summarise_cutest(records),
        "## Performance profiles",
        "Each panel compares solvers that all ran on all of its problems. The dense solvers run "
        f"only for n ≤ {DENSE_SIZE_LIMIT}.",
    ]
    for label in _COSTS:
        image = records_path.with_name(f"{records_path.stem}-{label}.png")
        if label == "time" and not are_timed(records):
            image.unlink(missing_ok=True)
            continue
        draw_profiles(records, label).savefig(image, dpi=110)
        sections.append(f"![{_TITLES[label]}]({image.name})")
    markdown = "\n\n".join(sections) + "\n"
    records_path.with_suffix(".md").write_text(markdown, encoding="utf-8")
    return markdown


def manual_entry(records_path: Path) -> str:
    """The report's first table, its profile of times or else of work, and a link to the rest."""
    stem = f"../../benchmarks/results/league/{records_path.stem}"
    records = read_records(records_path)
    label = "time" if are_timed(records) else "work"
    table = captioned(headline(records), saved_environment(records_path))
    return (
        f"{table}\n\n"
        f"![Performance profiles of the {label}]({stem}-{label}.png)\n\n"
        f"[The full report]({stem}.md) adds memory, the two halves of the list and every failure."
    )


def draw_profiles(records: Sequence[Record], label: str) -> Figure:
    """One panel for all the problems, and one for those that every solver ran, if they differ."""
    solvers = by_solver(records)
    problems = list(dict.fromkeys(record.problem for record in records))
    shared = [name for name in problems if all(name in runs for runs in solvers.values())]
    complete = [solver for solver, runs in solvers.items() if len(runs) == len(problems)]
    panels = [(f"all {len(problems)} problems", problems, complete)] if complete else []
    if shared and shared != problems:
        # The same solvers come first, so that each keeps its colour.
        everyone = list(dict.fromkeys([*complete, *solvers]))
        panels.append((f"the {len(shared)} that every solver ran", shared, everyone))

    figure = Figure(figsize=(5.6 * max(len(panels), 1), 5.6), layout="constrained")
    figure.suptitle(_TITLES[label])
    for column, (title, names, entrants) in enumerate(panels, start=1):
        costs = {solver: [_cost(solvers[solver][n], label) for n in names] for solver in entrants}
        ax = figure.add_subplot(1, len(panels), column)
        plot_profile(performance_profile(costs), ax=ax, max_factor=256).set_title(f"On {title}")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), fontsize="small", frameon=False)
    return figure


def _cost(run: Record, label: str) -> float | None:
    return getattr(run, _COSTS[label]) if run.solved else None
