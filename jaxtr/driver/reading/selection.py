"""Between the whole of x and the part of it that `wrt` lets vary.

The solver sees only that part, packed into a few arrays, so what is held costs it nothing.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout, packing
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.packing import Packing
from jaxtr.core.part import part, static

VARIED, HELD = "varied", "held"
LISTED = "listed"  # The entries at some flat indices vary.
# The entries where a traced mask is set vary. Their number is unknown, so the solver gets the whole
# leaf, and f ignores the others.
MASKED = "masked"


@part
class Selection:
    """Without `roles` everything varies, and without `packing` too the solver sees x as it is."""

    entries: dict[int, Any]  # The indices or mask of each leaf that has one.
    # For each floating-point leaf, a role; or the number of an earlier leaf that it is tied to.
    roles: tuple[str | int, ...] | None = static(None)
    packing: Packing | None = static(None)  # Of the part that varies.

    @property
    def is_identity(self) -> bool:
        return self.roles is None and self.packing is None

    def unpacked(self) -> "Selection":
        return Selection(self.entries, self.roles)

    def packed(self, x: PyTree, block_shapes: Any = None) -> "Selection":
        """The same choice of variables, as few arrays. A run under way gives its `block_shapes`."""
        leaves = layout.variables(self.unpacked().varied(x))
        chosen = packing.choose(leaves, block_shapes)
        return Selection(self.entries, self.roles, None if chosen.changes_nothing else chosen)

    def varied(self, tree: PyTree) -> PyTree:
        """The part that varies, of x or of a tree with an array for each of its variables."""
        return tree if self.is_identity else tuple(self.of_each(layout.variables(tree)))

    def of_each(self, leaves: list[Any]) -> list[Any]:
        leaves = [
            jnp.ravel(leaf)[self.entries[number]] if role == LISTED else leaf
            for number, (leaf, role) in enumerate(self._with_roles(leaves))
            if role in (VARIED, LISTED, MASKED)
        ]
        return leaves if self.packing is None else list(self.packing.pack(leaves))

    def leafwise(self, varied: PyTree, like: PyTree) -> PyTree:
        """What `varied` would be without the packing. `like` is x or its gradient."""
        if self.packing is None:
            return varied
        leaves = self.packing.unpack(varied)
        return layout.with_variables(like, leaves) if self.roles is None else tuple(leaves)

    def repacked(self, leafwise: PyTree) -> PyTree:
        """Undo `leafwise`."""
        return leafwise if self.packing is None else self.packing.pack(layout.variables(leafwise))

    def held(self, x: PyTree) -> PyTree:
        """All that `merged` reads of x, with zeros for the rest."""
        if self.is_identity:
            return None
        leaves = [
            leaf if role in (HELD, LISTED, MASKED) else np.zeros((), leaf.dtype)
            for leaf, role in self._with_roles(layout.variables(x))
        ]
        zeros = (np.zeros(each.shape, each.dtype) for each in self.unpacked().of_each(leaves))
        return layout.with_variables(x, self._filled(leaves, zeros))

    def merged(self, varied: PyTree, x: PyTree) -> PyTree:
        """x, with the part that varies replaced."""
        if self.roles is None:
            return self.leafwise(varied, x)
        leaves = self._filled(layout.variables(x), self.leafwise(varied, x))
        return layout.with_variables(x, leaves)

    def spread(self, varied: PyTree, x: PyTree, dtype: Any = None) -> PyTree:
        """A tree like the gradient of x, with zeros for what is held."""
        like = layout.only_variables(x)
        if self.roles is None:
            return self.leafwise(varied, like)
        zeros = [jnp.zeros_like(leaf, dtype) for leaf in layout.variables(x)]
        return layout.with_variables(like, self._filled(zeros, self.leafwise(varied, like)))

    def _with_roles(self, leaves: list[Any]) -> Iterator[tuple[Any, str | int]]:
        return zip(leaves, self.roles or (VARIED,) * len(leaves), strict=True)

    def _filled(self, leaves: list[Any], varied: Any) -> list[Array]:
        given = iter(varied)
        filled: list[Array] = []
        for number, (leaf, role) in enumerate(self._with_roles(leaves)):
            if role == VARIED:
                leaf = next(given)
            elif role == LISTED:
                entries = jnp.ravel(leaf).at[self.entries[number]]
                leaf = entries.set(next(given), unique_indices=True).reshape(leaf.shape)
            elif role == MASKED:
                leaf = jax.lax.select(self.entries[number], next(given), leaf)
            elif isinstance(role, int):
                leaf = filled[role]
            filled.append(leaf)
        return filled
