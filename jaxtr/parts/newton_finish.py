"""Gauss-Newton steps, and the true Hessian for the two things that they cannot do.

Where residuals stay large, or a robust loss discounts many, Gauss-Newton converges slowly. And its
curvature is never negative, so it cannot tell a saddle point from a minimiser.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Scalar, Vector
from jaxtr.core.part import part
from jaxtr.core.protocols import Iterate, Quadratic, Step, Subproblem, Trial
from jaxtr.parts.models.gauss_newton import GaussNewton, GaussNewtonProducts
from jaxtr.parts.models.hessian_products import true_quadratic

_STRIKES = 3


class FinishState(NamedTuple):
    gauss_newton: Any
    strikes: Array  # Trials that a model misjudged since f last fell fast.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _BothQuadratics(Quadratic):
    gauss_newton: Quadratic
    exact: Quadratic
    newtons_turn: Array


@part
class FinishModel:
    """A Gauss-Newton model, and a watch on how well it predicts.

    Attributes:
        slow: A relative decrease of f below which the residuals count as here to stay.
        misjudged: The relative error in a predicted decrease that counts against the model. Near
            the solution it equals the rate at which Gauss-Newton converges.
    """

    model: GaussNewton | GaussNewtonProducts
    slow: Scalar = 0.02
    misjudged: Scalar = 0.25
    exact: ClassVar[bool] = True
    supports_bounds: ClassVar[bool] = True

    def validate(self) -> None:
        self.model.validate()

    def init(self, x: Vector) -> FinishState:
        return FinishState(self.model.init(x), jnp.zeros((), jnp.int32))

    def update(self, state: FinishState, trial: Trial) -> FinishState:
        assert trial.new.objective is not None
        small, noise = self.slow * trial.old.value, trial.new.objective.eps * trial.old.value
        telling = (trial.predicted > noise) & (jnp.abs(trial.decrease) < small)
        wrong = jnp.abs(trial.decrease - trial.predicted) > self.misjudged * trial.predicted
        fast = trial.first | (trial.accepted & (trial.decrease > 10 * small))
        strikes = jnp.where(fast, 0, state.strikes + (telling & wrong))
        return FinishState(self.model.update(state.gauss_newton, trial), strikes)

    def products(self, step: Step, trial: Trial) -> Array | int:
        if isinstance(self.model, GaussNewton):
            return step.products + self.model.products(step, trial)
        return step.products

    def quadratic(self, state: FinishState, at: Iterate) -> Quadratic:
        inner = self.model.quadratic(state.gauss_newton, at)
        forcing = jnp.ones_like(at.grad_norm) if inner.forcing is None else inner.forcing
        return _BothQuadratics(
            at,
            operator=inner.operator,
            units=inner.units,
            forcing=inner.forcing,
            gauss_newton=inner,
            exact=true_quadratic(at, forcing, units=inner.units, precondition=inner.precondition),
            # In a curved valley Newton's model does no better, and then they take turns.
            newtons_turn=state.strikes // _STRIKES % 2 == 1,
        )


@part
class FinishStep:
    """The Gauss-Newton step while that model serves; Newton's after that, and for an escape."""

    gauss_newton: Subproblem
    newton: Subproblem

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        assert isinstance(quadratic, _BothQuadratics) and quadratic.at.objective is not None
        has_hessian = quadratic.at.objective.second_order() is not None
        second = (quadratic.newtons_turn & has_hessian) | escape
        step = self.gauss_newton.solve(quadratic.gauss_newton, jnp.where(second, 0, radius))
        step = step._replace(products=jnp.asarray(step.products, jnp.int32))
        if not has_hessian:
            return vectors.select(jnp.asarray(escape), vectors.zeros_like(step), step)

        def by_newton(carry: tuple[Array, Step]) -> tuple[Array, Step]:
            found = self.newton.solve(quadratic.exact, jnp.where(carry[0], radius, 0), escape)
            return jnp.zeros((), bool), found

        # Under vmap a `cond` always runs both branches; a loop runs only if some lane needs it.
        return lax.while_loop(lambda carry: carry[0], by_newton, (second & (radius > 0), step))[1]
