"""Measuring a trial: how much it gained, against how much was promised."""

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.progress import Progress, rounding_of
from jaxtr.core.protocols import Iterate, Step, Trial


def measure(
    old: Iterate, new: Iterate, y: Vector, step: Step, reference: Array, first: Array
) -> Trial:
    """The trial as the values alone describe it, before any ratio or verdict."""
    s = vectors.minus(new.x, old.x)
    no = jnp.zeros((), bool)
    return Trial(
        old=old,
        new=new,
        s=s,
        y=y,
        slope=vectors.dot(old.grad, s),
        curvature=vectors.dot(s, y),
        length=step.length,
        predicted=step.predicted,
        decrease=(old.value - new.value).astype(step.length.dtype),
        reference=reference,
        ratio=jnp.zeros_like(step.length),
        finite=jnp.isfinite(new.value) & jnp.isfinite(new.grad_norm) & jnp.isfinite(step.length),
        first=first,
        probe=no,
        successful=no,
        accepted=no,
    )


def padding(value: Array) -> Array:
    """The δ that the papers' methods add to both sides of a comparison of values."""
    return 10 * jnp.finfo(value.dtype).eps * jnp.maximum(1, jnp.abs(value))


def with_padded_ratio(trial: Trial) -> Trial:
    delta = padding(trial.old.value)
    return _with_ratio(trial, trial.reference - trial.new.value + delta, trial.predicted + delta)


def with_scale_free_ratio(trial: Trial, step: Step, progress: Progress, eps: float) -> Trial:
    """Where rounding hides the decrease, take it from the gradients by the trapezoid rule."""
    estimate = -(trial.slope + trial.curvature / 2)
    change = jnp.abs(trial.decrease)
    # Cancellation inside f leaves errors far above eps·|f|. They show on short steps, as changes
    # that are tiny for this run and that the slopes at the two ends cannot explain.
    cancelled = (
        (change <= rounding_of(progress.peak_value, eps))
        & (trial.length <= eps ** (1 / 3) * progress.longest)
        & (jnp.abs(trial.decrease - estimate) > jnp.abs(trial.curvature) / 2)
    )
    hidden = (change <= rounding_of(trial.old.value, eps)) | cancelled
    decrease = jnp.where(hidden, estimate, trial.decrease)
    # The model promised its decrease for the whole step, of which rounding may have cut a part.
    convex = step.predicted <= -step.slope
    taken = jnp.where(convex, vectors.quotient(trial.slope, step.slope), 1)
    trial = trial._replace(decrease=decrease, predicted=taken * step.predicted)
    # A step taken on the gradients' word may have left f a few ulps above the reference.
    slack = jnp.maximum(trial.reference - trial.old.value, 0)
    return _with_ratio(trial, slack + decrease, trial.predicted)


def _with_ratio(trial: Trial, gained: Array, promised: Array) -> Trial:
    ratio = vectors.quotient(gained, promised).astype(trial.length.dtype)
    sound = trial.finite & (promised > 0) & ~jnp.isnan(ratio)
    return trial._replace(ratio=jnp.where(sound, ratio, -jnp.inf))
