"""A whole solve, as all drivers run it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import Static
from jaxtr.core.objective import Point
from jaxtr.core.result import History, Result, result_of
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.limits import Limits
from jaxtr.core.stepping.loop import Observer
from jaxtr.core.stepping.stages import Plan
from jaxtr.driver.compiling import compiled
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Planned, Settings, planned
from jaxtr.driver.reading.bounds import start_inside
from jaxtr.driver.running import slices
from jaxtr.sensitivity import implicit
from jaxtr.xla.transformations import is_plain_call

Carry = tuple[State, History | None]

# Arrays on several devices need a second program for a second slice, so the first is long.
_FIRST_SLICE_IF_SHARDED = 2000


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
        x0 = start_inside(self.planned.box, self.planned.x0, self.plan.tasks[0].method)
        state = self.plan.blank_state(x0)
        return state, self.observers.blank_history(state)

    def to_the_end(self) -> Result:
        state, history = self.first_carry()
        state = self.plan.without_models(state)
        return self.result(*self.plan.iterate(state, self.limits, history, self.observe, None))

    def result(self, state: State, history: History | None) -> Result:
        """In the solver's own variables."""
        findings = self.plan.tasks[0].test.findings(state)
        return result_of(state, findings, self.planned.objective.eps, history)


def begin(problem: Problem, settings: Settings) -> Run:
    ready, limits = planned(problem, settings), implicit.detach(settings.limits).as_arrays()
    observe = settings.observers.observer(
        lambda state: ready.plan.goes_on(state, limits), ready.problem.whole_state
    )
    return Run(ready, limits, settings.observers, observe)


def finished(result: Result, problem: Problem, settings: Settings) -> Result:
    """The result in the user's shape, as a differentiable function of the problem and bounds."""
    point = Point(result.x, result.fun, result.grad, result.aux)
    box = problem.box(settings.bounds)
    unconverged = settings.differentiate_unconverged.content
    x, fun, grad, aux = implicit.attach(problem.objective(), point, result.status, box, unconverged)
    return problem.whole_result(dataclasses.replace(result, x=x, fun=fun, grad=grad, aux=aux))


def solve(
    problem: Problem, settings: Settings, max_time: float | None = None, progress: bool = False
) -> Result:
    """Outside `jit`: a whole solve.

    Under a transformation all stages form one program. A plain call runs in slices, and each stage
    is a program of its own, which is compiled when it is first reached.
    """
    if not is_plain_call():
        return thawed(compiled.call(_solve, problem, settings))
    problem = jax.tree.map(_on_device, problem)
    arrays = [leaf for leaf in jax.tree.leaves((problem, settings)) if isinstance(leaf, jax.Array)]
    is_sharded = any(len(leaf.sharding.device_set) > 1 for leaf in arrays)
    if not all(leaf.is_fully_addressable for leaf in arrays):
        # Each process has its own clock, and all must make the same calls.
        if max_time is not None:
            raise ValueError("max_time cannot span several processes. Use max_evaluations.")
        return thawed(compiled.call(_solve, problem, settings))
    # If some input is committed to a device, a slice returns its carry so, and must take it so.
    home = next((next(iter(leaf.devices())) for leaf in arrays if leaf.committed), None)
    carry: Any = None
    result: Any = None
    entered = None

    def advance(at: slices.Position, allowance: slices.Allowance) -> tuple[Array, State]:
        nonlocal carry, result, entered
        operands, result = (problem, settings, Static(at.stage)), None
        if at.stage != entered:
            carry = None if carry is None else (carry[0]._replace(model=None), carry[1])
            # Made apart from the loop, a new model would not be sharded as x is.
            if not is_sharded:
                carry = compiled.call(_enter, *operands, donated=carry)
                carry = carry if home is None else jax.device_put(carry, home)
        entered = at.stage
        report, result, carry = compiled.call(_slice, *operands, allowance, donated=(carry,))
        return report, carry[0]

    sizes, first = compiled.notes(problem, settings), _FIRST_SLICE_IF_SHARDED if is_sharded else 1
    slices.run(advance, slices.Position(0, 0, 0), sizes, max_time, progress, first)
    if jax.debug_nans.value and result.status == Status.NON_FINITE:
        problem.objective().evaluate(problem.selection.varied(result.x))  # JAX names the cause.
    return thawed(result)


def _on_device(leaf: Any) -> Any:
    """Large data are copied to the device once, not for each slice."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size > 1000 else leaf


def _solve(problem: Problem, settings: Settings) -> Result:
    return finished(begin(problem, settings).to_the_end(), problem, settings)


def _enter(problem: Problem, settings: Settings, stage: Static, carry: Any = None) -> Carry:
    return _entered(begin(problem, settings), stage.content, carry)


def _entered(run: Run, stage: int, carry: Carry | None) -> Carry:
    """The carry with the model of this stage, and of no other."""
    if carry is None:
        state, history = run.first_carry()
        carry = run.plan.without_models(state), history
    if carry[0].model is None:
        carry = run.plan.entered(stage, carry[0]), carry[1]
    return _strongly_typed(carry)


def _slice(
    problem: Problem, settings: Settings, stage: Static, allowance: slices.Allowance, donated: Any
) -> tuple[Array, Result, Carry]:
    run = begin(problem, settings)
    state, history = _entered(run, stage.content, *donated)
    limits = run.limits.for_slice(state, *allowance)
    state, history = run.plan.iterate_entered(stage.content, state, limits, history, run.observe)
    report = slices.position(run.plan.next_stage(state, run.limits), state)
    result = problem.whole_result(run.result(state, history))
    return report, result, _strongly_typed((state, history))


def _strongly_typed(carry: Carry) -> Carry:
    """A slice must return the very types that it takes, or the next would be compiled again."""
    return jax.tree.map(lambda a: jnp.asarray(a, a.dtype) if jax.typeof(a).weak_type else a, carry)


def thawed(result: Result) -> Result:
    """Outside `jit`: the result with the user's own leaves in place of `Static` ones."""
    if result.aux is None and layout.is_array(result.x):
        return result
    return dataclasses.replace(result, x=layout.thaw(result.x), aux=layout.thaw(result.aux))
