"""Limited-memory BFGS in inverse form: the model of `lbfgs`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.core import vectors
from jaxtr.core.protocols import Iterate, Quadratic, Trial, part, static
from jaxtr.core.ranges import check_count
from jaxtr.core.vectors import Vector, matmul, quotient
from jaxtr.parts.models import diagonal, ring

TUNE = {"diag": "none", "rejected": True, "first": 0.1}


class InversePairs(NamedTuple):
    s: Vector  # Ring buffers of steps and of changes of gradient, scaled so that sᵀy = 1.
    y: Vector
    inverse: Array  # R⁻¹, for R_ij = s_iᵀy_j where pair i is no newer than pair j.
    along: Array  # Sᵀg.
    slot: Array
    gamma: Array
    diagonal: object


@part
class ScaledLBFGS:
    """Limited-memory BFGS whose initial matrix follows the units of f and of each variable."""

    memory: int = static(10)

    def validate(self) -> None:
        check_count(self, 1, "memory")

    def init(self, x: Vector) -> InversePairs:
        m, dtype = self.memory, vectors.dtype(x)
        rows, zero = ring.allocate(m, x), jnp.zeros((), dtype)
        d = {"none": None, "sy": diagonal.start(x), "gl": jax.tree.map(jnp.ones_like, x)}[
            TUNE["diag"]
        ]
        return InversePairs(
            rows,
            rows,
            jnp.zeros((m, m), dtype),
            jnp.zeros(m, dtype),
            jnp.zeros((), jnp.int32),
            zero,
            d,
        )

    def _d(self, d):
        if TUNE["diag"] == "sy":
            u = diagonal.units(d)
            return vectors.times(u, u)
        return d

    def update(self, state: InversePairs, trial: Trial) -> InversePairs:
        weight = jax.lax.rsqrt(jnp.where(trial.curvature > 0, trial.curvature, 1))
        s, y = vectors.scale(weight, trial.s), vectors.scale(weight, trial.y)
        d = state.diagonal
        if TUNE["diag"] == "sy":
            d = diagonal.update(d, trial)
        D = self._d(d)
        yy = vectors.dot(y, y if D is None else vectors.times(D, y))
        gamma = quotient(1, yy)
        mild = trial.accepted | (TUNE["rejected"] & (trial.curvature < -10 * trial.slope))
        wanted = (
            trial.finite
            & (trial.curvature > 0)
            & (gamma > 0)
            & jnp.isfinite(gamma)
            & (mild | trial.probe)
        )
        if TUNE["diag"] == "gl":
            ss = vectors.dot(s, vectors.over(s, D))
            new = jax.tree.map(
                lambda D, s, y: 1 / (yy / D * jnp.maximum(1 - s * s / D / ss, 1e-8) + y * y),
                D,
                s,
                y,
            )
            d = vectors.select(wanted, new, D)
            gamma = quotient(1, vectors.dot(y, vectors.times(d, y)))

        steps = ring.write(state.s, state.slot, s, wanted)
        changes = ring.write(state.y, state.slot, y, wanted)
        newest = wanted & (jnp.arange(self.memory) == state.slot)
        before = jnp.where(newest, weight * trial.slope, state.along)
        after = ring.project(steps, trial.new.grad)
        kept = jnp.where(newest[:, None] | newest[None, :], 0, state.inverse)
        column = newest - weight * matmul(kept, after - before)
        inverse = jnp.where(newest[None, :], column[:, None], kept)

        size = vectors.norm(trial.new.x)
        guess = quotient(jnp.where(size > 0, TUNE["first"] * size, 1), trial.new.grad_norm)
        flat = (
            trial.finite
            & ~trial.first
            & ~trial.probe
            & (trial.curvature <= 0)
            & (trial.decrease >= 0)
        )
        gamma = jnp.where(wanted, gamma, jnp.where(flat, 4 * state.gamma, state.gamma))
        gamma = jnp.where(state.gamma == 0, guess, gamma)
        slot = (state.slot + wanted) % self.memory
        return InversePairs(
            steps, changes, inverse, jnp.where(trial.accepted, after, before), slot, gamma, d
        )

    def quadratic(self, state: InversePairs, at: Iterate) -> Quadratic:
        def newton() -> Vector:
            alpha = matmul(state.inverse, state.along)
            r = vectors.scale(state.gamma, vectors.minus(ring.combine(alpha, state.y), at.grad))
            if state.diagonal is not None:
                r = vectors.times(self._d(state.diagonal), r)
            beta = matmul(alpha + ring.project(state.y, r), state.inverse)
            return vectors.minus(r, ring.combine(beta, state.s))

        return Quadratic(at, newton=newton)
