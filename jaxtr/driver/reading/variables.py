"""Reading x0 and `wrt`: which leaves are variables, and which of those vary."""

import dataclasses
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.driver.reading import arguments, tables
from jaxtr.driver.reading.selection import HELD, LISTED, MASKED, VARIED, Selection


def read(x0: PyTree, wrt: Any = None, *, batched: bool = False) -> tuple[PyTree, Selection]:
    """x0 with its numbers as arrays and its other leaves frozen, and the part of it that varies.

    If `batched`, the arrays of x0 have a leading axis that those of `wrt` lack.
    """
    reader = _Reader(int(batched))
    x = reader.walk(x0, True if wrt is None else wrt, (), False)
    if all(role == VARIED for role in reader.roles):
        return x, Selection({})
    sizes = [leaf.size for leaf in layout.variables(x)]
    if not any(size and role != HELD for size, role in zip(sizes, reader.roles, strict=True)):
        raise ValueError(
            "wrt holds every variable of x0, which leaves nothing to optimise. Mark those that "
            "should vary with True. In an NNX module, only nnx.Param varies by default."
        )
    return x, Selection(reader.entries, tuple(reader.roles))


def without_weak_types(x: PyTree) -> PyTree:
    """Inside `jit`: a loop's carry cannot keep weak types."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, leaf.dtype) if layout.is_variable(leaf) else leaf, x
    )


@dataclasses.dataclass(frozen=True)
class _Filter:
    """An NNX filter, and the depth in x0 from which its paths begin."""

    accepts: Callable[[tuple[Any, ...], Any], bool]
    depth: int

    def __call__(self, path: tuple[Any, ...], node: Any) -> bool:
        names = (getattr(k, "key", getattr(k, "name", getattr(k, "idx", k))) for k in path)
        return bool(self.accepts(tuple(names)[self.depth :], node))


class _Reader:
    def __init__(self, batch_axes: int) -> None:
        self.roles: list[str | int] = []
        self.entries: dict[int, Any] = {}
        self._batch_axes = batch_axes
        self._nnx: Any = sys.modules.get("flax.nnx")  # No module can exist without it.
        self._first_leaf_of: dict[int, int] = {}

    def walk(self, node: Any, wrt: Any, path: tuple[Any, ...], in_equinox: bool) -> Any:
        if layout.is_static(node) or node is None:
            return node
        wrt = self._resolved(node, wrt, path)
        is_list = isinstance(node, list) and not in_equinox and _is_list_of_numbers(node)
        if is_list or jax.tree_util.all_leaves([node]):
            return self._leaf(
                node, wrt(path, node) if type(wrt) is _Filter else wrt, path, in_equinox
            )

        in_equinox |= any(base.__module__.startswith("equinox.") for base in type(node).__mro__)
        children, structure = jax.tree.flatten_with_path(node, lambda child: child is not node)
        first = len(self.roles)
        walked = [
            self.walk(child, flags, (*path, *key), in_equinox)
            for (key, child), flags in zip(children, _split(wrt, structure, path), strict=True)
        ]
        if self._nnx and isinstance(node, self._nnx.Variable):
            self._tie(node, first)
        return jax.tree.unflatten(structure, walked)

    def _resolved(self, node: Any, wrt: Any, path: tuple[Any, ...]) -> Any:
        """`wrt` with what it means for an NNX module or variable spelt out."""
        if nnx := self._nnx:
            if wrt is True and isinstance(node, nnx.Module):
                wrt = nnx.Param
            if type(wrt) not in (type(node), _Filter) and _is_filter(wrt):
                wrt = _Filter(nnx.filterlib.to_predicate(wrt), len(path))
            if type(wrt) is _Filter and isinstance(node, nnx.Variable):
                return wrt(path, node)
        return wrt

    def _tie(self, variable: Any, first: int) -> None:
        """Layers may share one NNX variable, which a pytree lists once for each."""
        original = self._first_leaf_of.setdefault(id(variable), first)
        for number in range(first, len(self.roles) if original != first else first):
            self.roles[number] = original + number - first
            self.entries.pop(number, None)

    def _leaf(self, leaf: Any, wrt: Any, path: tuple[Any, ...], in_equinox: bool) -> Any:
        arguments.refuse_mask(leaf, "x0")
        if tables.is_pandas(wrt) and tables.is_pandas(leaf):
            wrt = tables.in_order_of(wrt, leaf.axes, False, "wrt")
        mask = _as_mask(wrt, path)
        is_held = not isinstance(mask, jax.core.Tracer) and not mask.any()
        # By Equinox's convention only a module's floating-point arrays are trained.
        leaf = layout.freeze(leaf) if in_equinox else _converted(leaf, is_held)
        if layout.is_static(leaf) or not layout.is_variable(leaf):
            return leaf
        shape = leaf.shape[self._batch_axes :]
        sizes = zip(mask.shape[::-1], shape[::-1], strict=False)
        if mask.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"wrt has shape {mask.shape} where {_name(path)} has shape {shape}. Give one "
                "boolean for the whole array, or one for each entry."
            )
        number = len(self.roles)
        if isinstance(mask, jax.core.Tracer):
            role, self.entries[number] = MASKED, jnp.broadcast_to(mask, shape)
        elif is_held or mask.all():
            role = HELD if is_held else VARIED
        else:
            role, self.entries[number] = LISTED, np.flatnonzero(np.broadcast_to(mask, shape))
        self.roles.append(role)
        return leaf


def _converted(leaf: Any, is_held: bool) -> Any:
    if isinstance(leaf, bool) or (is_held and isinstance(leaf, int)):
        return Static(leaf)
    if isinstance(leaf, numbers.Number | list):
        leaf = np.asarray(leaf)
    elif tables.is_table(leaf) and (array := tables.as_array(leaf)) is not None:
        leaf = array
    if not layout.is_array(leaf):
        return Static(leaf)
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.integer) and not is_held else leaf


def _is_list_of_numbers(node: Any) -> bool:
    """Tuples stay pytrees here, and booleans are no variables."""
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(item, numbers.Number) and not isinstance(item, bool) for item in node):
        return True
    return all(map(_is_list_of_numbers, node)) and len({np.shape(item) for item in node}) == 1


def _is_filter(wrt: Any) -> bool:
    if type(wrt) in (tuple, list):
        return bool(wrt) and all(map(_is_filter, wrt))
    return callable(wrt) or isinstance(wrt, str) or wrt is ...


def _split(wrt: Any, structure: Any, path: tuple[Any, ...]) -> list[Any]:
    """What `wrt` says of each child of a node."""
    count = structure.num_leaves
    if wrt is None or isinstance(wrt, bool | _Filter) or getattr(wrt, "shape", None) == ():
        return [wrt] * count
    kind = structure.node_data()[0]
    if issubclass(kind, Mapping) and tables.is_pandas(wrt):
        wrt = dict(wrt.items())
    is_sequence = isinstance(wrt, tuple | list) or getattr(wrt, "ndim", 0) == 1
    if issubclass(kind, tuple | list) and is_sequence and len(wrt) == count:
        return list(wrt)
    try:
        return structure.flatten_up_to(wrt)
    except (TypeError, ValueError) as error:
        hint = " Name every key, held or not." if isinstance(wrt, Mapping) else ""
        raise ValueError(
            f"wrt does not fit {_name(path)}. Give True (varies) or False (held) for all of it, "
            f"or a {kind.__name__} like it that holds those.{hint} {error}"
        ) from None


def _as_mask(wrt: Any, path: tuple[Any, ...]) -> Any:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(wrt))
    mask = jnp.asarray(wrt) if is_traced else np.asarray(False if wrt is None else wrt)
    if mask.dtype != bool:
        raise TypeError(
            f"wrt must hold booleans, True for what varies; for {_name(path)} it has {wrt!r}. "
            "For example: wrt={'scale': True, 'rate': False}, or wrt=[True, False] for an array."
        )
    return mask


def _name(path: tuple[Any, ...]) -> str:
    return "x0" + jax.tree_util.keystr(path)
