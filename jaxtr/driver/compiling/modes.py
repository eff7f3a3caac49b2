"""Finding out in which ways JAX can differentiate an objective.

Each question costs a trace, so it is put only when a method asks, and once for each program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.objective import Objective
from jaxtr.xla.programs import jaxprs

# Nothing else can have a forward derivative and no reverse one.
_MAY_BE_FORWARD_ONLY = {"while", "custom_jvp_call"}
# These have derivatives of every order in both modes, so a program of them needs no question.
_ORDINARY = {
    "abs", "add", "add_any", "and", "broadcast_in_dim", "concatenate", "convert_element_type",
    "cos", "div", "dot_general", "eq", "exp", "gather", "ge", "gt", "integer_pow", "iota", "jit",
    "le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "one_minus_square",
    "pad", "pow", "reduce_prod", "reduce_sum", "reshape", "select_n", "sin", "slice", "split",
    "sqrt", "square", "squeeze", "stack", "sub", "tanh", "transpose",
}  # fmt: skip


def note_if_ordinary(jaxpr: Any, known: dict[str, Any]) -> None:
    if not known and jaxprs.names(jaxpr) <= _ORDINARY:
        known.update(has_forward_mode=True, has_reverse_mode=True, second_order="forward")


def objective(
    function: Callable[..., Any], inputs: list[Array], output: Any, x: PyTree, known: dict[str, Any]
) -> Objective:
    """The objective for (inputs, x) -> (value, aux). `known` keeps the answers."""
    ask = _asker(inputs, x, known)

    def gradient(inputs: list[Array], x: PyTree, reverse: bool) -> Callable[[Any], Any]:
        bare = Objective(inputs, function, lambda: output, lambda: None, lambda: reverse)
        return lambda vector: bare.gradient(vector, x)

    def has_reverse_mode(*types: Any) -> bool:
        def in_mode(reverse: bool) -> bool:
            return _can_compile(lambda i, x: gradient(i, x, reverse)(layout.to_vector(x)), *types)

        if not _MAY_BE_FORWARD_ONLY & jaxprs.names(jax.make_jaxpr(function)(*types)):
            return True
        # With neither mode, JAX's own error about reverse mode is the one to show.
        return in_mode(True) or not in_mode(False)

    reverse_mode = ask(has_reverse_mode)

    def second_order(*types: Any) -> str | None:
        def forward(inputs: Any, x: PyTree) -> Any:
            vector = layout.to_vector(x)
            return jax.jvp(gradient(inputs, x, reverse_mode()), (vector,), (vector,))

        def reverse(inputs: Any, x: PyTree) -> Any:
            vector = layout.to_vector(x)
            return jax.vjp(gradient(inputs, x, reverse_mode()), vector)[1](vector)

        if _can_compile(forward, *types):
            return "forward"
        return "reverse" if _can_compile(reverse, *types) else None

    return Objective(inputs, function, lambda: output, ask(second_order), reverse_mode)


def found_anew(derived: Objective, x: PyTree) -> Objective:
    """An objective that was built from another, with its own modes."""
    found = objective(derived.function, derived.inputs, derived.output(), x, {})
    modes = {"second_order": found.second_order, "has_reverse_mode": found.has_reverse_mode}
    return dataclasses.replace(derived, **modes)  # type: ignore[arg-type]


def forward_mode(
    residuals: Callable[..., Any], inputs: list[Array], x: PyTree, known: dict[str, Any]
) -> Callable[[], bool]:
    def product(inputs: Any, x: PyTree) -> Any:
        vector = layout.to_vector(x)
        return jax.jvp(lambda v: residuals(inputs, layout.from_vector(v, x)), (vector,), (vector,))

    def has_forward_mode(*types: Any) -> bool:
        return _can_compile(product, *types)

    return _asker(inputs, x, known)(has_forward_mode)


def _asker(inputs: Any, x: PyTree, known: dict[str, Any]) -> Callable[..., Callable[[], Any]]:
    # Types only: the questions outlive this trace, and must hold none of its tracers.
    types = jax.tree.map(jax.typeof, (inputs, x))

    def ask(question: Callable[..., Any]) -> Callable[[], Any]:
        def answer() -> Any:
            if question.__name__ not in known:
                known[question.__name__] = question(*types)
            return known[question.__name__]

        return answer

    return ask


def _can_compile(derivative: Callable[..., Any], *types: Any) -> bool:
    try:
        jaxpr = jax.make_jaxpr(derivative)(*types)
    except (TypeError, ValueError, RuntimeError, AssertionError):
        return False
    # The forward derivative of a custom_vjp function traces, and fails only when compiled.
    return "custom_lin" not in jaxprs.names(jaxpr)
