"""Schedules for the weight η that a reference value or a radius rule gives to the past."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra.vectors import Scalar
from jaxtr.core.part import part
from jaxtr.core.protocols import Schedule
from jaxtr.core.ranges import check_range


class EtaState(NamedTuple):
    eta: Array


class AveragingState(NamedTuple):
    eta: Array
    previous: Array


class StaircaseState(NamedTuple):
    eta: Array
    k: Array


@part
class Constant:
    """η_k = eta."""

    eta: Scalar

    def validate(self) -> None:
        check_range(self, "[0, 1)", "eta")

    def init(self, dtype: Any) -> EtaState:
        return EtaState(jnp.asarray(self.eta, dtype))

    def update(self, state: EtaState, grad_norm: Array) -> EtaState:
        return self.init(state.eta.dtype)


@part
class Switch:
    """η_k = ⅔η_{k−1} + 0.01 if ‖g_k‖ ≤ threshold, else max(0.99η_{k−1}, 0.5).

    From Kimiaei, Esmaeili and Rahpeymaii (2021).
    """

    eta0: Scalar = 0.2
    threshold: Scalar = 1e-2

    def validate(self) -> None:
        check_range(self, "[0, 1)", "eta0")
        check_range(self, "[0, inf)", "threshold")

    def init(self, dtype: Any) -> EtaState:
        return EtaState(jnp.asarray(self.eta0, dtype))

    def update(self, state: EtaState, grad_norm: Array) -> EtaState:
        near, far = 2 / 3 * state.eta + 0.01, jnp.maximum(0.99 * state.eta, 0.5)
        return EtaState(jnp.where(grad_norm <= self.threshold, near, far))


@part
class Averaging:
    """η_1 = θη_0, then η_k = θη_{k−1} + (1 − θ)η_{k−2}.

    θ = ½ is the schedule of Esmaeili and Kimiaei (2014), which tends to ⅔η_0. Liu and Ma (2014)
    suggest other weights.
    """

    eta0: Scalar
    theta: Scalar = 0.5

    def validate(self) -> None:
        check_range(self, "[0, 1)", "eta0")
        check_range(self, "(0, 1)", "theta")

    def init(self, dtype: Any) -> AveragingState:
        return AveragingState(jnp.asarray(self.eta0, dtype), jnp.zeros((), dtype))

    def update(self, state: AveragingState, grad_norm: Array) -> AveragingState:
        eta = self.theta * state.eta + (1 - self.theta) * state.previous
        return AveragingState(eta, state.eta)


@part
class Staircase:
    """η_k = 0.95 for k ≤ 20, 0.5 for k ≤ 40, 0.25 for k ≤ 60, then 0.01 (Gu and Mo, 2008)."""

    def init(self, dtype: Any) -> StaircaseState:
        return StaircaseState(jnp.asarray(0.95, dtype), jnp.zeros((), jnp.int32))

    def update(self, state: StaircaseState, grad_norm: Array) -> StaircaseState:
        k = state.k + 1
        levels = jnp.array([0.95, 0.5, 0.25, 0.01], state.eta.dtype)
        return StaircaseState(levels[jnp.minimum((k - 1) // 20, 3)], k)


def as_schedule(eta: Schedule | Scalar) -> Any:
    """A schedule as it is; a number as a constant one."""
    return eta if hasattr(eta, "init") else Constant(eta)


def validate_eta(owner: Any) -> None:
    """Check a part's field `eta`, which is a number or a schedule."""
    if not hasattr(owner.eta, "init"):
        check_range(owner, "[0, 1)", "eta")
    elif isinstance(owner.eta, type):
        raise TypeError(
            f"{type(owner).__name__} needs a number or a schedule as eta, got the class "
            f"{owner.eta.__name__}. Call it."
        )
    else:
        getattr(owner.eta, "validate", lambda: None)()
