"""Whether a run is still getting anywhere, judged from scalars alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.core.protocols import Iterate, Trial
from jaxtr.core.status import Status


class Progress(NamedTuple):
    idle: Array  # Trials since any sign of progress.
    improved_at: Array  # The step that last brought a new low of f or ‖g‖.
    lowest_grad: Array
    peak_grad: Array
    first_value: Array
    peak_value: Array  # Of |f|.
    longest: Array  # Of the accepted steps.
    blocked: Array  # Since the last new low: 1 after a non-finite trial, 2 after f = −inf.
    # Whether the iterate is the best point, in which case `State.best` holds only its value. Equal
    # values cannot tell: XLA may compute f once for each copy, and round the two differently.
    at_best: Array


def rounding_of(value: Array, eps: float) -> Array:
    """A generous bound on the rounding error of a computed value."""
    return min(1000 * eps, 0.02) * jnp.abs(value)


def start(at: Iterate, steps: Array) -> Progress:
    zero = jnp.zeros_like(steps)
    return Progress(
        idle=zero,
        improved_at=steps,
        lowest_grad=at.grad_norm,
        peak_grad=at.grad_norm,
        first_value=at.value,
        peak_value=jnp.abs(at.value),
        longest=jnp.zeros_like(at.grad_norm),
        blocked=zero,
        at_best=zero == 0,
    )


def update(progress: Progress, trial: Trial, best: Array, steps: Array, eps: float) -> Progress:
    new, moved = trial.new, trial.accepted
    lower_grad = trial.first | (moved & (new.grad_norm < 0.99 * progress.lowest_grad))
    improved = lower_grad | (trial.finite & (new.value < best - 2 * eps * jnp.abs(best)))
    # A large constant in f hides every decrease; then long steps are the only sign of progress.
    rounding = rounding_of(best, eps)
    travelling = (
        moved & (trial.length > eps**0.5 * progress.longest) & (new.value <= best + rounding)
    )
    travelling &= trial.decrease >= 0
    # On the way back from a nonmonotone detour, f falls as predicted without any new low.
    fall = trial.old.value - new.value
    returning = moved & (fall > rounding) & (jnp.abs(fall - trial.predicted) < trial.predicted / 2)
    # Probes and overflowing steps leave the domain through no fault of the objective.
    outside = ~(trial.finite | trial.probe) & jnp.isfinite(trial.length)
    blocked = jnp.where(outside, 1 + (new.value == -jnp.inf), 0)
    # A radius that is far too large takes a while to shrink, and that always ends.
    visible = (trial.predicted > rounding) | (-trial.decrease > rounding)
    # A step that rounding swallowed makes it grow instead.
    shrinking = ~moved & (outside | (visible & trial.finite & (trial.slope != 0)))
    shrinking &= (trial.length > 0) & (progress.idle < 20)
    waits = ~(shrinking | returning | trial.probe)
    return Progress(
        idle=jnp.where(improved | travelling, 0, progress.idle + waits),
        improved_at=jnp.where(improved, steps, progress.improved_at),
        lowest_grad=jnp.where(lower_grad, new.grad_norm, progress.lowest_grad),
        peak_grad=_raised(progress.peak_grad, new.grad_norm, moved),
        first_value=progress.first_value,
        peak_value=_raised(progress.peak_value, jnp.abs(new.value), moved),
        longest=_raised(progress.longest, trial.length, moved),
        blocked=jnp.where(improved, 0, jnp.maximum(progress.blocked, blocked.astype(steps.dtype))),
        at_best=progress.at_best,
    )


def allowance(progress: Progress, patience: int) -> Array:
    """Idle trials to sit through. Long runs converge slowly, so they are given longer."""
    return patience + progress.improved_at // 4


def is_stuck(progress: Progress, trial: Trial, allowance: Array, eps: float) -> Array:
    # Long steps that change f visibly are a nonmonotone detour, which may take a while.
    visible = jnp.abs(trial.old.value - trial.new.value) > rounding_of(trial.old.value, eps)
    roaming = visible & (trial.length > eps**0.5 * progress.longest)
    return progress.idle >= jnp.where(roaming, allowance + 100, allowance)


def is_unbounded(value: Array, length: Array) -> Array:
    """Whether f or the steps near overflow: any earlier limit would depend on units."""
    return (value < -_huge(value)) | (length > _huge(length))


def cause_of_stall(progress: Progress, best: Array, grad_norm: Array, eps: float) -> Array:
    # A gradient that has fallen this far is most likely held up by rounding.
    near_stationary = grad_norm <= eps**0.5 * progress.peak_grad
    cause = jnp.where(near_stationary, Status.PRECISION_LIMIT, Status.STALLED)
    cause = jnp.where(progress.blocked == 1, Status.NON_FINITE, cause)
    # Curvatures overflow or vanish long before x does.
    ran_off = (progress.longest > _huge(grad_norm) ** 0.5) | (best < -(_huge(best) ** 0.8))
    return jnp.where((progress.blocked == 2) | ran_off, Status.UNBOUNDED, cause)


def _huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.9


def _raised(peak: Array, candidate: Array, counts: Array) -> Array:
    return jnp.where(counts, jnp.maximum(peak, candidate), peak)
