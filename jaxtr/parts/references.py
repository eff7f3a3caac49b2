"""Reference values: what a trial value must beat. Above f_k, they make a method nonmonotone.

Below, f_l is the largest of the last `window` + 1 values, f_k included. Wherever a rule takes
`eta`, it takes a number or a schedule.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra.vectors import Scalar, quotient
from jaxtr.core.method import advance_reference
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Reference, Schedule
from jaxtr.core.ranges import check_count, check_range
from jaxtr.core.stepping.trial import padding
from jaxtr.parts.schedules import as_schedule, validate_eta


class LevelState(NamedTuple):
    level: Array


class WindowState(NamedTuple):
    level: Array
    recent: Array  # The f-history buffer, newest first.
    schedule: Any


class ExtendedState(NamedTuple):
    level: Array
    convex: WindowState
    ceiling: Array


class SmoothedState(NamedTuple):
    level: Array
    schedule: Any


class AverageState(NamedTuple):
    level: Array
    weight: Array  # Q_k.
    schedule: Any


class RelaxedState(NamedTuple):
    level: Array
    base: Any
    omega: Array


def _lifted(level: Array, f: Array) -> Array:
    """A filter or a relaxation can accept an f above the level, and then no short step would pass.

    A shortfall that the padded ratio absorbs is left alone, so the formulas hold as published.
    """
    return jnp.where(level < f - padding(f), f, level)


@part
class Monotone:
    """f_k: every accepted step goes down."""

    def init(self, f: Array) -> LevelState:
        return LevelState(f)

    def update(self, state: LevelState, f: Array) -> LevelState:
        return LevelState(f)


@part
class Max:
    """f_l (Grippo, Lampariello and Lucidi, 1986)."""

    window: int = static(10)

    def validate(self) -> None:
        check_count(self, 0, "window")

    def init(self, f: Array) -> WindowState:
        # Copies of f_0 stand in for the missing past, and the last leaves when f_0 itself would.
        return WindowState(f, jnp.full(self.window + 1, f), None)

    def update(self, state: WindowState, f: Array) -> WindowState:
        recent = jnp.concatenate([f[None], state.recent[:-1]])
        return WindowState(jnp.max(recent), recent, None)


@part
class Convex:
    """R_k = f_k + η_k(f_l − f_k) (Ahookhosh and Amini, 2012)."""

    eta: Schedule | Scalar
    window: int = static(10)

    def validate(self) -> None:
        check_count(self, 0, "window")
        validate_eta(self)

    def init(self, f: Array) -> WindowState:
        return Max(self.window).init(f)._replace(schedule=as_schedule(self.eta).init(f.dtype))

    def update(self, state: WindowState, f: Array, grad_norm: Array | None = None) -> WindowState:
        highest, recent, _ = Max(self.window).update(state, f)
        schedule = as_schedule(self.eta).update(state.schedule, grad_norm)
        return WindowState(f + schedule.eta * (highest - f), recent, schedule)


@part
class Extended:
    """R̂_k = f_k + η̂_k(f_l − f_k), with η̂_k = η_k·|f_l / f_k|, or η_k where f_k = 0.

    From Kimiaei, Esmaeili and Rahpeymaii (2021). η̂ grows without bound as f_k tends to zero, so
    we cap R̂ at f_0. A constant added to f changes this rule.
    """

    eta: Schedule | Scalar
    window: int = static(10)

    def validate(self) -> None:
        check_count(self, 0, "window")
        validate_eta(self)

    def init(self, f: Array) -> ExtendedState:
        return ExtendedState(f, Convex(self.eta, self.window).init(f), f)

    def update(
        self, state: ExtendedState, f: Array, grad_norm: Array | None = None
    ) -> ExtendedState:
        convex = Convex(self.eta, self.window).update(state.convex, f, grad_norm)
        highest, eta = jnp.max(convex.recent), convex.schedule.eta
        slack = jnp.abs(quotient(eta * highest, f, eta)) * (highest - f)
        level = _lifted(jnp.minimum(f + slack, state.ceiling), f)
        return ExtendedState(level, convex, state.ceiling)


@part
class Average:
    """C_k = (η_{k−1}Q_{k−1}C_{k−1} + f_k) / Q_k, with Q_k = η_{k−1}Q_{k−1} + 1 and Q_0 = 1.

    From Zhang and Hager (2004).
    """

    eta: Schedule | Scalar

    def validate(self) -> None:
        validate_eta(self)

    def init(self, f: Array) -> AverageState:
        return AverageState(f, jnp.ones_like(f), as_schedule(self.eta).init(f.dtype))

    def update(self, state: AverageState, f: Array, grad_norm: Array | None = None) -> AverageState:
        past = state.schedule.eta * state.weight
        schedule = as_schedule(self.eta).update(state.schedule, grad_norm)
        level = _lifted(f + past / (past + 1) * (state.level - f), f)
        return AverageState(level, past + 1, schedule)


@part
class Smoothed:
    """D_k = η_k·D_{k−1} + (1 − η_k)f_k (Gu and Mo, 2008)."""

    eta: Schedule | Scalar

    def validate(self) -> None:
        validate_eta(self)

    def init(self, f: Array) -> SmoothedState:
        return SmoothedState(f, as_schedule(self.eta).init(f.dtype))

    def update(
        self, state: SmoothedState, f: Array, grad_norm: Array | None = None
    ) -> SmoothedState:
        schedule = as_schedule(self.eta).update(state.schedule, grad_norm)
        # In this form rounding cannot give D_k < f_k when D_{k−1} ≥ f_k.
        return SmoothedState(_lifted(f + schedule.eta * (state.level - f), f), schedule)


@part
class Relaxed:
    """Z_k = (1 + ω_k)R_k where R_k > 0, else R_k, for a base rule R and ω_k = decay^(k+1).

    From Tarzanagh et al., as used by Saeidian and Arzani. The sequence ω is our choice.
    """

    base: Reference
    decay: Scalar = 0.5

    def validate(self) -> None:
        check_range(self, "[0, 1)", "decay")
        if isinstance(self.base, type) or not hasattr(self.base, "init"):
            raise TypeError(f"Relaxed needs a reference as base, such as Max(); got {self.base!r}.")
        getattr(self.base, "validate", lambda: None)()

    def init(self, f: Array) -> RelaxedState:
        return _relax(self.base.init(f), jnp.asarray(self.decay, f.dtype))

    def update(self, state: RelaxedState, f: Array, grad_norm: Array | None = None) -> RelaxedState:
        base = advance_reference(self.base, state.base, f, grad_norm)
        return _relax(base, self.decay * state.omega)


def _relax(base: Any, omega: Array) -> RelaxedState:
    return RelaxedState(base.level + omega * jnp.maximum(base.level, 0), base, omega)
