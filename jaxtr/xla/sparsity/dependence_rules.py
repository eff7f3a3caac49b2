"""How each primitive passes on dependence. For JAX 0.10 to 0.12.

A rule takes an equation and its operands, and returns the sets of its outputs.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxtr.xla.sparsity import index_sets
from jaxtr.xla.sparsity.index_sets import (
    EMPTY,
    INDEXED,
    MIXED,
    Sets,
    merged,
    spread,
    union,
    widened,
)


class Operand(NamedTuple):
    shape: tuple[int, ...]
    sets: Sets | None = None
    value: Callable[[], Any] | None = None  # Computes it, if it follows from known values.


Rule: TypeAlias = Callable[[Any, list[Operand]], list[Any]]

_LONGEST_STENCIL = 2 * index_sets.MOST_NEIGHBOURS + 1
_BY_INDEX = ("gather", "scatter", "dynamic_", "bcoo_", "bcsr_")
# These return the shape that they are given, yet do not work entry by entry.
_NOT_ELEMENTWISE = ("fft", "while", "callback", "ffi_call", "cholesky", "custom_", "solve")


def rule_for(equation: Any) -> Rule:
    name, shapes = equation.primitive.name, shapes_of(equation)
    if name in _RULES:
        return _RULES[name]
    if name.startswith("reduce") and "axes" in equation.params:
        return _reduce
    if name.startswith("cum") or name == "sort":
        return _along_axis
    if len(shapes) == 1 and not any(word in name for word in (*_NOT_ELEMENTWISE, *_BY_INDEX)):
        operands = (atom.aval.shape for atom in equation.invars)
        if all(_broadcasts(shape, shapes[0]) for shape in operands):
            return _elementwise
    return unknown


def unknown(equation: Any, operands: list[Operand]) -> list[Any]:
    """Any entry may depend on any other."""
    mark = INDEXED if equation.primitive.name.startswith(_BY_INDEX) else MIXED
    sets = index_sets.summary([each.sets for each in operands if each.sets is not None], mark)
    return [spread(sets, shape) for shape in shapes_of(equation)]


def shapes_of(equation: Any) -> list[tuple[int, ...]]:
    return [getattr(variable.aval, "shape", ()) for variable in equation.outvars]


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    if len(shape) != len(to):
        return not shape
    return all(length in (1, wanted) for length, wanted in zip(shape, to, strict=True))


def _elementwise(equation: Any, operands: list[Operand]) -> list[Any]:
    return [union((each.sets for each in operands), shapes_of(equation)[0])]


def _moving(move: Callable[..., Any]) -> Rule:
    """A rule from move(params, output shape, *sets), which rearranges all but the last axis."""

    def rule(equation: Any, operands: list[Operand]) -> list[Any]:
        width = max(each.sets.shape[-1] for each in operands if each.sets is not None)
        sets = [widened(each.sets, each.shape, width) for each in operands]
        moved = move(equation.params, (*shapes_of(equation)[0], width), *sets)
        return list(moved) if equation.primitive.multiple_results else [moved]

    return rule


def _broadcast(params: Any, shape: tuple[int, ...], sets: Sets) -> Sets:
    kept = params["broadcast_dimensions"]
    new = tuple(axis for axis in range(len(shape) - 1) if axis not in kept)
    return np.broadcast_to(np.expand_dims(sets, new), shape)


def _reshape(params: Any, shape: tuple[int, ...], sets: Sets) -> Sets:
    first = params.get("dimensions")
    return (sets if first is None else sets.transpose(*first, -1)).reshape(shape)


def _slice(params: Any, shape: tuple[int, ...], sets: Sets) -> Sets:
    strides = params["strides"] or itertools.repeat(1)
    return sets[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _padded(sets: Sets, config: Any, fill: Any = EMPTY) -> Sets:
    """`config` holds each axis's padding before, after and between its entries."""
    for axis, (low, high, between) in enumerate(config):
        if low or high or between:
            places = low + (between + 1) * np.arange(sets.shape[axis])
            length = (places[-1] + 1 if places.size else low) + high
            new = np.full((*sets.shape[:axis], length, *sets.shape[axis + 1 :]), fill, np.int32)
            inside = (places >= 0) & (places < length)
            np.moveaxis(new, axis, 0)[places[inside]] = np.moveaxis(sets, axis, 0)[inside]
            sets = new
    return sets


def _reduce(equation: Any, operands: list[Operand]) -> list[Any]:
    axes = tuple(equation.params["axes"])
    return [merged(operands[0].sets, axes).squeeze(axes)]  # type: ignore[arg-type]


def _along_axis(equation: Any, operands: list[Operand]) -> list[Any]:
    axis, shapes = (
        equation.params.get("axis", equation.params.get("dimension")),
        shapes_of(equation),
    )
    sets = (merged(each.sets, [axis]) for each in operands if each.sets is not None)
    return [union(sets, shapes[0])] * len(shapes)


