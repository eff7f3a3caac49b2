"""Radius rules that act on the band in which the ratio ρ falls."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra.vectors import Scalar, select
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Quadratic, Schedule, Trial
from jaxtr.core.ranges import check_count, check_order, check_range
from jaxtr.parts.references import Convex, WindowState
from jaxtr.parts.schedules import validate_eta


@part
class Bands:
    """The constants of the four-band rules. The lowest band is rejection.

    Attributes:
        fair, good: The ratios μ2 and μ3 at which the third and fourth bands begin.
        reject, shrink, grow: The factors γ1, γ2 and γ3.
    """

    fair: Scalar = 0.2
    good: Scalar = 0.8
    reject: Scalar = 0.25
    shrink: Scalar = 0.5
    grow: Scalar = 2.0

    def validate(self) -> None:
        check_range(self, "(0, 1)", "fair", "good", "reject", "shrink")
        check_order(self, "fair", "good")
        check_range(self, "[1, inf)", "grow")

    def choose(self, trial: Trial, rejected: Array, poor: Array, fair: Array, good: Array) -> Array:
        radius = jnp.where(trial.ratio >= self.fair, fair, poor)
        radius = jnp.where(trial.ratio >= self.good, good, radius)
        return jnp.where(trial.successful, radius, rejected)


def tried_length(trial: Trial, radius: Array) -> Array:
    """‖d‖, or the radius where the step was not finite."""
    return jnp.where(jnp.isfinite(trial.length), trial.length, radius)


def _constant(radius: Scalar, quadratic: Quadratic) -> tuple[Array, None]:
    return jnp.asarray(radius, quadratic.at.grad_norm.dtype), None


@part
class _FourBand:
    initial: Scalar = 10.0
    bands: Bands = Bands()

    def validate(self) -> None:
        check_range(self, "(0, inf)", "initial")
        self.bands.validate()

    def init(self, quadratic: Quadratic) -> tuple[Array, None]:
        return _constant(self.initial, quadratic)


@part
class CappedFourBand(_FourBand):
    """By band: γ1Δ, γ2Δ, Δ, min(γ3Δ, Δ_0) (Kimiaei, Esmaeili and Rahpeymaii, 2021)."""

    def update(
        self, state: None, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, None]:
        b = self.bands
        grown = jnp.minimum(b.grow * radius, self.initial)
        return b.choose(trial, b.reject * radius, b.shrink * radius, radius, grown), None


@part
class StepFourBand(_FourBand):
    """By band: γ1‖d‖, max(γ2‖d‖, Δ), Δ, max(γ3‖d‖, Δ): TTR in Esmaeili and Kimiaei (2014)."""

    def update(
        self, state: None, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, None]:
        b, length = self.bands, tried_length(trial, radius)
        poor, good = jnp.maximum(b.shrink * length, radius), jnp.maximum(b.grow * length, radius)
        return b.choose(trial, b.reject * length, poor, radius, good), None


@part
class GradientMemory:
    """By band: γ1‖d‖, max(γ2G_k, Δ), G_k, max(γ3G_k, Δ), from Δ_0 = ‖g_0‖.

    G_k = η_k·g_l + (1 − η_k)‖g_k‖ at the point that the step left, where g_l is the largest of the
    last `window` + 1 gradient norms (Esmaeili and Kimiaei, 2014).
    """

    eta: Schedule | Scalar
    window: int = static(10)
    bands: Bands = Bands()

    def validate(self) -> None:
        check_count(self, 0, "window")
        validate_eta(self)
        self.bands.validate()

    def init(self, quadratic: Quadratic) -> tuple[Array, WindowState]:
        grad_norm = quadratic.at.grad_norm
        return grad_norm, Convex(self.eta, self.window).init(grad_norm)

    def update(
        self, state: WindowState, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, Any]:
        b, memory, grad_norm = self.bands, state.level, quadratic.at.grad_norm
        poor, good = jnp.maximum(b.shrink * memory, radius), jnp.maximum(b.grow * memory, radius)
        radius = b.choose(trial, b.reject * tried_length(trial, radius), poor, memory, good)
        advanced = Convex(self.eta, self.window).update(state, grad_norm, grad_norm)
        return radius, select(trial.accepted, advanced, state)


@part
class TwoBand:
    """min(grow·b, cap) after a successful trial and shrink·b otherwise (Liu and Ma, 2014).

    The base b is the step's length with `from_step`, else the radius.
    """

    initial: Scalar = 2.0
    shrink: Scalar = 0.25
    grow: Scalar = 1.25
    cap: Scalar = float("inf")
    from_step: bool = static(False)

    def validate(self) -> None:
        check_range(self, "(0, inf)", "initial")
        check_range(self, "(0, 1)", "shrink")
        check_range(self, "[1, inf)", "grow")
        check_range(self, "(0, inf]", "cap")

    def init(self, quadratic: Quadratic) -> tuple[Array, None]:
        return _constant(self.initial, quadratic)

    def update(
        self, state: None, radius: Array, trial: Trial, quadratic: Quadratic
    ) -> tuple[Array, None]:
        base = tried_length(trial, radius) if self.from_step else radius
        # An infinite radius could never shrink again.
        grown = jnp.minimum(self.grow * base, jnp.minimum(self.cap, jnp.finfo(radius.dtype).max))
        return jnp.where(trial.successful, grown, self.shrink * base), None
