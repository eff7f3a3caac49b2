"""Sorting the user's inputs into what each run has of its own and what all runs share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.driver import inputs


class Rows(NamedTuple):
    """Arrays with one row for each run, or a single such row."""

    x0: PyTree
    args: dict[int, Array]  # Keyed by position among the leaves of `args`.


class SharedArgs(NamedTuple):
    leaves: dict[int, Array]
    structure: Static

    def joined(self, row: Rows) -> PyTree:
        """The `args` of one run."""
        leaves = self.leaves | row.args
        return self.structure.content.unflatten(leaves[position] for position in sorted(leaves))


def length(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def outline(starts: PyTree) -> PyTree:
    """A stand-in for one start, with its shapes, that takes no memory and no work on a device."""

    def blank(leaf: Any) -> np.ndarray:
        zero = np.zeros((), leaf.dtype if layout.is_variable(leaf) else bool)
        return np.broadcast_to(zero, leaf.shape[1:])

    return jax.tree.map(blank, starts)


def split(starts: PyTree, args: Any, args_axes: Any) -> tuple[Rows, SharedArgs]:
    x0 = inputs.parameters(starts)
    count = _common_length(
        jax.tree.leaves(x0), "starts", "Stack the starts, or use jaxtr.sample_starts."
    )
    if type(args) is not tuple:
        args, args_axes = (args,), (args_axes,)
    leaves, structure = jax.tree.flatten(inputs.arguments(args))
    batched = _batched_leaves(args, args_axes)
    own = {position: leaf for position, leaf in enumerate(leaves) if batched[position]}
    shared = {position: leaf for position, leaf in enumerate(leaves) if not batched[position]}
    if own:
        wanted = _common_length(
            list(own.values()), "the batched args", "Mark a shared one with None in args_axes."
        )
        if count not in (1, wanted):
            raise ValueError(
                f"There are {count} starts but {wanted} rows in the batched args. "
                "Pass one start for each row, or a single start with a leading axis of length 1."
            )
        if count != wanted:
            x0 = jax.tree.map(lambda leaf: _repeated(leaf, wanted), x0)
    return Rows(x0, own), SharedArgs(shared, Static(structure))


def _batched_leaves(args: tuple[Any, ...], args_axes: Any) -> list[bool]:
    """For each array in `args`, whether it has a row for each run."""
    batched: list[bool] = []

    def mark(axis: Any, subtree: PyTree) -> None:
        if axis is not None and (type(axis) is not int or axis != 0):
            raise TypeError(
                f"args_axes may hold only 0 (a row for each start) and None (shared), got {axis!r}."
            )
        arrays = [leaf for leaf in jax.tree.leaves(subtree) if layout.is_array(leaf)]
        if axis == 0 and jax.tree.leaves(subtree) and not arrays:
            raise TypeError(
                f"A batched argument must be an array or hold some, got {type(subtree).__name__}. "
                "Convert it with numpy.asarray, or mark it with None in args_axes."
            )
        batched.extend([axis == 0] * len(arrays))

    try:
        jax.tree.map(mark, args_axes, args, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            "args_axes must be 0, None or a tuple with an entry for each of args, "
            f"like vmap's in_axes; got {args_axes!r} for {len(args)} args."
        ) from error
    return batched


def _common_length(leaves: list[Any], name: str, remedy: str) -> int:
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in leaves}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"The arrays in {name} need a leading axis of one length, at least 1; "
            f"got shapes {[leaf.shape for leaf in leaves]}. {remedy}"
        )
    return lengths.pop()


def _repeated(leaf: Any, count: int) -> Any:
    module = jnp if isinstance(leaf, jax.Array) else np
    return module.broadcast_to(leaf, (count, *leaf.shape[1:]))
