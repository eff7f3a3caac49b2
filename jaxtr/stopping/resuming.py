"""Carrying out a verdict: the state with which the run ends, or the loop goes on."""

import functools
from typing import Any

import jax

from jaxtr.algebra import layout
from jaxtr.algebra.namespaces import Namespace, joined, parted
from jaxtr.core.diagnosis import Findings
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import actions, magnify
from jaxtr.stopping.actions import Verdict
from jaxtr.stopping.choice import Criteria

_MOVING = (actions.LEAVE_SADDLE, actions.MOVE)
_JUMPING = (*_MOVING, actions.EXPLORE, actions.GO_BACK)
_RENEWING = (*_JUMPING, actions.MAGNIFY, actions.HAND_ON)  # The records of a stall start afresh.
_SPACING = 3  # After probes fail, the run grows by 1/2^this first. That bounds their share of it.
_STEPS_AFTER_A_SHAKE = 2  # They bring the run to rest again, at another point.


def resume(xp: Namespace, criteria: Criteria, state: State, verdict: Verdict) -> State:
    @functools.cache
    def takes(*wanted: int) -> Any:
        """`False` if the verdict cannot decide so, and then nothing is traced for it."""
        found = [each for each in wanted if each in verdict.possible]
        if len(found) > 1:
            return takes(*found[:-1]) | takes(found[-1])
        return bool(found) and verdict.action == found[0]

    def changed_by(wanted: tuple[int, ...], new: Any, old: Any) -> Any:
        return old if takes(*wanted) is False else xp.where(takes(*wanted), new, old)

    check, course, review = state.check, state.progress, verdict.review
    teaching = (actions.RETRY, actions.TEACH) if criteria.is_ours else ()
    starting = (*_RENEWING, actions.SHAKE, *(() if criteria.is_ours else (actions.RETRY,)))
    starts, stage = course.starting | takes(*starting), state.stage
    if criteria.is_staged:
        # The second stage has the exact Hessian, and so is the better one to leave a saddle in.
        to_hessian = takes(actions.LEAVE_SADDLE, actions.ASK_HESSIAN) & (stage.number == 0)
        changes_stage = to_hessian | takes(actions.HAND_ON)
        number = xp.where(changes_stage, 1 - stage.number, stage.number)
        # A model that has learnt the way there would lead straight back, whatever f is like.
        stage = stage._replace(number=number, last=changed_by((actions.EXPLORE,), -1, stage.last))
        starts = starts | changes_stage

    wait = _STEPS_AFTER_A_SHAKE
    if criteria.is_default:
        wait = xp.where(takes(actions.TEACH), state.steps >> _SPACING, 0)
    was_not_probed = takes(actions.GO_ON) & ~check.at_rest
    probes_from = xp.where(was_not_probed, review.probes_from, state.steps + (1 + wait))
    review = review._replace(
        probes_from=changed_by((actions.MAGNIFY,), review.probes_from, probes_from),
        strikes=changed_by(_RENEWING, 0, review.strikes),
        retry_value=changed_by((actions.RETRY,), state.best.f, review.retry_value),
        retry_grad=changed_by((actions.RETRY,), check.lowest_grad, review.retry_grad),
        moves=changed_by(_MOVING, review.moves + 1, review.moves),
        went_back=changed_by((actions.GO_BACK,), True, review.went_back),
        explored=changed_by((actions.EXPLORE,), review.explored, check.review.explored),
        handed_on=changed_by((actions.HAND_ON,), True, review.handed_on),
    )
    unfinished = takes(actions.UNFINISHED)
    review = xp.select(unfinished, check.review, review)._replace(was_cut=unfinished)
    best, magnification = state.best, check.magnification
    if criteria.magnifies:
        changed = magnify.changed(xp, magnification, state.value)
        magnification = xp.select(takes(actions.MAGNIFY), changed, magnification)
        best = best._replace(f=changed_by((actions.MAGNIFY,), float("inf"), best.f))

    x, lowest = (joined(layout.to_vector(each)) for each in (state.x, state.best.x))
    anchor = joined(check.anchor)
    if criteria.is_default:
        anchor = changed_by((actions.GO_BACK,), lowest, changed_by((actions.EXPLORE,), x, anchor))
    nfev = state.nfev if verdict.evaluations is None else state.nfev + verdict.evaluations
    changed_fields = {
        "status": changed_by((actions.END,), verdict.status, state.status),
        "nfev": nfev,
        "njev": nfev,
        "stage": stage,
        "progress": course._replace(
            starting=starts,
            at_target=takes(*_JUMPING, actions.SHAKE, *teaching),
            target=parted(changed_by((actions.GO_BACK,), lowest, verdict.target)),
            escape=takes(actions.ASK_HESSIAN),
            noise=verdict.noise,
        ),
        "check": check._replace(
            is_due=unfinished,
            idle=changed_by((*_RENEWING, actions.RETRY), 0, check.idle),
            lowest_grad=changed_by(_RENEWING, float("inf"), check.lowest_grad),
            anchor=parted(anchor),
            review=review,
            magnification=magnification,
        ),
    }
    old = {name: getattr(state, name) for name in changed_fields}
    best = best._replace(f=xp.like(best.f, state.best.f))
    return state._replace(best=best, **xp.like(changed_fields, old))


def findings(state: State) -> Findings:
    """Those of the last verdict, unless something else has ended the run since."""
    review, magnification = state.check.review, state.check.magnification
    has_converged = state.status == Status.CONVERGED
    flat = jax.tree.map(lambda flags: flags & has_converged, review.flat)
    factor = None if magnification is None else magnification.factor
    return Findings(review.cause, factor, flat, review.at_fault)
