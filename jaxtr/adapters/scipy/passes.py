"""The loop with its evaluations made by Python, between `propose` and `update`.

The programs know nothing of the objective but its size.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.adapters.scipy import line
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective, Point
from jaxtr.core.part import part
from jaxtr.core.protocols import Step
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.core.stepping import loop
from jaxtr.core.stepping.limits import products_allowed
from jaxtr.driver.compiling import compiled
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Settings
from jaxtr.driver.running import plain, solving
from jaxtr.driver.running.solving import Carry, strongly_typed
from jaxtr.stopping import watching


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _GivenObjective(Objective):
    """Its input is the number of a `Line` for products."""

    def hessian_operator(self, x: Array) -> Callable[[Vector], Vector]:
        if self.second_order() is None:
            return super().hessian_operator(x)  # It raises.
        return lambda v: (line.ask(self.inputs[0], x.size, x, v[0]),)


@part
class HostProblem(Problem):
    """Its `function` is `Static`: whether a line gives products. `data[0]` is the line's number."""

    def objective(self) -> Objective:
        output = jax.ShapeDtypeStruct((), jnp.float64), None
        mode = "forward" if self.function.content else None

        # Only read, by parts that look for structure. It shows them a dense Hessian.
        def function(inputs: list[Array], x: Array) -> tuple[Array, None]:
            return jnp.sum(x) ** 2, None

        return _GivenObjective([self.data[0]], function, lambda: output, lambda: mode)


class Passes:
    """A run that is under way."""

    def __init__(self, problem: HostProblem, settings: Settings, products: line.Line) -> None:
        self._serve = products.serve if problem.function.content else lambda work: work()
        self._propose = compiled.prepared(_propose, problem, settings)
        self._update = compiled.prepared(_update, problem, settings)
        self._can_step = compiled.prepared(_can_step, problem, settings)
        self._carry, self._criteria = compiled.call(_begin, problem, settings)
        self.nit, self.can_step = 0, True

    def advance(self, evaluate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Make a pass. `evaluate` returns x, the gradient and the value, and so does this."""
        x, step = self._serve(lambda: self._propose(self._carry[0]))
        evaluation = evaluate(np.array(x))
        report, self._carry = self._serve(
            lambda: self._update(evaluation, step, donated=(self._carry,))
        )
        self.nit, self.can_step = np.asarray(report).tolist()
        return evaluation

    def judge(self, evaluate: Callable[[np.ndarray], np.ndarray], budget: int) -> None:
        """If a verdict is due, reach it."""

        def point_at(x: np.ndarray) -> tuple[Point, int]:
            evaluation = evaluate(x)
            return Point(x, evaluation[-1], evaluation[x.size : -1], None), 1

        state, history = jax.device_get(self._carry)
        if watching.is_due(state):
            self._carry = plain.judged(self._criteria, state, None, point_at, budget), history
            self.can_step = bool(self._can_step(self._carry[0]))

    def result(self) -> Result:
        return plain.result_on_host(self._criteria, *jax.device_get(self._carry))


def _begin(problem: Problem, settings: Settings) -> tuple[Carry, Any]:
    run = solving.begin(problem, settings)
    return strongly_typed(run.first_carry()), run.plan.test.criteria


def _can_step(problem: Problem, settings: Settings, state: State) -> Array:
    run = solving.begin(problem, settings)
    return run.plan.can_step(state, run.limits)


def _propose(problem: Problem, settings: Settings, state: State) -> tuple[Array, Step]:
    run = solving.begin(problem, settings)
    (task,) = run.plan.tasks
    return loop.propose(task, state, products_allowed(task, state, run.limits))


def _update(
    problem: Problem, settings: Settings, evaluation: Array, step: Step, carry: Carry
) -> tuple[Array, Carry]:
    run, (before, history) = solving.begin(problem, settings), carry
    x, grad = evaluation[:-1].reshape(2, -1)
    after, trial = loop.update(
        run.plan.tasks[0], before, step, Point(x, evaluation[-1], grad, None), 1
    )
    history, after = run.observe(history, before, after, trial, jnp.ones((), bool))
    report = jnp.stack([after.nit, run.plan.can_step(after, run.limits).astype(jnp.int32)])
    return report, strongly_typed((after, history))
