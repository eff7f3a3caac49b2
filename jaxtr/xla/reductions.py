"""Sums and maxima that XLA's CPU compiler turns into one fusion. Measured on jaxlib 0.10 and 0.12.

It splits an ordinary reduction of more than 32 entries into three fusions, and compiles each by
itself. A reduction of several operands at once stays whole, and reads its operands in one pass.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

# From this size XLA hands ordinary reductions to a vectorised library, which runs faster.
LIBRARY_REDUCES_FROM = 4096


def sums(arrays: Sequence[Array]) -> Sequence[Array]:
    """The sum of each of several arrays of one shape."""
    if len(arrays) == 1 or not _is_small_and_whole(arrays):
        return [jnp.sum(array) for array in arrays]
    return _together(arrays, lax.add)


def largest(array: Array) -> Array:
    """The largest entry, or zero (False) if that is larger."""
    if not _is_small_and_whole([array]):
        return jnp.max(array, initial=jnp.zeros((), array.dtype))
    combine = lax.bitwise_or if array.dtype == bool else lax.max
    return combine(*_together([array, array], combine))  # XLA would drop an output left unused.


def _is_small_and_whole(arrays: Sequence[Array]) -> bool:
    on_mesh = any(not jax.typeof(array).sharding.mesh.empty for array in arrays)
    return jnp.size(arrays[0]) < LIBRARY_REDUCES_FROM and not on_mesh


def _together(arrays: Sequence[Array], combine: Callable[..., Array]) -> Sequence[Array]:
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return lax.reduce(list(arrays), zeros, _pairwise(combine), range(jnp.ndim(arrays[0])))


@functools.cache  # JAX traces each function object once.
def _pairwise(combine: Callable[..., Array]) -> Callable[..., list[Array]]:
    return lambda left, right: list(map(combine, left, right))
