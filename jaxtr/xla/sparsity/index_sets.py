"""Arrays whose entries are small sets of variables' indices, in NumPy.

An array of shape S has sets of shape (*S, K): each set is sorted, and padded with `EMPTY`. Equal
sets along an axis are a broadcast view, which costs nothing. None stands for all sets empty.
"""

import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Sets: TypeAlias = NDArray[np.int32]

EMPTY = np.iinfo(np.int32).max
# Marks for variables that a set no longer lists:
MIXED = -1  # Too many, as after a long sum or a product with a dense matrix.
INDEXED = -2  # Perhaps few, but chosen by indices that are known only at run time.

MOST_NEIGHBOURS = 64  # On either side. A wider band takes more products than most CG solves do.
MOST_GLOBALS = 32
_LARGEST_SET = 2 * MOST_NEIGHBOURS + 1 + MOST_GLOBALS
MOST_ENTRIES = 2**26  # Of any array of sets. It bounds the time and memory of the analysis.


def spread(sets: Sets, shape: Sequence[int]) -> Sets:
    return np.broadcast_to(sets, (*shape, sets.shape[-1]))


def compact(sets: Sets) -> Sets:
    """The sets with length 1 along each axis that is a broadcast."""
    return sets[tuple(slice(None if stride else 1) for stride in sets.strides[:-1])]


def widened(sets: Sets | None, shape: Sequence[int], width: int) -> Sets:
    if sets is None:
        return spread(np.full(width, EMPTY, np.int32), shape)
    padding = [(0, 0)] * (sets.ndim - 1) + [(0, width - sets.shape[-1])]
    return spread(np.pad(compact(sets), padding, constant_values=EMPTY), shape)


def union(operands: Iterable[Sets | None], shape: Sequence[int]) -> Sets | None:
    """Entry by entry, with broadcasting."""
    distinct: list[Sets] = []
    for sets in operands:
        if sets is not None and not any(np.array_equal(compact(sets), seen) for seen in distinct):
            distinct.append(compact(sets))
    if len(distinct) <= 1:
        return spread(distinct[0], shape) if distinct else None
    common = np.broadcast_shapes(*(sets.shape[:-1] for sets in distinct))
    if math.prod(common) * sum(sets.shape[-1] for sets in distinct) > MOST_ENTRIES:
        return spread(summary(distinct), shape)
    return spread(tidied(np.concatenate([spread(sets, common) for sets in distinct], -1)), shape)


def merged(sets: Sets, axes: Sequence[int]) -> Sets:
    """The union along some axes, which keep length 1."""
    shape = [1 if axis in axes else length for axis, length in enumerate(sets.shape[:-1])]
    is_long = math.prod(sets.shape[axis] for axis in axes) > _LARGEST_SET
    sets = compact(sets)
    kept = [1 if axis in axes else length for axis, length in enumerate(sets.shape[:-1])]
    lists = np.moveaxis(sets, axes, range(-1 - len(axes), -1)).reshape(*kept, -1)
    # A long sum still has a small set if its terms are alike, as the points of one curve are.
    if not is_long or len(np.unique(lists[(0,) * len(kept)])) <= MOST_GLOBALS:
        found = tidied(lists)
        if not is_long or found.min() >= 0:
            return spread(found, shape)
    common = summary([sets])
    return spread(tidied(np.append(common, MIXED)) if INDEXED in common else common, shape)


def tidied(lists: Sets) -> Sets:
    """Sets from lists that may repeat an index."""
    lists = np.sort(lists.astype(np.int32, copy=False), axis=-1)
    lists[..., 1:][lists[..., 1:] == lists[..., :-1]] = EMPTY
    lists.sort(axis=-1)
    width = max(int((lists != EMPTY).reshape(-1, lists.shape[-1]).any(axis=0).sum()), 1)
    if width > _LARGEST_SET:
        return spread(summary([lists]), lists.shape[:-1])
    return np.ascontiguousarray(lists[..., :width])


def summary(operands: Iterable[Sets], mark: int = MIXED) -> Sets:
    """One set for all entries: their union if that is small, else its commonest and a mark."""
    kept = [np.array([EMPTY])]
    for sets in map(compact, operands):
        indices, counts = np.unique(sets[sets != EMPTY], return_counts=True)
        if np.sum(indices >= 0) > MOST_GLOBALS:
            common = (indices < 0) | (2 * counts > math.prod(sets.shape[:-1]))
            indices = np.append(indices[common][:MOST_GLOBALS], mark)
        kept.append(indices)
    indices = np.unique(np.concatenate(kept)).astype(np.int32)
    return indices[: max(len(indices) - 1, 1)]
