"""What the stop test keeps in `State.check`.

All tests share one layout, so that a run that began under one may go on under another.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.vectors import Vector
from jaxtr.core.state import State

NOT_FINITE, MINUS_INFINITY = 1, 2
# Trials beyond a method's patience. A stretch must outlast the pauses of a run that is doing well.
BEYOND_PATIENCE = 20


class Review(NamedTuple):
    """What one verdict leaves for the next. The loop never writes it."""

    stretch_ends: Array  # The count of trials at which progress is next reviewed.
    stretch_value: Array  # The lowest f and ‖g‖ when the present stretch began.
    stretch_grad: Array
    stretch_size: Array  # And the size of x.
    strikes: Array  # For the stretches in a row that brought next to nothing.
    growths: Array  # The stretches in a row in which x grew many times over.
    probes_from: Array  # The count of trials before which the run is not probed again.
    retry_value: Array  # The lowest f and ‖g‖ when a stuck run was last given another try.
    retry_grad: Array
    moves: Array  # How often a verdict has moved x to a lower point.
    went_back: Array  # Whether the run has started again from its best point.
    explored: Array  # If it was moved ahead from `Records.anchor`: the drift that means it stayed.
    handed_on: Array  # Whether a stage has stalled and left the run to the next.
    was_cut: Array  # Whether the last verdict ran out of evaluations.
    cause: Array  # These three are the `Findings`.
    flat: Vector
    at_fault: Vector


class Records(NamedTuple):
    is_due: Array  # The loop has paused for a verdict.
    is_met: Array  # `gtol` or `stop` holds.
    at_rest: Array  # The steps have become negligible.
    idle: Array  # Trials since the last new low of f or ‖g‖ that could show no progress.
    blocked: Array  # The worst value that a trial has met since then, by the two codes above.
    first_value: Array
    first_grad: Array
    lowest_grad: Array
    longest: Array  # Of the accepted steps.
    origin: Vector  # x₀.
    anchor: Vector  # The iterate after the last step with a sizeable gain.
    extent: Vector  # The largest magnitude that each variable has had.
    review: Review
    magnification: Any  # None unless the objective has residuals.
    rounds: Any = None  # Those of a run with constraints.


def start(state: State, patience: int, magnification: Any) -> Records:
    """A warm start keeps the sizes of the variables."""
    x, count = layout.to_vector(state.x), jnp.zeros((), jnp.int32)
    extent = jax.tree.map(jnp.abs, x) if state.check is None else state.check.extent
    value, grad = (jnp.full((), jnp.inf, like.dtype) for like in (state.value, state.radius))
    zero, no, nowhere = (
        jnp.zeros_like(grad),
        count > 0,
        tuple(jnp.zeros_like(block, bool) for block in x),
    )
    stretch = (
        state.steps + patience + BEYOND_PATIENCE,
        value,
        grad,
        zero,
        count,
        count,
    )
    review = Review(*stretch, count, value, grad, count, no, zero, no, no, count, nowhere, nowhere)
    scalars = (no, no, no, count, count, value, grad, grad, zero)
    return Records(*scalars, x, x, extent, review, magnification)


def allowance(patience: Any, steps: Any) -> Any:
    """Idle trials to sit through. Long runs converge slowly, so they are given a quarter more."""
    return patience + (steps >> 2)


def huge(like: Any) -> float:
    """A number near overflow. Any lower limit on f or on a step would depend on their units."""
    return float(jnp.finfo(like.dtype).max) ** 0.9
