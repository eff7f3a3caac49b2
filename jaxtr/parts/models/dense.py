"""Models that hold an n × n matrix."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector, matmul, quotient
from jaxtr.core.objective import dense_matrix
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Quadratic, Step, Trial
from jaxtr.core.ranges import check_count
from jaxtr.parts.models.units import balanced
from jaxtr.parts.subproblems.cholesky import diagonal
from jaxtr.xla import flow

# A curvature that passes through zero should not let its variable loose at once.
_FADE = 0.9


class InverseState(NamedTuple):
    inverse: Array


class HessianState(NamedTuple):
    matrix: Array
    stiffness: Array  # A recent peak of each |H_ii|.


def square_for(model: object, max_size: int, x: Vector, instead: str) -> Array:
    """A zero n × n matrix, if n is within the model's limit."""
    n = vectors.size(x)
    if n > max_size:
        name, gigabytes = type(model).__name__, n * n * vectors.dtype(x).itemsize / 1e9
        raise ValueError(
            f"{name} holds a dense matrix, and {n:,} variables ({gigabytes:,.1f} GB a copy) pass "
            f"its limit of {max_size:,}. Use {instead}, or raise {name}(max_size=...)."
        )
    return jnp.zeros((n, n), vectors.dtype(x))


def dense_quadratic(
    at: Iterate,
    matrix: Callable[[], Array],
    newton: Callable[[], Vector] | None = None,
    units: Vector | None = None,
) -> Quadratic:
    def eigenvalue_range() -> tuple[Array, Array]:
        eigenvalues = jnp.linalg.eigvalsh(matrix())
        return eigenvalues[0], eigenvalues[-1]

    def operator() -> Callable[[Vector], Vector]:
        b = matrix()
        return lambda v: vectors.unflatten(matmul(b, vectors.flatten(v)), v)

    return Quadratic(
        at,
        operator=operator,
        newton=newton,
        matrix=matrix,
        eigenvalue_range=eigenvalue_range,
        units=units,
    )


@part
class DenseBFGS:
    """BFGS from B_0 = |f_0|·I, with y turned to make sᵀy positive, as in Liu and Ma (2014).

    It keeps B⁻¹, so that a Newton step costs O(n²). B_0 = I if f_0 = 0, and a pair with sᵀy = 0 is
    skipped.
    """

    max_size: int = static(5000)

    def validate(self) -> None:
        check_count(self, 1, "max_size")

    def init(self, x: Vector) -> InverseState:
        return InverseState(square_for(self, self.max_size, x, "method='lbfgs'"))

    def update(self, state: InverseState, trial: Trial) -> InverseState:
        s, y = vectors.flatten(trial.s), jnp.sign(trial.curvature) * vectors.flatten(trial.y)
        weighted = quotient(s, jnp.abs(trial.curvature))
        hy = matmul(state.inverse, y)
        half = (s + jnp.sum(y * hy) * weighted) / 2 - hy
        wanted = trial.accepted & jnp.isfinite(jnp.sum(half * weighted))
        half, weighted = jnp.where(wanted, half, 0), jnp.where(wanted, weighted, 0)
        updated = state.inverse + (jnp.outer(half, weighted) + jnp.outer(weighted, half))
        first = quotient(1, jnp.abs(trial.new.value), 1).astype(s.dtype)
        blank = trial.first & (state.inverse[0, 0] == 0)
        return InverseState(jnp.where(blank, first * jnp.eye(s.size, dtype=s.dtype), updated))

    def quadratic(self, state: InverseState, at: Iterate) -> Quadratic:
        def newton() -> Vector:
            return vectors.unflatten(-matmul(state.inverse, vectors.flatten(at.grad)), at.grad)

        return dense_quadratic(at, lambda: jnp.linalg.inv(state.inverse), newton)


@part
class DenseHessian:
    """The exact Hessian, formed at each iterate from n Hessian-vector products.

    Attributes:
        rescale: Shape the region by the Hessian's diagonal, so that each variable may have its own
            units.
        max_size: The most variables to accept.
    """

    rescale: bool = static(True)
    max_size: int = static(5000)
    exact: ClassVar[bool] = True
    supports_bounds: ClassVar[bool] = True

    def validate(self) -> None:
        check_count(self, 1, "max_size")

    def init(self, x: Vector) -> HessianState:
        matrix = square_for(self, self.max_size, x, "method='newton-cg' or method='lbfgs'")
        return HessianState(matrix, matrix[0])

    def update(self, state: HessianState, trial: Trial) -> HessianState:
        def refreshed() -> HessianState:
            new = trial.new
            matrix = dense_matrix(new.hessian_operator(), new.x)
            # Without a finite curvature, a linear model still gives a way down.
            matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
            stiffness = jnp.maximum(jnp.abs(diagonal(matrix)), _FADE * state.stiffness)
            return HessianState(matrix / 2 + matrix.T / 2, stiffness)

        return flow.cond(trial.accepted, refreshed, lambda: state)

    def products(self, step: Step, trial: Trial) -> Array:
        return vectors.one_if(trial.accepted) * vectors.size(trial.s)

    def quadratic(self, state: HessianState, at: Iterate) -> Quadratic:
        units = vectors.unflatten(balanced(state.stiffness, -0.5), at.x) if self.rescale else None
        return dense_quadratic(at, lambda: state.matrix, units=units)
