"""After each pass: whether the run has ended and why, or else the phase of the next pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core import progress
from jaxtr.core.method import TrustRegion
from jaxtr.core.protocols import Iterate, Trial
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import signs
from jaxtr.stopping.check import ESCAPE, PROBE, SHAKE, START, STEP, Stopping

# Negative curvature that no step of any length can use is rounding error.
_ESCAPE_ATTEMPTS = 12


class Event(NamedTuple):
    """What the tests need to know of the pass that has just updated the state."""

    trial: Trial
    here: Iterate
    limited: Array  # The radius cut the step short.
    rung: Array  # Of the ladder, if this pass was a probe.
    passed: Array | bool  # The outcome of a probe.
    failed: Array | bool


class _Finding(NamedTuple):
    state: State  # With the phase of the next pass.
    stationary: Array
    gave_up: Array
    cause: Array  # Of giving up.


def decide(
    stopping: Stopping, method: TrustRegion, state: State, event: Event, eps: tuple[float, ...]
) -> State:
    """Set the status, and the phase of the next pass."""
    trial, was_escaping = event.trial, state.check.phase == ESCAPE
    # The user's test may lie at the edge of what rounding allows, and then needs a few tries.
    patience = method.patience if stopping.probes else max(method.patience, 60)
    allowance = progress.allowance(state.progress, patience)
    stuck = progress.is_stuck(state.progress, trial, allowance, max(eps))
    cause = progress.cause_of_stall(state.progress, state.best.f, state.grad_norm, max(eps))
    if stopping.probes:
        found = _by_probing(state, event, allowance, stuck, cause, eps)
    else:
        shake = (cause == Status.PRECISION_LIMIT) & _needs_shaking(state, event, max(eps))
        shake &= stopping.shakes(method)
        passed = _user_test(stopping, state, event.here)
        found = _Finding(_in_phase(state, jnp.where(shake, SHAKE, STEP)), passed, stuck, cause)
    if stopping.escapes(method):
        found = _after_escaping(found, trial, was_escaping & ~trial.accepted)
    if stopping.goes_back(method):
        found = _after_going_back(found, stopping, method, max(eps))

    state = found.state
    status = jnp.where(found.gave_up, found.cause, Status.RUNNING)
    status = jnp.where(found.stationary, Status.CONVERGED, status)
    unbounded = trial.accepted & ~trial.first & progress.is_unbounded(state.value, trial.length)
    status = jnp.where(unbounded, Status.UNBOUNDED, status)
    status = jnp.where(trial.first & ~trial.finite, Status.NON_FINITE, status)
    return state._replace(status=status.astype(jnp.int32))


def _in_phase(state: State, phase: Array, **records: Array | Vector) -> State:
    return state._replace(check=state.check._replace(phase=phase.astype(jnp.int32), **records))


def _by_probing(
    state: State, event: Event, allowance: Array, stuck: Array, cause: Array, eps: tuple[float, ...]
) -> _Finding:
    """The default test."""
    check, trial = state.check, event.trial
    extent = jax.tree.map(lambda e, x: jnp.maximum(e, jnp.abs(x)), check.extent, event.here.x)
    worth_probing = signs.looks_finished(
        state, trial, event.limited, signs.sizes(event.here.x, extent, eps), eps
    )
    worth_probing |= state.steps - state.progress.improved_at >= 8 * allowance
    rested = (check.probed_at < 0) | (state.steps >= 2 + check.probed_at * 9 // 8)
    begin = stuck | (worth_probing & rested)
    unfinished = ~(event.passed | event.failed | trial.accepted)

    # The model learns from probes, so a stuck run gets one more try after they fail.
    again = stuck & event.failed & (state.progress.improved_at > check.retried_at)
    idle = jnp.where(again, 0, state.progress.idle)
    ended = trial.probe & (event.failed | trial.accepted)
    state = _in_phase(
        state._replace(progress=state.progress._replace(idle=idle)),
        jnp.where(jnp.where(trial.probe, unfinished, begin), PROBE, STEP),
        extent=extent,
        probed_at=jnp.where(ended, state.steps, check.probed_at),
        retried_at=jnp.where(again, state.steps, check.retried_at),
    )

    adrift = lax.cond(event.passed, lambda: signs.is_adrift(state, event.here), lambda: False)
    opening = trial.probe & trial.finite & (event.rung == 0)
    strayed = lax.cond(opening, lambda: signs.has_strayed(state, trial, max(eps)), lambda: False)
    faded = signs.has_faded(state, trial, max(eps))
    cause = jnp.where(adrift, Status.UNBOUNDED, jnp.where(faded | strayed, Status.STALLED, cause))
    gave_up = (stuck & ~again & event.failed) | adrift | strayed | faded
    return _Finding(state, event.passed & ~(adrift | strayed), gave_up, cause)


def _needs_shaking(state: State, event: Event, eps: float) -> Array:
    """Whether rounding has spoilt a whole step, as it would the next, or keeps x in a cycle."""
    trial, records = event.trial, state.progress
    futile = trial.finite & (trial.predicted <= 0) & ~(event.limited | trial.accepted)
    cycling = (records.idle % 4 == 3) & (trial.length < eps**0.8 * records.longest)
    return (futile | cycling) & (state.check.phase == STEP)


def _after_escaping(found: _Finding, trial: Trial, in_vain: Array) -> _Finding:
    """A stationary point counts only once no negative curvature leads down from it."""
    check = found.state.check
    attempts = jnp.where(in_vain, check.attempts + 1, 0)
    escapes = found.stationary | in_vain
    return found._replace(
        state=_in_phase(found.state, jnp.where(escapes, ESCAPE, check.phase), attempts=attempts),
        stationary=in_vain & ((trial.length == 0) | (attempts >= _ESCAPE_ATTEMPTS)),
        gave_up=found.gave_up & ~escapes,
    )


def _after_going_back(
    found: _Finding, stopping: Stopping, method: TrustRegion, eps: float
) -> _Finding:
    """A nonmonotone step may have climbed onto a plateau, or into a worse basin. Go back, once."""
    state, check, records = found.state, found.state.check, found.state.progress
    margin = progress.rounding_of(records.peak_value, eps)
    back = found.stationary & (state.value > state.best.f + margin) & (stopping.stop is None)
    if not method.padded_ratio:
        # A run that never got below its start, or stopped next to its best, would only stall again.
        higher = state.value > state.best.f + eps**0.5 * records.peak_value
        stalled = (found.cause == Status.STALLED) | (found.cause == Status.PRECISION_LIMIT)
        detour = higher & (state.value < records.first_value)
        back |= found.gave_up & ~found.stationary & stalled & detour
    back &= ~check.went_back
    state = _in_phase(state, jnp.where(back, START, check.phase), went_back=check.went_back | back)
    return _Finding(state, found.stationary & ~back, found.gave_up & ~back, found.cause)


def _user_test(stopping: Stopping, state: State, here: Iterate) -> Array:
    if stopping.stop is not None:
        verdict = jnp.asarray(stopping.stop(state._replace(x=layout.thaw(state.x))))
        if verdict.shape != () or verdict.dtype != bool:
            raise TypeError(
                f"stop must return one boolean, got {jax.typeof(verdict)}. "
                "For example: stop=lambda state: state.grad_norm <= 1e-6."
            )
        return verdict

    def largest() -> Array:
        moduli = layout.to_vector([jnp.abs(leaf) for leaf in layout.variables(state.grad)])
        return vectors.max_abs(vectors.masked(moduli, here.free))

    # max|g| ≥ ‖g‖/√n, which spares most steps a pass over the gradient.
    bound = state.grad_norm / (2 * vectors.size(state.grad) ** 0.5)
    return lax.cond(bound <= stopping.gtol, largest, lambda: bound) <= stopping.gtol
