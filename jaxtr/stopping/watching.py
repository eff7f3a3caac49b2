"""The little that the stop test does in each pass: keep records, and pause the loop for a verdict.

Every line here is compiled into every program, so anything that can wait belongs in `verdict.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.namespaces import Namespace
from jaxtr.algebra.vectors import Scalar, Vector, one_if, quotient, where
from jaxtr.core.objective import Objective
from jaxtr.core.protocols import Iterate, Trial
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.trial import is_hidden, padding
from jaxtr.stopping import magnify, records, resuming, tolerance, verdict
from jaxtr.stopping.choice import Criteria
from jaxtr.stopping.records import MINUS_INFINITY, NOT_FINITE, Records
from jaxtr.xla import reductions, shortcuts

_NEW_LOW = 0.99  # Of ‖g‖. Smaller gains can be rounding error.
_PAUSE = 6  # Idle trials after which rounding may be what holds a run of short steps up.
_CYCLE = 3  # Idle trials after which tiny steps may be going round in a cycle.
_CUT_SHORT = 0.75  # Of the radius. Subproblems reach the boundary only roughly.
_NEXT_GAIN = 0.1  # Of what `ftol` allows, since further steps would add to a step's gain.


@dataclasses.dataclass(frozen=True)
class Test:
    """The `StopTest` of every run."""

    criteria: Criteria
    gtol: Scalar | None
    stop: Callable[[State], Array] | None
    objective: Objective

    def start(self, state: State) -> Records:
        has_residuals = isinstance(self.objective, ResidualObjective)
        magnification = magnify.start(self.objective) if has_residuals else None
        return records.start(state, self.criteria.patience[0], magnification)

    def view(self, objective: Objective, state: State) -> Objective:
        if not self.criteria.magnifies:
            return objective
        return magnify.by(objective, state.check.magnification.factor)

    def watch(self, stage: int, before: State, state: State, trial: Trial, here: Iterate) -> Any:
        past, criteria, lowest = before.check, self.criteria, before.best.f
        is_new, is_trial = lowest == jnp.inf, ~(trial.first | trial.probe)
        lower_grad = trial.accepted & (trial.new.grad_norm < _NEW_LOW * past.lowest_grad)
        lower_value = trial.new.value < lowest - 2 * criteria.value_eps * jnp.abs(lowest)
        improved = lower_grad | (lower_value & trial.finite & is_trial)
        longest = jnp.maximum(past.longest, where(trial.accepted, trial.length, 0))
        # A trial that changes f visibly is on a detour or is finding its radius, and both end.
        waits = is_hidden(trial, before.progress.noise) | ~jnp.isfinite(trial.length)
        whole = (past.first_value - lowest).astype(trial.slope.dtype)
        anchor, extent, whole_step = past.anchor, past.extent, is_whole(trial, before)
        if criteria.is_default:
            extent = jax.tree.map(lambda old, x: jnp.maximum(old, jnp.abs(x)), extent, here.x)
            # Long steps on a level can stumble on a low of rounding error, which no slope backs.
            gain = jnp.minimum((lowest - trial.new.value).astype(whole.dtype), -trial.slope)
            is_sizeable = trial.accepted & (gain > criteria.eps**0.5 * whole)
            anchor = vectors.select(is_sizeable, here.x, anchor)
            is_short, is_negligible = self._measure_step(trial, here.x, extent)
            curves_down = (trial.curvature < 0) & ~waits
            waits = where(trial.accepted, is_short & waits, is_short | waits)
        idle = where(improved, 0, past.idle + one_if(waits & is_trial))

        if criteria.is_default:
            # Short steps along negative curvature would take long to leave a saddle.
            at_rest = (is_negligible & whole_step) | (is_short & ((idle >= _PAUSE) | curves_down))
            if not criteria.is_ours:  # Its steps can be short while f still falls along a valley.
                at_rest &= is_hidden(trial, padding(trial.old.value))
            if criteria.ftol is not None:
                little = -trial.slope * _stretch(trial) < _NEXT_GAIN * criteria.ftol * whole
                at_rest |= little & whole_step & trial.accepted
            at_rest = (at_rest & is_trial) | (state.grad_norm == 0)
        else:
            at_rest = (trial.length < criteria.eps**0.8 * longest) & (idle >= _CYCLE)
            at_rest = (
                (at_rest | ((trial.predicted <= 0) & whole_step)) & is_trial & criteria.is_ours
            )
        at_rest &= state.steps >= past.review.probes_from

        is_met = self._is_met(state, here)
        is_due = (
            at_rest | is_met | (idle >= records.allowance(criteria.patience[stage], state.steps))
        )
        # If it can wait, a review does not come between a rejected trial and the next.
        is_due |= state.steps >= past.review.stretch_ends + _PAUSE * one_if(~trial.accepted)
        is_due |= (trial.first & ~trial.finite) | (state.best.f < -records.huge(lowest))
        is_due |= longest > records.huge(longest)
        if criteria.magnifies:
            is_due |= is_new & magnify.is_needed(past.magnification, trial.new.value)
        # Overflowing steps leave the domain through no fault of the objective.
        blocked = where(trial.new.value == -jnp.inf, MINUS_INFINITY, NOT_FINITE)
        blocked = where(is_trial & ~trial.finite & jnp.isfinite(trial.length), blocked, 0)
        return past._replace(
            # An escape belongs to the last verdict, and ends in another step or in success.
            is_due=is_due & ((before.progress.escape == 0) | (trial.accepted & is_trial)),
            is_met=is_met,
            at_rest=at_rest,
            idle=idle,
            blocked=where(improved, 0, jnp.maximum(past.blocked, blocked.astype(jnp.int32))),
            first_value=where(is_new, trial.new.value, past.first_value),
            first_grad=where(is_new, trial.new.grad_norm, past.first_grad),
            lowest_grad=where(lower_grad, trial.new.grad_norm, past.lowest_grad),
            longest=longest,
            anchor=anchor,
            extent=extent,
        )

    def is_due(self, state: State) -> Array:
        return is_due(state)

    def is_new(self, state: State) -> Array:
        return state.best.f == jnp.inf

    def was_cut(self, state: State) -> Array:
        return state.check.review.was_cut

    def judged(
        self, xp: Namespace, state: State, units: Vector, evaluate: Any, budget: Any
    ) -> State:
        return judged(xp, self.criteria, state, units, evaluate, budget)

    def at_start(self, state: State) -> State:
        """The state after a first pass, ended if that needs no look at f."""
        is_met = state.check.is_met & (not self.criteria.seeks_saddles)
        is_lost = ~(jnp.isfinite(state.value) & jnp.isfinite(state.grad_norm))
        if self.criteria.magnifies:
            is_lost &= ~magnify.is_needed(state.check.magnification, state.value)
        status = where(is_met, int(Status.CONVERGED), state.status)
        return state._replace(
            status=where(is_lost, int(Status.NON_FINITE), status),
            check=state.check._replace(is_due=state.check.is_due & ~(is_met | is_lost)),
        )

    def _measure_step(self, trial: Trial, x: Vector, extent: Vector) -> tuple[Array, Array]:
        """Whether the step was short beside every variable, and whether it was negligible."""

        def terms(s: Array, y: Array, x: Array, extent: Array, eps: float, accuracy: Any) -> Any:
            size = jnp.abs(x) + eps**0.5 * extent
            # Weighted by y, since a variable near zero cannot match its own size to many digits.
            is_long = jnp.abs(s) > accuracy**0.5 * size
            return jnp.abs(y * s), jnp.abs(y) * (accuracy * size), is_long.astype(s.dtype)

        precisions = self.criteria.block_eps, self.criteria.accuracies(jnp.maximum)
        blocks = map(terms, trial.s, trial.y, x, extent, *precisions)
        moved, allowed, long_moves = vectors.totals(*zip(*blocks, strict=True), save_memory=True)
        is_short = (long_moves == 0) & trial.finite
        return is_short, is_short & (_stretch(trial) * moved <= allowed)

    def _is_met(self, state: State, here: Iterate) -> Array:
        is_met = jnp.zeros((), bool) if self.stop is None else _ask(self.stop, state)
        return is_met if self.gtol is None else is_met | _is_within(self.gtol, state, here)


def is_due(state: State) -> Any:
    # A test that is met outranks a callback that stops the run in the same pass.
    return state.check.is_due & ((state.status == Status.RUNNING) | state.check.is_met)


def judged(
    xp: Namespace, criteria: Criteria, state: State, units: Vector, evaluate: Any, budget: Any
) -> State:
    """`StopTest.judged`, which needs no more of the test than its criteria."""
    verify = verdict.verify if criteria.is_default else tolerance.verify
    found = verify(xp, criteria, state, units, evaluate, budget)
    return resuming.resume(xp, criteria, state, found)


def is_whole(trial: Trial, before: State) -> Array:
    """Whether the radius left the model's step as it was."""
    return trial.length < _CUT_SHORT * before.radius


