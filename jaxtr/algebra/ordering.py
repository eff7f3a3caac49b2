"""From the variables on which each row of a matrix depends, to an order that makes it a band."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxtr.algebra.bands import Pattern
from jaxtr.xla.sparsity.index_sets import EMPTY, INDEXED, MIXED, MOST_GLOBALS, MOST_NEIGHBOURS, Sets

# Where the program does not show all couplings, allow for so many steps along the series. That
# covers cubic splines. The solver checks the guess, at the cost of one product.
_GUESSED_STEPS = 4
_GUESS_BELOW = 100_000  # Variables. Beyond, a band that may not exist is not worth its memory.
_MOST_ENTRIES = 2**25  # Of a band that nobody asked for.


def find_band(sets: Sets, shapes: Sequence[tuple[int, ...]]) -> Pattern | None:
    """The narrowest pattern found, for variables that are the entries of arrays of these shapes."""
    n = len(sets)
    rows, slots = np.nonzero((sets >= 0) & (sets != EMPTY))
    columns = sets[rows, slots]
    degree = np.maximum(np.bincount(rows, minlength=n), np.bincount(columns, minlength=n))
    is_global, is_exact = _globals(degree, sets[:, 0] < 0, shapes)
    chain, count = np.flatnonzero(~is_global), int(is_global.sum())
    if count > MOST_GLOBALS or count == n:
        return None

    coupled = ~(is_global[rows] | is_global[columns]) & (rows != columns)
    rows, columns = rows[coupled], columns[coupled]

    def bandwidth(order: NDArray) -> int:
        place = np.zeros(n, np.int32)
        place[order] = np.arange(len(order))
        return int(np.abs(place[rows] - place[columns]).max(initial=0))

    # Hidden couplings most likely join entries of about one time, so then that order is preferred.
    by_time = chain[np.argsort(np.concatenate([*map(_times, shapes)])[chain], kind="stable")]
    order = min([chain, by_time], key=bandwidth) if is_exact else by_time
    # No order does better than half the largest number of neighbours.
    if bandwidth(order) > (np.bincount(rows).max(initial=0) if is_exact else MOST_NEIGHBOURS):
        by_graph = _cuthill_mckee(rows, columns, n)
        order = min([order, by_graph[~is_global[by_graph]]], key=bandwidth)

    width = bandwidth(order) if is_exact else _guess(bandwidth(order), sets[chain, :2], shapes)
    if width is None or width > MOST_NEIGHBOURS or not 0 < n * (width + count) <= _MOST_ENTRIES:
        return None
    order = np.concatenate([order, np.flatnonzero(is_global)]).astype(np.int32)
    width = max(min(width, len(chain) - 1), 1)
    return Pattern(width, count, None if np.array_equal(order, np.arange(n)) else order)


def _globals(
    degree: NDArray, is_marked: NDArray, shapes: Sequence[tuple[int, ...]]
) -> tuple[NDArray, bool]:
    """Which variables are global, and whether all couplings among the others are listed."""
    is_global = degree > min(2 * MOST_NEIGHBOURS + 1, len(degree) // 2)
    if np.sum(is_global | is_marked) <= min(MOST_GLOBALS, len(degree) // 2):
        return is_global | is_marked, True
    # A small array beside a long one most likely holds parameters.
    sizes = np.array([math.prod(shape) for shape in shapes])
    return is_global | np.repeat(sizes <= min(MOST_GLOBALS, sizes.max() // 4), sizes), False


def _guess(listed: int, marks: Sets, shapes: Sequence[tuple[int, ...]]) -> int | None:
    """A bandwidth where some couplings are hidden, or None if nothing suggests a chain."""
    lengths = [max(shape) for shape in shapes if math.prod(shape) > MOST_GLOBALS]
    if not lengths:
        return None
    per_step = max(round(len(marks) / max(lengths)), 1)
    guess = max(_GUESSED_STEPS * per_step, 2 * listed)
    if listed >= per_step:  # The listed couplings reach from one step to another.
        return max(listed, min(guess, MOST_NEIGHBOURS))
    are_series = max(lengths) - min(lengths) <= _GUESSED_STEPS
    only_by_index = INDEXED in marks and MIXED not in marks
    return guess if are_series and only_by_index and len(marks) < _GUESS_BELOW else None


def _times(shape: tuple[int, ...]) -> NDArray:
    """How far each entry lies along its array's longest axis, from 0 to 1."""
    if not shape or 0 in shape:
        return np.zeros(math.prod(shape))
    along = np.indices(shape, sparse=True)[int(np.argmax(shape))]
    return np.broadcast_to((along + 0.5) / max(shape), shape).ravel()


def _cuthill_mckee(rows: NDArray, columns: NDArray, n: int) -> NDArray:
    # JAX requires SciPy, but does not load this part of it, which takes a while.
    from scipy.sparse import csgraph, csr_matrix

    graph = csr_matrix((np.ones(len(rows), bool), (rows, columns)), (n, n))
    return csgraph.reverse_cuthill_mckee(graph)
