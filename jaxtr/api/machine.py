"""The state machine, driven by hand."""

from collections.abc import Callable
from typing import Any, Never

from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.state import State
from jaxtr.driver.compiling.settings import Settings
from jaxtr.driver.reading import inputs, keywords
from jaxtr.driver.running import resuming


def init(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    wrt: Any = None,
    gtol: Scalar | None = None,
    xtol: Scalar | None = None,
    ftol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
    bounds: Any = None,
    **foreign: Never,
) -> State:
    """Evaluate `fun` at x0 and return the state from which `step` and `run` go on.

    The arguments are those of `minimize`. Pass the same `method`, `has_aux`, `wrt` and `bounds` to
    each call. Bounds may move between calls, which counts as a change of the objective.
    """
    keywords.refuse(init, foreign)
    test = inputs.stopping(gtol, stop, xtol, ftol)
    settings = Settings(inputs.method_operand(method), test, inputs.limits(0), bounds)
    return resuming.first_state(fun, x0, args, has_aux, wrt, settings)


def step(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    wrt: Any = None,
    gtol: Scalar | None = None,
    xtol: Scalar | None = None,
    ftol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
    bounds: Any = None,
    **foreign: Never,
) -> State:
    """Make one trial step, and any check of the stop test that it leads to.

    A finished state is returned as it is, so `step` can be the body of a `scan`. If the
    objective or its data have changed, it is first evaluated afresh at x.
    """
    keywords.refuse(step, foreign)
    test = inputs.stopping(gtol, stop, xtol, ftol)
    settings = Settings(inputs.method_operand(method), test, inputs.limits(1), bounds)
    return resuming.resume(fun, state, args, has_aux, wrt, settings, as_run=False)


def run(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    has_aux: bool = False,
    wrt: Any = None,
    gtol: Scalar | None = None,
    xtol: Scalar | None = None,
    ftol: Scalar | None = None,
    stop: Callable[[State], Any] | None = None,
    max_steps: Any = None,
    max_evaluations: Any = None,
    max_time: float | None = None,
    bounds: Any = None,
    **foreign: Never,
) -> State:
    """Continue from a state for at most `max_steps` more trials, and likewise the other limits.

    An unfinished run goes on exactly as if it had not been interrupted. If the run had ended, or
    the objective or its data have changed, it starts warm: from x, with the curvature it has.
    """
    keywords.refuse(run, foreign)
    test, limits = (
        inputs.stopping(gtol, stop, xtol, ftol),
        inputs.limits(max_steps, max_evaluations),
    )
    settings = Settings(inputs.method_operand(method), test, limits, bounds)
    seconds = inputs.time_limit(max_time)
    return resuming.resume(fun, state, args, has_aux, wrt, settings, as_run=True, max_time=seconds)
