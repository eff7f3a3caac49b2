"""Whether a run is still getting anywhere and, if not, why. It is judged from scalars alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra.vectors import one_if
from jaxtr.core.protocols import Trial
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.trial import rounding_of

_NEW_LOW = 0.99  # Of ‖g‖. Smaller gains can be rounding error.
_SHRINKING_TRIALS = 20  # A run that has been idle for longer has a radius that merely cycles.
_DETOUR_TRIALS = 100  # Extra patience while long steps change f visibly, as on a detour uphill.
_NON_FINITE, _MINUS_INFINITY = 1, 2


class Stall(NamedTuple):
    idle: Array  # Trials since any sign of progress.
    improved_at: Array  # The step that last brought a new low of f or ‖g‖.
    lowest_grad: Array
    peak_grad: Array
    first_value: Array
    blocked: Array  # The worst that a trial has met since the last new low, of the two codes above.


def start(value: Array, grad_norm: Array) -> Stall:
    """Before any evaluation. The arguments give only the dtypes."""
    count, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(grad_norm)
    return Stall(count, count, zero + jnp.inf, zero, jnp.full_like(value, jnp.inf), count)


def renewed(stall: Stall, wanted: Array) -> Stall:
    """Give the run its full patience again: the next iterate counts as a new low."""
    return stall._replace(lowest_grad=jnp.where(wanted, jnp.inf, stall.lowest_grad))


def update(before: State, after: State, trial: Trial, eps: float) -> Stall:
    stall, best, new, moved = before.check.stall, before.best.f, trial.new, trial.accepted
    lower_grad = moved & (new.grad_norm < _NEW_LOW * stall.lowest_grad)
    # A probe that happens on a lower value is no progress of the method's.
    lower_value = trial.finite & (new.value < best - 2 * eps * jnp.abs(best))
    improved = lower_grad | (lower_value & (moved | ~trial.probe))
    # A large constant in f hides every decrease; then long steps are the only sign of progress.
    rounding = rounding_of(best, eps)
    travelling = moved & is_long(trial, before, eps) & (new.value <= best + rounding)
    travelling &= trial.decrease >= 0
    # On the way back from a nonmonotone detour, f falls as predicted without any new low.
    fall, rounding = (v.astype(trial.slope.dtype) for v in (trial.old.value - new.value, rounding))
    returning = moved & (fall > rounding) & (jnp.abs(fall - trial.predicted) < trial.predicted / 2)
    # Probes and overflowing steps leave the domain through no fault of the objective.
    outside = ~(trial.finite | trial.probe) & jnp.isfinite(trial.length)
    # The objective is to blame, though, if its gradient has grown until no step can be formed.
    no_step = ~(jnp.isfinite(trial.length) & (trial.length > 0)) & ~(trial.first | trial.probe)
    exploded = no_step & (trial.old.grad_norm >= stall.peak_grad)
    exploded &= stall.peak_grad > _huge(stall.peak_grad) ** 0.25
    blocked = jnp.where(new.value == -jnp.inf, _MINUS_INFINITY, _NON_FINITE).astype(jnp.int32)
    blocked *= one_if(outside | exploded)
    # A radius that is far too large takes a while to shrink, and that always ends. A step that
    # rounding swallowed makes it grow instead.
    visible = (trial.predicted > rounding) | (-trial.decrease > rounding)
    shrinking = ~moved & (outside | (visible & trial.finite & (trial.slope != 0)))
    shrinking &= (trial.length > 0) & (stall.idle < _SHRINKING_TRIALS)
    waits = ~(shrinking | returning | (trial.probe & ~moved))
    return Stall(
        idle=jnp.where(improved | travelling, 0, stall.idle + one_if(waits)),
        improved_at=jnp.where(improved, after.steps, stall.improved_at),
        lowest_grad=jnp.where(lower_grad, new.grad_norm, stall.lowest_grad),
        peak_grad=jnp.maximum(stall.peak_grad, after.grad_norm),
        first_value=jnp.where(best == jnp.inf, new.value, stall.first_value),
        blocked=jnp.where(improved, 0, jnp.maximum(stall.blocked, blocked)),
    )


def is_long(trial: Trial, state: State, eps: float) -> Array:
    """Whether a step is far longer than those of a run that has converged."""
    return trial.length > eps**0.5 * state.progress.longest


def allowance(state: State, patience: int) -> Array:
    """Idle trials to sit through. Long runs converge slowly, so they are given a quarter more."""
    return patience + (state.check.stall.improved_at >> 2)


def is_stuck(state: State, trial: Trial, patience: int, eps: float) -> Array:
    visible = jnp.abs(trial.old.value - trial.new.value) > rounding_of(trial.old.value, eps)
    extra = jnp.where(visible & is_long(trial, state, eps), _DETOUR_TRIALS, 0)
    return state.check.stall.idle >= allowance(state, patience) + extra


def cause(state: State, eps: float) -> Array:
    stall, best, longest = state.check.stall, state.best.f, state.progress.longest
    # A gradient that has fallen this far is most likely held up by rounding.
    near_stationary = state.grad_norm <= eps**0.5 * stall.peak_grad
    cause = jnp.where(near_stationary, Status.PRECISION_LIMIT, Status.STALLED)
    cause = jnp.where(stall.blocked == _NON_FINITE, Status.NON_FINITE, cause)
    # Curvatures overflow or vanish long before x does.
    ran_off = (longest > _huge(longest) ** 0.5) | (best < -(_huge(best) ** 0.8))
    return jnp.where((stall.blocked == _MINUS_INFINITY) | ran_off, Status.UNBOUNDED, cause)


def nears_overflow(value: Array, length: Array) -> Array:
    """Whether f or the steps are about to overflow: any earlier limit would depend on units."""
    return (value < -_huge(value)) | (length > _huge(length))


def _huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.9
