"""jaxtr as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr import methods
from jaxtr.adapters.scipy import host
from jaxtr.algebra.layout import Static
from jaxtr.core.method import TrustRegion, is_exact
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Trial
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.driver import arguments, inputs, running, tracing
from jaxtr.driver.bounds import operand
from jaxtr.driver.selection import Selection
from jaxtr.driver.settings import Settings, with_hooks
from jaxtr.methods._auto import DENSE_UP_TO, Auto

_STOPPED_BY_CALLBACK = 99  # SciPy's code, whatever the method.


def as_scipy(method: inputs.Method = "auto") -> Callable[..., Any]:
    """A method for `scipy.optimize.minimize(fun, x0, method=jaxtr.as_scipy())`.

    Without `jac`, JAX differentiates `fun` and compiles the whole solve. With `jac`, the functions
    are called as SciPy would call them, and may use NumPy. Either way the work is in float64.

    It honours `args`, `jac`, `hess`, `hessp`, `bounds`, `callback` and `tol`, which bounds max|g|,
    and the options `gtol`, `maxiter`, `maxfun`, `max_time` and `disp`. It refuses `constraints`.

    Args:
        method: A preset's name, or a method object.

    Example:
        >>> import jaxtr
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=jaxtr.as_scipy()).x.round(6)
        array([1., 1.])
    """
    inputs.method_operand(method)

    def solver(
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Callable[..., Any] | None = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        gtol: float | None = None,
        maxiter: int | None = None,
        maxfun: int | None = None,
        max_time: float | None = None,
        disp: bool = False,
        **unknown: Any,
    ) -> Any:
        from scipy import optimize  # Here, so that importing jaxtr does not pay for it.

        _check(constraints, jac=jac, hess=hess, hessp=hessp, callback=callback)
        if ignored := [name for name, entry in unknown.items() if entry is not None]:
            message = f"Unknown solver options: {', '.join(ignored)}"
            warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
        x0 = _start(x0)
        user = host.Derivatives(fun, jac, hess, hessp, args)
        functions: dict[str, Any] = {"evaluate": user.evaluate, "multiply": user.multiply}
        if callback is not None:
            functions["report"] = _reporter(callback, optimize.OptimizeResult)

        with jax.enable_x64(True), host.Line.connected(functions) as line:
            box, gtol = operand(_box(bounds, x0.size), x0), tol if gtol is None else gtol
            lines = (None if used is None else line for used in (jac, callback))
            has_hessian = jac is not None and (hess is not None or hessp is not None)
            chosen = _with_hessian(method, x0.size) if has_hessian else method
            settings = _settings(chosen, inputs.stopping(gtol), maxiter, maxfun, box, *lines)
            if jac is None:
                traced = _traced(fun, x0, args)
            else:
                if box is not None and not has_hessian and _needs_hessian(method):
                    raise ValueError(
                        "With bounds this method needs hess or hessp, as differences of jac "
                        "could step outside them. Pass one, or use method='lbfgs'."
                    )
                problem = host.HostProblem(Static((line, has_hessian)), {}, x0, Selection({}))
                traced = tracing.Traced(problem, arguments.read(()))
            settings, seconds = with_hooks(settings, traced), inputs.time_limit(max_time)
            result = jax.device_get(running.solve(traced.problem, settings, seconds))

        answer = optimize.OptimizeResult(_fields(result), **({} if jac is None else user.counts))
        if disp:
            print(answer)
        return answer

    return solver


@part
class _Watcher:
    """Stands in for `Observers`: SciPy limits accepted steps, and its callback needs float64."""

    maxiter: Any
    to_objective: host.Line | None = static(None)
    to_callback: host.Line | None = static(None)

    def blank_history(self, state: State) -> None:
        return None

    def observer(self, *_: Any) -> Callable[..., Any]:
        return self._observe

    def _observe(self, _: None, before: State, after: State, trial: Trial, live: Array) -> Any:
        moved, status = after.nit > before.nit, after.status
        if (source := self.to_objective) is not None:
            failed = lax.cond(trial.finite, lambda: False, lambda: source.has_failed(after.nfev))
            status = jnp.where(failed, int(Status.NON_FINITE), status)
        if (line := self.to_callback) is not None:
            both = jnp.append(after.value, after.x)
            halt = lax.cond(moved, lambda: line.ask("report", 1, both)[0] != 0, lambda: False)
            status = jnp.where(halt, int(Status.CALLBACK), status)
        spent = (after.nit >= self.maxiter) & (status == Status.RUNNING)
        return None, after._replace(status=jnp.where(spent, int(Status.STEP_LIMIT), status))


def _settings(method: Any, test: Any, maxiter: Any, maxfun: Any, box: Any, *lines: Any) -> Settings:
    accepted = inputs.count("maxiter", inputs.DEFAULT_MAX_STEPS if maxiter is None else maxiter, 0)
    if maxfun is None and maxiter is None:
        maxfun = inputs.DEFAULT_MAX_EVALUATIONS
    work = None if maxfun is None else inputs.count("maxfun", maxfun, 1)
    limits = inputs.limits(100 * (accepted + 1) if accepted else 0, work)
    return Settings(inputs.method_operand(method), test, limits, box, _Watcher(accepted, *lines))


def _traced(fun: Callable[..., Any], x0: np.ndarray, args: tuple[Any, ...]) -> tracing.Traced:
    def scalar(x: Array, *args: Any) -> Any:
        value = fun(x, *args)
        if isinstance(value, tuple):
            raise ValueError("fun returned a tuple. If that is (value, gradient), pass jac=True.")
        return value.reshape(()) if getattr(value, "size", None) == 1 else value

    try:
        return tracing.problem(scalar, x0, Selection({}), arguments.read(tuple(args)), False)
    except TypeError as error:
        raise TypeError(
            f"Without jac, JAX must differentiate fun, and could not. {error} "
            "Or keep fun as it is and pass its gradient as jac."
        ) from error


def _check(constraints: Any, **functions: Any) -> None:
    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError(
            "jaxtr handles bounds, but no other constraints. "
            "Use method='SLSQP' or 'trust-constr', or add a penalty to the objective."
        )
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function or be left out, got {function!r}.")


def _as_object(method: Any) -> Any:
    return inputs.method_operand(method).content() if isinstance(method, str) else method


def _needs_hessian(method: Any) -> bool:
    return isinstance(method := _as_object(method), TrustRegion) and is_exact(method)


def _with_hessian(method: Any, n: int) -> Any:
    """Whoever writes a small Hessian by hand has made it cheap, and expects it to be used."""
    if isinstance(auto := _as_object(method), Auto) and n <= DENSE_UP_TO:
        return methods.newton(initial_radius=auto.initial_radius)
    return method


def _start(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0) or np.ndim(x0) > 1 or np.size(x0) == 0:
        raise ValueError("x0 must be a real vector with at least one entry, as SciPy requires.")
    return np.array(x0, float, ndmin=1)


def _box(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray] | None:
    """SciPy's `Bounds`, or its pairs with None for no bound, as (lower, upper)."""
    if bounds is None:
        return None
    try:
        if hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        else:
            lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in bounds]
            upper = [np.inf if high is None else np.asarray(high).item() for _, high in bounds]
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in (lower, upper))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds or one (min, max) pair for each of the {n} "
            "variables, with None for no bound."
        ) from error
    return None if np.all((lower == -np.inf) & (upper == np.inf)) else (lower, upper)


def _reporter(callback: Callable[..., Any], result_type: type) -> Callable[[np.ndarray], bool]:
    """Calls either of SciPy's forms of callback, and tells whether it asked to stop."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        wants_result = False

    def report(both: np.ndarray) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=result_type(x=both[1:], fun=float(both[0])))
            else:
                callback(both[1:])
        except StopIteration:
            return True
        return False

    return report


def _fields(result: Result) -> dict[str, Any]:
    status = Status(int(result.status))
    return {
        "message": result.message.replace("max_steps", "maxiter").replace(
            "max_evaluations", "maxfun"
        ),
        "success": status == Status.CONVERGED,
        "status": _STOPPED_BY_CALLBACK if status == Status.CALLBACK else int(status),
        "fun": float(result.fun),
        "x": np.array(result.x),
        "jac": np.array(result.grad),
        **{name: int(getattr(result, name)) for name in ("nit", "nfev", "njev", "nhev")},
    }
