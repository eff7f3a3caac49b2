"""Sums and maxima that XLA's CPU compiler turns into one fusion. Measured on jaxlib 0.10 and 0.12.

It splits an ordinary reduction of more than 32 entries into three fusions, and compiles each by
itself. A reduction of several operands at once stays whole, and reads its operands in one pass.
But each call of the program allocates three buffers for each of those operands, which for a tiny
problem takes longer than solving it. So short arrays are stacked and share an ordinary reduction.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

# From this size XLA hands ordinary reductions to a vectorised library, which runs faster.
LIBRARY_REDUCES_FROM = 4096
_WHOLE_UP_TO = 32
_BLOCK = 256  # Entries that are added one after another. Longer runs would lose digits.


@functools.partial(jax.jit, static_argnums=1)  # Traced and lowered once for all uses.
def sums(arrays: Sequence[Array], save_memory: bool) -> Sequence[Array]:
    """The sum of each of several arrays of one shape.

    The library needs each array stored. With `save_memory`, large ones are summed without it.
    """
    is_large = jnp.size(arrays[0]) >= LIBRARY_REDUCES_FROM
    if len(arrays) == 1 or _is_on_mesh(arrays) or (is_large and not save_memory):
        return [jnp.sum(array) for array in arrays]
    if jnp.size(arrays[0]) <= _WHOLE_UP_TO:
        return jnp.unstack(jnp.stack([jnp.ravel(array) for array in arrays]).sum(axis=1))
    if not is_large:
        return _together(arrays, lax.add, range(jnp.ndim(arrays[0])))
    blocks = [jnp.pad(a.ravel(), (0, -a.size % _BLOCK)).reshape(-1, _BLOCK) for a in arrays]
    return [jnp.sum(partial) for partial in _together(blocks, lax.add, (1,))]


def largest(array: Array) -> Array:
    """The largest entry, or zero (False) if that is larger."""
    if not _WHOLE_UP_TO < jnp.size(array) < LIBRARY_REDUCES_FROM or _is_on_mesh([array]):
        return jnp.max(array, initial=jnp.zeros((), array.dtype))
    combine = lax.bitwise_or if array.dtype == bool else lax.max
    # Both outputs are used, or XLA would drop one and split the other.
    return combine(*_together([array, array], combine, range(jnp.ndim(array))))


def _is_on_mesh(arrays: Sequence[Array]) -> bool:
    return any(not jax.typeof(array).sharding.mesh.empty for array in arrays)


def _together(
    arrays: Sequence[Array], combine: Callable[..., Array], axes: Sequence[int]
) -> Sequence[Array]:
    zeros = [jnp.zeros((), array.dtype) for array in arrays]
    return lax.reduce(list(arrays), zeros, _pairwise(combine), axes)


@functools.cache  # JAX traces each function object once.
def _pairwise(combine: Callable[..., Array]) -> Callable[..., list[Array]]:
    return lambda left, right: list(map(combine, left, right))
