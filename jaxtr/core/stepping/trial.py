"""Measuring a trial: how much it gained, against how much was promised."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import where
from jaxtr.core.objective import Objective, Point
from jaxtr.core.protocols import Iterate, Step, Trial
from jaxtr.core.state import State
from jaxtr.core.stepping.box import Box

PADDING_ULPS = 10  # Of f or of 1, as is usual in trust-region codes.


def as_iterate(objective: Objective, point: Point, grad_norm: Array, box: Box | None) -> Iterate:
    x, grad = layout.to_vector(point.x), layout.gradient_to_vector(point.g)
    free = None if box is None else box.free(x, grad)
    return Iterate(x, point.f, vectors.masked(grad, free), grad_norm, point.x, objective, free)


def measure(
    state: State,
    old: Iterate,
    point: Point,
    step: Step,
    reference: Array,
    box: Box | None,
    padded: bool,
) -> Trial:
    """The trial with its ratio, before any verdict."""
    assert old.objective is not None
    course, no = state.progress, jnp.zeros((), bool)
    first = course.starting
    new = as_iterate(old.objective, point, old.grad_norm, box)
    before, after = layout.gradient_to_vector(state.grad), layout.gradient_to_vector(point.g)
    s, y = vectors.minus(new.x, old.x), vectors.minus(after, vectors.select(first, after, before))
    if box is not None:  # On a bound, the gradient may well be infinite.
        y = vectors.masked(jax.tree.map(lambda y: where(jnp.isinf(y), 0, y), y), old.free)
    grad_norm, slope, curvature = vectors.norm_and_dots(new.grad, (old.grad, s), (s, y))
    trial = Trial(
        old=old,
        new=new._replace(grad_norm=grad_norm),
        s=s,
        y=y,
        slope=slope,
        curvature=curvature,
        length=step.length,
        predicted=step.predicted,
        decrease=(old.value - new.value).astype(step.length.dtype),
        reference=reference,
        ratio=jnp.zeros_like(step.length),
        finite=jnp.isfinite(new.value) & jnp.isfinite(grad_norm) & jnp.isfinite(step.length),
        first=first,
        probe=course.at_target & ~first,
        successful=no,
        accepted=no,
    )
    if padded:
        delta = padding(old.value)
        promised = trial.predicted.astype(delta.dtype) + delta
        return _with_ratio(trial, trial.reference - new.value + delta, promised)
    return _with_scale_free_ratio(trial, step, is_hidden(trial, course.noise))


def padding(value: Array) -> Array:
    """The δ that the papers' methods add to both sides of a comparison of values."""
    return PADDING_ULPS * jnp.finfo(value.dtype).eps * jnp.maximum(1, jnp.abs(value))


def rounding_of(value: Any, eps: float) -> Any:
    """A generous bound on the rounding error of a computed value: 1000 eps, or 2% in 16 bits."""
    return min(1000 * eps, 0.02) * abs(value)


def is_hidden(trial: Trial, noise: Array) -> Array:
    """Whether rounding or noise may be all that the change in f shows."""
    assert trial.old.objective is not None
    change = jnp.abs(trial.old.value - trial.new.value)
    return change <= rounding_of(trial.old.value, trial.old.objective.eps) + noise


def _with_scale_free_ratio(trial: Trial, step: Step, hidden: Array) -> Trial:
    """Where the decrease is hidden, take it from the gradients by the trapezoid rule."""
    estimate = -(trial.slope + trial.curvature / 2)
    decrease = where(hidden, estimate, trial.decrease)
    # The model promised its decrease for the whole step, of which rounding may have cut a part.
    convex = step.predicted <= -step.slope
    taken = where(convex, vectors.quotient(trial.slope, step.slope), 1)
    trial = trial._replace(decrease=decrease, predicted=taken * step.predicted)
    # A step taken on the gradients' word may have left f a few ulps above the reference.
    slack = jnp.maximum(trial.reference - trial.old.value, 0)
    return _with_ratio(trial, slack.astype(decrease.dtype) + decrease, trial.predicted)


def _with_ratio(trial: Trial, gained: Array, promised: Array) -> Trial:
    ratio = vectors.quotient(gained, promised).astype(trial.length.dtype)
    sound = trial.finite & (promised > 0) & ~jnp.isnan(ratio)
    return trial._replace(ratio=where(sound, ratio, -jnp.inf))
