"""The shape of a trust region, from a measure of each variable's curvature."""

import math

import jax
import jax.numpy as jnp

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector


def balanced(sizes: Vector, power: float, doubt: float = 1.0) -> Vector:
    """sizes^power, scaled to a geometric mean of 1 so that the radius keeps the units of x.

    A size of zero says nothing, and gets 1. Sizes are first drawn towards their mean by up to
    the factor `doubt`.
    """
    known = jax.tree.map(lambda size: (size > 0).astype(size.dtype), sizes)
    logs = jax.tree.map(lambda size: jnp.log(jnp.where(size > 0, size, 1)), sizes)
    mean = vectors.quotient(vectors.total(logs), vectors.total(known))
    margin = math.log(doubt)

    def unit(log: jax.Array, known: jax.Array) -> jax.Array:
        return jnp.exp(power * known * (log - mean - jnp.clip(log - mean, -margin, margin)))

    return jax.tree.map(unit, logs, known)
