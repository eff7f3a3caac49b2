"""Reading the user's `bounds`.

They come as two sides, (lower, upper); as SciPy's (min, max) pairs, one for each number of x0; or
as a dict that holds either for some keys of x0. Only a 2 × 2 table can be both sides and pairs.
"""

import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtr.algebra import layout
from jaxtr.algebra.layout import PyTree
from jaxtr.core.method import TrustRegion
from jaxtr.core.protocols import ability
from jaxtr.core.stepping.box import Box
from jaxtr.driver.reading import bound_trees, tables
from jaxtr.driver.reading.bound_trees import Sides, as_array, as_sides, branches, fitted


def operand(bounds: Any, x0: PyTree, given: PyTree = None) -> Sides | None:
    """The lower and upper bound of each leaf of variables, checked as far as they are concrete.

    `given` is x0 as the user passed it, for the labels of any pandas tables.
    """
    if bounds is None:
        return None
    sides = _read(bounds, bound_trees.with_labels(x0, given), "x0")
    if pair := crossed(sides):
        low, high = pair
        raise ValueError(
            f"A lower bound lies above its upper bound, or is NaN: lower={low}, upper={high}. "
            "Pass bounds=(lower, upper), or a list of (min, max) tuples, with ±inf or None where "
            "there is no bound."
        )
    return sides


def _read(bounds: Any, x0: PyTree, name: str) -> Sides:
    """`name` tells the user which part of their x0 this is."""
    if bounds is None:
        bounds = (None, None)
    elif isinstance(bounds, Mapping):
        parts = [_read(*branch) for branch in branches(bounds, x0, name)]
        return [b for part in parts for b in part[0]], [b for part in parts for b in part[1]]
    elif tables.is_pandas(bounds) and bounds.ndim == 2 and (sides := _by_label(bounds, x0)):
        return as_sides(sides, x0, name)
    elif hasattr(bounds, "lb") and not tables.is_pandas(bounds):  # scipy.optimize.Bounds
        return as_sides((bounds.lb, bounds.ub), x0, name)
    elif isinstance(bounds, Iterator):  # zip(lower, upper)
        bounds = list(bounds)
    elif hasattr(bounds, "__array__") and not isinstance(bounds, jax.Array):
        bounds = np.asarray(bounds)

    is_table = isinstance(bounds, tuple | list) or getattr(bounds, "ndim", 0) > 0
    are_pairs = is_table and len(bounds) > 0 and _are_pairs(bounds)
    if are_pairs and len(bounds) != 2:
        return _as_pairs(bounds, x0, name)
    if not is_table or len(bounds) != 2:
        raise ValueError(
            f"bounds for {name} must be a tuple (lower, upper), each a number or a pytree like "
            "it; a list of (min, max) pairs; or a dict that holds those for some of its keys."
        )
    return _two_by_two(bounds, x0, name) if are_pairs else as_sides(bounds, x0, name)


def _by_label(frame: Any, x0: PyTree) -> list[Any] | None:
    """The two sides in a DataFrame, if its rows or its columns have the names of the variables."""
    if bound_trees.has_keys(x0):
        names = list(x0) if isinstance(x0, Mapping) else list(getattr(x0, "_fields", ()))
    else:
        names = getattr(x0, "axes", [[]])[-1]
    fitting = [t for t in (frame, frame.T) if t.shape[1] == 2 and t.index.isin(names).any()]
    return [fitting[0].iloc[:, side] for side in (0, 1)] if len(fitting) == 1 else None


def _two_by_two(table: Any, x0: PyTree, name: str) -> Sides:
    """Two rows of two numbers: either two pairs, or the two sides."""
    is_array = not isinstance(table, tuple | list)
    if isinstance(table, list) and all(type(row) is tuple for row in table):
        return _as_pairs(table, x0, name)  # As SciPy's manual writes them.
    has_array_rows = not is_array and not all(isinstance(row, tuple | list) for row in table)
    if has_array_rows or _count(x0) != 2 or not _is_ordered(x0):
        return as_sides(table, x0, name)

    pairs = _as_pairs(table, x0, name)
    try:
        sides = as_sides(table, x0, name)
    except ValueError:
        return pairs
    # Nobody holds every variable fixed, so ((0, 0), (1, 1)) has one reading.
    if crossed(pairs) or _are_equal(*pairs) or _are_equal(sum(pairs, []), sum(sides, [])):
        return sides
    if crossed(sides):
        # A tuple of lists is how SciPy's least_squares takes sides, so it is more likely a slip.
        is_slip = isinstance(table, tuple) and all(isinstance(row, list) for row in table)
        return sides if is_slip else pairs

    (a, b), (c, d) = (["..." if _is_traced(n) else n for n in row] for row in table)
    readings = (
        f"bounds for the two variables of {name} have two readings. As (lower, upper), the first "
        f"lies in [{a}, {c}] and the second in [{b}, {d}]; to mean that, pass "
        f"(np.array([{a}, {b}]), np.array([{c}, {d}])). As SciPy's (min, max) pairs, the first "
        f"lies in [{a}, {b}] and the second in [{c}, {d}]; to mean that, pass the list of tuples "
        f"[({a}, {b}), ({c}, {d})]."
    )
    if is_array:
        raise ValueError(readings)
    _warn_at_the_call(f"{readings} They were read as (lower, upper).")
    return sides


