"""One run of a batch, in the stages that a scheduler puts together."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxtr.api import implicit, inputs, tracing
from jaxtr.api.batch.rows import Rows, SharedArgs
from jaxtr.api.bounds import as_box
from jaxtr.api.minimize import prepare
from jaxtr.core import jaxprs, loop
from jaxtr.core.layout import PyTree, Static
from jaxtr.core.objective import Objective, Point
from jaxtr.core.result import History, Result, final_point, final_status
from jaxtr.core.state import State


class Run(NamedTuple):
    """The arguments of `loop.iterate`."""

    task: loop.Task
    state: State
    last_step: Array
    history: History | None
    observe: Callable[..., Any]

    def result(self, state: State, history: History | None) -> Result:
        point = final_point(state, self.task.objective.eps)
        counts = (state.nit, state.nfev, state.njev, state.nhev)
        return Result(*point, final_status(state), *counts, history)


class Shared(NamedTuple):
    """What all runs have in common, ready to cross `jit`."""

    args: SharedArgs
    has_aux: Static
    settings: Any


@dataclasses.dataclass
class Problem:
    """Inside `jit`: the objective and settings, which make a run of any row."""

    fun: Callable[..., Any]
    shared: Shared

    def begin(self, row: Rows) -> Run:
        fixed = implicit.detach((*self._trace(row), self.shared.settings))
        task, x0, last_step, observers = prepare(*fixed)
        state = loop.blank_state(task, x0)
        return Run(task, state, last_step, *observers.start(state, last_step))

    def solve(self, row: Rows) -> Result:
        run = self.begin(row)
        return run.result(*loop.iterate(*run))

    def with_derivatives(self, row: Rows, result: Result) -> Result:
        """The result as a differentiable function of the objective's inputs and the bounds."""
        objective, x0 = self._trace(row)
        box = as_box(self.shared.settings[-1], x0)
        point = Point(result.x, result.fun, result.grad, result.aux)
        x, fun, grad, aux = implicit.attach(objective, point, result.status, box)
        return dataclasses.replace(result, x=x, fun=fun, grad=grad, aux=aux)

    def _trace(self, row: Rows) -> tuple[Objective, PyTree]:
        x0, args = inputs.traced_parameters(row.x0), self.shared.args.joined(row)
        return tracing.trace(self.fun, x0, args, self.shared.has_aux.content), x0


def calls_host(jaxpr: Any) -> bool:
    return any("callback" in equation.primitive.name for equation in jaxprs.equations(jaxpr))


def first_row(rows: Rows) -> Rows:
    return jax.tree.map(lambda leaf: leaf[0], rows)
