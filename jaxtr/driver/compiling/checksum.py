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
        words = (
            leaf.astype(jnp.uint32)
            if leaf.dtype.itemsize < 4
            else lax.bitcast_convert_type(leaf, jnp.uint32)
        )
        mixed = vectors.scramble(words + vectors.scramble(vectors.positions(words) + digest))
        digest = jnp.sum(mixed, dtype=jnp.uint32) + 1
    return digest
