"""When a run ends: the default test, `gtol` and `stop`.

Success is reached through phases. The default test goes from STEP to PROBE when the steps have
become negligible or useless, and looks there for evidence of a stationary point. With an exact
Hessian, that test and `gtol` then go through ESCAPE, which looks for negative curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import layout, probe, progress, vectors
from jaxtr.core.objective import Objective
from jaxtr.core.protocols import Iterate, Step, Trial, part, static
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.vectors import Scalar, Vector

START, STEP, PROBE, ESCAPE = range(4)

# Negative curvature that no step of any length can use is rounding error.
_ESCAPE_ATTEMPTS = 12


class Check(NamedTuple):
    phase: Array
    attempts: Array  # Rejected steps in this ESCAPE phase.
    not_before: Array  # After a failed probe, the step at which another is allowed.
    extent: Vector  # The largest magnitude that each variable has had.
    ladder: probe.Ladder


def start(x: Vector) -> Check:
    zero = jnp.zeros((), jnp.int32)
    return Check(zero + START, zero, zero, jax.tree.map(jnp.abs, x), probe.start(x))


@part
class Stopping:
    """The user's choice of test; with neither field set, the default."""

    gtol: Scalar | None = None
    stop: Callable[[State], Array] | None = static(None)

    @property
    def probes(self) -> bool:
        return self.gtol is None and self.stop is None


class Event(NamedTuple):
    """What the tests need to know of the pass that has just updated the state."""

    trial: Trial
    here: Iterate
    limited: Array  # The radius cut the step short.
    passed: Array | bool  # The outcome of a probe.
    failed: Array | bool


def precisions(objective: Objective, x: layout.PyTree) -> tuple[float, ...]:
    """For each block of variables, the coarser of its precision and the objective's."""
    return tuple(
        max(float(jnp.finfo(leaf.dtype).eps), objective.eps) for leaf in layout.variables(x)
    )


def probe_step(state: State, at: Iterate, eps: tuple[float, ...]) -> Step:
    sizes = _sizes(at.x, state.check.extent, eps)
    shift = probe.shift(state.check.ladder, at, sizes, eps, seed=state.nfev)
    zero = jnp.zeros_like(at.grad_norm)
    return Step(shift, zero, zero, zero)


def judge_probe(
    check: Check, trial: Trial, eps: tuple[float, ...]
) -> tuple[Check, Array, Array, Array]:
    """Returns the check, and whether the probe passed, failed, or found a way further down."""
    ladder, passed, failed = jax.lax.cond(
        trial.probe,
        lambda: probe.climb(check.ladder, trial, eps),
        lambda: (check.ladder, False, False),
    )
    # Still falling so far past a stationary point: a saddle, a maximum or an inflection.
    no_higher = trial.decrease >= -progress.rounding_of(trial.old.value, max(eps))
    falling = passed & trial.finite & (trial.slope + trial.curvature < 0) & no_higher
    return check._replace(ladder=ladder), passed & ~falling, failed, falling


