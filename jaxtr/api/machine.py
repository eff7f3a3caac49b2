"""The state machine, driven by hand."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar
from jaxtr.core import loop
from jaxtr.core.result import final_status
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.driver import compiled, inputs, tracing
from jaxtr.driver.checksum import checksum
from jaxtr.sensitivity import implicit
from jaxtr.stopping.check import Stopping


def init(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    gtol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
) -> State:
    """Evaluate `fun` at x0 and return the state from which `step` and `run` go on.

    The arguments are those of `minimize`. Pass the same `method` and `has_aux` to every call.
    """
    problem = _problem(args, has_aux, method, gtol, stop)
    return compiled.call(_init, fun, inputs.parameters(x0), problem)


def step(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    gtol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
) -> State:
    """Make one trial step, and any check of the stop test that it leads to.

    A finished state is returned as it is, so `step` can be the body of a `scan`. If the arrays in
    `args` have changed, the objective is first evaluated afresh at x.
    """
    return compiled.call(_step, fun, _checked(state), _problem(args, has_aux, method, gtol, stop))


def run(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    gtol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
    max_steps: Any = None,
) -> State:
    """Continue from a state for at most `max_steps` more trials.

    An unfinished run goes on exactly as if it had not been interrupted. If the run had ended, or
    the arrays in `args` have changed, it starts warm: from x, with the curvature learnt so far.
    """
    problem = _problem(args, has_aux, method, gtol, stop)
    return compiled.call(_run, fun, _checked(state), problem, inputs.step_limit(max_steps))


def _problem(args: Any, has_aux: bool, method: Any, gtol: Any, stop: Any) -> tuple[Any, ...]:
    method, test = inputs.method_operand(method), inputs.stopping(gtol, stop)
    return inputs.arguments(args), Static(bool(has_aux)), method, test


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from jaxtr.init, got {type(state).__name__}.")
    return state


def _task(
    fun: Any, x: PyTree, args: PyTree, has_aux: Static, method: Any, test: Stopping
) -> tuple[loop.Task, Array]:
    """The task, and a checksum of the arrays that its objective depends on."""
    objective = tracing.trace(fun, x, args, has_aux.content)
    task = inputs.task(*implicit.detach((objective, x, method, test)))
    return task, checksum(task.objective.inputs)


def _init(fun: Any, x0: PyTree, problem: Any) -> State:
    x0 = inputs.traced_parameters(implicit.detach(x0))
    task, digest = _task(fun, x0, *problem)
    state = loop.blank_state(task, x0)
    return loop.advance(task, state)[0]._replace(checksum=digest)


def _step(fun: Any, state: State, problem: Any) -> State:
    return _resume(fun, state, problem, 1, reopen=False)


def _run(fun: Any, state: State, problem: Any, max_steps: Any) -> State:
    state = _resume(fun, state, problem, inputs.traced_step_limit(max_steps), reopen=True)
    return state._replace(status=final_status(state))


def _resume(fun: Any, state: State, problem: Any, steps: Array | int, reopen: bool) -> State:
    state = implicit.detach(state)
    task, digest = _task(fun, state.x, *problem)
    _check_fit(state, jax.eval_shape(lambda: loop.blank_state(task, state.x)))
    paused = (state.status == Status.RUNNING) | (state.status == Status.STEP_LIMIT)
    state = state._replace(status=jnp.where(paused, int(Status.RUNNING), state.status))
    stale = (digest != state.checksum) | (reopen & ~paused)
    state = vectors.select(stale, loop.restart(state), state)._replace(checksum=digest)
    return loop.iterate(task, state, state.steps + steps, None)[0]


def _check_fit(state: State, expected: State) -> None:
    def outline(tree: State) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    if outline(state) != outline(expected):
        raise ValueError(
            "This state was made for another method, has_aux or batch shape. Pass the same method "
            "and has_aux as to jaxtr.init, and use jax.vmap for a batch of states."
        )
