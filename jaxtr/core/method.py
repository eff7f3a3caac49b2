"""A method is data: a combination of parts."""

import inspect
from typing import Any

from jax import Array

from jaxtr.core.part import part, static
from jaxtr.core.protocols import (
    Acceptance,
    Iterate,
    Model,
    RadiusRule,
    Reference,
    Subproblem,
    ability,
)
from jaxtr.core.ratio_test import RatioTest

_VERBS = {
    "model": ("init", "update", "quadratic"),
    "subproblem": ("solve",),
    "reference": ("init", "update"),
    "radius": ("init", "update"),
    "acceptance": ("init", "propose", "judge"),
}


@part
class TrustRegion:
    """A trust-region method, assembled from the parts in `jaxtr.parts` or from your own.

    Float hyperparameters are pytree leaves: changing one does not recompile, and `jax.vmap`
    can sweep it.

    Attributes:
        model: Keeps the curvature B.
        subproblem: Finds a step within the radius.
        reference: The value that a trial must beat.
        radius: Chooses the radius.
        acceptance: Decides on each trial.
        padded_ratio: Guard the ratio against rounding by adding 10·eps·max(1, |f|) above and
            below. Otherwise a decrease that rounding hides is taken from the gradients, which
            does not depend on the units of f.
        reference_on_rejection: Advance the reference after rejected trials too.
        patience: Trials without progress that a short run sits through before it gives up.
    """

    model: Model
    subproblem: Subproblem
    reference: Reference
    radius: RadiusRule
    acceptance: Acceptance = RatioTest()
    padded_ratio: bool = static(False)
    reference_on_rejection: bool = static(False)
    patience: int = static(30)

    def validate(self) -> None:
        """Raise if a part is of the wrong kind or a hyperparameter is out of range."""
        for role, verbs in _VERBS.items():
            piece = getattr(self, role)
            if isinstance(piece, type) or not all(hasattr(piece, verb) for verb in verbs):
                raise TypeError(
                    f"TrustRegion's {role} must be an object with the methods {', '.join(verbs)}, "
                    f"got {piece!r}. See jaxtr.parts."
                )
            getattr(piece, "validate", lambda: None)()
        if not isinstance(self.patience, int) or self.patience < 1:
            raise ValueError(f"TrustRegion needs an integer patience >= 1, got {self.patience!r}.")


def is_exact(method: TrustRegion) -> bool:
    return ability(method.model, "exact")


def declares(function: Any, keyword: str) -> bool:
    """Whether a part's method takes one of the optional keywords that its Protocol names."""
    return keyword in inspect.signature(function).parameters


def advance_reference(reference: Any, state: Any, value: Array, grad_norm: Array | None) -> Any:
    if declares(reference.update, "grad_norm"):
        return reference.update(state, value, grad_norm=grad_norm)
    return reference.update(state, value)


def start_parts(method: TrustRegion, model: Any, at: Iterate) -> tuple[Any, ...]:
    """The first radius, and the first states of the radius rule, reference and acceptance rule."""
    radius, rule = method.radius.init(method.model.quadratic(model, at))
    return radius, rule, method.reference.init(at.value), method.acceptance.init(at)
