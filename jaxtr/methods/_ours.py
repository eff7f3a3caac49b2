"""jaxtr's own methods. Their constants are tuned on benchmarks, and may change."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxtr import parts
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion

# A start is chosen for its basin, and a first step as long as x itself often leaves that.
_RADIUS = parts.ScaleFree(initial=0.1, grow=3.0)


def _careful(
    model: parts.Model, step: parts.Subproblem, eta: Scalar, first: Scalar | None
) -> TrustRegion:
    radius = dataclasses.replace(_RADIUS, first=first)
    return TrustRegion(model, step, parts.Smoothed(eta), radius, parts.RatioTest(max_rise=3.0))


def newton(*, eta: Scalar = 0.6, initial_radius: Scalar | None = None) -> TrustRegion:
    """The dense exact Hessian and the exact subproblem. It leaves saddle points.

    For up to a few hundred variables. `eta` weights the past in the smoothed reference; 0 is
    monotone. `initial_radius` bounds the first step, and is ‖x₀‖/10 by default.
    """
    # A rejection costs no Hessian, and steps that rise get round a curved valley far sooner.
    return TrustRegion(
        parts.DenseHessian(),
        parts.Exact(tolerance=0.2, defer_below=0.01),
        parts.Smoothed(eta),
        dataclasses.replace(_RADIUS, good=0.25, poor=-1.0, shrink=0.5, first=initial_radius),
        parts.RatioTest(max_rise=30.0),
        patience=8,
    )


def newton_cg(
    *,
    eta: Scalar = 0.5,
    preconditioner: Callable[..., Any] | None = None,
    initial_radius: Scalar | None = None,
) -> TrustRegion:
    """Hessian-vector products and Steihaug-Toint steps, in O(n) memory.

    Before it reports success, it looks for negative curvature and leaves along any that it finds.
    `preconditioner(x, v, *args)` returns M⁻¹v for a positive definite M near the Hessian.
    """
    step = parts.Steihaug(tolerance=0.1, max_iterations=20_000, sweeps=3)
    return _careful(parts.HessianProducts(preconditioner), step, eta, initial_radius)


def newton_banded(
    bandwidth: int | None = None, *, eta: Scalar = 0.5, initial_radius: Scalar | None = None
) -> TrustRegion:
    """Newton steps for a Hessian that is banded, or nearly so, in O(n·bandwidth) memory.

    For smoothers, state-space models, trajectories and splines, however stiff. `bandwidth` is the
    largest |i − j| of an entry that matters, with x flattened in row-major order; a wrong one costs
    time, never correctness. By default it is read from the objective, with the best order of the
    variables and any that are global. Where that shows no band, this is `newton_cg`.
    """
    return _careful(parts.HessianProducts(), parts.Banded(bandwidth), eta, initial_radius)


def lbfgs(
    *, memory: int = 10, eta: Scalar = 0.85, initial_radius: Scalar | None = None
) -> TrustRegion:
    """Limited-memory BFGS with `memory` pairs, in O(memory·n) space. It needs gradients only."""
    model = parts.ScaledLBFGS(memory)
    return _careful(model, parts.ScaledNewton(), eta, initial_radius)


def bfgs(*, eta: Scalar = 0.5, initial_radius: Scalar | None = None) -> TrustRegion:
    """Dense self-scaled BFGS, in O(n²) space and time for each step. It needs gradients only.

    For up to a few thousand variables that must be fitted very closely, as in a physics-informed
    network.
    """
    return _careful(parts.SelfScaledBFGS(), parts.ScaledNewton(), eta, initial_radius)
