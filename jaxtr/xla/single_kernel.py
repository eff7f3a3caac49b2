"""Having XLA compile a small loop as one CPU kernel.

XLA's CPU runtime dispatches each fused operation by itself, which takes several times longer than
the arithmetic of a small problem. It can compile a whole loop into one function instead. jaxlib
0.12 does so unasked for loops like ours; 0.10 does only for the tiniest, or for a call that carries
the attribute below. It then fails on anything that needs its runtime (scatter, sort, LAPACK,
callbacks, collectives, and the library routines for large reductions and matrix products), so the
attribute is set only where every operation is known to be safe, or has a safe stand-in. Under
vmap, the lanes of such a loop run one after another.
"""

import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxtr.xla import jaxprs
from jaxtr.xla.kernel_operations import is_safe, stand_in_for

T = TypeVar("T")

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_SMALL_CONSTANT = 1000  # Entries; XLA's limit is 10,000 bytes.


def call(fun: Callable[[T], T], carry: T) -> T:
    """`fun(carry)`, as a single kernel where that is safe."""
    if not _is_on_one_cpu():
        return fun(carry)
    function, inputs, shapes, jaxpr = jaxprs.hoist(fun, carry)
    if not all(is_safe(each) or stand_in_for(each) for each in jaxprs.equations(jaxpr)):
        return function(inputs, carry)
    if _is_worth_asking():
        function = jaxprs.as_function(jaxprs.replaced(jaxpr, stand_in_for), shapes)
    return _lane_by_lane(function)(inputs, carry)


def _lane_by_lane(function: Callable[[Any, T], T]) -> Callable[[Any, T], T]:
    """The kernel. Under vmap it takes the lanes in turn, so that none waits for the slowest."""

    @custom_vmap
    def kernel(inputs: Any, carry: T) -> T:
        if _is_worth_asking():
            return _as_kernel(function, inputs, carry)
        return function(inputs, carry)

    @kernel.def_vmap
    def of_batch(size: int, batched: Any, inputs: Any, carry: T) -> tuple[T, Any]:
        def in_turn(*operands: Any) -> T:
            def lane(index: jax.Array) -> T:
                def pick(is_batched: bool, leaf: Any) -> Any:
                    return lax.dynamic_index_in_dim(leaf, index, 0, False) if is_batched else leaf

                return function(*jax.tree.map(pick, tuple(batched), operands))

            return lax.map(lane, jnp.arange(size))

        output = _lane_by_lane(in_turn)(inputs, carry)
        return output, jax.tree.map(lambda _: True, output)

    return kernel


def _as_kernel(function: Callable[[Any, T], T], inputs: list[jax.Array], carry: T) -> T:
    # XLA aborts the process if a kernel has a parameter that nothing reads, unless that is a small
    # constant. Simplification can leave one, and so can copying a large constant into the kernel.
    def reading_all(inputs: list[jax.Array], carry: T) -> tuple[T, list[jax.Array]]:
        return function(inputs, carry), [leaf.ravel()[:1] for leaf in inputs]

    def hidden(leaf: jax.Array) -> jax.Array:
        return lax.optimization_barrier(leaf) if jnp.size(leaf) > _SMALL_CONSTANT else leaf

    output = jax.jit(reading_all)(*jax.tree.map(hidden, (inputs, carry)))
    # The attribute goes to the operation that made the value: the call.
    return jax.tree.map(lambda leaf: set_xla_metadata(leaf, **_ONE_KERNEL), output)[0]


def _is_on_one_cpu() -> bool:
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    return alone and not jax.config.values["jax_disable_jit"]


def _is_worth_asking() -> bool:
    other_libraries = re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))
    return jaxlib.__version__.startswith("0.10.") and not other_libraries
