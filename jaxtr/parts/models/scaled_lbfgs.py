"""Limited-memory BFGS in inverse form: the model of `lbfgs`."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector, matmul, quotient, where
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Quadratic, Trial
from jaxtr.core.ranges import check_count
from jaxtr.parts.models import diagonal, ring
from jaxtr.xla import shortcuts


class InversePairs(NamedTuple):
    s: Vector  # Ring buffers of steps and of changes of gradient, scaled so that sᵀy = 1.
    y: Vector
    inverse: Array  # R⁻¹, where R_ij = s_iᵀy_j if pair i is no newer than pair j, else 0.
    along: Array  # Sᵀg.
    gamma: Array  # The initial inverse Hessian is gamma times the diagonal.
    diagonal: diagonal.Diagonal


@part
class ScaledLBFGS:
    """Limited-memory BFGS that learns each variable's units along the way.

    The initial matrix is H_0 = γD. D is a learnt diagonal for as long as that predicts new pairs
    better than a scalar does, and I otherwise. The two-loop recursion becomes four
    matrix-vector products:

        α = R⁻¹Sᵀg,    r = H_0(g − Yα),    Hg = r + SR⁻ᵀ(α − Yᵀr).

    R⁻¹ gains a column with each pair, and Sᵀy is the change in Sᵀg, so nothing is sorted or solved
    and a step reads the pairs twice. It learns from rejected trials too.
    """

    memory: int = static(10)
    supports_bounds: ClassVar[bool] = True

    def validate(self) -> None:
        check_count(self, 1, "memory")

    def init(self, x: Vector) -> InversePairs:
        rows, zeros = ring.allocate(self.memory, x), jnp.zeros(self.memory, vectors.dtype(x))
        return InversePairs(rows, rows, jnp.diag(zeros), zeros, zeros[0], diagonal.start(x))

    def update(self, state: InversePairs, trial: Trial) -> InversePairs:
        s, y, weight, wanted, _ = pair = diagonal.pair_of(trial)
        scales = diagonal.update(state.diagonal, pair)
        gamma = diagonal.multiple(scales, pair)
        sound = wanted & (gamma > 0) & (gamma < jnp.inf)
        gamma = where(sound, gamma, _gamma_without_pair(state.gamma, trial))

        slot = lax.rem(state.diagonal.pairs, jnp.int32(self.memory))
        # A useless pair still clears the oldest slot: keeping that row would cost a pass over it.
        s, y = jax.tree.map(lambda leaf: where(wanted, weight * leaf, 0), (s, y))
        steps = ring.write(state.s, slot, s)
        newest = jnp.arange(self.memory, dtype=slot.dtype) == slot
        before = where(newest, where(wanted, weight * trial.slope, 0), state.along)
        # With bounds, g changes with the set of held variables, and Sᵀg cannot be carried along.
        bounded = trial.new.free is not None
        before = jnp.zeros_like(before) if bounded else before
        after = ring.project(steps, trial.y if bounded else trial.new.grad)
        kept = where(newest[:, None] | newest[None, :], 0, state.inverse)
        unit = newest.astype(kept.dtype)
        column = where(wanted, unit - weight * matmul(kept, after - before), 0)
        inverse = where(newest[None, :], column[:, None], kept)
        along = where(trial.accepted, after, before)

        # Overflow has spoilt the model if it gave no finite step. Start afresh.
        spoilt = ~jnp.isfinite(trial.length)
        return InversePairs(
            s=steps,
            y=ring.write(state.y, slot, y),
            inverse=where(spoilt, 0, inverse),
            along=where(spoilt | ~jnp.isfinite(along), 0, along),
            gamma=shortcuts.either(
                spoilt | (gamma == 0), lambda: first_gamma(trial), lambda: gamma
            ),
            diagonal=scales._replace(
                pairs=where(spoilt, 0, scales.pairs), merit=where(spoilt, 0, scales.merit)
            ),
        )

    def units(self, state: InversePairs, like: Vector) -> Vector:
        """Sizes of the variables in which the Hessian's diagonal is roughly uniform."""
        return jax.tree.map(jnp.sqrt, diagonal.in_use(state.diagonal))

    def quadratic(self, state: InversePairs, at: Iterate) -> Quadratic:
        def newton() -> Vector:
            along = state.along if at.free is None else ring.project(state.s, at.grad)
            alpha = matmul(state.inverse, along)
            r = vectors.minus(ring.combine(alpha, state.y), at.grad)
            initial = vectors.scale(state.gamma, diagonal.in_use(state.diagonal))
            r = vectors.masked(vectors.times(initial, r), at.free)
            beta = matmul(alpha + ring.project(state.y, r), state.inverse)
            return vectors.masked(vectors.minus(r, ring.combine(beta, state.s)), at.free)

        return Quadratic(at, newton=newton)


def first_gamma(trial: Trial) -> Array:
    """Makes the first step as long as x itself: nothing else has its units yet."""
    size = vectors.norm(trial.old.x)
    grad_norm = where(trial.accepted, trial.new.grad_norm, trial.old.grad_norm)
    return quotient(where(size > 0, size, 1), grad_norm)


def _gamma_without_pair(gamma: Array, trial: Trial) -> Array:
    # Where f has not curved upwards, the step could have been longer.
    flat = trial.finite & (trial.curvature <= 0) & (trial.decrease >= 0)
    grown = jnp.minimum(8 * gamma, jnp.finfo(gamma.dtype).max)
    return where(flat & ~(trial.first | trial.probe), grown, gamma)
