"""Between the user's pytrees and the solver's vectors.

The variables are the floating-point leaves. Their vector is a tuple of real arrays in one dtype,
float32 at least, where a complex leaf gains a last axis of length two.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra.vectors import Vector

PyTree: TypeAlias = Any


@jax.tree_util.register_static
class Static:
    """A leaf that is no array, made part of the tree's structure so that it can cross `jit`."""

    def __init__(self, content: Any) -> None:
        self.content = content
        # With the type, as 1, 1.0 and True are equal yet trace differently.
        self._key: Any = (type(content), content)
        try:
            hash(self._key)
        except TypeError:
            self._key = object()  # Mutable, so nothing compiled for it may be reused.

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __repr__(self) -> str:
        return f"Static({self.content!r})"


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_static(node: Any) -> bool:
    return isinstance(node, Static)


def freeze(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf if is_array(leaf) else Static(leaf), tree)


def thaw(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda n: n.content if is_static(n) else n, tree, is_leaf=is_static)


def is_variable(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def variables(tree: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_variable(leaf)]


def count(tree: PyTree) -> int:
    """How many real numbers the variables hold."""
    return sum(leaf.size * (2 if _is_complex(leaf) else 1) for leaf in variables(tree))


def with_variables(tree: PyTree, leaves: Iterable[Any]) -> PyTree:
    """The tree with these in place of its variables."""
    given = iter(leaves)
    return jax.tree.map(lambda leaf: next(given) if is_variable(leaf) else leaf, tree)


def only_variables(tree: PyTree) -> PyTree:
    """The tree with None for each leaf that is no variable."""
    return jax.tree.map(
        lambda n: None if is_static(n) or not is_variable(n) else n, tree, is_leaf=is_static
    )


def working_dtype(tree: PyTree) -> Any:
    wide = any(jnp.finfo(leaf.dtype).bits > 32 for leaf in variables(tree))
    return jnp.dtype(jnp.float64 if wide else jnp.float32)


def widest(*items: Any) -> Any:
    """The dtype that holds all these dtypes or values, even under strict promotion."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*items)


def to_vector(tree: PyTree) -> Vector:
    """Here and below, NumPy arrays stay in NumPy, so that no program is compiled for them."""
    dtype = working_dtype(tree)

    def real(leaf: Any) -> Any:
        if not _is_complex(leaf):
            return leaf
        return (jnp if isinstance(leaf, jax.Array) else np).stack([leaf.real, leaf.imag], -1)

    return tuple(real(leaf).astype(dtype) for leaf in variables(tree))


def from_vector(vector: Vector, like: PyTree) -> PyTree:
    """`like`, with its variables taken from `vector` and rounded to their own dtypes."""
    blocks = iter(vector)

    def restore(leaf: Array) -> Array:
        if not is_variable(leaf):
            return leaf
        block = next(blocks)
        if _is_complex(leaf):
            real, imag = block[..., 0], block[..., 1]
            block = jax.lax.complex(real, imag) if isinstance(real, Array) else real + 1j * imag
        return block.astype(leaf.dtype)

    return jax.tree.map(restore, like)


def gradient_to_vector(grad: PyTree) -> Vector:
    """The direction of steepest ascent, which is the conjugate of JAX's complex gradient."""
    return to_vector(jax.tree.map(_conjugate, grad))


def gradient_from_vector(vector: Vector, x: PyTree) -> PyTree:
    """The gradient as `jax.grad` gives it, with None for each leaf that is no variable."""
    return jax.tree.map(_conjugate, from_vector(vector, only_variables(x)))


def _is_complex(leaf: Any) -> bool:
    return leaf.dtype.kind == "c"


def _conjugate(leaf: Any) -> Any:
    return leaf.conj() if _is_complex(leaf) else leaf
