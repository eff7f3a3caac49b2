"""Signs that the default test reads: that a run is finished, or that it only seems so."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.protocols import Iterate, Trial
from jaxtr.core.state import State


def sizes(x: Vector, extent: Vector, eps: tuple[float, ...]) -> Vector:
    """What "relative" refers to. The past keeps it above zero for a variable that tends to zero."""
    return jax.tree.map(lambda x, extent, eps: jnp.abs(x) + eps**0.5 * extent, x, extent, eps)


def looks_finished(
    state: State, trial: Trial, limited: Array, sizes: Vector, eps: tuple[float, ...]
) -> Array:
    """Whether the gradient is zero, or a whole step moved no variable beyond its last digits."""
    # A model that overrates the curvature takes short steps anywhere. So use the distance to the
    # minimum along the step, by the curvature that was measured.
    stretch = jnp.clip(vectors.quotient(-trial.slope, trial.curvature, jnp.inf), 1, 1 / min(eps))
    moved = jax.tree.map(
        lambda s, size, eps: stretch * jnp.abs(s) > max(2 * eps, 1e-13) * size, trial.s, sizes, eps
    )
    negligible = ~vectors.any_of(moved) & trial.finite & ~(trial.first | limited)
    return negligible | (state.grad_norm == 0)


def is_adrift(state: State, here: Iterate) -> Array:
    """Whether f still falls along x as fast as ever, so that only the size of x stopped the run."""
    gained = state.progress.first_value - state.best.f
    far = state.progress.longest > 1e-3 * vectors.norm(here.x)
    deep = gained > 1e3 * jnp.abs(state.progress.first_value)
    return far & deep & (jnp.abs(vectors.dot(here.grad, here.x)) > 0.1 * gained)


def has_strayed(state: State, probe: Trial, eps: float) -> Array:
    """Whether x has followed a valley outwards until cancellation, not a minimum, stopped it."""
    x, start = probe.old.x, state.check.start_size
    far = (start > 0) & (vectors.norm(x) > 1e4 * start)
    # The rounding error of gᵀx, from the gradient's response to a known relative shift.
    shift = vectors.max_abs(jax.tree.map(vectors.quotient, probe.s, x))
    response = vectors.total(jax.tree.map(lambda y, x: jnp.abs(y * x), probe.y, x))
    gained = state.progress.first_value - state.best.f
    return far & (gained > 0) & (eps * vectors.quotient(response, shift) > eps ** (1 / 3) * gained)


def has_faded(state: State, trial: Trial, eps: float) -> Array:
    """Whether the gradient has underflowed to zero while the steps were still long."""
    faint = trial.old.grad_norm < 1e3 * jnp.finfo(state.grad_norm.dtype).tiny
    long = trial.length > eps**0.5 * state.progress.longest
    return trial.accepted & (state.grad_norm == 0) & faint & (trial.old.grad_norm > 0) & long
