"""Vectors stacked as the rows of a buffer that is written in place."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtr.algebra import vectors
from jaxtr.algebra.vectors import Vector, where
from jaxtr.xla import shortcuts


def allocate(rows: int, like: Vector) -> Vector:
    return jax.tree.map(lambda leaf: lax.broadcast(jnp.zeros_like(leaf), (rows,)), like)


def write(buffer: Vector, slot: Array, v: Vector, wanted: Array | None = None) -> Vector:
    """Put v in a row, if it is wanted. Choosing between whole buffers would copy them."""

    def leafwise(rows: Array, row: Array) -> Array:
        if wanted is not None:
            row = where(wanted, row, vectors.read(rows, slot))
        sharding = jax.typeof(row).sharding
        if sharding.mesh.explicit_axes and jax.typeof(rows).sharding.mesh.empty:
            # A leaf of x0 that was on no mesh has joined that of the others.
            rows = jax.sharding.reshard(rows, sharding.update(spec=jax.P(None, *sharding.spec)))
        return vectors.write(rows, slot, row)

    def written(buffer: Vector) -> Vector:
        return jax.tree.map(leafwise, buffer, v)

    if all(leaf.ndim == 1 for leaf in v):
        return written(buffer)
    # `project` flattens the rows. XLA would fuse that with a second write, to a copy of the buffer.
    return shortcuts.on_a_cpu(
        lambda: vectors.at_most_once(slot >= 0, written, buffer)[1], lambda: written(buffer)
    )


def project(buffer: Vector, v: Vector) -> Array:
    """Each row's inner product with v."""

    def leafwise(rows: Array, leaf: Array) -> Array:
        if any(axis is not None for axis in jax.typeof(leaf).sharding.spec):
            # An explicit mesh refuses a product that contracts a sharded axis.
            return jnp.sum(rows * leaf[None], axis=tuple(range(1, rows.ndim)))
        return jnp.tensordot(rows, leaf, leaf.ndim, precision=lax.Precision.HIGHEST)

    return vectors.add_up(jax.tree.leaves(jax.tree.map(leafwise, buffer, v)))


def combine(weights: Array, buffer: Vector) -> Vector:
    """The weighted sum of the rows."""

    def leafwise(rows: Array) -> Array:
        if len(rows) <= 16 and rows[0].size >= 1000:
            # Written out, it fuses with whatever uses it and saves a pass.
            return vectors.add_up(weights[i] * rows[i] for i in range(len(rows)))
        return jnp.tensordot(weights, rows, 1, precision=lax.Precision.HIGHEST)

    return jax.tree.map(leafwise, buffer)
