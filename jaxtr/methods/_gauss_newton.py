"""The methods for least squares. Their constants are tuned on benchmarks, and may change."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxtr import parts
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.core.objective import Objective
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.stepping.stages import Staged, in_stages
from jaxtr.methods._ours import newton, newton_banded, newton_cg
from jaxtr.parts.handover import Crawling, Misjudging
from jaxtr.parts.models.gauss_newton import FactorState
from jaxtr.parts.models.hessian_products import ProductState

_DENSE_VARIABLES = 200
_DENSE_ENTRIES = 2**25
_ROW_ENTRIES = 2**26  # 0.5 GB in float64, of which a step holds about three copies.
# Quasi-Newton steps finish a small fit in about as many gradients as this. A Jacobian that takes
# more reverse passes, since there is no forward mode, cannot repay them.
_FREE_PASSES, _PASSES_PER_VARIABLE = 50, 10
_LONG_STALL, _SHORT_TURN = 1000, 10  # Trials.
_BY_QR = (parts.GaussNewton, parts.LevenbergMarquardt)
# A bolder radius throws more far starts into another basin.
_RADIUS = parts.ScaleFree(initial=0.1, grow=2.0, good=0.9)
# A damped first step bends a graph where the full one turns it whole, and that takes long to undo.
# Many local fits share one ratio, which then seldom gets as near to 1 as a single fit's does.
_SPARSE_RADIUS = parts.ScaleFree(initial=1.0, grow=2.0, good=0.6)
# In place of a model, for `init`. Its small fits are always dense, so that stored ones fit them.
NEW_STATE = object()


def _finished_by(
    second: TrustRegion, eta: Scalar, first: Scalar | None, rule: Any = _RADIUS, **own: Any
) -> TrustRegion:
    """A Gauss-Newton model, which takes turns with the true Hessian where it mispredicts."""
    radius = dataclasses.replace(rule, first=first)
    acceptance = parts.RatioTest(max_rise=3.0)
    shared = (parts.Smoothed(eta), radius, acceptance)
    second = TrustRegion(second.model, second.subproblem, *shared, patience=8)
    return in_stages(dataclasses.replace(second, **own), second, until=(Misjudging(), Misjudging()))


def gauss_newton(*, eta: Scalar = 0.0, initial_radius: Scalar | None = None) -> TrustRegion:
    """Levenberg-Marquardt steps from a QR factorisation of the dense Jacobian.

    The true Hessian takes over if large residuals slow it down, or at a saddle point.
    `eta` weights the past in the smoothed reference. The default, 0, is monotone: that takes a few
    more steps, but from a poor start it finds the intended fit more often. `initial_radius` bounds
    the first step. For `per_row` residuals with a large or wide J, it solves the smaller of the
    normal equations, m × m or n × n.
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


def gauss_newton_sparse(*, eta: Scalar = 0.0, initial_radius: Scalar | None = None) -> TrustRegion:
    """As `gauss_newton`, but from a sparse factorisation: for graphs, meshes and global fits.

    The pattern of J is read from the residual's program and its index arrays, which must be
    concrete. SciPy factorises on the host, also under a transformation. Without a pattern this is
    `gauss_newton_cg`, preconditioned by the band of JᵀJ if it has one.
    """
    second = dataclasses.replace(newton_banded(), subproblem=parts.Sparse(refinements=25))
    model, step = parts.GaussNewtonProducts(), parts.Sparse()
    return _finished_by(second, eta, initial_radius, _SPARSE_RADIUS, model=model, subproblem=step)


def is_small(n: int, m: int) -> bool:
    """Whether a QR factorisation of the dense Jacobian is cheap."""
    return n <= _DENSE_VARIABLES and n * m <= _DENSE_ENTRIES


def for_residuals(
    objective: ResidualObjective, n: int, model: Any
) -> Callable[..., TrustRegion] | None:
    """The preset that costs least, or None if gradients alone do. `model` is a run's state."""
    m = objective.count
    if isinstance(model, FactorState) or (model is NEW_STATE and is_small(n, m)):
        return gauss_newton
    if is_small(n, m):
        passes = objective.cheapest_mode(n)[1]
        return gauss_newton if passes <= _FREE_PASSES + _PASSES_PER_VARIABLE * n else None
    # Until it ends, a run may come back under `jit`, where it has no pattern.
    is_sparse = objective.pattern is not None or isinstance(model, ProductState)
    if objective.rows and n * m <= _ROW_ENTRIES and (isinstance(model, Array) or not is_sparse):
        return gauss_newton
    return gauss_newton_sparse if objective.has_forward_mode() else None


def suited(method: TrustRegion, objective: Objective, n: int) -> TrustRegion:
    """`gauss_newton` turns to the normal equations for rows, unless J is small and tall."""
    is_by_qr = (type(method.model), type(method.subproblem)) == _BY_QR
    if not (is_by_qr and isinstance(objective, ResidualObjective) and objective.rows):
        return method
    if n <= objective.count and is_small(n, objective.count):
        return method
    model: Any = method.model
    own: Any = {"model": parts.GaussNewtonRows(model.max_entries)}
    own["subproblem"] = parts.NormalEquations()
    if isinstance(method, Staged):
        # A network's model mispredicts all along, and the Hessian's does no better. So that stage
        # is kept for saddle points and long stalls, and its turns are short.
        second = dataclasses.replace(
            method.later[0], model=parts.HessianProducts(), subproblem=parts.Steihaug()
        )
        own |= {"later": (second,), "until": (Crawling(_LONG_STALL), Crawling(_SHORT_TURN))}
    return dataclasses.replace(method, **own)
