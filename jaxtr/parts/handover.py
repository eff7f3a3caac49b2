"""Rules that end a stage of a method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.core.part import part
from jaxtr.core.protocols import Trial

_EVALUATIONS = 1000
_SLOW = 0.02  # A relative decrease of f below which the residuals count as here to stay.
_FAST = 0.2
_MISJUDGED = 0.25  # Near the solution, this error is the rate at which Gauss-Newton converges.
_STRIKES = 3


@part
class LongRun:
    """A quasi-Newton run that is this long has met a condition number that it cannot learn."""

    def init(self, dtype: Any) -> Array:
        return jnp.zeros((), jnp.int32)

    def update(self, evaluations: Array, trial: Trial) -> tuple[Array, Array]:
        evaluations = jnp.where(trial.first, 0, evaluations + 1)
        return evaluations, evaluations >= _EVALUATIONS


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
        strikes = jnp.where(fast, 0, strikes + (telling & wrong))
        return strikes, strikes >= _STRIKES
