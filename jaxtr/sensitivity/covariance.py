"""The covariance of a fit, or of a maximum-likelihood estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import matmul, quotient
from jaxtr.core.objective import Objective, dense_matrix
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.stepping.box import Box
from jaxtr.parts.subproblems.qr import column_norms

MAX_ENTRIES = 2**28  # 2 GB in float64, of which a factorisation holds several copies.
_ROUNDING_OF_HESSIAN = 32  # In units of eps: each entry is a long sum.
_WEAK_CURVATURE = 1e-3  # Beside a unit diagonal. Any more is real, even away from the minimum.
_SHORTEST = 1e-3  # Of |x|, as the scale of a difference. Rounding would spoil a shorter one.


class Root(NamedTuple):
    """The inverse curvature as LLᵀ, within the directions that the data determine."""

    factor: Array
    flat: Array  # Its columns are zero, or an orthonormal basis of the other directions.
    units: Array  # In which `flat` is measured; zero for a parameter that counts as known.
    tolerance: float  # The squared cosine with those directions that rounding may cause.
    rank: Array

    def of(self, slopes: Array | None) -> tuple[Array, Array]:
        """L for the quantities whose gradients are the columns of `slopes`, or for x itself; and
        which of them are undetermined."""
        if slopes is None:
            return self.factor, (self.units != 0) & (jnp.sum(self.flat**2, axis=1) > self.tolerance)
        slopes = jnp.where(self.units[:, None] != 0, slopes, 0).astype(self.factor.dtype).T
        scaled = slopes * self.units[None, :]
        unknown = column_norms(matmul(scaled, self.flat)) > self.tolerance**0.5 * column_norms(
            scaled
        )
        return matmul(slopes, self.factor), unknown


def fit_root(objective: ResidualObjective, x: PyTree, inside: Array) -> Root:
    """Of JᵀJ. Parameters that are not `inside` count as known."""
    n = vectors.size(layout.to_vector(x))
    check_size(max(objective.count, n), n)
    r, columns = objective.jacobian(x)
    m = r.size  # It may be symbolic.
    columns = jnp.where(inside[:, None], columns, 0)

    # Columns of norm 1 make the rank independent of the units. The result does not depend on them.
    units = lax.stop_gradient(quotient(1, column_norms(columns), 1))
    scaled = jnp.pad(units[:, None] * columns, ((0, 0), (0, jax.core.max_dim(n - m, 0))))
    basis, singular, _ = jnp.linalg.svd(scaled, full_matrices=False)
    eps = max(objective.eps, float(jnp.finfo(singular.dtype).eps))
    null = singular <= 8 * eps * singular[0]
    rank = n - jnp.sum(null.astype(singular.dtype))
    units = jnp.where(inside, units, 0)
    root = units[:, None] * basis * quotient(1, jnp.where(null, 0, singular))[None, :]
    return Root(root, jnp.where(null[None, :], basis, 0), units, eps, rank)


def likelihood_root(objective: Objective, x: PyTree, inside: Array, box: Box | None) -> Root:
    """The same for a negative log-likelihood, whose covariance is the inverse of its Hessian."""
    vector = layout.to_vector(x)
    matrix = jnp.where(inside[:, None] & inside[None, :], hessian_matrix(objective, x, box), 0)
    # A unit diagonal makes the rank independent of the units.
    units = lax.stop_gradient(quotient(1, jnp.sqrt(jnp.abs(jnp.diag(matrix))), 1))
    units = jnp.where(inside, units, 0)
    values, basis = jnp.linalg.eigh(units[:, None] * matrix * units[None, :])
    eps, directions = max(objective.eps, float(jnp.finfo(values.dtype).eps)), units[:, None] * basis
    if objective.second_order() is None:
        eps **= 2 / 3  # What a central difference keeps.
    null = values <= _ROUNDING_OF_HESSIAN * eps * jnp.max(jnp.abs(values))

    # Along a curved valley of equal likelihood, as for a product of two parameters, the curvature
    # is as large as the gradient that is left at x. A Newton step removes most of both.
    slopes = matmul(vectors.flatten(objective.gradient(vector, x)), directions)
    step = matmul(directions, -quotient(jnp.where(null, 0, slopes), values))
    closer = vectors.plus(vector, vectors.unflatten(step, vector))
    there = layout.from_vector(closer if box is None else box.clip(closer), x)
    there = lax.stop_gradient(there)
    after = jnp.where(inside[:, None] & inside[None, :], hessian_matrix(objective, there, box), 0)
    curvatures = jnp.sum(directions * matmul(after, directions), axis=0)
    null |= (values < _WEAK_CURVATURE) & (curvatures < values / 2)

    root = directions * quotient(1, jnp.sqrt(jnp.where(null, 0, values)))[None, :]
    return Root(root, jnp.where(null[None, :], basis, 0), units, eps**0.5, jnp.sum(~null))


def hessian_matrix(objective: Objective, x: PyTree, box: Box | None = None) -> Array:
    vector = layout.to_vector(x)
    check_size(vectors.size(vector), vectors.size(vector))
    if objective.second_order() is None:
        matrix = _by_differences(objective, x, box)
    else:
        matrix = dense_matrix(objective.hessian_operator(x), vector)
    return matrix / 2 + matrix.T / 2


def _by_differences(objective: Objective, x: PyTree, box: Box | None) -> Array:
    """Central differences of the gradient, twice: the first finds the scale of each variable."""
    vector = layout.to_vector(x)
    flat = vectors.flatten(vector)
    share = max(objective.eps, float(jnp.finfo(flat.dtype).eps)) ** (1 / 3)
    value = jnp.abs(objective.value_and_aux(vector, x)[0]).astype(flat.dtype)

    def at(shifted: Array) -> tuple[Array, Array]:
        point = vectors.unflatten(shifted, vector)
        point = point if box is None else box.clip(point)
        return vectors.flatten(point), vectors.flatten(objective.gradient(point, x))

    def refine(sizes: Array, _: None) -> tuple[Array, Array]:
        def row(index: Array) -> Array:
            shift = jnp.where(jnp.arange(len(flat)) == index, share * sizes, 0)
            points, grads = lax.map(at, jnp.stack([flat + shift, flat - shift]))
            return quotient(grads[0] - grads[1], points[0, index] - points[1, index])

        matrix = lax.map(row, jnp.arange(len(flat)))  # In turn, as a callback may not be batched.
        # Over this length the curvature changes f by its own size.
        lengths = jnp.sqrt(quotient(value, jnp.abs(jnp.diag(matrix)), jnp.inf))
        lengths = jnp.clip(lengths, _SHORTEST * jnp.abs(flat), jnp.maximum(jnp.abs(flat), 1))
        return jnp.where(lengths > 0, lengths, sizes), matrix

    return lax.scan(refine, jnp.where(flat == 0, 1, jnp.abs(flat)), length=2)[1][-1]


def inside_of(box: Box | None, x: PyTree) -> Array:
    """For each variable, whether it is clear of its bounds."""
    vector = layout.to_vector(x)
    if box is None:
        return jnp.ones(vectors.size(vector), bool)
    return vectors.flatten(jax.tree.map(lambda x, low, high: (low < x) & (x < high), vector, *box))


def deviation(objective: ResidualObjective, x: PyTree, rank: Array) -> Array:
    """Huber's estimate of s, or inf. For the linear loss, pull = r and stiffness = 1."""
    r = vectors.flatten(objective.residuals(objective.inputs, x))
    pull, stiffness = jax.jvp(
        jax.grad(lambda r: jnp.sum(objective.loss.cost(r, objective.scale))),
        (r,),
        (jnp.ones_like(r),),
    )
    mean, count = jnp.mean(stiffness), jnp.asarray(r.size, r.dtype)
    rank = rank.astype(r.dtype)
    correction = 1 + rank / count * jnp.var(stiffness) / mean**2
    spread = column_norms(pull[None, :])[0] / (jnp.sqrt(count - rank) * jnp.abs(mean))
    return jnp.where(rank < count, correction * spread, jnp.inf)


def check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_ENTRIES:
        raise ValueError(
            f"This needs a dense matrix of {rows:,} × {columns:,}, which passes the limit of "
            f"{MAX_ENTRIES:,} entries. Select the parameters of interest with wrt; the others "
            "then count as known."
        )
