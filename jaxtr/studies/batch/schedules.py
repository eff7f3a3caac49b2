"""Getting through many runs on one device, without waiting for the slowest.

The first `count` rows are solved in order, and the results of rows that are not reached are zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import read, select, write
from jaxtr.core.result import Result
from jaxtr.core.status import Status
from jaxtr.driver.running.slices import Allowance
from jaxtr.driver.running.solving import Carry
from jaxtr.sensitivity import implicit
from jaxtr.studies.batch import rounds
from jaxtr.studies.batch.problem import Shared, first_row
from jaxtr.studies.batch.rows import Rows, length
from jaxtr.studies.start_bar import NO_VALUES, lowest_values
from jaxtr.xla.programs import jaxprs

# Told the number of finished runs before and after each round, and their `lowest_values`.
Report = Callable[[Array, Array, Array], None]


class Lanes(NamedTuple):
    """The runs under way. With a width above 1, each field has a leading axis of that length."""

    carry: Carry
    row: Array  # Its index.
    fresh: Array  # It has just been given that row, and its carry is still the last run's.


class Progress(NamedTuple):
    """How far a schedule has come."""

    lanes: Lanes
    finished: Array
    results: Result
    work: Array  # That of the busiest lane in each round, since the others wait for it.


def whole(shared: Shared, rows: Rows, width: int, count: Array, report: Report | None) -> Result:
    """Every run's result, with `width` runs under way at a time."""
    if width > 1:
        start = first_lanes(shared, first_row(rows), width, None), jnp.zeros_like(count)
        return advance(shared, rows, count, None, *start, report=report)[0].results
    solve, constants, shapes, _ = _traced(shared.solve, first_row(rows))

    def body(index: Array, carry: tuple[Result, Array]) -> tuple[Result, Array]:
        results, lowest = carry
        result = solve(constants, jax.tree.map(lambda leaf: read(leaf, index), rows))
        if report is not None:
            lowest = jnp.minimum(lowest, lowest_values(jnp, result.fun, result.status))
            report(index, index + 1, lowest)
        return jax.tree.map(lambda leaf, new: write(leaf, index, new), results, result), lowest

    start = _blank(shapes, length(rows)), jnp.array(NO_VALUES)
    return lax.fori_loop(jnp.zeros_like(count), count, body, start)[0]


def first_lanes(shared: Shared, row: Rows, width: int, only: int | None) -> Lanes:
    lane = Lanes(rounds.first_carry(shared.begin(row), only), jnp.int32(0), jnp.ones((), bool))
    if width == 1:
        return lane
    lanes = jax.tree.map(lambda leaf: lax.broadcast(leaf, (width,)), lane)
    return lanes._replace(row=jnp.arange(width, dtype=jnp.int32))


def advance(
    shared: Shared,
    rows: Rows,
    count: Array,
    only: int | None,
    lanes: Lanes,
    finished: Array,
    allowance: Allowance | None = None,
    report: Report | None = None,
) -> tuple[Progress, Any]:
    """Go on until the rows or the allowance are used up. Also gives the jaxpr of a round.

    A lane whose run ends takes the next row. Pausing changes no run.
    """
    width, is_wide = lanes.row.size, lanes.row.ndim > 0

    def one_round(operands: tuple[Rows, Lanes, Allowance | None]) -> rounds.Round:
        row, lane, left = operands
        run = shared.begin(row)
        if is_wide:
            carry = select(lane.fresh, rounds.first_carry(run, only), lane.carry)
            return rounds.in_lanes(run, only, carry, left, lane.row < count)
        assert left is not None
        carry = lax.cond(lane.fresh, lambda: rounds.first_carry(run, only), lambda: lane.carry)
        return rounds.alone(run, only, carry, left)

    sample = first_row(rows), first_row(lanes) if is_wide else lanes, allowance
    play, constants, shapes, jaxpr = _traced(one_round, sample)

    def body(carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        (lanes, before, results, work), _, lowest = carry
        left = None if allowance is None else Allowance(*(each - work for each in allowance))
        index, busy = lanes.row, lanes.row < count
        if is_wide:
            taken = jax.tree.map(lambda leaf: leaf[jnp.minimum(index, count - 1)], rows)
            played = jax.vmap(play, (None, (0, 0, None)))(constants, (taken, lanes, left))
            target = jnp.where(busy, index, length(rows))
            results = jax.tree.map(
                lambda leaf, new: leaf.at[target].set(new, mode="drop"), results, played.result
            )
        else:
            played = play(constants, (jax.tree.map(lambda a: read(a, index), rows), lanes, left))
            results = jax.tree.map(lambda a, new: write(a, index, new), results, played.result)

        ended = busy & (played.result.status != Status.RUNNING)
        rank = ended.astype(jnp.int32)
        rank = before + (jnp.cumsum(rank, dtype=rank.dtype) if is_wide else rank)
        finished, gain = jnp.max(rank), jnp.max(played.work)
        if report is not None:
            values = jnp.where(ended, played.result.fun, jnp.nan)
            lowest = jnp.minimum(lowest, lowest_values(jnp, values, played.result.status))
            report(before, finished, lowest)
        index = jnp.where(ended, width + rank - 1, index)
        after = Progress(
            Lanes(played.carry, index, ended | played.is_spoilt), finished, results, work
        )
        goes_on = finished < count
        if allowance is not None:
            # If nothing has happened, the next pass costs more than the allowance has left.
            goes_on &= (work + gain < allowance.pause_after) & ((gain > 0) | (finished > before))
        return after._replace(work=work + gain), goes_on, lowest

    start = Progress(lanes, finished, _blank(shapes.result, length(rows)), jnp.int32(0))
    carry = start, finished < count, jnp.array(NO_VALUES)
    return lax.while_loop(lambda carry: carry[1], body, carry)[0], jaxpr


def _traced(function: Callable[[Any], Any], operand: Any) -> tuple[Any, list[Array], Any, Any]:
    """`jaxprs.hoist`, with all that the function closes over hidden from differentiation."""
    hoisted, constants, shapes, jaxpr = jaxprs.hoist(function, operand)
    return hoisted, implicit.detach(constants), shapes, jaxpr


def _blank(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
