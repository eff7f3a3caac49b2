"""The default test's verdict on a run that has paused: it has ended, or goes on in some way.

This is ordinary sequential code. A plain call runs it in NumPy, and other calls trace it. Each look
at f is told whether it is wanted, and evaluates nothing if it is not.
"""

from typing import Any, NamedTuple

from jaxtr.algebra.namespaces import Namespace, joined, parted
from jaxtr.algebra.vectors import Vector
from jaxtr.core.diagnosis import Cause
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import actions, curvature, magnify, noise, probes, progress, resolution, runaway
from jaxtr.stopping.actions import Verdict
from jaxtr.stopping.choice import Criteria, is_float64
from jaxtr.stopping.progress import MOST_MOVES, Standing
from jaxtr.stopping.runaway import Way
from jaxtr.stopping.site import FAR, Site

MOST_EVALUATIONS = 400  # Of one verdict, even if each point beside a bound takes two.
_LONG_RUN = 100  # Trials. From then on, two evaluations for each stretch are a small share.
_STAYED = 0.03  # Of the way by which a run was moved ahead.
_APART = 100  # Times eps, as a squared drift. Two ends at one minimiser can differ by some √eps.
_HIGHER_ULPS = 100  # Of f's terms and of its whole decrease. Two ends on one level differ by less.
_NOISY = 0.01  # Of the whole decrease. With more noise in f and a rough g, the run fell by noise.
_NOISE_MARGIN = 4  # Times the largest of a few samples of noise, which others will not exceed.
_SHARE = 0.1  # Of the way or of the whole decrease, as a part that matters.


class _Near(NamedTuple):
    """What the probes have shown."""

    was_probed: Any
    is_stationary: Any
    leads_down: Any
    is_singular: Any
    cancels: Any
    has_fallen: Any  # Into rounding noise.
    saw_noise: Any
    energy: Any
    shift: Any  # Of the last probe.
    errors: Any  # Of each entry of the gradient.
    jitter: Any  # The noise in each.
    is_level: Any
    is_flat: Any
    is_noisy: Any

    @property
    def is_unresolved(self) -> Any:
        return self.is_singular | self.cancels | self.has_fallen


class _Far(NamedTuple):
    """What the looks along the way have shown."""

    is_lower: Any
    explores: Any
    has_climbed: Any
    is_unsettled: Any
    runs_away: Any
    w: Any
    length: Any
    stays_from: Any  # The drift, squared and over the whole way, of a run that has not come back.
    multiple: Any  # Of w, to the point that is lower or is to be explored.


class _Trouble(NamedTuple):
    """What holds a run up."""

    status: Any
    cause: Any
    is_rough: Any
    is_wrong: Any  # The gradient.
    has_fallen: Any
    noise: Any  # In f, if the run can go on by g with it; else zero.
    no_gradient: Any


