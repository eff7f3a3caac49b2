"""What means something else under `vmap`, for code that looks after its own lanes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


@custom_vmap
def any_lane(flag: Array) -> Array:
    """The flag; under vmap, whether it is set in any lane."""
    return flag


@any_lane.def_vmap
def _any_lane_of_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


@custom_vmap
def outnumber(these: Array, those: Array) -> Array:
    """`these`; under vmap, whether they are set in more lanes than `those` are."""
    return these


@outnumber.def_vmap
def _outnumber_in_batch(size: int, batched: list[bool], *flags: Array) -> tuple[Array, bool]:
    these, those = (jnp.sum(jnp.broadcast_to(each, (size,))) for each in flags)
    return any_lane(these > those), False


@custom_vmap
def if_batched(flag: Array) -> Array:
    """True, which the compiler folds away; under vmap, the flag."""
    return jnp.ones((), bool)


@if_batched.def_vmap
def _flags_of_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return flags, batched[0]


def mapped(function: Callable[..., T], in_turn: bool, *operands: Any) -> T:
    """`function(*operands)`; under vmap, for one member after another or for all together."""
    function = jax.jit(function)  # The rule then reuses the trace.
    whole = custom_vmap(function)

    @whole.def_vmap
    def each_member(size: int, batched: list[Any], *operands: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(operands)
        flags = jax.tree.leaves(batched)
        rows = {index: leaf for index, leaf in enumerate(leaves) if flags[index]}

        def member(own: dict[int, Any]) -> Any:
            return whole(
                *jax.tree.unflatten(structure, [own.get(*each) for each in enumerate(leaves)])
            )

        outputs = lax.map(member, rows) if in_turn else jax.vmap(member)(rows)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return whole(*operands)
