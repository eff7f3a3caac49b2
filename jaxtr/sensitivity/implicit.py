"""Derivatives of a solution, by the implicit function theorem.

At a minimiser g(x, θ) = 0, so H·dx = −(∂g/∂θ)·dθ. The loop itself is never differentiated. With
bounds this holds for the free variables, and a held one follows its bound.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective, Point, dense_matrix
from jaxtr.core.status import Status
from jaxtr.core.stepping.box import Box
from jaxtr.sensitivity.linear import solve_with_hessian

T = TypeVar("T")


def detach(tree: T) -> T:
    """The tree, hidden from differentiation."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def attach(objective: Objective, point: Point, status: Array, box: Box | None = None) -> Point:
    """The point, as a differentiable function of the objective's inputs and the bounds."""
    if box is None and not any(isinstance(leaf, jax.core.Tracer) for leaf in objective.inputs):
        return point
    solved = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    return _solution(objective, point, solved, box)


@jax.custom_jvp
def _solution(objective: Objective, point: Point, solved: Array, box: Box | None) -> Point:
    return point


def _solution_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    objective, _, solved, box = primals
    point = _solution(*primals)  # Through the rule again, for higher derivatives.
    if objective.second_order() is None:
        raise TypeError(
            "Differentiating a solution needs the objective's second derivatives, and JAX cannot "
            "form them. If no derivative is wanted, wrap args in jax.lax.stop_gradient."
        )
    # Only what is perturbed: a zero tangent times an infinite partial derivative would be NaN.
    moving = {
        index: tangent
        for index, tangent in enumerate(tangents[0].inputs)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    theta = {index: objective.inputs[index] for index in moving}
    vector = layout.to_vector(point.x)

    def at(theta: dict[int, Array]) -> Objective:
        inputs = [theta.get(index, leaf) for index, leaf in enumerate(objective.inputs)]
        return dataclasses.replace(objective, inputs=inputs)

    push = _pusher(objective)
    d_value, d_grad = push(
        lambda theta: (
            at(theta).value_and_aux(vector, point.x)[0],
            at(theta).gradient(vector, point.x),
        ),
        theta,
        moving,
    )
    if box is None:
        d_vector = solve_with_hessian(objective, point.x, vectors.scale(-1, d_grad), solved)
        d_grad = vectors.zeros_like(d_grad)
    else:
        d_vector, d_value, d_grad = _within_box(
            objective, point, solved, box, tangents[3], d_value, d_grad
        )
    d_aux = []
    if layout.variables(point.aux):
        d_aux = push(
            lambda both: layout.variables(at(both[0]).value_and_aux(both[1], point.x)[1]),
            (theta, vector),
            (moving, d_vector),
        )
    d_x = layout.variables(layout.from_vector(d_vector, point.x))
    d_g = layout.gradient_from_vector(d_grad, point.x)
    return point, Point(_tangent(point.x, d_x), d_value, d_g, _tangent(point.aux, d_aux))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _within_box(
    objective: Objective,
    point: Point,
    solved: Array,
    box: Box,
    d_box: Box,
    d_value: Array,
    d_grad: Vector,
) -> tuple[Vector, Array, Vector]:
    """The tangents of x, f and g, given the partial ones of f and g at fixed x."""
    x, grad = layout.to_vector(point.x), layout.gradient_to_vector(point.g)
    free = box.free(x, grad)
    held = jax.tree.map(lambda free: 1 - free, free)
    product, d_held = objective.hessian_operator(point.x), vectors.zeros_like(x)
    if not objective.has_reverse_mode():
        product = functools.partial(_push_by_columns, lambda v: objective.gradient(v, point.x), x)
    if not all(isinstance(d, SymbolicZero) for side in d_box for d in side):

        def follow(g: Array, *sides: Any) -> Array:
            lower, upper = (0 if isinstance(d, SymbolicZero) else d for d in sides)
            return jnp.where(g > 0, lower, upper)

        d_held = vectors.masked(tuple(map(follow, grad, *d_box)), held)
        d_value += vectors.dot(grad, d_held)
        d_grad = vectors.axpy(1, product(d_held), d_grad)
    pull = vectors.masked(vectors.scale(-1, d_grad), free)
    d_free = solve_with_hessian(objective, point.x, pull, solved, free)
    d_grad = vectors.masked(vectors.axpy(1, product(d_free), d_grad), held)
    return vectors.axpy(1, d_free, d_held), d_value, d_grad


def _pusher(objective: Objective) -> Callable[..., Any]:
    """A way to find tangents that reverse mode can then transpose."""
    if not objective.has_reverse_mode():
        return _push_by_columns
    return _push if objective.second_order() == "forward" else _push_by_transposing


def _push_by_columns(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """Through the whole Jacobian, for a function that has only forward derivatives."""
    vector = layout.to_vector(primal)
    if not vector:
        return _push(function, primal, tangent)
    output = jax.eval_shape(function, primal)

    def column(unit: Vector) -> Vector:
        return layout.to_vector(_push(function, primal, layout.from_vector(unit, primal)))

    columns = dense_matrix(column, vector)
    flat = vectors.matmul(vectors.flatten(layout.to_vector(tangent)).astype(columns.dtype), columns)
    like = jax.eval_shape(layout.to_vector, output)
    return layout.from_vector(vectors.unflatten(flat, like), vectors.zeros_shaped(output))


def _push(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    return jax.jvp(function, (primal,), (tangent,))[1]


def _push_by_transposing(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """A tangent that exists only to be transposed: reverse mode, for a `custom_vjp` objective."""

    @jax.custom_vjp
    def wrapped(primal: Any) -> Any:
        return function(primal)

    wrapped.defvjp(
        lambda primal: jax.vjp(function, primal), lambda pull, cotangent: pull(cotangent)
    )
    return _push(wrapped, primal, tangent)


def _tangent(tree: Any, of_variables: list[Array]) -> Any:
    """A tangent for the tree, given those of its floating-point leaves."""
    given = iter(of_variables)
    return jax.tree.map(
        lambda leaf: (
            next(given)
            if layout.is_variable(leaf)
            else np.zeros(jnp.shape(leaf), jax.dtypes.float0)
        ),
        tree,
    )
