"""A solve whose objective JAX can differentiate, compiled as a whole."""

from typing import Any

import jax
from jax import Array

from jaxtr.adapters.scipy.line import Line
from jaxtr.adapters.scipy.options import Request
from jaxtr.adapters.scipy.watcher import Watcher
from jaxtr.constraints.constraint import is_constrained
from jaxtr.constraints.lagrangian import augmented
from jaxtr.core.objective import Point
from jaxtr.core.result import Result
from jaxtr.driver.compiling import compiled, tracing
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Settings, with_hooks
from jaxtr.driver.reading import arguments, constraints, inputs
from jaxtr.driver.reading.selection import Selection
from jaxtr.driver.running import plain


def attempt(request: Request) -> tuple[tracing.Traced | None, int]:
    """The traced objective, or None if it is not JAX's; and how often `fun` was called."""
    calls = 0

    def scalar(x: Array, *args: Any) -> Any:
        nonlocal calls
        calls += 1
        value = request.fun(x, *args)
        # A function that returns a penalty for any exception would pass for a constant.
        if not isinstance(value, jax.core.Tracer):
            raise TypeError("fun did not compute its value with JAX.")
        return value.reshape(())

    try:
        args, subject_to = arguments.read(request.args), constraints.read(request.constraints)
        traced = tracing.problem(scalar, request.x0, Selection({}), args, False, subject_to)
        compiled.shapes(_evaluate, traced.problem)
    except Exception:  # NumPy code fails in many ways. A mistake in it is raised by the next call.
        return None, calls
    return traced, calls


def _evaluate(problem: Problem) -> Point:
    objective, x = problem.objective(), problem.start()
    return (augmented(objective, x) if is_constrained(objective) else objective).evaluate(x)


def solve(request: Request, method: Any, traced: tracing.Traced) -> Result:
    def run(callback_line: Any) -> Result:
        operand, watcher = inputs.method_operand(method), Watcher(callback_line)
        settings = Settings(operand, request.test, request.limits, request.box, watcher)
        result = plain.solve(traced.problem, with_hooks(settings, traced), request.max_time)
        return jax.device_get(result)

    if (report := request.report) is None:
        return run(None)
    with Line(lambda _, x, value: report(x, value[0])) as line:
        return line.serve(run, line.number)
