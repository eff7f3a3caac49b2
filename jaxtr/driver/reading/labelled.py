"""The result of arithmetic between a table and a JAX array, which means what pandas means.

It knows a few of pandas's operations, and refuses the rest. JAX's functions, which take no real
table, see it as an array.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.driver.reading.tables import as_array, is_pandas, is_table
from jaxtr.xla.operators import is_asked_by_operator

REMEDY = 'Convert the table with to_numpy() first, as in table["y"].to_numpy(), or np.asarray.'

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_REDUCTIONS = ("sum", "mean", "min", "max", "prod", "std", "var")
ONLY_FOR_ARRAYS = ("reshape", "ravel", "flatten")


def _refuse(what: str) -> NoReturn:
    raise TypeError(f"jaxtr cannot keep a table's meaning in {what}. {REMEDY}")


class StandIn:
    """What makes an array of a table wherever JAX meets it, but for its operators."""

    def __jax_array__(self) -> Any:
        return self if is_asked_by_operator() else jnp.asarray(values_of(self))

    def tree_flatten(self) -> tuple[Any, Any]:
        table = as_labelled(self)
        return (table.values,), _Axes(table.axes, table.has_gaps) if table.ndim == 2 else None

    @classmethod
    def tree_unflatten(cls, kept: Any, children: Any) -> Any:
        """Within `jit`, `scan` or a custom rule, only a whole DataFrame keeps its labels."""
        (values,) = children
        if kept is None or kept.axes[0] is None or not hasattr(values, "shape"):
            return values
        fits = values.shape == tuple(map(len, kept.axes))
        return Labelled(values, kept.axes, kept.has_gaps) if fits else values


class _Axes:
    """Labels as part of a pytree's structure."""

    def __init__(self, axes: tuple[Any, ...], has_gaps: bool) -> None:
        self.axes, self.has_gaps = axes, has_gaps

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: Any) -> bool:
        is_alike = isinstance(other, _Axes) and self.has_gaps == other.has_gaps
        return is_alike and all(map(_are_same, self.axes, other.axes))


@jax.tree_util.register_pytree_node_class
class Labelled(StandIn):
    """The Series or DataFrame that pandas would give, if it could hold traced values.

    Attributes:
        axes: The labels along each axis; None if they belong to another library.
        has_gaps: Whether it comes from data with missing entries, which pandas would skip.
    """

    __array_ufunc__ = None  # These two have NumPy's and pandas's operators defer to ours.
    __pandas_priority__ = 5000

    def __init__(self, values: Any, axes: tuple[Any, ...], has_gaps: bool) -> None:
        self.values, self.axes, self.has_gaps = values, axes, has_gaps

    def __len__(self) -> int:
        return len(self.values)

    def __bool__(self) -> NoReturn:
        _refuse("an `if` on a table")

    def __iter__(self) -> Any:
        return iter(self.values) if self.ndim == 1 else _refuse("a loop over a table")

    def __neg__(self) -> "Labelled":
        return self._like(-self.values)

    def __abs__(self) -> "Labelled":
        return self._like(abs(self.values))

    def __invert__(self) -> "Labelled":
        return self._like(~self.values)

    abs = __abs__

    def astype(self, dtype: Any) -> "Labelled":
        return self._like(self.values.astype(dtype))

    def to_numpy(self) -> Any:
        return self.values

    def __getitem__(self, key: Any) -> Any:
        if is_for_arrays(key, self.axes):
            return self.values[key]
        labels = self.axes[-1]
        if labels is None or not np.isscalar(key) or not labels.is_unique or labels.nlevels > 1:
            _refuse(f"an index of type {type(key).__name__}")
        return self._without(self.ndim - 1, self.values[..., labels.get_loc(key)])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("shape", "ndim", "size", "dtype", *ONLY_FOR_ARRAYS):
            return getattr(self.values, name)
        if name in _REDUCTIONS:
            return functools.partial(self._reduce, name)
        if name == "T":
            return Labelled(self.values.T, self.axes[::-1], self.has_gaps)
        if name == "dot":
            return functools.partial(operator.matmul, self)
        if self.ndim == 2 and self.axes[1] is not None and name in self.axes[1]:
            return self[name]
        raise AttributeError(f"jaxtr cannot trace .{name} of a table. {REMEDY}")

    def _reduce(self, name: str, axis: Any = 0, **options: Any) -> Any:
        is_spread = name in ("std", "var")
        ddof = {"ddof": options.pop("ddof", 1)} if is_spread else {}
        if self.has_gaps:
            _refuse(f".{name}() of data with missing entries")
        # Libraries differ on the default axis and on ddof. NumPy's functions pass options as None.
        is_plain = self.ndim == 1 and axis in (0, None)
        is_pandas = self.axes[0] is not None
        is_known = (is_plain or axis in (0, 1)) if is_pandas else (is_plain and not is_spread)
        if not is_known or any(option is not None for option in options.values()):
            _refuse(f"this call of .{name}()")
        return self._without(axis or 0, getattr(jnp, name)(self.values, axis or 0, **ddof))

    def _like(self, values: Any) -> "Labelled":
        return Labelled(values, self.axes, self.has_gaps)

    def _without(self, axis: int, values: Any) -> Any:
        return Labelled(values, (self.axes[1 - axis],), self.has_gaps) if values.ndim else values


