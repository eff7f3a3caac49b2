"""Linear systems with the Hessian at a solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import bands, layout, sparse_lu, vectors
from jaxtr.algebra.vectors import Vector, matmul, quotient
from jaxtr.core import sparsity
from jaxtr.core.objective import Objective, dense_matrix
from jaxtr.core.protocols import Iterate, Quadratic
from jaxtr.core.residuals import ResidualObjective
from jaxtr.parts.models.units import balanced
from jaxtr.parts.subproblems.steihaug import Steihaug
from jaxtr.xla import flow

Operator = Callable[[Vector], Vector]

_DENSE_UP_TO = 200
_DENSE_SADDLE_UP_TO = 3000  # Conjugate gradients may break down on an indefinite matrix.
_MAX_PRODUCTS = 20_000
_PROBES = 24


def solve_with_hessian(
    objective: Objective, x: layout.PyTree, b: Vector, free: Vector | None = None
) -> Vector:
    """H⁻¹b on the free variables. It is NaN if the system has no solution."""
    method: Callable[[Operator, Vector], tuple[Vector, Array]] = _by_eigenvectors
    if objective.has_saddle and vectors.size(b) <= _DENSE_SADDLE_UP_TO:
        method = functools.partial(_by_eigenvectors, is_scaled=True)
    elif vectors.size(b) > _DENSE_UP_TO and getattr(objective, "pattern", None) is not None:
        there: Any = lax.stop_gradient((objective, x, free))
        method = functools.partial(_by_sparse_factors, *there)
    elif vectors.size(b) > _DENSE_UP_TO:
        method = functools.partial(_by_conjugate_gradients, sparsity.band_of(objective, x))

    def solve(matvec: Operator, b: Vector) -> Vector:
        b = vectors.masked(b, free)
        size = vectors.norm(b)
        u, error = method(matvec, vectors.scale(quotient(1, size), b))
        sound = error <= jnp.finfo(size.dtype).eps ** 0.25
        # Zero stays zero, so that masking such a run keeps its NaN out of a batch's gradient.
        u = vectors.scale(jnp.where(sound, size, jnp.nan), u)
        return vectors.select(size == 0, b, u)

    # JAX can transpose the solve only if every leaf of b depends on the tangent.
    nothing = 0 * vectors.total(b)
    b = jax.tree.map(lambda leaf: leaf + nothing, b)
    product = objective.hessian_operator(x)

    def reduced(v: Vector) -> Vector:
        return vectors.masked(product(vectors.masked(v, free)), free)

    return vectors.masked(lax.custom_linear_solve(reduced, b, solve, symmetric=True), free)


def _by_eigenvectors(matvec: Operator, b: Vector, is_scaled: bool = False) -> tuple[Vector, Array]:
    """The solution with no part along flat directions, and the share of b that lies along them."""
    matrix = dense_matrix(matvec, b)
    units = balanced(jnp.abs(jnp.diag(matrix)), -0.5)
    if is_scaled:  # A multiplier has no curvature, and is already in units that suit the others.
        units = quotient(1, jnp.sqrt(jnp.abs(jnp.diag(matrix))), 1)
    values, basis = jnp.linalg.eigh(units[:, None] * matrix * units[None, :])
    curved = jnp.abs(values) > 16 * jnp.finfo(values.dtype).eps * vectors.max_abs(values)
    along = matmul(units * vectors.flatten(b), basis)
    u = units * matmul(basis, jnp.where(curved, quotient(along, values), 0))
    error = quotient(vectors.norm(jnp.where(curved, 0, along)), vectors.norm(along))
    return vectors.unflatten(u, b), error


def _by_conjugate_gradients(
    pattern: bands.Pattern | None, matvec: Operator, b: Vector
) -> tuple[Vector, Array]:
    """The solution and its relative residual."""
    tolerance = float(jnp.finfo(vectors.dtype(b)).eps) ** 0.8
    if pattern is None:
        units, precondition = _equilibrating_units(matvec, b), None
    else:
        units, precondition = _band_preconditioner(pattern, matvec, b)

    def scaled(v: Vector) -> Vector:
        return vectors.times(units, matvec(vectors.times(units, v)))

    b = vectors.times(units, b)
    size = vectors.norm(b)
    b = vectors.scale(quotient(1, size), b)
    u, _ = jax.scipy.sparse.linalg.cg(
        scaled, b, tol=tolerance, maxiter=_MAX_PRODUCTS, M=precondition
    )
    return vectors.scale(size, vectors.times(units, u)), vectors.norm(vectors.minus(scaled(u), b))


def _by_sparse_factors(
    objective: ResidualObjective, x: layout.PyTree, free: Vector | None, matvec: Operator, b: Vector
) -> tuple[Vector, Array]:
    """The same with JᵀJ as the preconditioner, which is near H at the solution of a fit."""
    jacobian, fits = objective.sparse_jacobian(x, free)
    inverse, zero = sparse_lu.inverse(jacobian), jnp.zeros((), vectors.dtype(b))

    def precondition(v: Vector) -> Vector:
        return vectors.unflatten(inverse(zero, vectors.flatten(v)), v)

    def by_factors() -> tuple[Vector, Array]:
        # Steihaug's test is in the preconditioner's norm, which ignores the flat directions.
        one, eps = jnp.ones((), zero.dtype), float(jnp.finfo(zero.dtype).eps)
        at = Iterate(b, one, vectors.scale(-1, b), one)
        model = Quadratic(at, lambda: matvec, precondition=precondition)
        far = jnp.sqrt(vectors.dot(b, precondition(b))) / eps**0.5
        u = Steihaug(eps**0.6, _MAX_PRODUCTS).solve(model, far).vector
        return u, vectors.norm(vectors.minus(matvec(u), b))

    return flow.cond(fits, by_factors, lambda: _by_conjugate_gradients(None, matvec, b))


def _band_preconditioner(
    pattern: bands.Pattern, matvec: Operator, like: Vector
) -> tuple[Vector, Operator]:
    """Weights u, and the inverse of the band of diag(u)·H·diag(u) if that is of use."""
    band, scales, misfit = bands.measure(matvec, pattern, like)
    # A variable that is held, or that f ignores, has a row of zeros.
    factor = bands.factorise(band, (bands.diagonal(band) == 0).astype(scales.dtype))
    # A singular factor would add to the solution a part along the flat directions.
    is_useful = (misfit < bands.USEFUL_MISFIT) & (vectors.add_up(bands.inertia(factor)) == 0)

    def inverse(v: Vector) -> Vector:
        return pattern.restore(bands.solve(factor, pattern.arrange(v)), v)

    units = flow.cond(
        is_useful, lambda: pattern.restore(scales, like), lambda: _equilibrating_units(matvec, like)
    )
    return units, lambda v: flow.cond(is_useful, lambda: inverse(v), lambda: v)


def _equilibrating_units(matvec: Operator, like: Vector) -> Vector:
    """Weights u that give the rows of diag(u)·H·diag(u) about unit length, by random probes."""

    def refine(seed: Array, units: Vector) -> Vector:
        rows = vectors.times(units, matvec(vectors.times(units, vectors.noise(like, seed))))
        # Bold at first, then in ever smaller steps that average out the noise.
        power = -jnp.minimum(0.5, 2 / (seed + 1)).astype(vectors.dtype(like))
        return jax.tree.map(lambda u, r: u * jnp.where(r == 0, 1, jnp.abs(r)) ** power, units, rows)

    return lax.fori_loop(0, _PROBES, refine, jax.tree.map(jnp.ones_like, like))
