"""Other libraries' arrays, such as pandas's, and the labels that they may have."""

import sys
from typing import Any

import jax
import numpy as np

from jaxtr.algebra import layout


def is_table(leaf: Any) -> bool:
    """Whether this is another library's array, such as a pandas Series or DataFrame."""
    return hasattr(type(leaf), "__array__") and not isinstance(
        leaf, np.ndarray | np.generic | jax.Array
    )


def is_pandas(leaf: Any) -> bool:
    pandas = sys.modules.get("pandas")  # No table can exist without it.
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def as_array(data: Any) -> np.ndarray | None:
    """A list or a table as an array, if it holds numbers only. Missing entries become NaN."""
    try:
        array = np.asarray(data)
        if array.dtype == object and hasattr(data, "astype") and hasattr(data, "to_numpy"):
            array = data.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return None
    return array if layout.is_array(array) else None


def in_order_of(table: Any, axes: list[Any], absent: Any, name: str) -> Any:
    """A pandas table with its last axes in the order of these labels, which it may leave out."""
    for axis, labels in zip(reversed(range(table.ndim)), reversed(axes), strict=False):
        own = table.axes[axis]
        if labels is None or own.equals(labels):
            continue
        known = own.isin(labels)
        if known.all() and own.is_unique:
            table = table.astype(type(absent)).reindex(labels, axis=axis, fill_value=absent)
        # 0, 1, 2, ... beside labels of another kind is a table that was given no labels.
        elif known.any() or not (_is_numbering(own) or _is_numbering(labels)):
            raise ValueError(
                f"The labels of {name} do not fit: it has {list(own[:10])}, and x0 has "
                f"{list(labels[:10])}. Use each label of x0 at most once, or convert it with "
                "to_numpy() to match by position."
            )
    return table


def _is_numbering(labels: Any) -> bool:
    return list(labels) == list(range(len(labels)))


def refuse_reordered(first: Any, second: Any, names: str) -> None:
    """For two pytrees whose tables meet as plain arrays, where pandas would match their labels."""
    if "pandas" not in sys.modules:
        return

    def axes(tree: Any) -> list[Any]:
        return [axis for leaf in jax.tree.leaves(tree) if is_pandas(leaf) for axis in leaf.axes]

    for a, b in ((a, b) for a in axes(first) for b in axes(second)):
        if len(a) == len(b) and not a.equals(b) and a.isin(b).all() and b.isin(a).all():
            raise ValueError(
                f"{names} hold tables with the same labels in different orders: {list(a[:10])} and "
                f"{list(b[:10])}. Put them in one order with reindex(), or convert one with "
                "to_numpy() to match by position."
            )
