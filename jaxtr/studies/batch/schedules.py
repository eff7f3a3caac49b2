"""Two ways to get through many runs on one device, neither of which waits for the slowest.

Both solve the first `count` rows and leave zeros in the rest of the results.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import at_most_once, read, select, write
from jaxtr.core.result import History, Result
from jaxtr.core.state import State
from jaxtr.core.status import Status
from jaxtr.driver.running.solving import Run
from jaxtr.sensitivity import implicit
from jaxtr.studies.batch.problem import Shared, first_row
from jaxtr.studies.batch.rows import Rows, length
from jaxtr.xla import lanes
from jaxtr.xla.programs import jaxprs

# Told the number of finished runs before and after each round.
Report = Callable[[Array, Array], None]


class Schedule(NamedTuple):
    """Traced for one shape of row, and then good for any number of them."""

    run: Callable[[Rows, Array, Report | None], Result]
    result: Result  # The shapes of one result.
    jaxpr: Any  # Of the work on one row.


def plan(problem: Shared, rows: Rows, width: int, first_stage_only: bool = False) -> Schedule:
    """The schedule that keeps `width` runs under way at a time."""
    row = first_row(rows)
    if width > 1:
        return _from_queue(problem, row, width, first_stage_only)
    return _in_turn(problem.solve_in_first_stage if first_stage_only else problem.solve, row)


def _in_turn(solve_one: Callable[[Rows], Result], row: Rows) -> Schedule:
    """Without `vmap` a run takes only the branches that it needs."""
    solve, constants, shapes, jaxpr = _traced(solve_one, row)

    def run(rows: Rows, count: Array, report: Report | None) -> Result:
        def body(index: Array, results: Result) -> Result:
            result = solve(constants, jax.tree.map(lambda leaf: read(leaf, index), rows))
            if report is not None:
                report(index, index + 1)
            return jax.tree.map(lambda leaf, new: write(leaf, index, new), results, result)

        return lax.fori_loop(jnp.zeros_like(count), count, body, _blank(shapes, length(rows)))

    return Schedule(run, shapes, jaxpr)


class _Lane(NamedTuple):
    state: State
    history: History | None
    fresh: Array  # It has just been given a row, and its state is still the last run's.


def _from_queue(problem: Shared, row: Rows, width: int, first_stage_only: bool) -> Schedule:
    """Lanes step together until half of them wait. Then those are judged, or take the next row."""

    def numbers(run: Run) -> range:
        return range(1 if first_stage_only else len(run.plan.tasks))

    def can_step(run: Run, state: State) -> Array:
        return run.plan.can_step(state, run.limits, 0 if first_stage_only else None)

    def blank_lane(row: Rows) -> _Lane:
        return _Lane(*problem.begin(row).first_carry(), jnp.ones((), bool))

    def one_round(operands: tuple[Rows, _Lane, Array]) -> tuple[_Lane, Result]:
        row, lane, busy = operands
        run = problem.begin(row)
        state, history = select(lane.fresh, run.first_carry(), lane[:2])
        # A lane with no row left must not step, nor be seen by callbacks.
        state = state._replace(status=jnp.where(busy, state.status, int(Status.STEP_LIMIT)))

        def most_can_step(carry: tuple[State, Any]) -> Array:
            stepping = can_step(run, carry[0])
            return lanes.outnumber(stepping, busy & ~stepping)

        def one_pass(carry: tuple[State, Any]) -> tuple[State, Any]:
            return _pass_in_own_stage(run, numbers(run), *carry)

        state, history = lax.while_loop(most_can_step, one_pass, (state, history))
        state = run.plan.judged(state, run.plan.units(run.plan.entered(0, state)), run.limits)
        ended = ~can_step(run, state)
        result = run.result(state, history)
        status = jnp.where(run.plan.goes_on(state, run.limits), state.status, result.status)
        return _Lane(state, history, ended), dataclasses.replace(result, status=status)

    lane = blank_lane(row)
    advance, constants, (_, shapes), jaxpr = _traced(one_round, (row, lane, lane.fresh))

    def run(rows: Rows, count: Array, report: Report | None) -> Result:
        def body(carry: Any) -> Any:
            each, index, finished, results = carry
            busy = index < count
            taken = jax.tree.map(lambda leaf: leaf[jnp.minimum(index, count - 1)], rows)
            each, latest = jax.vmap(advance, (None, 0))(constants, (taken, each, busy))
            ended = busy & each.fresh
            target = jnp.where(ended, index, length(rows))
            results = jax.tree.map(
                lambda leaf, new: leaf.at[target].set(new, mode="drop"), results, latest
            )
            rank = finished + jnp.cumsum(ended.astype(count.dtype), dtype=count.dtype)
            if report is not None:
                report(finished, rank[-1])
            return each, jnp.where(ended, width + rank - 1, index), rank[-1], results

        each = jax.tree.map(lambda leaf: lax.broadcast(leaf, (width,)), lane)
        index = jnp.arange(width, dtype=count.dtype)
        start = (each, index, jnp.zeros_like(count), _blank(shapes, length(rows)))
        return lax.while_loop(lambda carry: carry[2] < count, body, start)[-1]

    return Schedule(run, shapes, jaxpr)


def _pass_in_own_stage(
    run: Run, numbers: range, before: State, history: History | None
) -> tuple[State, Any]:
    """Under `vmap`: one pass for each lane that can step. A stage with no lane costs nothing."""
    plan = run.plan

    def make_pass(number: int, live: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        entered = plan.with_fresh_model(number, plan.entered(number, before))
        # Other lanes take no step, so that they cannot prolong the subproblem's loop.
        course = entered.progress._replace(starting=entered.progress.starting | ~live)
        after, trial = plan.advance(number, entered._replace(progress=course), run.limits)
        history, after = run.observe(carry[1], entered, after, trial, live)
        return select(live, plan.left(number, after, before), carry[0]), history

    carry = (before, history)
    for number in numbers:
        live = plan.can_step(before, run.limits, number)
        if len(numbers) == 1:
            return make_pass(number, live, carry)
        once = functools.partial(make_pass, number, live)
        carry = at_most_once(lanes.any_lane(live), once, carry)[1]
    return carry


def _traced(function: Callable[[Any], Any], operand: Any) -> tuple[Any, list[Array], Any, Any]:
    """`jaxprs.hoist`, with all that the function closes over hidden from differentiation."""
    hoisted, constants, shapes, jaxpr = jaxprs.hoist(function, operand)
    return hoisted, implicit.detach(constants), shapes, jaxpr


def _blank(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
