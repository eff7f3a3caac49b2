"""Make every run of an experiment, keeping a journal from which an interrupted one resumes."""

import csv
import itertools
import json
from collections.abc import Sequence
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.papers.cases import Case, Row, RunKey, key_of, published_by
from benchmarks.papers.experiment import Experiment
from benchmarks.papers.solving import Solver

_PUBLISHED_COLUMNS = ("ni", "nf", "ng", "f")


def run_experiment(experiment: Experiment, cases: Sequence[Case], results: Path) -> None:
    """Write the CSV file `results`, with the published counts beside ours."""
    journal = results.with_suffix(".partial")
    results.parent.mkdir(parents=True, exist_ok=True)
    done = _recover(journal)
    keys = [(case.problem, case.n, label) for case in cases for label in experiment.methods]
    bar = tqdm(initial=sum(key in done for key in keys), total=len(keys), unit="run")
    with bar, journal.open("a", encoding="utf-8") as file:
        for n in sorted({case.n for case in cases}):
            same_size = [case for case in cases if case.n == n]
            solver = Solver(experiment, same_size)
            for label, case in itertools.product(experiment.methods, same_size):
                if (key := (case.problem, n, label)) in done:
                    continue
                bar.set_postfix_str(f"{label} on {case.problem}, n = {n}")
                done[key] = solver.solve(case, label)
                print(json.dumps(done[key]), file=file, flush=True)
                bar.update()
            jax.clear_caches()  # Hundreds of compiled loops exhaust the memory maps.
    _write(results, [done[key] for key in keys], published_by(experiment.name))
    journal.unlink()


def _recover(journal: Path) -> dict[RunKey, Row]:
    """The runs in the journal. A last line that an interruption cut short is removed from it."""
    if not journal.exists():
        return {}
    whole_lines, newline, _ = journal.read_bytes().rpartition(b"\n")
    with journal.open("r+b") as file:
        file.truncate(len(whole_lines + newline))
    return {key_of(row): row for row in map(json.loads, whole_lines.splitlines())}


def beside_published(rows: list[Row], published: dict[RunKey, Row]) -> list[Row]:
    """The rows, with a `published_*` column for each quantity that the paper tabulates."""
    columns = [c for c in _PUBLISHED_COLUMNS if any(c in row for row in published.values())]
    return [
        row | {f"published_{c}": published.get(key_of(row), {}).get(c, "") for c in columns}
        for row in rows
    ]


def _write(path: Path, rows: list[Row], published: dict[RunKey, Row]) -> None:
    rows = beside_published(rows, published)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
