"""Models in which B is a multiple of the identity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Quadratic, Trial
from jaxtr.parts.models.compact import modified_pair


class ScalarState(NamedTuple):
    gamma: Array


@part
class ScalarCurvature:
    """B = γI, from γ_0 = 1 and with γ kept within [1e-10, 1e10].

    γ = sᵀy/sᵀs (Barzilai and Borwein), with the modified y of `MemorylessBFGS` where sᵀy ≤ 0.
    With `from_values`, γ = (4(f − f₊) + 3g₊ᵀs + gᵀs)/sᵀs, or |sᵀy|/sᵀs where that is not positive.
    """

    from_values: bool = static(False)

    def init(self, x: Vector) -> ScalarState:
        return ScalarState(jnp.ones((), vectors.dtype(x)))

    def update(self, state: ScalarState, trial: Trial) -> ScalarState:
        square = vectors.dot(trial.s, trial.s)
        if self.from_values:
            bend = 4 * (trial.decrease + trial.slope) + 3 * trial.curvature
            gamma = vectors.quotient(jnp.where(bend > 0, bend, jnp.abs(trial.curvature)), square)
        else:
            gamma = vectors.dot(*modified_pair(trial)[:2])
        wanted = trial.accepted & ~trial.first & (square > 0) & jnp.isfinite(gamma)
        return ScalarState(jnp.where(wanted, jnp.clip(gamma, 1e-10, 1e10), state.gamma))

    def quadratic(self, state: ScalarState, at: Iterate) -> Quadratic:
        return Quadratic(
            at,
            operator=lambda: lambda v: vectors.scale(state.gamma, v),
            newton=lambda: vectors.scale(-1 / state.gamma, at.grad),
            eigenvalue_range=lambda: (state.gamma, state.gamma),
        )
