"""Stand-ins for the tables in `args`, which can meet JAX's arrays.

A stand-in for a pandas table is a pandas table, so pandas itself does all that involves only data.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtr.driver.reading import labelled
from jaxtr.driver.reading.labelled import Labelled, StandIn, as_labelled, values_of
from jaxtr.driver.reading.tables import is_pandas, is_table
from jaxtr.xla.operators import is_asked_by_operator


def for_arithmetic(leaf: Any) -> Any:
    if is_pandas(leaf):
        return _pandas_classes()[leaf.ndim - 1](leaf)
    return _Foreign(leaf, for_arithmetic) if is_table(leaf) else leaf


def for_indexing(leaf: Any) -> Any:
    """It can do less, but a column of integers or booleans may then index a JAX array."""
    if not is_table(leaf):
        return leaf
    if np.ndim(leaf) != 1:
        return _Foreign(leaf, for_indexing)
    if np.asarray(leaf).dtype.kind not in "biu":
        return for_arithmetic(leaf)
    indices = np.asarray(leaf).view(_Indices)
    indices.series = for_arithmetic(leaf)
    return indices


def accepted_by(function: Any) -> Callable[..., Any]:
    """The function outside its own `jit`, which no table can enter, and returning plain arrays."""
    while isinstance(function, jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    return lambda *operands: jax.tree.map(
        values_of, function(*operands), is_leaf=lambda node: isinstance(node, StandIn)
    )


@functools.cache
def _pandas_classes() -> tuple[Any, Any]:
    """Subclasses that last through pandas's operations. They are made late, as it is optional."""
    import pandas as pd

    class Table(StandIn):
        def __getitem__(self: Any, key: Any) -> Any:
            if labelled.is_for_arrays(key, self.axes) or isinstance(key, jax.Array | Labelled):
                return as_labelled(self)[key]
            return super().__getitem__(_table(key))  # type: ignore[misc]

        def __getattribute__(self, name: str) -> Any:
            found = super().__getattribute__(name)
            is_method = not name.startswith("_") and inspect.ismethod(found)
            return functools.partial(_call_with_tables, found) if is_method else found

        def __getattr__(self: Any, name: str) -> Any:
            if name in labelled.ONLY_FOR_ARRAYS and name not in self.axes[-1]:
                return getattr(values_of(self), name)
            return super().__getattr__(name)  # type: ignore[misc]

        def dot(self: Any, other: Any) -> Any:
            if isinstance(other, jax.Array | Labelled):
                return labelled.combine("matmul", self, other)
            return super().dot(other)  # type: ignore[misc]

    @jax.tree_util.register_pytree_node_class
    class Series(Table, pd.Series):
        _constructor = property(lambda self: Series)
        _constructor_expanddim = property(lambda self: DataFrame)

    @jax.tree_util.register_pytree_node_class
    class DataFrame(Table, pd.DataFrame):
        _constructor = property(lambda self: DataFrame)
        _constructor_sliced = property(lambda self: Series)

    def apply(name: str, *operands: Any) -> Any:
        if any(isinstance(each, jax.Array | Labelled) for each in operands):
            return labelled.combine(name, *operands)
        plain = {Series: pd.Series, DataFrame: pd.DataFrame}
        operands = tuple(
            plain[type(a)](a) if type(a) in plain else a for a in map(_table, operands)
        )
        return for_arithmetic(getattr(operator, f"__{name}__")(*operands))

    labelled.add_operators(Table, apply)
    return Series, DataFrame


@jax.tree_util.register_pytree_node_class
class _Foreign(Labelled):
    """A table that does its own indexing, and is converted only when it is used whole."""

    def __init__(self, source: Any, stand_in: Callable[[Any], Any]) -> None:
        self._source, self._stand_in = source, stand_in

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, key: Any) -> Any:
        if is_pandas(self._source) and labelled.is_for_arrays(key, self._source.axes):
            return self.values[key]
        return self._stand_in(self._source[_table(key)])

    def __getattr__(self, name: str) -> Any:
        if name in ("values", "axes", "has_gaps"):
            vars(self).update(vars(as_labelled(self._source)))
            return vars(self)[name]
        if not name.startswith("_") and is_pandas(self._source):
            return self._stand_in(getattr(for_arithmetic(self._source), name))
        return np.shape(self._source) if name == "shape" else super().__getattr__(name)


class _Indices(StandIn, np.ndarray):
    """JAX takes nothing but a real array as an index. To all else this is its `series`."""

    series: Any
    __pandas_priority__ = 5000

    def __jax_array__(self) -> Any:
        return self.series if is_asked_by_operator() else np.asarray(self)

    def __getattribute__(self, name: str) -> Any:
        if name == "_typ":  # pandas asks so what it has been given, and would ignore the labels.
            raise TypeError(f"A column that indexes x cannot go here too. {labelled.REMEDY}")
        is_own = name.startswith("_") or name in ("series", "dtype", "shape", "ndim", "size")
        return super().__getattribute__(name) if is_own else getattr(self.series, name)

    def __getitem__(self, key: Any) -> Any:
        return for_indexing(self.series[_table(key)])

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        return for_indexing(getattr(ufunc, method)(*map(_table, operands), **options))


def _call_with_tables(method: Any, /, *operands: Any, **options: Any) -> Any:
    """pandas would match `_Indices` by position, as it does any array."""
    return method(*map(_table, operands), **{key: _table(entry) for key, entry in options.items()})


def _table(operand: Any) -> Any:
    return operand.series if isinstance(operand, _Indices) else operand


labelled.add_operators(
    _Indices,
    lambda name, *pair: for_indexing(getattr(operator, f"__{name}__")(*map(_table, pair))),
)
