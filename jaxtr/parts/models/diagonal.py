"""Each variable's own inverse curvature, learnt from steps and their changes of gradient.

The estimate is a ratio of running sums of |s_i| and |y_i|. It follows a change in any variable's
units, and on a separable quadratic comes within a small factor of the truth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.protocols import Trial

_DECAY = 0.7
_MOST_GROWTH, _MOST_SHRINKAGE = 10.0, 100.0  # From one pair.
_SHARE = 4.0
# At this size an update is a sixth of an L-BFGS step. Once settled, one pair in a few is enough.
_COSTLY_FROM, _SETTLED_AFTER, _THEN_EVERY = 4096, 30, 5


class Diagonal(NamedTuple):
    compliance: Vector  # The estimate.
    weight: Vector  # The running sum of |y_i|.
    pairs: Array  # How many it has seen.


class Pair(NamedTuple):
    """A step and its change of gradient, with the factor on both that makes sᵀy = 1."""

    s: Vector
    y: Vector
    factor: Array
    useful: Array
    probe: Array  # Every variable was moved by a like share of its size.


def start(x: Vector) -> Diagonal:
    return Diagonal(jax.tree.map(jnp.ones_like, x), vectors.zeros_like(x), jnp.zeros((), jnp.int32))


def pair_of(trial: Trial) -> Pair:
    convex = trial.finite & (trial.curvature > 0) & jnp.isfinite(trial.curvature)
    factor = lax.rsqrt(jnp.where(convex, trial.curvature, 1))
    # A trial that overshot by far describes a place to which the run will not go.
    near = trial.accepted | trial.probe | (trial.curvature < -10 * trial.slope)
    return Pair(trial.s, trial.y, factor, convex & near, trial.probe)


def update(state: Diagonal, pair: Pair) -> tuple[Diagonal, Array]:
    """The new estimate D, and sᵀy / yᵀDy: the multiple of it that best fits the pair."""
    if vectors.size(pair.s) < _COSTLY_FROM:
        state = _learn(state, pair)
    else:
        due = (state.pairs < _SETTLED_AFTER) | (state.pairs % _THEN_EVERY == 0) | pair.probe
        _, state = vectors.at_most_once(due & pair.useful, lambda old: _learn(old, pair), state)
    square = vectors.dot(pair.y, vectors.times(state.compliance, pair.y))
    fit = vectors.quotient(1, pair.factor * square * pair.factor)
    return state._replace(pairs=state.pairs + pair.useful), fit


def _learn(state: Diagonal, pair: Pair) -> Diagonal:
    def scalar_fit() -> Array:
        fit = (pair.factor * vectors.norm(pair.y)) ** -2
        return jnp.where((fit > 0) & jnp.isfinite(fit), fit, 1)

    first = state.pairs == 0
    uniform = lax.cond(first & pair.useful, scalar_fit, lambda: jnp.ones_like(pair.factor))
    share = _SHARE / vectors.size(pair.s)

    def compliance(old: Array, weight: Array, s: Array, y: Array) -> Array:
        s, y = pair.factor * s, pair.factor * y
        old, past = jnp.where(first, uniform, old), jnp.where(first, 0, _DECAY * weight)
        new = (old * past + jnp.abs(s)) / (past + jnp.abs(y))
        # Only a variable with more than its share of yᵀDy is slowed. Otherwise one that moves
        # little, while its neighbours change its gradient, would be slowed until it froze.
        least = jnp.clip(share / (y * y), old / _MOST_SHRINKAGE, old)
        new = jnp.clip(new, least, old * _MOST_GROWTH)
        # A variable thought far too stiff never moves, so only a probe can show the mistake.
        new = jnp.where(pair.probe & (y != 0), jnp.maximum(new, jnp.abs(s / y) / 4), new)
        return jnp.where(pair.useful & (new > 0) & (new < jnp.inf), new, old)

    def weight(past: Array, y: Array) -> Array:
        past = jnp.where(first, 0, past)
        return jnp.where(pair.useful & (y != 0), _DECAY * past + pair.factor * jnp.abs(y), past)

    return state._replace(
        compliance=jax.tree.map(compliance, state.compliance, state.weight, pair.s, pair.y),
        weight=jax.tree.map(weight, state.weight, pair.y),
    )
