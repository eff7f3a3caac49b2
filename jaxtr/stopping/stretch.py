"""Progress over a stretch of trials: for `ftol`, and to end a run that creeps but cannot arrive."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, one_if, quotient
from jaxtr.core.protocols import Iterate, Proposal, Trial
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.trial import rounding_of
from jaxtr.stopping.check import STEP, Pass, updated

_BEYOND_PATIENCE = 20  # Trials. A stretch must outlast the pauses of a run that is doing well.
_SETBACKS = 0.2  # Of the trials. On a smooth f, few short steps go uphill or are refused.
_SHORT = 0.03  # Of the longest step. Longer ones meet setbacks in any curved valley.
_CREEPING = 0.01  # Of what one step would gain if f were as smooth as it was at first.
# A smooth bend looks like a kink until the steps have shrunk to its scale. A stretch whose gain
# rounding hides counts twice.
_STRIKES = 4
_NEW_LOW = 0.5  # Of ‖g‖. The lowest of many noisy gradients falls more slowly than this.
_NOISE = 30  # Times the rounding of f, and times all that the slopes at a step's ends explain.
_JUMP = 0.1  # Of the slope, as its change over a step.


class Stretch(NamedTuple):
    began_at: Array  # The count of trials, the lowest f and the lowest ‖g‖ at its start.
    lowest_value: Array
    lowest_grad: Array
    setbacks: Array
    gain: Array  # Of the last whole stretch, as a share of the whole decrease.
    fruitless: Array  # Whether that one brought no progress that the dtype could hold.
    strikes: Array  # For the stretches in a row that had many setbacks and next to no gain.
    jumps: Array  # Tiny steps over which the gradient jumped, and over which f did too.
    noises: Array
    first_grad: Array  # ‖g‖ at the start of the run.

    @property
    def futile(self) -> Array:
        return self.strikes >= _STRIKES


def start(value: Array, grad_norm: Array) -> Stretch:
    """Before any evaluation. The arguments give only the dtypes."""
    count, inf = jnp.zeros((), jnp.int32), jnp.full_like(grad_norm, jnp.inf)
    no = jnp.zeros((), bool)
    return Stretch(count, inf.astype(value.dtype), inf, count, inf, no, count, count, count, inf)


def update(state: State, trial: Trial, patience: int, eps: float) -> Stretch:
    now, stall, best = state.check.stretch, state.check.stall, state.best.f
    trials, dtype = patience + _BEYOND_PATIENCE, trial.slope.dtype
    tried = ~(trial.first | trial.probe)
    is_short = ~trial.finite | (trial.length <= _SHORT * state.progress.longest)
    setbacks = now.setbacks + one_if(tried & is_short & ~(trial.accepted & (trial.decrease > 0)))
    over = ~trial.first & (state.steps - now.began_at >= trials)

    gained = now.lowest_value - best
    gain = quotient(gained, stall.first_value - best, jnp.inf).astype(dtype)
    # One step down the gradient gains this share, at the curvature that the run met at first.
    one_step = quotient(stall.lowest_grad, stall.peak_grad) ** 2
    is_level = stall.lowest_grad > _NEW_LOW * now.lowest_grad
    is_hidden = gained <= rounding_of(best, eps)
    strike = jnp.where(is_hidden, 2, one_if(gain <= _CREEPING * one_step))
    # Newton's steps wander in noise with few setbacks. Where one model has stalled already, it is
    # evidence enough that another gains nothing.
    is_rough = (setbacks >= int(_SETBACKS * trials)) | (is_hidden & state.check.handed_on)
    strikes = jnp.where(is_level & is_rough & (strike > 0), now.strikes + strike, 0)

    tiny = tried & trial.finite & (trial.length <= eps**0.25 * state.progress.longest)
    jumps = tiny & (jnp.abs(trial.curvature) > _JUMP * jnp.abs(trial.slope))
    explained = jnp.abs(trial.slope) + jnp.abs(trial.curvature)
    explained += eps * jnp.abs(best).astype(dtype)
    noises = jumps & (jnp.abs(trial.new.value - trial.old.value).astype(dtype) > _NOISE * explained)

    now = now._replace(
        setbacks=setbacks, jumps=now.jumps + one_if(jumps), noises=now.noises + one_if(noises)
    )
    fresh = now._replace(
        began_at=state.steps,
        lowest_value=best,
        # A new stage forgets the lowest ‖g‖, and regaining that is no progress.
        lowest_grad=jnp.minimum(stall.lowest_grad, jnp.where(over, jnp.inf, now.lowest_grad)),
        setbacks=jnp.zeros_like(setbacks),
        gain=jnp.where(over, gain, jnp.inf),
        fruitless=over & is_level & (gained <= eps * (stall.first_value - best)),
        strikes=jnp.where(over, strikes, now.strikes),
        first_grad=jnp.where(now.first_grad == jnp.inf, state.grad_norm, now.first_grad),
    )
    return vectors.select(over | trial.first, fresh, now)


@dataclasses.dataclass(frozen=True)
class LittleGain:
    """`ftol`: converged once a stretch gains less than this share of the whole decrease."""

    ftol: Scalar

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        return proposal

    def examine(self, state: State, last: Pass) -> State:
        check, status = state.check, state.status
        whole = check.stall.first_value - state.best.f
        # A run that can get no further gains nothing, however long the stretch.
        stalled = (status == Status.STALLED) | (status == Status.PRECISION_LIMIT)
        slow = (status == Status.RUNNING) & (check.stretch.gain < self.ftol)
        slow &= check.stall.blocked == 0
        height = quotient(state.value - state.best.f, whole, jnp.inf).astype(state.radius.dtype)
        holds = (stalled | slow) & (height < self.ftol)
        status = jnp.where(holds, Status.CONVERGED, status)
        return updated(state, status, phase=jnp.where(holds, STEP, check.phase))
