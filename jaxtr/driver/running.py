"""A whole solve, as all drivers run it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.core.loop import Observer
from jaxtr.core.objective import Objective, Point
from jaxtr.core.result import History, Result, result_of
from jaxtr.core.stages import Plan
from jaxtr.core.state import State
from jaxtr.driver import inputs
from jaxtr.driver.bounds import as_box, start_inside
from jaxtr.driver.observers import Observers
from jaxtr.sensitivity import implicit
from jaxtr.stopping.combined import Stopping
from jaxtr.xla.transformations import is_plain_call


class Settings(NamedTuple):
    """The keywords that the drivers share, checked and ready to cross `jit`."""

    method: Any
    test: Stopping
    max_steps: Any
    observers: Any
    bounds: Any  # From `bounds.operand`.


def options(method: Any, test: Stopping, max_steps: Any, bounds: Any, *watch: Any) -> Settings:
    """`watch` is `history`, `callback` and `progress`."""
    method = inputs.method_operand(method)
    return Settings(method, test, inputs.step_limit(max_steps), Observers.checked(*watch), bounds)


class Run(NamedTuple):
    """A run that is about to begin: a plan, and the arguments of its `iterate`."""

    plan: Plan
    state: State
    last_step: Array
    history: History | None
    observe: Observer

    def iterate(self, only: int | None = None) -> tuple[State, History | None]:
        state = self.state._replace(model=None) if self.plan.until else self.state
        return self.plan.iterate(state, *self[2:], only)

    def result(self, state: State, history: History | None) -> Result:
        return result_of(state, self.plan.tasks[0].objective.eps, history)


def begin(objective: Objective, x0: PyTree, settings: Settings) -> Run:
    """Inside `jit`: the run, hidden from differentiation."""
    objective, x0, settings = implicit.detach((objective, x0, settings))
    box, last_step = as_box(settings.bounds, x0), inputs.traced_step_limit(settings.max_steps)
    stages = inputs.settled(settings.method, objective, x0, box)
    plan = inputs.plan(objective, x0, stages, settings.test, box)
    state = plan.blank_state(start_inside(box, x0, stages[0]))
    watching = settings.observers.start(state, lambda state: plan.goes_on(state, last_step))
    return Run(plan, state, last_step, *watching)


def with_derivatives(
    result: Result, objective: Objective, x0: PyTree, settings: Settings
) -> Result:
    """The result as a differentiable function of the objective's inputs and the bounds."""
    point = Point(result.x, result.fun, result.grad, result.aux)
    x, fun, grad, aux = implicit.attach(
        objective, point, result.status, as_box(settings.bounds, x0)
    )
    return dataclasses.replace(result, x=x, fun=fun, grad=grad, aux=aux)


def solve(compiled_work: Callable[..., Any], settings: Settings) -> Result:
    """Outside `jit`: a whole solve. `compiled_work` supplies the first two arguments of `work`.

    Under a transformation all stages form one program. In a plain call each is a program of its
    own, which is compiled when it is first reached.
    """
    result, paused, stage = compiled_work(settings, Static(0 if is_plain_call() else None), None)
    while stage is not None and int(stage) >= 0:
        carry = (paused, result.history)
        result, paused, stage = compiled_work(settings, Static(int(stage)), carry)
    return thawed(result)


def work(
    objective: Objective, x0: PyTree, settings: Settings, only: Static, carry: Any
) -> tuple[Result, State | None, Array | None]:
    """Inside `jit`: the result so far and, if more may follow, the state and the next stage."""
    run = begin(objective, x0, settings)
    if carry is not None:
        run = run._replace(state=carry[0], history=carry[1])
    state, history = run.iterate(only.content)
    result = with_derivatives(run.result(state, history), objective, x0, settings)
    if only.content is None or not run.plan.until:
        return result, None, None
    return result, state, run.plan.next_stage(state, run.last_step)


def thawed(result: Result) -> Result:
    """Outside `jit`: the result with the user's own leaves in place of `Static` ones."""
    if result.aux is None and layout.is_array(result.x):
        return result
    return dataclasses.replace(result, x=layout.thaw(result.x), aux=layout.thaw(result.aux))
