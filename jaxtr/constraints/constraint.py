"""What the user writes, and what a constrained objective returns beside its value."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxtr.algebra.layout import PyTree
from jaxtr.core.objective import Objective


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """lower ≤ `fun(x, *args)` ≤ upper, entry by entry. Equal sides make an equality.

    Attributes:
        fun: A JAX function with the objective's arguments. It returns an array or any pytree.
        lower, upper: Each a number, a pytree like the output of `fun`, or None for no limit.

    Examples:
        >>> import jaxtr
        >>> on_a_line = jaxtr.Constraint(lambda x: x.sum(), 1, 1)
        >>> result = jaxtr.minimize(lambda x: x @ x, [0.0, 3.0], constraints=on_a_line)
        >>> [round(entry, 3) for entry in result.x.tolist()], round(float(result.multipliers), 3)
        ([0.5, 0.5], 1.0)
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: PyTree = None
    upper: PyTree = None


class Readings(NamedTuple):
    """The auxiliary output of a constrained problem. So its sides are inputs like any others."""

    own: PyTree  # The user's auxiliary output.
    values: PyTree  # Shaped like `constraints` and their outputs.
    lower: Array  # These two are flat.
    upper: Array


def is_constrained(objective: Objective) -> bool:
    return isinstance(objective.output()[1], Readings)
