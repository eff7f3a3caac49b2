"""The Newton step, shortened to fit."""

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.core.part import part
from jaxtr.core.protocols import Quadratic, Step


@part
class ScaledNewton:
    """d = t·p, with p = −B⁻¹g and t = min(1, Δ / ‖p‖), for positive definite B.

    This solves the subproblem exactly when B is a multiple of the identity.
    """

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        newton = quadratic.require("newton", self)()
        units = quadratic.units
        in_units = newton if units is None else vectors.over(newton, units)
        length, slope = vectors.norm_and_dots(in_units, (quadratic.at.grad, newton))
        t = jnp.minimum(1, vectors.quotient(radius, length))
        slope *= t
        return Step(vectors.scale(t, newton), t * length, slope, -slope * (1 - t / 2))
