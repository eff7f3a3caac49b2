"""The driver for nonlinear least squares."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.objective import Objective
from jaxtr.core.part import part, static
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.driver import compiled, inputs, residuals, running
from jaxtr.driver.bounds import operand


def least_squares(
    residual: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: inputs.Method = "auto",
    loss: str = "linear",
    f_scale: Scalar = 1.0,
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
    """Find a local minimiser of ½‖residual(x, *args)‖², or of a robust loss of the residuals.

    It compiles, transforms and reports as `minimize` does, and the keywords that are not listed
    here are the same. `Result.fun` is the cost, and `Result.nhev` includes products with J.

    Args:
        residual: A JAX function that returns an array or a pytree of arrays, real or complex.
        x0: The start: an array, a number, a list of numbers or a pytree.
        args: Further arguments. Arrays are traced; anything else is static.
        method: "gauss-newton" (dense), "gauss-newton-cg" (matrix-free), or any method of
            `minimize`. "auto" is dense up to 200 variables and 2²⁵ entries of J.
        loss: "linear", or "huber", "soft_l1" or "cauchy" to limit the pull of outliers.
        f_scale: The size of residual at which a robust loss begins to discount it.

    Example:
        >>> import jax.numpy as jnp, jaxtr
        >>> t, y = jnp.array([0.0, 1.0, 2.0]), jnp.array([8.0, 4.0, 2.0])
        >>> fit = jaxtr.least_squares(lambda p: p[0] * p[1] ** t - y, [1.0, 1.0])
        >>> [round(entry, 3) for entry in fit.x.tolist()]
        [8.0, 0.5]
    """
    x0, checked_loss = inputs.parameters(x0), residuals.loss_operand(loss, f_scale)
    problem = (residual, x0, inputs.arguments(args), Static(bool(has_aux)), checked_loss)
    watch = (history, callback, progress)
    test = inputs.stopping(gtol, stop, xtol, ftol)
    settings = running.options(method, test, max_steps, operand(bounds, x0), *watch)
    return running.solve(functools.partial(compiled.call, _work, *problem), settings)


def _work(residual: Any, x0: PyTree, args: PyTree, has_aux: Static, loss: Any, *rest: Any) -> Any:
    x0 = inputs.traced_parameters(x0)
    return running.work(residuals.trace(residual, x0, args, has_aux.content, loss), x0, *rest)


@part
class SumOfSquares:
    residual: Callable[..., Any]
    f_scale: Scalar
    loss: str = static()

    def __call__(self, x: PyTree, *args: Any) -> Array:
        x = inputs.parameters(x)
        objective = self.as_jaxtr_objective(x, inputs.arguments(args), has_aux=False)
        return objective.function(objective.inputs, x)[0]

    def as_jaxtr_objective(self, x: PyTree, args: PyTree, has_aux: bool) -> Objective:
        return residuals.trace(self.residual, x, args, has_aux, (Static(self.loss), self.f_scale))


def sum_of_squares(
    residual: Callable[..., Any], *, loss: str = "linear", f_scale: Scalar = 1.0
) -> Callable[..., Array]:
    """The cost that `least_squares` minimises, as an objective that keeps its residuals.

    Given this as `fun`, `multistart`, `init`, `step` and `run` use the Gauss-Newton methods. With
    their `has_aux`, it is `residual` that returns a pair.
    """
    if not callable(residual):
        raise TypeError(f"residual must be a function of x, got {type(residual).__name__}.")
    return SumOfSquares(residual, residuals.loss_operand(loss, f_scale)[1], loss)
