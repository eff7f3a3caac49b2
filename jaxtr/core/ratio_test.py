"""The ordinary acceptance rule."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtr.core.protocols import Iterate, Step, Trial, Verdict, part
from jaxtr.core.ranges import check_range
from jaxtr.core.vectors import Scalar


@part
class RatioTest:
    """Accept a trust-region step if ρ ≥ threshold, and try nothing else."""

    threshold: Scalar = 1e-4

    def validate(self) -> None:
        check_range(self, "(0, 1)", "threshold")

    def init(self, at: Iterate) -> None:
        return None

    def propose(self, state: None, solve: Callable[[Array | bool], Step]) -> Step:
        return solve(True)

    def judge(self, state: None, trial: Trial) -> tuple[Verdict, None]:
        passed = trial.ratio >= self.threshold
        return Verdict(passed, jnp.ones((), bool), passed, trial.ratio, trial.length), None
