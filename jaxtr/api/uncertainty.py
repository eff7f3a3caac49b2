"""How well a solution is determined: the covariance of a fit, and the Hessian of an objective."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Never

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar, matmul
from jaxtr.api.least_squares import sum_of_squares
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.result import Result
from jaxtr.driver.compiling import compiled, tracing
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.reading import arguments, keywords, variables
from jaxtr.driver.reading.bounds import operand
from jaxtr.parts.subproblems.qr import column_norms
from jaxtr.sensitivity import covariance as matrices


def covariance(
    residual: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    has_aux: bool = False,
    wrt: Any = None,
    bounds: Any = None,
    absolute_sigma: bool = False,
    likelihood: bool = False,
    **foreign: Never,
) -> Array:
    """The covariance s²(JᵀJ)⁻¹ of the parameters x that `least_squares` found.

    Rows and columns follow the flattened leaves of x. Those of a parameter that the data do not
    determine hold inf. With a robust loss, s² is Huber's estimate for M-estimators.

    Pass `residual`, `args`, `loss`, `f_scale`, `has_aux`, `wrt` and `bounds` as you did to the
    solver. A parameter that is held or lies on a bound counts as known, and has zero variance.

    Args:
        x: The solution, `result.x`.
        absolute_sigma: Take s² = 1, since each residual is already divided by its known standard
            deviation. By default s² = ‖r‖² / (residuals − rank of J).
        likelihood: The function is a scalar negative log-likelihood, as `minimize` takes it. The
            covariance is then the inverse of its Hessian.
    """
    keywords.refuse(covariance, foreign)
    fun = _objective(residual, loss, f_scale, absolute_sigma, likelihood)
    problem = _problem(fun, x, args, has_aux, wrt)
    _warn_of_a_scalar(problem, absolute_sigma)
    return compiled.call(
        _covariance, problem, operand(bounds, problem.x0, x), Static(absolute_sigma)
    )


def standard_errors(
    residual: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    has_aux: bool = False,
    wrt: Any = None,
    bounds: Any = None,
    absolute_sigma: bool = False,
    likelihood: bool = False,
    **foreign: Never,
) -> PyTree:
    """The square roots of the diagonal of `covariance`, as a pytree like x."""
    keywords.refuse(standard_errors, foreign)
    fun = _objective(residual, loss, f_scale, absolute_sigma, likelihood)
    problem = _problem(fun, x, args, has_aux, wrt)
    _warn_of_a_scalar(problem, absolute_sigma)
    operands = (problem, operand(bounds, problem.x0, x), Static(absolute_sigma))
    return layout.thaw(compiled.call(_standard_errors, *operands))


def hessian(
    fun: Callable[..., Any],
    x: PyTree,
    args: Any = (),
    *,
    has_aux: bool = False,
    wrt: Any = None,
    **foreign: Never,
) -> Array:
    """The Hessian of an objective of `minimize` at x, usually `result.x`, as one symmetric matrix.

    Rows and columns follow the flattened leaves of x, and are zero for what `wrt` holds.
    """
    keywords.refuse(hessian, foreign)
    return compiled.call(_hessian, _problem(fun, x, args, has_aux, wrt))


def _objective(fun: Any, loss: Any, f_scale: Any, absolute_sigma: bool, likelihood: bool) -> Any:
    if likelihood:
        if loss != "linear" or absolute_sigma:
            raise ValueError(
                "loss and absolute_sigma describe residuals, and a likelihood has none. "
                "Drop them, or drop likelihood=True."
            )
        # Wrapped, a `sum_of_squares` is a scalar function like any other.
        return functools.partial(fun)
    if absolute_sigma and loss != "linear":
        raise ValueError(
            "absolute_sigma assumes that every residual has variance 1, which outliers do not. "
            "Drop it, or use loss='linear'."
        )
    return sum_of_squares(fun, loss=loss, f_scale=f_scale)


def _problem(fun: Any, x: PyTree, args: Any, has_aux: bool, wrt: Any) -> Problem:
    if isinstance(x, Result):
        raise TypeError("x must be the solution itself, not the Result. Pass result.x.")
    return tracing.problem(fun, *variables.read(x, wrt), arguments.read(args), has_aux).problem


def _warn_of_a_scalar(problem: Problem, absolute_sigma: bool) -> None:
    if problem.loss is None or absolute_sigma:
        return
    if [leaf.shape for leaf in problem.function.program.output[0]] == [()]:
        warnings.warn(
            "The function returns a scalar, and one residual cannot show its own scatter. If it is "
            "a negative log-likelihood, pass likelihood=True. Otherwise return all the residuals.",
            stacklevel=3,
        )


def _covariance(problem: Problem, *operands: Any) -> Array:
    root, unknown = _covariance_root(problem, *operands)
    matrix = jnp.where(unknown[:, None] | unknown[None, :], jnp.inf, matmul(root, root.T))
    return _whole_matrix(problem, matrix)


def _standard_errors(problem: Problem, *operands: Any) -> PyTree:
    root, unknown = _covariance_root(problem, *operands)
    x, errors = problem.start(), jnp.where(unknown, jnp.inf, column_norms(root))
    errors = layout.from_vector(vectors.unflatten(errors, layout.to_vector(x)), x)
    whole = problem.selection.spread(errors, problem.x0)
    return layout.with_variables(problem.x0, layout.variables(whole))


def _covariance_root(problem: Problem, bounds: Any, absolute_sigma: Static) -> tuple[Array, Array]:
    objective, x, box = problem.objective(), problem.start(), problem.box(bounds)
    # Under a traced `wrt` the solver's variables include some that are held.
    ones = layout.from_vector(jax.tree.map(jnp.ones_like, layout.to_vector(x)), x)
    varies = problem.selection.varied(problem.selection.spread(ones, problem.x0))
    inside = matrices.inside_of(box, x) & (vectors.flatten(layout.to_vector(varies)) != 0)
    if not isinstance(objective, ResidualObjective):
        return matrices.likelihood_root(objective, x, inside, box)
    return matrices.covariance_root(objective, x, inside, absolute_sigma.content)


def _hessian(problem: Problem) -> Array:
    return _whole_matrix(problem, matrices.hessian_matrix(problem.objective(), problem.start()))


def _whole_matrix(problem: Problem, matrix: Array) -> Array:
    """A symmetric matrix over the varied part of x, with zeros added for the rest."""
    if problem.selection.roles is None:
        return matrix
    x, size = problem.start(), vectors.size(layout.to_vector(problem.x0))
    matrices.check_size(size, size)

    def whole_row(row: Array) -> Array:
        tree = layout.from_vector(vectors.unflatten(row, layout.to_vector(x)), x)
        return vectors.flatten(layout.to_vector(problem.selection.spread(tree, problem.x0)))

    return jax.vmap(whole_row)(jax.vmap(whole_row)(matrix).T)
