"""Loops and branches that also work inside `shard_map`.

There JAX's types record which values differ between devices. A carry may not change its type, and
two branches must agree, so all that these pass on is marked as differing if any of it does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if not (axes := varying_axes(carry)):
        return lax.while_loop(goes_on, body, carry)
    return lax.while_loop(goes_on, lambda old: varying(body(old), axes), varying(carry, axes))


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if not (axes := varying_axes(condition)):
        return lax.cond(condition, if_true, if_false)
    return lax.cond(condition, lambda: varying(if_true(), axes), lambda: varying(if_false(), axes))


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of the mesh along which some array or shape in the tree differs."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*map(_of_leaf, jax.tree.leaves(tree)))


def varying(tree: T, axes: frozenset[Any]) -> T:
    """The tree, marked as differing along these axes."""

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _of_leaf(leaf), key=str))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def _of_leaf(leaf: Any) -> frozenset[Any]:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return frozenset(getattr(kind.manual_axis_type, "varying", ()))
