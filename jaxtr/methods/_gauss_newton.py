"""The methods for least squares. Their constants are tuned on benchmarks, and may change."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtr import parts
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.stepping.stages import in_stages
from jaxtr.methods._ours import newton, newton_banded, newton_cg
from jaxtr.parts.handover import Misjudging

_DENSE_VARIABLES = 200
_DENSE_ENTRIES = 2**25


def _finished_by(second: TrustRegion, eta: Scalar, first: Scalar | None, **own: Any) -> TrustRegion:
    """A Gauss-Newton model, which takes turns with the true Hessian where it mispredicts."""
    # A bolder radius throws more far starts into another basin.
    radius = parts.ScaleFree(initial=0.1, grow=2.0, good=0.9, first=first)
    acceptance = parts.RatioTest(max_rise=3.0)
    shared = (parts.Smoothed(eta), radius, acceptance)
    second = TrustRegion(second.model, second.subproblem, *shared, patience=8)
    return in_stages(dataclasses.replace(second, **own), second, until=(Misjudging(), Misjudging()))


def gauss_newton(*, eta: Scalar = 0.0, initial_radius: Scalar | None = None) -> TrustRegion:
    """Levenberg-Marquardt steps from a QR factorisation of the dense Jacobian.

    The true Hessian takes over if large residuals slow it down, or at a saddle point.
    `eta` weights the past in the smoothed reference. The default, 0, is monotone: that takes a few
    more steps, but from a poor start it finds the intended fit more often. `initial_radius` bounds
    the first step.
    """
    model, step = parts.GaussNewton(), parts.LevenbergMarquardt()
    return _finished_by(newton(), eta, initial_radius, model=model, subproblem=step)


def gauss_newton_cg(
    *,
    eta: Scalar = 0.0,
    preconditioner: Callable[..., Any] | None = None,
    initial_radius: Scalar | None = None,
) -> TrustRegion:
    """As `gauss_newton`, but by conjugate gradients on products with J and Jᵀ: no matrix is held.

    `preconditioner(x, v, *args)` returns M⁻¹v for a positive definite M near JᵀJ.
    """
    second = newton_cg(preconditioner=preconditioner)
    return _finished_by(
        second, eta, initial_radius, model=parts.GaussNewtonProducts(preconditioner)
    )


def _gauss_newton_banded(*, initial_radius: Scalar | None) -> TrustRegion:
    """`gauss_newton_cg`, preconditioned by the band of JᵀJ if it has one."""
    return _finished_by(newton_banded(), 0.0, initial_radius, model=parts.GaussNewtonProducts())


def for_residuals(objective: ResidualObjective, n: int) -> Callable[..., TrustRegion] | None:
    """The dense preset while J is small, else one that takes products with J, if JAX can."""
    if n <= _DENSE_VARIABLES and n * objective.count <= _DENSE_ENTRIES:
        return gauss_newton
    return _gauss_newton_banded if objective.has_forward_mode() else None
