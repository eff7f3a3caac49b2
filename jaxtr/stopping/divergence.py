"""Runs that pass for stationary only because x has run off, or the gradient has underflowed."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.core.protocols import Trial
from jaxtr.core.state import State
from jaxtr.stopping import stall

_FAR = 1e3  # A ratio of lengths or values that a run on its way to a minimum seldom shows.
_OUTGROWN = 1e4  # Likewise, of ‖x‖ to ‖x₀‖.
_STEEP = 0.1  # Of the whole decrease, as the change in f that doubling x would still bring.


def judge(state: State, probe: Trial, start_size: Array, eps: float) -> tuple[Array, Array]:
    """Whether f still falls along x as fast as ever, and whether cancellation has ended a valley.

    Either way the size of x has stopped the run, and no minimum has.
    """
    x, first_value = probe.old.x, state.check.stall.first_value
    magnitudes = jax.tree.map(jnp.abs, (probe.y, x))
    size, slope, response = vectors.norm_and_dots(x, (probe.old.grad, x), magnitudes)
    gained = first_value - state.best.f
    first_value, gained = first_value.astype(size.dtype), gained.astype(size.dtype)
    far_down = (_FAR * state.progress.longest > size) & (gained > _FAR * jnp.abs(first_value))
    # The rounding error of gᵀx, from the gradient's response to a known relative shift.
    shift = vectors.max_abs(jax.tree.map(vectors.quotient, probe.s, x))
    blurred = eps * vectors.quotient(response, shift) > eps ** (1 / 3) * gained
    far_out = (start_size > 0) & (size > _OUTGROWN * start_size) & (gained > 0)
    return far_down & (jnp.abs(slope) > _STEEP * gained), far_out & blurred


def gradient_underflowed(state: State, trial: Trial, eps: float) -> Array:
    """Whether the gradient has gone from tiny to zero while the steps were still long."""
    before = trial.old.grad_norm
    tiny = (before > 0) & (before < _FAR * jnp.finfo(before.dtype).tiny)
    return trial.accepted & (state.grad_norm == 0) & tiny & stall.is_long(trial, state, eps)