def verify(
    xp: Namespace, criteria: Criteria, state: State, units: Vector, evaluate: Any, budget: Any
) -> Verdict:
    site, check = Site(xp, criteria, state, evaluate, budget), state.check
    pull, sizeable = -site.g * site.x, _SHARE * site.gained  # Outwards, as a change in f.
    size, way, outward, slope = xp.sums(
        site.magnitude, site.distance, xp.maximum(pull, 0), site.g * site.drift
    )
    run = progress.with_growth(xp, progress.assess(xp, criteria, state), size)

    # 1. Some ends need no look at f.
    is_finite, is_met = run.is_finite, run.is_met
    can_look, rescales = is_finite & ~(run.overflows | run.keeps_growing | is_met), False
    if criteria.magnifies:
        rescales = (check.longest == 0) & magnify.is_needed(check.magnification, state.value)
        can_look = can_look & ~rescales
    can_look, is_stuck = xp.once((can_look, can_look & run.is_stuck))

    # 2. Is x stationary?
    near = _look_near(site, state, run, can_look, is_stuck)
    is_open = can_look & ~(near.leads_down | near.is_unresolved)
    has_ended = is_open & (near.is_stationary | is_stuck)

    # 3. Does f curve down anywhere? `ftol` asks for no minimiser, once the run has left its start.
    looks_around = (is_open & near.is_stationary) | (check.is_met & is_finite)
    if criteria.ftol is not None:
        looks_around = looks_around & (check.is_met | (site.gained == 0))
        has_ended = has_ended & (looks_around | is_stuck)
    own_units = joined(units) if criteria.is_staged and criteria.seeks_saddles else None
    found = curvature.search(
        site, looks_around & ~run.is_exact, has_ended, own_units, near.is_level
    )
    is_saddle = looks_around & (found.descent != 0)
    if criteria.is_staged:  # Where most of g is noise, the Hessian's stage would work long in vain.
        is_noisy = is_stuck & (2 * xp.sums(site.number(near.jitter > 0))[0] > site.count)
        is_saddle = is_saddle & ~is_noisy
    has_weak = has_ended & found.is_second & ~found.has_vanished

    # 4. Does f rise far ahead, or has the run come down a slope without end?
    # If the search met no curvature at all, f is level in every variable.
    is_level = near.is_level | (has_weak & (found.stiffest == 0) & (state.grad_norm == 0))
    # Where nothing curves much, the search had nothing to take out of the way.
    is_pure = (near.energy > site.gained) & found.is_finished
    part = runaway.way_to_look(site, is_level, found.w, has_weak, is_pure)
    may_move = run.review.moves < MOST_MOVES
    looks_far = is_open & ~(is_saddle & may_move)
    far = _look_far(site, state, near, part, slope, looks_far, has_ended, is_stuck)
    moves = (near.leads_down | is_saddle | far.is_lower) & may_move
    moves = moves & ~near.is_unresolved
    is_decided = near.is_unresolved | far.runs_away | moves
    is_minimiser = (near.is_stationary & ~(is_decided | far.is_unsettled)) | is_met

    # 5. If the run is held up, by what? One that creeps on a smooth f is slow, but may yet arrive.
    has_failed = can_look & ~(is_minimiser | is_decided)
    trouble = _diagnose(site, state, run, has_failed & (is_stuck | near.saw_noise))
    is_hopeless = has_failed & is_stuck & (run.cannot_arrive | trouble.is_rough)
    is_hopeless = is_hopeless | (trouble.is_wrong & ~run.has_gained)
    has_fallen = near.has_fallen | trouble.has_fallen
    # f still falls outwards at about the run's average rate, and only overflow has stopped it.
    overflows = (trouble.status == Status.NON_FINITE) & (outward > sizeable)
    overflows = overflows & is_hopeless & (site.gained > _SHARE * outward)
    overflows = overflows & (2 * way > size)
    runs_away = far.runs_away | overflows | (run.keeps_growing & ~is_met)

    # 6. Name the end.
    status = xp.first(
        (is_minimiser, int(Status.CONVERGED)),
        (~is_finite, int(Status.NON_FINITE)),
        (run.overflows | runs_away, int(Status.UNBOUNDED)),
        (has_fallen, int(Status.PRECISION_LIMIT)),
        (near.is_unresolved, int(Status.STALLED)),
        otherwise=trouble.status,
    )
    is_singular = near.is_singular | (
        is_hopeless & run.has_steepened & (status != Status.UNBOUNDED)
    )
    cause = xp.first(
        (is_minimiser & (is_stuck | near.saw_noise) & (near.energy > 0), int(Cause.NOISE)),
        (is_minimiser, int(Cause.NONE)),
        (runs_away, int(Cause.RUNAWAY)),
        (has_fallen, int(Cause.NOISE)),
        (is_singular, int(Cause.SINGULARITY)),
        (near.cancels, int(Cause.CANCELLATION)),
        otherwise=trouble.cause,
    )
    is_running = site.in_sizes(far.w) ** 2 > _SHARE**2 / site.count * far.length
    is_running = (far.runs_away & is_running) | (pull > sizeable)
    is_running = xp.where(run.keeps_growing, site.magnitude > _SHARE * size, is_running)
    is_blamed = near.is_noisy | (site.distance > (1 - _SHARE) * way)
    at_fault = xp.first(
        (runs_away, is_running), (has_fallen, is_blamed), otherwise=trouble.no_gradient
    )

    # 7. Decide whether it is the end, or what to try first.
    ends = is_minimiser | ~can_look | runs_away | near.is_unresolved | has_fallen
    retries = ~ends & ((is_hopeless & run.is_idle & run.has_improved) | (trouble.noise > 0))
    gives_up = is_hopeless & ~retries
    goes_back = site.no
    if not criteria.has_last_word:
        goes_back = is_minimiser & (run.is_above_best | far.has_climbed)
    if criteria.is_ours:
        goes_back = goes_back | (gives_up & run.is_well_above_best)
    wanted = {
        actions.UNFINISHED: site.was_cut,
        actions.MAGNIFY: rescales,
        actions.GO_BACK: goes_back & ~run.review.went_back,
        actions.LEAVE_SADDLE: moves & is_saddle,
        actions.MOVE: moves & ~runs_away,
        actions.EXPLORE: far.explores,
        actions.END: ends | gives_up,
        actions.RETRY: retries,
        actions.TEACH: near.was_probed,
    }
    if criteria.seeks_saddles:
        is_in_doubt = run.is_exact | found.is_in_doubt
        wanted[actions.ASK_HESSIAN] = is_minimiser & looks_around & is_in_doubt
    if criteria.is_staged:
        may_help = (run.is_idle | ~trouble.is_rough) & ~is_noisy
        hands_on = gives_up & may_help & (status != Status.UNBOUNDED)
        if is_float64(site.eps):  # Newton's method can then often resolve terms that cancel.
            hands_on = hands_on | near.cancels
        wanted[actions.HAND_ON] = hands_on & ~run.review.handed_on
    shift = xp.first(
        (is_saddle, found.descent * found.w),
        (far.is_lower | far.explores, far.multiple * far.w),
        otherwise=near.shift,
    )
    flat, explored = near.is_flat & near.is_stationary, far.stays_from
    return Verdict(
        *actions.choose(xp, wanted),
        status,
        site.x + shift,
        xp.maximum(site.noise, trouble.noise),
        run.review._replace(
            strikes=xp.where(trouble.noise > 0, 0, run.review.strikes),  # Noise caused them.
            cause=cause,
            flat=parted(flat),
            at_fault=parted(at_fault),
            explored=explored,
        ),
        site.spent,
    )


