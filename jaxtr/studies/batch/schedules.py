"""Two ways to get through many runs on one device, neither of which waits for the slowest.

Both solve the first `count` rows and leave zeros in the rest of the results.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import at_most_once, read, select, write
from jaxtr.core.result import History, Result
from jaxtr.core.state import State, start_parts_again
from jaxtr.core.status import Status
from jaxtr.driver.running.solving import Run
from jaxtr.sensitivity import implicit
from jaxtr.studies.batch.problem import Shared, first_row
from jaxtr.studies.batch.rows import Rows, length
from jaxtr.xla import single_kernel
from jaxtr.xla.lanes import any_lane
from jaxtr.xla.programs import jaxprs

# Told the number of finished runs before and after each round.
Report = Callable[[Array, Array], None]


class Schedule(NamedTuple):
    """Traced for one shape of row, and then good for any number of them."""

    run: Callable[[Rows, Array, Report | None], Result]
    result: Result  # The shapes of one result.
    jaxpr: Any  # Of the work on one row.


def plan(problem: Shared, rows: Rows, width: int) -> Schedule:
    """The schedule that keeps `width` runs under way at a time."""
    row = first_row(rows)
    return _in_turn(problem, row) if width == 1 else _from_queue(problem, row, width)


def _in_turn(problem: Shared, row: Rows) -> Schedule:
    """Without `vmap` a run takes only the branches that it needs, and can be one CPU kernel."""
    solve, constants, shapes, jaxpr = _traced(problem.solve, row)

    def run(rows: Rows, count: Array, report: Report | None) -> Result:
        def body(index: Array, results: Result) -> Result:
            result = solve(constants, jax.tree.map(lambda leaf: read(leaf, index), rows))
            if report is not None:
                report(index, index + 1)
            return jax.tree.map(lambda leaf, new: write(leaf, index, new), results, result)

        def solve_all(results: Result) -> Result:
            return lax.fori_loop(jnp.zeros_like(count), count, body, results)

        return single_kernel.call(solve_all, _blank(shapes, length(rows)))

    return Schedule(run, shapes, jaxpr)


class _Lane(NamedTuple):
    state: State
    history: History | None
    fresh: Array  # It has just been given a row, and its state is still the last run's.


def _from_queue(problem: Shared, row: Rows, width: int) -> Schedule:
    """All lanes make one pass together. Then each that has finished takes the next row."""

    def blank_lane(row: Rows) -> _Lane:
        return _Lane(*problem.begin(row).first_carry(), jnp.ones((), bool))

    def one_pass(operands: tuple[Rows, _Lane, Array]) -> tuple[_Lane, Result]:
        row, lane, busy = operands
        run = problem.begin(row)
        before, history = select(lane.fresh, run.first_carry(), lane[:2])
        # A lane with no row left repeats a first pass, which is cheap, unseen by callbacks.
        before = before._replace(status=jnp.where(busy, before.status, int(Status.STEP_LIMIT)))
        after, history = _pass_in_own_stage(run, before, history)
        ended = ~run.plan.goes_on(after, run.limits)
        return _Lane(after, history, ended), run.result(after, history)

    lane = blank_lane(row)
    advance, constants, (_, shapes), jaxpr = _traced(one_pass, (row, lane, lane.fresh))

    def run(rows: Rows, count: Array, report: Report | None) -> Result:
        def body(carry: Any) -> Any:
            lanes, index, finished, results = carry
            busy = index < count
            taken = jax.tree.map(lambda leaf: leaf[jnp.minimum(index, count - 1)], rows)
            lanes, latest = jax.vmap(advance, (None, 0))(constants, (taken, lanes, busy))
            ended = busy & lanes.fresh
            target = jnp.where(ended, index, length(rows))
            results = jax.tree.map(
                lambda leaf, new: leaf.at[target].set(new, mode="drop"), results, latest
            )
            rank = finished + jnp.cumsum(ended.astype(count.dtype), dtype=count.dtype)
            if report is not None:
                report(finished, rank[-1])
            return lanes, jnp.where(ended, width + rank - 1, index), rank[-1], results

        lanes = jax.tree.map(lambda leaf: lax.broadcast(leaf, (width,)), lane)
        index = jnp.arange(width, dtype=count.dtype)
        start = (lanes, index, jnp.zeros_like(count), _blank(shapes, length(rows)))
        return lax.while_loop(lambda carry: carry[2] < count, body, start)[-1]

    return Schedule(run, shapes, jaxpr)


def _pass_in_own_stage(run: Run, before: State, history: History | None) -> tuple[State, Any]:
    """Under `vmap`: one pass for each lane. A stage that no lane is in costs nothing."""
    plan = run.plan

    def make_pass(number: int, live: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        # Other lanes take no step, so that they cannot prolong the subproblem's loop.
        after, trial = plan.advance(number, start_parts_again(before, ~live), run.limits)
        history, after = run.observe(carry[1], before, after, trial, live)
        return select(live, after, carry[0]), history

    if not plan.until:
        return make_pass(0, plan.goes_on(before, run.limits), (before, history))
    carry = (before, history)
    for number in range(len(plan.tasks)):
        live = plan.next_stage(before, run.limits) == number
        carry = at_most_once(any_lane(live), functools.partial(make_pass, number, live), carry)[1]
    return carry


def _traced(function: Callable[[Any], Any], operand: Any) -> tuple[Any, list[Array], Any, Any]:
    """`jaxprs.hoist`, with all that the function closes over hidden from differentiation."""
    hoisted, constants, shapes, jaxpr = jaxprs.hoist(function, operand)
    return hoisted, implicit.detach(constants), shapes, jaxpr


def _blank(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
