"""Rules that end a stage of a method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core.part import part, static
from jaxtr.core.protocols import Trial

_DIGIT = 0.1
_LONGER = 8
_UNDERRATED = 0.1  # Of the curvature measured along a step. The true Hessian seldom gives less.
_IN_A_ROW = 5
_SLOW = 0.02  # A relative decrease of f below which the residuals count as here to stay.
_FAST = 0.2
_MISJUDGED = 0.25  # Near the solution, this error is the rate at which Gauss-Newton converges.
_STRIKES = 3


class LastDigit(NamedTuple):
    grad_norm: Array
    trials_since: Array
    allowed: Array


@part
class Crawling:
    """‖g‖ has not fallen tenfold in `trials` trials.

    If the next stage hands the run back, it was of no use, and each further wait is longer.

    Attributes:
        credit: If set, a tenfold fall puts the end off by only so many trials, so that slow but
            steady progress ends the stage too.
    """

    trials: int = static()
    credit: int | None = static(None)

    def init(self, dtype: Any) -> LastDigit:
        count = jnp.zeros((), jnp.int32)
        return LastDigit(jnp.full((), jnp.inf, dtype), count, count + self.trials)

    def update(self, last: LastDigit, trial: Trial) -> tuple[LastDigit, Array]:
        size = trial.new.grad_norm
        gained = trial.first | (trial.accepted & (size < _DIGIT * last.grad_norm))
        since = jnp.where(gained, 0, last.trials_since + (~trial.probe).astype(jnp.int32))
        if self.credit is not None:
            since = jnp.where(trial.first, 0, jnp.maximum(since, last.trials_since - self.credit))
        is_back = trial.first & (last.trials_since >= last.allowed)
        allowed = jnp.where(is_back, _LONGER * last.allowed, last.allowed)
        return LastDigit(jnp.where(gained, size, last.grad_norm), since, allowed), since >= allowed


@part
class MissingCurvature:
    """Step after step meets curvature that the Hessian lacks: it is not finite, or f has kinks."""

    def init(self, dtype: Any) -> Array:
        return jnp.zeros((), jnp.int32)

    def update(self, streak: Array, trial: Trial) -> tuple[Array, Array]:
        modelled = -2 * (trial.slope + trial.predicted)  # sᵀBs.
        missing = (trial.curvature > 0) & (modelled < _UNDERRATED * trial.curvature)
        streak = jnp.where(trial.accepted, jnp.where(missing, streak + 1, 0), streak)
        return streak, streak >= _IN_A_ROW


@part
class Misjudging:
    """For a sum of squares: the model keeps mispredicting, while f hardly falls.

    Gauss-Newton does so where residuals stay large, or a robust loss discounts many. In a curved
    valley Newton's model does no better, so the same rule hands back.
    """

    def init(self, dtype: Any) -> Array:
        return jnp.zeros((), jnp.int32)

    def update(self, strikes: Array, trial: Trial) -> tuple[Array, Array]:
        assert trial.new.objective is not None
        value, error = trial.old.value, jnp.abs(trial.decrease - trial.predicted)
        telling = trial.predicted > trial.new.objective.eps * value
        wrong = (jnp.abs(trial.decrease) < _SLOW * value) & (error > _MISJUDGED * trial.predicted)
        fast = trial.first | (trial.accepted & (trial.decrease > _FAST * value))
        strikes = jnp.where(fast, 0, strikes + (telling & wrong).astype(jnp.int32))
        # Each turn has a new radius. If turns could end on a rejection, it might never shrink.
        return strikes, trial.accepted & (strikes >= _STRIKES)
