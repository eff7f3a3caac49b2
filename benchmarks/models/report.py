"""Turn records into a CSV and a Markdown report."""

import csv
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.league.problems import HALVES
from benchmarks.league.solvers import PACKAGES
from benchmarks.models import counting, timing
from benchmarks.models.catalogue import MODELS
from benchmarks.models.records import Record
from benchmarks.models.solving import OPTAX, SCIPY, WORK_LIMIT
from benchmarks.tabulating import (
    Row,
    captioned,
    markdown_table,
    parsed_cell,
    rounded,
    save_environment,
    saved_environment,
)

# So stiff that the peers do not finish it, which leaves nothing to compare with.
NOT_SUMMARISED = "trend"

Runs = dict[str, Record]  # One solver's, by model.


class Measure(NamedTuple):
    title: str
    row_title: str  # In the table of all measures.
    baseline: str | None  # The solver that counts as 1.
    method: str


MEASURES = {
    "work": Measure(
        "Work to come close to the minimum",
        "Work to come close",
        SCIPY,
        "Evaluations plus twice the Hessian-vector products, from the first start until "
        f"f ≤ f* + τ(f₀ − f*). τ is {counting.TOLERANCES['float64']:g}, or "
        f"{counting.TOLERANCES['float32']:g} in float32. f* is the lowest value that the peers "
        "reach, with no tolerance, in the basin where SciPy ends; SciPy's Newton methods refine it "
        "if L-BFGS-B does not finish. For a model with no exact end, f* is the loss after "
        f"{counting.REFERENCE_EVALUATIONS} evaluations of {OPTAX}. A solver that ends in a lower "
        "basin is held to the bottom of that basin, as SciPy finds it from there. One that ends in "
        f"a higher basin, stops early or needs more than {WORK_LIMIT:,} has a miss.",
    ),
    "end": Measure(
        "Work to the end",
        "Work to the solver's own end",
        SCIPY,
        "All the work of `jaxtr.minimize(f, x0)` with no tolerance or limit given, and of SciPy "
        f"with `ftol=0, gtol=0` (at most {WORK_LIMIT:,}). The JAX peers run until they stop "
        f"moving, or for {counting.PATIENCE} times SciPy's work, kept between "
        f"{counting.LEAST_LIMIT:,} and {WORK_LIMIT:,}; at that limit their figure is a lower "
        "bound. Models with no exact end are left out.",
    ),
    "basins": Measure(
        f"Good ends from {counting.STARTS} starts",
        "Good ends",
        None,
        "The good minimum is the one that SciPy reaches from the parameters that generated the "
        "data, or for a mixture from the labelled classes. An end is good if its f is within "
        f"{counting.SAME_MINIMUM:g} × max(1, |f|) of that minimum's, on either side. jaxtr runs "
        f"under its own stop test; the peers have no tolerance and {counting.LEAST_LIMIT:,} "
        "evaluations.",
    ),
    "first": Measure(
        "Seconds for the first call",
        "Time of the first call",
        OPTAX,
        "Tracing, compiling and solving, once, in a new process for each model and solver. "
        "Imports, building the model and starting JAX's backend are not timed. jaxtr runs under "
        f"its own stop test (for {counting.REFERENCE_EVALUATIONS} steps on a model with no exact "
        "end), and the peers until max|g| ≤ gtol. A run that ends otherwise still counts, with "
        "its ending noted.",
    ),
    "compiled": Measure(
        "Seconds once compiled",
        "Time once compiled",
        OPTAX,
        "Every solver stops at max|g| ≤ gtol, which NumPy checks afterwards. The time is the best "
        f"of {timing.LEAST_ROUNDS} to {timing.MOST_ROUNDS} runs, taken in turn. A solver that "
        f"stops early, or needs more work than {WORK_LIMIT:,}, has a miss.",
    ),
}
_PREAMBLE = (
    "SciPy gets a compiled `value_and_grad` and one BLAS thread; its own arithmetic is always "
    "float64. float32 models run with x64 off. A summary covers the models on which neither the "
    f"solver nor the baseline has a miss, and names the others. `{NOT_SUMMARISED}` is shown but "
    "left out of the summaries."
)


def write_results(records: Sequence[Record], folder: Path, stem: str) -> str:
    """Write `stem`.csv and `stem`.md, and return the Markdown."""
    path = folder / f"{stem}.csv"
    save_environment(path, PACKAGES)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([Record._fields, *records])
    table = captioned(headline(records), saved_environment(path))
    sections = ["# Benchmark: models", table, _PREAMBLE]
    for key, measure in MEASURES.items():
        if solvers := _by_solver(records, key):
            sections += [f"## {measure.title}", measure.method]
            if measure.baseline:
                sections.append(f"Ratios, with {measure.baseline} = 1:")
            sections += [_summary(solvers, measure.baseline), _by_model(key, solvers)]
    sizes = {record.model: record.n for record in records}
    sections += ["## The models", markdown_table([_describe(*entry) for entry in sizes.items()])]
    markdown = "\n\n".join(sections) + "\n"
    (folder / f"{stem}.md").write_text(markdown, encoding="utf-8")
    return markdown


