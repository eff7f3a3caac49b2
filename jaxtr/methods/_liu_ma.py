"""NNTR and the three methods that its paper compares it with."""

from jaxtr import parts
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.methods._published import published

_RADIUS, _RATIO_TEST = parts.TwoBand(), parts.RatioTest(0.25)


def _dense_bfgs(
    reference: parts.Reference,
    radius: parts.RadiusRule = _RADIUS,
    acceptance: parts.Acceptance = _RATIO_TEST,
) -> TrustRegion:
    model, subproblem = parts.DenseBFGS(), parts.ScaledNewton()
    return published(model, subproblem, reference, radius, acceptance, reference_on_rejection=True)


def nntr(*, eta: Scalar = 0.2, as_tabulated: bool = False) -> TrustRegion:
    """NNTR: dense BFGS and shortened Newton steps, judged against a smoothed reference.

        D_k = η·D_{k−1} + (1 − η)f_k.

    As printed, the radius becomes 1.25‖d‖ after an accepted trial and ‖d‖/4 after a rejected one.
    That is not the rule behind the paper's tables: `as_tabulated=True` gives min(1.25Δ, 2.5) and
    Δ/4, which reproduces their counts. The matrix is dense; for more than 5,000 variables, use
    `lbfgs`.

    Departures from the printed text: the BFGS term BssᵀB/sᵀBs is subtracted, not added; B_0 = I if
    f_0 = 0; the ratio is padded against rounding.

    References:
        Liu and Ma (2014). A new nonmonotone trust region algorithm for solving unconstrained
        optimization problems.
    """
    radius = parts.TwoBand(cap=2.5) if as_tabulated else parts.TwoBand(from_step=True)
    return _dense_bfgs(parts.Smoothed(eta), radius)


def utr() -> TrustRegion:
    """UTR: the monotone method of Liu and Ma's tables, with the radius 1.25Δ or Δ/4."""
    return _dense_bfgs(parts.Monotone())


def ntr(*, eta: Scalar = 0.2) -> TrustRegion:
    """NTR: `utr` with Zhang and Hager's average as the reference (Mo, Liu and Yan, 2007)."""
    return _dense_bfgs(parts.Average(eta))


def bls(*, eta: Scalar = 0.2) -> TrustRegion:
    """BLS: NNTR's ratio and UTR's radius, with an Armijo search along each rejected step.

    Liu and Ma (2014) give no parameters for it; these are our reading.
    """
    return _dense_bfgs(parts.Smoothed(eta), acceptance=parts.Backtracking(0.25))
