"""Plain arithmetic in place of small operations for which XLA would call its CPU runtime."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_COMBINERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": lax.add,
}
_REDUCERS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_or": lax.bitwise_or,
}
_MOST_PIECES = 4


def find(equation: Any, limit: int) -> Callable[..., Array] | None:
    """A function equal to the operation that reduces under `limit` entries at once, or None."""
    name, params = equation.primitive.name, equation.params
    operands = [variable.aval for variable in equation.invars]
    if name in _COMBINERS and _is_plain_scatter(name, operands, params, limit):
        return functools.partial(_scatter, combine=_COMBINERS[name], params=params)
    # The library is quick on one long axis, and slow on short ones.
    if name in _REDUCERS and operands[0].ndim > 1 and operands[0].size < _MOST_PIECES * limit:
        return _in_pieces(equation, limit)
    if name == "dot_general":
        output, (axes, _) = equation.outvars[0].aval, params["dimension_numbers"][0]
        if output.size * math.prod(operands[0].shape[axis] for axis in axes) < limit:
            return lambda a, b: _product(a.astype(output.dtype), b.astype(output.dtype), params)
    return None


def row_sums(equation: Any, limit: int) -> Callable[[Array], Array] | None:
    """Sums along the last axes as a product with ones: XLA vectorises that, and not the sums."""
    if equation.primitive.name != "reduce_sum":
        return None
    operand, output = equation.invars[0].aval, equation.outvars[0].aval
    axes = equation.params["axes"]
    first = min((axis for axis in axes if operand.shape[axis] > 1), default=0)
    length = math.prod(operand.shape[axis] for axis in axes)
    trailing = length == math.prod(operand.shape[first:])
    if not (trailing and output.size > 1 and 8 <= length < limit and operand.dtype.kind == "f"):
        return None

    def summed(array: Array) -> Array:
        rows, ones = array.reshape(-1, length), jnp.ones(length, array.dtype)
        return jnp.matmul(rows, ones, precision=lax.Precision.HIGHEST).reshape(output.shape)

    return summed


def _is_plain_scatter(name: str, operands: list[Any], params: dict[str, Any], limit: int) -> bool:
    target, _, updates = operands
    # `.at[...].apply(f)` is a scatter too, with f as its update.
    update = params["update_jaxpr"]
    sets = update is None or not update.eqns
    small = 0 < target.size < limit and 0 < updates.size < limit
    return small and jnp.issubdtype(target.dtype, jnp.floating) and (sets or name != "scatter")


def _scatter(
    target: Array,
    indices: Array,
    updates: Array,
    combine: Callable[[Array, Array], Array],
    params: dict[str, Any],
) -> Array:
    """One entry at a time. The matching gather tells where each goes."""
    axes = params["dimension_numbers"]
    windows = iter(updates.shape[axis] for axis in axes.update_window_dims)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    places = lax.gather(
        jnp.arange(target.size, dtype=jnp.int32).reshape(target.shape),
        indices,
        lax.GatherDimensionNumbers(*axes),
        tuple(1 if axis in single else next(windows) for axis in range(target.ndim)),
        mode="clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill",
        fill_value=target.size,  # A spare entry takes what falls outside.
    )

    def put(flat: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        place, new = entry
        old = lax.dynamic_slice(flat, (place,), (1,), allow_negative_indices=False)
        new = combine(old, new[None])
        return lax.dynamic_update_slice(flat, new, (place,), allow_negative_indices=False), None

    flat, _ = lax.scan(put, jnp.pad(target.ravel(), (0, 1)), (places.ravel(), updates.ravel()))
    return flat[:-1].reshape(target.shape)


def _in_pieces(equation: Any, limit: int) -> Callable[[Array], Array] | None:
    """A reduction, cut across its longest axis."""
    shape, axes = equation.invars[0].aval.shape, equation.params["axes"]
    axis = shape.index(max(shape))
    length = (limit - 1) // (math.prod(shape) // shape[axis])

    def reduce(array: Array) -> Array:
        pieces = jnp.split(array, [*range(length, shape[axis], length)], axis)
        results = [equation.primitive.bind(piece, **equation.params) for piece in pieces]
        if axis in axes:
            return functools.reduce(_REDUCERS[equation.primitive.name], results)
        return jnp.concatenate(results, axis - sum(other < axis for other in axes))

    return reduce if length else None


def _product(left: Array, right: Array, params: dict[str, Any]) -> Array:
    """`dot_general` as a sum of elementwise products."""
    contracted, batch = params["dimension_numbers"]

    def arranged(array: Array, side: int) -> Array:
        shared = (*batch[side], *contracted[side])
        free = [axis for axis in range(array.ndim) if axis not in shared]
        return array.transpose(*batch[side], *free, *contracted[side])

    left, right = arranged(left, 0), arranged(right, 1)
    first, summed = len(batch[0]), len(contracted[0])
    rows, columns = (array.ndim - first - summed for array in (left, right))
    left = jnp.expand_dims(left, range(first + rows, first + rows + columns))
    right = jnp.expand_dims(right, range(first, first + rows))
    return jnp.sum(left * right, tuple(range(left.ndim - summed, left.ndim)), left.dtype)
