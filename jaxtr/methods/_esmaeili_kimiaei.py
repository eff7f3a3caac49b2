"""ATRN and the two methods that its paper compares it with. All are monotone in f."""

from jaxtr import parts
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion
from jaxtr.methods._published import published


def _with_radius(radius: parts.RadiusRule, memory: int, threshold: float = 1e-5) -> TrustRegion:
    model, acceptance = parts.LBFGS(memory), parts.RatioTest(threshold)
    return published(model, parts.Steihaug(), parts.Monotone(), radius, acceptance)


def atrn(*, memory: int = 5, eta0: Scalar = 0.95, window: int = 10) -> TrustRegion:
    """ATRN: L-BFGS and Steihaug steps, with a radius that remembers recent gradient norms.

        G_k = η_k·g_l + (1 − η_k)‖g_k‖,

    where g_l is the largest of the last `window` + 1 norms and η follows `parts.Averaging`; see
    `parts.GradientMemory` for the radius. eta0=0.95 is the paper's ATRN-1 and 0.85 its ATRN-2.

    Departures from the printed text: Δ_0 = ‖g_0‖ and B_0 = I, which it leaves open; a rejection
    gives ‖d‖/4, as in its experiments, not Δ/4; the step from x_k uses G_k, as in its formula, not
    the G_{k+1} of its algorithm box; the ratio is padded against rounding.

    References:
        Esmaeili and Kimiaei (2014). An improved adaptive trust-region method for unconstrained
        optimization.
    """
    return _with_radius(parts.GradientMemory(parts.Averaging(eta0), window), memory)


def ttr(*, memory: int = 5) -> TrustRegion:
    """TTR: the traditional trust-region method, as Esmaeili and Kimiaei (2014) ran it."""
    return _with_radius(parts.StepFourBand(), memory)


def atrs(*, memory: int = 5) -> TrustRegion:
    """ATRS: the radius 0.75^p·‖B⁻¹g‖ after p rejections, from Shi and Guo (2008)."""
    return _with_radius(parts.ShiGuo("newton"), memory, threshold=0.1)
