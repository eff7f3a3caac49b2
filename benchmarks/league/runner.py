"""Run solvers on tasks, and judge their answers independently."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.league.records import Record, read_records, write_records
from benchmarks.league.rules import DENSE_SIZE_LIMIT, Solver, Task
from benchmarks.league.scipy_solvers import derivatives_of
from benchmarks.measuring import best_seconds, time_call


def run_league(
    names: Sequence[str],
    load: Callable[[str], Task],
    solvers: Sequence[Solver],
    path: Path,
    is_timed: bool = True,
) -> list[Record]:
    """Make the runs that the CSV at `path` lacks, and return all its records."""
    records = read_records(path)
    sizes = {record.problem: record.n for record in records}
    done = {(record.problem, record.solver) for record in records}
    progress = tqdm(names, desc=path.stem, unit="problem")
    for name in progress:
        load_once = functools.cache(functools.partial(load, name))
        for solver in solvers:
            if (name, solver.name) in done:
                continue
            if solver.is_dense and (sizes.get(name) or load_once().size) > DENSE_SIZE_LIMIT:
                continue
            progress.set_postfix_str(f"{name} {solver.name}")
            task = load_once()
            try:
                record = measure(solver, task, is_timed)
            except (
                Exception
            ) as error:  # One solver's crash is a result, and must not lose the rest.
                reason = f"error: {type(error).__name__}: {error}".splitlines()[0]
                progress.write(f"{name} {solver.name}: {reason}")
                record = Record(name, task.size, solver.name, reason)
            records.append(record)
            write_records(path, records)
    return records


def measure(solver: Solver, task: Task, is_timed: bool = True) -> Record:
    """Compile, run, judge and time one solve. Only solved runs are repeated for a better time."""
    # float32 runs as it does for most users, with x64 off.
    with jax.enable_x64(task.dtype == np.float64):
        prepared = solver.prepare(task)
        with threadpool_limits(prepared.blas_threads, user_api="blas"):
            outcome, seconds = time_call(prepared.run)
            nfev, njev, nhev, nit = np.asarray(outcome.counts).tolist()
            value, max_abs_grad = _evaluate(task, outcome.x)
            budget_left = solver.budget_for(task, nhev, nit).left(nfev, nhev)
            ending = _judge(task, value, max_abs_grad, budget_left, bool(outcome.timed_out))
            if ending == "solved" and is_timed:
                seconds = best_seconds(prepared.run, seconds, task.repeat_seconds)
    return Record(
        task.name,
        task.size,
        solver.name,
        ending,
        value,
        max_abs_grad,
        target=math.nan if task.target is None else task.target,
        nfev=nfev,
        njev=njev,
        nhev=nhev,
        nit=nit,
        seconds=seconds if is_timed else math.nan,
        compile_seconds=prepared.compile_seconds if is_timed else math.nan,
        peak_bytes=prepared.peak_bytes,
        memory_source=prepared.memory_source,
    )


def _evaluate(task: Task, x: Any) -> tuple[float, float]:
    """Value and max|g| at x. NumPy takes the maximum, because XLA's can drop NaN."""
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]).astype(task.dtype)
    if not np.isfinite(flat).all():
        return math.nan, math.nan
    value_and_grad, _ = derivatives_of(task).compiled("jac")
    value, grad = value_and_grad(flat, task.args)
    return float(value), float(np.abs(np.asarray(grad)).max())


def _judge(task: Task, value: float, max_abs_grad: float, budget_left: int, timed_out: bool) -> str:
    if not (math.isfinite(value) and math.isfinite(max_abs_grad)):
        return "non-finite"
    if budget_left >= 0 and _meets_rule(task, value, max_abs_grad):
        return "solved"
    if budget_left <= 0:
        return "budget"
    return "time cap" if timed_out else "stopped short"


def _meets_rule(task: Task, value: float, max_abs_grad: float) -> bool:
    if task.target is None:
        return max_abs_grad <= task.gtol
    # The solver's own copy of the loss may add its terms in another order.
    return value <= task.target + 8 * float(np.finfo(task.dtype).eps) * abs(task.target)
