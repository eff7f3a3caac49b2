"""Tracing a function that returns residuals, once, into an objective."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout, vectors
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.algebra.vectors import Scalar, Vector
from jaxtr.core.losses import LOSSES
from jaxtr.core.residuals import ResidualObjective
from jaxtr.driver import tracing


def loss_operand(loss: Any, f_scale: Any) -> tuple[Static, Scalar]:
    """The loss and its scale, checked and ready to cross `jit`."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"Unknown loss {loss!r}. The losses: {', '.join(map(repr, LOSSES))}.")
    number = isinstance(f_scale, int | float) or (layout.is_array(f_scale) and f_scale.ndim == 0)
    if number and isinstance(f_scale, jax.core.Tracer):
        return Static(loss), f_scale
    if not number or not 0 < float(f_scale) < np.inf:
        raise ValueError(
            "f_scale is the size of residual at which outliers begin, and must be one finite "
            f"number > 0; got {f_scale!r}."
        )
    return Static(loss), float(f_scale)


def trace(
    residual: Callable[..., Any],
    x: PyTree,
    args: PyTree,
    has_aux: bool,
    loss_and_scale: tuple[Static, Scalar],
) -> ResidualObjective:
    def checked(x: PyTree) -> tuple[list[Array], PyTree]:
        output, aux = tracing.split_aux(residual(layout.thaw(x), *layout.thaw(args)), has_aux)
        return _as_arrays(output), aux

    hoisted, inputs, (shapes, aux_shapes) = tracing.hoist(checked, x)
    loss, dtype = LOSSES[loss_and_scale[0].content], layout.working_dtype(shapes)
    inputs = [*inputs, jnp.asarray(loss_and_scale[1], dtype)]

    def residuals(inputs: list[Array], x: PyTree) -> Vector:
        return layout.to_vector(hoisted(inputs[:-1], x)[0])

    def cost(inputs: list[Array], x: PyTree) -> tuple[Array, PyTree]:
        r, aux = hoisted(inputs[:-1], x)
        return vectors.total([loss.cost(leaf, inputs[-1]) for leaf in layout.to_vector(r)]), aux

    output = (jax.ShapeDtypeStruct((), dtype), aux_shapes)
    abstract = jax.eval_shape(lambda: (inputs, x))
    return ResidualObjective(
        **vars(tracing.as_objective(cost, inputs, output, x, args)),
        residuals=residuals,
        residual_shapes=lambda: shapes,
        loss=loss,
        has_forward_mode=functools.cache(lambda: _has_forward_mode(residuals, *abstract)),
    )


def _as_arrays(output: PyTree) -> list[Array]:
    leaves = jax.tree.leaves(output)
    for leaf in leaves:
        if not (layout.is_array(leaf) or isinstance(leaf, int | float | complex)):
            raise TypeError(
                f"The residuals must be an array or a pytree of arrays, and hold a "
                f"{type(leaf).__name__}. To return (residuals, aux), pass has_aux=True."
            )
    arrays = [jnp.asarray(leaf) for leaf in leaves if jnp.size(leaf)]
    if not arrays:
        raise ValueError(
            "The function returned no residuals. Return an array, such as model(x) - data."
        )
    return [leaf if layout.is_variable(leaf) else leaf.astype(float) for leaf in arrays]


def _has_forward_mode(residuals: Callable[..., Vector], inputs: Any, x: PyTree) -> bool:
    def product(inputs: Any, x: PyTree) -> Any:
        vector = layout.to_vector(x)
        return jax.jvp(lambda v: residuals(inputs, layout.from_vector(v, x)), (vector,), (vector,))

    return tracing.can_compile(product, inputs, x)
