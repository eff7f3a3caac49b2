"""Lists of numbers, which a function may use as arrays."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_numbers(node: Any) -> bool:
    """Whether this is a list or tuple of numbers, or of such lists that have one shape."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(is_numbers, node)) and len({np.shape(item) for item in node}) == 1


@jax.tree_util.register_pytree_node_class
class Watched(list[Any]):
    """A list that JAX takes as an array. It notes each use that an array would read otherwise."""

    def __init__(self, items: Any, uses: list[str]) -> None:
        super().__init__(items)
        self._uses = uses

    def __jax_array__(self) -> Any:
        return jnp.asarray(np.asarray(self))

    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key)
        return Watched(item, self._uses) if isinstance(item, list | tuple) else item

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, list | tuple):
            return NotImplemented
        self._uses.append("+")
        return Watched([*self, *other], self._uses)

    def __radd__(self, other: Any) -> Any:
        return Watched(other, self._uses) + self if type(other) in (list, tuple) else NotImplemented

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, int):
            return NotImplemented
        self._uses.append("*")
        return Watched(list(self) * other, self._uses)

    __rmul__ = __mul__

    def __eq__(self, other: Any) -> Any:
        if not isinstance(other, list | tuple | numbers.Number):
            return NotImplemented
        self._uses.append("==")
        return list(self) == other

    def __ne__(self, other: Any) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else not equal

    def tree_flatten(self) -> tuple[Any, None]:
        return (np.asarray(self),), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Any:
        return children[0]
