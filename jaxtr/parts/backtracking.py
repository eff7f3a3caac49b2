"""A line search along a rejected step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, Vector
from jaxtr.core.part import part
from jaxtr.core.protocols import Iterate, Step, Trial, Verdict
from jaxtr.core.ranges import check_range
from jaxtr.core.stepping.trial import padding


class LineState(NamedTuple):
    """The trust-region step that a search began with."""

    direction: Vector
    slope: Array
    ratio: Array
    length: Array
    fraction: Array  # Of the direction, to try next; 0 when no search is under way.


def no_line(at: Iterate) -> LineState:
    zero = jnp.zeros_like(at.grad_norm)
    return LineState(vectors.zeros_like(at.x), zero, zero, zero, zero)


def line_of(trial: Trial) -> LineState:
    one = jnp.ones_like(trial.length)
    return LineState(trial.s, trial.slope, trial.ratio, trial.length, one)


def step_along(line: LineState) -> Step:
    slope = line.fraction * line.slope
    vector = vectors.scale(line.fraction, line.direction)
    return Step(vector, line.fraction * line.length, slope, -slope)


def meets_armijo(line: LineState, trial: Trial, level: Array, armijo: Scalar) -> Array:
    bound = level + armijo * line.fraction * line.slope + padding(trial.old.value)
    return trial.finite & (trial.new.value <= bound)


def is_exhausted(line: LineState) -> Array:
    return ~(line.slope < 0) | (line.fraction < jnp.finfo(line.fraction.dtype).eps)


def own_or_solved(own: Step, searching: Array, solve: Callable[[Array], Step]) -> Step:
    return vectors.select(searching, own, solve(~searching))


@part
class Backtracking:
    """The ratio test; after a failure, the first α in 1, ½, ¼, … with f(x + αd) ≤ f + armijo·α·gᵀd.

    The radius rule still sees the trial as a failure.
    """

    threshold: Scalar = 0.25
    armijo: Scalar = 1e-4

    def validate(self) -> None:
        check_range(self, "(0, 1)", "threshold", "armijo")

    def init(self, at: Iterate) -> LineState:
        return no_line(at)

    def propose(self, state: LineState, solve: Callable[[Array], Step]) -> Step:
        return own_or_solved(step_along(state), state.fraction > 0, solve)

    def judge(self, state: LineState, trial: Trial) -> tuple[Verdict, LineState]:
        line = vectors.select(state.fraction > 0, state, line_of(trial))
        successful = line.ratio >= self.threshold
        accepted = successful | meets_armijo(line, trial, trial.old.value, self.armijo)
        concluded = accepted | is_exhausted(line)
        verdict = Verdict(accepted, concluded, successful, line.ratio, line.length)
        return verdict, line._replace(fraction=jnp.where(concluded, 0, line.fraction / 2))
