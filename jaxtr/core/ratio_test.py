"""The ordinary acceptance rule."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra.vectors import Scalar
from jaxtr.core.part import part
from jaxtr.core.protocols import Iterate, Step, Trial, Verdict
from jaxtr.core.ranges import check_range


@part
class RatioTest:
    """Accept a trust-region step if ρ ≥ threshold, and try nothing else.

    Attributes:
        threshold: The least ratio to accept.
        max_rise: Also refuse a rise in f of more than this many times the predicted decrease. After
            a steep fall, a nonmonotone reference would let a step undo all of it.
    """

    threshold: Scalar = 1e-4
    max_rise: Scalar = float("inf")

    def validate(self) -> None:
        check_range(self, "(0, 1)", "threshold")
        check_range(self, "[0, inf]", "max_rise")

    def init(self, at: Iterate) -> None:
        return None

    def propose(self, state: None, solve: Callable[[Array | bool], Step]) -> Step:
        return solve(True)

    def judge(self, state: None, trial: Trial) -> tuple[Verdict, None]:
        too_high = -trial.decrease > self.max_rise * jnp.abs(trial.predicted)
        passed = (trial.ratio >= self.threshold) & ~too_high
        return Verdict(passed, jnp.ones((), bool), passed, trial.ratio, trial.length), None
