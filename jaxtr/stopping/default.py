"""The default test: go on until the steps are negligible or useless, then probe for evidence."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, Vector, quotient
from jaxtr.core.protocols import Iterate, Proposal, Trial
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.box import Box
from jaxtr.core.stepping.trial import rounding_of
from jaxtr.stopping import failure, probe, runaway, variables
from jaxtr.stopping.check import ESCAPE, MOVE, PROBE, STEP, Pass, own_point, updated

# Steps below this share of x count as none: a thousand ulps in float64, and eight in float32.
_ACCURACY = {64: 1e-12, 32: 1e-6}
_SLOWEST_RATE = 100  # With `xtol`: how many such steps the distance to the minimiser may hold.
# The probes allow the gradient these multiples of the accuracy, since signs cancel in its response.
_TIGHTEST, _STRICT = 8, 32
_PAUSE = 6  # Short trials without progress, after which rounding may be what holds the run up.
_NEW_LOW = 0.7
_SPACING = 8  # After probes fail, the run grows by an eighth first. That bounds their share of it.
_HIDDEN_ULPS = 16
# What a probe can show, apart from a `Status`.
_UNDECIDED, _FAILED, _WAY_DOWN = -2, -3, -4


class Probing(NamedTuple):
    failed_at: Array  # The step at which probes last ended without success, or −1.
    retried_at: Array  # Likewise, for probes after which a stuck run was given another try.
    probed_at: Array  # The count of accepted steps at the last probe.
    start_size: Array  # ‖x₀‖.
    lowest_pull: Array  # Of Σ|g_i|·size_i, which unlike ‖g‖ is free of the units of x.
    variables: variables.Variables
    series: probe.Series
    survey: runaway.Survey
    ray: runaway.Ray


def start(x: Vector, earlier: Probing | None = None) -> Probing:
    never, size = jnp.full((), -1, jnp.int32), vectors.norm(x)
    extent = jax.tree.map(jnp.abs, x) if earlier is None else earlier.variables.extent
    blank = (variables.start(extent), probe.start(x), *runaway.start(jnp.zeros_like(size)))
    return Probing(never, never, never, size, jnp.full_like(size, jnp.inf), *blank)


@dataclasses.dataclass(frozen=True)
class DefaultTest:
    eps: tuple[float, ...]  # For each block of variables.
    xtol: Scalar | None
    # A paper's method can get stuck well above rounding level, and so earns no benefit of doubt.
    trusts_stalls: bool
    box: Box | None

    def propose(self, state: State, at: Iterate, proposal: Proposal) -> Proposal:
        phase, shifted = state.check.phase, vectors.plus(at.x, state.check.shift)
        repeats = (phase == PROBE) & probe.is_second(state.check.probing.series)
        proposal = own_point(proposal, (phase == PROBE) | (phase == MOVE), shifted, phase == MOVE)
        return proposal._replace(instructive=proposal.instructive & ~repeats)

    def examine(self, state: State, last: Pass) -> State:
        probing, records, phase = state.check.probing, state.check.stall, last.before.check.phase
        eps = max(self.eps)
        past = variables.update(probing.variables, last.trial, last.here.x, records.peak_grad, eps)
        at_rest, is_short, pull = self._measure_step(last, past)
        lower = last.trial.accepted & (pull < _NEW_LOW * probing.lowest_pull)
        idle = jnp.where(lower, 0, records.idle)
        stretch = state.check.stretch
        futile = stretch.futile
        stuck = (last.stuck & ~lower) | futile

        rested = _SPACING * (state.steps - probing.failed_at - 1) > probing.failed_at
        due = at_rest | (state.grad_norm == 0) | (is_short & (idle >= _PAUSE))
        due |= stretch.fruitless
        stepped = (phase == STEP) | ((phase == ESCAPE) & last.trial.accepted)
        begin = stepped & (stuck | (due & rested))

        def consider(carry: Any) -> Any:
            opening = (carry[0].number == 0) & (phase == PROBE)
            trial = last.trial._replace(old=last.here)  # The same point, and spares XLA a copy.
            survey = runaway.survey(state, trial, past, self.eps)
            survey = vectors.select(opening, survey, carry[1])
            scales = self._scales(state, survey.energy, past.peak_gain, stuck)
            series, outcome = self._read_probe(carry[0], trial, carry[2], past, scales)
            fades = vectors.any_of(probe.running_off(series, past))
            series = vectors.select(begin, probe.start(last.here.x), series)
            outcome = jnp.where(begin, _UNDECIDED, outcome)
            shift = probe.shift(series, last.here, past, scales, seed=state.nfev)
            if self.box is not None:
                shift = vectors.masked(self.box.turn_inwards(last.here.x, shift), last.here.free)
            shift = vectors.select(probe.is_second(series), vectors.scale(-1, carry[2]), shift)
            shift = vectors.select(outcome == _WAY_DOWN, carry[2], shift)
            return series, survey, shift, outcome, fades

        running = jnp.full((), Status.RUNNING, jnp.int32)
        carry = (probing.series, probing.survey, state.check.shift, running, running > 0)
        _, (series, survey, shift, outcome, fades) = vectors.at_most_once(
            begin | (phase == PROBE), consider, carry
        )

        # The model learns from probes, so a stuck run gets one more try after they fail.
        hopeless = stuck & (outcome == _FAILED)
        again = hopeless & ~futile & (records.improved_at > probing.retried_at)
        probing = probing._replace(
            failed_at=jnp.where(outcome <= _FAILED, state.steps, probing.failed_at),
            retried_at=jnp.where(again, state.steps, probing.retried_at),
            probed_at=jnp.where(phase == PROBE, state.nit, probing.probed_at),
            lowest_pull=jnp.where(lower, pull, probing.lowest_pull),
            variables=past,
            series=series,
            survey=survey,
        )
        following = jnp.where(outcome == _UNDECIDED, PROBE, STEP)
        state = updated(
            state,
            jnp.maximum(outcome, Status.RUNNING),
            phase=jnp.where(outcome == _WAY_DOWN, MOVE, following),
            shift=shift,
            stall=records._replace(idle=jnp.where(again, 0, idle)),
            probing=probing,
            stretch=stretch._replace(strikes=jnp.where(outcome == _WAY_DOWN, 0, stretch.strikes)),
        )
        return failure.explained(state, last, hopeless & ~again, fades, eps)

    def _accuracies(self) -> tuple[Any, ...]:
        finest = (max(_ACCURACY[64 if eps < 1e-9 else 32], 2 * eps) for eps in self.eps)
        if self.xtol is None:
            return tuple(finest)
        return tuple(jnp.maximum(each, self.xtol / _SLOWEST_RATE) for each in finest)

    def _scales(self, state: State, energy: Array, gain: Array, stuck: Array) -> probe.Scales:
        """A run that can get no further need only be within √eps of a stationary point."""
        accuracies, dtype = self._accuracies(), energy.dtype
        floors = (eps**0.5 if self.trusts_stalls or eps < 1e-9 else 0.0 for eps in self.eps)
        loosest = tuple(
            jnp.maximum(_STRICT * accuracy, jnp.where(stuck, floor, 0)).astype(dtype)
            for accuracy, floor in zip(accuracies, floors, strict=True)
        )
        # A constant in f must not make a variable look flat.
        size = jnp.minimum(state.progress.peak_value.astype(dtype), energy)
        tightest = tuple(_TIGHTEST * accuracy for accuracy in accuracies)
        # Nor may it excuse large shifts, which pass a less accurate x, while steps can do better.
        value = jnp.abs(state.value).astype(dtype)
        value = jnp.where(stuck, value, jnp.minimum(value, jnp.maximum(size, gain)))
        return probe.Scales(self.eps, tightest, loosest, _HIDDEN_ULPS * max(self.eps) * size, value)

    def _measure_step(self, last: Pass, past: variables.Variables) -> tuple[Array, Array, Array]:
        """Whether a whole step was negligible, whether it was short, and Σ|g_i|·size_i."""
        trial, accuracies = last.trial, self._accuracies()
        sizes = variables.sizes(past, last.here.x, self.eps)
        # A model that overrates the curvature takes short steps anywhere. So use the distance to
        # the minimum along the step, by the curvature that was measured.
        stretch = quotient(-trial.slope, trial.curvature, jnp.inf)
        stretch = jnp.clip(stretch, 1, 1 / min(self.eps))

        def terms(*arrays: Array) -> tuple[Array, ...]:
            s, y, g, size, felt, accuracy = arrays
            # Weighted by y, since a variable near zero cannot match its own size to many digits.
            excess = jnp.abs(y) * (stretch * jnp.abs(s) - accuracy * size)
            is_long = jnp.abs(s) > accuracy**0.5 * jnp.where(felt, size, jnp.maximum(size, 1))
            return excess, is_long.astype(s.dtype), jnp.abs(g) * size

        leaves = map(
            terms, trial.s, trial.y, last.here.grad, sizes, variables.felt(past), accuracies
        )
        excess, long_moves, pull = vectors.totals(*zip(*leaves, strict=True), save_memory=True)
        is_short = (long_moves == 0) & trial.finite & ~trial.first
        return is_short & (excess <= 0) & ~last.cut_short, is_short, pull

    def _read_probe(
        self,
        series: probe.Series,
        trial: Trial,
        shift: Vector,
        past: variables.Variables,
        scales: probe.Scales,
    ) -> tuple[probe.Series, Array]:
        is_small = series.number < probe.SMALL_PROBES
        series, worst = probe.record(series, trial, shift, past, scales)
        # Still falling so far past a stationary point: a saddle, a maximum or an inflection.
        rounding = rounding_of(trial.old.value, max(self.eps)).astype(trial.slope.dtype)
        steeper = trial.curvature < -probe.MARGIN * jnp.abs(trial.slope)
        leads_down = trial.finite & steeper & (trial.decrease >= -rounding)

        outcome = jnp.where(worst >= probe.EXHAUSTED, _FAILED, _UNDECIDED)
        outcome = jnp.where(worst == probe.RAN_OFF, Status.UNBOUNDED, outcome)
        outcome = jnp.where(worst <= probe.FLAT, Status.CONVERGED, outcome)
        outcome = jnp.where((is_small | (worst == probe.SUSPECT)) & leads_down, _WAY_DOWN, outcome)
        return series, outcome.astype(jnp.int32)


def flat(state: State) -> Vector:
    """The variables that the probes at this iterate found f to ignore."""
    probing = state.check.probing
    is_current = probing.probed_at == state.nit
    return tuple((code == probe.FLAT) & is_current for code in probing.series.standing)
