"""Small solves under `vmap` on a CPU: one after another, so that none waits for the slowest.

A program that is exported from such a host keeps that order. To export a batch for an accelerator,
use `multistart` with a `batch_size`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Settings
from jaxtr.sensitivity.implicit import detach
from jaxtr.xla import lanes
from jaxtr.xla.programs import jaxprs

T = TypeVar("T")

_THREADS_PAY_FROM = 2**16  # Entries of an array. XLA shares the work on larger ones among threads.


def members_in_turn(
    solve: Callable[..., T], problem: Problem, settings: Settings, *others: Any
) -> T:
    """`solve(problem, settings, *others)`, hidden from differentiation."""
    if _has_effects(problem, settings):
        return solve(problem, settings, *others)
    # checkify does not look inside `mapped`, where the solver meets NaN and inf by design. It
    # checks the objective here, and without it this is dead code that is dropped.
    problem.function(*detach((problem.data, problem.x0)))
    return lanes.mapped(solve, _is_small(problem), *detach((problem, settings, *others)))


def _has_effects(problem: Problem, settings: Settings) -> bool:
    hooks, observers = settings.hooks, settings.observers
    if observers is not None and (observers.callback is not None or observers.progress):
        return True
    functions = [problem.function, *hooks.preconditioners, *filter(None, [hooks.stop])]
    return any(each.transient is not None or each.program.jaxpr.effects for each in functions)


def _is_small(problem: Problem) -> bool:
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return False
    equations = list(jaxprs.equations(problem.function.program.jaxpr))
    avals = [atom.aval for each in equations for atom in (*each.invars, *each.outvars)]
    return not any("callback" in each.primitive.name for each in equations) and all(
        isinstance(size := getattr(aval, "size", 0), int) and size < _THREADS_PAY_FROM
        for aval in avals
    )
