"""Drawing starts in a box."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.ranges import is_count
from jaxtr.driver.reading import inputs

_BITS = 30


def sample_starts(
    key: Array,
    count: int,
    lower: PyTree,
    upper: PyTree,
    *,
    kind: Literal["sobol", "uniform"] = "sobol",
) -> PyTree:
    """Draw `count` starts for `multistart` between `lower` and `upper`.

    Args:
        key: A key from `jax.random.key`.
        count: How many. Sobol points are most even at a power of two.
        lower: One corner of the box, like one start. A single number stands for a whole corner.
        upper: The opposite corner. The leaves of the two corners broadcast.
        kind: "sobol" for a randomly shifted Sobol sequence, which leaves smaller gaps than the
            independent points of "uniform".

    Examples:
        >>> import jax, jaxtr
        >>> jaxtr.sample_starts(jax.random.key(0), 256, [-5, 0], [5, 1]).shape
        (256, 2)
    """
    if kind not in ("sobol", "uniform"):
        raise ValueError(f"kind must be 'sobol' or 'uniform', got {kind!r}.")
    if not is_count(count, 1):
        raise ValueError(f"count must be a whole number >= 1, got {count!r}.")
    if not layout.is_array(key):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}.")
    corners, structure = _corners(lower, upper)
    sizes = [low.size for low, _ in corners]
    dtype = layout.working_dtype(corners)
    if kind == "sobol":
        unit = _sobol(key, int(count), sum(sizes), dtype)
    else:
        unit = jax.random.uniform(key, (count, sum(sizes)), dtype)

    def stretch(block: Array, low: Array, high: Array) -> Array:
        block, low, high = block.reshape(count, *low.shape), low[None], high[None]
        between = (1 - block) * low.astype(dtype) + block * high.astype(dtype)
        return jnp.clip(between.astype(low.dtype), low, high)

    blocks = zip(jax.lax.split(unit, sizes, axis=1), corners, strict=True)
    return layout.thaw(structure.unflatten(stretch(block, *pair) for block, pair in blocks))


def _corners(lower: PyTree, upper: PyTree) -> tuple[list[tuple[Array, Array]], Any]:
    """Each leaf's two limits, of one shape and dtype, and the structure of a start."""
    lower, upper = _filled(lower, like=upper), _filled(upper, like=lower)
    (lows, structure), (highs, other) = jax.tree.flatten(lower), jax.tree.flatten(upper)
    alike = len({structure, other}) == 1
    if not alike or not lows or not all(map(_can_broadcast, lows, highs)):
        shapes = jax.tree.map(np.shape, (lower, upper))
        raise ValueError(f"lower and upper must both be shaped like one start, got {shapes}.")
    corners = []
    for low, high in zip(lows, highs, strict=True):
        dtype = layout.widest(low, high)
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"lower and upper must hold real numbers, got {dtype}.")
        if not any(isinstance(limit, jax.core.Tracer) for limit in (low, high)):
            span = np.asarray(high, float) - np.asarray(low, float)
            if not np.all(np.isfinite(span) & (span >= 0)):
                raise ValueError(f"The box must be finite, with lower <= upper; got {low}, {high}.")
        low, high = jnp.broadcast_arrays(jnp.asarray(low, dtype), jnp.asarray(high, dtype))
        corners.append((low, high))
    return corners, structure


def _can_broadcast(low: Any, high: Any) -> bool:
    pairs = zip(np.shape(low)[::-1], np.shape(high)[::-1], strict=False)
    return all(a == b or 1 in (a, b) for a, b in pairs)


def _filled(corner: PyTree, like: PyTree) -> PyTree:
    if isinstance(corner, int | float):  # Left as a Python number, it takes the other's dtype.
        return jax.tree.map(lambda _: float(corner), inputs.parameters(like))
    return inputs.parameters(corner)


def _sobol(key: Array, count: int, size: int, dtype: Any) -> Array:
    from scipy.stats import qmc  # Here, as it is slow to import.

    if size > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol points have at most {qmc.Sobol.MAXDIM:,} variables, got {size:,}. "
            "Use kind='uniform'."
        )
    points = qmc.Sobol(size, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())
    digits = (points[:count] * 2**_BITS).astype(np.uint32)
    # Flipping the same binary digits in every point keeps the sequence's evenness.
    shift = jax.random.bits(key, (1, size), jnp.uint32) >> (32 - _BITS)
    return ((shift ^ digits).astype(dtype) + 0.5) * 2.0**-_BITS
