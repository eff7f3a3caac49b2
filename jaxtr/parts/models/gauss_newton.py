"""The Gauss-Newton curvature B = JᵀWJ, where W holds the weights of a robust loss."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, Vector, matmul
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Quadratic, Step, Trial
from jaxtr.core.ranges import check_count, check_range
from jaxtr.core.residuals import ResidualObjective
from jaxtr.parts.models.hessian_products import HessianProducts, ProductState
from jaxtr.parts.models.units import balanced
from jaxtr.parts.subproblems import qr
from jaxtr.parts.subproblems.levenberg_marquardt import FactoredQuadratic
from jaxtr.parts.subproblems.normal_equations import JacobianQuadratic
from jaxtr.xla import flow


class FactorState(NamedTuple):
    factor: Array  # [R, c]ᵀ, from the QR factorisation of √W·[J, r].
    sensitivity: Array  # A recent peak of each column's norm.


@part
class GaussNewton:
    """The Jacobian, formed and factorised at each iterate. Its column norms shape the region.

    Attributes:
        fade: The share of a column's past norm that is remembered from one iterate to the next.
            A variable whose effect on the residuals vanishes would otherwise be let loose at once.
        max_entries: The largest Jacobian to accept.
    """

    fade: Scalar = 0.7
    max_entries: int = static(2**28)
    supports_bounds: ClassVar[bool] = True

    def validate(self) -> None:
        check_range(self, "[0, 1]", "fade")
        check_count(self, 1, "max_entries")

    def init(self, x: Vector) -> FactorState:
        n = vectors.size(x)
        _check_size(self, n, n)
        factor = jnp.zeros((n + 1, n), vectors.dtype(x))
        return FactorState(factor, factor[0])

    def update(self, state: FactorState, trial: Trial) -> FactorState:
        objective = _objective_of(trial.new, self)
        _check_size(self, objective.count, state.sensitivity.size)

        def refreshed() -> FactorState:
            r, columns = objective.jacobian(trial.new.params)
            columns = jnp.concatenate([jnp.where(jnp.isfinite(columns), columns, 0), r[None, :]])
            columns *= jnp.sqrt(objective.loss.weight(r, objective.scale))[None, :]
            factor, norms = qr.compress(columns, objective.eps)
            factor, norms = factor.astype(state.factor.dtype), norms.astype(state.factor.dtype)
            return FactorState(factor, jnp.maximum(norms[:-1], self.fade * state.sensitivity))

        return flow.cond(trial.accepted, refreshed, lambda: state)

    def products(self, step: Step, trial: Trial) -> Array:
        _, passes = _objective_of(trial.new, self).cheapest_mode(vectors.size(trial.s))
        return vectors.one_if(trial.accepted) * passes

    def quadratic(self, state: FactorState, at: Iterate) -> Quadratic:
        def factor() -> Array:
            if at.free is None:
                return state.factor
            kept = jnp.append(vectors.flatten(at.free).astype(bool), True)
            eps = float(jnp.finfo(state.factor.dtype).eps)
            return qr.compress(jnp.where(kept[:, None], state.factor, 0), eps)[0]

        def operator() -> Callable[[Vector], Vector]:
            def product(v: Vector) -> Vector:
                image = matmul(state.factor[:-1], matmul(vectors.flatten(v), state.factor[:-1]))
                return vectors.masked(vectors.unflatten(image, v), at.free)

            return product

        units = vectors.unflatten(balanced(state.sensitivity, -1.0), at.x)
        return FactoredQuadratic(at, operator=operator, units=units, factor=factor)


@part
class GaussNewtonRows:
    """The Jacobian, formed for each step and not kept, in a region that is a ball.

    That shape suits the weights of a network, where small columns are no reason for long steps.

    Attributes:
        max_entries: The largest Jacobian to accept.
    """

    max_entries: int = static(2**28)
    supports_bounds: ClassVar[bool] = True

    def validate(self) -> None:
        check_count(self, 1, "max_entries")

    def init(self, x: Vector) -> Array:
        """The state is the last step's λ, from which the next search begins."""
        return jnp.zeros((), vectors.dtype(x))

    def update(self, state: Array, trial: Trial) -> Array:
        # From (B + λI)d = −g, λ‖d‖² = −gᵀd − dᵀBd.
        damping = vectors.quotient(2 * trial.predicted + trial.slope, trial.length**2)
        return jnp.where(trial.length > 0, jnp.where(damping > 0, damping, 0), state)

    def products(self, step: Step, trial: Trial) -> Array:
        _, passes = _objective_of(trial.new, self).cheapest_mode(vectors.size(trial.s))
        return vectors.one_if(step.length != 0) * passes

    def quadratic(self, state: Array, at: Iterate) -> Quadratic:
        def jacobian() -> tuple[Array, Array]:
            objective = _objective_of(at, self)
            _check_size(self, objective.count, vectors.size(at.x))
            r, columns = objective.jacobian(at.params)
            rows = columns.T.astype(state.dtype)
            kept = jnp.isfinite(rows)
            if at.free is not None:
                kept &= vectors.flatten(at.free).astype(bool)[None, :]
            roots = jnp.sqrt(objective.loss.weight(r, objective.scale)).astype(state.dtype)
            return roots * r.astype(state.dtype), roots[:, None] * jnp.where(kept, rows, 0)

        operator = functools.partial(_operator, at, self)
        return JacobianQuadratic(at, operator=operator, jacobian=jacobian, damping=state)


@part
class GaussNewtonProducts(HessianProducts):
    """Products with J and Jᵀ, in memory proportional to the variables and residuals.

    Attributes:
        preconditioner: (x, v, *args) -> M⁻¹v, for a positive definite M near JᵀJ; v and the result
            are pytrees like x. Without one, a diagonal M is learnt from the steps taken.
    """

    exact: ClassVar[bool] = False

    def quadratic(self, state: ProductState, at: Iterate) -> Quadratic:
        operator = functools.partial(_operator, at, self)
        return dataclasses.replace(super().quadratic(state, at), operator=operator)


def _operator(at: Iterate, model: object) -> Callable[[Vector], Vector]:
    product = _objective_of(at, model).gauss_newton_operator(at.params)
    return lambda v: vectors.masked(product(v), at.free)


def _check_size(model: GaussNewton | GaussNewtonRows, rows: int, columns: int) -> None:
    if rows * columns > model.max_entries:
        name = type(model).__name__
        raise ValueError(
            f"{name} holds dense matrices, and one of {rows:,} × {columns:,} passes its "
            f"limit of {model.max_entries:,} entries. Use method='gauss-newton-cg', or raise "
            f"{name}(max_entries=...)."
        )


def _objective_of(at: Iterate, model: object) -> ResidualObjective:
    if not isinstance(at.objective, ResidualObjective):
        raise TypeError(
            f"{type(model).__name__} needs residuals, and was given a scalar objective. "
            "Pass a function that returns them to jaxtr.least_squares or jaxtr.sum_of_squares. "
            "With constraints, whose penalties are no squares, use method='auto'."
        )
    return at.objective
