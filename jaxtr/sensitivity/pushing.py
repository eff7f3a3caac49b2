"""Tangents that reverse mode can transpose, whichever derivatives the objective has."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.objective import Objective, dense_matrix
from jaxtr.xla.programs import jaxprs


def suited_to(objective: Objective, x: layout.PyTree) -> Callable[..., Any]:
    """(function, primal, tangent) -> the tangent of a function that is made of the objective."""
    if not objective.has_reverse_mode():
        return by_columns
    if objective.second_order() != "forward":
        return _by_transposing
    has_rule = "custom_vjp_call" in jaxprs.names(
        jax.make_jaxpr(objective.function)(objective.inputs, x)
    )
    return _forward_if_possible if has_rule else _forward


def by_columns(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """Through the whole Jacobian, for a function that has only forward derivatives."""
    vector = layout.to_vector(primal)
    if not vector:
        return _forward(function, primal, tangent)
    output = jax.eval_shape(function, primal)

    def column(unit: Vector) -> Vector:
        return layout.to_vector(_forward(function, primal, layout.from_vector(unit, primal)))

    columns = dense_matrix(column, vector)
    flat = vectors.matmul(vectors.flatten(layout.to_vector(tangent)).astype(columns.dtype), columns)
    like = jax.eval_shape(layout.to_vector, output)
    return layout.from_vector(vectors.unflatten(flat, like), vectors.zeros_shaped(output))


def _forward(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    return jax.jvp(function, (primal,), (tangent,))[1]


def _forward_if_possible(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    traced = jax.make_jaxpr(lambda *pair: _forward(function, *pair))(primal, tangent)
    push = _by_transposing if "custom_lin" in jaxprs.names(traced) else _forward
    return push(function, primal, tangent)


def _by_transposing(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """A tangent that exists only to be transposed: reverse mode, for a `custom_vjp` objective.

    JAX's own such tangent cannot be batched. A linear solve can, and takes its transpose as given.
    """
    if not jax.tree.leaves(tangent):
        return vectors.zeros_shaped(jax.eval_shape(function, primal))
    output, pull = jax.vjp(function, primal)

    def forward(_: Any, pair: Any) -> Any:
        # If this is ever compiled, JAX explains that a `custom_vjp` has no forward mode.
        return jax.tree.map(lambda leaf: leaf * _forward(_reverse_only, 1.0, 1.0), pair)

    def backward(_: Any, pair: Any) -> Any:
        return pull(pair[1])[0], jax.tree.map(jnp.zeros_like, pair[1])

    # JAX can transpose the solve only if every leaf of its operand depends on the tangent.
    nothing = 0 * vectors.total(layout.to_vector(tangent))
    blank = jax.tree.map(lambda leaf: nothing.astype(leaf.dtype) * _first_order_only(leaf), output)
    return lax.custom_linear_solve(lambda pair: pair, (tangent, blank), forward, backward)[1]


@jax.custom_vjp
def _reverse_only(x: Any) -> Any:
    return x


_reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


@jax.custom_jvp
def _first_order_only(leaf: Any) -> Any:
    """Ones that refuse to be differentiated, as the solve above would give a wrong answer."""
    return jnp.ones_like(leaf)


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The solution of an objective that uses custom_vjp, as odeint does, has first derivatives "
        "only. For higher ones, write its rules with custom_jvp."
    )
