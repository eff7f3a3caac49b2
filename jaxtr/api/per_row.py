"""Residuals that are given row by row."""

from collections.abc import Callable
from typing import Any

import jax

from jaxtr.algebra import layout
from jaxtr.driver.reading import arguments, tables
from jaxtr.driver.reading.lists import is_numbers
from jaxtr.driver.reading.residuals import PerRow


def per_row(fun: Callable[..., Any], *data: Any) -> Callable[..., Any]:
    """The residual function of x that is made of `fun(x, *row)` for each row of `data`.

    Its Jacobian then takes one gradient for each row, and not one pass over all rows for each
    variable. `least_squares`, `sum_of_squares` and `covariance` take one, or a tuple or dict of
    them. Any `args` of theirs follow the row.

    Args:
        fun: A JAX function that returns the residuals of one row: a number, an array or a pytree.
        data: Arrays, or pytrees of arrays, whose first axes have the same length.

    Examples:
        >>> import jaxtr
        >>> rows = jaxtr.per_row(lambda p, t, y: p[0] * p[1] ** t - y, [0.0, 1.0, 2.0], [8, 4, 2])
        >>> [round(entry, 3) for entry in jaxtr.least_squares(rows, [1.0, 1.0]).x.tolist()]
        [8.0, 0.5]
    """
    if not callable(fun):
        raise TypeError(f"per_row needs a function of x and one row, got {type(fun).__name__}.")

    def as_array(leaf: Any) -> Any:
        arguments.refuse_mask(leaf, "The data of per_row")
        leaf = tables.as_array(leaf) if is_numbers(leaf) or tables.is_table(leaf) else leaf
        if not layout.is_array(leaf) or not leaf.ndim:
            raise TypeError(
                f"The data of per_row must be arrays with a row for each point, got {leaf!r}. "
                "Close over what all rows share, or pass it in args."
            )
        return leaf

    data = tuple(jax.tree.map(as_array, each, is_leaf=is_numbers) for each in data)
    lengths = [leaf.shape[0] for leaf in jax.tree.leaves(data)]
    if len(set(lengths)) != 1:
        raise ValueError(
            f"per_row needs data whose first axes have one length, got the lengths {lengths}. "
            "For groups of different sizes, pass a tuple or dict with a per_row for each."
        )
    return PerRow(data, fun)
