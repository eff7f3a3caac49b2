"""The loop cut open at its evaluation, so that Python can evaluate the objective between passes.

One compiled call takes f and g at the point that the last call proposed, finishes that pass, and
makes the next pass's proposal. The programs know nothing of the objective but its size.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.adapters.scipy import line
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective, Point
from jaxtr.core.part import part
from jaxtr.core.protocols import Proposal
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.driver.compiling import compiled
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Settings
from jaxtr.driver.running import solving


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _GivenObjective(Objective):
    """Its inputs are the number of a `Line` for products, a gradient and a value."""

    def evaluate(self, x: Array) -> Point:
        return Point(x, self.inputs[2], self.inputs[1], None)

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

        inputs = [self.data[0], self.x0, self.x0[0]]
        return _GivenObjective(inputs, function, lambda: output, lambda: mode)


class _Carry(NamedTuple):
    state: State
    history: Any
    proposal: Proposal


class Passes:
    """A run that is under way. While it `goes_on`, it waits for an evaluation of `x`."""

    def __init__(self, problem: HostProblem, settings: Settings, products: line.Line) -> None:
        self._operands = problem, settings
        self._call = products.serve if problem.function.content else lambda work, *a: work(*a)
        report, carry = self._call(compiled.call, _begin, problem, settings)
        self._carry = jax.tree.leaves(carry)
        self._structure: Any = jax.tree.structure(carry)
        # `compiled.call` would look the program up for each pass, which takes longer than the pass.
        fixed, structure = jax.tree.flatten(self._operands)
        jitted = jax.jit(functools.partial(_pass, structure, self._structure), donate_argnums=2)
        self._pass = compiled.notes(problem, settings).setdefault("pass", jitted)
        self._fixed = jax.device_put(fixed)
        self._read(report)

    def advance(self, evaluation: np.ndarray) -> None:
        """`evaluation` holds x, the gradient and the value."""
        # The state holds inf where no value has been seen, and NaN is the objective's to return.
        with jax.debug_nans(False), jax.debug_infs(False):
            report, self._carry = self._call(self._pass, self._fixed, evaluation, self._carry)
        self._read(report)

    def result(self) -> Result:
        carry = self._structure.unflatten(self._carry)
        return jax.device_get(compiled.call(_result, *self._operands, carry))

    def _read(self, report: Array) -> None:
        numbers = np.asarray(report)
        self.x, self.nit, self.goes_on = numbers[:-2], int(numbers[-2]), bool(numbers[-1])


def _begin(problem: Problem, settings: Settings) -> tuple[Array, _Carry]:
    run = solving.begin(problem, settings)
    return _with_proposal(run, *run.first_carry())


def _pass(
    operands: Any, carried: Any, fixed: list[Array], evaluation: Array, carry: list[Array]
) -> tuple[Array, list[Array]]:
    run = solving.begin(*operands.unflatten(fixed))
    before, history, proposal = carried.unflatten(carry)
    (x, grad), objective = evaluation[:-1].reshape(2, -1), run.planned.objective
    given = dataclasses.replace(objective, inputs=[objective.inputs[0], grad, evaluation[-1]])
    after, trial = _advance(run, before, given, lambda *_: proposal._replace(x=(x,)))
    history, after = run.observe(history, before, after, trial, jnp.ones((), bool))
    report, following = _with_proposal(run, after, history)
    return report, jax.tree.leaves(following)


def _result(problem: Problem, settings: Settings, carry: _Carry) -> Result:
    return solving.begin(problem, settings).result(carry.state, carry.history)


class _Proposed(Exception):
    """Ends the tracing of a pass, and holds its proposal."""


def _with_proposal(run: solving.Run, state: State, history: Any) -> tuple[Array, _Carry]:
    """The next point, `nit` and whether the run goes on, as one array; and the carry."""

    def interrupt(*arguments: Any) -> Proposal:
        raise _Proposed(run.plan.tasks[0].test.propose(*arguments))

    goes_on, box = run.plan.goes_on(state, run.limits), run.planned.box
    # With no radius, a run that has ended spends no products on a step.
    ready = state._replace(radius=jnp.where(goes_on, state.radius, 0))
    try:
        _advance(run, ready, run.planned.objective, interrupt)
    except _Proposed as proposed:
        (proposal,) = proposed.args
    (x,) = proposal.x if box is None else box.project(proposal.x, (state.x,))
    report = jnp.concatenate([x, jnp.stack([state.nit.astype(float), goes_on.astype(float)])])
    # A weak type in the first carry would have the pass compiled a second time.
    carry = _Carry(state, history, proposal)
    return report, jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)


def _advance(run: solving.Run, state: State, objective: Objective, propose: Any) -> Any:
    (task,) = run.plan.tasks
    task = task._replace(objective=objective, test=_Proposing(task.test, propose))  # type: ignore[arg-type]
    return run.plan._replace(tasks=(task,)).advance(0, state, run.limits)


@dataclasses.dataclass(frozen=True)
class _Proposing:
    """A stop test with another `propose`."""

    test: Any
    propose: Callable[..., Proposal]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.test, name)
