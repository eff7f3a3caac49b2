"""Runs that the user holds as a `State`, and continues by hand."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.namespaces import TRACED
from jaxtr.core.result import final_status
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.limits import UNLIMITED, Limits
from jaxtr.core.stepping.loop import unobserved
from jaxtr.driver.compiling import compiled, patterns, tracing
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.compiling.settings import Settings, planned, with_hooks
from jaxtr.driver.reading import arguments, variables
from jaxtr.driver.reading.bounds import operand, start_inside
from jaxtr.driver.running import batching, slices
from jaxtr.driver.running.solving import strongly_typed
from jaxtr.methods._gauss_newton import NEW_STATE
from jaxtr.sensitivity.implicit import detach
from jaxtr.stopping.records import Records
from jaxtr.stopping.verdict import MOST_EVALUATIONS
from jaxtr.xla.transformations import is_plain_call


@jax.transfer_guard("allow")
def first_state(
    fun: Any, x0: PyTree, args: Any, has_aux: bool, wrt: Any, settings: Settings
) -> State:
    """The state after the evaluation of x0. Here `settings.bounds` are as the user gave them."""
    traced = _traced(fun, x0, args, has_aux, wrt)
    if any(isinstance(role, int) for role in traced.problem.selection.roles or ()):
        raise ValueError(
            "This module shares a variable between layers, which a State cannot record. Use "
            "jaxtr.minimize, or pass the parameters from nnx.split as x0 and merge them in fun."
        )
    problem = patterns.for_method(traced.problem, settings.method)
    settings = settings._replace(bounds=operand(settings.bounds, traced.problem.x0, x0))
    return compiled.call(_init, problem, with_hooks(settings, traced))


@jax.transfer_guard("allow")
def resume(
    fun: Any,
    state: State,
    args: Any,
    has_aux: bool,
    wrt: Any,
    settings: Settings,
    as_run: bool,
    max_time: float | None = None,
) -> State:
    """Go on within `settings.limits`. As in `plain.solve`, a plain call goes slice by slice."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from jaxtr.init, got {type(state).__name__}. For a restored "
            "checkpoint, call jaxtr.upgrade(stored, like=jaxtr.init(...))."
        )
    if jnp.ndim(state.status) or not isinstance(state.check, Records):
        raise ValueError(_MISFIT)
    traced = _traced(fun, state.x, args, has_aux, wrt)
    problem = patterns.for_method(traced.problem, settings.method)
    settings = settings._replace(bounds=operand(settings.bounds, traced.problem.x0))
    settings = with_hooks(settings, traced, state)
    if not is_plain_call() or slices.spans_processes((problem, state), max_time):
        return compiled.call(_resume_whole, problem, settings, state, Static(as_run))

    number = 0 if state.stage is None else int(state.stage.number)
    first = slices.Position(number, int(state.nfev) + int(state.nhev), int(state.steps))

    def advance(at: slices.Position, allowance: slices.Allowance) -> tuple[slices.Position, State]:
        nonlocal state
        steps, work = settings.limits[:2]
        left = Limits(steps - (at.steps - first.steps), work - (at.work - first.work))
        operands = (problem, settings._replace(limits=left), state, Static((as_run, at.stage)))
        report, state = compiled.call(_resume, *operands, allowance)
        return slices.read(report), state

    slices.run(advance, first, compiled.notes(problem, settings), max_time)
    return state


def _traced(fun: Any, x: PyTree, args: Any, has_aux: bool, wrt: Any) -> tracing.Traced:
    return tracing.problem(fun, *variables.read(x, wrt), arguments.read(args), bool(has_aux))


def _init(problem: Problem, settings: Settings) -> State:
    run = planned(problem, settings, models=NEW_STATE)
    plan, blank = run.plan, run.plan.blank_state(run.start())
    state = plan.left(0, plan.advance(0, plan.entered(0, blank), Limits(0))[0], blank)
    state = plan.test.at_start(state)._replace(checksum=run.checksums()[0])
    return strongly_typed(run.problem.whole_state(state))


def _resume_whole(problem: Problem, settings: Settings, state: State, as_run: Static) -> State:
    def resume(problem: Problem, settings: Settings, state: State) -> State:
        return _resume(problem, settings, state, Static((as_run.content, None)), None)[1]

    return batching.members_in_turn(resume, problem, settings, state)


def _resume(
    problem: Problem, settings: Settings, state: State, mode: Static, allowance: Any
) -> tuple[Array, State]:
    (as_run, only), state = mode.content, detach(state)
    run = planned(problem, settings, state)
    plan, (digest, stored_digest) = run.plan, run.checksums()
    _check_fit(state, jax.eval_shape(lambda: run.problem.whole_state(plan.blank_state(run.x0))))
    state = run.problem.solver_state(state)
    paused = (state.status == Status.RUNNING) | (state.status == Status.STEP_LIMIT)
    state = state._replace(status=jnp.where(paused, int(Status.RUNNING), state.status))
    stale = ((digest != state.checksum) & (stored_digest != state.checksum)) | (as_run & ~paused)
    inside = state._replace(x=start_inside(run.box, state.x, plan.tasks[0].method))
    state = vectors.select(stale, plan.restart(inside), state)._replace(checksum=digest)

    steps, work = detach(settings.limits).as_arrays()[:2]
    spent = state.nfev + state.nhev
    # A verdict cannot pause, so calls that each allow it too little would never end the run.
    work = jnp.where(plan.test.was_cut(state), jnp.maximum(work, MOST_EVALUATIONS), work)
    limits = Limits(state.steps + steps, spent + jnp.minimum(work, 2 * UNLIMITED - spent))
    now = limits if allowance is None else limits.for_slice(state, *allowance)
    state, _ = plan.iterate(state, now, None, unobserved, only)
    report = slices.report(plan.goes_on(state, limits), state)
    state = state._replace(status=final_status(TRACED, state)) if as_run else state
    return report, strongly_typed(run.problem.whole_state(state))


_MISFIT = (
    "This state was made for another method, has_aux, wrt or batch shape. Pass the same method, "
    "has_aux and wrt as to jaxtr.init, and use jax.vmap for a batch of states. If an earlier "
    "release stored it, call jaxtr.upgrade(state, like=jaxtr.init(...))."
)


def _check_fit(state: State, expected: State) -> None:
    def outline(tree: State) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    if outline(state) != outline(expected):
        raise ValueError(_MISFIT)
