"""From SciPy's call to its `OptimizeResult`."""

import dataclasses
import re
import warnings
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxtr.adapters.scipy import constrained, on_host, traced
from jaxtr.adapters.scipy.inverse_hessian import InverseHessian
from jaxtr.adapters.scipy.options import Request
from jaxtr.core.result import Result
from jaxtr.core.status import Status

# What SciPy reports, whatever the method.
_STOPPED_BY_CALLBACK = {"status": 99, "message": "`callback` raised `StopIteration`."}
_SCIPY_NAMES = {"max_steps": "maxiter", "max_evaluations": "maxfun", "wrt": "equal bounds"}


def answer(request: Request, method: Any) -> OptimizeResult:
    iterates = [np.clip(request.x0, *request.sides)]
    if request.return_all:
        request = _recording(request, iterates)
    with jax.enable_x64(True):
        objective, calls = traced.attempt(request) if request.jac is None else (None, 0)
        if objective is None and request.constraints:
            found = _as_scipys(constrained.solve(request, method, calls))
        elif objective is None:
            found = _as_scipys(on_host.solve(request, method, calls))
        else:
            found = _as_scipys(traced.solve(request, method, objective))
    if objective is None and request.jac is None:  # No difference fits between equal bounds.
        found.jac[np.equal(*request.sides)] = np.nan
    if request.return_all:
        found.allvecs = iterates
    if request.disp:
        print(found)
        if not found.success:
            warnings.warn(found.message, OptimizeWarning, stacklevel=4)
    return found


def _recording(request: Request, iterates: list[np.ndarray]) -> Request:
    def report(x: np.ndarray, value: float) -> bool:
        iterates.append(x.copy())
        return request.report is not None and request.report(x, value)

    return dataclasses.replace(request, report=report)


def _as_scipys(result: Result) -> OptimizeResult:
    status = Status(int(result.status))
    found = OptimizeResult(
        message=re.sub(r"\w+", lambda word: _SCIPY_NAMES.get(word[0], word[0]), result.message),
        success=status == Status.CONVERGED,
        status=int(status),
        fun=float(result.fun),
        x=np.array(result.x),
        jac=np.array(result.grad),
        hess_inv=InverseHessian(result.history),
        **{name: int(getattr(result, name)) for name in ("nit", "nfev", "njev", "nhev")},
    )
    if result.violation is not None:
        del found["hess_inv"]  # It would be that of the penalties too.
        multipliers = [np.ravel(leaf) for leaf in jax.tree.leaves(result.multipliers)]
        found.update(maxcv=float(result.violation), multipliers=np.concatenate(multipliers))
    if status == Status.CALLBACK:
        found.update(_STOPPED_BY_CALLBACK)
    return found
