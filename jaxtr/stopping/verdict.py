"""The verdict on a run that has paused: it has ended, or goes on in some way.

This is ordinary sequential code. A plain call runs it in NumPy, and other calls trace it. Each look
at f is told whether it is wanted, and evaluates nothing if it is not.
"""

from typing import Any, NamedTuple

from jaxtr.algebra.namespaces import Namespace, joined
from jaxtr.algebra.vectors import Vector
from jaxtr.core.diagnosis import Cause
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import curvature, magnify, noise, probes, progress, resolution, runaway
from jaxtr.stopping.choice import Criteria
from jaxtr.stopping.records import Review
from jaxtr.stopping.site import FAR, Site

# What happens next. The first that applies is taken.
(
    UNFINISHED,  # The evaluations ran out.
    MAGNIFY,  # Start again with the residuals rescaled.
    GO_BACK,  # Start again from the best point.
    LEAVE_SADDLE,  # Start again from a little way along negative curvature.
    MOVE,  # Start again from a lower point.
    EXPLORE,  # Start again from farther ahead, to see whether the run comes back.
    ASK_HESSIAN,  # x is stationary. Let the exact subproblem look for a way down.
    HAND_ON,  # Where one stage's model gets no further, the next stage's may.
    END,
    RETRY,  # Give a stuck run its patience again, after what `TEACH` does.
    TEACH,  # Let the model learn from the probe that failed.
    SHAKE,  # Rounding keeps steps from moving x, so move it a few ulps: the next round differently.
    GO_ON,
) = range(13)

MOST_EVALUATIONS = 400  # Of one verdict, even if each point beside a bound takes two.
_MOST_MOVES = 8  # A run that is still being moved ahead after so many is on a slope without end.
_HIGHER_ULPS = 100  # Of f and of its whole decrease. Two ends on one level differ by less.
_NOISY = 0.01  # Of the whole decrease. With more noise in f and a rough g, the run fell by noise.
_NAMED = 0.1  # Of its size, as the part of w for which a variable is said to run away.
_NOISE_MARGIN = 4  # Times the largest of a few samples of noise, which others will not exceed.
_SHAKE_ULPS = 2
_STEEPENED = 100  # Times the first gradient.


class Verdict(NamedTuple):
    action: Any
    status: Any  # If it is `END`.
    target: Any
    noise: Any  # In f.
    review: Review
    evaluations: Any


