"""Between two rounds: whether the run has ended, and else the next weights and multipliers."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.namespaces import Namespace, joined, parted
from jaxtr.algebra.vectors import Vector
from jaxtr.constraints import scales
from jaxtr.constraints.lagrangian import Terms
from jaxtr.core.diagnosis import Cause
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import records
from jaxtr.stopping.choice import Criteria

_EASY_GROWTH, _HARD_GROWTH = 3.0, 10.0  # Of the penalty, as the violation falls or does not.
_FALLS, _CREEPS = 0.25, 0.7  # Of the last round's violation.
STALLS = 2  # Rounds in a row that crept, after which each must reach a full verdict.
_STRAYED = 2  # Times a constraint's units and its violation as the round began.
_MOST_RETREATS = 6  # By then the penalty has grown a trillionfold.
_MOST_ROUNDS = 60  # A run that converges takes about ten.
_LOST = 0.1  # A multiplier with this share of rounding error is better forgotten.
_TIGHT, NEAR_ULPS = 2, 100  # Times the accuracy of x, and the rounding of a constraint.


class Rounds(NamedTuple):
    """The outer state machine's records."""

    weights: Array
    shifts: Array  # λ/w.
    # The weights in the units of `scales.py`. A round divides the violation by about this much.
    penalty: Array
    at_retreat: Array  # The penalty after the last retreat, or the first.
    number: Array  # Round 0 only measures the units.
    stalls: Array
    retreats: Array  # To `home`.
    was_relaxed: Array
    is_ripe: Array  # This round may end without a verdict.
    last: Array  # |v| at the end of the last round.
    gain: Array  # The scale of f. It stands for the run's whole decrease in the verdict.
    units: Array  # Of the constraints.
    ceiling: Array  # Of the penalty on the violation. Beyond, f falls only as that is too weak.
    gtol: Array
    home: Vector  # The least violated point at which a round has begun, and its violations.
    at_home: Array
    extent: Vector  # As this round began.
    review: records.Review  # That of a new run.

    def has_strayed(self, terms: Terms) -> Any:
        paid = (self.weights * terms.margin.clip(max=0) ** 2).sum()
        return (paid > self.ceiling) & (self.retreats < _MOST_RETREATS)


class _Standing(NamedTuple):
    """How the constraints stand at the end of a round."""

    units: Any
    gain: Any
    falls: Any
    stalls: Any
    is_near: Any  # They hold as closely as their noise may allow.
    is_feasible: Any
    outweighs: Any  # They pull so much harder than f does that x minimises their violation alone.
    work: Any
    is_cut: Any  # The evaluations ran out.


