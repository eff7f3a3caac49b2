"""The state machine, driven by hand."""

from collections.abc import Callable
from typing import Any

from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.state import State
from jaxtr.driver import compiled, inputs, resuming


def init(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    gtol: Scalar | None = None,
    xtol: Scalar | None = None,
    ftol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
) -> State:
    """Evaluate `fun` at x0 and return the state from which `step` and `run` go on.

    The arguments are those of `minimize`. Pass the same `method` and `has_aux` to every call.
    """
    problem = resuming.problem(args, has_aux, method, inputs.stopping(gtol, stop, xtol, ftol))
    return compiled.call(resuming.first_state, fun, inputs.parameters(x0), problem)


def step(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    gtol: Scalar | None = None,
    xtol: Scalar | None = None,
    ftol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
) -> State:
    """Make one trial step, and any check of the stop test that it leads to.

    A finished state is returned as it is, so `step` can be the body of a `scan`. If the arrays in
    `args` have changed, the objective is first evaluated afresh at x.
    """
    problem = resuming.problem(args, has_aux, method, inputs.stopping(gtol, stop, xtol, ftol))
    return resuming.resume(fun, state, problem, 1, as_run=False)


def run(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    gtol: Scalar | None = None,
    xtol: Scalar | None = None,
    ftol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
    max_steps: Any = None,
) -> State:
    """Continue from a state for at most `max_steps` more trials.

    An unfinished run goes on exactly as if it had not been interrupted. If the run had ended, or
    the arrays in `args` have changed, it starts warm: from x, with the curvature learnt so far.
    """
    problem = resuming.problem(args, has_aux, method, inputs.stopping(gtol, stop, xtol, ftol))
    return resuming.resume(fun, state, problem, inputs.step_limit(max_steps), as_run=True)
