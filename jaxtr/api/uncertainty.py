"""How well a solution is determined: the covariance of a fit, and the Hessian of an objective."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar, matmul
from jaxtr.core.objective import dense_matrix
from jaxtr.core.result import Result
from jaxtr.driver import compiled, inputs, residuals, tracing
from jaxtr.driver.bounds import as_box, operand
from jaxtr.parts.subproblems.qr import column_norms
from jaxtr.sensitivity.covariance import check_size, covariance_root


def covariance(
    residual: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    has_aux: bool = False,
    bounds: tuple[PyTree, PyTree] | None = None,
    absolute_sigma: bool = False,
) -> Array:
    """The covariance s²(JᵀJ)⁻¹ of the parameters x that `least_squares` found.

    Rows and columns follow the flattened leaves of x. Those of a parameter that the data do not
    determine hold inf. With a robust loss, s² is Huber's estimate for M-estimators.

    Args:
        residual, args, loss, f_scale, has_aux, bounds: As they were passed to `least_squares`.
            A parameter that lies on a bound counts as known, and has zero variance.
        x: The solution, `result.x`.
        absolute_sigma: Take s² = 1, since each residual is already divided by its known standard
            deviation. By default s² = ‖r‖² / (residuals − rank of J).
    """
    operands = _fit(x, args, loss, f_scale, has_aux, bounds, absolute_sigma)
    return compiled.call(_covariance, residual, *operands)


def standard_errors(
    residual: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    has_aux: bool = False,
    bounds: tuple[PyTree, PyTree] | None = None,
    absolute_sigma: bool = False,
) -> PyTree:
    """The square roots of the diagonal of `covariance`, as a pytree like x."""
    operands = _fit(x, args, loss, f_scale, has_aux, bounds, absolute_sigma)
    return layout.thaw(compiled.call(_standard_errors, residual, *operands))


def hessian(fun: Callable[..., Any], x: PyTree, args: Any = (), *, has_aux: bool = False) -> Array:
    """The Hessian of an objective of `minimize` at x, usually `result.x`, as one symmetric matrix.

    Rows and columns follow the flattened leaves of x. If `fun` is a negative log-likelihood, the
    inverse estimates the covariance of x.
    """
    return compiled.call(_hessian, fun, _point(x), inputs.arguments(args), Static(bool(has_aux)))


def _point(x: PyTree) -> PyTree:
    if isinstance(x, Result):
        raise TypeError("x must be the solution itself, not the Result. Pass result.x.")
    return inputs.parameters(x)


def _fit(
    x: PyTree, args: Any, loss: Any, f_scale: Any, has_aux: bool, bounds: Any, absolute_sigma: bool
) -> tuple[Any, ...]:
    checked_loss = residuals.loss_operand(loss, f_scale)
    if absolute_sigma and loss != "linear":
        raise ValueError(
            "absolute_sigma assumes that every residual has variance 1, which outliers do not. "
            "Drop it, or use loss='linear'."
        )
    flags = Static((bool(has_aux), bool(absolute_sigma)))
    x = _point(x)
    return x, inputs.arguments(args), checked_loss, operand(bounds, x), flags


def _covariance(*operands: Any) -> Array:
    root, unknown = _covariance_root(*operands)
    return jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, matmul(root, root.T))


def _standard_errors(residual: Any, x: PyTree, *operands: Any) -> PyTree:
    root, unknown = _covariance_root(residual, x, *operands)
    errors = jnp.where(unknown, jnp.inf, column_norms(root))
    return layout.from_vector(vectors.unflatten(errors, layout.to_vector(x)), x)


def _covariance_root(
    residual: Any, x: PyTree, args: PyTree, loss: Any, bounds: Any, flags: Static
) -> tuple[Array, Array]:
    has_aux, absolute_sigma = flags.content
    x = inputs.traced_parameters(x)
    objective = residuals.trace(residual, x, args, has_aux, loss)
    return covariance_root(objective, x, as_box(bounds, x), absolute_sigma)


def _hessian(fun: Any, x: PyTree, args: PyTree, has_aux: Static) -> Array:
    x = inputs.traced_parameters(x)
    objective, vector = tracing.trace(fun, x, args, has_aux.content), layout.to_vector(x)
    check_size(vectors.size(vector), vectors.size(vector))
    if objective.second_order() is None:
        raise TypeError(
            "JAX cannot differentiate the objective's gradient (does it use a callback?), so "
            "there is no Hessian. Write the objective in JAX, or difference its gradient."
        )
    matrix = dense_matrix(objective.hessian_operator(x), vector)
    return matrix / 2 + matrix.T / 2
