"""Whether a run is still getting anywhere, judged from its records alone."""

from typing import Any, NamedTuple

from jaxtr.algebra.namespaces import Namespace
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.trial import PADDING_ULPS, rounding_of
from jaxtr.stopping import records
from jaxtr.stopping.choice import Criteria
from jaxtr.stopping.records import Review

_NEW_LOW = 0.5  # Of ‖g‖. The lowest of many noisy gradients falls more slowly than this.
_CREEPING = 0.01  # Of what one step would gain if f were as smooth as it was at first.
# A smooth bend looks like a kink until the steps have shrunk to its scale. A stretch whose gain
# rounding hides counts twice.
_STRIKES, _MOST_STRIKES = 4, 40
# A distant minimum is reached in a few dozen steps, as the radius speeds up. An x that grows so
# many times in each of so many stretches in a row is on a slope without end.
_GROWTH, _GROWTHS = 100, 3
MOST_MOVES = 8  # A run that is still being moved ahead after so many is on a slope without end.
_LONGEST = 4  # Times the first stretch.
_STEEPENED = 100  # Times the first gradient.
_DEEPEST = 16  # Times the noise. The lowest of many noisy values lies well below a typical one.
_STILL_FALLING = 0.1  # Of f, in one stretch.


class Standing(NamedTuple):
    review: Review  # With a new stretch begun, if the last is over.
    is_exact: Any  # Its present stage has the true Hessian.
    is_idle: Any  # It has sat through more idle trials than its patience allows.
    is_stuck: Any  # That, or it has crept for several stretches.
    may_be_at_limit: Any  # If it is stuck, rounding could be why.
    cannot_arrive: Any  # If it is stuck, more steps would not help even on a smooth f.
    is_over: Any  # A stretch has ended.
    is_level: Any  # The last stretch brought no progress that f or ‖g‖ could show.
    is_finite: Any
    is_met: Any  # The user's test, `ftol` included.
    has_gained: Any  # More than rounding, since the start.
    has_improved: Any  # Since it was last given another try.
    is_near_stationary: Any
    was_near_stationary: Any  # Now or earlier, since a noisy gradient comes and goes.
    has_steepened: Any
    is_above_best: Any  # By more than rounding; and clearly so, though below the start.
    is_well_above_best: Any
    overflows: Any
    status: Any  # That would best explain why it is stuck.
    keeps_growing: Any = None


def assess(xp: Namespace, criteria: Criteria, state: State) -> Standing:
    check, review, best, eps = state.check, state.check.review, state.best.f, criteria.eps
    patience, is_exact = criteria.patience[0], xp.asarray(criteria.is_exact[0])
    if criteria.is_staged:
        patience = xp.where(state.stage.number == 0, *criteria.patience)
        is_exact = xp.where(state.stage.number == 0, *criteria.is_exact)
    whole, noise = check.first_value - best, state.progress.noise
    rounding = rounding_of(best, eps) + noise

    is_over, gained = state.steps >= review.stretch_ends, review.stretch_value - best
    keeps_its_gradient = is_over & (check.lowest_grad > _NEW_LOW * review.stretch_grad)
    if not criteria.is_default:  # The user's test may ask for an f far below the whole decrease.
        keeps_its_gradient = keeps_its_gradient & (gained <= _STILL_FALLING * abs(best))
    # One step down the gradient gains this share, at the curvature that the run met at first.
    one_step = xp.minimum(xp.quotient(check.lowest_grad, check.first_grad), 1) ** 2
    is_level = keeps_its_gradient & (gained <= rounding + eps * whole)
    creeps = keeps_its_gradient & (gained <= _CREEPING * one_step.astype(whole.dtype) * whole)
    strikes = xp.first(
        (is_level, review.strikes + 2),
        (creeps, review.strikes + 1),
        (is_over, 0),
        otherwise=review.strikes,
    )
    # Longer runs have longer stretches, unless their steps are costly beside a review.
    length = patience + records.BEYOND_PATIENCE
    if criteria.ftol is None:
        longer = xp.minimum(xp.maximum(length, state.steps >> 3), _LONGEST * length)
        length = xp.where(is_exact, length, longer)
    goes_by_g = is_level & (noise > 0)  # f can show no progress, so slow falls of ‖g‖ add up.
    review = review._replace(
        stretch_ends=xp.where(is_over, state.steps + length, review.stretch_ends),
        stretch_value=xp.where(is_over, best, review.stretch_value),
        stretch_grad=xp.where(is_over & ~goes_by_g, check.lowest_grad, review.stretch_grad),
        strikes=strikes,
    )
    is_idle = check.idle >= records.allowance(patience, state.steps)

    height, peak = state.value - best, xp.maximum(abs(check.first_value), abs(state.value))
    clear_height = height - _DEEPEST * noise
    has_steepened = (state.grad_norm > _STEEPENED * check.first_grad) & (whole > 0)
    is_finite = xp.isfinite(state.value) & xp.isfinite(state.grad_norm)
    is_met, has_improved = check.is_met, None
    if criteria.is_default:
        has_improved = review.retry_value - best > rounding
        has_improved = has_improved | (check.lowest_grad < _NEW_LOW * review.retry_grad)
    if criteria.ftol is not None:
        allowed = xp.asarray(criteria.ftol).astype(whole.dtype) * whole
        # A run that can get no further gains nothing, however long the stretch.
        gains_little = (is_over & (gained < allowed)) | is_idle
        gains_little = gains_little & (height < allowed) & (check.blocked == 0) & ~has_steepened
        is_met = is_met | gains_little

    # A gradient that has fallen this far is most likely held up by rounding.
    tiny_grad = eps**0.5 * check.first_grad
    is_near_stationary = state.grad_norm <= tiny_grad
    # A paper's method can creep anywhere along a narrow valley. It cannot see below its padding.
    may_be_at_limit = criteria.is_ours or is_idle | (gained <= rounding + PADDING_ULPS * eps)
    # Curvatures overflow or vanish long before x does.
    ran_off = check.longest > records.huge(check.longest) ** 0.5
    ran_off = ran_off | (best < -(records.huge(best) ** 0.8))
    status = xp.first(
        (ran_off | (check.blocked == records.MINUS_INFINITY), int(Status.UNBOUNDED)),
        (check.blocked == records.NOT_FINITE, int(Status.NON_FINITE)),
        (is_near_stationary, int(Status.PRECISION_LIMIT)),
        otherwise=int(Status.STALLED),
    )
    return Standing(
        review,
        is_exact,
        is_idle,
        is_idle | (is_over & (strikes >= _STRIKES)),
        may_be_at_limit,
        is_idle | (is_level & (strikes >= _MOST_STRIKES)) | is_near_stationary | has_steepened,
        is_over,
        is_level,
        is_finite,
        is_met & is_finite,
        whole > rounding,
        has_improved,
        is_near_stationary,
        xp.minimum(state.grad_norm, check.lowest_grad) <= tiny_grad,
        has_steepened,
        clear_height > rounding_of(peak, eps),
        (clear_height > eps**0.5 * peak) & (state.value < check.first_value),
        (best < -records.huge(best)) | (check.longest > records.huge(check.longest)),
        status,
    )


def with_growth(xp: Namespace, run: Standing, size: Any) -> Standing:
    """`size` is that of x."""
    review = run.review
    growths = xp.where(size > _GROWTH * review.stretch_size, review.growths + 1, 0)
    growths, size = xp.select(run.is_over, (growths, size), (review.growths, review.stretch_size))
    review = review._replace(growths=growths, stretch_size=size)
    return run._replace(review=review, keeps_growing=growths >= _GROWTHS)
