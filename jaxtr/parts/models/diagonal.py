"""Each variable's own inverse curvature, learnt from steps and their changes of gradient.

The estimate is a ratio of running sums of |s_i| and |y_i|. It follows a change in any variable's
units, and on a separable quadratic comes within a small factor of the truth.

Where the variables are coupled and alike, the estimate is mostly noise, and does harm. So each pair
tests it before it learns from that pair, and it is used only while it beats a scalar.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector, where
from jaxtr.core.protocols import Trial

_DECAY = 0.7
_MOST_GROWTH, _MOST_SHRINKAGE = 10.0, 100.0  # From one pair.
_SHARE = 4.0
# Merit is the logarithm of a gain in condition number, averaged over about ten pairs. Noise alone
# seldom gains a factor of e.
_NEWEST, _EARNED = 0.1, 1.0
# At this size an update is a sixth of an L-BFGS step. Once settled, one pair in a few is enough.
_COSTLY_FROM, _SETTLED_AFTER, _THEN_EVERY = 4096, 30, 5


class Diagonal(NamedTuple):
    compliance: Vector  # The estimate.
    weight: Vector  # The running sum of |y_i|.
    pairs: Array  # How many it has seen.
    merit: Any = None


class Pair(NamedTuple):
    """A step and its change of gradient, with the factor on both that makes sᵀy = 1."""

    s: Vector
    y: Vector
    factor: Array
    useful: Array
    probe: Array  # Every variable was moved by a like share of its size.


def start(x: Vector) -> Diagonal:
    count, merit = jnp.zeros((), jnp.int32), jnp.zeros((), vectors.dtype(x))
    return Diagonal(jax.tree.map(jnp.ones_like, x), vectors.zeros_like(x), count, merit)


def pair_of(trial: Trial) -> Pair:
    convex = trial.finite & (trial.curvature > 0) & jnp.isfinite(trial.curvature)
    factor = lax.rsqrt(where(convex, trial.curvature, 1))
    # A trial that overshot by far describes a place to which the run will not go.
    near = trial.accepted | trial.probe | (trial.curvature < -10 * trial.slope)
    return Pair(trial.s, trial.y, factor, convex & near, trial.probe)


def in_use(state: Diagonal) -> Vector:
    """The estimate if it has earned its place, else ones."""
    return jax.tree.map(lambda leaf: where(state.merit > _EARNED, leaf, 1), state.compliance)


def multiple(state: Diagonal, pair: Pair) -> Array:
    """The γ for which γD, with the D in use, serves as the inverse Hessian outside the pairs.

    The usual sᵀy/yᵀDy is the least that fits the pair, and sᵀD⁻¹s/sᵀy the greatest. The pairs soon
    cover the stiff directions, so a quarter of the way from the first to the second, in logarithms,
    saves about a tenth of the steps. On large problems it does not repay its pass over s.
    """
    upper, lower = _terms(pair, in_use(state))
    if vectors.size(pair.s) >= _COSTLY_FROM:
        return 1 / vectors.total(lower)
    sds, ydy = vectors.totals(upper, lower)
    return jnp.sqrt(jnp.sqrt(sds * ydy)) / ydy


def _terms(pair: Pair, d: Vector) -> tuple[Vector, Vector]:
    """Those of sᵀD⁻¹s and yᵀDy. The product of these is at least 1, and is 1 only if s ∥ Dy."""
    s, y = vectors.scale(pair.factor, pair.s), vectors.scale(pair.factor, pair.y)
    return vectors.times(vectors.over(s, d), s), vectors.times(vectors.times(d, y), y)


def update(state: Diagonal, pair: Pair) -> Diagonal:
    if vectors.size(pair.s) < _COSTLY_FROM:
        state = _learn(state, pair)
    else:
        due = (state.pairs < _SETTLED_AFTER) | (state.pairs % _THEN_EVERY == 0) | pair.probe
        _, state = vectors.changed_if(due & pair.useful, lambda old: _learn(old, pair), state)
    return state._replace(pairs=state.pairs + vectors.one_if(pair.useful))


def _learn(state: Diagonal, pair: Pair) -> Diagonal:
    first, ones = state.pairs == 0, jax.tree.map(jnp.ones_like, pair.s)
    terms = *_terms(pair, ones), *_terms(pair, state.compliance)
    ss, yy, sds, ydy = vectors.totals(*terms, save_memory=True)
    gain = jnp.log((ss / sds) * (yy / ydy))
    merit = state.merit + _NEWEST * where(pair.useful & jnp.isfinite(gain), gain - state.merit, 0)
    uniform = where(pair.useful & (yy > 0) & (yy < jnp.inf), 1 / yy, 1)
    share = _SHARE / vectors.size(pair.s)

    def compliance(old: Array, weight: Array, s: Array, y: Array) -> Array:
        s, y = pair.factor * s, pair.factor * y
        old, past = where(first, uniform, old), where(first, 0, _DECAY * weight)
        new = (old * past + jnp.abs(s)) / (past + jnp.abs(y))
        # Only a variable with more than its share of yᵀDy is slowed. Otherwise one that moves
        # little, while its neighbours change its gradient, would be slowed until it froze.
        least = jnp.clip(share / (y * y), old / _MOST_SHRINKAGE, old)
        new = jnp.clip(new, least, old * _MOST_GROWTH)
        # A variable thought far too stiff never moves, so only a probe can show the mistake.
        new = where(pair.probe & (y != 0), jnp.maximum(new, jnp.abs(s / y) / 4), new)
        return where(pair.useful & (new > 0) & (new < jnp.inf), new, old)

    def weight(past: Array, y: Array) -> Array:
        past = where(first, 0, past)
        return where(pair.useful & (y != 0), _DECAY * past + pair.factor * jnp.abs(y), past)

    return state._replace(
        compliance=jax.tree.map(compliance, state.compliance, state.weight, pair.s, pair.y),
        weight=jax.tree.map(weight, state.weight, pair.y),
        merit=where(first, 0, merit),
    )
