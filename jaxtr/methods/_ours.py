"""jaxtr's own methods. Their constants are tuned on benchmarks, and may change."""

from collections.abc import Callable
from typing import Any

from jaxtr import parts
from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.core.objective import Objective
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.stages import in_stages
from jaxtr.methods._gauss_newton import for_residuals
from jaxtr.parts.handover import LongRun

_DENSE_UP_TO = 30
_CONJUGATE_GRADIENTS = parts.Steihaug(tolerance=0.1, max_iterations=20_000, sweeps=3)


def _scale_free(
    model: parts.Model, subproblem: parts.Subproblem, eta: Scalar, patience: int
) -> TrustRegion:
    reference, acceptance = parts.Smoothed(eta), parts.RatioTest(max_rise=3.0)
    return TrustRegion(
        model, subproblem, reference, parts.ScaleFree(), acceptance, patience=patience
    )


def newton(*, eta: Scalar = 0.6) -> TrustRegion:
    """The dense exact Hessian and the exact subproblem. It leaves saddle points.

    For up to a few hundred variables. `eta` weights the past in the smoothed reference; 0 is
    monotone.
    """
    # A rejection costs no Hessian, so this method can afford to be bold.
    return TrustRegion(
        parts.DenseHessian(),
        parts.Exact(tolerance=0.2, defer_below=0.01),
        parts.Smoothed(eta),
        parts.ScaleFree(grow=5.0, good=0.25, poor=-1.0, shrink=0.5),
        parts.RatioTest(max_rise=30.0),
        patience=8,
    )


def newton_cg(
    *, eta: Scalar = 0.5, preconditioner: Callable[..., Any] | None = None
) -> TrustRegion:
    """Hessian-vector products and Steihaug-Toint steps, in O(n) memory.

    Before it reports success, it looks for negative curvature and leaves along any that it finds.
    `preconditioner(x, v, *args)` returns M⁻¹v for a positive definite M near the Hessian.
    """
    return _scale_free(
        parts.HessianProducts(preconditioner), _CONJUGATE_GRADIENTS, eta, patience=30
    )


def lbfgs(*, memory: int = 10, eta: Scalar = 0.85) -> TrustRegion:
    """Limited-memory BFGS with `memory` pairs, in O(memory·n) space. It needs gradients only."""
    return _scale_free(parts.ScaledLBFGS(memory), parts.ScaledNewton(), eta, patience=30)


@parts.part
class Auto:
    """A choice of method that waits until the problem is known."""

    def validate(self) -> None:
        pass

    def choose(self, objective: Objective, x: layout.PyTree) -> TrustRegion:
        if isinstance(objective, ResidualObjective) and (method := for_residuals(objective, x)):
            return method
        if objective.second_order() is None:
            return lbfgs()
        if vectors.size(layout.to_vector(x)) <= _DENSE_UP_TO:
            return newton()
        return in_stages(
            lbfgs(), (parts.HessianProducts(), _CONJUGATE_GRADIENTS), handover=LongRun()
        )


def auto() -> Auto:
    """The default: a choice made from the size of x0 and the derivatives that `fun` supports.

    Up to 30 variables it is `newton`. Beyond, it takes `lbfgs` steps, changes to `newton_cg` if
    1,000 of them were not enough, and uses the latter's check for negative curvature. Where JAX
    cannot form second derivatives, it is `lbfgs`. For residuals it is a Gauss-Newton method.
    """
    return Auto()
