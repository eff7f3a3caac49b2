"""Which operations jaxlib 0.10 can compile into a single kernel."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtr.xla import stand_ins
from jaxtr.xla.reductions import LIBRARY_REDUCES_FROM

_LIBRARY_MULTIPLIES_FROM = 8
_THREADS_PAY_FROM = 2**16
_REDUCTIONS = {"argmax", "argmin", "cumsum", "cumprod", "reduce"} | {
    f"reduce_{kind}" for kind in ("and", "max", "min", "or", "prod", "sum")
}
# These do no work of their own on a large operand, such as a whole batch.
_PASSING_ON = {
    "cond", "custom_jvp_call", "custom_vmap_call", "dynamic_slice", "dynamic_update_slice", "jit",
    "optimization_barrier", "scan", "while",
}  # fmt: skip
_PLAIN = {
    "abs", "add", "add_any", "and", "asinh", "atan", "atan2", "bitcast_convert_type",
    "broadcast_in_dim", "ceil", "clamp", "concatenate", "convert_element_type", "copy", "cos",
    "cosh", "div", "eq", "erf", "exp", "exp2", "expm1", "floor", "gather", "ge", "gt",
    "integer_pow", "iota", "is_finite", "le", "le_to", "log", "log1p", "logistic", "lt", "lt_to",
    "max", "min", "mul", "ne", "neg", "not", "one_minus_square", "or", "pad", "pow", "rem",
    "reshape", "rev", "rsqrt", "select_n", "shift_right_arithmetic", "shift_right_logical", "sign",
    "sin", "sinh", "slice", "split", "sqrt", "square", "squeeze", "stack", "stop_gradient", "sub",
    "tan", "tanh", "tile", "transpose", "unstack", "xor",
}  # fmt: skip


def stand_in_for(equation: Any) -> Callable[..., jax.Array] | None:
    """A safe function to use instead, if the operation is unsafe or slow and there is one."""
    if not _has_ordinary_types(equation):
        return None
    quicker = stand_ins.row_sums(equation, LIBRARY_REDUCES_FROM)
    if quicker and equation.invars[0].aval.size < _THREADS_PAY_FROM:
        return quicker
    if is_safe(equation):
        return None
    if equation.primitive.name == "xla_metadata_value":  # An inner kernel joins this one.
        return lambda value: value
    return stand_ins.find(equation, LIBRARY_REDUCES_FROM)


def is_safe(equation: Any) -> bool:
    if not _has_ordinary_types(equation):
        return False
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    name, largest = equation.primitive.name, max((aval.size for aval in avals), default=0)
    if name in _REDUCTIONS:
        return largest < LIBRARY_REDUCES_FROM
    if name == "dot_general":
        return largest < _THREADS_PAY_FROM and _is_inlined_product(equation)
    return name in _PASSING_ON or (name in _PLAIN and largest < _THREADS_PAY_FROM)


def _has_ordinary_types(equation: Any) -> bool:
    dtypes = (getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars))
    return all(
        dtype in (jnp.float32, jnp.float64) or getattr(dtype, "kind", "") in ("b", "i", "u")
        for dtype in dtypes
    )


def _is_inlined_product(equation: Any) -> bool:
    contracted, batch = equation.params["dimension_numbers"]
    left, right = (variable.aval for variable in equation.invars)
    inner = max(math.prod(left.shape[axis] for axis in contracted[0]), 1)
    if batch[0]:
        return max(left.size, right.size) < _LIBRARY_MULTIPLIES_FROM
    rows, columns = left.size // inner, right.size // inner
    if 1 in (rows, columns):
        return inner < LIBRARY_REDUCES_FROM
    return max(rows, inner, columns) < _LIBRARY_MULTIPLIES_FROM
