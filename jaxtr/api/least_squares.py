"""The driver for nonlinear least squares."""

from collections.abc import Callable
from typing import Any, Never

from jax import Array

from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Scalar
from jaxtr.api.minimize import minimize
from jaxtr.core.part import part
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.driver.compiling import tracing
from jaxtr.driver.reading import inputs, keywords, residuals, variables


def least_squares(
    residual: Any,
    x0: PyTree,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    loss: str = "linear",
    f_scale: Scalar = 1.0,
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
    """Find a local minimiser of ½‖residual(x, *args)‖², or of a robust loss of the residuals.

    It compiles, transforms and reports as `minimize` does, and the keywords that are not listed
    here are the same. `Result.fun` is the cost, and `Result.nhev` includes products with J.

    Args:
        residual: A JAX function that returns an array or a pytree of arrays, real or complex;
            a `per_row`; or a tuple or dict of those.
        x0: The start: an array, a number, a list of numbers or a pytree.
        args: Further arguments, as for `minimize`.
        method: "gauss-newton" (dense), "gauss-newton-sparse", "gauss-newton-cg" (matrix-free), or
            any method of `minimize`. "auto" chooses by the size and the structure of J.
        loss: "linear", or "huber", "soft_l1" or "cauchy" to limit the pull of outliers.
        f_scale: The size of residual at which a robust loss begins to discount it.

    Examples:
        >>> import jax.numpy as jnp, jaxtr
        >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([8.0, 4.0, 2.0])
        >>> fit = jaxtr.least_squares(lambda p: p[0] * p[1] ** t - y, [1.0, 1.0])
        >>> [round(entry, 3) for entry in fit.x.tolist()]
        [8.0, 0.5]
    """
    keywords.refuse(least_squares, foreign)
    return minimize(
        sum_of_squares(residual, loss=loss, f_scale=f_scale),
        x0,
        args,
        method=method,
        has_aux=has_aux,
        wrt=wrt,
        gtol=gtol,
        xtol=xtol,
        ftol=ftol,
        stop=stop,
        max_steps=max_steps,
        max_evaluations=max_evaluations,
        max_time=max_time,
        bounds=bounds,
        constraints=constraints,
        history=history,
        callback=callback,
        progress=progress,
        differentiate_unconverged=differentiate_unconverged,
    )


@part
class SumOfSquares(residuals.Residuals):
    def __call__(self, x: PyTree, *args: Any) -> Array:
        x = variables.without_weak_types(inputs.parameters(x))
        objective = tracing.trace(self, x, args, has_aux=False)
        return objective.function(objective.inputs, x)[0]


def sum_of_squares(
    residual: Any, *, loss: str = "linear", f_scale: Scalar = 1.0
) -> Callable[..., Array]:
    """The cost that `least_squares` minimises, as an objective that keeps its residuals.

    Given this as `fun`, `multistart`, `init`, `step` and `run` use the Gauss-Newton methods. With
    their `has_aux`, it is `residual` that returns a pair.
    """
    residuals.groups(residual)
    return SumOfSquares(residual, residuals.checked_scale(loss, f_scale), loss)
