"""Flags that mean something else under `vmap`, for a loop that looks after its own lanes."""

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def any_lane(flag: Array) -> Array:
    """The flag; under vmap, whether it is set in any lane."""
    return flag


@any_lane.def_vmap
def _any_lane_of_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


@custom_vmap
def if_batched(flag: Array) -> Array:
    """True, which the compiler folds away; under vmap, the flag."""
    return jnp.ones((), bool)


@if_batched.def_vmap
def _flags_of_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, batched[0]
