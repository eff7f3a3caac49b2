"""Derivatives of a run that may have failed: NaN where they are used, and zero where they are not.

A failed run's Jacobians may hold NaN, and a zero cotangent times NaN is NaN. So masking its result
would not keep it out of a batch's gradient, unless the path to its inputs is cut too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def guarded(linear: Callable[[Any], Any], tangents: Any, is_sound: Array) -> Any:
    """`linear(tangents)` if `is_sound`. Otherwise NaN, but for zero tangents or cotangents."""

    def cut(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, 0), tree)

    images = cut(linear(cut(tangents)))
    if not jax.tree.leaves(tangents):
        return images
    # Entries are marked before they are added up, in either direction, so that none can cancel.
    marks = jax.tree.leaves(_marked(tangents, is_sound))
    mark = sum(jnp.sum(leaf).real.astype(jnp.float32) for leaf in marks)
    spread = jax.tree.map(lambda leaf: jnp.full_like(leaf, mark), images)
    return jax.tree.map(jnp.add, images, _marked(spread, is_sound))


def _marked(tree: Any, is_sound: Array) -> Any:
    """NaN for each nonzero entry if the run failed, and else zero. It is its own transpose."""

    def mark(leaf: Array) -> Array:
        return jnp.where(is_sound | (leaf == 0), jnp.zeros_like(leaf), jnp.nan)

    # Only as a linear solve can a function be declared linear, and also be batched.
    return lax.custom_linear_solve(
        lambda tree: tree, tree, lambda _, tree: jax.tree.map(mark, tree), symmetric=True
    )
