"""Packing a stored state's vectors as a fresh state has them.

Formats 1 and 2 had a block for each leaf of x. Today's blocks depend on which leaves are sharded.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.algebra import packing
from jaxtr.algebra.packing import Packing
from jaxtr.stored.paths import Leaves, Path, put, roots, take, under

# The fields that hold a vector, or rows of vectors.
_VECTORS = {
    "at_fault", "compliance", "direction", "entries", "extent", "flat", "last_change",
    "last_offset", "origin", "radius_rule", "rows", "s", "step", "target", "weight", "y",
}  # fmt: skip
# Those of dense models, and how many of their last axes run over the variables.
_DENSE = {"matrix": 2, "inverse": 2, "stiffness": 1, "sensitivity": 1}


def repack(stored: Leaves, fresh: Leaves) -> Leaves:
    """What cannot be matched is left as it is, for the caller to report."""
    stored = dict(stored)
    for root in roots(stored, "checksum"):
        is_optax = root[-1:] == ("solver",)
        outer = root[:-1] if is_optax else root
        state, like = take(stored, *outer), under(fresh, *outer)
        if change := _Change.between(state, like, root[len(outer) :]):
            change.apply(state, like, is_optax)
        put(stored, state, *outer)
    return stored


class _Change:
    def __init__(self, leaves: Sequence[Any], old: Packing, new: Packing) -> None:
        self.leaves, self.old, self.new = leaves, old, new

    @staticmethod
    def between(state: Leaves, like: Leaves, root: Path) -> "_Change | None":
        steps, extents = (
            under(like, *root, "steps"),
            [_extent(side, root) for side in (state, like)],
        )
        if not steps:
            return None
        batch = np.ndim(*steps.values())
        old, new = ([np.shape(block)[batch:] for block in extent] for extent in extents)
        # Where the leaves of x can be read off: an optimiser's own x may be packed.
        sources: list[Any] = [under(like, "best", "x").values()]
        if root:
            sources = [_in_order(under(side, *root, "x")) for side in (state, like)]
            sources.append(under(like, "grad").values())
        for source in sources if old != new else ():
            leaves = [jax.ShapeDtypeStruct(a.shape[batch:], a.dtype) for a in _floats(source)]
            before, after = (packing.matching(leaves, shapes) for shapes in (old, new))
            if before and after:
                return _Change(leaves, before, after)
        return None

    def apply(self, state: Leaves, like: Leaves, is_optax: bool) -> None:
        places = (path[: i + 1] for path in state for i in range(len(path) - 1))
        root = ("solver",) * is_optax
        for field in {place for place in places if place[-1] in _VECTORS}:
            is_users = not is_optax and field[0] in ("x", "grad", "aux", "best")
            blocks = under(state, *field)
            if not (is_users or field[0] == "grad") and all(p[0].isdigit() for p in blocks):
                self._replace(state, field, self._moved(_in_order(blocks), real=True))
        if is_optax:
            x, best = (_floats(_in_order(under(state, "solver", name))) for name in ("x", "best"))
            best = [*self._moved(best[: len(x)]), best[len(x)], *self._moved(best[len(x) + 1 :])]
            for name, floats in (("x", iter(self._moved(x))), ("best", iter(best))):
                others = _in_order(under(like, "solver", name))
                entries = [next(floats) if _floats([a]) else a for a in others]
                self._replace(state, ("solver", name), entries)
        model = take(state, *root, "model")
        put(state, self._reordered(model), *root, "model")

    def _moved(self, blocks: Sequence[Any], real: bool = False) -> list[np.ndarray]:
        """If `real`, the block of complex leaves ends in an axis for their two parts."""

        def shapes(of: Packing) -> list[tuple[int, ...]]:
            return packing.vector_shapes(self.leaves, of) if real else of.block_shapes

        pieces: dict[int, np.ndarray] = {}
        for group, block, shape in zip(self.old.groups, blocks, shapes(self.old), strict=True):
            outer = np.shape(block)[: np.ndim(block) - len(shape)]
            ends = np.cumsum([self._size(number, real) for number in group])
            flat = np.asarray(block).reshape(*outer, math.prod(shape))
            pieces |= zip(group, np.split(flat, ends[:-1], -1), strict=True)
        return [
            np.concatenate([pieces[number] for number in group], -1).reshape((*outer, *shape))
            for group, shape in zip(self.new.groups, shapes(self.new), strict=True)
        ]

    def _reordered(self, model: Leaves) -> Leaves:
        """Leaves of several dtypes change their order, and so the rows of a dense model."""
        shapes = packing.vector_shapes(self.leaves, self.old)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        places = map(np.reshape, np.split(np.arange(ends[-1]), ends[:-1]), shapes)
        order = np.concatenate([block.ravel() for block in self._moved([*places], real=True)])
        if np.array_equal(order, np.sort(order)):
            return model
        for path, leaf in model.items():
            name = next((name for name in path if name in (*_DENSE, "factor")), None)
            if name is None or under(model, *path[: path.index(name)], "along"):
                continue  # The small matrix of L-BFGS runs over its pairs.
            if name == "factor":  # [R, c]ᵀ, whose R must be made triangular again.
                rows = np.take(np.asarray(leaf), [*order, order.size], -2)
                leaf = np.linalg.qr(rows.swapaxes(-1, -2)).R.swapaxes(-1, -2)
            for axis in range(_DENSE.get(name, 0)):
                leaf = np.take(np.asarray(leaf), order, -1 - axis)
            model[path] = leaf
        return model

    def _size(self, number: int, real: bool) -> int:
        leaf = self.leaves[number]
        return leaf.size * (2 if real and leaf.dtype.kind == "c" else 1)

    @staticmethod
    def _replace(state: Leaves, field: Path, entries: Sequence[Any]) -> None:
        wrapper = next(iter(take(state, *field)))[1:]  # Such as Flax's round each array.
        put(state, {(str(n), *wrapper): entry for n, entry in enumerate(entries)}, *field)


def _extent(state: Leaves, root: Path) -> list[Any]:
    """A vector that every format has among its records."""
    check = under(state, *root, "check")
    return _in_order(under(check, "extent") or under(check, "probing", "variables", "extent"))


def _in_order(entries: Leaves) -> list[Any]:
    return [entries[path] for path in sorted(entries, key=lambda path: int(path[0]))]


def _floats(arrays: Any) -> list[Any]:
    return [a for a in arrays if hasattr(a, "dtype") and jnp.issubdtype(a.dtype, jnp.inexact)]
