"""The linearised covariance of a fit."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import quotient
from jaxtr.core.box import Box
from jaxtr.core.residuals import ResidualObjective
from jaxtr.parts.subproblems.qr import column_norms

_MAX_ENTRIES = 2**28  # 2 GB in float64, of which a factorisation holds several copies.


def covariance_root(
    objective: ResidualObjective, x: PyTree, box: Box | None, absolute_sigma: bool
) -> tuple[Array, Array]:
    """L such that the covariance is LLᵀ, and which parameters are undetermined."""
    n, m = vectors.size(layout.to_vector(x)), objective.count
    check_size(max(m, n), n)
    r, columns = objective.jacobian(x)
    inside = _inside(box, x)
    columns = jnp.where(inside[:, None], columns, 0)

    # Columns of norm 1 make the rank independent of the units. The result does not depend on them.
    units = jax.lax.stop_gradient(quotient(1, column_norms(columns), 1))
    scaled = jnp.pad(units[:, None] * columns, ((0, 0), (0, max(n - m, 0))))
    basis, singular, _ = jnp.linalg.svd(scaled, full_matrices=False)
    eps = max(objective.eps, float(jnp.finfo(singular.dtype).eps))
    null = singular <= 8 * eps * singular[0]
    rank = n - jnp.sum(null, dtype=singular.dtype)
    unknown = inside & (jnp.sum(jnp.where(null[None, :], basis**2, 0), axis=1) > eps)

    root = (inside * units)[:, None] * basis * quotient(1, jnp.where(null, 0, singular))[None, :]
    if absolute_sigma:
        return root, unknown
    return _deviation(objective, r, rank) * root, unknown | (rank >= m)


def _inside(box: Box | None, x: PyTree) -> Array:
    """For each variable, whether it is clear of its bounds."""
    vector = layout.to_vector(x)
    if box is None:
        return jnp.ones(vectors.size(vector), bool)
    return vectors.flatten(jax.tree.map(lambda x, low, high: (low < x) & (x < high), vector, *box))


def _deviation(objective: ResidualObjective, r: Array, rank: Array) -> Array:
    """Huber's estimate of s. For the linear loss, pull = r and stiffness = 1."""
    pull, stiffness = jax.jvp(
        jax.grad(lambda r: jnp.sum(objective.loss.cost(r, objective.scale))),
        (r,),
        (jnp.ones_like(r),),
    )
    mean = jnp.mean(stiffness)
    correction = 1 + rank / r.size * jnp.var(stiffness) / mean**2
    return correction * vectors.norm(pull) / (jnp.sqrt(r.size - rank) * jnp.abs(mean))


def check_size(rows: int, columns: int) -> None:
    if rows * columns > _MAX_ENTRIES:
        raise ValueError(
            f"This needs a dense matrix of {rows:,} × {columns:,}, which passes the limit of "
            f"{_MAX_ENTRIES:,} entries. Pass only the parameters of interest as x, and the others "
            "in args; they then count as known."
        )
