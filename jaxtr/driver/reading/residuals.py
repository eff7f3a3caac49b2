"""A function that returns residuals, and the loss that makes a cost of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.algebra.vectors import Scalar
from jaxtr.core.losses import LOSSES
from jaxtr.core.part import part, static


@part
class Residuals:
    residual: Callable[..., Any]
    f_scale: Scalar
    loss: str = static()


def checked_scale(loss: Any, f_scale: Any) -> Scalar:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"Unknown loss {loss!r}. The losses: {', '.join(map(repr, LOSSES))}.")
    number = isinstance(f_scale, int | float) or (layout.is_array(f_scale) and f_scale.ndim == 0)
    if number and isinstance(f_scale, jax.core.Tracer):
        return f_scale
    if not number or not 0 < float(f_scale) < np.inf:
        raise ValueError(
            "f_scale is the size of residual at which outliers begin, and must be one finite "
            f"number > 0; got {f_scale!r}."
        )
    return float(f_scale)


def as_arrays(output: PyTree) -> list[Array]:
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
