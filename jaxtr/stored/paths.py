"""A pytree as a flat table of leaves, which is the same however it was stored."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax

Path: TypeAlias = tuple[str, ...]
Leaves: TypeAlias = dict[Path, Any]


def leaves_of(tree: Any) -> Leaves:
    """Orbax and Flax store a named tuple as a dict, and a tuple as a list or a dict of numerals."""
    return {
        tuple(jax.tree_util.keystr((key,), simple=True) for key in path): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def under(leaves: Leaves, *prefix: str) -> Leaves:
    """The leaves below a node, by their paths from there."""
    size = len(prefix)
    return {path[size:]: leaf for path, leaf in leaves.items() if path[:size] == prefix}


def take(leaves: Leaves, *prefix: str) -> Leaves:
    """`under`, and remove them."""
    return {path: leaves.pop(prefix + path) for path in under(leaves, *prefix)}


def put(leaves: Leaves, branch: Leaves, *prefix: str) -> None:
    leaves.update({prefix + path: leaf for path, leaf in branch.items()})


def roots(leaves: Leaves, *mark: str) -> set[Path]:
    """The nodes that have this path below them."""
    depths = ((path, depth) for path in leaves for depth in range(len(path)))
    return {path[:depth] for path, depth in depths if path[depth : depth + len(mark)] == mark}


def each(function: Callable[..., Any], *fields: Leaves) -> Leaves:
    """Apply a function to fields that are one array each, perhaps in a wrapper such as Flax's."""
    return {path: function(*(field[path] for field in fields)) for path in fields[0]}
