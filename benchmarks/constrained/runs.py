"""Runs that are judged and saved one by one, so that a long benchmark can be resumed."""

import csv
import multiprocessing
import signal
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.constrained import problems
from benchmarks.constrained.solvers import SOLVERS
from benchmarks.tabulating import parsed_cell

_SECONDS = 3  # For the steps of each run.
_SECONDS_IN_ALL = 30  # Of processor time, with compilation. One step of a peer can take minutes.


class Key(NamedTuple):
    problem: str
    solver: str
    start: str  # "standard" or "perturbed".


class End(NamedTuple):
    """The defaults are those of a run that raised or never returned."""

    violation: float = np.inf
    slope: float = np.inf
    success: int = 0
    work: int | None = None

    @property
    def is_solved(self) -> bool:
        return self.violation <= problems.FEASIBLE and self.slope <= problems.STATIONARY


def read(path: Path) -> dict[Key, End]:
    lines = list(csv.reader(path.read_text("utf-8").splitlines()))[1:] if path.exists() else []
    return {Key(*line[:3]): End(*map(parsed_cell, line[3:])) for line in lines}


def write(path: Path, ends: dict[Key, End]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        lines = [Key._fields + End._fields, *(key + ends[key] for key in sorted(ends))]
        csv.writer(file, lineterminator="\n").writerows(lines)


def complete(path: Path, wanted: list[Key]) -> dict[Key, End]:
    """Make the runs that the file lacks, in a process that is replaced if one of them hangs."""
    saved = read(path)
    while missing := [key for key in wanted if key not in saved]:
        worker = multiprocessing.get_context("spawn").Process(target=_make, args=(path, missing))
        worker.start()
        worker.join()
        saved = read(path)
        if missing[0] not in saved:
            raise RuntimeError(f"Could not begin {missing[0]}. The error is printed above.")
    return {key: saved[key] for key in wanted}


def _make(path: Path, keys: list[Key]) -> None:
    warnings.simplefilter("ignore")
    ends, problem = read(path), None
    for key in keys:
        if problem is None or problem.name != key.problem:
            jax.clear_caches()
            problem = problems.load(key.problem)
            at = problems.derivatives(problem)
            at(problem.start)
        start = problem.start if key.start == "standard" else problem.perturbed(0)
        write(path, {**ends, key: End()})
        signal.setitimer(signal.ITIMER_PROF, _SECONDS_IN_ALL)  # Its signal ends the process.
        try:
            found = SOLVERS[key.solver](problem, start, at, _SECONDS)
            x, work = np.asarray(found.x), int(found.nfev + getattr(found, "nhev", 0))
        except (ValueError, np.linalg.LinAlgError) as error:  # SciPy refuses NaN and some shapes.
            ends[key] = End()
            print(*key, "raised", error, flush=True)
            continue
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        errors = (float(f"{error:.3g}") for error in problems.errors(problem, x, at))
        ends[key] = End(*errors, int(found.success), work)
        write(path, ends)
        print(*key, ends[key], flush=True)
