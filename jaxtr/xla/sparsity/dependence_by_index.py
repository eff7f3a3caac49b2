"""How reading and writing at indices pass on dependence. For JAX 0.10 to 0.12.

Indices that follow from known values are computed. Others may point anywhere along their axes,
which is exact enough if those are short.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxtr.xla.sparsity import index_sets
from jaxtr.xla.sparsity.dependence_rules import Operand, Rule, shapes_of, unknown
from jaxtr.xla.sparsity.index_sets import EMPTY, INDEXED, MIXED, merged, spread, union

_SHORT_AXES = 16  # Entries, such as the components of a state or the months of a year.
_MOST_WRITES = 2 * index_sets.MOST_NEIGHBOURS + 1  # To one place, beyond which none is listed.


def rule_for(equation: Any) -> Rule | None:
    name = equation.primitive.name
    if _picks_most_entries(equation):
        return _as_if_in_order
    if name.startswith("scatter"):
        return _scatter
    return {"gather": _read, "dynamic_slice": _read, "dynamic_update_slice": _update_slice}.get(
        name
    )


def _picks_most_entries(equation: Any) -> bool:
    """Whether the indices name most of a vector, as they do when `wrt` holds a few entries."""
    # The gather that transposes such a scatter is not marked as unique.
    if not (equation.params.get("unique_indices") or equation.primitive.name == "gather"):
        return False
    whole, indices = (atom.aval.shape for atom in equation.invars[:2])
    is_list = len(whole) == 1 and whole[0] > _SHORT_AXES and indices[1:] == (1,)
    return is_list and whole[0] / 2 < indices[0] < whole[0]


def _as_if_in_order(equation: Any, operands: list[Operand]) -> list[Any]:
    """Indices that are not known most likely ascend, which brings no neighbours further apart."""
    rule = _read if equation.primitive.name == "gather" else _scatter
    whole, indices, *updates = operands
    if indices.value:
        return rule(equation, operands)
    ascending = np.arange(indices.shape[0], dtype=np.int32)[:, None]
    (sets,) = rule(equation, [whole, indices._replace(value=lambda: ascending), *updates])
    return [union([sets, np.array([INDEXED], np.int32)], shapes_of(equation)[0])]


def _places(
    shape: tuple[int, ...], read: Callable[..., Any], indices: list[Operand], axes: Sequence[int]
) -> tuple[Any, Sequence[int]]:
    """The flat places that `read` takes from an array, or None, and the axes left uncertain."""
    is_known = all(each.value for each in indices)
    if not is_known and math.prod(shape[axis] for axis in axes) > _SHORT_AXES:
        return None, axes
    with jax.ensure_compile_time_eval():
        values = (
            each.value() if is_known and each.value else np.zeros(each.shape, np.int32)
            for each in indices
        )
        places = read(np.arange(math.prod(shape), dtype=np.int32).reshape(shape), *values)
        return np.asarray(places), () if is_known else axes


def _partly_covered(shape: tuple[int, ...], window: Sequence[int]) -> list[int]:
    return [axis for axis, length in enumerate(shape) if window[axis] < length]


def _read(equation: Any, operands: list[Operand]) -> list[Any]:
    def read(places: Any, *indices: Any) -> Any:
        fill = {"fill_value": 0} if "fill_value" in equation.params else {}
        return equation.primitive.bind(places, *indices, **{**equation.params, **fill})

    (shape, sets, _), *indices = operands
    numbers = equation.params.get("dimension_numbers")
    axes = (
        numbers.start_index_map
        if numbers
        else _partly_covered(shape, equation.params["slice_sizes"])
    )
    places, uncertain = _places(shape, read, indices, axes)
    if places is None or sets is None:
        return unknown(equation, operands)
    sets = spread(merged(sets, uncertain), shape) if uncertain else sets
    return [sets.reshape(-1, sets.shape[-1])[places]]


def _scatter(equation: Any, operands: list[Operand]) -> list[Any]:
    numbers, (target, indices, updates) = equation.params["dimension_numbers"], operands
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = (updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in single else next(window) for axis in range(len(target.shape))]

    def read(places: Any, indices: Any) -> Any:
        reverse = lax.GatherDimensionNumbers(*numbers)
        return lax.gather(places, indices, reverse, sizes, mode="fill", fill_value=-1)

    axes = numbers.scatter_dims_to_operand_dims
    return _write(equation, target, updates, *_places(target.shape, read, [indices], axes))


def _update_slice(equation: Any, operands: list[Operand]) -> list[Any]:
    target, updates, *indices = operands

    def read(places: Any, *starts: Any) -> Any:
        return lax.dynamic_slice(places, starts, updates.shape)

    axes = _partly_covered(target.shape, updates.shape)
    return _write(equation, target, updates, *_places(target.shape, read, indices, axes))


def _write(
    equation: Any, target: Operand, updates: Operand, places: Any, uncertain: Sequence[int]
) -> list[Any]:
    if updates.sets is None:
        return [target.sets]
    if places is None:
        return [union([target.sets, *unknown(equation, [updates])], target.shape)]
    sets, places = updates.sets[places >= 0], places[places >= 0]
    order = np.argsort(places, kind="stable")
    sets, places = sets[order], places[order]
    turn = np.arange(len(places)) - np.searchsorted(places, places)  # Among one place's writes.
    shape = (math.prod(target.shape), min(turn.max(initial=0) + 1, _MOST_WRITES), sets.shape[-1])
    if math.prod(shape) > index_sets.MOST_ENTRIES:
        return _write(equation, target, updates, None, ())
    lists, fits = np.full(shape, EMPTY, np.int32), turn < _MOST_WRITES
    lists[places[fits], turn[fits]] = sets[fits]
    lists[places[~fits]] = MIXED
    written = index_sets.tidied(lists.reshape(*target.shape, -1))
    return [
        union([target.sets, merged(written, uncertain) if uncertain else written], target.shape)
    ]
