"""The measures in seconds: the first call in a new process, and a call once compiled."""

import functools
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp

from benchmarks.measuring import best_seconds_in_turn, time_call
from benchmarks.models.catalogue import MODELS, Kind, Model
from benchmarks.models.counting import REFERENCE_EVALUATIONS
from benchmarks.models.records import Record, record_of
from benchmarks.models.solving import (
    PEERS,
    SCIPY,
    Bench,
    End,
    Rule,
    call_jaxtr,
    conditions_for,
    solve_in_jax,
)

GTOLS = {"float32": 1e-2, "float64": 1e-5}
# Where the gradient's own scale makes the usual figure unreachable, or too easy.
OWN_GTOLS = {"mlp": 1e-3, "phase_retrieval": 1e-4, "pinn": 1e-1}
LEAST_ROUNDS, MOST_ROUNDS = 3, 20
_SECONDS_FOR_ROUNDS = 0.5


def gradient_rule(model: Model) -> Rule:
    return Rule(gtol=OWN_GTOLS.get(model.name, GTOLS[model.dtype]))


def seconds_once_compiled(bench: Bench, solvers: Sequence[str]) -> list[Record]:
    rule = gradient_rule(bench.model)
    calls = {solver: bench.prepare(solver, rule) for solver in solvers}
    ends, seconds = {}, {}
    for solver, call in calls.items():
        outcome, seconds[solver] = time_call(call)
        ends[solver] = bench.judge(outcome, rule)
    if reached := [solver for solver in solvers if ends[solver].status == "reached"]:
        affordable = int(_SECONDS_FOR_ROUNDS / sum(seconds[solver] for solver in reached))
        rounds = min(max(affordable, LEAST_ROUNDS), MOST_ROUNDS)
        best = best_seconds_in_turn([calls[solver] for solver in reached], rounds)
        seconds |= zip(reached, best, strict=True)
    return [
        record_of(
            "compiled",
            bench.model,
            solver,
            end,
            seconds[solver],
            is_miss=solver not in reached,
            note="" if solver in reached else end.status,
            threshold=rule.gtol,
        )
        for solver, end in ends.items()
    ]


def new_processes(count: int) -> ProcessPoolExecutor:
    """Workers forked from a process that has done the imports and nothing else."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "optimistix"])
    return ProcessPoolExecutor(count, context)


def seconds_for_first_call(model: Model, solver: str) -> Record:
    with new_processes(1) as pool:
        return pool.submit(_first_call, model.name, solver).result()


def _first_call(name: str, solver: str) -> Record:
    import optimistix  # noqa: F401  In case the preload failed, which it does silently.

    jax.config.update("jax_enable_compilation_cache", False)
    model = MODELS[name]()
    rule = gradient_rule(model)
    with conditions_for(model):
        x0 = jax.block_until_ready(jax.device_put(model.parameters(model.x0)))
        jax.jit(jnp.sin)(model.x0).block_until_ready()  # Starts the backend and its compiler.
        if solver not in PEERS:
            bound = {"max_steps": REFERENCE_EVALUATIONS} if model.kind is Kind.NO_END else {}
            result, seconds = time_call(lambda: call_jaxtr(solver, model, x0, **bound))
            end = End.of_result(result)
            note = "" if result.success else end.status
            return record_of("first", model, solver, end, seconds, note=note)
        bench = Bench(model)
        if solver == SCIPY:
            outcome, seconds = time_call(lambda: bench.prepare(solver, rule)())
        else:
            solve = jax.jit(functools.partial(solve_in_jax, solver, model, rule=rule))
            outcome, seconds = time_call(lambda: solve(x0))
        end = bench.judge(outcome, rule)
    note = "" if end.status == "reached" else end.status
    return record_of("first", model, solver, end, seconds, note=note, threshold=rule.gtol)
