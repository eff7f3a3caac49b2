"""A round of work on one run, after which it has ended or can be taken up again."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra.vectors import at_most_once, select
from jaxtr.core.result import Result
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.core.stepping.limits import Limits, fixed_work, has_inner_solves, work_of
from jaxtr.driver.running.slices import Allowance
from jaxtr.driver.running.solving import Carry, Run, strongly_typed
from jaxtr.xla import lanes

# In place of a status: the run needs a second stage that the program leaves out.
HANDED_OVER = -2
_PRODUCTS_AT_ONCE = 4  # An inner solve that is cut short may leave so many of its products unused.


class Round(NamedTuple):
    carry: Carry
    result: Result  # While the run goes on, its best point with the status RUNNING.
    work: Array
    # A verdict or an inner solve was cut short, so the run is no longer the one that `minimize`
    # would make. It must begin again.
    is_spoilt: Array


def first_carry(run: Run, only: int | None) -> Carry:
    """Here and below, `only` is 0 to leave the second stage out, and None to have it."""
    state, history = run.first_carry()
    return strongly_typed((state if only is None else run.plan.in_stage(only, state), history))


def alone(run: Run, only: int | None, carry: Carry, allowance: Allowance) -> Round:
    """Without `vmap` a run takes only the branches that it needs."""
    limits = _within(run.limits, carry[0], allowance)
    after = run.plan.iterate(carry[0], limits, carry[1], run.observe, only)
    return _round(run, only, limits, carry[0], after)


def in_lanes(
    run: Run, only: int | None, carry: Carry, allowance: Allowance | None, busy: Array
) -> Round:
    """Under `vmap`: lanes step together until half of them wait, and then those are judged."""
    plan, (before, history) = run.plan, carry
    limits = run.limits if allowance is None else _within(run.limits, before, allowance)
    # A lane with no row left must not step, nor be seen by callbacks.
    state = before._replace(status=jnp.where(busy, before.status, int(Status.STEP_LIMIT)))

    def most_can_step(carry: Carry) -> Array:
        stepping = plan.can_step(carry[0], limits, only)
        return lanes.outnumber(stepping, busy & ~stepping)

    def one_pass(carry: Carry) -> Carry:
        return _pass_in_own_stage(run._replace(limits=limits), only, *carry)

    state, history = lax.while_loop(most_can_step, one_pass, (state, history))
    state = plan.judged(state, plan.units(plan.entered(0, state)), limits)
    return _round(run, only, limits, before, (state, history))


def _within(limits: Limits, state: State, allowance: Allowance) -> Limits:
    """The cut becomes the limit on work, since that is the one that a verdict heeds too."""
    sliced = limits.for_slice(state, *allowance)
    return sliced._replace(work=sliced.cut, cut=None)


def _round(run: Run, only: int | None, limits: Limits, before: State, carry: Carry) -> Round:
    plan, state = run.plan, carry[0]
    was_cut = plan.test.was_cut(state)
    for task in filter(has_inner_solves, plan.tasks if only is None else [plan.tasks[only]]):
        is_used_up = limits.work_left(state) < fixed_work(task, state.x) + _PRODUCTS_AT_ONCE
        was_cut |= is_used_up & (state.nhev > before.nhev)
    is_spoilt = was_cut & (limits.work < run.limits.work)

    result = run.result(*carry)
    status = result.status
    if only is not None:
        status = jnp.where(plan.goes_on(state, run.limits), HANDED_OVER, status)
    goes_on = plan.can_step(state, run.limits, only) | plan.can_judge(state, run.limits)
    status = jnp.where(goes_on | is_spoilt, int(Status.RUNNING), status)
    work = work_of(state) - work_of(before)
    return Round(carry, dataclasses.replace(result, status=status), work, is_spoilt)


def _pass_in_own_stage(run: Run, only: int | None, before: State, history: Any) -> Carry:
    """Under `vmap`: one pass for each lane that can step. A stage with no lane costs nothing."""
    plan = run.plan

    def make_pass(number: int, live: Array, carry: Carry) -> Carry:
        entered = plan.with_fresh_model(number, plan.entered(number, before))
        # Other lanes take no step, so that they cannot prolong the subproblem's loop.
        course = entered.progress._replace(starting=entered.progress.starting | ~live)
        after, trial = plan.advance(number, entered._replace(progress=course), run.limits)
        history, after = run.observe(carry[1], entered, after, trial, live)
        return select(live, plan.left(number, after, before), carry[0]), history

    carry, numbers = (before, history), range(len(plan.tasks)) if only is None else [only]
    for number in numbers:
        live = plan.can_step(before, run.limits, number)
        if len(numbers) == 1:
            return make_pass(number, live, carry)
        once = functools.partial(make_pass, number, live)
        carry = at_most_once(lanes.any_lane(live), once, carry)[1]
    return carry
