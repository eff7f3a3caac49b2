"""Noticing that the data of an objective have changed between calls."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree


def checksum(tree: PyTree) -> Array:
    """A hash of every bit of the arrays in a pytree."""
    digest = jnp.zeros((), jnp.uint32)
    for leaf in jax.tree.leaves(tree):
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if layout.is_variable(leaf):
            (leaf,) = layout.to_vector(leaf)
        words = _words(leaf)
        mixed = vectors.scramble(words + vectors.scramble(vectors.positions(words) + digest))
        digest = jnp.sum(mixed, dtype=jnp.uint32) + 1
    return digest


def _words(leaf: Array) -> Array:
    def bits(leaf: Array) -> Array:
        return lax.bitcast_convert_type(leaf, jnp.uint32)

    def in_two_floats(leaf: Array) -> Array:
        high = leaf.astype(jnp.float32)
        return bits(jnp.stack([high, (leaf - high.astype(leaf.dtype)).astype(high.dtype)], -1))

    if leaf.dtype == jnp.float64:  # A TPU holds one as two float32, and refuses to show its bits.
        return lax.platform_dependent(leaf, tpu=in_two_floats, default=bits)
    return leaf.astype(jnp.uint32) if leaf.dtype.itemsize < 4 else bits(leaf)