def combine(name: str, *operands: Any) -> Any:
    """Apply an operator to two operands, of which at least one is a table."""
    left, right = map(as_labelled, operands)
    tables = [each for each in (left, right) if isinstance(each, Labelled)]
    if len(tables) == 2:
        ends = [(left.axes[-1], right.axes[0])]
        pairs = zip(left.axes[::-1], right.axes[::-1], strict=False)
        if not all(_are_same(*pair) for pair in (ends if name == "matmul" else pairs)):
            _refuse("arithmetic between tables whose labels differ")
    with jax.numpy_rank_promotion("allow"):
        values = getattr(operator, f"__{name}__")(values_of(left), values_of(right))
    widest = max(tables, key=lambda table: table.ndim)
    axes = widest.axes
    if name == "matmul":
        if widest.ndim == 1 or values.ndim > 2:
            return values
        axes = (*_outer_axes(left, widest)[:-1], *_outer_axes(right, widest)[1:])
    elif values.shape != widest.shape:  # pandas would raise, so only an array can be meant.
        return values
    return Labelled(values, axes, any(table.has_gaps for table in tables))


def _outer_axes(factor: Any, table: Labelled) -> tuple[Any, ...]:
    """In a product with a table, pandas numbers the axes of a plain array."""
    if isinstance(factor, Labelled) or table.axes[0] is None:
        return getattr(factor, "axes", (None,) * np.ndim(factor))
    import pandas as pd

    return tuple(map(pd.RangeIndex, np.shape(factor)))


def _are_same(a: Any, b: Any) -> bool:
    return a is b if a is None or b is None else a.equals(b)


def is_for_arrays(key: Any, axes: Any) -> bool:
    """An index such as [:, 1] or [:, None], which pandas refuses unless labels have levels."""
    is_flat = all(getattr(labels, "nlevels", 1) == 1 for labels in axes)
    marks = slice | type(None) | type(...)
    return is_flat and type(key) is tuple and any(isinstance(entry, marks) for entry in key)


def as_labelled(operand: Any) -> Any:
    """Any table as a `Labelled`, and anything else as it is."""
    if isinstance(operand, StandIn) and isinstance(operand, np.ndarray):
        operand = vars(operand)["series"]  # A column that serves as an index.
    if isinstance(operand, Labelled) or not is_table(operand):
        return operand
    if (array := as_array(operand)) is None:
        _refuse("arithmetic on columns that are not numbers")
    axes = tuple(operand.axes) if is_pandas(operand) else (None,) * array.ndim
    return Labelled(array, axes, bool(np.isnan(array).any()))


def values_of(operand: Any) -> Any:
    return as_labelled(operand).values if isinstance(operand, StandIn) else operand


def add_operators(kind: type, apply: Callable[[str, Any, Any], Any]) -> None:
    """Give a class the operators, as `apply(name, left, right)`."""
    for name in (*_ARITHMETIC, *_COMPARISONS):
        setattr(kind, f"__{name}__", lambda self, other, name=name: apply(name, self, other))
    for name in _ARITHMETIC:
        setattr(kind, f"__r{name}__", lambda self, other, name=name: apply(name, other, self))


add_operators(Labelled, combine)
