"""The one-call driver."""

import functools
from collections.abc import Callable
from typing import Any

from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.driver import compiled, inputs, running, tracing
from jaxtr.driver.bounds import operand


def minimize(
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
    max_steps: Any = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    history: int = 0,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Find a local minimiser of `fun(x, *args)`.

    The solve is compiled on the first call and reused. It works under `jit`, `vmap` and `scan`, and
    its `x`, `fun` and `aux` can be differentiated with respect to `args` and closed-over values.
    Numerical trouble gives a status and the best point seen, never an exception.

    Args:
        fun: A JAX function that returns a real scalar.
        x0: The start: an array, a number, a list of numbers or a pytree.
        args: Further arguments. Arrays are traced; anything else is static.
        method: A preset's name, or a method object from `jaxtr.methods` or `jaxtr.TrustRegion`.
        has_aux: Whether `fun` returns a pair (value, aux).
        gtol: Stop at max|g| ≤ gtol. By default x is refined as far as its dtype reasonably allows,
            whatever the units of f and x.
        xtol: The default test at a looser accuracy: x is right to about this share of its size.
        ftol: Stop once a fair stretch of steps gains less than this share of the whole decrease so
            far. It suits networks, and other jobs that have no exact end.
        stop: A JAX function of the `State`; True means converged. Any of these four replaces the
            default test, and those that are given together end the run when one holds.
        max_steps: The most trial steps, 20,000 by default.
        bounds: (lower, upper), each a number, None or a pytree like x0. `fun` is never evaluated
            outside them, and the stop test judges the projected gradient.
        history: How many trials to record in `Result.history`.
        callback: A Python function, called with the `State` after each accepted step. To stop the
            run, it returns True or raises StopIteration.
        progress: Whether to show a progress bar; needs tqdm.

    Example:
        >>> import jaxtr
        >>> result = jaxtr.minimize(lambda x: ((x - 3.0) ** 2).sum(), [0.0, 1.0])
        >>> bool(result.success), [round(entry, 3) for entry in result.x.tolist()]
        (True, [3.0, 3.0])
    """
    x0 = inputs.parameters(x0)
    problem = (fun, x0, inputs.arguments(args), Static(bool(has_aux)))
    watch = (history, callback, progress)
    test = inputs.stopping(gtol, stop, xtol, ftol)
    settings = running.options(method, test, max_steps, operand(bounds, x0), *watch)
    return running.solve(functools.partial(compiled.call, _work, *problem), settings)


def _work(fun: Any, x0: PyTree, args: PyTree, has_aux: Static, *rest: Any) -> Any:
    x0 = inputs.traced_parameters(x0)
    return running.work(tracing.trace(fun, x0, args, has_aux.content), x0, *rest)
