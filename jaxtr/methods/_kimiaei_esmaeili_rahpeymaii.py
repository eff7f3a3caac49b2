"""NMTRN and the two methods that its paper compares it with."""

from jaxtr import parts
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.methods._published import published


def _with_reference(reference: parts.Reference, memory: int) -> TrustRegion:
    model, radius = parts.LBFGS(memory), parts.CappedFourBand()
    return published(model, parts.Steihaug(), reference, radius, parts.RatioTest(1e-5))


def nmtrn(*, memory: int = 5, eta0: Scalar = 0.2, window: int = 10) -> TrustRegion:
    """NMTRN: L-BFGS and Steihaug steps, judged against an extended nonmonotone reference.

        R̂_k = f_k + η_k·|f_l / f_k|·(f_l − f_k),

    where f_l is the largest of the last `window` + 1 values and η follows `parts.Switch`. The
    radius never exceeds 10, so a distant minimiser is slow to reach.

    Departures from the printed text: R̂ is capped at f_0, as it is unbounded when f_k tends to zero;
    the window and η advance on accepted steps only; λ comes from the newest pair; the ratio is
    padded against rounding.

    References:
        Kimiaei, Esmaeili and Rahpeymaii (2021). A trust-region method using extended nonmonotone
        technique for unconstrained optimization.
    """
    return _with_reference(parts.Extended(parts.Switch(eta0), window), memory)


def nmtra(*, memory: int = 5, eta0: Scalar = 0.2, window: int = 10) -> TrustRegion:
    """NMTRA: `nmtrn` with R_k = f_k + η_k(f_l − f_k), from Ahookhosh and Amini (2012)."""
    return _with_reference(parts.Convex(parts.Switch(eta0), window), memory)


def nmtrz(*, memory: int = 5, eta0: Scalar = 0.2) -> TrustRegion:
    """NMTRZ: `nmtrn` with a weighted average of all past values as the reference.

    The paper credits the rule to Zhang et al. without a formula; we take Zhang and Hager's (2004).
    """
    return _with_reference(parts.Average(parts.Switch(eta0)), memory)
