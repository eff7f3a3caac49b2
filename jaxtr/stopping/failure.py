"""The status and the cause that best explain why the default test did not hold."""

import jax.numpy as jnp
from jax import Array

from jaxtr.core.diagnosis import Cause
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import runaway
from jaxtr.stopping.check import PROBE, STEP, Pass, updated

_ROUGH_STEPS = 3  # One or two jumps can be chance.


def explained(state: State, last: Pass, hopeless: Array, fades: Array, eps: float) -> State:
    """The state, ended if it is `hopeless` or if the probes show that x has outgrown its dtype.

    `fades` says whether any variable is `running_off`.
    """
    stretch, records, whole = state.check.stretch, state.check.stall, runaway.gained(state)
    jumps = (stretch.jumps >= _ROUGH_STEPS) | (stretch.futile & (whole > 0))
    # At a kink the gradient stays about as large as it ever was. Noise lets it fall a long way.
    has_fallen = records.lowest_grad <= eps ** (1 / 3) * records.peak_grad
    is_noise = (stretch.noises >= _ROUGH_STEPS) | (jumps & has_fallen)
    has_exploded = (eps**0.5 * records.peak_grad > stretch.first_grad) & (whole > 0)
    has_exploded &= state.grad_norm > stretch.first_grad

    is_stalled = last.cause == Status.STALLED
    status = jnp.where(is_stalled & is_noise & ~has_exploded, Status.PRECISION_LIMIT, last.cause)
    cause = jnp.where(is_stalled & jumps, Cause.KINK, Cause.NONE)
    cause = jnp.where(status == Status.PRECISION_LIMIT, Cause.NOISE, cause)
    cause = jnp.where(has_exploded & (status != Status.UNBOUNDED), Cause.SINGULARITY, cause)

    overflows = (status == Status.NON_FINITE) & runaway.falls_to_overflow(state)
    fades = (fades & (cause != Cause.KINK)) | runaway.is_on_level_ground(state)
    runs_away = (hopeless & (overflows | fades)) | (state.status == Status.UNBOUNDED)
    status = jnp.where(runs_away, Status.UNBOUNDED, jnp.where(hopeless, status, state.status))
    # A stuck run that passes only the later, looser probes has met noise. Its message says so.
    is_loose = (last.stuck | stretch.futile) & (state.status == Status.CONVERGED)
    is_loose &= state.check.probing.series.number != 2
    earlier = jnp.where(last.before.check.phase == STEP, Cause.NONE, state.check.cause)
    cause = jnp.where(hopeless, cause, jnp.where(is_loose, Cause.NOISE, earlier))
    cause = jnp.where(runs_away, Cause.RUNAWAY, cause)

    probed = (last.before.check.phase == PROBE) & ~runs_away
    blurred = probed & runaway.is_blurred(state, eps)
    singular = probed & runaway.is_singular(state, eps)
    cause = jnp.where(blurred, Cause.CANCELLATION, jnp.where(singular, Cause.SINGULARITY, cause))
    status = jnp.where(blurred | singular, Status.STALLED, status)
    phase = jnp.where(blurred | singular, STEP, state.check.phase)
    return updated(state, status, phase=phase, cause=cause)
