"""Reading the user's `args`, and data that is not yet an array.

Arrays are traced, and all else reaches the function as it is. A list of numbers may be data or a
shape, and a table may be used as an array or through its own methods. Only the function can tell,
so it is tried with each reading in turn.
"""

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtr.algebra import layout

T = TypeVar("T")

_MOST_READINGS = 24  # Each is a trace, and a function with a bug fails them all.


@dataclasses.dataclass(frozen=True)
class Arguments:
    structure: Any
    leaves: list[Any]
    arrays: dict[int, Any]  # What is traced, by position among the leaves.

    def rebuilt(self, arrays: dict[int, Any]) -> tuple[Any, ...]:
        return self.structure.unflatten(arrays.get(*entry) for entry in enumerate(self.leaves))


def read(args: Any) -> Arguments:
    """As in SciPy, anything but a plain tuple is a single argument."""
    whole = args if type(args) is tuple else (args,)
    leaves, structure = jax.tree.flatten(whole, is_leaf=lambda n: n is not whole and is_numbers(n))
    for leaf in leaves:
        refuse_mask(leaf, "args")
    arrays = {position: leaf for position, leaf in enumerate(leaves) if layout.is_array(leaf)}
    return Arguments(structure, leaves, arrays)


def first_that_works(args: Arguments, attempt: Callable[[Arguments], T]) -> T:
    """What `attempt` returns for the first reading of `args` with which it raises nothing."""
    errors: list[Exception] = []
    for reading in itertools.islice(_readings(args), _MOST_READINGS):
        try:
            return attempt(reading)
        except Exception as error:
            errors.append(error)
    # The user's own mistake, if there is one, is an error that is not about a wrong reading.
    names = {type(leaf).__name__ for leaf in args.leaves if is_numbers(leaf) or is_table(leaf)}
    others = (e for e in errors if not any(name in str(e) for name in (*names, "concrete value")))
    raise next(others, errors[0])


def _readings(args: Arguments) -> Iterator[Arguments]:
    yield args
    choices = {
        position: _conversions(leaf)
        for position, leaf in enumerate(args.leaves)
        if position not in args.arrays and (is_numbers(leaf) or is_table(leaf))
    }
    # Shapes and axes are short lists of integers, so those are the first to be left as they are.
    order = sorted(choices, key=lambda position: _may_be_a_shape(args.leaves[position]))
    for chosen in itertools.product(*(choices[position] for position in order)):
        converted = {p: entry for p, entry in zip(order, chosen, strict=True) if entry is not None}
        if converted:
            yield dataclasses.replace(args, arrays=args.arrays | converted)


def _conversions(leaf: Any) -> list[Any]:
    """The forms to try, with None for the leaf as it is."""
    found: list[Any] = [] if (array := as_array(leaf)) is None else [array]
    if hasattr(leaf, "columns"):
        columns = ((name, as_array(leaf[name])) for name in leaf.columns)
        found.append(_Columns((name, column) for name, column in columns if column is not None))
    return [*found, None]


def _may_be_a_shape(leaf: Any) -> bool:
    return is_numbers(leaf) and len(leaf) <= 8 and all(isinstance(n, int) for n in leaf)


@jax.tree_util.register_pytree_node_class
class _Columns(dict[Any, Any]):
    """A table's columns as arrays, by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(dict.values(self)), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Any, columns: Any) -> "_Columns":
        return cls(zip(names, columns, strict=True))


def is_numbers(node: Any) -> bool:
    """Whether this is a list or tuple of numbers, or of such lists that have one shape."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(is_numbers, node)) and len({np.shape(item) for item in node}) == 1


def is_table(leaf: Any) -> bool:
    """Whether this is another library's array, such as a pandas Series or DataFrame."""
    return hasattr(type(leaf), "__array__") and not isinstance(
        leaf, np.ndarray | np.generic | jax.Array
    )


def as_array(data: Any) -> np.ndarray | None:
    """A list or a table as an array, if it holds numbers only. Missing entries become NaN."""
    try:
        array = np.asarray(data)
        if array.dtype == object and hasattr(data, "astype") and hasattr(data, "to_numpy"):
            array = data.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return None
    return array if layout.is_array(array) else None


def refuse_mask(leaf: Any, name: str) -> None:
    if isinstance(leaf, np.ma.MaskedArray):
        raise TypeError(
            f"{name} holds a masked array, and JAX would ignore its mask. Drop the masked entries "
            "with .compressed(), or pass .filled(0) and the mask, and apply it with jnp.where."
        )
