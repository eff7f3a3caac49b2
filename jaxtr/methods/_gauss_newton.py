"""The methods for least squares. Their constants are tuned on benchmarks, and may change."""

from collections.abc import Callable
from typing import Any

from jaxtr import parts
from jaxtr.algebra import layout, vectors
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.stages import in_stages
from jaxtr.parts.handover import Misjudging

_DENSE_VARIABLES = 200
_DENSE_ENTRIES = 2**25


def _finished_by_newton(gauss_newton: Any, newton: Any, eta: Scalar) -> TrustRegion:
    """Two stages that take turns, each given as a model and a subproblem."""
    # A bolder radius throws more far starts into another basin.
    radius = parts.ScaleFree(initial=1.0, grow=2.0, good=0.9, poor=0.1, shrink=0.8)
    acceptance = parts.RatioTest(max_rise=3.0)
    model, step = gauss_newton
    first = TrustRegion(model, step, parts.Smoothed(eta), radius, acceptance, patience=8)
    return in_stages(first, newton, handover=Misjudging(), take_turns=True)


def gauss_newton(*, eta: Scalar = 0.0) -> TrustRegion:
    """Levenberg-Marquardt steps from a QR factorisation of the dense Jacobian.

    The true Hessian takes over if large residuals slow it down, and checks for a saddle point.
    `eta` weights the past in the smoothed reference. The default, 0, is monotone: that takes a few
    more steps, but from a poor start it finds the intended fit more often.
    """
    newton = parts.DenseHessian(), parts.Exact(tolerance=0.2, defer_below=0.01)
    return _finished_by_newton((parts.GaussNewton(), parts.LevenbergMarquardt()), newton, eta)


def gauss_newton_cg(
    *, eta: Scalar = 0.0, preconditioner: Callable[..., Any] | None = None
) -> TrustRegion:
    """As `gauss_newton`, but by conjugate gradients on products with J and Jᵀ: no matrix is held.

    `preconditioner(x, v, *args)` returns M⁻¹v for a positive definite M near JᵀJ.
    """
    solver = parts.Steihaug(tolerance=0.1, max_iterations=10_000, sweeps=3)
    first, second = parts.GaussNewtonProducts(preconditioner), parts.HessianProducts(preconditioner)
    return _finished_by_newton((first, solver), (second, solver), eta)


def for_residuals(objective: ResidualObjective, x: layout.PyTree) -> TrustRegion | None:
    """The dense method while J is small, else the matrix-free one if JAX can form its products."""
    n = vectors.size(layout.to_vector(x))
    if n <= _DENSE_VARIABLES and n * objective.count <= _DENSE_ENTRIES:
        return gauss_newton()
    return gauss_newton_cg() if objective.has_forward_mode() else None
