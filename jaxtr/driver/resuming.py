"""Runs that the user holds as a `State`, and continues by hand."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.core.result import final_status
from jaxtr.core.stages import Plan
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.driver import compiled, inputs, tracing
from jaxtr.driver.checksum import checksum
from jaxtr.sensitivity.implicit import detach
from jaxtr.xla.transformations import is_plain_call


def problem(args: Any, has_aux: bool, method: Any, test: Any) -> tuple[Any, ...]:
    method = inputs.method_operand(method)
    return inputs.arguments(args), Static(bool(has_aux)), method, test


def first_state(fun: Any, x0: PyTree, problem: Any) -> State:
    """Inside `jit`: the state after the evaluation of x0."""
    x0 = inputs.traced_parameters(detach(x0))
    plan, digest = _plan(fun, x0, None, problem)
    return plan.advance(0, plan.blank_state(x0))[0]._replace(checksum=digest)


def resume(fun: Callable[..., Any], state: State, problem: Any, steps: Any, as_run: bool) -> State:
    """Make up to `steps` trials. As in `running.solve`, a plain call goes stage by stage."""
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from jaxtr.init, got {type(state).__name__}. For a restored "
            "checkpoint, call jaxtr.upgrade(stored, like=jaxtr.init(...))."
        )
    number = getattr(state.stage, "number", None)
    only = int(number) if number is not None and is_plain_call() and not jnp.ndim(number) else None
    while True:
        state, rest = compiled.call(_resume, fun, state, problem, steps, Static((as_run, only)))
        if rest is None or (only := int(rest[0])) < 0:
            return state
        steps = int(rest[1])


def _plan(fun: Any, x: PyTree, models: Any, problem: Any) -> tuple[Plan, Array]:
    """The plan, and a checksum of the arrays that its objective depends on."""
    args, has_aux, method, test = problem
    objective, method, test = detach((tracing.trace(fun, x, args, has_aux.content), method, test))
    stages = inputs.settled(method, objective, x, models=models)
    return inputs.plan(objective, x, stages, test), checksum(objective.inputs)


def _resume(fun: Any, state: State, problem: Any, steps: Any, mode: Static) -> tuple[State, Any]:
    (as_run, only), state = mode.content, detach(state)
    plan, digest = _plan(fun, state.x, state.model, problem)
    _check_fit(state, jax.eval_shape(plan.blank_state, state.x))
    paused = (state.status == Status.RUNNING) | (state.status == Status.STEP_LIMIT)
    state = state._replace(status=jnp.where(paused, int(Status.RUNNING), state.status))
    stale = (digest != state.checksum) | (as_run & ~paused)
    state = vectors.select(stale, plan.restart(state), state)._replace(checksum=digest)
    last_step = state.steps + inputs.traced_step_limit(steps)
    state, _ = plan.iterate(state, last_step, None, lambda _, __, after, *___: (None, after), only)
    rest = None if only is None else (plan.next_stage(state, last_step), last_step - state.steps)
    return state._replace(status=final_status(state)) if as_run else state, rest


def _check_fit(state: State, expected: State) -> None:
    def outline(tree: State) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    if outline(state) != outline(expected):
        raise ValueError(
            "This state was made for another method, has_aux or batch shape. Pass the same method "
            "and has_aux as to jaxtr.init, and use jax.vmap for a batch of states. If an earlier "
            "release stored it, call jaxtr.upgrade(state, like=jaxtr.init(...))."
        )
