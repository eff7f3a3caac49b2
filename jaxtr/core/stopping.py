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

from jaxtr.core import layout, probe, progress, signs, vectors
from jaxtr.core.box import Box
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
    probed_at: Array  # The step at which probes last ended without success, or −1.
    retried_at: Array  # Likewise, for probes after which a stuck run was given another try.
    went_back: Array  # Whether the run has started again from its best point.
    start_size: Array  # ‖x₀‖.
    extent: Vector  # The largest magnitude that each variable has had.
    ladder: probe.Ladder


def start(x: Vector) -> Check:
    zero = jnp.zeros((), jnp.int32)
    return Check(
        zero + START,
        zero,
        zero - 1,
        zero - 1,
        zero > 0,
        vectors.norm(x),
        jax.tree.map(jnp.abs, x),
        probe.start(x),
    )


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
    rung: Array  # Of the ladder, if this pass was a probe.
    passed: Array | bool  # The outcome of a probe.
    failed: Array | bool


def precisions(objective: Objective, x: layout.PyTree) -> tuple[float, ...]:
    """For each block of variables, the coarser of its precision and the objective's."""
    return tuple(
        max(float(jnp.finfo(leaf.dtype).eps), objective.eps) for leaf in layout.variables(x)
    )


def probe_step(state: State, at: Iterate, eps: tuple[float, ...], box: Box | None) -> Step:
    sizes = signs.sizes(at.x, state.check.extent, eps)
    shift = probe.shift(state.check.ladder, at, sizes, eps, seed=state.nfev)
    if box is not None:
        shift = vectors.masked(box.turn_inwards(at.x, shift), at.free)
    zero = jnp.zeros_like(at.grad_norm)
    return Step(shift, zero, zero, zero)


def judge_probe(
    check: Check, trial: Trial, eps: tuple[float, ...], strict: bool
) -> tuple[Check, Array, Array, Array]:
    """Returns the check, and whether the probe passed, failed, or found a way further down."""
    ladder, clear, over = jax.lax.cond(
        trial.probe,
        lambda: probe.climb(check.ladder, trial, eps, strict | (check.probed_at < 0)),
        lambda: (check.ladder, False, False),
    )
    # Still falling so far past a stationary point: a saddle, a maximum or an inflection.
    no_higher = trial.decrease >= -progress.rounding_of(trial.old.value, max(eps))
    steeper = (trial.curvature < 0) & (trial.slope + trial.curvature < 0)
    falling = clear & trial.finite & steeper & no_higher
    ladder = vectors.select(over | falling, probe.start(trial.old.x), ladder)
    return check._replace(ladder=ladder), over & clear & ~falling, over & ~clear, falling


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
    # The user's test may lie at the edge of what rounding allows, and then needs a few tries.
    allowance = progress.allowance(
        state.progress, patience if stopping.probes else max(patience, 60)
    )
    stuck = progress.is_stuck(state.progress, trial, allowance, max(eps))
    cause = progress.cause_of_stall(state.progress, state.best.f, state.grad_norm, max(eps))
    phase = jnp.full_like(check.phase, STEP)

    if stopping.probes:
        extent = jax.tree.map(lambda e, x: jnp.maximum(e, jnp.abs(x)), check.extent, event.here.x)
        check = check._replace(extent=extent)
        worth_probing = signs.looks_finished(
            state, trial, event.limited, signs.sizes(event.here.x, extent, eps), eps
        )
        waited = state.steps - state.progress.improved_at
        worth_probing |= waited >= 8 * allowance
        rested = (check.probed_at < 0) | (state.steps >= 2 + check.probed_at * 9 // 8)
        begin = stuck | (worth_probing & rested)
        unfinished = ~(event.passed | event.failed | trial.accepted)
        phase = jnp.where(jnp.where(trial.probe, unfinished, begin), PROBE, phase)
        # The model learns from probes, so a stuck run gets one more try after they fail.
        again = stuck & event.failed & (state.progress.improved_at > check.retried_at)
        idle = jnp.where(again, 0, state.progress.idle)
        state, stuck = state._replace(progress=state.progress._replace(idle=idle)), stuck & ~again
        ended = trial.probe & (event.failed | trial.accepted)
        check = check._replace(
            probed_at=jnp.where(ended, state.steps, check.probed_at),
            retried_at=jnp.where(again, state.steps, check.retried_at),
        )
        adrift = jax.lax.cond(
            event.passed, lambda: signs.is_adrift(state, event.here), lambda: False
        )
        opening = trial.probe & trial.finite & (event.rung == 0)
        strayed = jax.lax.cond(
            opening, lambda: signs.has_strayed(state, trial, max(eps)), lambda: False
        )
        faded = signs.has_faded(state, trial, max(eps))
        stationary = event.passed & ~(adrift | strayed)
        gave_up = (stuck & event.failed) | adrift | strayed | faded
        cause = jnp.where(faded | strayed, Status.STALLED, cause)
        cause = jnp.where(adrift, Status.UNBOUNDED, cause)
    else:
        stationary, gave_up = _user_test(stopping, state, event.here), stuck

    converged = stationary
    if exact and stopping.stop is None:
        escaping = (check.phase == ESCAPE) & ~trial.accepted
        attempts = jnp.where(escaping, check.attempts + 1, 0)
        converged = escaping & ((trial.length == 0) | (attempts >= _ESCAPE_ATTEMPTS))
        phase = jnp.where(stationary | escaping, ESCAPE, phase)
        gave_up &= phase != ESCAPE
        check = check._replace(attempts=attempts)

    if stopping.stop is None:
        # A nonmonotone step may have climbed onto a plateau, or into a worse basin. Go back, once.
        margin = progress.rounding_of(state.progress.peak_value, max(eps))
        back = converged & (state.value > state.best.f + margin) & ~check.went_back
        converged, phase = converged & ~back, jnp.where(back, START, phase)
        gave_up, check = gave_up & ~back, check._replace(went_back=check.went_back | back)

    status = jnp.where(gave_up, cause, Status.RUNNING)
    status = jnp.where(converged, Status.CONVERGED, status)
    unbounded = trial.accepted & ~trial.first & progress.is_unbounded(state.value, trial.length)
    status = jnp.where(unbounded, Status.UNBOUNDED, status)
    status = jnp.where(trial.first & ~trial.finite, Status.NON_FINITE, status)
    return state._replace(status=status.astype(jnp.int32), check=check._replace(phase=phase))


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
    return jax.lax.cond(bound <= stopping.gtol, largest, lambda: bound) <= stopping.gtol
