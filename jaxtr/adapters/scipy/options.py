"""Reading the arguments and options that `scipy.optimize.minimize` gives a custom method."""

import dataclasses
import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from jaxtr.core.stepping.limits import Limits
from jaxtr.driver.reading import bounds as box_bounds
from jaxtr.driver.reading import constraints, inputs
from jaxtr.stopping.choice import Stopping

_TRIALS_PER_STEP = 100  # `maxiter` counts accepted steps. This many trials each is never too few.
_LOOSEST = 0.5  # SciPy takes relative tolerances of 1 and more, and jaxtr's are below 1.


@dataclasses.dataclass(frozen=True)
class Request:
    """One call of `minimize`, checked."""

    fun: Callable[..., Any]
    x0: np.ndarray
    args: tuple[Any, ...]
    jac: Callable[..., Any] | None
    hess: Callable[..., Any] | None
    hessp: Callable[..., Any] | None
    sides: tuple[np.ndarray, np.ndarray]  # The bounds, infinite where there are none.
    box: Any  # The same for `Settings`.
    constraints: list[Any]
    report: Callable[[np.ndarray, float], bool] | None  # (x, f) -> whether to stop.
    test: Stopping
    limits: Limits
    max_time: float | None
    absolute_step: np.ndarray | None
    relative_step: np.ndarray | None
    disp: bool
    return_all: bool


def read(fun: Callable[..., Any], x0: Any, args: Any, options: dict[str, Any]) -> Request:
    def take(*names: str) -> Any:
        """The first that is given, of SciPy's names for one thing."""
        given = [options.pop(name, None) for name in names]
        return next((entry for entry in given if entry is not None), None)

    x0, hess = _start(x0), take("hess")
    # These ask for an estimate of the Hessian, and each method has its own.
    if isinstance(hess, optimize.HessianUpdateStrategy) or _names_differences(hess):
        hess = None
    sides = _sides(take("bounds"), x0.size)
    is_bounded = np.any(sides[0] != -np.inf) or np.any(sides[1] != np.inf)
    limits = _limits(take("maxiter"), take("maxfun", "maxfev"))
    xtol, ftol = _share(take("xtol", "xrtol")), _share(take("ftol"))
    request = Request(
        fun=fun,
        x0=x0,
        args=tuple(args),
        jac=_function("jac", take("jac")),
        hess=_function("hess", hess),
        hessp=_function("hessp", take("hessp")),
        sides=sides,
        box=box_bounds.operand(sides, x0) if is_bounded else None,
        constraints=_constraints(take("constraints")),
        report=_reporter(_function("callback", take("callback"))),
        test=inputs.stopping(take("gtol", "tol"), None, xtol, ftol),
        limits=limits,
        max_time=inputs.time_limit(take("max_time")),
        absolute_step=_step("eps", take("eps"), x0.size),
        relative_step=_step("finite_diff_rel_step", take("finite_diff_rel_step"), x0.size),
        disp=bool(take("disp")),
        return_all=bool(take("return_all")),
    )
    if ignored := [name for name, entry in options.items() if entry is not None]:
        message = f"Unknown solver options: {', '.join(ignored)}"
        warnings.warn(message, optimize.OptimizeWarning, stacklevel=4)
    return request


def _constraints(given: Any) -> list[Any]:
    """As a list. Reading them here raises for any that is faulty."""
    is_single = constraints.is_single(given) or hasattr(given, "lb")
    listed = [given] if is_single else list(given or ())
    constraints.read(listed)
    return listed


def _names_differences(hess: Any) -> bool:
    return isinstance(hess, str) and hess in ("2-point", "3-point", "cs")


def _function(name: str, function: Any) -> Any:
    if function is not None and not callable(function):
        raise TypeError(f"{name} must be a function or be left out, got {function!r}.")
    return function


def _start(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0) or np.ndim(x0) > 1 or np.size(x0) == 0:
        raise ValueError("x0 must be a real vector with at least one entry, as SciPy requires.")
    return np.array(x0, float, ndmin=1)


def _limits(maxiter: Any, maxfun: Any) -> Limits:
    def whole(name: str, value: Any, least: int) -> int:
        is_fraction = isinstance(value, numbers.Real) and 0 < float(value) < math.inf
        return inputs.count(name, math.ceil(value) if is_fraction else value, least)

    accepted = whole("maxiter", inputs.DEFAULT_MAX_STEPS if maxiter is None else maxiter, 0)
    if maxfun is None and maxiter is None:
        maxfun = inputs.DEFAULT_MAX_EVALUATIONS
    work = None if maxfun is None else whole("maxfun", maxfun, 1)
    return inputs.limits(_TRIALS_PER_STEP * (accepted + 1), work)._replace(accepted=accepted)


def _share(tolerance: Any) -> Any:
    """A relative tolerance. Zero, or the −1 that TNC takes for no choice, turns its test off."""
    if not isinstance(tolerance, numbers.Real):
        return tolerance
    return None if float(tolerance) <= 0 else min(float(tolerance), _LOOSEST)


def _step(name: str, step: Any, n: int) -> np.ndarray | None:
    if step is None:
        return None
    sizes = np.abs(np.asarray(step, float))
    if sizes.shape not in ((), (1,), (n,)) or not np.all((sizes > 0) & (sizes < np.inf)):
        raise ValueError(f"{name} must be a nonzero number, or one for each of the {n} variables.")
    return np.broadcast_to(sizes, n)


def _sides(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's `Bounds`, or its pairs with None for no bound, as (lower, upper)."""
    try:
        if bounds is None or hasattr(bounds, "lb"):
            lower, upper = getattr(bounds, "lb", -np.inf), getattr(bounds, "ub", np.inf)
        else:
            pairs = list(bounds)
            lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
            upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in (lower, upper))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds or one (min, max) pair for each of the {n} "
            "variables, with None for no bound."
        ) from error
    return lower, upper


def _reporter(callback: Any) -> Callable[[np.ndarray, float], bool] | None:
    """Calls either of SciPy's forms of callback, and tells whether it asked to stop."""
    if callback is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (ValueError, NameError):  # A built-in function, or an annotation that is not defined.
        wants_result = False

    def report(x: np.ndarray, value: float) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=optimize.OptimizeResult(x=x.copy(), fun=float(value)))
            else:
                callback(x.copy())
        except StopIteration:
            return True
        return False

    return report
