"""The outer state machine. A round is a run of the loop with fixed weights and multipliers.

It stands in for the stop test, so every driver runs it, and all rounds share one program. A round
ends when the usual verdict says so, or sooner if its steps gain little beside the violation.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.namespaces import Namespace, joined, parted
from jaxtr.algebra.vectors import Vector
from jaxtr.constraints import lagrangian, scales
from jaxtr.core.diagnosis import Cause
from jaxtr.core.objective import Objective
from jaxtr.core.protocols import Iterate, Trial
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import records, watching
from jaxtr.stopping.choice import Criteria

# The penalty, in the units of `scales.py`. A round divides the violation by about this much.
_FIRST_PENALTY, _EASY_GROWTH, _HARD_GROWTH = 10.0, 3.0, 10.0
_FALLS, _CREEPS = 0.25, 0.7  # Of the last round's violation.
_RIPE = 1e-3  # Of the penalty on the violation, as a step's gain that is not worth following up.
_STALLS = 2  # Rounds in a row that crept, after which each must reach a full verdict.
_STRAYED = 2  # Times a constraint's units and its violation as the round began.
_MOST_RETREATS = 6  # By then the penalty has grown a trillionfold.
_MOST_ROUNDS = 60
_TIGHT, _NEAR_ULPS = 2, 100  # Times the accuracy of x, and the rounding of a constraint.


class Rounds(NamedTuple):
    weights: Array
    shifts: Array  # λ/w.
    penalty: Array
    at_retreat: Array  # The penalty after the last retreat, or the first.
    count: Array
    stalls: Array
    retreats: Array
    is_ripe: Array  # This round may end without a verdict.
    last: Array  # |v| at the end of the last round.
    gain: Array  # The scale of f. It stands for the run's whole decrease in the verdict.
    units: Array  # Of the constraints.
    ceiling: Array  # Of each violation. Beyond it, f falls only because the penalty is too weak.
    gtol: Array
    home: Vector  # The least violated point at which a round has begun, and its violations.
    at_home: Array
    extent: Vector  # As this round began.
    review: records.Review  # That of a new run.


@dataclasses.dataclass(frozen=True)
class Test(watching.Test):
    def start(self, state: State) -> records.Records:
        check, zeros = super().start(state), jnp.zeros_like(state.aux.c)
        zero, none = jnp.zeros_like(state.value), jnp.zeros((), jnp.int32)
        gtol = zero if self.gtol is None else jnp.asarray(self.gtol, zero.dtype)
        counts, scales = (
            (none, none, none, none > 0),
            (zeros, zero + 1, zeros + 1, zeros + jnp.inf, gtol),
        )
        places = (check.origin, zeros + jnp.inf, check.extent, check.review)
        return check._replace(
            rounds=Rounds(zeros, zeros, zero, zero + _FIRST_PENALTY, *counts, *scales, *places)
        )

    def is_new(self, state: State) -> Array:
        return super().is_new(state) & (state.check.rounds.count == 0)

    def view(self, objective: Objective, state: State) -> Objective:
        return lagrangian.weighted(objective, *state.check.rounds[:2])

    def watch(self, stage: int, before: State, state: State, trial: Trial, here: Iterate) -> Any:
        check, rounds = super().watch(stage, before, state, trial, here), before.check.rounds
        excess, is_new = jnp.abs(state.aux.excess), before.best.f == jnp.inf
        is_off = jnp.any(excess > _NEAR_ULPS * self.criteria.eps * rounds.units)
        at_stake = jnp.sum(rounds.weights * excess**2).astype(trial.predicted.dtype)
        is_ripe = trial.accepted & ~trial.first & (trial.predicted < _RIPE * at_stake)
        is_ripe &= watching.is_whole(trial, before) & is_off & (rounds.stalls < _STALLS)
        is_ripe |= ((rounds.count == 0) & trial.finite) | _strays(state.aux, rounds)
        is_met = check.is_met
        if self.criteria.has_last_word:
            is_met &= ~is_off
        # An attempt to leave along negative curvature has come to nothing.
        stands = state.status == Status.CONVERGED
        return check._replace(
            is_due=check.is_due | is_ripe | stands,
            is_met=is_met | stands,
            first_value=jnp.where(is_new, check.first_value + rounds.gain, check.first_value),
            first_grad=jnp.where(
                rounds.count > 0,
                jnp.maximum(check.first_grad, before.check.first_grad),
                check.first_grad,
            ),
            rounds=rounds._replace(is_ripe=is_ripe),
        )

    def judged(
        self, xp: Namespace, state: State, units: Vector, evaluate: Any, budget: Any
    ) -> State:
        return judged(xp, self.criteria, state, units, evaluate, budget)


def _strays(terms: lagrangian.Terms, rounds: Rounds) -> Any:
    return (-terms.margin > rounds.ceiling).any() & (rounds.retreats < _MOST_RETREATS)


def judged(
    xp: Namespace, criteria: Criteria, state: State, units: Vector, evaluate: Any, budget: Any
) -> State:
    """The state after the verdict on this round and, if that has ended it, on the constraints."""
    is_ripe, is_halted = state.check.rounds.is_ripe, state.status == Status.CALLBACK
    verify = functools.partial(
        watching.judged, xp, criteria, units=units, evaluate=evaluate, budget=budget
    )
    seen = xp.only_if(~is_ripe & (state.status != Status.CONVERGED), verify, state)
    left = budget - (seen.nfev - state.nfev)
    is_over = is_ripe | ((seen.status != Status.RUNNING) & (seen.status != Status.CALLBACK))
    seen = xp.only_if(is_over, lambda at: _after_round(xp, criteria, at, evaluate, left), seen)
    status = xp.where(is_halted & (seen.status == Status.RUNNING), state.status, seen.status)
    return seen._replace(status=xp.like(status, state.status))


def _after_round(
    xp: Namespace, criteria: Criteria, state: State, evaluate: Any, budget: Any
) -> State:
    check, rounds, eps, status = state.check, state.check.rounds, criteria.eps, state.status
    terms = jax.tree.map(xp.asarray, state.aux._replace(own=None))
    x, has_verdict = joined(layout.to_vector(state.x)), ~rounds.is_ripe
    extent = xp.maximum(joined(check.extent), abs(x))
    excess, violation = abs(terms.excess), xp.maximum(-terms.margin, 0)

    sizes = scales.sizes_of(xp, x, extent, eps)
    coarse = scales.measure(xp, state, criteria.box, sizes, evaluate, budget)
    left = xp.where(has_verdict, budget - coarse.work, 0)
    fine = scales.measure(xp, state, criteria.box, abs(x) + eps**0.5 * sizes, evaluate, left)
    # Where a constraint is level, or far from its side, that distance says more of its units.
    distance = xp.where(xp.isfinite(terms.margin), abs(terms.margin), 0)
    slope = xp.maximum(coarse.c, eps * distance)
    units = xp.sqrt(xp.where(coarse.c > 0, slope, distance)) * xp.sqrt(xp.maximum(slope, distance))
    units, gain = xp.where(units > 0, units, 1), xp.where(coarse.f > 0, coarse.f, rounds.gain)

    now, then = (excess / units).max(), (rounds.last / units).max()
    is_first = rounds.count == 0
    falls, creeps = now <= _FALLS * then, (now > _CREEPS * then) & ~is_first
    accuracy = functools.reduce(xp.maximum, criteria.accuracies(xp.maximum))
    rounding = eps * abs(terms.c)
    is_tight = (excess <= _TIGHT * (accuracy * fine.c + rounding) + rounds.gtol).all()
    noise = eps**0.6 * fine.c + _NEAR_ULPS * (eps * coarse.c + rounding)
    is_near = (excess <= noise).all()
    is_feasible = is_tight | (is_near & ~falls) | (criteria.has_last_word & check.is_met)

    stalls = xp.where(creeps, rounds.stalls + 1, 0)
    # The constraints pull so much harder than f does that x minimises their violation alone.
    outweighs = (abs(terms.multipliers) * slope).max() > gain / eps**0.5
    is_hopeless = has_verdict & (stalls > _STALLS) & outweighs & ~is_near
    is_lost = ((status == Status.UNBOUNDED) | (status == Status.NON_FINITE)) & ~is_feasible
    here, at_home = (violation / units).max(), (rounds.at_home / units).max()
    retreats = (is_lost | (is_hopeless & (at_home < _FALLS * here))) & ~is_first
    retreats = (retreats & (rounds.retreats < _MOST_RETREATS)) | _strays(terms, rounds)
    is_late = rounds.count >= _MOST_ROUNDS
    ends = has_verdict & (is_feasible | is_lost | is_hopeless) & ~retreats
    ends = ends & (~is_first | is_lost) | is_late
    # On the constraints, their rounding stops a run down an endless slope long before overflow does.
    size, first_size = xp.sums(abs(x), abs(joined(check.origin)))
    has_run_off = is_feasible & (status == Status.STALLED) & (eps**0.75 * size > first_size + 1)
    status = xp.first(
        (~ends, int(Status.RUNNING)),
        (has_run_off, int(Status.UNBOUNDED)),
        (has_verdict & (is_feasible | is_lost), status),
        (is_hopeless, int(Status.INFEASIBLE)),
        otherwise=int(Status.STALLED),
    )

    # A higher penalty converges sooner, but beyond this it costs the inner problem digits.
    easy = xp.minimum(_EASY_GROWTH * rounds.penalty, xp.maximum(rounds.penalty, eps**-0.25))
    penalty = xp.first(
        (is_first, _FIRST_PENALTY),
        (retreats, _HARD_GROWTH**2 * xp.minimum(rounds.penalty, rounds.at_retreat)),
        (stalls > 1, _HARD_GROWTH**2 * rounds.penalty),
        (falls | is_near, easy),
        otherwise=_HARD_GROWTH * rounds.penalty,
    )
    units, gain = xp.select(retreats, (rounds.units, rounds.gain), (units, gain))
    weights, is_home = penalty * (gain / units) / units, ~retreats & (here <= at_home)
    extent = parted(xp.where(retreats, joined(rounds.extent), extent))
    following = rounds._replace(
        weights=weights,
        shifts=xp.where(retreats, 0, xp.quotient(terms.multipliers, weights)),
        penalty=penalty,
        at_retreat=xp.where(retreats, penalty, rounds.at_retreat),
        count=rounds.count + 1,
        stalls=xp.where(retreats, 0, stalls),
        retreats=xp.where(retreats, rounds.retreats + 1, rounds.retreats),
        is_ripe=False,
        last=xp.where(retreats | is_first, float("inf"), excess),
        gain=gain,
        units=units,
        ceiling=xp.where(retreats, rounds.ceiling, _STRAYED * (units + violation)),
        home=parted(xp.where(is_home, x, joined(rounds.home))),
        at_home=xp.where(is_home, violation, rounds.at_home),
        extent=extent,
    )
    is_cut = ~coarse.is_complete | (has_verdict & ~fine.is_complete)
    cause = xp.where(has_run_off | is_hopeless, int(Cause.NONE), check.review.cause)
    paused = check._replace(
        is_due=is_cut, review=check.review._replace(was_cut=is_cut, cause=cause)
    )
    kept = state.progress, paused._replace(is_met=check.is_met & ~is_cut), state.best.f
    new = _next_round(xp, criteria, state, following, retreats)
    old = state.progress, check, state.best.f
    course, check, lowest = xp.select(ends | is_cut, xp.like(kept, old), xp.like(new, old))
    nfev = xp.like(state.nfev + coarse.work + fine.work, state.nfev)
    return state._replace(
        status=xp.like(xp.where(is_cut, int(Status.RUNNING), status), state.status),
        progress=course,
        check=check,
        best=state.best._replace(f=lowest),
        nfev=nfev,
        njev=nfev,
    )


def _next_round(
    xp: Namespace, criteria: Criteria, state: State, rounds: Rounds, retreats: Any
) -> tuple[Any, ...]:
    """The course, the records and the lowest value. The way that the run has come is kept."""
    check, stretch = state.check, criteria.patience[0] + records.BEYOND_PATIENCE
    course = state.progress._replace(
        starting=True, at_target=retreats, target=rounds.home, escape=0, at_best=True, noise=0
    )
    check = check._replace(
        **dict.fromkeys(("is_due", "is_met", "at_rest"), False),
        **dict.fromkeys(("idle", "blocked", "longest"), 0),
        lowest_grad=float("inf"),
        first_grad=xp.where(retreats | (rounds.count == 1), 0, check.first_grad),
        anchor=parted(xp.where(retreats, joined(rounds.home), joined(check.anchor))),
        extent=rounds.extent,
        review=rounds.review._replace(stretch_ends=state.steps + stretch),
        rounds=rounds,
    )
    return course, check, float("inf")