def _look_near(site: Site, state: State, run: Standing, wanted: Any, is_stuck: Any) -> _Near:
    in_full = wanted & (state.check.at_rest | is_stuck | run.is_level)
    is_brief = wanted & run.is_over & (state.steps >= _LONG_RUN) & ~in_full
    looks = in_full | is_brief
    seen = probes.probe(site, looks, is_stuck & run.may_be_at_limit, is_brief)
    is_singular, cancels = resolution.check(site, state, seen)
    has_fallen, is_noisy = resolution.has_fallen_into_noise(site, state, seen)
    saw_noise, is_singular = seen.noise > 0, is_singular & looks
    return _Near(
        was_probed=in_full,
        is_stationary=seen.passed & ~seen.leads_down,
        leads_down=in_full & seen.leads_down,
        is_singular=is_singular,
        cancels=cancels & looks,
        # While f alone is noisy the run goes on by g, so first it must have tried that.
        has_fallen=has_fallen & (seen.passed | is_stuck | is_singular | (site.noise > 0)),
        saw_noise=saw_noise,
        energy=seen.energy,
        shift=seen.shift,
        errors=site.eps / site.count**0.5 * seen.response + seen.jitter * site.number(saw_noise),
        jitter=seen.jitter,
        is_level=seen.is_level,
        is_flat=seen.is_flat,
        is_noisy=is_noisy,
    )


