"""The default test: go on until the steps are negligible or useless, then probe for evidence."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.box import Box
from jaxtr.core.protocols import Iterate, Proposal
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.trial import rounding_of
from jaxtr.stopping import divergence, probe, stall
from jaxtr.stopping.check import ESCAPE, MOVE, PROBE, Pass, own_point, updated

_LAST_DIGITS = 1e-13  # A relative step in float64 that the gradient's rounding alone can cause.
_FRUITLESS = 8  # Allowances of steps without a new low, after which long steps are probed too.
_SPACING = 8  # After probes fail, the run grows by an eighth first. That bounds their share of it.
# What a probe can show, apart from a `Status`.
_UNDECIDED, _FAILED, _WAY_DOWN = -2, -3, -4


class Probing(NamedTuple):
    failed_at: Array  # The step at which probes last ended without success, or −1.
    retried_at: Array  # Likewise, for probes after which a stuck run was given another try.
    start_size: Array  # ‖x₀‖.
    extent: Vector  # The largest magnitude that each variable has had.
    series: probe.Series


def start(x: Vector, earlier: Probing | None = None) -> Probing:
    never = jnp.full((), -1, jnp.int32)
    kept = (jax.tree.map(jnp.abs, x), probe.start(x)) if earlier is None else earlier[-2:]
    return Probing(never, never, vectors.norm(x), *kept)


@dataclasses.dataclass(frozen=True)
class DefaultTest:
    eps: tuple[float, ...]  # For each block of variables.
    patience: int
    always_strict: bool
    box: Box | None

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        phase, shifted = state.check.phase, vectors.plus(at.x, state.check.shift)
        return own_point(proposal, (phase == PROBE) | (phase == MOVE), shifted, phase == MOVE)

    def examine(self, state: State, last: Pass) -> State:
        probing, records, phase = state.check.probing, state.check.stall, last.before.check.phase
        extent = jax.tree.map(lambda e, x: jnp.maximum(e, jnp.abs(x)), probing.extent, last.here.x)
        # What "relative" refers to. The past keeps it above zero for a variable that tends to zero.
        sizes = jax.tree.map(lambda x, e, u: jnp.abs(x) + u**0.5 * e, last.here.x, extent, self.eps)

        waited = state.steps - records.improved_at
        fruitless = waited >= _FRUITLESS * stall.allowance(state, self.patience)
        rested = _SPACING * (state.steps - probing.failed_at - 1) > probing.failed_at
        due = (self._is_at_rest(state, last, sizes) | fruitless) & rested
        begin = (phase <= ESCAPE) & (last.stuck | due)

        def consider(carry: tuple[probe.Series, Vector, Array]) -> Any:
            series, outcome = self._read_probe(state, last, carry[0])
            series = vectors.select(begin, probe.start(last.here.x), series)
            outcome = jnp.where(begin, _UNDECIDED, outcome)
            shift = probe.shift(series, last.here, sizes, self.eps, seed=state.nfev)
            if self.box is not None:
                shift = vectors.masked(self.box.turn_inwards(last.here.x, shift), last.here.free)
            return series, vectors.select(outcome == _WAY_DOWN, last.trial.s, shift), outcome

        carry = (probing.series, state.check.shift, jnp.full((), Status.RUNNING, jnp.int32))
        _, (series, shift, outcome) = vectors.at_most_once(
            begin | (phase == PROBE), consider, carry
        )

        # The model learns from probes, so a stuck run gets one more try after they fail.
        hopeless = last.stuck & (outcome == _FAILED)
        again = hopeless & (records.improved_at > probing.retried_at)
        status = jnp.where(hopeless & ~again, last.cause, jnp.maximum(outcome, Status.RUNNING))
        underflowed = divergence.gradient_underflowed(state, last.trial, max(self.eps))
        probing = Probing(
            failed_at=jnp.where(outcome <= _FAILED, state.steps, probing.failed_at),
            retried_at=jnp.where(again, state.steps, probing.retried_at),
            start_size=probing.start_size,
            extent=extent,
            series=series,
        )
        return updated(
            state,
            jnp.where(underflowed, Status.STALLED, status),
            phase=jnp.where(outcome == _UNDECIDED, PROBE, jnp.where(outcome == _WAY_DOWN, MOVE, 0)),
            shift=shift,
            stall=records._replace(idle=jnp.where(again, 0, records.idle)),
            probing=probing,
        )

    def _is_at_rest(self, state: State, last: Pass, sizes: Vector) -> Array:
        """Whether g is zero, or a whole step moved no variable beyond its last digits."""
        trial = last.trial
        # A model that overrates the curvature takes short steps anywhere. So use the distance to
        # the minimum along the step, by the curvature that was measured.
        stretch = vectors.quotient(-trial.slope, trial.curvature, jnp.inf)
        stretch = jnp.clip(stretch, 1, 1 / min(self.eps))

        def moved(s: Array, size: Array, eps: float) -> Array:
            return stretch * jnp.abs(s) > max(2 * eps, _LAST_DIGITS) * size

        still = ~vectors.any_of(jax.tree.map(moved, trial.s, sizes, self.eps)) & trial.finite
        return (still & ~(trial.first | last.cut_short)) | (state.grad_norm == 0)

    def _read_probe(
        self, state: State, last: Pass, series: probe.Series
    ) -> tuple[probe.Series, Array]:
        trial, probing, eps = last.trial, state.check.probing, max(self.eps)
        opening = (series.number == 0) & trial.finite
        strict = self.always_strict | (probing.failed_at < 0)
        series, clear, over = probe.record(series, trial, self.eps, strict)
        # Still falling so far past a stationary point: a saddle, a maximum or an inflection.
        no_higher = trial.decrease >= -rounding_of(trial.old.value, eps).astype(trial.slope.dtype)
        steeper = (trial.curvature < 0) & (trial.slope + trial.curvature < 0)
        still_falls, cancelled = divergence.judge(state, trial, probing.start_size, eps)

        outcome = jnp.where(still_falls, Status.UNBOUNDED, Status.CONVERGED)
        outcome = jnp.where(over, jnp.where(clear, outcome, _FAILED), _UNDECIDED)
        outcome = jnp.where(clear & trial.finite & steeper & no_higher, _WAY_DOWN, outcome)
        cancelled &= opening & (outcome != Status.UNBOUNDED)
        return series, jnp.where(cancelled, Status.STALLED, outcome).astype(jnp.int32)
