"""The objective along the constraints that are active at a solution, for its covariance."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import matmul, quotient
from jaxtr.constraints import lagrangian
from jaxtr.core.objective import Objective, dense_matrix
from jaxtr.core.residuals import ResidualObjective
from jaxtr.parts.subproblems.qr import column_norms

_ROUNDING = 16  # In units of eps. A smaller entry of a unit vector stands for zero.


def reduced(objective: Objective, x: PyTree, inside: Array) -> tuple[Any, Array, Array]:
    """A function of u that stands for x + B(u − x); Bᵀ; and which entries of u may vary.

    Those columns of B span the moves that keep the active constraints, and what is not `inside`.
    """
    vector = layout.to_vector(x)
    here = vectors.flatten(vector)

    def readings(inputs: list[Array], vector: vectors.Vector) -> tuple[Array, ...]:
        return lagrangian.flat(
            objective.function(inputs, layout.from_vector(vector, x))[1], here.dtype
        )

    c, lower, upper = readings(objective.inputs, vector)
    pull = jax.vjp(lambda vector: readings(objective.inputs, vector)[0], vector)[1]
    sizes = jnp.where(inside, jnp.where(here == 0, 1, jnp.abs(here)), 0)
    normals = dense_matrix(lambda unit: pull(unit[0])[0], (c,)) * sizes[None, :]
    lengths, eps = column_norms(normals), float(jnp.finfo(here.dtype).eps)
    is_active = jnp.minimum(c - lower, upper - c) <= eps**0.5 * lengths
    weights = jnp.where(is_active, quotient(1, lengths), 0)
    rows = jnp.concatenate([weights[:, None] * normals, jnp.diag((~inside).astype(here.dtype))])
    left, singular, basis = jnp.linalg.svd(lax.stop_gradient(rows), full_matrices=False)
    is_free = singular <= eps**0.5
    is_kept = is_free[:, None] & (jnp.abs(basis) > _ROUNDING * eps)
    moves = jnp.where(is_kept, basis, 0) * sizes[None, :]

    def moved(u: PyTree) -> vectors.Vector:
        shift = matmul(vectors.flatten(layout.to_vector(u)) - here, moves)
        return vectors.unflatten(here + shift, vector)

    if isinstance(objective, ResidualObjective):

        def residuals(inputs: list[Array], u: PyTree) -> vectors.Vector:
            return objective.residuals(inputs, layout.from_vector(moved(u), x))

        return dataclasses.replace(objective, residuals=residuals, rows=()), moves, is_free

    # A curved constraint bends the likelihood, by as much as the likelihood presses on it.
    along = matmul(basis, sizes * vectors.flatten(objective.gradient(vector, x)))
    multipliers = weights * matmul(left, quotient(along, jnp.where(is_free, 0, singular)))[: c.size]

    def function(inputs: list[Array], u: PyTree) -> tuple[Array, Any]:
        value, aux = objective.function(inputs, layout.from_vector(moved(u), x))
        pressed = jnp.sum(multipliers * lagrangian.flat(aux, here.dtype)[0])
        return value - pressed.astype(value.dtype), aux

    return dataclasses.replace(objective, function=function), moves, is_free
