"""Write the Markdown summary and the performance profiles beside a CSV of records."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.league.records import Record, read_records
from benchmarks.league.rules import DENSE_SIZE_LIMIT
from benchmarks.league.summary import by_solver, summarise_cutest
from jaxtr.report import performance_profile, plot_profile

_COSTS = {"time": "seconds", "work": "work"}
_TITLES = {"time": "Time", "work": "Evaluations plus Hessian-vector products"}


def environment_path(records_path: Path) -> Path:
    """Where a run notes its machine, so that a report made elsewhere still names the right one."""
    return records_path.with_name(f"{records_path.stem}-environment.txt")


def write_report(records_path: Path) -> str:
    """Report on every record in the CSV, and return the Markdown."""
    records = read_records(records_path)
    sections = [f"# Benchmark: {records_path.stem}"]
    if environment_path(records_path).exists():
        sections.append(environment_path(records_path).read_text(encoding="utf-8").strip())
    sections += [
        summarise_cutest(records),
        "## Performance profiles",
        "A problem that a solver did not run counts as a failure, as n > "
        f"{DENSE_SIZE_LIMIT} does for the dense solvers.",
    ]
    for label in _COSTS:
        image = records_path.with_name(f"{records_path.stem}-{label}.png")
        _draw_profile(records, label).savefig(image, dpi=130)
        sections.append(f"![{_TITLES[label]}]({image.name})")
    markdown = "\n\n".join(sections) + "\n"
    records_path.with_suffix(".md").write_text(markdown, encoding="utf-8")
    return markdown


def _draw_profile(records: Sequence[Record], label: str) -> Figure:
    problems = dict.fromkeys(record.problem for record in records)
    costs = {
        solver: [
            getattr(runs[name], _COSTS[label]) if name in runs and runs[name].solved else None
            for name in problems
        ]
        for solver, runs in by_solver(records).items()
    }
    figure = Figure(figsize=(7, 5.4), layout="constrained")
    ax = plot_profile(performance_profile(costs), ax=figure.subplots(), max_factor=256)
    ax.set_title(f"{_TITLES[label]}, {len(problems)} problems")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, fontsize="small")
    return figure
