"""The covariance of a fit, or of a maximum-likelihood estimate."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import matmul, quotient
from jaxtr.core.objective import Objective, dense_matrix
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.stepping.box import Box
from jaxtr.parts.subproblems.qr import column_norms

_MAX_ENTRIES = 2**28  # 2 GB in float64, of which a factorisation holds several copies.
_ROUNDING_OF_HESSIAN = 32  # In units of eps: each entry is a long sum.
_WEAK_CURVATURE = 1e-3  # Beside a unit diagonal. Any more is real, even away from the minimum.


def covariance_root(
    objective: ResidualObjective, x: PyTree, inside: Array, absolute_sigma: bool
) -> tuple[Array, Array]:
    """L such that the covariance is LLᵀ, and which parameters are undetermined.

    Those that are not `inside` count as known.
    """
    n = vectors.size(layout.to_vector(x))
    check_size(max(objective.count, n), n)
    r, columns = objective.jacobian(x)
    m = r.size  # It may be symbolic.
    columns = jnp.where(inside[:, None], columns, 0)

    # Columns of norm 1 make the rank independent of the units. The result does not depend on them.
    units = jax.lax.stop_gradient(quotient(1, column_norms(columns), 1))
    scaled = jnp.pad(units[:, None] * columns, ((0, 0), (0, jax.core.max_dim(n - m, 0))))
    basis, singular, _ = jnp.linalg.svd(scaled, full_matrices=False)
    eps = max(objective.eps, float(jnp.finfo(singular.dtype).eps))
    null = singular <= 8 * eps * singular[0]
    rank = n - jnp.sum(null.astype(singular.dtype))
    unknown = inside & (jnp.sum(jnp.where(null[None, :], basis**2, 0), axis=1) > eps)

    root = (
        jnp.where(inside, units, 0)[:, None]
        * basis
        * quotient(1, jnp.where(null, 0, singular))[None, :]
    )
    if absolute_sigma:
        return root, unknown
    return _deviation(objective, r, rank) * root, unknown | (rank >= jnp.asarray(m, rank.dtype))


def likelihood_root(
    objective: Objective, x: PyTree, inside: Array, box: Box | None
) -> tuple[Array, Array]:
    """The same for a negative log-likelihood, whose covariance is the inverse of its Hessian."""
    vector = layout.to_vector(x)
    matrix = jnp.where(inside[:, None] & inside[None, :], hessian_matrix(objective, x), 0)
    # A unit diagonal makes the rank independent of the units.
    units = jax.lax.stop_gradient(quotient(1, jnp.sqrt(jnp.abs(jnp.diag(matrix))), 1))
    units = jnp.where(inside, units, 0)
    values, basis = jnp.linalg.eigh(units[:, None] * matrix * units[None, :])
    eps, directions = max(objective.eps, float(jnp.finfo(values.dtype).eps)), units[:, None] * basis
    null = values <= _ROUNDING_OF_HESSIAN * eps * jnp.max(jnp.abs(values))

    # Along a curved valley of equal likelihood, as for a product of two parameters, the curvature
    # is as large as the gradient that is left at x. A Newton step removes most of both.
    slopes = matmul(vectors.flatten(objective.gradient(vector, x)), directions)
    step = matmul(directions, -quotient(jnp.where(null, 0, slopes), values))
    closer = vectors.plus(vector, vectors.unflatten(step, vector))
    there = layout.from_vector(closer if box is None else box.clip(closer), x)
    there = jax.lax.stop_gradient(there)
    after = jnp.where(inside[:, None] & inside[None, :], hessian_matrix(objective, there), 0)
    curvatures = jnp.sum(directions * matmul(after, directions), axis=0)
    null |= (values < _WEAK_CURVATURE) & (curvatures < values / 2)

    unknown = inside & (jnp.sum(jnp.where(null[None, :], basis**2, 0), axis=1) > eps**0.5)
    return directions * quotient(1, jnp.sqrt(jnp.where(null, 0, values)))[None, :], unknown


def hessian_matrix(objective: Objective, x: PyTree) -> Array:
    vector = layout.to_vector(x)
    check_size(vectors.size(vector), vectors.size(vector))
    if objective.second_order() is None:
        raise TypeError(
            "JAX cannot differentiate the objective's gradient (does it use a callback?), so "
            "there is no Hessian. Write the objective in JAX, or difference its gradient."
        )
    matrix = dense_matrix(objective.hessian_operator(x), vector)
    return matrix / 2 + matrix.T / 2


def inside_of(box: Box | None, x: PyTree) -> Array:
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
    mean, count = jnp.mean(stiffness), jnp.asarray(r.size, r.dtype)
    rank = rank.astype(r.dtype)
    correction = 1 + rank / count * jnp.var(stiffness) / mean**2
    return correction * column_norms(pull[None, :])[0] / (jnp.sqrt(count - rank) * jnp.abs(mean))


def check_size(rows: int, columns: int) -> None:
    if rows * columns > _MAX_ENTRIES:
        raise ValueError(
            f"This needs a dense matrix of {rows:,} × {columns:,}, which passes the limit of "
            f"{_MAX_ENTRIES:,} entries. Select the parameters of interest with wrt; the others "
            "then count as known."
        )
