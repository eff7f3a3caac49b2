"""From the variables on which each residual depends, to a plan for forming and factorising J."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtr.algebra import sparse_lu
from jaxtr.xla.sparsity.index_sets import EMPTY, Sets

_MOST_DENSE_ROWS = 64  # Each takes a reverse product, and adds a full row to the factors.
# A factorisation pays while it takes fewer multiply-adds than this for each entry of J, which is
# the time of about a thousand products. Meshes in 2D do; those in 3D and random graphs do not.
_WORK_PER_ENTRY = 20_000
_FREE_WORK = 2e8  # About a tenth of a second.


class SparsePattern(NamedTuple):
    """Where J has entries. These are operands, so another pattern needs no new program."""

    columns: Any  # For each row, those of its entries, and then n as often as is needed.
    colours: Any  # Of each column. No two of one colour share a row, so one product gives them all.
    dense_rows: Any  # Too long to be listed.
    places: Any  # Of each variable, in an order of elimination that keeps the factors sparse.

    @property
    def products(self) -> Any:
        """With J and its transpose, to form J and to check it."""
        return self.colours.max() + 2 + self.dense_rows.size


def find_pattern(sets: Sets, n: int, must_pay: bool) -> SparsePattern | None:
    """None if too many rows are dense or, with `must_pay`, if products are likely to be faster."""
    is_dense = sets[:, 0] < 0
    if is_dense.sum() > _MOST_DENSE_ROWS:
        return None
    # A long row needs as many colours as it has entries, or else one reverse product.
    lengths = np.where(is_dense, 0, np.sum(sets != EMPTY, axis=1))
    longest = np.append(np.sort(lengths)[::-1], 0)[: _MOST_DENSE_ROWS + 1 - is_dense.sum()]
    width = max(longest[np.argmin(longest + 2 * np.arange(len(longest)))], 1)
    is_dense |= lengths > width
    if must_pay and (4 * (width + is_dense.sum()) > n or 2 * is_dense.sum() > len(sets)):
        return None
    columns = np.where(is_dense[:, None], n, np.minimum(sets[:, :width], n)).astype(np.int32)

    # The rows of one curve or one edge are alike, and the first speaks for all.
    distinct = columns[np.append(True, np.any(columns[1:] != columns[:-1], axis=1))]
    structure = sparse_lu.as_matrix(distinct, np.ones(distinct.shape), n)
    allowed = max(_WORK_PER_ENTRY * int(lengths.sum()), _FREE_WORK) if must_pay else None
    if (places := sparse_lu.elimination_order(structure, allowed)) is None:
        return None
    dense_rows = np.flatnonzero(is_dense).astype(np.int32)
    return SparsePattern(columns, _colours(structure.tocsc()), dense_rows, places)


def _colours(structure: Any) -> NDArray[np.int32]:
    """Each column in turn takes the first colour that none of its rows has."""
    starts, indices = structure.indptr.tolist(), structure.indices.tolist()
    in_row, colours = [0] * structure.shape[0], []  # A bit for each colour.
    for start, end in zip(starts, starts[1:], strict=False):
        rows, taken = indices[start:end], 0
        for row in rows:
            taken |= in_row[row]
        first_free = ~taken & (taken + 1)
        for row in rows:
            in_row[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, np.int32)
