"""Carrying out a verdict: the state with which the run ends, or the loop goes on."""

from typing import Any

import jax

from jaxtr.algebra import layout
from jaxtr.algebra.namespaces import Namespace, joined, parted
from jaxtr.core.diagnosis import Findings
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.stopping import magnify
from jaxtr.stopping import verdict as actions
from jaxtr.stopping.choice import Criteria
from jaxtr.stopping.verdict import Verdict

_SPACING = 8  # After probes fail, the run grows by an eighth first. That bounds their share of it.
_STEPS_AFTER_A_SHAKE = 2  # They bring the run to rest again, at another point.


def resume(xp: Namespace, criteria: Criteria, state: State, verdict: Verdict) -> State:
    def takes(*wanted: int) -> Any:
        found = verdict.action == wanted[0]
        return found if len(wanted) == 1 else found | takes(*wanted[1:])

    check, course, review = state.check, state.progress, verdict.review
    unfinished, goes_back = takes(actions.UNFINISHED), takes(actions.GO_BACK)
    moves = takes(actions.MOVE, actions.LEAVE_SADDLE)
    retries, asks_hessian = takes(actions.RETRY), takes(actions.ASK_HESSIAN)
    teaches = takes(actions.RETRY, actions.TEACH) & (criteria.is_default and criteria.is_ours)
    explores = takes(actions.EXPLORE)
    jumps = moves | explores | takes(actions.GO_BACK, actions.SHAKE)
    is_renewed = moves | explores | takes(actions.MAGNIFY, actions.GO_BACK, actions.HAND_ON)
    starts = jumps | is_renewed | (retries & ~teaches)

    stage = state.stage
    if criteria.is_staged:
        # The second stage has the exact Hessian, and so is the better one to leave a saddle in.
        to_hessian = takes(actions.LEAVE_SADDLE, actions.ASK_HESSIAN) & (stage.number == 0)
        changes_stage = to_hessian | takes(actions.HAND_ON)
        stage = stage._replace(number=xp.where(changes_stage, 1 - stage.number, stage.number))
        starts = starts | changes_stage

    wait = xp.where(takes(actions.TEACH), state.steps // _SPACING, 0)
    wait = wait if criteria.is_default else _STEPS_AFTER_A_SHAKE
    review = review._replace(
        probes_from=xp.where(
            takes(actions.MAGNIFY) | (takes(actions.GO_ON) & ~check.at_rest),
            review.probes_from,
            state.steps + 1 + wait,
        ),
        strikes=xp.where(is_renewed, 0, review.strikes),
        retry_value=xp.where(retries, state.best.f, review.retry_value),
        retry_grad=xp.where(retries, check.lowest_grad, review.retry_grad),
        moves=xp.where(moves, review.moves + 1, review.moves),
        went_back=review.went_back | goes_back,
        explored=xp.where(explores, review.explored, check.review.explored),
        handed_on=review.handed_on | takes(actions.HAND_ON),
        flat=parted(review.flat),
        at_fault=parted(review.at_fault),
    )
    review = xp.select(unfinished, check.review, review)._replace(was_cut=unfinished)
    best, magnification = state.best, check.magnification
    if criteria.magnifies:
        rescales = takes(actions.MAGNIFY)
        changed = magnify.changed(xp, magnification, state.value)
        magnification = xp.select(rescales, changed, magnification)
        best = best._replace(f=xp.where(rescales, float("inf"), best.f))

    target = xp.where(goes_back, joined(layout.to_vector(state.best.x)), verdict.target)
    anchor = xp.where(explores, joined(layout.to_vector(state.x)), joined(check.anchor))
    anchor = xp.where(goes_back, target, anchor)
    nfev = state.nfev + verdict.evaluations
    changed_fields = {
        "status": xp.where(takes(actions.END), verdict.status, state.status),
        "nfev": nfev,
        "njev": nfev,
        "stage": stage,
        "progress": course._replace(
            starting=course.starting | starts,
            at_target=jumps | teaches,
            target=parted(target),
            escape=xp.where(asks_hessian, 1, 0),
            noise=verdict.noise,
        ),
        "check": check._replace(
            is_due=unfinished,
            idle=xp.where(is_renewed | retries, 0, check.idle),
            lowest_grad=xp.where(is_renewed, float("inf"), check.lowest_grad),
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