def _dot(equation: Any, operands: list[Operand]) -> list[Any]:
    contracted, batch = equation.params["dimension_numbers"]
    shape, sides = shapes_of(equation)[0], []
    for side, (own, sets, _) in enumerate(operands):
        if sets is not None:
            free = [a for a in range(len(own)) if a not in (*contracted[side], *batch[side])]
            sets = merged(sets, contracted[side]).squeeze(tuple(contracted[side]))
            kept = sorted((*batch[side], *free))
            sets = sets.transpose(*(kept.index(axis) for axis in (*batch[side], *free)), -1)
            first = len(batch[side]) + (0 if side else len(free))
            others = range(first, first + len(shape) - len(kept))
            sides.append(np.expand_dims(sets, tuple(others)))
    return [union(sides, shape)]


def _triangular_solve(equation: Any, operands: list[Operand]) -> list[Any]:
    shape = shapes_of(equation)[0]
    axes = [len(shape) - 2, len(shape) - 1]
    along = (axes, axes[:1] if equation.params["left_side"] else axes[1:])
    pairs = zip(operands, along, strict=True)
    return [union((merged(each.sets, a) for each, a in pairs if each.sets is not None), shape)]


def _of_each_matrix(equation: Any, operands: list[Operand]) -> list[Any]:
    rank = len(operands[0].shape)
    sets = merged(operands[0].sets, [rank - 2, rank - 1])[..., 0, 0, :]  # type: ignore[arg-type]
    shapes = shapes_of(equation)
    return [spread(np.expand_dims(sets, tuple(range(rank - 2, len(s)))), s) for s in shapes]


def _windows(sets: Sets, shape: Any, window: Any, strides: Any, gaps: Any) -> Sets | None:
    """The union over a sliding window, each of whose arguments has an entry for every axis."""
    for axis, (size, stride, gap) in enumerate(zip(window, strides, gaps, strict=True)):
        if size > 1 or stride > 1:
            starts = stride * np.arange(shape[axis])
            shifted = [sets.take(starts + gap * offset, axis) for offset in range(size)]
            sets = union(shifted, shifted[0].shape[:-1])  # type: ignore[assignment]
    return spread(sets, shape)


def _convolution(equation: Any, operands: list[Operand]) -> list[Any]:
    params, (signal, kernel), shape = equation.params, operands, shapes_of(equation)[0]
    of_signal, of_kernel, of_output = params["dimension_numbers"]
    window = [kernel.shape[axis] for axis in of_kernel[2:]]
    if (
        signal.sets is None
        or math.prod(window) > _LONGEST_STENCIL
        or params["batch_group_count"] > 1
    ):
        return unknown(equation, operands)
    sets = merged(signal.sets.transpose(*of_signal, -1), [1])  # Batch, feature, then space.
    padding = zip(params["padding"], params["lhs_dilation"], strict=True)
    sets = _padded(sets, [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in padding])
    sizes = ((1, 1, *each) for each in (window, params["window_strides"], params["rhs_dilation"]))
    slid: Any = _windows(sets, [shape[axis] for axis in of_output], *sizes)
    weights = None if kernel.sets is None else index_sets.summary([kernel.sets])
    return [union([slid.transpose(*np.argsort(of_output), -1), weights], shape)]


def _reduce_window(equation: Any, operands: list[Operand]) -> list[Any]:
    params, sets = equation.params, operands[0].sets
    if sets is None or math.prod(params["window_dimensions"]) > _LONGEST_STENCIL:
        return unknown(equation, operands)
    padding = zip(params["padding"], params["base_dilation"], strict=True)
    sets = _padded(sets, [(*ends, gap - 1) for ends, gap in padding])
    sizes = (params[key] for key in ("window_dimensions", "window_strides", "window_dilation"))
    return [_windows(sets, shapes_of(equation)[0], *sizes)]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, shape, *sets: np.concatenate(sets, params["dimension"]),
    "pad": lambda params, shape, sets, fill: _padded(sets, params["padding_config"], fill),
    "reshape": _reshape,
    "rev": lambda params, shape, sets: np.flip(sets, tuple(params["dimensions"])),
    "slice": _slice,
    "split": lambda params, _, sets: np.split(
        sets, np.cumsum(params["sizes"])[:-1], params["axis"]
    ),
    "squeeze": lambda params, shape, sets: sets.reshape(shape),
    "stack": lambda params, shape, *sets: np.stack(sets, params["axis"]),
    "tile": lambda params, shape, sets: np.tile(sets, (*params["reps"], 1)),
    "transpose": lambda params, shape, sets: sets.transpose(*params["permutation"], -1),
    "unstack": lambda params, shape, sets: np.moveaxis(sets, params["axis"], 0),
}
_RULES: dict[str, Rule] = {
    **{name: _moving(move) for name, move in _MOVES.items()},
    **dict.fromkeys(("cholesky", "eigh", "lu", "qr", "svd"), _of_each_matrix),
    "conv_general_dilated": _convolution,
    "dot_general": _dot,
    "optimization_barrier": lambda equation, operands: [each.sets for each in operands],
    "reduce_window_sum": _reduce_window,
    "stop_gradient": lambda equation, operands: [None],
    "triangular_solve": _triangular_solve,
}
