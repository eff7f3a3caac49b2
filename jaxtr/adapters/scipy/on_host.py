"""A solve whose objective is called from Python."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from jaxtr import methods
from jaxtr.adapters.scipy import differences
from jaxtr.adapters.scipy.functions import Functions
from jaxtr.adapters.scipy.line import Line
from jaxtr.adapters.scipy.options import Request
from jaxtr.adapters.scipy.passes import HostProblem, Passes
from jaxtr.adapters.scipy.watcher import Watcher
from jaxtr.algebra.layout import Static
from jaxtr.core.diagnosis import Cause
from jaxtr.core.method import is_exact
from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.driver.compiling.settings import Settings, with_hooks
from jaxtr.driver.compiling.tracing import Traced
from jaxtr.driver.reading import arguments, inputs
from jaxtr.driver.reading.selection import Selection
from jaxtr.methods._auto import DENSE_UP_TO, Auto

_MOST_RUNS = 6  # Steps that are still not right after five corrections never will be.
_STUCK = (Status.PRECISION_LIMIT, Status.STALLED)
_TOO_NOISY = {"status": Status.PRECISION_LIMIT, "_cause": Cause.NOISE}


def solve(request: Request, method: Any, calls_so_far: int) -> Result:
    """The counts of the result are the calls of the user's functions."""
    functions = Functions(request, calls_so_far)
    with Line(functions.multiply) as line:
        runs = _Runs(request, _suited(method, request), functions, line)
        if functions.differences is None:
            result = runs.start_from(request.x0)
        else:
            result = _audited(runs, functions.differences)
    return _with(result, nit=runs.nit, **functions.counts)


def _suited(method: Any, request: Request) -> Any:
    chosen = inputs.method_operand(method).content() if isinstance(method, str) else method
    has_hessian = request.hess is not None or request.hessp is not None
    if isinstance(chosen, Auto) and has_hessian:  # Whoever writes a Hessian expects it to be used.
        preset = methods.newton if request.x0.size <= DENSE_UP_TO else methods.newton_cg
        return chosen.with_own_parts(preset(initial_radius=chosen.initial_radius))
    if _takes_products(chosen) and request.box is not None and not has_hessian:
        raise ValueError(
            "With bounds this method needs hess or hessp, as differences of jac "
            "could step outside them. Pass one, or use method='lbfgs'."
        )
    return chosen


def _takes_products(method: Any) -> bool:
    return not isinstance(method, Auto) and is_exact(method)


class _Runs:
    """Runs that share the limits of one call."""

    def __init__(self, request: Request, method: Any, functions: Functions, line: Line) -> None:
        self.request, self.nit = request, 0
        self._method, self._functions, self._line = method, functions, line
        self._deadline = math.inf

    def start_from(self, x0: np.ndarray) -> Result:
        request, earlier = self.request, self.nit
        self._functions.forget()
        run = Passes(*self._operands(x0), self._line)
        while True:
            evaluation = run.advance(self._functions.evaluate)
            if request.max_time is not None:  # From the end of the first pass, which compiles.
                self._deadline = min(self._deadline, time.perf_counter() + request.max_time)
            has_moved, self.nit = earlier + run.nit > self.nit, earlier + run.nit
            x, value = evaluation[: x0.size], evaluation[-1]
            if has_moved and request.report is not None and request.report(x, value):
                return _with(run.result(), status=Status.CALLBACK)
            if not run.can_step:
                run.judge(self._functions.evaluate, self._evaluations_left())
            if not run.can_step or self.is_spent():
                return run.result()

    def _evaluations_left(self) -> int:
        """Of value and gradient together, each of which may take many calls of `fun`."""
        counts = self._functions.counts
        calls_each = math.ceil(counts["nfev"] / max(counts["njev"], 1))
        return 0 if self.is_spent() else (self.request.limits.work - counts["nfev"]) // calls_each

    def is_spent(self) -> bool:
        is_late = time.perf_counter() >= self._deadline
        return is_late or self._functions.counts["nfev"] >= self.request.limits.work

    def _operands(self, x0: np.ndarray) -> tuple[HostProblem, Settings]:
        request, test = self.request, self.request.test
        if request.jac is None:
            test = dataclasses.replace(test, xtol=max(test.xtol or 0, differences.XTOL))
        products = Static(_takes_products(self._method))
        problem = HostProblem(products, {0: self._line.number}, x0, Selection({}))
        limits = request.limits._replace(accepted=request.limits.accepted - self.nit)
        settings = Settings(
            inputs.method_operand(self._method), test, limits, request.box, Watcher()
        )
        return problem, with_hooks(settings, Traced(problem, arguments.read(())))


def _audited(runs: _Runs, slopes: differences.Differences) -> Result:
    """The loop takes differences for the gradient, so its verdict stands only if they are right."""
    x = runs.request.x0
    for _ in range(_MOST_RUNS):
        result = runs.start_from(x)
        if result._cause == Cause.RUNAWAY and result.status == Status.UNBOUNDED:
            is_reliable = slopes.audit(result.x, float(result.fun)).is_reliable
            return result if is_reliable else _with(result, **_TOO_NOISY)
        if result.status not in (Status.CONVERGED, *_STUCK):
            return result
        x, audit = result.x, slopes.audit(result.x, float(result.fun))
        if not audit.has_new_steps:
            break
        if runs.is_spent():
            return _with(result, status=Status.STEP_LIMIT)
    if audit.is_reliable and audit.is_minimiser and not result.success:
        return _with(result, status=Status.CONVERGED, _cause=Cause.NONE)
    # `ftol` asks for no minimiser, and is met by values of f alone.
    is_doubtful = not audit.is_reliable and runs.request.test.ftol is None
    # If no difference has ever shown a change, rounding may have hidden them all.
    is_blind = runs.nit == 0 and result.fun != 0 and result.flat.all()
    if result.success and (is_doubtful or is_blind):
        return _with(result, **_TOO_NOISY)
    return result


def _with(result: Result, **fields: Any) -> Result:
    return dataclasses.replace(result, **fields)
