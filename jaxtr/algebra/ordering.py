"""From the variables on which each row of a matrix depends, to an order that makes it a band."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxtr.algebra.bands import Pattern
from jaxtr.xla.index_sets import EMPTY, INDEXED, MIXED, MOST_GLOBALS, MOST_NEIGHBOURS, Sets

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
    is_global = degree > min(2 * MOST_NEIGHBOURS + 1, n // 2)
    is_vague = sets[:, 0] < 0
    if np.sum(is_global | is_vague) <= min(MOST_GLOBALS, n // 2):
        is_global |= is_vague
    sizes = np.array([math.prod(shape) for shape in shapes])
    is_exact = not np.any(is_vague & ~is_global)
    if not is_exact:
        is_global |= np.repeat(sizes <= min(MOST_GLOBALS, sizes.max() // 4), sizes)
    if is_global.sum() > MOST_GLOBALS or is_global.all():
        return None

    chain = np.flatnonzero(~is_global)
    coupled = ~(is_global[rows] | is_global[columns]) & (rows != columns)
    rows, columns = rows[coupled], columns[coupled]

    def bandwidth(order: NDArray) -> int:
        place = np.zeros(n, np.int32)
        place[order] = np.arange(len(order))
        return int(np.abs(place[rows] - place[columns]).max(initial=0))

    times = np.concatenate([*map(_times, shapes)])[chain]
    by_time = chain[np.argsort(times, kind="stable")]
    order = min([chain, by_time], key=bandwidth) if is_exact else by_time
    # No order does better than half the largest number of neighbours.
    if bandwidth(order) > (np.bincount(rows).max(initial=0) if is_exact else MOST_NEIGHBOURS):
        graphs = _cuthill_mckee(rows, columns, n)
        order = min([order, graphs[~is_global[graphs]]], key=bandwidth)
    width = bandwidth(order)

    if not is_exact:
        lengths = [max(s) for s, size in zip(shapes, sizes, strict=True) if size > MOST_GLOBALS]
        stride = round(len(chain) / max(lengths, default=len(chain)))
        marks = sets[chain, :2]
        alike = bool(lengths) and max(lengths) - min(lengths) <= _GUESSED_STEPS
        looks_up = INDEXED in marks and MIXED not in marks and alike and n < _GUESS_BELOW
        if width < max(stride, 1) and not looks_up:
            return None
        width = max(_GUESSED_STEPS * stride, min(2 * width, MOST_NEIGHBOURS), width)
    count = n - len(chain)
    if width + count == 0 or width > MOST_NEIGHBOURS or n * (width + count) > _MOST_ENTRIES:
        return None
    order = np.concatenate([order, np.flatnonzero(is_global)]).astype(np.int32)
    width = max(min(width, len(chain) - 1), 1)
    return Pattern(width, count, None if np.array_equal(order, np.arange(n)) else order)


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
