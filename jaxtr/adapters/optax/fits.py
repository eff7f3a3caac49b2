"""A `sum_of_squares` as the loss, which the Gauss-Newton methods need."""

import dataclasses
import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp

from jaxtr import parts
from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree, Static
from jaxtr.core.losses import LOSSES
from jaxtr.core.objective import Objective
from jaxtr.core.residuals import ResidualObjective, RowGroup
from jaxtr.driver.reading.residuals import PerRow, Residuals
from jaxtr.methods._gauss_newton import is_small

_MODELS = (parts.GaussNewton, parts.GaussNewtonProducts, parts.GaussNewtonRows)


def needs_residuals(method: Any) -> bool:
    return isinstance((method.content() if isinstance(method, Static) else method).model, _MODELS)


def with_batch(value_fn: Any, batch: dict[str, Any], dtype: Any) -> Any:
    """Each function gets the keywords that it names, and returns residuals of the state's dtype."""
    if not isinstance(value_fn, Residuals):
        raise TypeError(
            "A Gauss-Newton method needs the residuals, which a scalar loss hides. Pass "
            "value_fn=jaxtr.sum_of_squares(residual) itself, and no function that calls it. For "
            "new points, make it anew in each step: sum_of_squares(jaxtr.per_row(fun, points))."
        )

    def cast(r: Any) -> Any:
        return jnp.asarray(r, layout.widest(dtype, 1j) if jnp.iscomplexobj(r) else dtype)

    def bound(group: Any) -> Any:
        fun, given = (group.fun, 1 + len(group.data)) if isinstance(group, PerRow) else (group, 1)
        names = list(inspect.signature(fun).parameters)[given:]
        fun = functools.partial(fun, **{name: batch[name] for name in names if name in batch})

        def residual(*args: Any) -> Any:
            return jax.tree.map(cast, fun(*args))

        return PerRow(group.data, residual) if isinstance(group, PerRow) else residual

    groups = jax.tree.map(bound, value_fn.residual, is_leaf=callable)
    return dataclasses.replace(value_fn, residual=groups)


def stand_in(scalar: Objective, x: PyTree) -> ResidualObjective:
    """A fit of one residual. Its size alone must choose the model, so a large one has rows."""
    one = jnp.ones((), layout.working_dtype(x))

    def residuals(*_: Any) -> Any:
        return (one,)

    return ResidualObjective(
        **vars(dataclasses.replace(scalar, inputs=[one])),
        residuals=residuals,
        residual_shapes=lambda: [one],
        loss=LOSSES["linear"],
        has_forward_mode=lambda: True,
        rows=() if is_small(layout.count(x), 1) else (RowGroup(residuals, 1, 1),),
    )
