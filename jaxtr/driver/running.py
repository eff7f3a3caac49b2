"""The stages of a solve that all drivers share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core import loop
from jaxtr.core.objective import Objective, Point
from jaxtr.core.result import History, Result, final_point, final_status
from jaxtr.core.state import State
from jaxtr.driver import inputs
from jaxtr.driver.bounds import as_box, start_inside
from jaxtr.driver.observers import Observers
from jaxtr.sensitivity import implicit
from jaxtr.stopping.check import Stopping


class Settings(NamedTuple):
    """The keywords that the drivers share, checked and ready to cross `jit`."""

    method: Any
    test: Stopping
    max_steps: Any
    observers: Any
    bounds: Any  # From `bounds.operand`.


def options(
    method: Any,
    gtol: Any,
    stop: Any,
    max_steps: Any,
    history: Any,
    callback: Any,
    progress: Any,
    bounds: Any,
) -> Settings:
    return Settings(
        inputs.method_operand(method),
        inputs.stopping(gtol, stop),
        inputs.step_limit(max_steps),
        Observers.checked(history, callback, progress),
        bounds,
    )


class Run(NamedTuple):
    """A run that is about to begin: the arguments of `loop.iterate`."""

    task: loop.Task
    state: State
    last_step: Array
    history: History | None
    observe: Callable[..., Any]

    def finish(self) -> Result:
        return self.result(*loop.iterate(*self))

    def result(self, state: State, history: History | None) -> Result:
        point = final_point(state, self.task.objective.eps)
        counts = (state.nit, state.nfev, state.njev, state.nhev)
        return Result(*point, final_status(state), *counts, history)


def begin(objective: Objective, x0: PyTree, settings: Settings) -> Run:
    """Inside `jit`: the run, hidden from differentiation."""
    objective, x0, settings = implicit.detach((objective, x0, settings))
    task = inputs.task(objective, x0, settings.method, settings.test)
    task = task._replace(box=as_box(settings.bounds, x0))
    state = loop.blank_state(task, start_inside(task.box, x0, task.method))
    last_step = inputs.traced_step_limit(settings.max_steps)
    return Run(task, state, last_step, *settings.observers.start(state, last_step))


def with_derivatives(
    result: Result, objective: Objective, x0: PyTree, settings: Settings
) -> Result:
    """The result as a differentiable function of the objective's inputs and the bounds."""
    point = Point(result.x, result.fun, result.grad, result.aux)
    x, fun, grad, aux = implicit.attach(
        objective, point, result.status, as_box(settings.bounds, x0)
    )
    return dataclasses.replace(result, x=x, fun=fun, grad=grad, aux=aux)


def solve(objective: Objective, x0: PyTree, settings: Settings) -> Result:
    """Inside `jit`: a whole solve."""
    return with_derivatives(begin(objective, x0, settings).finish(), objective, x0, settings)


def thawed(result: Result) -> Result:
    """Outside `jit`: the result with the user's own leaves in place of `Static` ones."""
    if result.aux is None and layout.is_array(result.x):
        return result
    return dataclasses.replace(result, x=layout.thaw(result.x), aux=layout.thaw(result.aux))
