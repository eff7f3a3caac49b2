"""jaxtr as a custom method of `scipy.optimize.minimize`."""

import functools
from collections.abc import Callable
from typing import Any

from jaxtr.driver.reading import inputs


def as_scipy(method: inputs.Method = "auto") -> Callable[..., Any]:
    """A method for `scipy.optimize.minimize(fun, x0, method=jaxtr.as_scipy())`.

    With `jac`, the functions are called as SciPy would call them, and may use NumPy. Without, JAX
    differentiates `fun` and compiles the whole solve if it can, and otherwise the gradient comes
    from central differences. The work is always in float64.

    It honours `args`, `jac`, `hess`, `hessp`, `bounds`, `constraints`, `callback` and `tol`, which
    bounds max|g|, and the options `gtol`, `xtol`, `ftol`, `maxiter`, `maxfun`, `max_time`, `eps`,
    `finite_diff_rel_step`, `return_all` and `disp`.

    Args:
        method: A preset's name, or a method object.

    Examples:
        >>> import jaxtr
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=jaxtr.as_scipy()).x.round(6)
        array([1., 1.])
    """
    inputs.method_operand(method)
    return functools.partial(_minimize, method)  # Unlike a closure, this can be pickled.


def _minimize(
    method: inputs.Method, /, fun: Callable[..., Any], x0: Any, args: Any = (), **keywords: Any
) -> Any:
    # Here, so that importing jaxtr does not pay for scipy.optimize.
    from jaxtr.adapters.scipy import answer, options

    return answer.answer(options.read(fun, x0, args, keywords), method)