def verify(
    xp: Namespace, criteria: Criteria, state: State, units: Vector, evaluate: Any, budget: Any
) -> Verdict:
    site = Site(xp, criteria, state, evaluate, budget)
    size, outward = xp.sums(abs(site.x), xp.maximum(-site.g * site.x, 0))
    check, run = state.check, progress.assess(xp, criteria, state, size)
    review = run.review
    no, nowhere, zeros = site.no, site.nowhere, xp.zeros_like(site.x)

    # 1. Some ends need no look at f.
    rescales = no
    if criteria.magnifies:
        rescales = (check.longest == 0) & magnify.is_needed(check.magnification, state.value)
    is_finite = xp.isfinite(state.value) & xp.isfinite(state.grad_norm)
    is_met = (check.is_met | run.gains_little) & is_finite
    can_look = is_finite & ~(rescales | run.overflows | run.keeps_growing | is_met)
    can_look, is_stuck = xp.once((can_look, can_look & run.is_stuck))

    # 2. Is x stationary?
    is_stationary = was_probed = leads_down = is_singular = cancels = runs_away = no
    response, is_level, is_flat, energy, target = zeros, nowhere, nowhere, site.zero, site.x
    is_unresolved = has_fallen = explores = stayed = has_climbed = is_level_ahead = (
        is_lower_ahead
    ) = no
    w, errors, noisy = zeros, zeros, nowhere
    if criteria.is_default:
        was_probed = can_look & (check.at_rest | is_stuck | run.is_level)
        is_brief = can_look & run.is_long & ~was_probed
        seen = probes.probe(site, was_probed | is_brief, is_stuck, is_brief)
        leads_down, target = seen.leads_down & was_probed, site.x + seen.shift
        is_stationary = seen.passed & ~leads_down
        response, is_level, is_flat = seen.response, seen.is_level, seen.is_flat
        energy = seen.energy
        is_singular, cancels = resolution.check(site, state, seen)
        is_unresolved = (was_probed | is_brief) & (is_singular | cancels)
        has_fallen, noisy = resolution.has_fallen_into_noise(site, seen)
        # While f alone is noisy the run goes on by g, so first it must have tried that.
        has_fallen = has_fallen & was_probed & (seen.passed | is_stuck | (site.noise > 0))
        is_unresolved = is_unresolved | has_fallen
        errors = site.eps * response / site.count**0.5 + seen.jitter * site.number(seen.noise > 0)

        # 3. Has the run come a long way on negligible gains? Then f must rise farther on.
        wanted = can_look & ~(leads_down | is_unresolved)
        drift, w, is_long = runaway.look_along_drift(site, wanted, energy, errors)
        has_ended = wanted & (is_stationary | is_stuck)
        is_lower_ahead = drift.is_lower | (drift.falls & ~has_ended)
        # Other parts of w can hide that f is level. The loop takes them out, if it is moved ahead:
        # at a minimiser it then finds its way back, or ends higher.
        explores = has_ended & drift.is_suspect & ~review.explored
        height = (state.value - state.best.f).astype(site.dtype)
        is_higher = (height > _HIGHER_ULPS * site.eps * (site.value + site.gained)) & ~is_stuck
        has_climbed = has_ended & review.explored & is_long & is_higher
        stayed = has_ended & review.explored & is_long & ~is_higher
        is_level_ahead = (has_ended & drift.is_level) | stayed
        is_level_ahead = xp.where(is_lower_ahead, review.moves >= _MOST_MOVES, is_level_ahead)

    # 4. Does f curve down anywhere, or not at all along some part of the way?
    is_settled = is_unresolved | explores | is_lower_ahead | is_level_ahead
    looks_around = (is_stationary & ~is_settled) | (check.is_met & is_finite)
    if criteria.ftol is not None:
        looks_around = looks_around & (check.is_met | (site.gained == 0))
    by_differences = criteria.is_staged and criteria.seeks_saddles
    is_in_doubt, is_saddle, slope, ahead = no, no, site.zero, FAR * w
    if criteria.is_default or by_differences:
        looks_far = (looks_around & is_stationary) | (is_stuck & ~(leads_down | is_settled))
        looks_far = looks_far & criteria.is_default
        first, units = looks_around & ~run.is_exact, joined(units) if by_differences else None
        found = curvature.search(site, first, looks_far, units, errors, is_level)
        is_in_doubt = first & (found.is_in_doubt | (criteria.has_rough_units & ~found.is_convex))
        is_saddle, slope = found.is_negative & looks_around, found.slope
        leads_down, is_lower_ahead = leads_down | is_saddle, is_lower_ahead | found.is_lower
        has_lower_value = found.is_lower | (drift.is_lower if criteria.is_default else no)
        ahead = xp.where(is_settled, ahead, found.reach * found.w)
        target = xp.where(is_saddle | is_lower_ahead | explores, site.x + ahead, target)
        w = xp.where(is_settled, w, found.w)
        is_level_ahead = is_level_ahead | (found.is_level & looks_far)

    # 5. If it is level ahead, has the run come down a slope without end?
    if criteria.is_default:
        edge = runaway.look_behind(site, is_level_ahead, w, slope, errors)
        runs_away = edge.is_sudden | ((edge.is_steep | stayed) & ~edge.sets_in)
        runs_away = runs_away | (has_lower_value & (review.moves >= _MOST_MOVES))
    leads_down = (leads_down | is_lower_ahead) & (review.moves < _MOST_MOVES) & ~is_unresolved
    is_minimiser = (is_stationary & ~(is_unresolved | runs_away | leads_down)) | is_met

    # 6. If the run is held up, by what?
    has_failed = can_look & ~(is_minimiser | is_unresolved | runs_away | leads_down)
    is_held_up = has_failed & (is_stuck | (was_probed & (check.idle > 0)))
    status, cause, at_fault, measured = run.status, int(Cause.NONE), nowhere, site.noise
    is_rough = finds_noise = no
    if criteria.is_default or criteria.is_ours:
        rough = noise.measure(site, is_held_up)
        is_rough = rough.jumps | (rough.noise > 0) | (check.blocked > 0)
        # Where f has lost its digits and g has not, the run goes on by g.
        finds_noise = criteria.is_ours & ~rough.is_wrong & (rough.noise > site.rounding / 2)
        has_fallen = has_fallen | (
            rough.jumps & (rough.noise > _NOISY * site.gained) & (site.gained > 0)
        )
        measured = xp.where(finds_noise, _NOISE_MARGIN * rough.noise, measured)
        at_fault = rough.no_gradient & (status == Status.NON_FINITE)
        is_stall = (status == Status.STALLED) | (status == Status.PRECISION_LIMIT)
        is_noisy = ~rough.is_wrong & ((rough.noise > 0) | (site.noise > 0))
        has_kink = is_stall & rough.has_kink & ~is_noisy
        is_noise = is_stall & ~has_kink & (is_noisy | rough.jumps | run.is_near_stationary)
        status = xp.first(
            (has_kink, int(Status.STALLED)),
            (is_noise, int(Status.PRECISION_LIMIT)),
            otherwise=status,
        )
        cause = xp.first((has_kink, int(Cause.KINK)), (is_noise, int(Cause.NOISE)), otherwise=cause)
    # A run that creeps on a smooth f is slow, but may yet arrive.
    has_steepened = (state.grad_norm > _STEEPENED * check.first_grad) & (site.gained > 0)
    is_hopeless = run.is_idle | is_rough | run.is_near_stationary | has_steepened
    is_hopeless = has_failed & is_stuck & is_hopeless

    # 7. Decide.
    falls_to_overflow = (status == Status.NON_FINITE) & (outward > _NAMED * site.gained)
    falls_to_overflow = falls_to_overflow & is_hopeless & (site.gained > _NAMED * outward)
    runs_away = (
        runs_away | (run.keeps_growing & ~is_met) | (falls_to_overflow & criteria.is_default)
    )
    is_singular = (is_unresolved & is_singular) | (is_hopeless & has_steepened)
    is_singular = is_singular & (status != Status.UNBOUNDED)
    status = xp.first(
        (is_minimiser, int(Status.CONVERGED)),
        (~is_finite, int(Status.NON_FINITE)),
        (run.overflows | runs_away, int(Status.UNBOUNDED)),
        (has_fallen, int(Status.PRECISION_LIMIT)),
        (is_unresolved, int(Status.STALLED)),
        otherwise=status,
    )
    cause = xp.first(
        (is_minimiser & is_stuck & (energy > 0), int(Cause.NOISE)),
        (is_minimiser, int(Cause.NONE)),
        (runs_away, int(Cause.RUNAWAY)),
        (has_fallen, int(Cause.NOISE)),
        (is_singular, int(Cause.SINGULARITY)),
        (is_unresolved, int(Cause.CANCELLATION)),
        otherwise=cause if criteria.is_default else int(Cause.NONE),
    )
    ends = is_minimiser | has_fallen | ~can_look | runs_away | is_unresolved
    retries = ~ends & (finds_noise | (is_hopeless & run.is_idle & run.has_improved))
    retries = retries & (criteria.is_default | finds_noise)
    gives_up = is_hopeless & ~retries
    goes_back = (is_minimiser & (run.is_above_best | has_climbed)) & (not criteria.has_last_word)
    goes_back = goes_back | (gives_up & run.is_well_above_best & criteria.is_ours)
    hands_on = gives_up & run.is_idle & ~review.handed_on & (status != Status.UNBOUNDED)
    asks_hessian = is_minimiser & looks_around & (run.is_exact | is_in_doubt)
    shakes = has_failed & check.at_rest & run.is_near_stationary
    action = xp.first(
        (site.was_cut, UNFINISHED),
        (rescales, MAGNIFY),
        (goes_back & ~review.went_back, GO_BACK),
        (leads_down & is_saddle, LEAVE_SADDLE),
        (leads_down & ~runs_away, MOVE),
        (explores, EXPLORE),
        (asks_hessian & criteria.seeks_saddles, ASK_HESSIAN),
        (hands_on & criteria.is_staged, HAND_ON),
        (ends | gives_up, END),
        (retries, RETRY),
        (was_probed, TEACH),
        (shakes & (not criteria.is_default), SHAKE),
        otherwise=GO_ON,
    )
    if not criteria.is_default:
        shaken = site.x + _SHAKE_ULPS * site.block_eps * site.inwards(site.random() * site.x)
        target = xp.where(leads_down, target, shaken)
    # Where f still falls outwards, g shows which variables run away.
    is_running = (abs(w) > _NAMED * abs(site.travel)) | (-site.g * site.x > _NAMED * site.gained)
    is_running = xp.where(run.keeps_growing, abs(site.x) > _NAMED * size, is_running)
    at_fault = xp.first(
        (runs_away, is_running & site.has_moved), (has_fallen, noisy), otherwise=at_fault
    )
    return Verdict(
        *xp.once((action, status)),
        target,
        measured,
        review._replace(cause=cause, flat=is_flat & is_stationary, at_fault=at_fault),
        site.spent,
    )
