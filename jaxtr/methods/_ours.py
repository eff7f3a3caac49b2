"""jaxtr's own methods. Their constants are tuned on benchmarks, and may change."""

from collections.abc import Callable
from typing import Any

from jaxtr import parts
from jaxtr.core import layout, vectors
from jaxtr.core.method import TrustRegion
from jaxtr.core.objective import Objective
from jaxtr.core.vectors import Scalar

_DENSE_UP_TO = 100


def newton(*, eta: Scalar = 0.5) -> TrustRegion:
    """The dense exact Hessian and the exact subproblem. It leaves saddle points.

    For up to a few hundred variables. `eta` weights the past in the smoothed reference; 0 is
    monotone.
    """
    subproblem = parts.Exact(tolerance=0.1, defer_hard_case=True)
    return TrustRegion(parts.DenseHessian(), subproblem, parts.Smoothed(eta), parts.ScaleFree())


def newton_cg(
    *, eta: Scalar = 0.5, preconditioner: Callable[..., Any] | None = None
) -> TrustRegion:
    """Hessian-vector products and Steihaug-Toint steps, in O(n) memory.

    Before it reports success, it looks for negative curvature and leaves along any that it finds.
    `preconditioner(x, v, *args)` returns M⁻¹v for a positive definite M near the Hessian.
    """
    model = parts.HessianProducts(preconditioner)
    subproblem = parts.Steihaug(tolerance=0.1, max_iterations=10_000, sweeps=3)
    return TrustRegion(model, subproblem, parts.Smoothed(eta), parts.ScaleFree())


def lbfgs(*, memory: int = 10, eta: Scalar = 0.85) -> TrustRegion:
    """Limited-memory BFGS with `memory` pairs, in O(memory·n) space. It needs gradients only."""
    model = parts.ScaledLBFGS(memory)
    return TrustRegion(model, parts.ScaledNewton(), parts.Smoothed(eta), parts.ScaleFree())


@parts.part
class Auto:
    """A choice of method that waits until the problem is known."""

    def validate(self) -> None:
        pass

    def choose(self, objective: Objective, x: layout.PyTree) -> TrustRegion:
        if objective.second_order() is None:
            return lbfgs()
        return newton() if vectors.size(layout.to_vector(x)) <= _DENSE_UP_TO else newton_cg()


def auto() -> Auto:
    """`newton` for up to 100 variables, else `newton_cg`; `lbfgs` without second derivatives."""
    return Auto()
