"""One way to write array code that runs at once in NumPy, or is traced by JAX.

A vector is a plain array if it has one block, and otherwise `Blocks`, which has the same operators.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector
from jaxtr.xla import flow

T = TypeVar("T")


@jax.tree_util.register_pytree_node_class
class Blocks:
    __array_ufunc__ = None  # NumPy then leaves `scalar * blocks` to this class.

    def __init__(self, blocks: Any) -> None:
        self.blocks = tuple(blocks)

    def astype(self, dtype: Any) -> "Blocks":
        return Blocks(block.astype(dtype) for block in self.blocks)

    def tree_flatten(self) -> tuple[Any, None]:
        return self.blocks, None

    @classmethod
    def tree_unflatten(cls, _: None, blocks: Any) -> "Blocks":
        return cls(blocks)


def blockwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, applied to each block of any operands that are `Blocks`."""

    def apply(*operands: Any) -> Any:
        for operand in operands:
            if type(operand) is Blocks:
                count = len(operand.blocks)
                rows = (o.blocks if type(o) is Blocks else (o,) * count for o in operands)
                return Blocks(map(function, *rows))
        return function(*operands)

    return apply


def _give_operators() -> None:
    def reflected(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
        return blockwise(lambda right, left: function(left, right))

    arithmetic = ("add", "sub", "mul", "truediv", "pow", "and", "or")
    for name in arithmetic:
        setattr(Blocks, f"__r{name}__", reflected(getattr(operator, f"__{name}__")))
    comparisons = ("lt", "le", "eq", "ne", "ge", "gt")
    for name in (*arithmetic, *comparisons, "rshift", "neg", "abs", "invert"):
        setattr(Blocks, f"__{name}__", blockwise(getattr(operator, f"__{name}__")))


_give_operators()


def joined(vector: Vector) -> Any:
    """A tuple of blocks as one operand."""
    return vector[0] if len(vector) == 1 else Blocks(vector)


def parted(operand: Any) -> Vector:
    """Undo `joined`."""
    return operand.blocks if type(operand) is Blocks else (operand,)


class Namespace:
    """What the operators do not cover."""

    def __init__(self, module: Any) -> None:
        self.is_traced, self.asarray = module is jnp, module.asarray
        where: Any = vectors.where if self.is_traced else np.where
        self.where = blockwise(where)
        self.sqrt, self.log = blockwise(module.sqrt), blockwise(module.log)
        self.maximum, self.minimum = blockwise(module.maximum), blockwise(module.minimum)
        self.isfinite, self.zeros_like = blockwise(module.isfinite), blockwise(module.zeros_like)

    def sums(self, *operands: Any) -> list[Any]:
        """The sum of each vector's entries. One call for several compiles to less."""
        if self.is_traced:
            return vectors.totals(*map(parted, operands), save_memory=True)
        return [vectors.add_up(block.sum() for block in parted(each)) for each in operands]

    def quotient(self, top: Any, bottom: Any) -> Any:
        """top / bottom, or zero where bottom is zero."""
        if self.is_traced:
            return blockwise(vectors.quotient)(top, bottom)
        return self.where(bottom == 0, 0, top / self.where(bottom == 0, 1, bottom))

    def first(self, *cases: tuple[Any, Any], otherwise: Any) -> Any:
        """The value of the first (condition, value) whose condition holds."""
        return functools.reduce(lambda rest, case: self.where(*case, rest), cases[::-1], otherwise)

    def select(self, condition: Any, if_true: T, if_false: T) -> T:
        """Choose between two pytrees of one structure."""
        if self.is_traced:
            return vectors.select(condition, if_true, if_false)
        return if_true if condition else if_false

    def like(self, tree: T, model: T) -> T:
        """The tree with the dtypes of another."""
        return jax.tree.map(lambda new, old: self.asarray(new, old.dtype), tree, model)

    def loop(self, goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
        if self.is_traced:
            return flow.while_loop(goes_on, lambda old: self.like(body(old), old), carry)
        while goes_on(carry):
            carry = body(carry)
        return carry

    def only_if(self, condition: Any, change: Callable[[T], T], tree: T) -> T:
        if self.is_traced:
            return vectors.at_most_once(condition, change, tree)[1]
        return change(tree) if condition else tree

    def shared(self, function: Callable[..., T]) -> Callable[..., T]:
        """The function, traced and lowered once however often it is called."""
        return jax.jit(function) if self.is_traced else function

    def once(self, tree: T) -> T:
        """The tree, computed once. XLA would repeat a chain of scalar logic for each use."""
        return lax.optimization_barrier(tree) if self.is_traced else tree

    def random_bits(self, like: Any, seed: Any) -> Any:
        """A reproducible 32-bit word for each entry of a vector."""
        if self.is_traced:
            return joined(vectors.random_bits(parted(like), seed))
        words, offset = [], np.uint32(seed) * vectors.SEED_STRIDE + np.uint32(1)
        for block in parted(like):
            places: Any = np.arange(block.size, dtype=np.uint32).reshape(block.shape)
            words.append(vectors.scramble(places + offset))
            offset += np.uint32(block.size)
        return joined(words)


ON_HOST, TRACED = Namespace(np), Namespace(jnp)
