"""Algebra on vectors held as pytrees of real arrays.

Everything works leaf by leaf, so sharded leaves stay sharded and only scalars cross devices.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtr.xla import flow, reductions, shortcuts

Vector: TypeAlias = Any
Scalar: TypeAlias = float | Array
T = TypeVar("T")

SEED_STRIDE = np.uint32(0x9E3779B9)  # 2³² over the golden ratio, which keeps seeds far apart.
# Accelerators otherwise round float32 products to fewer bits.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def size(v: Vector) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(v))


def dtype(v: Vector) -> Any:
    return jax.tree.leaves(v)[0].dtype


def total(v: Vector) -> Array:
    return add_up(jnp.sum(leaf) for leaf in jax.tree.leaves(v))


def totals(*vs: Vector, save_memory: bool = False) -> list[Array]:
    """The `total` of each vector. Where they are short, all are found in one pass."""
    leaves = zip(*map(jax.tree.leaves, vs), strict=True)
    by_leaf = [reductions.sums(arrays, save_memory) for arrays in leaves]
    return [add_up(terms) for terms in zip(*by_leaf, strict=True)]


def times(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(lax.mul, a, b)


def over(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(lax.div, a, b)


def plus(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(lax.add, a, b)


def minus(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(lax.sub, a, b)


def dot(a: Vector, b: Vector) -> Array:
    return total(times(a, b))


def scale(factor: Scalar, v: Vector) -> Vector:
    return jax.tree.map(lambda leaf: factor * leaf, v)


def axpy(factor: Scalar, v: Vector, base: Vector) -> Vector:
    """base + factor * v."""
    return jax.tree.map(lambda a, b: b + factor * a, v, base)


def zeros_like(v: Vector) -> Vector:
    return jax.tree.map(jnp.zeros_like, v)


def zeros_shaped(shapes: T) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def any_of(flags: Vector) -> Array:
    return functools.reduce(operator.or_, map(reductions.largest, jax.tree.leaves(flags)))


def max_abs(v: Vector) -> Array:
    """The largest magnitude. It may miss a NaN, which some XLA versions drop from `max`."""
    peaks = (reductions.largest(jnp.abs(leaf)) for leaf in jax.tree.leaves(v))
    return functools.reduce(lax.max, peaks)


@jax.jit  # Its many uses are then traced and lowered once.
def norm(v: Vector) -> Array:
    """The Euclidean norm, without overflow or underflow; not finite if an entry is not."""
    return norm_and_dots(v)[0]


def norm_and_dots(v: Vector, *pairs: tuple[Vector, Vector]) -> list[Array]:
    """`norm(v)`, and the `dot` of each pair.

    If the squares of v leave the range of its dtype, those of v times or over a fixed power of two
    do not, as in Blue (1978). For short vectors it costs least to add up all three.
    """
    tiny = float(jnp.finfo(dtype(v)).tiny)
    small = 2.0 ** round(0.7 * math.log2(tiny))
    products = [times(a, b) for a, b in ((v, v), *pairs)]

    def squares(factor: Scalar) -> Vector:
        # Without the maximum, XLA may square the factor first, which overflows.
        return jax.tree.map(lambda leaf: jnp.maximum(jnp.abs(factor * leaf), tiny) ** 2, v)

    if size(v) < reductions.LIBRARY_REDUCES_FROM:
        square, *dots, shrunk, grown = totals(*products, squares(small), squares(1 / small))
        # Chosen before the root is taken, since XLA makes a fusion of each root.
        plain, one = is_in_range(square) | jnp.isnan(square), jnp.ones_like(square)
        factor = where(plain, one, where(square > 1, one / small, one * small))
        return [jnp.sqrt(where(plain, square, where(square > 1, shrunk, grown))) * factor, *dots]

    def rescale() -> Array:
        factor = jnp.where(square > 1, small, 1 / small).astype(square.dtype)
        return jnp.sqrt(total(squares(factor))) / factor

    square, *dots = totals(*products)
    plain = is_in_range(square) | jnp.isnan(square)  # XLA's maximum can drop NaN.
    return [shortcuts.either(plain, lambda: jnp.sqrt(square), rescale), *dots]


def is_in_range(square: Array) -> Array:
    """Whether a sum of squares has neither overflowed nor lost digits to underflow."""
    return (square > jnp.finfo(square.dtype).tiny ** 0.75) & (square < jnp.inf)


def read(array: Array, index: Array, axis: int = 0) -> Array:
    """The slice at a traced index that is never negative, which spares a wrap-around."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def write(array: Array, index: Array, row: Array) -> Array:
    """The array with a new row at such an index."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def where(condition: Any, a: Any, b: Any) -> Any:
    """`jnp.where`, without its nested function where one operation will do."""
    kinds = [jax.typeof(each) for each in (a, b) if type(each) not in (bool, int, float)]
    kind = kinds[0] if kinds else jax.typeof(np.int32(0))
    numbers = {"b": (bool,), "i": (int,), "f": (int, float)}.get(kind.dtype.kind, ())
    is_alike = all(type(each) in numbers or jax.typeof(each) == kind for each in (a, b))
    has_no_mesh = kind.sharding.mesh.empty and jax.typeof(condition).sharding.mesh.empty
    if is_alike and has_no_mesh and jnp.shape(condition) in ((), kind.shape) and not kind.weak_type:
        a, b = (lax.full(kind.shape, x, kind.dtype) if type(x) in numbers else x for x in (a, b))
        return lax.select(condition, a, b)
    return jnp.where(condition, a, b)


def one_if(flag: Array) -> Array:
    """The flag as a count. Strict dtype promotion refuses arithmetic on booleans."""
    return jnp.asarray(flag, jnp.int32)


def at_most_once(condition: Array, change: Callable[[T], T], tree: T) -> tuple[Array, T]:
    """`change(tree)` if the condition holds, after a False that is known only once that is done.

    A loop, because `cond` would copy the tree even when it leaves it unchanged.
    """
    done = jnp.zeros((), bool)
    return flow.while_loop(lambda c: c[0], lambda c: (done, change(c[1])), (condition, tree))


def changed_if(condition: Array, change: Callable[[T], T], tree: T) -> tuple[Array, T]:
    """`at_most_once`, for a change so small that an accelerator had better always compute it."""

    def always() -> tuple[Array, T]:
        return jnp.zeros_like(condition), select(condition, change(tree), tree)

    if not is_long(tree):
        return always()
    return shortcuts.on_a_cpu(lambda: at_most_once(condition, change, tree), always)


def is_long(tree: Any) -> bool:
    """Whether a pass over its entries costs more than a branch does, to run and to compile."""
    return any(jnp.size(leaf) >= reductions.LIBRARY_REDUCES_FROM for leaf in jax.tree.leaves(tree))


def masked(v: Vector, keep: Vector | None) -> Vector:
    """v with zeros where `keep` is zero, even in place of inf or NaN."""
    return v if keep is None else jax.tree.map(lambda v, keep: jnp.where(keep, v, 0), v, keep)


@jax.jit  # Traced and lowered once for all uses.
def quotient(top: Scalar, bottom: Array, otherwise: Scalar = 0.0) -> Array:
    """top / bottom, or `otherwise` where bottom is zero."""
    is_zero = bottom == 0
    return where(is_zero, otherwise, top / where(is_zero, 1, bottom))


def flatten(v: Vector) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(v)])


def unflatten(flat: Array, like: Vector) -> Vector:
    leaves, structure = jax.tree.flatten(like)
    pieces = lax.split(flat, [leaf.size for leaf in leaves])
    shaped = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def positions(like: Array) -> Array:
    """Each entry's index in the flattened array, modulo 2³²."""
    index, sharding = jnp.zeros_like(like, jnp.uint32), jax.typeof(like).sharding
    placed = sharding if any(sharding.spec) else None  # Or each device would count all entries.
    for axis in range(like.ndim):
        stride = jnp.uint32(math.prod(like.shape[axis + 1 :]) % 2**32)
        index += stride * lax.broadcasted_iota(jnp.uint32, like.shape, axis, out_sharding=placed)
    return index


def scramble(bits: Array) -> Array:
    """A one-to-one hash of 32-bit words."""
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)


def random_bits(like: Vector, seed: Array | int) -> Vector:
    """A hash of each entry's position: it compiles far faster than `jax.random`, with no key."""
    leaves, structure = jax.tree.flatten(like)
    offset = jnp.asarray(seed).astype(jnp.uint32) * SEED_STRIDE + 1
    drawn = []
    for leaf in leaves:
        drawn.append(scramble(positions(leaf) + offset))
        offset += jnp.uint32(leaf.size % 2**32)
    return jax.tree.unflatten(structure, drawn)


def noise(like: Vector, seed: Array | int) -> Vector:
    """Reproducible pseudo-random entries of either sign, with magnitudes in [1/2, 1]."""

    def entries(bits: Array, leaf: Array) -> Array:
        centred = (bits >> 8).astype(leaf.dtype) * 2.0**-24 - 0.5
        return jnp.where(centred < 0, centred - 0.5, centred + 0.5)

    return jax.tree.map(entries, random_bits(like, seed), like)
