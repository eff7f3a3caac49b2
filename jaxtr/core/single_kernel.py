"""Having XLA compile a small loop as one CPU kernel.

XLA's CPU runtime dispatches each fused operation by itself, which takes several times longer than
the arithmetic of a small problem. It can compile a whole loop into one function instead. jaxlib
0.12 does so unasked for loops like ours; 0.10 does only for the tiniest, or for a call that carries
the attribute below. It then fails on anything that needs its runtime (scatter, sort, LAPACK,
callbacks, collectives, and the library routines for large reductions and matrix products), so the
attribute is set only where every operation is known to be safe. Under vmap, the lanes of such a
loop run one after another.
"""

import math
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

from jaxtr.core import inlining, jaxprs

T = TypeVar("T")

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_LIBRARY_REDUCES_FROM = 4096
_LIBRARY_MULTIPLIES_FROM = 8
_THREADS_PAY_FROM = 2**16
_SMALL_CONSTANT = 1000  # Entries; XLA's limit is 10,000 bytes.
_REDUCTIONS = {"argmax", "argmin", "cumsum", "cumprod"} | {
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


def call(fun: Callable[[T], T], carry: T) -> T:
    """`fun(carry)`, as a single kernel where that is safe."""
    if not _is_on_one_cpu():
        return fun(carry)
    function, inputs, shapes, jaxpr = jaxprs.hoist(fun, carry)
    obstacles = [equation for equation in jaxprs.equations(jaxpr) if not _is_safe(equation)]
    if not all(map(_stand_in, obstacles)):
        return function(inputs, carry)
    if obstacles and _is_worth_asking():
        function = jaxprs.as_function(jaxprs.replaced(jaxpr, _stand_in), shapes)
    return _lane_by_lane(function)(inputs, carry)


def _lane_by_lane(function: Callable[[Any, T], T]) -> Callable[[Any, T], T]:
    """The kernel. Under vmap it takes the lanes in turn, so that none waits for the slowest."""

    @custom_vmap
    def kernel(inputs: Any, carry: T) -> T:
        return (
            _as_kernel(function, inputs, carry) if _is_worth_asking() else function(inputs, carry)
        )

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


def _stand_in(equation: Any) -> Callable[..., jax.Array] | None:
    if _is_safe(equation) or not _has_ordinary_types(equation):
        return None
    if equation.primitive.name == "xla_metadata_value":  # An inner kernel joins this one.
        return lambda value: value
    return inlining.stand_in(equation, _LIBRARY_REDUCES_FROM)


def _is_safe(equation: Any) -> bool:
    if not _has_ordinary_types(equation):
        return False
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    name, largest = equation.primitive.name, max((aval.size for aval in avals), default=0)
    if name in _REDUCTIONS:
        return largest < _LIBRARY_REDUCES_FROM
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
        return inner < _LIBRARY_REDUCES_FROM
    return max(rows, inner, columns) < _LIBRARY_MULTIPLIES_FROM
