"""Between the whole of x and the part of it that `wrt` lets vary.

The solver sees only that part, as a tuple of arrays, so what is held costs it no work or memory.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.part import part, static

VARIED, HELD = "varied", "held"
LISTED = "listed"  # The entries at some flat indices vary.
# The entries where a traced mask is set vary. Their number is unknown, so the solver gets the whole
# leaf, and f ignores the others.
MASKED = "masked"


@part
class Selection:
    """Without `roles`, everything varies and the solver sees x as it is."""

    entries: dict[int, Any]  # The indices or mask of each leaf that has one.
    # For each floating-point leaf, a role; or the number of an earlier leaf that it is tied to.
    roles: tuple[str | int, ...] | None = static(None)

    def varied(self, tree: PyTree) -> PyTree:
        """The part that varies, of x or of a tree with an array for each of its variables."""
        return tree if self.roles is None else tuple(self.of_each(layout.variables(tree)))

    def of_each(self, leaves: list[Any]) -> list[Any]:
        assert self.roles is not None
        return [
            jnp.ravel(leaf)[self.entries[number]] if role == LISTED else leaf
            for number, (leaf, role) in enumerate(zip(leaves, self.roles, strict=True))
            if role in (VARIED, LISTED, MASKED)
        ]

    def held(self, x: PyTree) -> PyTree:
        """All that `merged` reads of x, with zeros for the rest."""
        if self.roles is None:
            return None
        pairs = zip(layout.variables(x), self.roles, strict=True)
        kept = (HELD, LISTED, MASKED)
        leaves = [leaf if role in kept else jnp.zeros((), leaf.dtype) for leaf, role in pairs]
        zeros = map(jnp.zeros_like, self.of_each(leaves))
        return layout.with_variables(x, self._filled(leaves, zeros))

    def merged(self, varied: PyTree, x: PyTree) -> PyTree:
        """x, with the part that varies replaced."""
        if self.roles is None:
            return varied
        return layout.with_variables(x, self._filled(layout.variables(x), varied))

    def spread(self, varied: PyTree, x: PyTree, dtype: Any = None) -> PyTree:
        """A tree like the gradient of x, with zeros for what is held."""
        if self.roles is None:
            return varied
        zeros = [jnp.zeros_like(leaf, dtype) for leaf in layout.variables(x)]
        return layout.with_variables(layout.only_variables(x), self._filled(zeros, varied))

    def _filled(self, leaves: list[Any], varied: Any) -> list[Array]:
        assert self.roles is not None
        given = iter(varied)
        filled: list[Array] = []
        for number, (leaf, role) in enumerate(zip(leaves, self.roles, strict=True)):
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
