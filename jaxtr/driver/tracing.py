"""Tracing the user's function, once, into an `Objective`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.objective import Objective
from jaxtr.xla import jaxprs

_NEEDS_CONCRETE_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def trace(fun: Callable[..., Any], x: PyTree, args: PyTree, has_aux: bool) -> Objective:
    if hasattr(fun, "as_jaxtr_objective"):  # From `sum_of_squares`.
        return fun.as_jaxtr_objective(x, args, has_aux)

    def checked(x: PyTree) -> tuple[Array, PyTree]:
        value, aux = split_aux(fun(layout.thaw(x), *layout.thaw(args)), has_aux)
        return _as_real_scalar(value, has_aux), aux

    return as_objective(*hoist(checked, x), x, args)


def hoist(fun: Callable[[PyTree], Any], x: PyTree) -> tuple[Callable[..., Any], list[Array], Any]:
    """The user's function with explicit inputs, the inputs, and the shapes of its output."""
    try:
        return jaxprs.hoist(fun, x)[:3]
    except _NEEDS_CONCRETE_VALUES as error:
        raise TypeError(
            "JAX cannot trace the objective: it passes x or an array in args to NumPy, math, "
            "float() or a Python `if`. Write it with jax.numpy, and branch with jnp.where."
        ) from error


def as_objective(
    function: Callable[..., Any], inputs: list[Array], shapes: Any, x: PyTree, args: PyTree
) -> Objective:
    # Shapes only: the closure below outlives this trace, and must hold none of its tracers.
    abstract = jax.eval_shape(lambda: (inputs, x))

    def gradient(inputs: list[Array], x: PyTree) -> Callable[[Any], Any]:
        objective = Objective(inputs, (), function, lambda: shapes, lambda: None)
        return lambda vector: objective.gradient(vector, x)

    second_order = functools.cache(lambda: _second_order_mode(gradient, *abstract))
    return Objective(inputs, args, function, lambda: shapes, second_order)


def split_aux(output: Any, has_aux: bool) -> tuple[Any, PyTree]:
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            "With has_aux=True the objective must return a pair (value, aux). "
            "Return one, or drop has_aux."
        )
    return output[0], jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, int | float) else layout.freeze(leaf), output[1]
    )


def _as_real_scalar(value: Any, has_aux: bool) -> Array:
    if isinstance(value, tuple | list) and not has_aux:
        raise TypeError(
            f"The objective returned a {type(value).__name__}, not a scalar. "
            "If it returns (value, aux), pass has_aux=True."
        )
    if not (layout.is_array(value) or isinstance(value, int | float | complex)):
        raise TypeError(f"The objective must return a real scalar, got {type(value).__name__}.")
    value = jnp.asarray(value)
    if value.shape != ():
        raise TypeError(
            f"The objective must return a scalar, got shape {value.shape}. "
            "Reduce it, for example with jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(
            "The objective must return a real scalar, got a complex one. Take jnp.real or jnp.abs."
        )
    return value if layout.is_variable(value) else value.astype(float)


def _second_order_mode(gradient: Callable[..., Any], inputs: Any, x: PyTree) -> str | None:
    def forward(inputs: Any, x: PyTree) -> Any:
        vector = layout.to_vector(x)
        return jax.jvp(gradient(inputs, x), (vector,), (vector,))

    def reverse(inputs: Any, x: PyTree) -> Any:
        vector = layout.to_vector(x)
        return jax.vjp(gradient(inputs, x), vector)[1](vector)

    if can_compile(forward, inputs, x):
        return "forward"
    return "reverse" if can_compile(reverse, inputs, x) else None


def can_compile(derivative: Callable[..., Any], *arguments: Any) -> bool:
    try:
        jaxpr = jax.make_jaxpr(derivative)(*arguments)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # The forward derivative of a custom_vjp function traces, and fails only when compiled.
    return all(equation.primitive.name != "custom_lin" for equation in jaxprs.equations(jaxpr))
