"""How far to step when the batch keeps changing.

A step always looks good on the batch that it was fitted to, so the usual ratio would let the radius
grow until each batch undid the last. The next batch is an unbiased judge. If it still slopes
downwards where the step ended, the step could have been longer; if upwards, it went too far:

    q = g_next(x + s)ᵀs / g(x)ᵀs,    Δ ← Δ·exp(rate·(q + tolerance)).

This costs no evaluation. Noise moves q both ways alike, and the overshoot that it causes vanishes
with the step, so the tolerance keeps Δ away from zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.protocols import Trial

_RATE = 0.05
_TOLERANCE = 0.01


class Pace(NamedTuple):
    radius: Array  # For the first trial on each new batch; 0 until a step has been taken.
    step: Vector  # The step that awaits the next batch's judgement.
    length: Array
    slope: Array  # 0 if there is no such step.


def start(x: Vector) -> Pace:
    zero = jnp.zeros((), vectors.dtype(x))
    return Pace(zero, vectors.zeros_like(x), zero, zero)


def after_step(pace: Pace, trial: Trial, opening: Array) -> Pace:
    """Note an accepted step. Only the one that opens a batch is bound by the pace, and judged."""
    radius = jnp.where(pace.radius > 0, pace.radius, trial.length)
    return Pace(radius, trial.s, trial.length, jnp.where(opening, trial.slope, 0))


def after_new_batch(pace: Pace, slope: Array) -> Pace:
    """`slope` is the new batch's, along `pace.step` and at its end."""
    agreement = jnp.clip(vectors.quotient(slope, pace.slope), -1, 1)
    change = _RATE * (agreement + _TOLERANCE)
    # A radius that did not hold the step back has no reason to grow.
    change = jnp.where(pace.length < pace.radius / 2, jnp.minimum(change, 0), change)
    change = jnp.where((pace.slope < 0) & jnp.isfinite(change), change, 0)
    return pace._replace(radius=pace.radius * jnp.exp(change), slope=jnp.zeros_like(pace.slope))