def decide(
    stopping: Stopping,
    state: State,
    event: Event,
    *,
    exact: bool,
    patience: int,
    eps: tuple[float, ...],
) -> State:
    """Set the status, and the phase of the next pass."""
    check, trial = state.check, event.trial
    stuck = state.progress.idle >= progress.allowance(state.progress, patience)
    phase = jnp.full_like(check.phase, STEP)

    if stopping.probes:
        extent = jax.tree.map(lambda e, x: jnp.maximum(e, jnp.abs(x)), check.extent, event.here.x)
        check = check._replace(extent=extent)
        worth_probing = _looks_finished(state, event, _sizes(event.here.x, extent, eps), eps)
        if exact:  # Newton steps that gain nothing are noise; there is no use in waiting.
            worth_probing |= _is_at_noise_floor(state, event, max(eps))
        waited = state.steps - state.progress.improved_at
        worth_probing |= waited >= 8 * progress.allowance(state.progress, patience)
        begin = stuck | (worth_probing & (state.steps >= check.not_before))
        unfinished = ~(event.passed | event.failed | trial.accepted)
        phase = jnp.where(jnp.where(trial.probe, unfinished, begin), PROBE, phase)
        later = state.steps + 2 + state.steps // 8
        check = check._replace(not_before=jnp.where(trial.probe, later, check.not_before))
        stationary, gave_up = event.passed, stuck & event.failed
        cause = progress.cause_of_stall(state.progress, near_stationary=False)
    else:
        stationary, gave_up = _user_test(stopping, state), stuck
        cause = progress.cause_of_stall(state.progress, _is_near_stationary(state, max(eps)))

    converged = stationary
    if exact and stopping.stop is None:
        escaping = (check.phase == ESCAPE) & ~trial.accepted
        attempts = jnp.where(escaping, check.attempts + 1, 0)
        converged = escaping & ((trial.length == 0) | (attempts >= _ESCAPE_ATTEMPTS))
        phase = jnp.where(stationary | escaping, ESCAPE, phase)
        gave_up &= phase != ESCAPE
        check = check._replace(attempts=attempts)

    status = jnp.where(gave_up, cause, Status.RUNNING)
    status = jnp.where(converged, Status.CONVERGED, status)
    unbounded = trial.accepted & ~trial.first & progress.is_unbounded(state.value, trial.length)
    status = jnp.where(unbounded, Status.UNBOUNDED, status)
    status = jnp.where(trial.first & ~trial.finite, Status.NON_FINITE, status)
    return state._replace(status=status.astype(jnp.int32), check=check._replace(phase=phase))


def _user_test(stopping: Stopping, state: State) -> Array:
    if stopping.stop is not None:
        verdict = jnp.asarray(stopping.stop(state._replace(x=layout.thaw(state.x))))
        if verdict.shape != () or verdict.dtype != bool:
            raise TypeError(
                f"stop must return one boolean, got {jax.typeof(verdict)}. "
                "For example: stop=lambda state: state.grad_norm <= 1e-6."
            )
        return verdict
    magnitudes = [
        jnp.abs(leaf) if jnp.iscomplexobj(leaf) else leaf for leaf in layout.variables(state.grad)
    ]
    return vectors.max_abs(layout.to_vector(magnitudes)) <= stopping.gtol


def _sizes(x: Vector, extent: Vector, eps: tuple[float, ...]) -> Vector:
    """What "relative" refers to. The past keeps it above zero for a variable that tends to zero."""
    return jax.tree.map(lambda x, extent, eps: jnp.abs(x) + eps**0.5 * extent, x, extent, eps)


def _looks_finished(state: State, event: Event, sizes: Vector, eps: tuple[float, ...]) -> Array:
    """Whether the gradient is zero, or a whole step moved no variable beyond its last digits."""
    trial = event.trial
    # A model that overrates the curvature takes short steps anywhere. So use the distance to the
    # minimum along the step, by the curvature that was measured.
    stretch = jnp.clip(vectors.quotient(-trial.slope, trial.curvature, jnp.inf), 1, 1 / min(eps))
    moved = jax.tree.map(
        lambda s, size, eps: stretch * jnp.abs(s) > max(2 * eps, 1e-13) * size, trial.s, sizes, eps
    )
    negligible = ~vectors.any_of(moved) & trial.finite & ~(trial.first | event.limited)
    return negligible | (state.grad_norm == 0)


def _is_at_noise_floor(state: State, event: Event, eps: float) -> Array:
    return (state.progress.idle >= 2) & (event.trial.length <= eps**0.5 * state.progress.longest)


def _is_near_stationary(state: State, eps: float) -> Array:
    """Tells rounding from other reasons why a stuck run cannot meet the user's test."""
    return state.progress.lowest_grad <= eps**0.5 * state.progress.peak_grad
