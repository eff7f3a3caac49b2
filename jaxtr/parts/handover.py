"""L-BFGS first, Newton-CG later: the two parts behind `auto` on larger problems.

L-BFGS gets further for its cost on most problems. Newton-CG finishes the ill-conditioned ones that
L-BFGS cannot, and can tell a minimiser from a saddle point.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.core.part import part, static
from jaxtr.core.protocols import Iterate, Quadratic, Step, Subproblem, Trial
from jaxtr.parts.models.hessian_products import next_forcing, true_quadratic
from jaxtr.parts.models.scaled_lbfgs import InversePairs, ScaledLBFGS
from jaxtr.parts.models.units import balanced
from jaxtr.parts.subproblems.scaled_newton import ScaledNewton


class HandoverState(NamedTuple):
    pairs: InversePairs
    forcing: Array
    evaluations: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class _BothQuadratics(Quadratic):
    late: Array
    exact: Callable[[], Quadratic]


@part
class HandoverModel:
    """Keeps the L-BFGS pairs, whose diagonal also preconditions the Hessian-vector products."""

    after: int = static(1000)
    exact: ClassVar[bool] = True
    supports_bounds: ClassVar[bool] = True

    def init(self, x: Vector) -> HandoverState:
        one = jnp.ones((), vectors.dtype(x))
        return HandoverState(ScaledLBFGS().init(x), one, jnp.zeros((), jnp.int32))

    def update(self, state: HandoverState, trial: Trial) -> HandoverState:
        pairs = ScaledLBFGS().update(state.pairs, trial)
        evaluations = jnp.where(trial.first, 0, state.evaluations + 1)
        return HandoverState(pairs, next_forcing(state.forcing, trial), evaluations)

    def products(self, step: Step, trial: Trial) -> Array | int:
        return step.products

    def quadratic(self, state: HandoverState, at: Iterate) -> Quadratic:
        def exact() -> Quadratic:
            # A long run of L-BFGS leaves noise in the diagonal, which would slow CG down.
            units = balanced(state.pairs.diagonal.compliance, 0.5, doubt=30)
            return true_quadratic(at, state.forcing, units=units)

        return _BothQuadratics(
            at,
            newton=ScaledLBFGS().quadratic(state.pairs, at).newton,
            late=state.evaluations >= self.after,
            exact=exact,
        )


@part
class HandoverStep:
    """The L-BFGS step until the model hands over; the other solver's then, and for an escape."""

    second: Subproblem

    def solve(self, quadratic: Quadratic, radius: Array, escape: Array | bool = False) -> Step:
        assert isinstance(quadratic, _BothQuadratics)
        return lax.cond(
            quadratic.late | escape,
            # Under vmap both branches run, and a zero radius makes this one cheap.
            lambda: self.second.solve(
                quadratic.exact(), jnp.where(quadratic.late | escape, radius, 0), escape
            ),
            lambda: ScaledNewton().solve(quadratic, radius)._replace(products=jnp.int32(0)),
        )
