"""Sorting the user's inputs into what each run has of its own and what all runs share."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.driver.reading import arguments, lists, tables
from jaxtr.driver.reading.arguments import Arguments


class Rows(NamedTuple):
    """Arrays with one row for each run, or a single such row."""

    x0: PyTree
    args: dict[int, Array]  # Keyed by position among the leaves of `args`.


def length(tree: PyTree) -> int:
    return jax.tree.leaves(tree)[0].shape[0]


def outline(rows: PyTree) -> PyTree:
    """The shapes and dtypes of one row."""

    def one_row(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype)

    return jax.tree.map(one_row, rows)


def shapes_of(tree: PyTree, rows: int | None = None) -> PyTree:
    """Shapes in place of arrays and tracers; if given, with that many rows."""

    def of_leaf(leaf: Any) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(leaf)
        shape = aval.shape if rows is None else (rows, *aval.shape[1:])
        return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)

    return jax.tree.map(of_leaf, tree)


def bytes_of(tree: PyTree) -> int:
    leaves = (a if hasattr(a, "dtype") else jax.typeof(a) for a in jax.tree.leaves(tree))
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


def as_slice(indices: np.ndarray) -> np.ndarray | slice:
    """Ascending indices; if consecutive as a slice, by which NumPy copies ten times as fast."""
    is_consecutive = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_consecutive else indices


def to_host(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def from_host(tree: PyTree, like: PyTree) -> PyTree:
    """Undo what `to_host` does to random keys."""

    def restored(data: Any, leaf: Any) -> Any:
        if not _is_key(leaf):
            return data
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(jnp.zeros((), leaf.dtype)))

    return jax.tree.map(restored, tree, like)


def host_zeros(row: PyTree, count: int) -> PyTree:
    """So many rows of these shapes, as `to_host` would give them."""

    def zeros(leaf: Any) -> np.ndarray:
        leaf = jax.eval_shape(jax.random.key_data, leaf) if _is_key(leaf) else leaf
        return np.zeros((count, *leaf.shape), leaf.dtype)

    return jax.tree.map(zeros, row)


def _is_key(leaf: Any) -> bool:
    return not isinstance(leaf.dtype, np.dtype)


def blank_start(starts: PyTree) -> PyTree:
    """An array like one start, that takes no memory and no work on a device."""

    def blank(leaf: Any) -> np.ndarray:
        zero = np.zeros((), leaf.dtype if layout.is_variable(leaf) else bool)
        return np.broadcast_to(zero, leaf.shape[1:])

    return jax.tree.map(blank, starts)


def split(x0: PyTree, args: Any, args_axes: Any) -> tuple[Rows, Arguments]:
    """The rows, and the arguments of one run, with outlines for those that have rows."""
    count = _common_length(
        jax.tree.leaves(x0), "starts", "Stack the starts, or use jaxtr.sample_starts."
    )
    if type(args) is not tuple:
        args, args_axes = (args,), (args_axes,)
    given = arguments.read(args)
    own = _batched_arrays(given, args_axes)
    if own:
        batched = [given.leaves[position] for position in own]
        tables.refuse_reordered(batched, batched, "The batched args")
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
    return Rows(x0, own), dataclasses.replace(given, arrays=given.arrays | outline(own))


def _batched_arrays(args: Arguments, args_axes: Any) -> dict[int, Any]:
    """The arguments that have a row for each run, by position among the leaves."""
    batched: dict[int, Any] = {}

    def mark(axis: Any, positions: PyTree) -> None:
        if axis is not None and (type(axis) is not int or axis != 0):
            raise TypeError(
                f"args_axes may hold only 0 (a row for each start) and None (shared), got {axis!r}."
            )
        leaves = {p: args.leaves[p] for p in jax.tree.leaves(positions)} if axis == 0 else {}
        arrays = {p: array for p, leaf in leaves.items() if (array := _as_rows(leaf)) is not None}
        if leaves and not arrays:
            kind = type(next(iter(leaves.values()))).__name__
            raise TypeError(
                f"A batched argument must be an array or hold some, got {kind}. "
                "Convert it with numpy.asarray, or mark it with None in args_axes."
            )
        batched.update(arrays)

    positions = args.structure.unflatten(range(len(args.leaves)))
    try:
        jax.tree.map(mark, args_axes, positions, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(
            "args_axes must be 0, None or a tuple with an entry for each of args, "
            f"like vmap's in_axes; got {args_axes!r} for {len(positions)} args."
        ) from error
    return batched


def _as_rows(leaf: Any) -> Any:
    if layout.is_array(leaf):
        return leaf
    is_data = tables.is_table(leaf) or (isinstance(leaf, list) and lists.is_numbers(leaf))
    return tables.as_array(leaf) if is_data else None


def _common_length(leaves: list[Any], name: str, remedy: str) -> int:
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in leaves}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"The arrays in {name} need a leading axis of one length, at least 1; "
            f"got shapes {[leaf.shape for leaf in leaves]}. {remedy}"
        )
    if jax.export.is_symbolic_dim(count := lengths.pop()):
        raise ValueError(f"The number of rows in {name} cannot be symbolic. Use vmap of minimize.")
    return count


def _repeated(leaf: Any, count: int) -> Any:
    module = jnp if isinstance(leaf, jax.Array) else np
    return module.broadcast_to(leaf, (count, *leaf.shape[1:]))
