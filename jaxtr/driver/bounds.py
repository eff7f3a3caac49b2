"""Reading the user's `bounds`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.box import Box
from jaxtr.core.method import TrustRegion


def operand(bounds: Any, x0: PyTree) -> tuple[list[Any], list[Any]] | None:
    """The lower and upper bound of each leaf of variables, checked as far as they are concrete."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = (bounds.lb, bounds.ub)
    pairs = isinstance(bounds, list) and all(type(entry) is tuple for entry in bounds)
    if pairs or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a tuple (lower, upper), each a number or a pytree like x0. "
            "For a list of (min, max) pairs, pass tuple(zip(*pairs))."
        )
    lower, upper = _side(bounds[0], x0, -np.inf), _side(bounds[1], x0, np.inf)
    for low, high in zip(lower, upper, strict=True):
        if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
            continue
        low, high = np.asarray(low), np.asarray(high)
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(
                f"A lower bound lies above its upper bound, or is NaN: lower={low}, upper={high}. "
                "Pass bounds=(lower, upper), with ±inf or None where there is no bound."
            )
    return lower, upper


def _side(side: PyTree, x0: PyTree, absent: float) -> list[Any]:
    found = []

    def spread(bound: Any, subtree: PyTree) -> None:
        for leaf in layout.variables(subtree):
            if jnp.iscomplexobj(leaf):
                raise TypeError("Complex variables cannot be bounded. Split them into real leaves.")
            found.append(_as_array(bound, absent))
            np.broadcast_to(np.empty(np.shape(found[-1]), bool), leaf.shape)

    def walk(bound: PyTree, subtree: PyTree) -> None:
        if bound is None or layout.is_array(subtree) or jax.tree_util.all_leaves([bound]):
            return spread(bound, subtree)
        jax.tree.map(descend, subtree, bound, is_leaf=lambda node: node is not subtree)

    def descend(child: PyTree, bound: PyTree) -> None:
        if layout.variables(child):
            walk(bound, child)

    try:
        walk(side, x0)
    except ValueError as error:
        raise ValueError(
            f"bounds do not fit x0: give a number, or a pytree with x0's structure. {error}"
        ) from error
    return found


def _as_array(bound: Any, absent: float) -> Any:
    if isinstance(bound, jax.Array):
        return bound
    if isinstance(bound, list | tuple):
        parts = [_as_array(entry, absent) for entry in bound]
        return (jnp if any(isinstance(p, jax.Array) for p in parts) else np).stack(parts)
    if isinstance(bound, dict):
        raise ValueError("Got a dict where x0 has an array.")
    return np.asarray(absent if bound is None else bound, float)


def as_box(bounds: tuple[list[Any], list[Any]] | None, x: PyTree) -> Box | None:
    """Inside `jit`: the bounds as values that each leaf can take exactly."""
    if bounds is None:
        return None

    def convert(bound: Any, leaf: Any) -> Any:
        bound = jnp.asarray(bound).astype(leaf.dtype).astype(layout.working_dtype(x))
        return jax.lax.broadcast_to_rank(bound, leaf.ndim)

    return Box(*(tuple(map(convert, side, layout.variables(x))) for side in bounds))


def start_inside(box: Box | None, x: PyTree, method: TrustRegion) -> PyTree:
    if box is None:
        return x
    if not getattr(method.model, "supports_bounds", False):
        raise ValueError(
            f"This method does not support bounds: its {type(method.model).__name__} model cannot "
            "hold variables fixed. Use method='auto', 'newton', 'newton-cg' or 'lbfgs'."
        )
    # Traced bounds could not be checked. An empty box then ends the run as non-finite.
    inside = jax.tree.map(
        lambda x, low, high: jnp.where(low <= high, x, jnp.nan), box.clip(layout.to_vector(x)), *box
    )
    return layout.from_vector(inside, x)
