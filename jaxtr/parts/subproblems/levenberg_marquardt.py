"""The minimiser of a factorised Gauss-Newton model within the region."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, matmul, quotient
from jaxtr.core.part import part
from jaxtr.core.protocols import Quadratic, Step
from jaxtr.core.ranges import check_range
from jaxtr.parts.subproblems import qr
from jaxtr.xla import flow

_MAX_ITERATIONS = 30
_Search = tuple[Array, Array, Array, Array]  # The next λ, the last d, a count, whether to go on.


@dataclasses.dataclass(frozen=True, kw_only=True)
class FactoredQuadratic(Quadratic):
    """A model of the form ½‖Rd + c‖². `factor` is () -> [R, c]ᵀ."""

    factor: Callable[[], Array]


@part
class LevenbergMarquardt:
    """Minimise ‖Jd + r‖² + λ‖d‖² with λ(Δ − ‖d‖) = 0, by orthogonal factorisations alone.

    Where J lacks full rank, this is the shortest such step.

    Attributes:
        tolerance: The relative error allowed in the length of a step to the boundary.
    """

    tolerance: Scalar = 0.1

    def validate(self) -> None:
        check_range(self, "[0, 1)", "tolerance")

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        if not isinstance(quadratic, FactoredQuadratic):
            raise ValueError(
                "LevenbergMarquardt needs a factorised Jacobian, which this method's model does "
                "not give. Combine it with GaussNewton."
            )
        factor, units = quadratic.factor(), vectors.flatten(quadratic.units)
        columns, c = units[:, None] * factor[:-1], factor[-1]

        # With R and c of norm 1, little can overflow.
        spread, misfit = vectors.norm(columns), vectors.norm(c)
        normalised = jnp.concatenate([quotient(columns, spread), quotient(c, misfit)[None, :]])
        reach = quotient(misfit, spread)
        u = self._within(normalised, quotient(radius, reach))
        length = jnp.minimum(reach * vectors.norm(u), radius)
        d = length * quotient(u, vectors.norm(u))

        image = matmul(d, columns)
        slope = jnp.sum(c * image)
        vector = vectors.masked(vectors.unflatten(units * d, quadratic.at.grad), quadratic.at.free)
        return Step(vector, length, slope, -slope - jnp.sum(image * image) / 2)

    def _within(self, factor: Array, radius: Array) -> Array:
        """Newton's method on 1/‖d(λ)‖, which is concave: from below it needs no safeguard."""
        eps = float(jnp.finfo(factor.dtype).eps)
        wanted = radius > 0
        pull = vectors.norm(matmul(factor[:-1], factor[-1]))
        # Any shorter step points along the gradient too.
        radius = jnp.maximum(radius, eps * pull)
        longest = (1 + jnp.maximum(self.tolerance, 8 * eps)) * radius

        def refine(search: _Search) -> _Search:
            damping, _, count, _ = search
            d, decay = qr.solve_damped(factor, damping)
            square = jnp.sum(d * d)
            damping += (jnp.sqrt(square) / radius - 1) * quotient(square, decay)
            return damping, d, count + 1, (jnp.sqrt(square) > longest) & (count < _MAX_ITERATIONS)

        # The floor is far enough above rounding to single out the shortest step.
        least = jnp.maximum(quotient(pull, radius) - 1, eps**1.6)
        start = (least, jnp.zeros_like(factor[0]), jnp.zeros((), jnp.int32), wanted)
        return flow.while_loop(lambda search: search[-1], refine, start)[1]
