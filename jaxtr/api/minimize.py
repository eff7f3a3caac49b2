"""The one-call driver."""

import sys
from collections.abc import Callable
from typing import Any, Never

from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.diagnosis import warn_if_flat
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.driver.compiling import patterns, tracing
from jaxtr.driver.compiling.settings import Settings, with_hooks
from jaxtr.driver.reading import arguments, inputs, keywords, tables, variables
from jaxtr.driver.reading import constraints as general
from jaxtr.driver.reading.bounds import operand
from jaxtr.driver.running import plain
from jaxtr.driver.running.observers import Observers
from jaxtr.xla import flow
from jaxtr.xla.transformations import is_plain_call


def minimize(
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
    max_steps: Any = None,
    max_evaluations: Any = None,
    max_time: float | None = None,
    bounds: Any = None,
    constraints: Any = None,
    history: int = 0,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
    differentiate_unconverged: bool = False,
    **foreign: Never,
) -> Result:
    """Find a local minimiser of `fun(x, *args)`.

    `fun` is traced at each call, and compiled only if it computes something new. The solve works
    under `jit`, `vmap` and `scan`, and its `x`, `fun` and `aux` can be differentiated with respect
    to `args`, closed-over values and held variables. Numerical trouble gives a status and the best
    point seen, never an exception.

    Args:
        fun: A JAX function that returns a real scalar.
        x0: The start: an array, a number, a list of numbers or a pytree.
        args: Further arguments. Arrays are traced, as are lists that `fun` uses as arrays. A pandas
            table keeps pandas's meaning, or is refused. Anything else reaches `fun` as it is.
        method: A preset's name, or a method object from `jaxtr.methods` or `jaxtr.TrustRegion`.
        has_aux: Whether `fun` returns a pair (value, aux).
        wrt: What varies: booleans in a pytree like x0, where one may stand for a subtree or an
            array, or a Flax NNX filter. The rest is held. In an NNX module, `nnx.Param` by default.
        gtol: Stop at max|g| ≤ gtol. By default x is refined as far as its dtype reasonably allows,
            whatever the units of f and x.
        xtol: The default test at a looser accuracy: x is right to about this share of its size.
        ftol: Stop once a fair stretch of steps gains less than this share of the whole decrease so
            far. It suits networks, and other jobs that have no exact end.
        stop: A JAX function of the `State`; True means converged. Any of these four replaces the
            default test, and those that are given together end the run when one holds.
        max_steps: The most trial steps, 20,000 by default.
        max_evaluations: The most `nfev + nhev`; 1,000,000 by default, unless `max_steps` is given.
        max_time: The most seconds, compilation aside. Not under `jit`, `vmap` or `grad`.
        bounds: (lower, upper), each a number, None or a pytree like x0; a list of (min, max) pairs;
            or a dict of those for some keys of x0. `fun` is never evaluated outside them.
        constraints: A `Constraint` or one of SciPy's, or a list or dict of them. Unlike bounds,
            they may be violated on the way.
        history: How many trials to record in `Result.history`.
        callback: A Python function, called with the `State` after each accepted step. To stop the
            run, it returns True or raises StopIteration.
        progress: Whether to show progress: a bar with tqdm, else plain lines.
        differentiate_unconverged: Differentiate a run that a limit ended as if the point that it
            returns were the solution. Otherwise its derivative is NaN.

    Examples:
        >>> import jaxtr
        >>> result = jaxtr.minimize(lambda x: ((x - 3.0) ** 2).sum(), [0.0, 1.0])
        >>> bool(result.success), [round(entry, 3) for entry in result.x.tolist()]
        (True, [3.0, 3.0])
    """
    keywords.refuse(minimize, foreign)
    tables.refuse_reordered(x0, args, "x0 and args")
    x, selection = variables.read(x0, wrt)
    if (constraints := general.read(constraints)) is not None:
        stop, callback = general.shown(stop), general.shown(callback)
    # A plain call shows its progress between slices, and needs no call from compiled code.
    observers = Observers.checked(history, callback, progress and not is_plain_call())
    test, limits = (
        inputs.stopping(gtol, stop, xtol, ftol),
        inputs.limits(max_steps, max_evaluations),
    )
    settings = Settings(inputs.method_operand(method), test, limits, operand(bounds, x, x0))
    settings = settings._replace(differentiate_unconverged=Static(bool(differentiate_unconverged)))
    seconds = inputs.time_limit(max_time)
    traced = tracing.problem(fun, x, selection, arguments.read(args), bool(has_aux), constraints)
    # Under `shard_map`, JAX would add up the devices' gradients for an x that they share.
    if axes := flow.varying_axes((x, traced.problem.output(), settings.bounds)):
        x = flow.varying(x, axes)
        traced = tracing.problem(fun, x, selection, traced.args, bool(has_aux), constraints)
    settings = with_hooks(settings, traced)
    problem = traced.problem
    if constraints is None:  # The Lagrangian is no sum of squares.
        problem = patterns.for_method(problem, settings.method)
    with observers.relayed() as observers:
        settings = settings._replace(observers=observers)
        result = plain.solve(problem, settings, seconds, bool(progress))
    if is_plain_call():
        # `least_squares` comes this way too, and the warning must point at the user's line.
        is_direct = not sys._getframe(1).f_globals.get("__name__", "").startswith("jaxtr.api.")
        warn_if_flat(result, stacklevel=2 if is_direct else 3)
    return result
