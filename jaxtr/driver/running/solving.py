"""A whole solve, as all drivers run it."""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxtr.algebra.namespaces import TRACED
from jaxtr.constraints import solution
from jaxtr.constraints.constraint import is_constrained
from jaxtr.core.objective import Point
from jaxtr.core.result import History, Result, result_of
from jaxtr.core.state import State
from jaxtr.core.stepping.limits import Limits
from jaxtr.core.stepping.loop import Observer
from jaxtr.core.stepping.stages import Plan
from jaxtr.driver.compiling import modes
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Planned, Settings, planned
from jaxtr.driver.running import batching
from jaxtr.sensitivity import implicit
from jaxtr.stopping.resuming import findings

Carry = tuple[State, History | None]


class Run(NamedTuple):
    """Inside `jit`: a run that is ready to begin or to go on."""

    planned: Planned
    limits: Limits
    observers: Any
    observe: Observer

    @property
    def plan(self) -> Plan:
        return self.planned.plan

    def first_carry(self) -> Carry:
        state = self.plan.blank_state(self.planned.start())
        return state, self.observers.blank_history(state)

    def to_the_end(self) -> Result:
        state, history = self.first_carry()
        return self.result(*self.plan.to_the_end(state, self.limits, history, self.observe))

    def result(self, state: State, history: History | None) -> Result:
        """In the solver's own variables."""
        eps, box = self.planned.objective.eps, self.planned.box
        return result_of(TRACED, state, findings(state), eps, history, box)


def begin(problem: Problem, settings: Settings) -> Run:
    ready, limits = planned(problem, settings), implicit.detach(settings.limits).as_arrays()
    observe = settings.observers.observer(
        lambda state: ready.plan.goes_on(state, limits), ready.problem.whole_state
    )
    return Run(ready, limits, settings.observers, observe)


def solve(problem: Problem, settings: Settings) -> Result:
    """Inside `jit`: all stages and the verdict, as one program."""
    result = batching.members_in_turn(lambda *both: begin(*both).to_the_end(), problem, settings)
    return finished(result, problem, settings)


def finished(result: Result, problem: Problem, settings: Settings) -> Result:
    """The result in the user's shape, as a differentiable function of the problem and bounds."""
    problem = problem.packed(settings.method)
    objective, box = problem.objective(), problem.box(settings.bounds)
    unconverged = settings.differentiate_unconverged.content
    if is_constrained(objective):
        result = solution.finished(result, objective, box, unconverged, modes.found_anew)
        return problem.whole_result(result)
    point = Point(result.x, result.fun, result.grad, result.aux)
    x, fun, grad, aux = implicit.attach(objective, point, result.status, box, unconverged)
    return problem.whole_result(dataclasses.replace(result, x=x, fun=fun, grad=grad, aux=aux))


def strongly_typed(tree: Any) -> Any:
    """A program must return the very types that it takes, or the next call would compile again."""
    return jax.tree.map(lambda a: a.astype(a.dtype) if jax.typeof(a).weak_type else a, tree)
