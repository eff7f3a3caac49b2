"""The one-call driver."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtr.api import compiled, implicit, inputs, tracing
from jaxtr.api.bounds import as_box, operand, start_inside
from jaxtr.api.observers import Observers
from jaxtr.core import layout, loop
from jaxtr.core.layout import PyTree, Static
from jaxtr.core.objective import Objective
from jaxtr.core.result import Result, final_point, final_status
from jaxtr.core.state import State
from jaxtr.core.stopping import Stopping
from jaxtr.core.vectors import Scalar


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    gtol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
    max_steps: Any = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    history: int = 0,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Find a local minimiser of `fun(x, *args)`.

    The solve is compiled on the first call and reused. It works under `jit`, `vmap` and `scan`, and
    its `x`, `fun` and `aux` can be differentiated with respect to `args` and closed-over values.
    Numerical trouble gives a status and the best point seen, never an exception.

    Args:
        fun: A JAX function that returns a real scalar.
        x0: The start: an array, a number, a list of numbers or a pytree.
        args: Further arguments. Arrays are traced; anything else is static.
        method: A preset's name, or a method object from `jaxtr.methods` or `jaxtr.TrustRegion`.
        has_aux: Whether `fun` returns a pair (value, aux).
        gtol: Stop at max|g| ≤ gtol. By default x is refined as far as its dtype reasonably allows,
            whatever the units of f and x.
        stop: A JAX function of the `State` that replaces the stop test; True means converged.
        max_steps: The most trial steps, 20,000 by default.
        bounds: (lower, upper), each a number, None or a pytree like x0. `fun` is never evaluated
            outside them, and the stop test judges the projected gradient.
        history: How many trials to record in `Result.history`.
        callback: A Python function, called with the `State` after each accepted step. To stop the
            run, it returns True or raises StopIteration.
        progress: Whether to show a progress bar; needs tqdm.

    Example:
        >>> import jaxtr
        >>> result = jaxtr.minimize(lambda x: ((x - 3.0) ** 2).sum(), [0.0, 1.0])
        >>> bool(result.success), [round(entry, 3) for entry in result.x.tolist()]
        (True, [3.0, 3.0])
    """
    x0 = inputs.parameters(x0)
    result = compiled.call(
        _minimize,
        fun,
        x0,
        inputs.arguments(args),
        Static(bool(has_aux)),
        options(method, gtol, stop, max_steps, history, callback, progress, operand(bounds, x0)),
    )
    return thawed(result)


def options(
    method: Any,
    gtol: Any,
    stop: Any,
    max_steps: Any,
    history: Any,
    callback: Any,
    progress: Any,
    bounds: Any = None,
) -> tuple[Any, Stopping, Any, Observers, Any]:
    """The keywords that the drivers share, ready to cross `jit`; `bounds` from `bounds.operand`."""
    return (
        inputs.method_operand(method),
        inputs.stopping(gtol, stop),
        inputs.step_limit(max_steps),
        Observers.checked(history, callback, progress),
        bounds,
    )


def thawed(result: Result) -> Result:
    if result.aux is None and layout.is_array(result.x):
        return result
    return dataclasses.replace(result, x=layout.thaw(result.x), aux=layout.thaw(result.aux))


def _minimize(fun: Any, x0: PyTree, args: PyTree, has_aux: Static, settings: Any) -> Result:
    x0 = inputs.traced_parameters(x0)
    return solve(tracing.trace(fun, x0, args, has_aux.content), x0, settings)


def solve(objective: Objective, x0: PyTree, settings: Any) -> Result:
    """Inside `jit`: run the loop undifferentiated, then give the solution its derivatives."""
    box = as_box(settings[-1], x0)
    task, x0, last_step, observers = prepare(*implicit.detach((objective, x0, settings)))
    state = loop.blank_state(task, x0)
    state, history = loop.iterate(task, state, last_step, *observers.start(state, last_step))
    status = final_status(state)
    point = implicit.attach(objective, final_point(state, objective.eps), status, box)
    return Result(*point, status, state.nit, state.nfev, state.njev, state.nhev, history)


def prepare(
    objective: Objective, x0: PyTree, settings: Any
) -> tuple[loop.Task, PyTree, Any, Observers]:
    """Inside `jit`: the task, the start, the step limit and the observers."""
    method, test, max_steps, observers, bounds = settings
    task = inputs.task(objective, x0, method, test)._replace(box=as_box(bounds, x0))
    x0 = start_inside(task.box, x0, task.method)
    return task, x0, inputs.traced_step_limit(max_steps), observers
