"""Dense self-scaled BFGS: the model for small networks that must be fitted very closely."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector, matmul, quotient
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Quadratic, Trial
from jaxtr.core.ranges import check_count
from jaxtr.parts.models import diagonal
from jaxtr.parts.models.dense import dense_quadratic, square_for
from jaxtr.parts.models.scaled_lbfgs import first_gamma
from jaxtr.parts.subproblems import cholesky

_MOST_GROWTH = 10.0  # From one pair, which may be mostly rounding error.


class ScaledInverse(NamedTuple):
    matrix: Array  # B⁻¹ = gamma · matrix.
    gamma: Array
    pairs: Array


@part
class SelfScaledBFGS:
    """BFGS that first scales B down whenever it has overrated the curvature along a step:

        B₊ = τ(B − BssᵀB / sᵀBs) + yyᵀ / sᵀy,    τ = min(1, sᵀy / sᵀBs).

    Plain BFGS is slow to correct eigenvalues that are too large, and a physics-informed loss keeps
    producing them. It keeps B⁻¹, so a step costs O(n²). τ is held above 0.1.

    Attributes:
        max_size: The most variables to accept.
    """

    max_size: int = static(5000)
    # It knows nothing of directions that the run has not taken, so its units may be far off.
    has_rough_units: ClassVar[bool] = True

    def validate(self) -> None:
        check_count(self, 1, "max_size")

    def init(self, x: Vector) -> ScaledInverse:
        zeros = square_for(self, self.max_size, x, "method='lbfgs'")
        identity = jnp.eye(len(zeros), dtype=zeros.dtype)
        return ScaledInverse(identity, zeros[0, 0], jnp.zeros((), jnp.int32))

    def update(self, state: ScaledInverse, trial: Trial) -> ScaledInverse:
        pair, stepped = diagonal.pair_of(trial), ~(trial.first | trial.probe)
        # Rounding or overflow has spoilt the matrix if it gave no step downhill. Start afresh.
        spoilt = stepped & ~(jnp.isfinite(trial.length) & (trial.predicted >= 0))
        useful = pair.useful & ~spoilt
        s, y = (jnp.where(useful, pair.factor * vectors.flatten(v), 0) for v in (pair.s, pair.y))
        my = matmul(state.matrix, y)
        ymy = jnp.sum(y * my)

        # The model's prediction holds sᵀBs, so B itself is not needed.
        overrated = quotient(-2 * (trial.slope + trial.predicted), trial.curvature)
        growth = jnp.where(useful & stepped, jnp.clip(overrated, 1, _MOST_GROWTH), 1)
        flat = stepped & trial.finite & (trial.curvature <= 0) & (trial.decrease >= 0)
        unscaled = state.pairs == 0
        gamma = jnp.where(flat & unscaled, 8, growth) * state.gamma
        gamma = jnp.where(useful & unscaled, quotient(1, ymy), gamma)

        half = jnp.where(useful, (ymy + quotient(1, gamma)) / 2 * s - my, 0)
        matrix = state.matrix + (jnp.outer(half, s) + jnp.outer(s, half))
        return ScaledInverse(
            matrix=jnp.where(spoilt, jnp.eye(s.size, dtype=s.dtype), matrix),
            gamma=jnp.where(spoilt | (gamma == 0), first_gamma(trial), gamma),
            pairs=jnp.where(spoilt, 0, state.pairs + vectors.one_if(useful)),
        )

    def units(self, state: ScaledInverse, like: Vector) -> Vector:
        """Sizes of the variables in which the Hessian's diagonal is roughly uniform."""
        return vectors.unflatten(jnp.sqrt(jnp.abs(cholesky.diagonal(state.matrix))), like)

    def quadratic(self, state: ScaledInverse, at: Iterate) -> Quadratic:
        def newton() -> Vector:
            direction = matmul(state.matrix, vectors.flatten(at.grad))
            return vectors.unflatten(-state.gamma * direction, at.grad)

        return dense_quadratic(at, lambda: jnp.linalg.inv(state.gamma * state.matrix), newton)