def _look_far(
    site: Site,
    state: State,
    near: _Near,
    way: Way,
    slope: Any,
    wanted: Any,
    has_ended: Any,
    is_stuck: Any,
) -> _Far:
    """`slope` is that of f at x, along the drift."""
    xp, review = site.xp, state.check.review

    # Other parts of w can hide that f is level. The loop takes them out, if the run is moved ahead:
    # to a minimiser it then finds its way back, or it ends higher.
    is_away = has_ended & (review.explored > 0) & (way.drift > review.explored * way.travel)
    height = (state.value - state.best.f).astype(site.dtype)
    # Far out, f's terms are larger than f itself.
    ulp = site.eps * (site.value + site.gained + xp.sqrt(near.energy * site.value))
    # If the slope at x leads all the way back down, the run has yet to settle, here or there.
    is_on_a_slope = xp.minimum(height, slope) > ulp
    is_unsettled = is_away & is_on_a_slope & (abs(slope - 2 * height) < height) & ~is_stuck
    is_away = is_away & ~is_unsettled
    is_higher = xp.where(is_stuck, is_on_a_slope, height > _HIGHER_ULPS * ulp)
    stayed = is_away & ~is_higher
    way = xp.select(
        stayed, way._replace(w=site.drift, exists=stayed, is_drift=stayed, length=way.drift), way
    )

    view, line = runaway.look_ahead(site, wanted, way, near.energy, near.errors, ulp)
    # A run that has not ended, or was moved ahead, may well be above the places that it has passed.
    is_first_end = has_ended & (review.explored == 0)
    may_go_there = (view.multiple > 0) | is_first_end
    is_lower = (view.is_lower & may_go_there) | (view.falls & ~has_ended)
    keeps_falling = review.moves >= MOST_MOVES
    # A run on a level is judged before it ends, since from far out any slope looks like a penalty.
    is_level = xp.where(is_lower, keeps_falling, view.is_level | stayed)
    edge = runaway.look_behind(site, is_level, line, view.bend, near.energy)
    runs_away = edge.is_sudden | (
        (edge.is_steep | (stayed & ~edge.has_hill)) & is_level & ~edge.sets_in
    )
    return _Far(
        is_lower,
        explores=is_first_end & view.is_suspect,
        has_climbed=is_away & is_higher,
        is_unsettled=is_unsettled,
        runs_away=runs_away | (view.is_lower & is_lower & keeps_falling),
        w=line.w,
        length=way.length,
        stays_from=(_STAYED * FAR) ** 2 * xp.quotient(way.length, way.travel) + _APART * site.eps,
        multiple=view.multiple,
    )


def _diagnose(site: Site, state: State, run: Standing, wanted: Any) -> _Trouble:
    xp, seen = site.xp, noise.measure(site, wanted)
    is_stall = (run.status == Status.STALLED) | (run.status == Status.PRECISION_LIMIT)
    is_noisy = ~seen.is_wrong & ((seen.noise > 0) | (site.noise > 0))
    # The rounding of a tiny gradient can jump in the same way, so that is the precision limit too.
    has_kink = is_stall & seen.has_kink & ~is_noisy & (~run.is_near_stationary | (seen.repeats > 1))
    is_noise = is_stall & ~has_kink & (is_noisy | seen.jumps | run.is_near_stationary)
    status = xp.first(
        (is_stall & seen.is_cornered, int(Status.NON_FINITE)),
        (has_kink & ~run.was_near_stationary, int(Status.STALLED)),
        (is_noise | has_kink, int(Status.PRECISION_LIMIT)),
        otherwise=run.status,
    )
    # Where f has lost its digits and g has not, the run goes on by g. If it is held up again, f
    # has rare jumps that the samples missed. Those may be up to √eps of the whole decrease.
    has_missed = wanted & run.is_stuck & ~seen.jumps & (site.noise < site.eps**0.5 * site.gained)
    level = xp.maximum(seen.noise, xp.where(has_missed, _NOISE_MARGIN * site.noise, 0))
    is_new_noise = site.criteria.is_ours and ~seen.is_wrong & (level > site.rounding / 2)
    return _Trouble(
        status,
        xp.first(
            (has_kink, int(Cause.KINK)), (is_noise, int(Cause.NOISE)), otherwise=int(Cause.NONE)
        ),
        is_rough=seen.jumps | seen.is_cornered | (seen.noise > 0) | (state.check.blocked > 0),
        is_wrong=seen.is_wrong,
        has_fallen=seen.jumps & (seen.noise > _NOISY * site.gained) & (site.gained > 0),
        noise=xp.where(is_new_noise, _NOISE_MARGIN * level, 0),
        no_gradient=seen.no_gradient & (status == Status.NON_FINITE),
    )
