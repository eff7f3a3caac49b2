"""Radius rules that take a base radius from the model at each new iterate.

Each multiplies the radius by `shrink` after a rejection. B̂ is B + iI, with the smallest whole
number i ≥ 0 that makes the curvature in question positive.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, Vector
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Quadratic, Trial
from jaxtr.core.ranges import check_order, check_range


class FactorState(NamedTuple):
    factor: Array


def _made_positive(curvature: Array) -> Array:
    return jnp.where(curvature > 0, curvature, curvature + jnp.floor(-curvature) + 1)


def _distance_along(q: Vector, quadratic: Quadratic, rule: object) -> Array:
    """−(gᵀq / qᵀB̂q)‖q‖: how far the model's minimum along q lies."""
    unit = vectors.scale(vectors.quotient(1, vectors.norm(q)), q)
    curvature = vectors.dot(unit, quadratic.require("operator", rule)()(unit))
    return -vectors.dot(quadratic.at.grad, unit) / _made_positive(curvature)


def _next_radius(trial: Trial, base: Array, shrunk: Array) -> Array:
    return jnp.where(trial.accepted & jnp.isfinite(base), base, shrunk)


@part
class ZhangZhangLiao:
    """Base ‖g‖·‖B̂⁻¹‖ (Zhang, Zhang and Liao, 2002)."""

    shrink: Scalar = 0.75

    def validate(self) -> None:
        check_range(self, "(0, 1)", "shrink")

    def init(self, quadratic: Quadratic) -> tuple[Array, None]:
        smallest, _ = quadratic.require("eigenvalue_range", self)()
        return quadratic.at.grad_norm / _made_positive(smallest), None

    def update(
        self, state: None, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, None]:
        return _next_radius(trial, self.init(quadratic)[0], self.shrink * radius), None


@part
class ShiGuo:
    """Base −(gᵀq / qᵀB̂q)‖q‖ (Shi and Guo, 2008).

    Attributes:
        direction: "newton" for q = −B⁻¹g, which gives ‖q‖, or "gradient" for q = −g.
    """

    direction: str = static("newton")
    shrink: Scalar = 0.75

    def validate(self) -> None:
        check_range(self, "(0, 1)", "shrink")
        if self.direction not in ("newton", "gradient"):
            raise ValueError(
                f"ShiGuo needs direction 'newton' or 'gradient', got {self.direction!r}."
            )

    def init(self, quadratic: Quadratic) -> tuple[Array, None]:
        if self.direction == "newton":
            return vectors.norm(quadratic.require("newton", self)()), None
        return _distance_along(vectors.scale(-1, quadratic.at.grad), quadratic, self), None

    def update(
        self, state: None, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, None]:
        return _next_radius(trial, self.init(quadratic)[0], self.shrink * radius), None


@part
class Kamandi:
    """Base min(max(−(gᵀq / qᵀBq)‖q‖, grow·Δ), cap), with Δ the last accepted trial's radius.

    q is the last step if the cosine of its angle with −g exceeds `angle`, else −g. After Kamandi,
    Amini and Ahookhosh; reconstructed without the paper, constants included.
    """

    angle: Scalar = 0.01
    grow: Scalar = 1.7
    cap: Scalar = 100.0
    shrink: Scalar = 0.35

    def validate(self) -> None:
        check_range(self, "(0, 1)", "angle", "shrink")
        check_range(self, "(0, inf)", "grow", "cap")

    def init(self, quadratic: Quadratic) -> tuple[Array, None]:
        distance = _distance_along(vectors.scale(-1, quadratic.at.grad), quadratic, self)
        return jnp.minimum(distance, self.cap), None

    def update(
        self, state: None, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, None]:
        at = quadratic.at
        aligned = -vectors.dot(at.grad, trial.s) > self.angle * at.grad_norm * vectors.norm(trial.s)
        q = vectors.select(aligned, trial.s, vectors.scale(-1, at.grad))
        base = jnp.maximum(_distance_along(q, quadratic, self), self.grow * radius)
        return _next_radius(trial, jnp.minimum(base, self.cap), self.shrink * radius), None


@part
class GradientOverCurvature:
    """Base min(ϖ‖g‖ / ‖B‖, cap), as in Saeidian and Arzani's FTRB.

    ϖ starts at `factor`. An accepted step multiplies it by `shrink` if ρ < poor, and by `grow`, up
    to `max_factor`, if ρ > good.
    """

    factor: Scalar = 1.0
    shrink: Scalar = 0.2
    grow: Scalar = 5.0
    poor: Scalar = 0.25
    good: Scalar = 0.75
    max_factor: Scalar = 1e6
    cap: Scalar = 100.0

    def validate(self) -> None:
        check_range(self, "(0, 1)", "shrink", "poor", "good")
        check_order(self, "poor", "good")
        check_range(self, "[1, inf)", "grow")
        check_range(self, "(0, inf)", "factor", "max_factor", "cap")

    def init(self, quadratic: Quadratic) -> tuple[Array, FactorState]:
        factor = jnp.asarray(self.factor, quadratic.at.grad_norm.dtype)
        return self._base(factor, quadratic), FactorState(factor)

    def update(
        self, state: FactorState, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, FactorState]:
        grown = jnp.minimum(self.grow * state.factor, self.max_factor)
        factor = jnp.where(trial.ratio > self.good, grown, state.factor)
        factor = jnp.where(trial.ratio < self.poor, self.shrink * state.factor, factor)
        factor = jnp.where(trial.accepted, factor, state.factor)
        radius = _next_radius(trial, self._base(factor, quadratic), self.shrink * radius)
        return radius, FactorState(factor)

    def _base(self, factor: Array, quadratic: Quadratic) -> Array:
        smallest, largest = quadratic.require("eigenvalue_range", self)()
        size = jnp.maximum(-smallest, largest)
        return jnp.minimum(vectors.quotient(factor * quadratic.at.grad_norm, size, 1), self.cap)