def read(path: Path) -> list[Record]:
    """The records that `write_results` wrote."""
    parsers = Record.__annotations__ | {
        "figure": parsed_cell,
        "is_miss": lambda text: text == "True",
    }
    with path.open(newline="", encoding="utf-8") as file:
        return [
            Record(**{field: parsers[field](text) for field, text in row.items()})
            for row in csv.DictReader(file)
        ]


def headline(records: Sequence[Record]) -> list[Row]:
    """The manual's table: a row for each measure, and a column for each solver."""
    names = dict.fromkeys(record.solver for record in records)
    rows = []
    for key, measure in MEASURES.items():
        if solvers := _by_solver(records, key):
            cells = {name: _headline_cell(key, name, solvers) for name in names}
            rows.append({"Measure": measure.row_title, **cells})
    return rows


def _headline_cell(key: str, solver: str, solvers: dict[str, Runs]) -> str | None:
    baseline = MEASURES[key].baseline
    if solver not in solvers:
        return None
    if baseline is None:
        return _summarise_good_ends(solvers[solver])["Good ends"]
    if (key, solver) == ("end", OPTAX):
        return "has no stop test"
    runs = {name: run for name, run in solvers[solver].items() if name != NOT_SUMMARISED}
    ratios = [ratio for name in runs if (ratio := _ratio(runs[name], solvers[baseline][name]))]
    cells = []
    if solver == baseline:
        cells.append("1")
    elif ratios:
        cells.append(f"{rounded(statistics.geometric_mean(ratios))} ({rounded(max(ratios))})")
    if misses := sum(run.is_miss for run in runs.values()):
        cells.append(f"{misses} unsolved")
    return ", ".join(cells) or None


def _by_solver(records: Sequence[Record], key: str) -> dict[str, Runs]:
    solvers: dict[str, Runs] = {}
    for record in records:
        if record.measure == key:
            solvers.setdefault(record.solver, {})[record.model] = record
    return solvers


def summarise_ratios(runs: Runs, baseline: Runs) -> Row:
    """Geometric means and the worst of a solver's figures over the baseline's."""
    names = [name for name in runs if name != NOT_SUMMARISED]
    ratios = {name: ratio for name in names if (ratio := _ratio(runs[name], baseline[name]))}
    groups = {"Geometric mean": list(ratios.values())} | {
        f"{half.title()} half": [ratios[name] for name in ratios if MODELS[name].half == half]
        for half in HALVES
    }
    worst = max(ratios, key=ratios.__getitem__, default=None)
    return {
        **{
            title: statistics.geometric_mean(group) if group else None
            for title, group in groups.items()
        },
        "Worst": worst and f"{rounded(ratios[worst])} ({worst})",
        "Models compared": f"{len(ratios)} of {len(names)}",
        "Misses": ", ".join(name for name in names if runs[name].is_miss) or "none",
    }


def _summarise_good_ends(runs: Runs) -> Row:
    def total(halves: Sequence[str]) -> str:
        counts = [run.figure for name, run in runs.items() if MODELS[name].half in halves]
        return f"{sum(counts)} of {counting.STARTS * len(counts)}"

    worst = min(runs.values(), key=lambda run: run.figure)
    return {
        "Good ends": total(HALVES),
        **{f"{half.title()} half": total([half]) for half in HALVES},
        "Worst": f"{worst.figure} ({worst.model})",
    }


def _summary(solvers: dict[str, Runs], baseline: str | None) -> str:
    def cells(runs: Runs) -> Row:
        return summarise_ratios(runs, solvers[baseline]) if baseline else _summarise_good_ends(runs)

    return markdown_table([{"Solver": name, **cells(runs)} for name, runs in solvers.items()])


def _by_model(key: str, solvers: dict[str, Runs]) -> str:
    baseline = solvers.get(MEASURES[key].baseline, {})

    def cell(run: Record | None) -> str | None:
        if run is None:
            return None
        if run.is_miss:
            return f"miss: {run.note}"
        text = f"{run.figure:,}" if isinstance(run.figure, int) else rounded(run.figure)
        other = baseline.get(run.model, run)
        if other is not run and (ratio := _ratio(run, other)):
            text += f" ({rounded(ratio)}×)"
        return f"{text}, {run.note}" if run.note else text

    rows = []
    for name in dict.fromkeys(name for runs in solvers.values() for name in runs):
        gtol = {"gtol": baseline[name].threshold} if MEASURES[key].baseline == OPTAX else {}
        cells = {solver: cell(runs.get(name)) for solver, runs in solvers.items()}
        rows.append({"Model": name, **gtol, **cells})
    return markdown_table(rows)


def _ratio(run: Record, baseline: Record) -> float | None:
    return None if run.is_miss or baseline.is_miss else run.figure / baseline.figure


def _describe(name: str, size: int) -> Row:
    builder = MODELS[name]
    return {
        "Model": name,
        "Variables": size,
        "Precision": builder.dtype,
        "Kind": builder.kind,
        "Half": builder.half,
        "What it is": builder.define.__doc__,
    }
