"""The user's choice of stop test, and what follows from it for a given run."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.method import TrustRegion, is_exact
from jaxtr.core.objective import Objective
from jaxtr.core.part import part, static
from jaxtr.core.protocols import ability
from jaxtr.core.residuals import ResidualObjective
from jaxtr.core.state import State
from jaxtr.core.stepping.box import Box

# Steps below this share of x count as none: a thousand ulps in float64, and eight in float32.
_ACCURACY_64, _ACCURACY_32 = 1e-12, 1e-6
_SLOWEST_RATE = 100  # With `xtol`: how many such steps the distance to the minimiser may hold.
# `gtol` or `stop` may lie within the gradient's rounding error, and then takes a few tries to meet.
_PATIENCE_FOR_A_TOLERANCE = 60


def is_float64(eps: float) -> bool:
    return eps <= float(jnp.finfo(jnp.float64).eps)


@part
class Stopping:
    """With no field set, the default test."""

    gtol: Scalar | None = None
    stop: Callable[[State], Array] | None = static(None)
    xtol: Scalar | None = None
    ftol: Scalar | None = None


@part
class Criteria:
    """All that the verdict knows of the problem and the method."""

    xtol: Scalar | None
    ftol: Scalar | None
    box: Box | None
    block_eps: tuple[float, ...] = static()  # The precision of each block of variables, or of f.
    value_eps: float = static()
    is_default: bool = static()  # Stationarity is shown by probes.
    has_last_word: bool = static()  # `stop` is given, and its success is not questioned.
    is_ours: bool = static()  # A paper's method is left as published.
    has_rough_units: bool = static()
    magnifies: bool = static()
    patience: tuple[int, ...] = static()  # This and the next have an entry for each stage.
    is_exact: tuple[bool, ...] = static()

    @staticmethod
    def of(
        test: Stopping, objective: Objective, x: Any, stages: list[TrustRegion], box: Box | None
    ) -> "Criteria":
        own_eps = (float(jnp.finfo(leaf.dtype).eps) for leaf in layout.variables(x))
        has_tolerance = test.gtol is not None or test.stop is not None
        is_default = test.xtol is not None or not has_tolerance
        least_patience = 1 if is_default else _PATIENCE_FOR_A_TOLERANCE
        return Criteria(
            test.xtol,
            test.ftol,
            box,
            block_eps=tuple(max(each, objective.eps) for each in own_eps),
            value_eps=objective.eps,
            is_default=is_default,
            has_last_word=test.stop is not None,
            is_ours=not stages[0].padded_ratio,
            has_rough_units=ability(stages[0].model, "has_rough_units"),
            magnifies=isinstance(objective, ResidualObjective) and not has_tolerance,
            patience=tuple(max(each.patience, least_patience) for each in stages),
            is_exact=tuple(map(is_exact, stages)),
        )

    @property
    def eps(self) -> float:
        return max(self.block_eps)

    @property
    def is_staged(self) -> bool:
        return len(self.patience) > 1

    @property
    def seeks_saddles(self) -> bool:
        return (self.is_staged or self.is_exact[0]) and not self.has_last_word

    def accuracies(self, maximum: Callable[[Any, Any], Any]) -> tuple[Any, ...]:
        """For each block, the share of x below which a step is negligible."""
        usual = (_ACCURACY_64 if is_float64(eps) else _ACCURACY_32 for eps in self.block_eps)
        finest = [max(each, 2 * eps) for each, eps in zip(usual, self.block_eps, strict=True)]
        if self.xtol is None:
            return tuple(finest)
        return tuple(maximum(each, self.xtol / _SLOWEST_RATE) for each in finest)