def _are_pairs(rows: Any) -> bool:
    def is_number(entry: Any) -> bool:
        is_scalar = np.isscalar(entry) or getattr(entry, "shape", None) == ()
        return entry is None or is_scalar

    def is_pair(row: Any) -> bool:
        if isinstance(row, tuple | list):
            return len(row) == 2 and all(map(is_number, row))
        return getattr(row, "shape", None) == (2,)

    return rows.shape[1:] == (2,) if hasattr(rows, "shape") else all(map(is_pair, rows))


def _as_pairs(pairs: Any, x0: PyTree, name: str) -> Sides:
    """One pair for each number of x0, row by row. As in SciPy, a single pair serves them all."""
    if len(pairs) == 1:
        return as_sides(pairs[0], x0, name)
    if not _is_ordered(x0):
        raise ValueError(
            f"bounds do not fit {name}: its variables have names, so a list of (min, max) pairs "
            "cannot tell which is which. Pass a dict such as {'a': (0, 1)}, or (lower, upper)."
        )
    if len(pairs) != _count(x0):
        raise ValueError(
            f"bounds do not fit {name}: there are {len(pairs)} (min, max) pairs for {_count(x0)} "
            "variables. Give one pair for each, or a tuple (lower, upper)."
        )

    def side(index: int, absent: float) -> list[Any]:
        column = pairs[:, index] if hasattr(pairs, "shape") else [pair[index] for pair in pairs]
        rest, found = as_array(column, absent), []
        for leaf in layout.variables(x0):
            found.append(fitted(rest[: leaf.size].reshape(leaf.shape), leaf, absent, name))
            rest = rest[leaf.size :]
        return found

    return side(0, -np.inf), side(1, np.inf)


def _count(x0: PyTree) -> int:
    return sum(leaf.size for leaf in layout.variables(x0))


def _is_ordered(x0: PyTree) -> bool:
    """Whether the variables have an order that the user sees. JAX sorts the keys of a dict."""
    if isinstance(x0, tuple | list):
        return all(map(_is_ordered, x0))
    return len(layout.variables(x0)) <= 1


def _is_traced(*arrays: Any) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def _are_equal(left: list[Any], right: list[Any]) -> bool:
    return not _is_traced(*left, *right) and all(map(np.array_equal, left, right))


def crossed(sides: Sides) -> tuple[np.ndarray, np.ndarray] | None:
    """The first leaf's bounds that are known to leave no room for some variable."""
    for low, high in zip(*sides, strict=True):
        if not _is_traced(low, high):
            low, high = np.asarray(low), np.asarray(high)
            if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
                return low, high
    return None


def _warn_at_the_call(message: str) -> None:
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxtr", "jax"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def as_box(bounds: Sides | None, x: PyTree) -> Box | None:
    """Inside `jit`: the bounds as values that each leaf can take exactly."""
    if bounds is None:
        return None

    def convert(bound: Any, leaf: Any) -> Any:
        bound = jnp.asarray(bound).astype(jnp.finfo(leaf.dtype).dtype)
        rank = leaf.ndim + jnp.iscomplexobj(leaf)  # Its real and imaginary parts are an axis.
        return jax.lax.broadcast_to_rank(bound.astype(layout.working_dtype(x)), rank)

    return Box(*(tuple(map(convert, side, layout.variables(x))) for side in bounds))


def start_inside(box: Box | None, x: PyTree, method: TrustRegion) -> PyTree:
    if box is None:
        return x
    if not ability(method.model, "supports_bounds"):
        raise ValueError(
            f"This method does not support bounds: its {type(method.model).__name__} model cannot "
            "hold variables fixed. Use method='auto', 'newton', 'newton-cg' or 'lbfgs', and for a "
            "run by hand give the bounds to jaxtr.init too."
        )
    # Traced bounds could not be checked. An empty box then ends the run as non-finite.
    inside = jax.tree.map(
        lambda x, low, high: jnp.where(low <= high, x, jnp.nan), box.clip(layout.to_vector(x)), *box
    )
    return layout.from_vector(inside, x)
