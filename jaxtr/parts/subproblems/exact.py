"""The global minimiser of a dense model within the region."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.core import vectors
from jaxtr.core.protocols import Quadratic, Step, part
from jaxtr.core.ranges import check_range
from jaxtr.core.vectors import Scalar, matmul, quotient

_MAX_ITERATIONS = 40


@part
class Exact:
    """Solve (B + μI)d = −g with B + μI positive semidefinite and μ(Δ − ‖d‖) = 0.

    Newton's method finds μ as in Moré and Sorensen (1983): by Cholesky factors where B is positive
    definite, else in B's eigenvectors. In the hard case, where g has no part along the lowest
    eigenvector, the step is extended along it to the boundary.

    Attributes:
        tolerance: The relative error allowed in the length of a step to the boundary.
        reluctance: If positive, keep μ ≥ (1 + reluctance)·|λ_min| and leave the hard case until the
            iterate is stationary. A symmetry of f gives curvatures that are slightly negative and
            vanish at the minimiser; following them to the boundary spoils fast convergence.
    """

    tolerance: Scalar = 1e-10
    reluctance: Scalar = 0.0

    def validate(self) -> None:
        check_range(self, "[0, 1)", "tolerance")
        check_range(self, "[0, inf)", "reluctance")

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        matrix, grad = quadratic.require("matrix", self)(), vectors.flatten(quadratic.at.grad)
        units = jnp.ones_like(grad) if quadratic.units is None else vectors.flatten(quadratic.units)
        matrix, grad = units[:, None] * matrix * units[None, :], units * grad

        # On the unit ball, with entries of at most 1, nothing below can overflow.
        pull = quotient(grad, radius)
        size = jnp.maximum(vectors.max_abs(matrix), vectors.max_abs(pull))
        b, g = quotient(matrix, size), quotient(pull, size)
        tolerance = jnp.maximum(self.tolerance, 8 * jnp.finfo(g.dtype).eps)

        wanted = radius > 0
        u, definite = _by_cholesky(b, g, tolerance, wanted)
        u = jnp.where(escape, 0, u)
        # A loop that runs at most once: unlike `cond`, under vmap it is skipped if no lane needs it.
        u, _ = lax.while_loop(
            lambda carry: carry[1],
            lambda carry: (self._by_eigenvectors(b + 0 * carry[0][0], g, tolerance, escape), False),
            (jnp.where(definite, u, 0), wanted & ~definite),
        )
        length = vectors.norm(u)
        d = radius / jnp.maximum(length, 1) * u
        slope = jnp.sum(grad * d)
        predicted = -slope - jnp.sum(d * matmul(matrix, d)) / 2
        vector = vectors.unflatten(units * d, quadratic.at.grad)
        return Step(vector, radius * jnp.minimum(length, 1), slope, predicted)

    def _by_eigenvectors(self, b: Array, g: Array, tolerance: Array, escape: Array | bool) -> Array:
        eigenvalues, basis = jnp.linalg.eigh(b, symmetrize_input=False)
        g = matmul(g, basis)
        limits, spread = jnp.finfo(g.dtype), vectors.max_abs(eigenvalues)
        lowest = jnp.minimum(eigenvalues[0], 0)
        gaps = eigenvalues - lowest

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            shift, _, count = carry
            u = g / (gaps + shift)
            square = jnp.sum(u * u)
            excess = jnp.sqrt(square) - 1
            more = excess > tolerance
            change = excess * quotient(square, jnp.sum(u * u / (gaps + shift)))
            return jnp.where(more, shift + change, shift), more, count + 1

        # From a lower bound on the shift, Newton's method rises to the root and never passes it.
        least = jnp.maximum(limits.eps * spread - self.reluctance * lowest, limits.tiny)
        shift, _, _ = lax.while_loop(
            lambda carry: carry[1] & (carry[2] < _MAX_ITERATIONS),
            refine,
            (jnp.maximum(jnp.max(jnp.abs(g) - gaps), least), True, 0),
        )
        u = -g / (gaps + shift)

        negative = lowest < -(limits.eps**0.5) * spread
        hard = negative & (shift == least) & (escape | (self.reluctance == 0))
        room = jnp.sqrt(jnp.maximum(1 - jnp.sum(u[1:] ** 2), 0))
        u = u.at[0].set(jnp.where(hard, jnp.where(g[0] > 0, -room, room), u[0]))
        return jnp.where(escape & ~negative, 0, matmul(basis, u))


def _by_cholesky(b: Array, g: Array, tolerance: Array, wanted: Array) -> tuple[Array, Array]:
    """The solution on the unit ball, and whether b is positive definite, without which it is void."""

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        shift, _, _, _, count = carry
        factor = lax.linalg.cholesky(
            b + shift * jnp.eye(g.size, dtype=g.dtype), symmetrize_input=False
        )
        u = -_substitute(factor, _substitute(factor, g), transpose=True)
        length = jnp.sqrt(jnp.sum(u * u))
        w = _substitute(factor, quotient(u, length))
        shift += quotient(length - 1, jnp.sum(w * w))
        definite = jnp.isfinite(shift)
        return shift, u, definite, definite & (length > 1 + tolerance), count + 1

    zero, no = jnp.zeros((), g.dtype), jnp.zeros((), bool)
    _, u, definite, _, _ = lax.while_loop(
        lambda carry: carry[3] & (carry[4] < _MAX_ITERATIONS),
        refine,
        (zero, jnp.zeros_like(g), no, wanted, jnp.zeros((), jnp.int32)),
    )
    return u, definite


def _substitute(factor: Array, v: Array, transpose: bool = False) -> Array:
    return lax.linalg.triangular_solve(
        factor, v[:, None], left_side=True, lower=True, transpose_a=transpose
    )[:, 0]
