"""Levenberg-Marquardt steps from the smaller of JJᵀ and JᵀJ."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import matmul, quotient
from jaxtr.core.part import part
from jaxtr.core.protocols import Quadratic, Step
from jaxtr.parts.subproblems import cholesky
from jaxtr.parts.subproblems.damping import find_damping
from jaxtr.xla import flow

_FLOOR = 8  # Ulps of each diagonal entry, added so that a singular matrix can be factorised.


@dataclasses.dataclass(frozen=True, kw_only=True)
class JacobianQuadratic(Quadratic):
    """A model of the form ½‖Jd + r‖². `jacobian` is () -> (r, J), and `damping` a guess at λ."""

    jacobian: Callable[[], tuple[Array, Array]]
    damping: Array


@part
class NormalEquations:
    """Minimise ‖Jd + r‖² + λ‖d‖² with λ(Δ − ‖d‖) = 0, by Cholesky factorisations.

    With fewer residuals than variables, d = −Jᵀ(JJᵀ + λI)⁻¹r. This is several times faster than
    `LevenbergMarquardt`, but resolves singular values of J only down to √eps of the largest.
    """

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        if not isinstance(quadratic, JacobianQuadratic):
            raise ValueError(
                "NormalEquations needs a dense Jacobian, which this method's model does not give. "
                "Combine it with GaussNewtonRows."
            )
        zero = jnp.zeros_like(radius)
        nothing = Step(vectors.zeros_like(quadratic.at.x), zero, zero, zero)
        return flow.cond(radius > 0, lambda: _step(quadratic, radius), lambda: nothing)


def _step(quadratic: JacobianQuadratic, radius: Array) -> Step:
    (r, rows), at = quadratic.jacobian(), quadratic.at
    grad, is_wide = vectors.flatten(at.grad), len(r) < rows.shape[1]
    gram = matmul(rows, rows.T) if is_wide else matmul(rows.T, rows)
    diagonal, limits = cholesky.diagonal(gram), jnp.finfo(gram.dtype)
    floor = jnp.where(diagonal > 0, _FLOOR * limits.eps * diagonal, 1)

    def solve(damping: Array) -> tuple[Array, Callable[[], Array]]:
        inverse, is_definite = cholesky.factorise(gram + jnp.diag(floor + damping))
        u = jnp.where(is_definite, -inverse(r if is_wide else grad), jnp.nan)
        d = matmul(u, rows) if is_wide else u
        return d, lambda: vectors.dot(matmul(rows, d) if is_wide else d, inverse(u))

    d = find_damping(solve, grad, radius, quadratic.damping)[1]
    length = vectors.norm(d)
    d *= jnp.minimum(quotient(radius, length), 1)
    image, slope = matmul(rows, d), vectors.dot(grad, d)
    predicted = -slope - vectors.dot(image, image) / 2
    return Step(vectors.unflatten(d, at.x), jnp.minimum(length, radius), slope, predicted)