def after_round(
    xp: Namespace, criteria: Criteria, state: State, evaluate: Any, budget: Any
) -> State:
    check, rounds, eps, status = state.check, state.check.rounds, criteria.eps, state.status
    terms = jax.tree.map(xp.asarray, state.aux._replace(own=None))
    x, has_verdict, is_first = (
        joined(layout.to_vector(state.x)),
        ~rounds.is_ripe,
        rounds.number == 0,
    )
    seen = _assess(xp, criteria, state, terms, evaluate, budget)

    # A run that has left the constraints behind is taken back, to try a heavier penalty.
    is_hopeless = has_verdict & (seen.stalls > STALLS) & seen.outweighs & ~seen.is_near
    is_unbounded = status == Status.UNBOUNDED
    is_lost = (is_unbounded | (status == Status.NON_FINITE)) & ~seen.is_feasible
    here, at_home = ((each / seen.units).max() for each in (-terms.margin, rounds.at_home))
    retreats = (is_lost | (is_hopeless & (at_home < _FALLS * here))) & ~is_first
    retreats = (retreats & (rounds.retreats < _MOST_RETREATS)) | rounds.has_strayed(terms)

    # A heavy penalty swamps f's own slope, and the verdict cannot see that. So it is asked again.
    light = eps**-0.25
    trusted = xp.where(check.review.cause == Cause.NOISE, _HARD_GROWTH * light, eps**-0.6)
    is_solved = has_verdict & seen.is_feasible & ~is_first
    is_swamped = is_solved & (rounds.penalty > trusted) & ~is_unbounded
    relaxes = is_swamped & ~rounds.was_relaxed

    # The constraints' rounding stops a run down an endless slope long before overflow does.
    size, first_size = xp.sums(abs(x), abs(joined(check.origin)))
    has_run_off = is_solved & (status == Status.STALLED) & (eps**0.75 * size > first_size + 1)
    ends = (is_solved | is_lost | is_hopeless) & ~(retreats | relaxes)
    ends = ends | (rounds.number >= _MOST_ROUNDS)
    status = xp.first(
        (~ends | seen.is_cut, int(Status.RUNNING)),
        (has_run_off, int(Status.UNBOUNDED)),
        (is_swamped, int(Status.PRECISION_LIMIT)),
        (is_solved | is_lost, status),
        (is_hopeless, int(Status.INFEASIBLE)),
        otherwise=int(Status.STALLED),
    )

    # A higher penalty converges sooner, but beyond `light` it costs the inner problem digits.
    easy = xp.minimum(_EASY_GROWTH * rounds.penalty, xp.maximum(rounds.penalty, light))
    penalty = xp.first(
        (is_first, xp.minimum(rounds.penalty, _HARD_GROWTH * light)),
        (relaxes, light),
        (retreats, _HARD_GROWTH**2 * xp.minimum(rounds.penalty, rounds.at_retreat)),
        (seen.stalls > 1, _HARD_GROWTH**2 * rounds.penalty),
        (seen.falls | seen.is_near, easy),
        otherwise=_HARD_GROWTH * rounds.penalty,
    )
    following = _following(xp, eps, state, terms, seen, penalty, retreats, relaxes)

    cause = xp.where(is_swamped, int(Cause.NOISE), check.review.cause)
    cause = xp.where(has_run_off | is_hopeless, int(Cause.NONE), cause)
    review = check.review._replace(was_cut=seen.is_cut, cause=cause)
    paused = check._replace(is_due=seen.is_cut, is_met=check.is_met & ~seen.is_cut, review=review)
    old = state.progress, check, state.best.f
    kept, new = (old[0], paused, old[2]), _restarted(xp, criteria, state, following, retreats)
    course, check, lowest = xp.select(ends | seen.is_cut, xp.like(kept, old), xp.like(new, old))
    status, nfev = xp.like((status, state.nfev + seen.work), (state.status, state.nfev))
    best = state.best._replace(f=lowest)
    return state._replace(
        status=status, progress=course, check=check, best=best, nfev=nfev, njev=nfev
    )


def _assess(
    xp: Namespace, criteria: Criteria, state: State, terms: Terms, evaluate: Any, budget: Any
) -> _Standing:
    check, rounds, eps = state.check, state.check.rounds, criteria.eps
    x, excess, has_verdict = joined(layout.to_vector(state.x)), abs(terms.excess), ~rounds.is_ripe
    sizes = scales.sizes_of(xp, x, xp.maximum(joined(check.extent), abs(x)), eps)
    # The sizes that x has had give the weights, and those that it has now the tolerance.
    coarse = scales.measure(xp, state, criteria.box, sizes, evaluate, budget)
    left = xp.where(has_verdict, budget - coarse.work, 0)
    fine = scales.measure(xp, state, criteria.box, abs(x) + eps**0.5 * sizes, evaluate, left)

    # Where a constraint is level, or far from its side, that distance says more of its units.
    distance = xp.where(xp.isfinite(terms.margin), abs(terms.margin), 0)
    slope = xp.maximum(coarse.c, eps * distance)
    units = xp.sqrt(xp.where(coarse.c > 0, slope, distance)) * xp.sqrt(xp.maximum(slope, distance))
    units, gain = xp.where(units > 0, units, 1), xp.where(coarse.f > 0, coarse.f, rounds.gain)

    now, then = (excess / units).max(), (rounds.last / units).max()
    falls, creeps = now <= _FALLS * then, (now > _CREEPS * then) & (rounds.number > 0)
    accuracy = functools.reduce(xp.maximum, criteria.accuracies(xp.maximum))
    rounding = eps * abs(terms.c)
    is_tight = (excess <= _TIGHT * (accuracy * fine.c + rounding) + rounds.gtol).all()
    is_near = (excess <= eps**0.6 * fine.c + NEAR_ULPS * (eps * coarse.c + rounding)).all()
    return _Standing(
        units,
        gain,
        falls,
        stalls=xp.where(creeps, rounds.stalls + 1, 0),
        is_near=is_near,
        is_feasible=is_tight | (is_near & ~falls) | (criteria.has_last_word & check.is_met),
        outweighs=(abs(terms.multipliers) * slope).max() > gain / eps**0.5,
        work=coarse.work + fine.work,
        is_cut=~coarse.is_complete | (has_verdict & ~fine.is_complete),
    )