def _stretch(trial: Trial) -> Array:
    """How many such steps away the minimum along this one lies, by the curvature that it met.

    A model that overrates the curvature takes short steps anywhere.
    """
    most = 1 / jnp.finfo(trial.slope.dtype).eps
    return jnp.clip(quotient(-trial.slope, trial.curvature, jnp.inf), 1, most)


def _ask(stop: Callable[[State], Array], state: State) -> Array:
    answer = jnp.asarray(stop(state._replace(x=layout.thaw(state.x))))
    if answer.shape != () or answer.dtype != bool:
        raise TypeError(
            f"stop must return one boolean, got {jax.typeof(answer)}. "
            "For example: stop=lambda state: state.grad_norm <= 1e-6."
        )
    return answer


def _is_within(gtol: Scalar, state: State, here: Iterate) -> Array:
    def largest() -> Array:
        moduli = layout.to_vector([jnp.abs(leaf) for leaf in layout.variables(state.grad)])
        return vectors.max_abs(vectors.masked(moduli, here.free))

    if vectors.size(state.grad) < reductions.LIBRARY_REDUCES_FROM:
        return (largest() <= gtol) & jnp.isfinite(state.grad_norm)
    # max|g| ≥ ‖g‖/√n, which spares most steps a pass over the gradient.
    bound = state.grad_norm / (2 * vectors.size(state.grad) ** 0.5)
    return shortcuts.either(bound <= gtol, largest, lambda: bound) <= gtol
