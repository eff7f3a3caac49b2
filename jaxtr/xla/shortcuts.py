"""Branches that only save a little work, and so are taken on a CPU alone.

On an accelerator the host must wait for the device to learn which way a branch goes. That costs
more than a few passes over a vector, so there both ways are computed and one is selected.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.xla import flow

T = TypeVar("T")


def on_a_cpu(branching: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    """Two ways to compute one result."""
    return lax.platform_dependent(cpu=branching, default=elsewhere)


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, for two functions that are both harmless to run."""
    return on_a_cpu(
        lambda: flow.cond(condition, if_true, if_false),
        lambda: both(condition, if_true, if_false),
    )


def both(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`either` without a branch, for work that costs less than one."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true(), if_false())
