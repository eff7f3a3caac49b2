"""How well a solution is determined: the covariance of a fit, and the Hessian of an objective."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Never

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar, matmul
from jaxtr.api.least_squares import sum_of_squares
from jaxtr.constraints import tangent
from jaxtr.constraints.constraint import Readings, is_constrained
from jaxtr.core.losses import LOSSES
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.result import Result
from jaxtr.driver.compiling import compiled, patterns, tracing
from jaxtr.driver.compiling.problem import Problem
from jaxtr.driver.reading import arguments, keywords, variables
from jaxtr.driver.reading import constraints as general
from jaxtr.driver.reading.bounds import operand
from jaxtr.parts.subproblems.qr import column_norms
from jaxtr.sensitivity import covariance as matrices
from jaxtr.sensitivity.sparse_covariance import Inverse, invert


def covariance(
    residual: Any,
    x: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    has_aux: bool = False,
    wrt: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    absolute_sigma: bool = False,
    likelihood: bool = False,
    of: Callable[[PyTree], PyTree] | None = None,
    **foreign: Never,
) -> Array:
    """The covariance s²(JᵀJ)⁻¹ of the parameters x that `least_squares` found.

    Rows and columns follow the flattened leaves of x. Those of a parameter that the data do not
    determine hold inf. With a robust loss, s² is Huber's estimate for M-estimators.

    Pass `residual`, `args`, `loss`, `f_scale`, `has_aux`, `wrt`, `bounds` and `constraints` as you
    did to the solver. A parameter that is held or lies on a bound counts as known, and has zero
    variance; so does an active constraint. For a parameter on a bound, a plain call warns.

    Args:
        x: The solution, `result.x`.
        absolute_sigma: Take s² = 1, since each residual is already divided by its known standard
            deviation. By default s² = ‖r‖² / (residuals − rank of J).
        likelihood: The function is a scalar negative log-likelihood, as `minimize` takes it. The
            covariance is then the inverse of its Hessian.
        of: A JAX function of x, to get the covariance of its outputs by the delta method. That is
            finite wherever the data determine them, even if they do not determine x.
    """
    keywords.refuse(covariance, foreign)
    fun = _objective(residual, loss, f_scale, absolute_sigma, likelihood)
    return _answer(
        _covariance,
        _question(fun, x, args, has_aux, wrt, (bounds, constraints), absolute_sigma, of),
    )


def standard_errors(
    residual: Any,
    x: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Scalar = 1.0,
    has_aux: bool = False,
    wrt: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    absolute_sigma: bool = False,
    likelihood: bool = False,
    of: Callable[[PyTree], PyTree] | None = None,
    **foreign: Never,
) -> PyTree:
    """The square roots of the diagonal of `covariance`, as a pytree like x, or like `of(x)`."""
    keywords.refuse(standard_errors, foreign)
    fun = _objective(residual, loss, f_scale, absolute_sigma, likelihood)
    question = _question(fun, x, args, has_aux, wrt, (bounds, constraints), absolute_sigma, of)
    return layout.thaw(_answer(_standard_errors, question))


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

    Rows and columns follow the flattened leaves of x, and are zero for what `wrt` holds. Where JAX
    has no second derivative, it comes from differences of the gradient.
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


def _problem(
    fun: Any, x: PyTree, args: Any, has_aux: bool, wrt: Any, constraints: Any = None
) -> Problem:
    if isinstance(x, Result):
        raise TypeError("x must be the solution itself, not the Result. Pass result.x.")
    return tracing.problem(
        fun, *variables.read(x, wrt), arguments.read(args), has_aux, constraints
    ).problem


class _Question(NamedTuple):
    problem: Problem
    bounds: Any
    absolute_sigma: Static
    derived: Problem | None  # Its residuals, and its aux, are the outputs of `of`.


def _question(
    fun: Any, x: PyTree, args: Any, has_aux: bool, wrt: Any, limits: Any, is_absolute: bool, of: Any
) -> _Question:
    bounds, constraints = limits
    problem = _problem(fun, x, args, has_aux, wrt, general.read(constraints))
    is_estimated = problem.loss is not None and not is_absolute
    if is_estimated and [leaf.shape for leaf in problem.function.program.output[0]] == [()]:
        warnings.warn(
            "The function returns a scalar, and one residual cannot show its own scatter. If it is "
            "a negative log-likelihood, pass likelihood=True. Otherwise return all the residuals.",
            stacklevel=3,
        )
    if of is not None and not callable(of):
        raise TypeError(f"of must be a function of x, got {type(of).__name__}.")

    def outputs(x: PyTree) -> tuple[PyTree, PyTree]:
        arrays = jax.tree.map(jnp.asarray, of(x))
        if not jax.tree.leaves(arrays) or not all(map(layout.is_variable, jax.tree.leaves(arrays))):
            raise TypeError("of must return floating-point numbers, as an array or a pytree.")
        return arrays, arrays

    derived = None if of is None else _problem(sum_of_squares(outputs), x, (), True, wrt)
    return _Question(problem, operand(bounds, problem.x0, x), Static(is_absolute), derived)


def _answer(driver: Callable[..., Any], question: _Question) -> Any:
    found, on_bound = compiled.call(
        driver, question, _sparse_inverse(question, driver is _covariance)
    )
    if not isinstance(on_bound, jax.core.Tracer | None) and int(on_bound):
        warnings.warn(
            f"A parameter on a bound counts as known, and x has {int(on_bound)} of those. Its "
            "error of 0 is no measure of precision, and the other errors assume that it stays "
            "there. For its uncertainty, use a profile likelihood or a bootstrap.",
            stacklevel=3,
        )
    return found


def _sparse_inverse(question: _Question, in_full: bool) -> Inverse | None:
    """None if the dense way is to be taken."""
    if question.problem.loss is None or _has_constraints(question.problem):
        return None
    if (problem := patterns.if_it_pays(question.problem)).pattern is None:
        return None
    (m, _), n = problem.pattern.columns.shape, len(problem.pattern.places)
    if in_full and question.derived is None:
        matrices.check_size(n, n)
    jacobian, fits, *rest = jax.device_get(
        compiled.call(_linearised, question._replace(problem=problem))
    )
    has_other_way = max(m, n) * n <= matrices.MAX_ENTRIES
    return invert(jacobian, *rest, in_full, has_other_way) if fits else None  # type: ignore[call-arg]


def _has_constraints(problem: Problem) -> bool:
    return isinstance(problem.function.program.output[1], Readings)


def _linearised(question: _Question) -> tuple[Any, ...]:
    objective: Any = question.problem.objective()
    x, inside = question.problem.start(), _inside(question)[0]
    unweighted = dataclasses.replace(objective, loss=LOSSES["linear"])
    free = vectors.unflatten(inside, layout.to_vector(x))
    return *unweighted.sparse_jacobian(x, free), inside, _slopes(question)


def _covariance(question: _Question, inverse: Inverse | None) -> tuple[Array, Array | None]:
    if inverse is None:
        root, unknown, scale = _root(question)
        matrix = matmul(scale * root, scale * root.T)
    else:
        scale = _deviation(question, inverse.rank)
        matrix, unknown = inverse.values.astype(scale.dtype) * scale * scale, inverse.unknown
    matrix = jnp.where(unknown[:, None] | unknown[None, :] | jnp.isinf(scale), jnp.inf, matrix)
    matrix = _whole_matrix(question.problem, matrix) if question.derived is None else matrix
    return matrix, _inside(question)[1]


def _standard_errors(question: _Question, inverse: Inverse | None) -> tuple[PyTree, Array | None]:
    if inverse is None:
        root, unknown, scale = _root(question)
        errors = column_norms(root)
    else:
        scale = _deviation(question, inverse.rank)
        errors, unknown = jnp.sqrt(inverse.values).astype(scale.dtype), inverse.unknown
    problem, errors = (
        question.problem,
        jnp.where(unknown | jnp.isinf(scale), jnp.inf, scale * errors),
    )
    like = problem.start()
    if question.derived is not None:
        like = vectors.zeros_shaped(question.derived.function.program.output[1])
    errors = layout.from_vector(vectors.unflatten(errors, layout.to_vector(like)), like)
    if question.derived is None:
        whole = problem.selection.spread(errors, problem.x0)
        errors = layout.with_variables(problem.x0, layout.variables(whole))
    return errors, _inside(question)[1]


def _root(question: _Question) -> tuple[Array, Array, Array]:
    """L such that the covariance is s²LLᵀ, which of its rows are undetermined, and s."""
    problem, inside = question.problem, _inside(question)[0]
    objective, x = problem.objective(), problem.start()
    box, slopes = problem.box(question.bounds), _slopes(question)
    if is_constrained(objective):
        objective, moves, inside = tangent.reduced(objective, x, inside)
        box, slopes = None, moves if slopes is None else matmul(moves, slopes)
    if isinstance(objective, ResidualObjective):
        root = matrices.fit_root(objective, x, inside)
    else:
        root = matrices.likelihood_root(objective, x, inside, box)
    scale = _deviation(question, root.rank).astype(root.factor.dtype)
    return *root.of(slopes), scale


def _deviation(question: _Question, rank: Array) -> Array:
    objective, x = question.problem.objective(), question.problem.start()
    if question.absolute_sigma.content or not isinstance(objective, ResidualObjective):
        return jnp.ones((), layout.working_dtype(x))
    return matrices.deviation(objective, x, rank)


def _slopes(question: _Question) -> Array | None:
    derived: Any = question.derived
    return None if derived is None else derived.objective().jacobian(derived.start())[1]


def _inside(question: _Question) -> tuple[Array, Array | None]:
    """Which variables are to be estimated, and how many others a bound has stopped."""
    problem = question.problem
    x, box = problem.start(), problem.box(question.bounds)
    vector = layout.to_vector(x)
    # Under a traced `wrt` the solver's variables include some that are held.
    ones = layout.from_vector(jax.tree.map(jnp.ones_like, vector), x)
    varies = problem.selection.varied(problem.selection.spread(ones, problem.x0))
    varies = vectors.flatten(layout.to_vector(varies)) != 0
    on_bound = None if box is None else jnp.sum(varies & vectors.flatten(box.touches(vector)))
    return varies & matrices.inside_of(box, x), on_bound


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
