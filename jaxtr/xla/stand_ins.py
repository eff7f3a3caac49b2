"""Plain arithmetic in place of small operations for which jaxlib 0.10 would call its CPU runtime.

The gradient of `x[indices]` is a scatter, and small matrix products are common. Either would keep a
whole loop from being one kernel. A stand-in gives the operation's own result, but for the order in
which a product's terms are added. An operation with a parameter that is not known here has none.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtr.xla.programs import jaxprs

_SCATTER_PARAMETERS = {
    "dimension_numbers", "indices_are_sorted", "mode", "out_sharding", "unique_indices",
    "update_consts", "update_jaxpr",
}  # fmt: skip
_PRODUCT_PARAMETERS = {"dimension_numbers", "out_sharding", "precision", "preferred_element_type"}
_GATHER_MODES = {
    lax.GatherScatterMode.CLIP: "clip",
    lax.GatherScatterMode.FILL_OR_DROP: "fill",
    lax.GatherScatterMode.PROMISE_IN_BOUNDS: "fill",  # XLA drops what breaks the promise.
}


def find(equation: Any, limit: int) -> Callable[..., Array] | None:
    """A function equal to the operation, if that works on fewer than `limit` entries, or None."""
    name, params = equation.primitive.name, equation.params
    if params.get("out_sharding") is not None:
        return None
    if name in ("scatter", "scatter-add") and _is_plain_scatter(equation, limit):
        return functools.partial(_scatter, adds=name == "scatter-add", params=params)
    if name == "dot_general" and _is_plain_product(equation, limit):
        return functools.partial(_product, params=params)
    return None


def _is_plain_scatter(equation: Any, limit: int) -> bool:
    params, operands = equation.params, [atom.aval for atom in equation.invars]
    if set(params) - _SCATTER_PARAMETERS or params["mode"] not in _GATHER_MODES:
        return False
    update = params["update_jaxpr"]
    if equation.primitive.name == "scatter":
        is_known = update is None  # `.at[...].apply(f)` is a scatter too, with f as its update.
    else:
        is_known = [each.primitive.name for each in jaxprs.equations(update)] == ["add"]
    is_small = all(0 < operand.size < limit for operand in operands)
    return is_known and is_small and jnp.issubdtype(operands[0].dtype, jnp.floating)


def _is_plain_product(equation: Any, limit: int) -> bool:
    params, output = equation.params, equation.outvars[0].aval
    if set(params) - _PRODUCT_PARAMETERS:
        return False
    # A CPU ignores a pair of precisions, but not an algorithm, which may round the operands.
    if params["precision"] is not None and type(params["precision"]) is not tuple:
        return False
    left, right = (atom.aval for atom in equation.invars)
    terms = math.prod(left.shape[axis] for axis in params["dimension_numbers"][0][0])
    is_uniform = left.dtype == right.dtype == output.dtype
    return (
        is_uniform and jnp.issubdtype(left.dtype, jnp.floating) and 0 < output.size * terms < limit
    )


def _scatter(
    target: Array, indices: Array, updates: Array, adds: bool, params: dict[str, Any]
) -> Array:
    """One entry at a time. The matching gather tells where each goes."""
    axes = params["dimension_numbers"]
    windows = iter(updates.shape[axis] for axis in axes.update_window_dims)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    if indices.dtype.itemsize > 4:  # The gather would cut them to 32 bits, and so into range.
        indices = jnp.clip(indices, -1 if indices.dtype.kind == "i" else 0, target.size)
    places = lax.gather(
        jnp.arange(target.size, dtype=jnp.int32).reshape(target.shape),
        indices,
        lax.GatherDimensionNumbers(*axes),
        tuple(1 if axis in single else next(windows) for axis in range(target.ndim)),
        mode=_GATHER_MODES[params["mode"]],
        fill_value=target.size,  # A spare entry takes what falls outside.
    )

    def put(flat: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        place, new = entry
        old = lax.dynamic_slice(flat, (place,), (1,), allow_negative_indices=False)
        new = old + new[None] if adds else new[None]
        return lax.dynamic_update_slice(flat, new, (place,), allow_negative_indices=False), None

    def by_index(array: Array) -> Array:
        """Where windows overlap, the later index wins, as it does in XLA."""
        window = axes.update_window_dims
        return jnp.moveaxis(array, window, range(-len(window), 0)).ravel()

    flat, _ = lax.scan(put, jnp.pad(target.ravel(), (0, 1)), (by_index(places), by_index(updates)))
    return flat[:-1].reshape(target.shape)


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