def _following(
    xp: Namespace,
    eps: float,
    state: State,
    terms: Terms,
    seen: _Standing,
    penalty: Any,
    retreats: Any,
    relaxes: Any,
) -> Rounds:
    rounds, x = state.check.rounds, joined(layout.to_vector(state.x))
    units, gain = xp.select(retreats, (rounds.units, rounds.gain), (seen.units, seen.gain))
    weights, violation = penalty * (gain / units) / units, xp.maximum(-terms.margin, 0)
    is_home = ~retreats & ((violation / units).max() <= (rounds.at_home / units).max())
    start = xp.where(retreats, rounds.at_home, violation)
    forgets = retreats | (eps * rounds.penalty > _LOST)
    extent = xp.maximum(joined(state.check.extent), abs(x))
    return rounds._replace(
        weights=weights,
        shifts=xp.where(forgets, 0, xp.quotient(terms.multipliers, weights)),
        penalty=penalty,
        at_retreat=xp.where(retreats, penalty, rounds.at_retreat),
        number=rounds.number + 1,
        stalls=xp.where(retreats, 0, seen.stalls),
        retreats=xp.where(retreats, rounds.retreats + 1, rounds.retreats),
        was_relaxed=rounds.was_relaxed | relaxes,
        is_ripe=False,
        last=xp.where(retreats | relaxes | (rounds.number == 0), float("inf"), abs(terms.excess)),
        gain=gain,
        units=units,
        ceiling=(weights * (_STRAYED * (units + start)) ** 2).sum(),
        home=parted(xp.where(is_home, x, joined(rounds.home))),
        at_home=xp.where(is_home, violation, rounds.at_home),
        extent=parted(xp.where(retreats, joined(rounds.extent), extent)),
    )


def _restarted(
    xp: Namespace, criteria: Criteria, state: State, rounds: Rounds, retreats: Any
) -> tuple[Any, ...]:
    """The course, the records and the lowest value. The way that the run has come is kept."""
    check, stretch = state.check, criteria.patience[0] + records.BEYOND_PATIENCE
    fresh: dict[str, Any] = {"starting": True, "at_best": True, "escape": 0, "noise": 0}
    course = state.progress._replace(at_target=retreats, target=rounds.home, **fresh)
    check = check._replace(
        **dict.fromkeys(("is_due", "is_met", "at_rest"), False),
        **dict.fromkeys(("idle", "blocked", "longest"), 0),
        lowest_grad=float("inf"),
        first_grad=xp.where(retreats | (rounds.number == 1), 0, check.first_grad),
        anchor=parted(xp.where(retreats, joined(rounds.home), joined(check.anchor))),
        extent=rounds.extent,
        review=rounds.review._replace(stretch_ends=state.steps + stretch),
        rounds=rounds,
    )
    return course, check, float("inf")
