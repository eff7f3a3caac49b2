"""Matching a pytree of bounds to the leaves of x0. What it leaves out is unbounded."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.driver.reading import tables

Sides: TypeAlias = tuple[list[Any], list[Any]]  # The lower and the upper bound of each leaf.


class _Labelled(np.ndarray):
    """The outline of a leaf of x0 that the user gave as a pandas table."""

    axes: list[Any]


def with_labels(x0: PyTree, given: PyTree) -> PyTree:
    """x0, with the labels that its leaves had as the user gave them."""
    paths = jax.tree.leaves_with_path(given)
    axes = {path: leaf.axes for path, leaf in paths if tables.is_pandas(leaf)}

    def labelled(path: Any, leaf: Any) -> Any:
        if path not in axes:
            return leaf
        leaf = leaf.view(_Labelled)
        leaf.axes = axes[path][len(axes[path]) - leaf.ndim :]  # Without an axis over the starts.
        return leaf

    return jax.tree.map_with_path(labelled, x0) if axes else x0


def has_keys(tree: PyTree) -> bool:
    """Whether this is a container whose entries have names."""
    is_plain = layout.is_array(tree) or isinstance(tree, tuple | list)
    return hasattr(tree, "_fields") or not is_plain


def as_sides(bounds: Any, x0: PyTree, name: str) -> Sides:
    """From (lower, upper). `name` tells the user which part of their x0 this is."""

    def side(bound: PyTree, tree: PyTree, name: str, absent: float) -> list[Any]:
        if tables.is_pandas(bound) and has_keys(tree):
            bound = dict(bound.items())
        if _is_row_of_numbers(tree) and getattr(bound, "shape", None) == (len(tree),):
            bound = list(bound)
        is_leaf = jax.tree_util.all_leaves([bound]) and not isinstance(bound, Mapping)
        if bound is None or is_leaf or layout.is_array(tree):
            return [fitted(bound, leaf, absent, name) for leaf in layout.variables(tree)]
        return [b for branch in branches(bound, tree, name) for b in side(*branch, absent)]

    if not has_keys(x0) and not isinstance(x0, _Labelled) and all(map(tables.is_pandas, bounds)):
        tables.refuse_reordered(bounds[0], bounds[1], "The lower and upper bounds")
    return side(bounds[0], x0, name, -np.inf), side(bounds[1], x0, name, np.inf)


def branches(bound: PyTree, tree: PyTree, name: str) -> list[tuple[PyTree, PyTree, str]]:
    """The bound, the subtree and the name of each child of the tree that holds variables."""
    if layout.is_array(tree):
        raise ValueError(f"bounds do not fit {name}: they are a dict, and it is an array.")
    structure: Any
    children, structure = jax.tree.flatten_with_path(tree, lambda node: node is not tree)
    try:
        bounds = structure.flatten_up_to(bound)
    except ValueError as error:
        keys = [_plain_key(path[0]) for path, _ in children]
        are_sequences = all(isinstance(node, tuple | list) for node in (bound, tree))
        if are_sequences and len(bound) == len(tree):
            bounds = list(bound)
        elif not isinstance(bound, Mapping):
            raise ValueError(
                f"bounds do not fit {name}: give a number, a pytree with its structure, or a dict "
                f"with some of its keys. {error}"
            ) from error
        elif unknown := [key for key in bound if key not in keys]:
            raise ValueError(
                f"bounds do not fit {name}: it has no key {unknown[0]!r}. Its keys are {keys}."
            ) from None
        else:
            bounds = [bound.get(key) for key in keys]
    return [
        (bound, child, name + keystr(path))
        for bound, (path, child) in zip(bounds, children, strict=True)
        if layout.variables(child)
    ]


def _is_row_of_numbers(tree: PyTree) -> bool:
    return isinstance(tree, tuple | list) and all(getattr(n, "shape", None) == () for n in tree)


def _plain_key(entry: Any) -> Any:
    return next((getattr(entry, f) for f in ("key", "name", "idx") if hasattr(entry, f)), entry)


def fitted(bound: Any, leaf: Any, absent: float, name: str) -> Any:
    """The bound as an array that broadcasts to the leaf."""
    if bound is not None and jnp.iscomplexobj(leaf):
        raise TypeError("Complex variables cannot be bounded. Split them into real leaves.")
    if tables.is_pandas(bound) and isinstance(leaf, _Labelled):
        bound = tables.in_order_of(bound, leaf.axes, absent, f"a bound of {name}")
    try:
        array = as_array(bound, absent)
        np.broadcast_to(np.empty(array.shape, bool), leaf.shape)
    except ValueError as error:
        raise ValueError(
            f"bounds do not fit {name}: give a number, or an array of shape {leaf.shape}. {error}"
        ) from error
    return array


def as_array(bound: Any, absent: float) -> Any:
    if isinstance(bound, jax.Array):
        return bound
    if isinstance(bound, np.ndarray) and bound.dtype == object:  # It may hold None.
        return as_array(bound.tolist(), absent)
    if isinstance(bound, list | tuple):
        parts = [as_array(entry, absent) for entry in bound]
        if not any(isinstance(part, jax.Array) for part in parts):
            return np.stack(parts)
        return jnp.stack([jnp.asarray(part, float) for part in parts])
    if isinstance(bound, Mapping):
        raise ValueError("Got a dict.")
    return np.asarray(absent if bound is None else bound, float)
