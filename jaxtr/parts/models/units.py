"""The shape of a trust region, from a measure of each variable's curvature."""

import jax
import jax.numpy as jnp

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector


def balanced(sizes: Vector, power: float) -> Vector:
    """sizes^power, scaled to a geometric mean of 1 so that the radius keeps the units of x.

    A size of zero says nothing, and gets 1.
    """
    known = jax.tree.map(lambda size: (size > 0).astype(size.dtype), sizes)
    logs = jax.tree.map(lambda size: jnp.log(jnp.where(size > 0, size, 1)), sizes)
    mean = vectors.quotient(vectors.total(logs), vectors.total(known))
    return jax.tree.map(lambda log, known: jnp.exp(power * known * (log - mean)), logs, known)
