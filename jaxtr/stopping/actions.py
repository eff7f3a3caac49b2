"""What a verdict can decide."""

from typing import Any, NamedTuple

from jaxtr.algebra.namespaces import Namespace
from jaxtr.stopping.records import Review

# The first that applies is taken.
(
    UNFINISHED,  # The evaluations ran out.
    MAGNIFY,  # Start again with the residuals rescaled.
    GO_BACK,  # Start again from the best point.
    LEAVE_SADDLE,  # Start again from a little way along negative curvature.
    MOVE,  # Start again from a lower point.
    EXPLORE,  # Start again from farther ahead, to see whether the run comes back.
    ASK_HESSIAN,  # x is stationary. Let the exact subproblem look for a way down.
    HAND_ON,  # Where one stage's model gets no further, the next stage's may.
    END,
    RETRY,  # Give a stuck run its patience again, after what `TEACH` does.
    TEACH,  # Let the model learn from the probe that failed.
    SHAKE,  # Rounding keeps steps from moving x, so move it a few ulps: the next round differently.
    GO_ON,
) = range(13)


class Verdict(NamedTuple):
    action: Any
    possible: frozenset[int]  # The actions that this test and method can take at all.
    status: Any  # If it is `END`.
    target: Any
    noise: Any  # In f.
    review: Review
    evaluations: Any


def choose(xp: Namespace, conditions: dict[int, Any]) -> tuple[Any, frozenset[int]]:
    """The first action whose condition holds, and those that could. `False` rules one out."""
    cases = [(holds, action) for action, holds in sorted(conditions.items()) if holds is not False]
    action = xp.once(xp.first(*cases, otherwise=GO_ON))
    return action, frozenset([GO_ON, *(each for _, each in cases)])
