"""FTRB, and reconstructions of the three methods that its paper compares it with."""

import dataclasses

from jaxtr import parts
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.methods._published import published


def ftrb(*, eta0: Scalar = 0.15, window: int = 10) -> TrustRegion:
    """FTRB: memoryless BFGS steps, a gradient filter, Barzilai-Borwein points and a line search.

        Z_k = (1 + ω_k)(f_k + η_k(f_l − f_k)),    Δ_k = min(ϖ_k‖g_k‖ / ‖B_k‖, 100),

    where f_l is the largest of the last `window` + 1 values; `parts.FilterSearch` has the steps.

    Departures from the printed text: it never states the filter's rule, so ours is a
    reconstruction, and all constants but μ, μ1, μ2 and ϖ_0 are our choice. The trust-region step
    gives the first tentative point and Barzilai-Borwein steps −αg the others. The BFGS term is
    divided by dᵀBd, not dᵀd. A second formula for y* covers the case where the printed one has no
    positive curvature. A tentative point that already meets the stop test must still pass the
    filter or the decrease test. Comparisons of values are padded against rounding.

    References:
        Saeidian and Arzani, on an adaptive nonmonotone trust-region method with a filter. The copy
        that we worked from has no title or year.
    """
    reference = parts.Relaxed(parts.Convex(parts.Averaging(eta0), window))
    model, radius = parts.MemorylessBFGS(), parts.GradientOverCurvature()
    return published(model, parts.Steihaug(), reference, radius, parts.FilterSearch())


def ainart(*, eta0: Scalar = 0.15, window: int = 10) -> TrustRegion:
    """A reconstruction of AINART (Xue, Liu and Liu, 2019), made without that paper.

    Memoryless BFGS, the convex reference and Kamandi's radius. It is not the authors' algorithm.
    """
    model, reference = parts.MemorylessBFGS(), parts.Convex(parts.Averaging(eta0), window)
    return published(model, parts.Steihaug(), reference, parts.Kamandi(), parts.RatioTest(0.1))


def fatra(*, eta0: Scalar = 0.15, window: int = 10) -> TrustRegion:
    """A reconstruction of FATRA (Saeidian and Peyghami), made without that paper.

    A scalar model, the convex reference and the radius ϖ‖g‖/γ. It is not the authors' algorithm.
    """
    model = parts.ScalarCurvature(from_values=True)
    reference = parts.Convex(parts.Averaging(eta0), window)
    radius = parts.GradientOverCurvature(factor=0.25, shrink=0.5, grow=4.0, max_factor=256.0)
    return published(model, parts.ScaledNewton(), reference, radius, parts.RatioTest(0.1))


def trfbb(*, eta0: Scalar = 0.15, window: int = 10) -> TrustRegion:
    """A reconstruction of TRFBB from its name alone: `ftrb` with a Barzilai-Borwein scalar model.

    We could not identify its source. It is not the authors' algorithm.
    """
    method = ftrb(eta0=eta0, window=window)
    return dataclasses.replace(
        method, model=parts.ScalarCurvature(), subproblem=parts.ScaledNewton()
    )
