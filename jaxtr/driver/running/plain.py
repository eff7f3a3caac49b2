"""A solve as it is called from Python, which compiles as little as it can.

A plain call runs in slices. Each stage is a program of its own, compiled when it is first reached,
and the verdict runs in NumPy.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.namespaces import ON_HOST
from jaxtr.algebra.vectors import Vector
from jaxtr.constraints import rounds
from jaxtr.core.objective import Point
from jaxtr.core.result import Result, result_of
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.limits import UNLIMITED
from jaxtr.driver.compiling import compiled
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Settings
from jaxtr.driver.running import slices, solving
from jaxtr.driver.running.slices import Allowance, Position
from jaxtr.driver.running.solving import Carry, begin, strongly_typed
from jaxtr.stopping import watching
from jaxtr.stopping.choice import Criteria
from jaxtr.stopping.resuming import findings
from jaxtr.xla.transformations import is_plain_call

# From so many variables, NumPy's passes over them take longer than compiling the verdict does.
_TRACED_VERDICT_FROM = 2**19
# Arrays on several devices need a second program for a second slice, so the first is long.
_FIRST_SLICE_IF_SHARDED = 2000
_ONE_PASS = Allowance(1, UNLIMITED)


@jax.transfer_guard("allow")  # Counts and the verdict's vectors cross on purpose.
def solve(
    problem: Problem, settings: Settings, max_time: float | None = None, progress: bool = False
) -> Result:
    """Under a transformation, this is one program."""
    if not is_plain_call() or slices.spans_processes((problem, settings), max_time):
        return thawed(compiled.call(solving.solve, problem, settings))
    problem = jax.tree.map(_on_device, problem)
    arrays = [leaf for leaf in jax.tree.leaves((problem, settings)) if isinstance(leaf, jax.Array)]
    is_sharded = any(len(leaf.sharding.device_set) > 1 for leaf in arrays)
    is_large = sum(leaf.size for leaf in layout.variables(problem.x0)) >= _TRACED_VERDICT_FROM
    # If some input is committed to a device, a slice returns its carry so, and must take it so.
    home = next((next(iter(leaf.devices())) for leaf in arrays if leaf.committed), None)
    run = (_OnDevices if is_sharded or is_large else _JudgedOnHost)(problem, settings, home)
    run.enters_apart = not is_sharded  # Made apart, a new model would not be sharded as x is.

    sizes, first = compiled.notes(problem, settings), _FIRST_SLICE_IF_SHARDED if is_sharded else 1
    slices.run(run.advance, Position(0, 0, 0), sizes, max_time, progress, first)
    result = run.result()
    if jax.debug_nans.value and result.status == Status.NON_FINITE:
        problem.objective().evaluate(problem.selection.varied(result.x))  # JAX names the cause.
    return thawed(result)


class _OnDevices:
    """A run whose slices include the verdict."""

    def __init__(self, problem: Problem, settings: Settings, home: Any) -> None:
        self.operands, self.home, self.enters_apart = (problem, settings), home, True
        self.carry: Any = None
        self.stage: int | None = None

    def advance(self, at: Position, allowance: Allowance) -> tuple[Position, State]:
        self.enter(at.stage)
        program = compiled.prepared(_slice_and_judge, *self.operands, Static(at.stage))
        report, self.carry = program(allowance, donated=(self.carry,))
        return slices.read(report), self.carry[0]

    def enter(self, stage: int) -> None:
        if stage != self.stage and self.carry is not None:
            state, history = self.carry
            self.carry = state._replace(model=(None,) * len(state.model)), history
        if stage != self.stage and self.enters_apart:
            program = compiled.prepared(_enter, *self.operands, Static(stage))
            self.carry, self.known = self.placed(program(donated=(self.carry,)))
        self.stage = stage

    def placed(self, tree: Any) -> Any:
        return tree if self.home is None else jax.device_put(tree, self.home)

    def result(self) -> Result:
        state, history = self.carry
        return compiled.prepared(_result, *self.operands)(state._replace(model=None), history)


class _JudgedOnHost(_OnDevices):
    def __init__(self, problem: Problem, settings: Settings, home: Any) -> None:
        super().__init__(problem, settings, home)
        self.programs = [compiled.prepared(_slice, problem, settings, Static(0))]
        self.scratch: Any = None

    def advance(self, at: Position, allowance: Allowance) -> tuple[Position, State]:
        self.enter(at.stage)
        if at.stage == len(self.programs):
            self.programs.append(compiled.prepared(_slice, *self.operands, Static(at.stage)))
        report, units, self.carry = self.programs[at.stage](allowance, donated=(self.carry,))
        at, (state, history) = slices.read(report), self.carry
        if at.stage < 0 or not watching.is_due(_on_host(state, "status", "check")):
            return at, state
        budget = min(int(self.operands[1].limits.work) - at.work, allowance.cut_after)
        state = _on_host(state, *_READ_BY_THE_VERDICT)
        state = judged(self.known[0], state, units, self.evaluate_at(state), budget)
        self.carry = self.placed((state, history))
        stage = 0 if state.stage is None else int(state.stage.number)
        if state.stage is not None and state.stage.last != stage:
            self.stage = None  # Entering the stage again gives it a new model.
        goes_on = state.status == Status.RUNNING
        return Position(stage if goes_on else -1, int(state.nfev + state.nhev), at.steps), state

    def evaluate_at(self, state: State) -> Any:
        """The loop's own program evaluates a point, as a probe in a run that is thrown away."""
        never = np.array(np.inf, state.value.dtype)
        flags: dict[str, Any] = {"starting": np.False_, "at_target": np.True_}
        course = state.progress._replace(**flags)
        check = state.check._replace(is_due=np.False_)
        counts = dict.fromkeys(("steps", "nit", "nfev", "nhev"), np.int32(0))

        def evaluate(x: PyTree) -> tuple[Point, Any]:
            if self.scratch is None:
                enter = compiled.prepared(_enter, *self.operands, Static(0))
                self.scratch = enter(donated=(None,))[0]
            scratch, history = self.scratch
            scratch = scratch._replace(
                progress=course._replace(target=layout.to_vector(x)),
                check=check,
                best=scratch.best._replace(f=never),
                status=np.int32(Status.RUNNING),
                stage=scratch.stage and scratch.stage._replace(number=np.int32(0)),
                **counts,
            )
            *_, self.scratch = self.programs[0](
                _ONE_PASS, donated=(self.placed((scratch, history)),)
            )
            found = self.scratch[0]
            value, grad = _copied((found.best.f, found.best.g))
            return Point(x, value, grad, found.best.aux), np.array(found.nfev)

        return evaluate

    def result(self) -> Result:
        (state, history), (criteria, packing) = self.carry, self.known
        if state.check.rounds is not None:
            return super().result()
        state, problem = _on_host(state, *_READ_BY_THE_VERDICT), self.operands[0]
        result = result_on_host(criteria, state, history)
        if problem.selection.roles is not None:
            return compiled.call(_whole_result, problem, Static(packing.content), result)
        x0 = problem.x0  # Only its leaves that are no variables reach the result.
        result = _packed_as(problem, packing.content, x0).whole_result(result)
        return jax.device_put(result, self.home)


