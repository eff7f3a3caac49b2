"""Which operations are small, and which jaxlib 0.10 can compile into a single kernel."""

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
    "jaxtr_small_loop", "optimization_barrier", "scan", "while",
}  # fmt: skip
_PLAIN = {
    "abs", "add", "add_any", "and", "asinh", "atan", "atan2", "bitcast_convert_type",
    "broadcast_in_dim", "ceil", "clamp", "concatenate", "convert_element_type", "copy", "cos",
    "cosh", "div", "eq", "erf", "exp", "exp2", "expm1", "floor", "gather", "ge", "gt",
    "integer_pow", "iota", "is_finite", "le", "le_to", "log", "log1p", "logistic", "lt", "lt_to",
    "max", "min", "mul", "ne", "neg", "not", "one_minus_square", "or", "pad", "platform_index",
    "pow", "rem", "reshape", "rev", "rsqrt", "select_n", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sinh", "slice", "split", "sqrt", "square", "squeeze",
    "stack", "stop_gradient", "sub", "tan", "tanh", "tile", "transpose", "unstack", "xor",
}  # fmt: skip


def is_small(equation: Any) -> bool:
    """Whether the operation is understood, and is too little work to share among threads."""
    if equation.primitive.name in _REDUCTIONS and _is_ordinary(equation):
        return equation.invars[0].aval.size < _THREADS_PAY_FROM
    return is_safe(equation) or stand_in_for(equation) is not None


def stand_in_for(equation: Any) -> Callable[..., jax.Array] | None:
    """A safe function to use instead, if the operation is unsafe and there is one."""
    if is_safe(equation) or not _is_ordinary(equation):
        return None
    return stand_ins.find(equation, LIBRARY_REDUCES_FROM)


def is_safe(equation: Any) -> bool:
    if not _is_ordinary(equation):
        return False
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    name, largest = equation.primitive.name, max((aval.size for aval in avals), default=0)
    if name in _REDUCTIONS:
        return largest < LIBRARY_REDUCES_FROM
    if name == "dot_general":
        return largest < _THREADS_PAY_FROM and _is_inlined_product(equation)
    return name in _PASSING_ON or (name in _PLAIN and largest < _THREADS_PAY_FROM)


def _is_ordinary(equation: Any) -> bool:
    """Whether it has no effect, and works on unsharded arrays of real numbers and known shapes."""

    def is_plain(aval: Any) -> bool:
        if type(aval) is not jax.core.ShapedArray or not aval.sharding.mesh.empty:
            return False
        is_whole = getattr(aval.dtype, "kind", "") in ("b", "i", "u")
        is_real = is_whole or aval.dtype in (jnp.float32, jnp.float64)
        return is_real and not any(map(jax.export.is_symbolic_dim, aval.shape))

    atoms = (*equation.invars, *equation.outvars)
    return not equation.effects and all(is_plain(atom.aval) for atom in atoms)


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
