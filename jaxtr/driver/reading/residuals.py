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
    residual: Any  # A function, or a tuple or dict of them.
    f_scale: Scalar
    loss: str = static()


@part
class PerRow:
    data: tuple[Any, ...]
    fun: Callable[..., Any] = static()

    def __call__(self, x: PyTree, *args: Any) -> Any:
        return jax.vmap(lambda *row: self.fun(x, *row, *args))(*self.data)

    def row(self, index: Array, x: PyTree, *args: Any) -> Any:
        row = jax.tree.map(lambda leaf: jnp.take(leaf, index, 0, mode="clip"), self.data)
        return self.fun(x, *row, *args)


def groups(residual: Any) -> list[Callable[..., Any]]:
    """The functions in a tuple or dict of them; or the one."""
    found = jax.tree.leaves(residual, is_leaf=callable)
    if not found or not all(map(callable, found)):
        raise TypeError(
            "residual must be a function of x, or a tuple or dict of them such as per_row makes; "
            f"got {type(residual).__name__}."
        )
    return found


def joined(residual: Any, has_aux: bool) -> Callable[..., Any]:
    """One function for all groups. With `has_aux`, each returns a pair."""
    if callable(residual):
        return residual

    def function(x: PyTree, *args: Any) -> Any:
        outputs = [group(x, *args) for group in groups(residual)]
        if has_aux and all(isinstance(each, tuple | list) and len(each) == 2 for each in outputs):
            structure: Any = jax.tree.structure(residual, is_leaf=callable)
            return tuple(map(structure.unflatten, zip(*outputs, strict=True)))
        return dict(enumerate(outputs))

    return function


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