_READ_BY_THE_VERDICT = (
    *("x", "value", "grad", "grad_norm", "status", "steps", "nfev", "njev", "nhev"),
    *("progress", "check", "stage"),
)


def judged(criteria: Criteria, state: State, units: Vector, evaluate: Any, budget: int) -> State:
    """The verdict, in NumPy. `evaluate` sees NumPy's usual handling of floating-point errors."""
    usual = np.geterr()

    def outside(x: PyTree) -> Any:
        with np.errstate(**usual):
            return evaluate(x)

    with np.errstate(all="ignore"):
        judge = watching.judged if state.check.rounds is None else rounds.judged
        return judge(ON_HOST, _copied(criteria), state, _copied(units), outside, budget)


def result_on_host(criteria: Criteria, state: State, history: Any) -> Result:
    with np.errstate(all="ignore"):
        box = _copied(criteria.box)
        return result_of(ON_HOST, state, findings(state), criteria.value_eps, history, box)


def _on_host(state: State, *names: str) -> State:
    best = state.best._replace(**_copied({name: getattr(state.best, name) for name in "xfg"}))
    return state._replace(best=best, **_copied({name: getattr(state, name) for name in names}))


def _copied(tree: Any) -> Any:
    """In NumPy. A mere view would keep the next slice from reusing an array's memory."""
    return jax.tree.map(lambda leaf: np.array(leaf) if _is_numeric(leaf) else leaf, tree)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)


def _on_device(leaf: Any) -> Any:
    """Large data are copied to the device once, not for each slice."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size > 1000 else leaf


def _packed_as(problem: Problem, packing: Any, x0: PyTree) -> Problem:
    selection = dataclasses.replace(problem.selection, packing=packing)
    return dataclasses.replace(problem, selection=selection, x0=x0)


def _whole_result(problem: Problem, packing: Static, result: Result) -> Result:
    return _packed_as(problem, packing.content, problem.x0).whole_result(result)


def _enter(problem: Problem, settings: Settings, stage: Static, carry: Any) -> tuple[Carry, Any]:
    """The carry for a stage, and what the host needs to know of the run."""
    run = begin(problem, settings)
    known = run.plan.test.criteria, Static(run.planned.problem.selection.packing)
    return _entered(run, stage.content, carry), known


def _entered(run: solving.Run, stage: int, carry: Carry | None) -> Carry:
    state, history = run.first_carry() if carry is None else carry
    return strongly_typed((run.plan.in_stage(stage, state), history))


def _slice(
    problem: Problem, settings: Settings, stage: Static, allowance: Allowance, carry: Carry
) -> tuple[Array, Vector, Carry]:
    run, number, (before, history) = begin(problem, settings), stage.content, carry
    plan, limits = run.plan, run.limits.for_slice(before, *allowance)
    state, history = plan.step_in(
        number, plan.entered(number, before), limits, history, run.observe
    )
    state = plan.left(number, state, before)
    report = slices.report(plan.goes_on(state, run.limits), state)
    return report, plan.units(plan.entered(0, state)), strongly_typed((state, history))


def _slice_and_judge(
    problem: Problem, settings: Settings, stage: Static, allowance: Allowance, carry: Carry | None
) -> tuple[Array, Carry]:
    run = begin(problem, settings)
    state, history = _entered(run, stage.content, carry)
    limits = run.limits.for_slice(state, *allowance)
    state, history = run.plan.iterate(state, limits, history, run.observe, stage.content)
    report = slices.report(run.plan.goes_on(state, run.limits), state)
    return report, strongly_typed((state, history))


def _result(problem: Problem, settings: Settings, state: State, history: Any) -> Result:
    run = begin(problem, settings)
    return solving.finished(run.result(state, history), problem, settings)


def thawed(result: Result) -> Result:
    """Outside `jit`: the result with the user's own leaves in place of `Static` ones."""
    if result.aux is None and layout.is_array(result.x):
        return result
    return dataclasses.replace(result, x=layout.thaw(result.x), aux=layout.thaw(result.aux))
